"""Which coordinates each of a sweep's collapsed moves proposes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.model.priors.base import Traits
from smss_jax.ssm import Layout
from smss_jax.ssm.separable import WIDEST_MOVE, separable_scales


def _rivals(layout: Layout) -> np.ndarray:
    """Find the scales of components that can stand in for one another, as level and slope can."""
    scales = [p.scale for p in layout.parts if p.scale and not p.seasonal]
    plain = [scale.columns for scale in scales if not scale.traits.known]
    return np.array([each.first - layout.num_initial for each in plain if each.size == 1], int)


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
    kinds: np.ndarray
    """A "trade" switches one of the `rivals`, and lets another take a long local step. A "small"
    move proposes scales far below the usual, and a "prior" move draws shrunken ones from their
    prior."""
    rivals: np.ndarray


def schedule(layout: Layout, leave_separable: bool, brief: bool = False) -> Schedule:
    """Choose the moves. The first changes nothing: it scores the present position.

    The counts were tuned for effective draws per second on the series in `benchmarks/`. They are
    `brief` for a series with loadings, whose chain is only as quick as that of what it shares.
    """
    left = separable_scales(layout).scales if leave_separable else np.zeros(0, int)
    ring = np.setdiff1d(np.flatnonzero(~layout.known), left)
    index = np.arange(1 + layout.num_unknowns)
    nothing, unknowns, noise = index < 0, index > 0, (index == 0) & bool(layout.noise)
    joint = noise & (not layout.conjugate)
    moves = [(0, nothing, True)]
    wide = min(len(ring), 2) if left.size else max(6 if len(ring) <= 3 else 8, len(ring) // 2)
    wide -= 2 * (layout.family.corrected and wide > 2)
    moves += [(min(len(ring), WIDEST_MOVE), joint, False)] * (min(wide, 2) if brief else wide)
    moves += [(3, nothing, False)] * (len(ring) // 8)
    moves += [(1, noise, True)] * bool(len(ring) or layout.noise)
    # Heavy tails leave room for a noise that is negligible, and so poorly determined.
    if layout.noise and layout.traits.heavy_tailed.any() and not left.size:
        moves += [(0, noise, True)]
    if layout.unknowns:
        moves += [(min(len(ring), WIDEST_MOVE), joint | unknowns, False)] * 4
    for each in index[1:]:
        moves += [(0, index == each, False), (1, index == each, True)]
    # With many scales a joint move is rarely accepted, and it proposes only what warm-up has seen.
    rivals, kinds = _rivals(layout), ["plain"] * len(moves)
    if len(ring) > 3 and len(rivals) > 1:
        moves, kinds = [*moves, (0, joint, True)], [*kinds, "trade"]
    # Auxiliary variables that were drawn without a path only let it in if it is small.
    if layout.family.corrected and len(ring):
        moves, kinds = [*moves, *[(1, nothing, False)] * 2], [*kinds, "small", "small"]
    priors = Traits(*(each[layout.num_initial + ring].any() for each in layout.traits))
    # Until warm-up has found a narrow prior, it blocks the indicators that move with it.
    if priors.arbitrary or (priors.avoids_zero and priors.follows_noise):
        moves, kinds = moves + [(1, nothing, False)] * len(ring), kinds + ["plain"] * len(ring)
    if priors.shrinks:
        moves, kinds = moves + [(1, nothing, False)] * len(ring), kinds + ["prior"] * len(ring)
    return Schedule(ring, *map(np.array, (*zip(*moves, strict=True), kinds)), rivals)  # type: ignore[call-arg, arg-type]


def break_schedule(layout: Layout) -> Schedule:
    """Return the moves of which `BreakMove` makes the first, and one of the others at random."""
    ring, rivals = np.flatnonzero(~layout.known), _rivals(layout)
    nothing = np.zeros(1 + layout.num_unknowns, bool)
    noise = (np.arange(len(nothing)) == 0) & bool(layout.noise)
    moves = [(0, nothing, True, "plain")]
    if len(ring):
        moves.append((1, nothing, False, "plain"))
    if layout.traits.shrinks[layout.num_initial + ring].any():
        moves.append((1, nothing, False, "prior"))
    if len(rivals) > 1:
        moves.append((0, noise, True, "trade"))
    return Schedule(ring, *map(np.array, zip(*moves, strict=True)), rivals)  # type: ignore[call-arg]


def traded(plan: Schedule, num_coordinates: int, uniform: Array) -> tuple[Array, Array]:
    """Choose for each move the scale that a trade switches, and the one that makes up for it."""
    count, places = len(plan.rivals), np.full(num_coordinates, -1)
    places[plan.rivals] = np.arange(count)
    first = jnp.floor(uniform[0] * count).astype(int)
    second = (first + 1 + jnp.floor(uniform[1] * (count - 1)).astype(int)) % max(count, 1)
    trades = plan.kinds[:, None] == "trade"
    return trades & (places == first), trades & (places == second)


def touched(plan: Schedule, num_scales: int, uniform: Array) -> Array:
    """Choose the coordinates that each move proposes.

    The scales come in runs of neighbours, one run after another from a random start. Neighbours
    are the likeliest to stand in for one another, as a level does for a slope.
    """
    size, scales = max(len(plan.ring), 1), np.arange(num_scales)
    firsts = np.cumsum(plan.widths) - plan.widths + jnp.floor(uniform * size).astype(int)
    in_run = (np.searchsorted(plan.ring, scales) - firsts[:, None]) % size < plan.widths[:, None]
    return jnp.hstack([in_run & np.isin(scales, plan.ring), plan.others])
