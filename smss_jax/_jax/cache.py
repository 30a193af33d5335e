"""The folder in which compiled programs outlive the process.

Programs are code, so only what nobody else can have written is read. Each file has a checksum and
appears whole or not at all, so processes can share the folder without a lock.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 2**29
_SUFFIX = ".program"

_chosen: list[Path | None] = []
"""It holds the folder once that is settled: by `cache_programs`, or else by the first program."""


def _is_private(status: os.stat_result) -> bool:
    """Say whether this user alone can write to a file or a folder."""
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def cache_programs(folder: str | os.PathLike | bool = True) -> Path | None:
    """Choose where compiled programs are kept for later processes, or turn that off.

    It is on without this call. Programs are code, so a folder that anyone else can write to is not
    used. Nor is any on Windows, where that cannot be checked. The least recently used go once they
    take 512 MB. JAX's own settings, and your other JAX programs, are not affected.

    Args:
        folder: Where to keep them; False for nowhere. True is the default: the folder that the
            environment variable `SMSS_JAX_CACHE` names, or else your user's cache folder.

    Returns:
        The folder that is now in use, or None if the cache is off.

    Examples:
        >>> smss.cache_programs("programs").name
        'programs'
        >>> smss.cache_programs(False)
    """
    usable = None
    if folder is True:
        folder = os.environ.get("SMSS_JAX_CACHE") or user_cache_path("smss-jax", appauthor=False)
    if folder is not False and folder != "off" and hasattr(os, "getuid"):
        with contextlib.suppress(OSError):
            path = Path(folder).expanduser().resolve()
            path.mkdir(0o700, parents=True, exist_ok=True)
            usable = path if _is_private(path.stat()) else None
    _chosen[:] = [usable]
    return usable


def cache_folder() -> Path | None:
    """Return the folder that is in use, or None if the cache is off."""
    return _chosen[0] if _chosen else cache_programs()


def read(folder: Path, name: str) -> bytes | None:
    """Return what was kept under a name, unless it is absent, damaged or another's."""
    try:
        with open(path := folder / (name + _SUFFIX), "rb") as file:
            is_private = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if is_private and hashlib.sha256(content).digest() == checksum else None


def _prune(folder: Path) -> None:
    """Delete the least recently used programs, until the rest fit."""
    files, size = [], 0
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # Another process has deleted it.
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (size := size + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)


def write(folder: Path, name: str, content: bytes) -> None:
    """Keep some content under a name, if the folder takes it."""
    # A draft has the suffix too, so that one which a killed process leaves is pruned in time.
    with (
        contextlib.suppress(OSError),
        tempfile.NamedTemporaryFile(suffix=_SUFFIX, dir=folder) as draft,
    ):
        draft.write(hashlib.sha256(content).digest() + content)
        draft.flush()
        os.replace(draft.name, folder / (name + _SUFFIX))
        _prune(folder)
