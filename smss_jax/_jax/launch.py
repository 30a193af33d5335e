"""Run a loop over time for many lanes as one launch on a GPU, through Pallas' Mosaic back end.

Left to XLA, the host drives such a loop, and launches several kernels for each time. A *lane* is
one chain or one proposal. It has a thread of its own, and threads come in blocks.
"""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smss_jax._jax.arrays import is_traced

T = TypeVar("T")

THREADS = 128
"""The lanes in a block: those of a warpgroup, which is Mosaic's unit."""

_OLDEST, _FIRST_UNTRIED = (0, 11), (0, 13)
"""The releases of JAX whose Mosaic interface the kernels are known to suit."""


class Window(NamedTuple):
    """What one block sees of an array in the GPU's memory, without the axis of lanes."""

    ref: Any
    before: tuple
    after: tuple
    """The block's own indices, before and after the others."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ref.shape[len(self.before) : len(self.ref.shape) - len(self.after)]

    def load(self, index: tuple) -> Array:
        """Return one entry for each lane of the block, or a scalar if they share it."""
        return self.ref[*self.before, *index, *self.after]

    def store(self, index: tuple, values: Array) -> None:
        """Write one entry for each lane of the block."""
        self.ref[*self.before, *index, *self.after] = values


def _on_grid(body: Callable, outputs: Sequence, blocks: int, inputs: Sequence[Array]) -> Any:
    """Call `body(block, its lanes, *refs)` for each block, with the refs of the inputs first."""
    # Importing Pallas takes time that a program for the CPU should not pay.
    from jax.experimental import pallas
    from jax.experimental.pallas import mosaic_gpu

    def kernel(*refs: Any) -> None:
        block = lax.axis_index("block")
        body(block, pallas.ds(THREADS * block, THREADS), *refs)

    settings = mosaic_gpu.CompilerParams(
        # The default infers a layout for each of thousands of operations, which takes a minute.
        lowering_semantics=mosaic_gpu.LoweringSemantics.Lane,
        # A thread reads only what it has written itself, so no write need wait for other threads.
        unsafe_no_auto_barriers=True,
    )
    grid: Any = {"grid": (blocks,), "grid_names": ("block",), "compiler_params": settings}
    return mosaic_gpu.kernel(kernel, out_type=tuple(outputs), **grid)(*inputs)


def in_lanes(body: Callable, lanes: int, inputs: Any, shapes: Sequence, dtype: Any) -> list[Array]:
    """Run `body(zeros, inputs, *outputs)` on `Window`s, and return outputs of these shapes.

    Outputs gain a first axis of lanes. That of an input may be shorter, if runs of adjacent lanes
    share its rows. They are not copied where whole blocks share them. `zeros` has one for each lane
    of a block; Mosaic holds a constant otherwise than a vector, and a loop cannot mix the two.
    """
    leaves, tree = jax.tree.flatten((jnp.zeros(lanes, dtype), inputs))
    blocks = -(-lanes // THREADS)
    repeats = [lanes // len(leaf) for leaf in leaves]
    shared = [repeat % THREADS == 0 or repeat == lanes for repeat in repeats]
    shared[0] = False

    def arranged(leaf: Array, repeat: int, is_shared: bool) -> Array:
        if is_shared:
            return leaf
        # With the lanes last, adjacent threads read adjacent memory.
        spread = jnp.repeat(jnp.moveaxis(leaf, 0, -1), repeat, -1)
        return jnp.pad(spread, [(0, 0)] * (leaf.ndim - 1) + [(0, -lanes % THREADS)])

    def for_block(block: Array, its_lanes: Any, *refs: Any) -> None:
        windows = [Window(ref, (), (its_lanes,)) for ref in refs]
        for place, repeat in enumerate(repeats):
            if shared[place]:
                row = lax.div(block, jnp.int32(-(-repeat // THREADS)))
                windows[place] = Window(refs[place], (row,), ())
        zeros, given = jax.tree.unflatten(tree, windows[: len(leaves)])
        body(zeros.load(()), given, *windows[len(leaves) :])

    outputs = [jax.ShapeDtypeStruct((*shape, blocks * THREADS), dtype) for shape in shapes]
    written = _on_grid(for_block, outputs, blocks, list(map(arranged, leaves, repeats, shared)))
    return [jnp.moveaxis(output[..., :lanes], -1, 0) for output in written]


def _card_suits() -> bool:
    """Say whether the GPU to compile for is a Hopper or a Blackwell, as Mosaic needs."""
    card = jax.sharding.get_abstract_mesh().abstract_device
    try:
        cards = [card] if card else jax.devices("cuda")
    except RuntimeError:
        return False
    return all(re.search(r"\bG?[HB][1238]00", card.device_kind) for card in cards)


# A primitive, unlike `custom_vmap`, traces nothing until it is lowered, and so nothing for a CPU.
# Its operands all have the leading axes `batch`, one for each enclosing `vmap`.
_launch_p = Primitive("launch")
_launch_p.multiple_results = True


@_launch_p.def_abstract_eval
def _result_types(*_: Any, batch: tuple, types: tuple, **__: Any) -> list:
    return [jax.core.ShapedArray((*batch, *shape), dtype) for shape, dtype in types]


def _merged(function: Callable, batch: tuple, *operands: Array) -> list[Array]:
    """Apply a function of one leading axis to operands with the leading axes `batch`."""
    flat = (x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands)
    return [x.reshape(*batch, *x.shape[1:]) for x in function(*flat)]


def _under_vmap(operands: Sequence, axes: Sequence, *, batch: tuple, **rest: Any) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    every = (
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    results = _launch_p.bind(*every, batch=(size, *batch), **rest)
    return results, [0] * len(results)


def _derivative(operands: Sequence, tangents: Sequence, *, batch: tuple, **rest: Any) -> tuple:
    plain = partial(_merged, jax.vmap(rest["plain"]), batch)
    return jax.jvp(plain, tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _lower(context: Any, *operands: Any, batch: tuple, plain: Any, launch: Any, types: Any) -> Any:
    def lowered(function: Callable) -> Any:
        rule = mlir.lower_fun(partial(_merged, function, batch), multiple_results=True)
        return rule(context, *operands)

    # XLA cannot divide a kernel among devices.
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if launch and devices == 1 and _card_suits():
        try:
            return lowered(launch)
        except Exception as error:
            if jax.__version_info__ < _FIRST_UNTRIED:
                raise
            message = f"This JAX cannot build the GPU kernel, so a slower loop runs: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    return lowered(jax.vmap(plain))


batching.primitive_batchers[_launch_p] = _under_vmap
ad.primitive_jvps[_launch_p] = _derivative
mlir.register_lowering(_launch_p, _lower)


def launched(results: T, plain: Callable[..., T], launch: Callable[..., T] | None, *args: Any) -> T:
    """Return `results`, or on a GPU the same numbers from one launch for all enclosing `vmap`s.

    Args:
        results: They serve on any other platform. A GPU's compiler drops the work behind them.
        plain: It computes them from `args`, on a GPU that `launch` does not suit, and where
            derivatives are taken. Like `launch`, it may close over no traced value.
        launch: It computes them from `args` with a first axis of chains, by `in_lanes`. None is
            for a model that has no kernel.
        *args: Trees of arrays.
    """
    if not is_traced(results):
        return results
    (operands, tree), (leaves, structure) = jax.tree.flatten(args), jax.tree.flatten(results)

    def on_leaves(function: Callable) -> Callable:
        return lambda *given: jax.tree.leaves(function(*jax.tree.unflatten(tree, given)))

    def on_gpu() -> list[Array]:
        return _launch_p.bind(
            *map(jnp.asarray, operands),
            batch=(),
            types=tuple((leaf.shape, leaf.dtype) for leaf in leaves),
            plain=on_leaves(plain),
            launch=on_leaves(launch) if launch and jax.__version_info__ >= _OLDEST else None,
        )

    chosen = lax.platform_dependent(cuda=on_gpu, default=lambda: leaves)
    return jax.tree.unflatten(structure, chosen)
