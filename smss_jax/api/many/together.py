"""Search some series in batches, as far as they allow it."""

import logging
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from smss_jax._jax.batches import cores
from smss_jax._jax.devices import Device, is_gpu
from smss_jax.api.many.cohorts import Cohort
from smss_jax.api.many.fits import Batch, Members
from smss_jax.api.many.plans import Plan
from smss_jax.api.many.reporting import batch_rows
from smss_jax.api.many.table import Columns
from smss_jax.api.many.templates import Unsuited
from smss_jax.forecasting.many import num_paths
from smss_jax.inference.labelling import draw_bytes
from smss_jax.runtime.placement import devices_for, steady_lanes
from smss_jax.ssm.padding import coarse_length

_OF_A_BATCH = Unsuited, MemoryError, np.linalg.LinAlgError, jax.errors.JaxRuntimeError
"""Errors that a single series may not have, or that only one of the batch has."""

_FEW_PLANS = 8
"""On a CPU, up to so many plans get a batch each, and spare the compiling of a mixed one."""

_CHAIN_BYTES = 2**19
"""About what the sampler keeps of each chain's latest proposals."""

_EVENT_NUMBERS = 80
"""Those of a draw's events, in the usual number of slots."""

_OUTLIER_NUMBERS = 8
"""Those that a GPU holds for each step of a path, while it draws a component of outliers."""

_CHECK_NUMBERS = 20_000
"""Those that a GPU holds for each time, while it checks for events."""


class Part(NamedTuple):
    """Some series of a cohort. Each array has a first axis of series."""

    cohort: Cohort
    positions: np.ndarray
    seeds: np.ndarray
    values: np.ndarray
    """In the order of the cohort's index."""


def _shape_of(plan: Plan) -> Hashable:
    """Return a key that is equal for plans whose series take the same steps and programs."""
    task, template = plan.task, plan.template
    given, (leaves, tree) = task.request.arguments, jax.tree.flatten(template.system)
    later = plan.weighs_breaks and (coarse_length(template.origin + task.steps), given.max_events)
    ahead = jax.tree.leaves(template.ahead(np.ones((1, template.system.layout.length))))
    forecast = task.steps, task.interval, template.vague, tuple(map(np.shape, ahead))
    return tree, tuple(map(np.shape, leaves)), task.request.options, later, forecast


def _series_bytes(plan: Plan, vectorised: bool) -> int:
    """Estimate the memory that a batch takes for each series, beside the filter's work."""
    task, layout = plan.task, plan.template.system.layout
    options, traced = task.request.options, plan.template.model.traced
    draw = draw_bytes(traced)[0] + 8 * _EVENT_NUMBERS * plan.weighs_breaks
    # A draw of outliers has an effect at each time, and so in the padding too.
    length = max(layout.length, coarse_length(traced.layout.length) * plan.weighs_breaks)
    draw += 8 * len(layout.outliers) * (length - traced.layout.length)
    # A fit's draws exist twice while they are extended, and those of earlier fits are kept.
    draws = (2 + plan.weighs_breaks) * options.num_chains * options.num_samples * draw
    by_step = 4 + vectorised * (4 * layout.num_states + _OUTLIER_NUMBERS * len(layout.outliers))
    # Under unknown dynamics each path has its own matrices of transitions and shocks.
    matrices = 2 * layout.num_states**2 * bool(vectorised and layout.unknowns and task.steps)
    paths = num_paths(options, plan.chooses_scale) * (task.steps * by_step + matrices)
    checks = _CHECK_NUMBERS * layout.length * (vectorised and plan.weighs_breaks)
    # A mixed batch has a system for each row, on the host and on the device.
    systems = 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(plan.template.system))
    return draws + systems + options.num_chains * _CHAIN_BYTES + 8 * (paths + checks)


def _batches(members: Sequence[Members], size: int) -> Iterator[list[Members]]:
    """Cut a list of members into batches of at most `size` series."""
    edges = np.cumsum([0, *(len(each.positions) for each in members)])
    for first in range(0, edges[-1], size):
        cuts = zip(members, (first - edges).clip(0), (first + size - edges).clip(0), strict=False)
        cut = (each.at(slice(start, stop)) for each, start, stop in cuts)
        yield [each for each in cut if len(each.positions)]


def _groups(parts: Sequence[Part], device: Device, mixed: bool) -> Iterator[list[Members]]:
    """Yield the lists of series that can share a batch."""
    by_shape: dict[Hashable, list[Members]] = defaultdict(list)
    for cohort, positions, seeds, values in parts:
        for plan, rows, on_grid in cohort.planned(values):
            if is_gpu(device) or not plan.is_faster_alone:
                by_shape[_shape_of(plan)].append(
                    Members(plan, positions[rows], seeds[rows], on_grid)
                )
    for group in by_shape.values():
        # A GPU needs full batches, whereas a CPU skips the empty rows.
        together = mixed or is_gpu(device) or len(group) > _FEW_PLANS
        yield from [group] if together else ([members] for members in group)


def run_together(parts: Sequence[Part], size: int, mixed: bool, lanes: int, slot: int) -> Columns:
    """Search series in batches, and return their rows.

    A series that gets none is to be searched alone, which also words any error.

    Args:
        parts: The series.
        size: The rows of a batch, unless the memory holds fewer.
        mixed: Whether most cohorts of the whole call are smaller than a batch. All batches are then
            made for several, so that they share their programs.
        lanes: The chains of the whole call, which decide where it runs.
        slot: The number of this portion, by which it takes the GPUs in turn.
    """
    devices = devices_for(lanes)
    device = devices[slot % len(devices)]
    finished: list[Columns] = []
    for group in _groups(parts, device, mixed):
        needed = _series_bytes(group[0].plan, is_gpu(device)) * (2 if is_gpu(device) else cores())
        rows = min(size, steady_lanes(device, needed))
        for members in _batches(group, rows):
            # One row would look like an array that all share, whose program rounds otherwise.
            batch = Batch(members, max(rows, 2), device, mixed or len(members) > 1)
            try:
                finished += [part for end in batch.run() for part in batch_rows(batch, *end)]
            except _OF_A_BATCH as error:
                logging.getLogger("smss_jax").warning(
                    "A batch failed, so its series are searched one at a time: %r", error
                )
    return Columns.joined(finished)
