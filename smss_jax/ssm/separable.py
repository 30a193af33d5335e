"""The scales that can be moved one at a time, because each has a state to itself."""

from typing import NamedTuple

import numpy as np

from smss_jax.ssm.layout import Layout

WIDEST_MOVE = 10
"""The most scales to propose at once. Acceptance falls geometrically with their number."""


class Separable(NamedTuple):
    """Scales that each scale one state of their own."""

    scales: np.ndarray
    states: np.ndarray
    partners: np.ndarray
    """For each, the initial value of the same coefficient, which moves with it; or -1."""


def separable_scales(layout: Layout) -> Separable:
    """Find the scales that are better moved singly: a wide regression's, or shrunken ones."""
    patterns, found = layout.patterns, list[tuple[int, int, int]]()
    for part in layout.parts:
        count = part.states.size
        if not part.scale or part.build or count != part.scale.columns.size:
            continue
        if part.stores_innovations or part.scale.traits.known:
            continue
        wide = layout.num_scales > WIDEST_MOVE and count > 1
        if not (wide or part.scale.traits.shrinks) or (part.start.size and not part.random_start):
            continue
        firsts = part.states.first, part.shocks.first, part.scale.columns.first - layout.num_initial
        matrices = patterns.transition, patterns.shocks, patterns.scale_map
        if all(
            spans[part.states.at] == tuple((first + i, first + i + 1) for i in range(count))
            for spans, first in zip(matrices, firsts, strict=True)
        ):
            own = part.initial.columns if part.initial and part.initial.traits.conjugate else None
            partners = range(*own) if own and own.size == count else [-1] * count
            scales = range(firsts[2], firsts[2] + count)
            found += zip(scales, range(*part.states), partners, strict=True)
    return Separable(*np.array(found, int).reshape(-1, 3).T)
