"""What tells one release of the package from another."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def release() -> str:
    """Return a digest of the package's source, which changes even if its version does not."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    files = (path for kind in ("*.py", "*.csv") for path in package.rglob(kind))
    for name in sorted(path.relative_to(package).as_posix() for path in files):
        # Editors leave hidden copies, and Git on Windows changes the ends of lines.
        if "/." not in f"/{name}":
            digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
