"""Run and adapt the chains of a batch of series. Each chain is a *lane* of one compiled program.

The sampler is written for one chain. A CPU takes the lanes in turn, and a GPU takes hundreds at
once under `vmap`. Either way only the lanes that still have work are visited.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from smss_jax._jax.devices import Device, computing, is_gpu
from smss_jax._jax.programs import Program
from smss_jax._jax.series import active_first, over_lanes
from smss_jax.inference.independence import adaptation, sampler
from smss_jax.inference.independence.adaptation import Pool, Progress
from smss_jax.inference.independence.proposal import Wide
from smss_jax.inference.independence.sampler import Chain, Run, Sample, Series, Tuning, run_size
from smss_jax.inference.independence.sweep import PROPOSALS, has_sweeps
from smss_jax.runtime.dispatch import check_wanted
from smss_jax.runtime.placement import steady_lanes
from smss_jax.ssm import Layout
from smss_jax.tracing.recording import TRACING_LOCK

_GPU_PROPOSALS = 2**17
"""Proposals that a GPU weighs at once: a thousand for each multiprocessor of a large card."""

_LARGEST_ON_HOST = 512
"""The size of the runs from which a single chain learns in NumPy, at the most."""

_MOST_ROUNDS = 32

_FURTHER_ROUNDS = (3.5, 0), (5, 3), (np.inf, 7)
"""Below each inefficiency, so many rounds follow those that were asked for. A poor proposal is
worth more of them, since each draw would pay for it."""


def lane_bytes(layout: Layout) -> int:
    """Estimate the working memory of a lane on a GPU, which is mostly the filter's history."""
    size, width = run_size(layout), layout.num_states + layout.num_initial + 8
    history = 2 * layout.length * width + 8 * width**2
    if not has_sweeps(layout):
        return 8 * size * history
    # The scores of events have a row for each slot and a column for each candidate.
    kinds = len(layout.breaks.event_kinds) if layout.breaks else 0
    return 8 * (PROPOSALS * history + 200 * layout.length * kinds)


