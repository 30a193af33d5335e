"""Which coordinates each of a sweep's collapsed moves proposes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.modelling.problem import Layout

_WIDEST_MOVE = 10
"""The most scales to propose at once. Acceptance falls geometrically with their number."""


def separable_scales(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The scales that are cheaper to move one at a time, and the state of each.

    They are those of a wide regression: each scales one random walk that starts at zero.
    """
    patterns, scales, states = layout.patterns, list[int](), list[int]()
    for part in layout.parts if layout.num_scales > _WIDEST_MOVE else ():
        if (
            not part.scale
            or part.build
            or part.start.size
            or not 1 < part.states.size == part.scale.columns.size
        ):
            continue
        firsts = part.states.first, part.shocks.first, part.scale.columns.first - layout.num_initial
        matrices = patterns.transition, patterns.shocks, patterns.scale_map
        if all(
            spans[part.states.at]
            == tuple((first + i, first + i + 1) for i in range(part.states.size))
            for spans, first in zip(matrices, firsts, strict=True)
        ):
            scales += range(firsts[2], firsts[2] + part.states.size)
            states += range(*part.states)
    return np.array(scales, int), np.array(states, int)


class Schedule(NamedTuple):
    """The moves of one sweep."""

    ring: np.ndarray
    """The scales that they draw on."""
    widths: np.ndarray
    """How many neighbours in the ring each move proposes."""
    others: np.ndarray
    """Which of the coordinates after the scales it proposes."""
    local: np.ndarray
    """Whether it keeps the indicators and stays near the present values."""


def schedule(layout: Layout, leave_separable: bool) -> Schedule:
    """Choose the moves. The first changes nothing: it scores the present position.

    The counts were tuned for effective draws per second on the series in `benchmarks/`.
    """
    left = separable_scales(layout)[0] if leave_separable else np.zeros(0, int)
    ring = np.setdiff1d(np.arange(layout.num_scales), left)
    index = np.arange(1 + layout.num_unknowns)
    nothing, unknowns, noise = index < 0, index > 0, (index == 0) & bool(layout.noise)
    joint = noise & (not layout.conjugate)
    moves = [(0, nothing, True)]
    wide = min(len(ring), 2) if left.size else max(6 if len(ring) <= 3 else 8, len(ring) // 2)
    moves += [(min(len(ring), _WIDEST_MOVE), joint, False)] * wide
    moves += [(3, nothing, False)] * (len(ring) // 8)
    moves += [(1, noise, True)]
    # Heavy tails leave room for a noise that is negligible, and so poorly determined.
    if layout.noise and "student" in layout.per_block("kind") and not left.size:
        moves += [(0, noise, True)]
    if layout.unknowns:
        moves += [(min(len(ring), _WIDEST_MOVE), joint | unknowns, False)] * 4
    for each in index[1:]:
        moves += [(0, index == each, False), (1, index == each, True)]
    return Schedule(ring, *map(np.array, zip(*moves, strict=True)))


def touched(plan: Schedule, num_scales: int, uniform: Array) -> Array:
    """Which coordinates each move proposes.

    The scales come in runs of neighbours, one run after another from a random start. Neighbours
    are the likeliest to stand in for one another, as a level does for a slope.
    """
    size, scales = max(len(plan.ring), 1), np.arange(num_scales)
    firsts = np.cumsum(plan.widths) - plan.widths + jnp.floor(uniform * size).astype(int)
    in_run = (np.searchsorted(plan.ring, scales) - firsts[:, None]) % size < plan.widths[:, None]
    return jnp.hstack([in_run & np.isin(scales, plan.ring), plan.others])
