"""Compiled programs that later processes find on disk.

JAX's own cache would not serve. It is one setting for all of a process's programs, and it is looked
up only after tracing and lowering, which are a third of the wait. This one is looked up by what
goes in: shapes, static structure, and the code of this package and of JAX. A program that involves
any other code, such as a user's own distribution, is not kept.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from smss_jax._jax import cache as disk
from smss_jax._jax.arrays import is_traced
from smss_jax._jax.devices import Device, device_of, is_gpu, on_device
from smss_jax._jax.fingerprints import ForeignCode, fingerprint
from smss_jax._jax.loops import is_tracing
from smss_jax._jax.trees import folded, unfolded

_SETTINGS = "enable_x64", "default_prng_impl", "threefry_partitionable", "default_matmul_precision"
"""Those of JAX that change what a program computes."""

_DEBUGGING = "disable_jit", "debug_nans", "debug_infs"

_IN_MEMORY = 64
"""So many programs stay loaded. Others are read again, in a tenth of a second."""

_notices: list[Callable[[], contextlib.AbstractContextManager]] = [contextlib.nullcontext]


@contextlib.contextmanager
def announcing(notice: Callable[[], contextlib.AbstractContextManager]) -> Iterator[None]:
    """Within this context, each program of any thread compiles inside a `notice()`."""
    _notices.append(notice)
    try:
        yield
    finally:
        _notices.remove(notice)


def _settings(names: tuple[str, ...]) -> tuple:
    return tuple(getattr(jax.config, f"jax_{name}") for name in names)


@cache
def _link_lapack(cpu: Device) -> None:
    """JAX links LAPACK when it first lowers a call of it. A loaded program would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.eye(2, dtype=np.float32), cpu))


class _Signature(NamedTuple):
    """All that tells one of a function's programs from another."""

    static: tuple
    tree: Any
    types: tuple
    settings: tuple
    committed: bool
    """Whether some arguments were put on their device on purpose, as the results then are."""

    def arguments(self, device: Device) -> tuple:
        """Return those from which the program is compiled."""
        sharding = jax.sharding.SingleDeviceSharding(device) if self.committed else None
        shapes = (
            jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type)
            for x in self.types
        )
        return *self.static, *self.tree.unflatten(shapes)


def _as_bytes(compiled: Any) -> bytes | None:
    """Return a program with the structure of its result; None if they could not be loaded."""
    # One that JAX's own cache has served lacks its machine code when it is written again.
    if all(_settings(("compilation_cache_dir", "enable_compilation_cache"))):
        return None
    with contextlib.suppress(ForeignCode, NotImplementedError, ValueError, pickle.PicklingError):
        fingerprint(compiled.out_tree)
        code, _, results = serialize_executable.serialize(compiled)
        return pickle.dumps((code, results))
    return None


def _loaded(content: bytes, tree: Any, cpu: Device) -> Any:
    """Return the program that these bytes hold, for arguments of this structure."""
    code, results = pickle.loads(content)
    _link_lapack(cpu)
    arguments = jax.tree_util.treedef_tuple([tree, jax.tree.structure({})])
    return serialize_executable.deserialize_and_load(code, arguments, results, cpu.client, [cpu])


@lru_cache(_IN_MEMORY)
def _kept(program: "Program", signature: _Signature, cpu: Device, folder: Path) -> Any:
    """Return a program from the folder, or compile and keep it; None if it cannot be kept."""
    try:
        name = fingerprint(program.function, signature, cpu.id)
    except ForeignCode:
        return None
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if content := disk.read(folder, name):
            return _loaded(content, signature.tree, cpu)
    with _notices[-1](), on_device(cpu):
        compiled = program.for_cpu.lower(*signature.arguments(cpu)).compile()
    if content := _as_bytes(compiled):
        disk.write(folder, name, content)
    return compiled


class Program:
    """`jax.jit` with the first `static` arguments static, whose programs are kept on disk.

    A `batched` program is made of many small operations on a batch, and not of one loop. It is a
    fifth faster with the widest vectors that a CPU has. JAX 0.10 compiles it twice as fast with its
    older code generator, which later versions have dropped.

    One that `overwrites` puts its result in the memory of its first argument after the static ones,
    which the caller must not use again.

    Those options and the disk serve only calls that a CPU runs, whatever JAX's default device is,
    and that are not themselves being traced.
    """

    def __init__(
        self, function: Callable, static: int = 0, batched: bool = False, overwrites: bool = False
    ) -> None:
        self.function, self._static, self._met = function, static, set[int]()
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False

        @wraps(function)
        def on_fields(*args: Any) -> Any:
            return function(*args[:static], *folded(args[static:]))

        donated = [static] * overwrites
        jitted = partial(jax.jit, on_fields, static_argnums=range(static), donate_argnums=donated)
        self._plain = jitted()
        self.for_cpu = jitted(compiler_options=options) if batched else self._plain

    def __call__(self, *args: Any) -> Any:
        static, rest = args[: self._static], unfolded(args[self._static :])
        if is_tracing() or is_traced(rest) or any(_settings(_DEBUGGING)):
            return self._plain(*static, *rest)
        (leaves, tree), device = jax.tree.flatten(rest), device_of(rest)
        placed = [x for x in leaves if isinstance(x, jax.Array) and x.committed]
        types = tuple(map(jax.typeof, leaves))
        signature = _Signature(static, tree, types, _settings(_SETTINGS), bool(placed))
        on_one_cpu = not is_gpu(device) and all(x.devices() == {device} for x in placed)
        folder = disk.cache_folder() if on_one_cpu else None
        if folder and (kept := _kept(self, signature, device, folder)):
            return kept(*rest)
        is_new = (key := hash((signature, device))) not in self._met
        self._met.add(key)
        with _notices[-1]() if is_new else contextlib.nullcontext():
            return (self._plain if is_gpu(device) else self.for_cpu)(*static, *rest)