def lanes_at_once(layout: Layout, lanes: int, device: Device) -> int:
    """Return how many of so many lanes a device advances together."""
    if not is_gpu(device):
        return 1
    proposals = PROPOSALS if has_sweeps(layout) else run_size(layout)
    return min(lanes, _GPU_PROPOSALS // proposals, steady_lanes(device, lane_bytes(layout)))


@partial(Program, static=2, batched=True)
def _run_lanes(width: int, named: bool, series: Series, chains: Chain, *active: Array) -> tuple:
    return over_lanes(partial(sampler.run, named=named), width, series, chains, (), *active)


@partial(Program, static=1, batched=True, overwrites=True)
def _learn_lanes(
    width: int, pools: Pool, wide: Wide, tunings: Tuning, given: tuple, *active: Array
) -> tuple:
    return over_lanes(adaptation.learn, width, wide, (tunings, pools), given, *active)


@Program
def _empty_pools(tunings: Tuning, samples: Sample) -> Pool:
    return jax.vmap(adaptation.empty_pool)(tunings, samples)


def _on_host(function: Callable, *lanes: Any) -> Any:
    """Apply a function of one lane in NumPy, to arguments and results with an axis of one lane."""
    outcome = function(*jax.tree.map(lambda x: np.asarray(x)[0], lanes))
    return jax.tree.map(lambda x: np.asarray(x)[None], outcome)


class Batch:
    """Some series on a device, with the same number of chains for each.

    Its runs give their draws as `Parameters`, unless they are to be `named` as sites.
    """

    def __init__(self, series: Series, chains: int, device: Device, named: bool = False) -> None:
        self.layout, self.device, self._named = series.system.layout, device, named
        self.lanes = chains * len(series.length)
        self._width = lanes_at_once(self.layout, self.lanes, device)
        # One chain with few coordinates has learnt in NumPy long before a program would compile.
        self._compiles_learning = self.lanes > 1 or run_size(self.layout) > _LARGEST_ON_HOST
        with computing(device):
            self.series = jax.device_put(series)

    def run(self, chains: Chain, active: np.ndarray) -> tuple[Chain, Run]:
        """Advance the `active` lanes by one run."""
        check_wanted()
        with computing(self.device):
            return _run_lanes(self._width, self._named, self.series, chains, *active_first(active))

    def _explore(self, chains: Chain, active: np.ndarray) -> tuple[Chain, Sample]:
        """Make a run to learn from. Its draws, which take most of the memory, are let go."""
        chains, run = self.run(chains, active)
        return chains, run.sample

    def _learn(
        self, chains: Chain, pools: Pool, sample: Sample, active: np.ndarray, from_chain: bool
    ) -> tuple[tuple[Chain, Pool], Progress]:
        """Refit the proposals of the `active` lanes. The `pools` are overwritten."""
        wide, tuning, given = (
            self.series.wide,
            chains.tuning,
            (sample, np.full(self.lanes, from_chain)),
        )
        if self._compiles_learning:
            with computing(self.device):
                learnt = _learn_lanes(
                    self._width, pools, wide, tuning, given, *active_first(active)
                )
        else:
            learnt = _on_host(adaptation.learn, wide, (tuning, pools), *given)
        (tuning, pools), progress = learnt
        return (chains._replace(tuning=tuning), pools), jax.device_get(progress)

    def _compiled(self, chains: Chain) -> tuple[Pool, Sample]:
        """Compile the programs by calls on no lane. Returns empty pools, and a sample of zeros."""
        # The lock keeps two threads from compiling the same programs.
        with TRACING_LOCK, computing(self.device):
            sample = self._explore(chains, idle := np.zeros(self.lanes, bool))[1]
            if not self._compiles_learning:
                return _on_host(adaptation.empty_pool, chains.tuning, sample), sample
            pools = _empty_pools(chains.tuning, sample)
            return self._learn(chains, pools, sample, idle, False)[0][1], sample

    def adapt(
        self, chains: Chain, active: np.ndarray, rounds: np.ndarray, known: Any = None
    ) -> tuple[Chain, np.ndarray, Pool]:
        """Fit the proposals of the `active` lanes, with at least so many untempered `rounds`.

        Returns the chains, the proposals that an effective draw is expected to take, and the pools.

        The points of an earlier posterior, with the axes (coordinate, point), may be `known`. They
        then give the proposal of the second untempered round. They cannot replace the first rounds,
        since new data may favour a model that the earlier fit never saw.
        """
        (pools, sample), earlier = self._compiled(chains), None
        if known is not None:
            sample = sample._replace(points=np.broadcast_to(known, sample.points.shape))
            scratch = jax.tree.map(np.array, pools)
            earlier = self._learn(chains, scratch, sample, active, True)[0][0].tuning.mixture
        inefficiency, active = np.full(self.lanes, np.inf), active.copy()
        for _ in range(_MOST_ROUNDS + int(rounds.max())):
            chains, sample = self._explore(chains, active)
            (chains, pools), progress = self._learn(chains, pools, sample, active, False)
            spare = progress.rounds - rounds
            # One round can look good by luck, so a proposal that was poor is judged on three.
            judged = np.where(spare > 0, *progress.inefficiency.T[::-1])
            judged = np.ones(self.lanes) if has_sweeps(self.layout) else judged
            judged = np.where((progress.rounds > 0) & ~progress.broken, judged, np.inf)
            inefficiency = np.where(active, judged, inefficiency)
            limits, further = np.transpose(_FURTHER_ROUNDS)
            active &= ~progress.broken & (spare < further[np.searchsorted(limits[:-1], judged)])
            if not active.any():
                break
            if earlier and progress.rounds.max():
                tuning, earlier = chains.tuning._replace(mixture=earlier), None
                chains = chains._replace(tuning=tuning)
        return chains, inefficiency, pools
