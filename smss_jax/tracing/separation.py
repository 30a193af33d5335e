"""Refuse flat priors along which counts or proportions would send a coefficient to infinity."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from smss_jax.ssm import StateSpace


def unbounded_columns(systems: Sequence[StateSpace]) -> np.ndarray:
    """Find the initial values with improper priors that can move for ever at no loss of fit.

    Along such a direction no outcome that occurred loses ground to any other (Albert and Anderson,
    1984). The positions count through the initial values of all systems.
    """
    first, seen = systems[0], systems[0].seen
    improper = np.concatenate(
        [each.layout.traits.improper[: each.layout.num_initial] for each in systems]
    )
    if not first.layout.family.corrected or not improper.any():
        return np.zeros(0, int)
    from scipy.optimize import LinearConstraint, milp  # Slow to import.

    stacked = scipy.linalg.block_diag(*(each.matrices.design[seen] for each in systems))
    stacked = stacked[:, improper]
    designs = np.split(stacked / np.abs(stacked).max(0), len(systems))
    counts = [each.data.observed.values[seen] for each in systems]
    limited = first.layout.family.link != "log"
    counts.append(first.data.observed.size[seen] - sum(counts) if limited else np.ones(seen.sum()))
    designs.append(0 * designs[0])
    pairs = itertools.permutations(range(len(designs)), 2)
    contrasts = [(designs[a] - designs[b])[counts[a] > 0] for a, b in pairs]
    rows = np.unique(np.vstack(contrasts), axis=0)
    best = milp(-rows.sum(0), bounds=(-np.inf, np.inf), constraints=LinearConstraint(rows, 0, 1))
    if best.x is None or best.fun > -0.5:
        return np.zeros(0, int)
    return np.flatnonzero(improper)[np.abs(best.x) > 1e-6]
