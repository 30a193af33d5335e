"""Compiled programs that outlive the process.

JAX's own cache is looked up after tracing, which takes as long as half the compiling. This one is
looked up by what goes in: shapes, static structure, and the code of this package and of JAX. That
describes a front door's model in full, but not a user's, so only the command turns it on.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
import re
import secrets
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from smss_jax._jax.release import release
from smss_jax._jax.trees import folded, unfolded

_MOST_BYTES = 2**29
_SUFFIX = ".program"
_folder: Path | None = None


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Keep programs there, if it can be made and nobody else can write to it: they are code.

    Where there is no `os.getuid`, as on Windows, access is set by lists that `stat` does not show,
    so nothing is kept or read.
    """
    global _folder
    with contextlib.suppress(OSError):
        if folder is not None and hasattr(os, "getuid"):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            status = folder.stat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                _folder = folder
    try:
        yield
    finally:
        _folder = None


@cache
def _build() -> str:
    """What a program depends on beside its arguments."""
    processor = platform.processor()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        processor = repr(sorted(set(re.findall(r"(?m)^(?:flags|Features).*", text))))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [platform.python_version(), *map(version, ("jax", "jaxlib", "numpyro"))]
    return repr((release(), platform.machine(), processor, settings, versions))


def _prune(folder: Path) -> None:
    """The least recently used go first."""
    size = 0
    for path in sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        if (size := size + path.stat().st_size) > _MOST_BYTES:
            path.unlink()


def _write(path: Path, compiled: Any, skeleton: Any) -> None:
    """The plan holds functions, so the reader puts in its own."""
    pickler: Any = type("Writer", (pickle.Pickler,), {"persistent_id": _plan_id})(
        stream := io.BytesIO()
    )
    pickler.dump((serialize_executable.serialize(compiled), skeleton))
    draft = path.with_name(secrets.token_hex(8) + _SUFFIX)
    draft.write_bytes(hashlib.sha256(stream.getvalue()).digest() + stream.getvalue())
    draft.replace(path)
    _prune(path.parent)


class Static:
    """A static part of a program's result that it got as an argument, and that is not pickled."""


def _plan_id(_: Any, value: Any) -> str | None:
    return "plan" if isinstance(value, Static) else None


def _read(path: Path, plan: Static | None) -> tuple[Any, Any] | None:
    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    reader = type("Reader", (pickle.Unpickler,), {"persistent_load": lambda *_: plan})
    (code, inputs, outputs), skeleton = reader(io.BytesIO(content[32:])).load()
    path.touch()
    devices = jax.devices()[:1]
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=devices
    ), skeleton


class Program:
    """`jax.jit` with the first `static` arguments static, whose programs can be kept on disk."""

    def __init__(self, function: Callable, static: int = 0) -> None:
        self._function, self._static, self._loaded = function, static, dict[Any, Any]()
        self._jitted = jax.jit(function, static_argnums=range(static))

    def __call__(self, *args: Any) -> Any:
        # A partial may hold data that its description leaves out.
        opaque = any(isinstance(each, partial) for each in args[: self._static])
        if _folder is None or opaque or jax.default_backend() != "cpu":
            return self._jitted(*args)
        fixed, (leaves, tree) = (
            args[: self._static],
            jax.tree.flatten(unfolded(args[self._static :])),
        )
        key = fixed, tree, tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        if key not in self._loaded:
            self._loaded[key] = self._load(_folder, key, leaves)
        compiled, skeleton = self._loaded[key]
        return jax.tree.unflatten(jax.tree.structure(skeleton), compiled(*leaves))

    def _load(self, folder: Path, key: tuple, leaves: list) -> tuple[Any, Any]:
        fixed, tree, _ = key
        nodes = jax.tree.leaves(tree.unflatten(leaves), is_leaf=lambda x: isinstance(x, Static))
        plan = next((node for node in nodes if isinstance(node, Static)), None)
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((self._function, key, _build())))
        path = folder / (hashlib.sha256(text.encode()).hexdigest() + _SUFFIX)
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            if found := _read(path, plan):
                return found
        skeletons = []

        def flat(*leaves: Any) -> list:
            outcome, structure = jax.tree.flatten(
                self._function(*fixed, *folded(tree.unflatten(leaves)))
            )
            skeletons.append(jax.tree.unflatten(structure, range(len(outcome))))
            return outcome

        flat.__name__ = self._function.__name__
        compiled = jax.jit(flat).lower(*leaves).compile()
        with contextlib.suppress(OSError):
            _write(path, compiled, skeletons[0])
        return compiled, skeletons[0]
