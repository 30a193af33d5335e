"""Which coordinates each of a sweep's collapsed moves proposes."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.ssm.system import Layout

T = TypeVar("T")

_WIDEST_MOVE = 10
"""The most scales to propose at once. Acceptance falls geometrically with their number."""


class Separable(NamedTuple):
    """Scales that each scale one state of their own."""

    scales: np.ndarray
    states: np.ndarray
    partners: np.ndarray
    """For each, the shrunken initial value that moves with it, or -1."""


def separable_scales(layout: Layout) -> Separable:
    """The scales that are better moved one at a time: a wide regression's, or shrunken ones."""
    patterns, found = layout.patterns, list[tuple[int, int, int]]()
    for part in layout.parts:
        count = part.states.size
        if not part.scale or part.build or count != part.scale.columns.size:
            continue
        if part.stores_shocks or part.scale.kind == "known":
            continue
        wide = layout.num_scales > _WIDEST_MOVE and count > 1
        if not (wide or part.scale.kind == "shrunk") or (part.start.size and not part.random_start):
            continue
        firsts = part.states.first, part.shocks.first, part.scale.columns.first - layout.num_initial
        matrices = patterns.transition, patterns.shocks, patterns.scale_map
        if all(
            spans[part.states.at] == tuple((first + i, first + i + 1) for i in range(count))
            for spans, first in zip(matrices, firsts, strict=True)
        ):
            own = part.initial.columns if part.initial and part.initial.kind == "shrunk" else None
            partners = range(*own) if own and own.size == count else [-1] * count
            found += zip(
                range(firsts[2], firsts[2] + count), range(*part.states), partners, strict=True
            )
    return Separable(*np.array(found, int).reshape(-1, 3).T)


def in_direction(layout: Layout, backwards: Array, moves: T, first: int = 0) -> T:
    """Reverse the moves from `first` on, if the family needs a correction and `backwards`.

    Reversible moves that are as likely to run backwards as forwards are reversible as a whole.
    """

    def turn(each: Array) -> Array:
        return jnp.where(backwards, jnp.concatenate([each[:first], each[first:][::-1]]), each)

    return jax.tree.map(turn, moves) if layout.family.corrected else moves


def _rivals(layout: Layout) -> np.ndarray:
    """The scales of components that can stand in for one another, as a level can for a slope."""
    scales = [p.scale for p in layout.parts if p.scale and not p.seasonal]
    plain = [scale.columns for scale in scales if scale.kind != "known"]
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


def schedule(layout: Layout, leave_separable: bool) -> Schedule:
    """Choose the moves. The first changes nothing: it scores the present position.

    The counts were tuned for effective draws per second on the series in `benchmarks/`.
    """
    left = separable_scales(layout).scales if leave_separable else np.zeros(0, int)
    ring = np.setdiff1d(np.flatnonzero(~layout.known), left)
    index = np.arange(1 + layout.num_unknowns)
    nothing, unknowns, noise = index < 0, index > 0, (index == 0) & bool(layout.noise)
    joint = noise & (not layout.conjugate)
    moves = [(0, nothing, True)]
    wide = min(len(ring), 2) if left.size else max(6 if len(ring) <= 3 else 8, len(ring) // 2)
    wide -= 2 * (layout.family.corrected and wide > 2)
    moves += [(min(len(ring), _WIDEST_MOVE), joint, False)] * wide
    moves += [(3, nothing, False)] * (len(ring) // 8)
    moves += [(1, noise, True)] * bool(len(ring) or layout.noise)
    # Heavy tails leave room for a noise that is negligible, and so poorly determined.
    if layout.noise and "student" in layout.per_block("kind") and not left.size:
        moves += [(0, noise, True)]
    if layout.unknowns:
        moves += [(min(len(ring), _WIDEST_MOVE), joint | unknowns, False)] * 4
    for each in index[1:]:
        moves += [(0, index == each, False), (1, index == each, True)]
    # With many scales a joint move is rarely accepted, and it proposes only what warm-up has seen.
    rivals, kinds = _rivals(layout), ["plain"] * len(moves)
    if len(ring) > 3 and len(rivals) > 1:
        moves, kinds = [*moves, (0, joint, True)], [*kinds, "trade"]
    # Auxiliary variables that were drawn without a path only let it in if it is small.
    if layout.family.corrected and len(ring):
        moves, kinds = [*moves, *[(1, nothing, False)] * 2], [*kinds, "small", "small"]
    priors = set(layout.per_column("kind")[layout.num_initial + ring])
    # Until warm-up has found a narrow inverse gamma, it blocks the indicators that move with it.
    if "inverse_gamma" in priors and priors & {"normal", "student"}:
        moves, kinds = moves + [(1, nothing, False)] * len(ring), kinds + ["plain"] * len(ring)
    if "shrunk" in priors:
        moves, kinds = moves + [(1, nothing, False)] * len(ring), kinds + ["prior"] * len(ring)
    return Schedule(ring, *map(np.array, (*zip(*moves, strict=True), kinds)), rivals)  # type: ignore[call-arg, arg-type]


def traded(plan: Schedule, num_coordinates: int, uniform: Array) -> tuple[Array, Array]:
    """For each move, the scale that a trade switches and the one that makes up for it."""
    count, places = len(plan.rivals), np.full(num_coordinates, -1)
    places[plan.rivals] = np.arange(count)
    first = jnp.floor(uniform[0] * count).astype(int)
    second = (first + 1 + jnp.floor(uniform[1] * (count - 1)).astype(int)) % max(count, 1)
    trades = plan.kinds[:, None] == "trade"
    return trades & (places == first), trades & (places == second)


def touched(plan: Schedule, num_scales: int, uniform: Array) -> Array:
    """Which coordinates each move proposes.

    The scales come in runs of neighbours, one run after another from a random start. Neighbours
    are the likeliest to stand in for one another, as a level does for a slope.
    """
    size, scales = max(len(plan.ring), 1), np.arange(num_scales)
    firsts = np.cumsum(plan.widths) - plan.widths + jnp.floor(uniform * size).astype(int)
    in_run = (np.searchsorted(plan.ring, scales) - firsts[:, None]) % size < plan.widths[:, None]
    return jnp.hstack([in_run & np.isin(scales, plan.ring), plan.others])
