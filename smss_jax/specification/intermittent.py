"""Counts that are often zero, and at no regular times."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from smss_jax.calendars.seasons import Seasons

_FEWEST_ZEROS = 0.25
"""The share of zeros from which the mean wait between sales is over 1.32 steps, the usual border of
intermittent demand."""

_LEVEL = 0.005
"""That of each test for a pattern."""

_MOST_HARMONICS = 12


def _shows_pattern(counts: np.ndarray, cycle: Seasons, harmonics: int) -> bool:
    """Return the verdict of an F test for a cycle's first harmonics, beside a quadratic trend."""
    seen = counts >= 0
    logs, time = np.log1p(counts[seen]), np.flatnonzero(seen)
    trend = np.vander((time - time.mean()) / len(time), 3)
    angles = 2 * np.pi * np.outer(cycle.phases[seen], np.arange(1, harmonics + 1)) / cycle.period
    squares, ranks = [], []
    for design in (trend, np.hstack([trend, np.cos(angles), np.sin(angles)])):
        coefficients, _, rank, _ = np.linalg.lstsq(design, logs, rcond=1e-8)
        squares.append(np.sum((logs - design @ coefficients) ** 2) + 1e-12)
        ranks.append(rank)
    added, left = ranks[1] - ranks[0], len(logs) - ranks[1]
    if not (added and left):
        return False
    return bool(fdtrc(added, left, max(squares[0] / squares[1] - 1, 0) * left / added) < _LEVEL)


def is_intermittent(counts: np.ndarray, cycles: Sequence[Seasons]) -> bool:
    """Say whether many of these counts are zero, with no sign of a pattern in any of the cycles."""
    zeros, seen = (counts == 0).sum(), ~np.isnan(counts)
    if zeros < _FEWEST_ZEROS * seen.sum() or not np.isfinite(counts[seen]).all():
        return False
    # One harmonic has the most power against a smooth pattern, and all against a sharp one.
    return not any(
        _shows_pattern(counts, cycle, harmonics)
        for cycle in cycles
        if seen.sum() > cycle.length
        for harmonics in (1, min(int(cycle.period // 2), _MOST_HARMONICS))
    )
