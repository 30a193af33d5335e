"""Refuse flat priors along which counts or proportions would send a coefficient to infinity."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from smss_jax.ssm.system import Problem


def unbounded_columns(problems: Sequence[Problem]) -> np.ndarray:
    """Initial values with improper priors that can move for ever without losing likelihood.

    Along such a direction no outcome that occurred loses ground to any other (Albert and
    Anderson, 1984). The positions count through all the problems' initial values.
    """
    first, seen = problems[0], problems[0].weights > 0
    improper = np.concatenate(
        [each.layout.improper[: each.layout.num_initial] for each in problems]
    )
    if not first.layout.family.corrected or not improper.any():
        return np.zeros(0, int)
    from scipy.optimize import LinearConstraint, milp  # Slow to import.

    stacked = scipy.linalg.block_diag(*(each.design[seen] for each in problems))[:, improper]
    designs = np.split(stacked / np.abs(stacked).max(0), len(problems))
    counts = [each.data.values[seen] for each in problems]
    limited = first.layout.family.link != "log"
    counts.append(first.data.size[seen] - sum(counts) if limited else np.ones(seen.sum()))
    designs.append(0 * designs[0])
    pairs = itertools.permutations(range(len(designs)), 2)
    rows = np.unique(
        np.vstack([(designs[a] - designs[b])[counts[a] > 0] for a, b in pairs]), axis=0
    )
    best = milp(-rows.sum(0), bounds=(-np.inf, np.inf), constraints=LinearConstraint(rows, 0, 1))
    if best.x is None or best.fun > -0.5:
        return np.zeros(0, int)
    return np.flatnonzero(improper)[np.abs(best.x) > 1e-6]
