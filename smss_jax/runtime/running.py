"""Run chains in compiled chunks, and gather their draws."""

import contextlib
import heapq
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from smss_jax._jax.devices import ThreadPool, computing
from smss_jax._jax.programs import Program, announcing
from smss_jax.posterior.draws import Thinned
from smss_jax.runtime.placement import Placement, Team, place
from smss_jax.runtime.termination import Termination
from smss_jax.specification.options import Options
from smss_jax.storage.checkpoint import Checkpoint
from smss_jax.tracing.recording import TRACING_LOCK

_CHUNK_BYTES = 2**23
_TEAM_BYTES = 2**29
"""The most draws that one call returns, for a chain and for a whole team."""
_LONGEST_CHUNK = 250
_WORKING_COPIES = 8
"""A sweep's temporary arrays, as a multiple of its state and its model."""
_FIRST_CHECK = 100
"""The draws of each chain before its precision is first looked at."""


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
    """Return the size of a tree of arrays."""
    return sum(np.size(leaf) * getattr(leaf, "itemsize", 8) for leaf in jax.tree.leaves(tree))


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


def showing(task: str, options: Options) -> tqdm:
    """Return a context that names a task of unknown length where the progress bar will be."""
    return tqdm(desc=task, bar_format="{desc}", leave=False, disable=not options.progress_bar)


def showing_compilation(progress_bar: bool) -> contextlib.AbstractContextManager:
    """Return a context in which a line beside any progress bar says when a program compiles."""
    line = partial(tqdm, desc="compiling", bar_format="{desc}", leave=False)
    return announcing(line) if progress_bar else contextlib.nullcontext()


class Chains(NamedTuple):
    """Chains that are ready to run, by any method."""

    advance: Callable[[list[Any], Team, int], list[tuple[Any, Outputs]]]
    """It takes a team's states, the team, and a number of draws. For each chain it returns the new
    state, and at least that many draws along the first axis."""
    states: list[Any]
    teams: list[Team]
    threads: int
    num_warmup: int
    chunk: int = _LONGEST_CHUNK
    """The most draws of one call."""


