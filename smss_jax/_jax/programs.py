"""Compiled programs that outlive the process.

JAX's own cache is looked up after tracing, which takes as long as half the compiling. This one is
looked up by what goes in: shapes, static structure, and the code of this package and of JAX. A
program that involves any other code, such as a user's own distribution, is not kept.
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
from platformdirs import user_cache_path

from smss_jax._jax.devices import Device, device_of, is_gpu
from smss_jax._jax.release import release
from smss_jax._jax.trees import folded, unfolded

_MOST_BYTES = 2**29
_SUFFIX = ".program"
_folder: Path | None = None


def cache_programs(folder: str | os.PathLike | bool = True) -> Path | None:
    """Keep compiled programs on disk, so that later processes start sampling at once.

    Programs are code, so a folder that anyone else can write to is not used. Nor is any on Windows,
    where that cannot be checked. The least recently used go once they take 512 MB.

    Args:
        folder: Where to keep them. True is the command's folder, which the environment variable
            `SMSS_JAX_CACHE` can set, and False turns the cache off again.

    Returns:
        The folder that is now in use, or None if the cache is off.

    Examples:
        >>> smss.cache_programs("programs").name
        'programs'
        >>> smss.cache_programs(False)
    """
    global _folder
    _folder, chosen = None, folder
    if folder is True:
        chosen = os.environ.get("SMSS_JAX_CACHE") or user_cache_path("smss-jax", appauthor=False)
    if chosen not in (False, "off") and hasattr(os, "getuid"):
        with contextlib.suppress(OSError):
            path = Path(chosen).expanduser().resolve()  # type: ignore[arg-type]
            path.mkdir(0o700, parents=True, exist_ok=True)
            if path.stat().st_uid == os.getuid() and not path.stat().st_mode & 0o022:
                _folder = path
    return _folder


@contextlib.contextmanager
def kept_in(folder: Path | bool) -> Iterator[None]:
    """Keep programs as `cache_programs` does, but only within the context."""
    before = _folder
    cache_programs(folder)
    try:
        yield
    finally:
        cache_programs(before or False)


def _is_own(tree: Any) -> bool:
    """Say whether all classes in a tree's structure belong to libraries that the key describes."""
    if (node := tree.node_data()) is None:
        return True
    static = node[1] if isinstance(node[1], tuple) else ()
    kinds = [node[0], *(each for each in static if isinstance(each, type))]
    known = all(
        each.__module__.split(".")[0] in ("builtins", "numpyro", "smss_jax") for each in kinds
    )
    return known and all(map(_is_own, tree.children()))


@cache
def _build() -> str:
    """Describe what a program depends on beside its arguments."""
    processor = platform.processor()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        processor = repr(sorted(set(re.findall(r"(?m)^(?:flags|Features).*", text))))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [platform.python_version(), *map(version, ("jax", "jaxlib", "numpyro"))]
    return repr((release(), platform.machine(), processor, settings, versions))


def _prune(folder: Path) -> None:
    """Delete the least recently used programs, until the rest fit."""
    size = 0
    for path in sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        if (size := size + path.stat().st_size) > _MOST_BYTES:
            path.unlink()


def _write(path: Path, compiled: Any, skeleton: Any) -> None:
    """Write a program with its checksum. A `Static` holds functions, so the reader has its own."""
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
    """Mark a `Static` as left out of a pickle."""
    return "plan" if isinstance(value, Static) else None


@cache
def _link_lapack(cpu: Device) -> None:
    """JAX links LAPACK when it first lowers a call of it. A loaded program would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.eye(2, dtype=np.float32), cpu))


def _read(path: Path, plan: Static | None, cpu: Device) -> tuple[Any, Any] | None:
    """Load a program and the structure of its result, unless the file is damaged."""
    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    reader = type("Reader", (pickle.Unpickler,), {"persistent_load": lambda *_: plan})
    (code, inputs, outputs), skeleton = reader(io.BytesIO(content[32:])).load()
    path.touch()
    _link_lapack(cpu)
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=cpu.client, execution_devices=[cpu]
    ), skeleton


class Program:
    """`jax.jit` with the first `static` arguments static, whose programs can be kept on disk.

    A `batched` program is made of many small operations on a batch, and not of one loop. It is a
    fifth faster with the widest vectors that a CPU has. JAX 0.10 compiles it twice as fast with its
    older code generator, which later versions have dropped.
    It cannot be called from other compiled code, but its `function` can.

    One that `overwrites` puts its result in the memory of its first argument after the static ones,
    which the caller must not use again.

    Those options and the disk serve only calls that a CPU runs, whatever JAX's default device is.
    """

    def __init__(
        self, function: Callable, static: int = 0, batched: bool = False, overwrites: bool = False
    ) -> None:
        self.function, self._static, self._loaded = function, static, dict[Any, Any]()
        self._options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if batched else {}
        if batched and jax.__version_info__ < (0, 11):
            self._options["xla_cpu_use_fusion_emitters"] = False
        self._overwrites, donated = overwrites, [static] * overwrites
        jitted = partial(jax.jit, function, static_argnums=range(static), donate_argnums=donated)
        self._plain = jitted()
        self._for_cpu = jitted(compiler_options=self._options) if batched else self._plain

    def __call__(self, *args: Any) -> Any:
        fixed, rest = args[: self._static], args[self._static :]
        # Where the device makes no difference, it is not looked for among the arguments.
        if (_folder is None and not self._options) or is_gpu(device := device_of(rest)):
            return self._plain(*args)
        # A partial may hold data that its description leaves out.
        if _folder is None or any(isinstance(each, partial) for each in fixed):
            return self._for_cpu(*args)
        leaves, tree = jax.tree.flatten(unfolded(rest))
        kinds = tuple((np.shape(x), np.result_type(getattr(x, "dtype", x))) for x in leaves)
        key = fixed, tree, device, kinds
        if key not in self._loaded:
            self._loaded[key] = _is_own(tree) and self._load(_folder, key, leaves)
        if not self._loaded[key]:
            return self._for_cpu(*args)
        compiled, skeleton = self._loaded[key]
        return jax.tree.unflatten(jax.tree.structure(skeleton), compiled(*leaves))

    def _load(self, folder: Path, key: tuple, leaves: list) -> tuple[Any, Any]:
        """Return the program for these arguments from the folder, or compile and keep it."""
        fixed, tree, device, _ = key
        nodes = jax.tree.leaves(tree.unflatten(leaves), is_leaf=lambda x: isinstance(x, Static))
        plan = next((node for node in nodes if isinstance(node, Static)), None)
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((self.function, key, _build())))
        path = folder / (hashlib.sha256(text.encode()).hexdigest() + _SUFFIX)
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            if found := _read(path, plan, device):
                return found
        skeletons = []

        def flat(*leaves: Any) -> list:
            outcome, structure = jax.tree.flatten(
                self.function(*fixed, *folded(tree.unflatten(leaves)))
            )
            skeletons.append(jax.tree.unflatten(structure, range(len(outcome))))
            return outcome

        flat.__name__ = self.function.__name__
        donated = range(tree.children()[0].num_leaves if self._overwrites else 0)
        compiled = jax.jit(flat, donate_argnums=donated).lower(*leaves).compile(self._options)
        with contextlib.suppress(OSError):
            _write(path, compiled, skeletons[0])
        return compiled, skeletons[0]
