"""A netCDF file that holds arrays, and one JSON document that says what they are."""

import contextlib
import json
import os
import re
import secrets
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 3

_SMALL = 2**14


class Writer:
    """A file being written, which takes arrays and gives references for its document."""

    def __init__(self, file: Any) -> None:
        self._file, self.document = file, dict[str, Any]()

    def array(
        self, values: Any, group: str = "arrays", name: str = "a", dims: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Store an array in `group`, and return the reference that the document holds for it.

        Names are only a help to readers of the file: the document has the true ones.
        """
        values = np.asarray(values)
        reference: dict[str, Any] = {"dtype": values.dtype.str, "shape": values.shape}
        if not values.size:
            return reference
        owner = self._file
        for each in group.split("/"):
            owner = owner.groups[each] if each in owner.groups else owner.create_group(each)
        own: list[str] = []
        for axis, size in enumerate(values.shape):
            dim = _plain(dims[axis]) if axis < len(dims) else f"size_{size}"
            while dim in (*own, *owner.variables) or (
                dim in owner.dimensions and owner.dimensions[dim].size != size
            ):
                dim += "_"
            if dim not in owner.dimensions:
                owner.dimensions[dim] = size
            own.append(dim)
        name = _plain(name)
        while name in owner.variables or name in owner.dimensions:
            name += f"_{len(owner.variables)}"
        # netCDF has no type for booleans, dates or durations.
        stored = {"b": "i1", "M": "i8", "m": "i8"}.get(values.dtype.kind, values.dtype)
        # Draws of outliers are mostly zeros. Other draws would take long to compress, for nothing.
        sparse = values.size > _SMALL and 2 * np.count_nonzero(values) < values.size
        packing = {"compression": "gzip", "compression_opts": 1} if sparse else {}
        owner.create_variable(name, own, data=values.astype(stored, copy=False), **packing)
        return reference | {"variable": f"{group}/{name}"}


def _plain(name: str) -> str:
    """Return a name that netCDF accepts: a letter and then plain characters, 200 at most."""
    return re.sub(r"^(?=[^A-Za-z])|^$", "x", re.sub(r"[^A-Za-z0-9_.]", "_", name))[:200]


class Reader:
    """The document of a file, and the arrays that it refers to."""

    def __init__(self, file: Any) -> None:
        self._file, self.document = file, json.loads(file.attrs["document"])

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        """Return the array that a reference of the document stands for."""
        if "variable" not in reference:
            return np.zeros(reference["shape"], reference["dtype"])
        values = np.asarray(self._file[reference["variable"]][...])
        return values.astype(reference["dtype"], copy=False).reshape(reference["shape"])


def check_writable(path: str | os.PathLike) -> Path:
    """Return the file that a path leads to, and refuse one that cannot be written."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Make it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"{path} may not be written. Choose another place.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a draft's path, which replaces the file only once it is whole and on disk."""
    target = check_writable(path)
    draft = target.with_name(f".smss-jax-{secrets.token_hex(6)}.part")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: str | os.PathLike, content: str) -> Iterator[Writer]:
    """Write a file atomically."""
    import h5netcdf  # Slow to import.

    with replacing(path) as draft, h5netcdf.File(draft, "w") as file:
        yield (writer := Writer(file))
        file.attrs["smss_jax_content"] = content
        file.attrs["smss_jax_format_version"] = FORMAT_VERSION
        file.attrs["smss_jax_version"] = version("smss-jax")
        file.attrs["document"] = json.dumps(writer.document, allow_nan=False)


@contextlib.contextmanager
def opened(path: str | os.PathLike, content: str) -> Iterator[Reader]:
    """Open a file that should have this content."""
    import h5netcdf

    with open(Path(path).expanduser(), "rb") as stream:
        try:
            file = h5netcdf.File(stream, "r")
        except OSError:
            raise ValueError(f"{path} is no {content} of smss-jax, or it is cut short.") from None
        with file:
            if (found := file.attrs.get("smss_jax_content")) != content:
                held = f", but a {found}" if found else ""
                raise ValueError(f"{path} is no {content} of smss-jax{held}. Check the path.")
            if (written := file.attrs["smss_jax_format_version"]) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {written}, and this release reads up to "
                    f"{FORMAT_VERSION}. Install smss-jax {file.attrs['smss_jax_version']} or later."
                )
            try:
                yield Reader(file)
            except (KeyError, OSError, json.JSONDecodeError) as error:
                raise ValueError(f"{path} is damaged ({error!r}). Use another copy.") from error