def compiled_chains(
    step: Callable[[Any, Any], Any],
    keep: Callable[[Any, Any], Outputs],
    states: list[Any],
    operands: list[Any],
    options: Options,
    placement: Placement | None,
) -> Chains:
    """Return chains that apply `step(state, operand)`, and store what `keep` picks of each."""
    placement = placement or place(len(states))
    with computing():
        draw = _bytes(keep(states[0], operands[0]))
    room = min(_CHUNK_BYTES, _TEAM_BYTES // placement.width)
    size = int(np.clip(room // draw, 1, _LONGEST_CHUNK))
    working = _WORKING_COPIES * _bytes((states[0], operands[0]))
    # XLA may hold the draws twice, to change their order in memory.
    placement = placement.cut_to_fit(working + 2 * size * draw)

    def advance(states: list[Any], team: Team, count: int) -> list[Any]:
        with computing(team.device):
            given = team.width > 1, team.pack(states), team.operand, count
            return team.unpack(_advance(step, keep, size, *given))

    teams = placement.teams(operands)
    # The lock keeps two threads from compiling the same program.
    with TRACING_LOCK:
        advance([states[chain] for chain in teams[0].chains], teams[0], 0)
    return Chains(advance, states, teams, placement.threads, options.num_warmup, size)


class _Store:
    """The draws of a run, in groups that are thinned apart."""

    def __init__(self, chains: int, length: int, strides: list[int]) -> None:
        self.chains, self.length, self.strides, self.lock = chains, length, strides, Lock()
        self.groups: list[Any] = []

    def allocate(self, chunk: Outputs) -> None:
        """Make room for draws like these, unless there is some."""

        def room(stride: int, like: np.ndarray) -> np.ndarray:
            return np.empty((self.chains, -(-self.length // stride), *like.shape[1:]), like.dtype)

        with self.lock:
            pairs = zip(self.strides, chunk, strict=True)
            self.groups = self.groups or [jax.tree.map(partial(room, s), g) for s, g in pairs]

    def write(self, done: int, count: int, chain: int, chunk: Outputs) -> None:
        """Store a chain's next `count` draws."""
        self.allocate(chunk)
        for stride, store, group in zip(self.strides, self.groups, chunk, strict=True):
            for target, values in zip(jax.tree.leaves(store), jax.tree.leaves(group), strict=True):
                kept, first = values[-done % stride : count : stride], -(-done // stride)
                target[chain, first : first + len(kept)] = kept

    def gathered(self, done: int) -> list[Thinned]:
        """Return the first `done` draws."""
        return [
            Thinned(jax.tree.map(lambda x, s=stride: x[:, : -(-max(done, 0) // s)], group), stride)
            for group, stride in zip(self.groups, self.strides, strict=False)
        ]


def _stops(done: int, last: int, chunk: int, checks: list[int]) -> Iterator[int]:
    """Yield where the calls end, from `done` on. Warm-up counts up to zero."""
    later = [each for each in checks if each >= done]
    edges = heapq.merge(range(done, 0, chunk), range(max(done, 0), last, chunk), later, [last])
    return (edge for edge, _ in itertools.groupby(edges))


def precision_checks(options: Options) -> list[int]:
    """Return the draws at which a run's precision is checked: whenever it has grown by a fifth."""
    growing = (round(_FIRST_CHECK * 1.2**k) for k in itertools.count())
    last = options.num_samples if options.precision else 0
    return list(itertools.takewhile(lambda count: count < last, growing))


def run_chains(
    chains: Chains,
    options: Options,
    strides: list[int],
    checkpoint: Checkpoint | None = None,
    is_precise: Callable[[Any], bool] = lambda parameters: False,
) -> list[Thinned]:
    """Run chains to `num_samples`, or until their parameters have the options' precision."""
    store, last = _Store(len(chains.states), options.num_samples, strides), options.num_samples
    checks = precision_checks(options)

    def advance(done: int, count: int, states: list[Any], team: Team) -> list[Any]:
        found = chains.advance([states[chain] for chain in team.chains], team, count)
        for chain, (_, chunk) in zip(team.chains, found, strict=True) if done >= 0 else ():
            store.write(done, count, chain, chunk)
        return [state for state, _ in found]

    # The count and the states change in one step, so that an interruption cannot split them.
    reached = -chains.num_warmup, chains.states
    if checkpoint and checkpoint.exists():
        team = chains.teams[0]
        store.allocate(chains.advance([chains.states[k] for k in team.chains], team, 1)[0][1])
        reached = checkpoint.restore(chains.states, store.groups)
    done, sweeps = min(reached[0], last), chains.num_warmup + last
    with (
        Termination(checkpoint is not None) as termination,
        tqdm(total=sweeps, unit="sweep", leave=False, disable=not options.progress_bar) as bar,
        ThreadPool(chains.threads) as pool,
    ):
        try:
            bar.update(chains.num_warmup + done)
            for done, stop in itertools.pairwise(
                _stops(min(reached[0], last), last, chains.chunk, checks)
            ):
                if done in checks and is_precise(next(iter(store.gathered(done)[0].values))):
                    last = done
                    break
                termination.check()
                bar.set_description("warm-up" if done < 0 else "sampling", refresh=False)
                work = partial(advance, done, stop - done, reached[1])
                moved = (pool.map if chains.threads > 1 else map)(work, chains.teams)
                reached = stop, [state for team in moved for state in team]
                if checkpoint and (checkpoint.due or stop == last or stop in checks):
                    checkpoint.write(*reached, store.gathered(stop))
                bar.update(stop - done)
            termination.check()
        except KeyboardInterrupt:
            # Chunks under way only touch later draws. A scheduler may not wait for them to end.
            pool.shutdown(wait=False, cancel_futures=True)
            if checkpoint:
                checkpoint.write(*reached, store.gathered(reached[0]))
            raise Stopped(store.gathered(reached[0]), max(reached[0], 0)) from None
    return store.gathered(last)
