"""Run chains in compiled chunks, and gather their draws."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from smss_jax._jax.programs import Program
from smss_jax.posterior.draws import Thinned
from smss_jax.runtime.placement import Placement, Team, place
from smss_jax.runtime.termination import Termination
from smss_jax.specification.options import Options
from smss_jax.storage.checkpoint import Checkpoint
from smss_jax.tracing.recording import TRACING_LOCK

_CHUNK_BYTES = 2**23
_LONGEST_CHUNK = 250


class Outputs(NamedTuple):
    """What is kept of a state, in groups that are thinned apart."""

    parameters: Any
    contributions: Any
    states: Any


class Stopped(KeyboardInterrupt):
    """Carries what was gathered before an interruption."""

    def __init__(self, gathered: Any, count: int) -> None:
        self.gathered, self.count = gathered, count


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def chain_keys(seed: int, count: int) -> Any:
    """Any two distinct keys give independent streams, and raw ones need no compiling."""
    return np.random.SeedSequence(seed).generate_state(2 * count).reshape(-1, 2)


@partial(Program, static=4)
def _advance(
    step: Callable,
    keep: Callable,
    size: int,
    vectorised: bool,
    state: Any,
    operand: Any,
    count: int,
) -> Any:
    """Up to `size` sweeps. Their number is not compiled in, so one program serves any run."""

    def chunk(state: Any, operand: Any) -> Any:
        def body(index: jax.Array, carry: tuple) -> tuple:
            state = step(carry[0], operand)
            write = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
            return state, jax.tree.map(write, carry[1], keep(state, operand))

        empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), keep(state, operand))
        return lax.fori_loop(0, count, body, (state, empty))

    return (jax.vmap(chunk) if vectorised else chunk)(state, operand)


def run_chains(
    step: Callable[[Any, Any], Any],
    keep: Callable[[Any, Any], Outputs],
    states: list[Any],
    operands: list[Any],
    options: Options,
    strides: list[int],
    checkpoint: Checkpoint | None = None,
    placement: Placement | None = None,
) -> list[Thinned]:
    """Apply `step(state, operand)` to each chain, and gather each group that `keep` picks."""
    shapes, placement = keep(states[0], operands[0]), placement or place(len(states))
    size = int(np.clip(_CHUNK_BYTES // _bytes(shapes), 1, _LONGEST_CHUNK))
    teams = placement.teams(operands)

    def allocate(stride: int, like: jax.Array) -> np.ndarray:
        return np.empty((len(states), -(-options.num_samples // stride), *like.shape), like.dtype)

    stores = [jax.tree.map(partial(allocate, s), g) for s, g in zip(strides, shapes, strict=True)]

    def write(done: int, count: int, chain: int, chunk: Outputs) -> None:
        for stride, store, group in zip(strides, stores, chunk, strict=True):
            for target, values in zip(jax.tree.leaves(store), jax.tree.leaves(group), strict=True):
                kept, first = values[-done % stride : count : stride], -(-done // stride)
                target[chain, first : first + len(kept)] = kept

    def advance(done: int, count: int, states: list[Any], team: Team) -> list[Any]:
        with jax.enable_x64(True):
            given = team.width > 1, team.pack(states), team.operand, count
            found = team.unpack(_advance(step, keep, size, *given))
        for chain, (_, chunk) in zip(team.chains, found, strict=True) if done >= 0 else ():
            write(done, count, chain, chunk)
        return [state for state, _ in found]

    def gathered(done: int) -> list[Thinned]:
        return [
            Thinned(jax.tree.map(lambda x, s=stride: x[:, : -(-max(done, 0) // s)], store), stride)
            for store, stride in zip(stores, strides, strict=True)
        ]

    # Warm-up counts up to zero. The pair changes in one step, so an interruption cannot split it.
    done = -options.num_warmup
    reached = checkpoint.restore(done, states, stores) if checkpoint else (done, states)
    done, last = min(reached[0], options.num_samples), options.num_samples
    sweeps, hidden = options.num_warmup + last, not options.progress_bar
    with (
        Termination(checkpoint is not None) as termination,
        tqdm(total=sweeps, desc="compiling", unit="sweep", leave=False, disable=hidden) as bar,
        ThreadPoolExecutor(placement.threads) as pool,
    ):
        try:
            with TRACING_LOCK:
                advance(-1, 0, states, teams[0])
            bar.reset()
            bar.update(options.num_warmup + done)
            edges = itertools.chain(range(done, 0, size), range(max(done, 0), last, size), [last])
            for done, stop in itertools.pairwise(edges):
                termination.check()
                bar.set_description("warm-up" if done < 0 else "sampling", refresh=False)
                moved = pool.map(partial(advance, done, stop - done, reached[1]), teams)
                reached = stop, [state for team in moved for state in team]
                if checkpoint and (checkpoint.due or stop == last):
                    checkpoint.write(*reached, gathered(stop))
                bar.update(stop - done)
            termination.check()
        except KeyboardInterrupt:
            # Chunks under way only touch later draws. A scheduler may not wait for them to end.
            pool.shutdown(wait=False, cancel_futures=True)
            if checkpoint:
                checkpoint.write(*reached, gathered(reached[0]))
            raise Stopped(gathered(reached[0]), max(reached[0], 0)) from None
    return gathered(last)
