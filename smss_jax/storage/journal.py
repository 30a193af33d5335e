"""The finished series of a `search_many`, a line of JSON for each, from which it resumes."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from smss_jax._jax.release import release
from smss_jax.storage import netcdf
from smss_jax.storage.values import encode

Rows = list[dict[str, Any]]

_HEADER = b'{"smss_jax_content": "checkpoint of many series"}\n'


class _Digests(netcdf.Writer):
    """A writer that stores nothing, and refers to each array by its hash."""

    def array(self, values: Any, *_: Any, **__: Any) -> dict[str, Any]:
        values = np.asarray(values)
        digest = hashlib.sha256(values.tobytes()).hexdigest()
        return {"dtype": values.dtype.str, "shape": values.shape, "digest": digest}


def identity(*values: Any) -> str:
    """Return a digest that differs if the data, the settings or the release do."""
    text = json.dumps(encode(_Digests(None), [release(), *values]))
    return hashlib.sha256(text.encode()).hexdigest()


class Journal:
    """A file that only grows. A line that a killed job left unfinished is passed over."""

    def __init__(self, path: str | os.PathLike) -> None:
        """Open or create the file, read its finished series, and end any unfinished line."""
        self._path, self.finished = netcdf.check_writable(path), dict[str, Rows]()
        with open(self._path, "ab+") as file:
            file.seek(0)
            line = file.readline(len(_HEADER))
            if not _HEADER.startswith(line):
                raise ValueError(f"{path} is no checkpoint of search_many. Name another file.")
            ending = _HEADER[len(line) :]
            for line in file:
                ending = b"" if line.endswith(b"\n") else b"\n"
                with contextlib.suppress(ValueError, KeyError, TypeError):
                    record = json.loads(line)
                    self.finished[record["identity"]] = record["rows"]
            file.write(ending)

    def add(self, finished: Iterable[tuple[str, str, Rows]]) -> None:
        """Append the identity, key and rows of some series. They are on disk when this returns."""
        with open(self._path, "ab") as file:
            for name, series, rows in finished:
                line = json.dumps({"series": series, "identity": name, "rows": rows})
                file.write(line.encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
