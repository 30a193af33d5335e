"""Trigonometric seasonal patterns (Proietti and Grassi, sections 1.3.1 and 1.3.3)."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from smss_jax.calendars.conventions import model_grid
from smss_jax.calendars.grid import LONGEST_FULL_PERIOD
from smss_jax.calendars.indexes import DatedAt
from smss_jax.calendars.seasons import Seasons, seasons_of
from smss_jax.model.components.general import component, length
from smss_jax.model.components.plates import platable
from smss_jax.model.priors.coefficients import PriorLike

_DEFAULT_HARMONICS = 10
"""The most harmonics that a period above `LONGEST_FULL_PERIOD` has by default."""

Form = Literal["shared", "separate", "contrasts"]


class _Pattern(NamedTuple):
    """The columns and scales of one period."""

    columns: np.ndarray
    labels: list[str]
    scale_map: np.ndarray
    scale_labels: list[str]


def _pattern(seasons: Seasons, count: int, form: str) -> _Pattern:
    """Build the first `count` harmonics of one period, with the scale map of this `form`."""
    period, time = seasons.period, seasons.phases + 1
    columns, labels, harmonic_of = [], [], []
    nyquist = 2 * count == period
    for harmonic in range(1, count + 1):
        angle = 2 * np.pi * (harmonic * time % period) / period
        for wave in (np.cos,) if nyquist and harmonic == count else (np.cos, np.sin):
            columns.append(wave(angle))
            labels.append(f"{wave.__name__} {harmonic}")
            harmonic_of.append(harmonic - 1)
    # The harmonic of two steps has one state where the others have two: half the variance.
    common = np.append(np.ones(count - 1), math.sqrt(0.5) if nyquist else 1)[:, None]
    each = [str(harmonic) for harmonic in range(1, count + 1)]
    contrasts = np.vstack([np.eye(count - 1), -common[-1] * np.ones(count - 1)])
    scale_map, scale_labels = {
        "shared": (common, [""]),
        "separate": (np.eye(count), each),
        "contrasts": (np.hstack([common, contrasts]), ["common", *each[:-1]]),
    }[form]
    return _Pattern(np.column_stack(columns), labels, scale_map[harmonic_of], scale_labels)


def _default_count(seasons: Seasons, cycles: Sequence[Seasons]) -> int:
    """Return the default number of harmonics of one cycle among several."""
    period = seasons.period
    # Stop short of the frequencies that a shorter period covers.
    shorter = (other.period for other in cycles if other.duration == seasons.duration)
    ratios = [math.ceil(period / other) - 1 for other in shorter if other < period]
    return int(period // 2) if period <= LONGEST_FULL_PERIOD else min([_DEFAULT_HARMONICS, *ratios])


def default_columns(cycles: Sequence[Seasons]) -> np.ndarray:
    """Return the sines and cosines of these cycles, with the default numbers of harmonics."""
    return np.hstack([_pattern(c, _default_count(c, cycles), "shared").columns for c in cycles])


def _counts(name: str, cycles: Sequence[Seasons], num_harmonics: Any) -> list[int]:
    """Return the number of harmonics of each cycle, checked to give no frequency twice."""
    if num_harmonics is None:
        counts = [_default_count(each, cycles) for each in cycles]
    else:
        counts = np.atleast_1d(num_harmonics).tolist()
        counts *= len(cycles) if np.ndim(num_harmonics) == 0 else 1
    if len(counts) != len(cycles):
        raise ValueError(f"'{name}' has {len(cycles)} periods, so give as many num_harmonics.")
    seen: dict[tuple[float, float], str] = {}
    for each, count in zip(cycles, counts, strict=True):
        if (n := len(each.counts)) < int(each.length):
            raise ValueError(
                f"The series is too short for '{name}': {n} values do not cover one period of "
                f"{each.name}. Give more data or drop that period."
            )
        if not (isinstance(count, int) and 1 <= count <= each.period / 2):
            raise ValueError(
                f"A period of {each.name} has from 1 to {int(each.period // 2)} harmonics, but "
                f"'{name}' asks for {count}. Change num_harmonics."
            )
        for harmonic in range(1, count + 1):
            frequency = round(harmonic / each.period, 10), each.duration
            source = f"harmonic {harmonic} of period {each.name}"
            if frequency in seen:
                raise ValueError(
                    f"'{name}' has a frequency twice: {seen[frequency]} and {source}. Drop a "
                    "period or lower num_harmonics."
                )
            seen[frequency] = source
    return counts


@platable()
def trigonometric_pattern(
    name: str,
    cycles: Sequence[Seasons],
    form: str,
    num_harmonics: int | Sequence[int] | None,
    *,
    initial: PriorLike,
    scale: PriorLike,
) -> Array:
    """Make the component of `harmonics`, for cycles that have been laid over the series."""
    counts = _counts(name, cycles, num_harmonics)
    patterns = {c.name: _pattern(c, k, form) for c, k in zip(cycles, counts, strict=True)}
    several = len(patterns) > 1

    def joined(field: str) -> list[str]:
        return [
            f"{key}: {label}".removesuffix(": ") if several else label
            for key, pattern in patterns.items()
            for label in getattr(pattern, field)
        ]

    loadings = np.hstack([pattern.columns for pattern in patterns.values()])
    scale_map = scipy.linalg.block_diag(*(pattern.scale_map for pattern in patterns.values()))
    one_scale = form == "shared" and not several
    return component(
        name,
        len(loadings),
        loadings * scale_map[:, 0] if one_scale else loadings,
        initial=initial,
        scale=scale,
        design=loadings,
        scale_map=None if one_scale else scale_map,
        blocks=[key for key, p in patterns.items() for _ in p.labels] if several else None,
        labels=joined("labels"),
        scale_labels=None if one_scale else joined("scale_labels"),
        seasonal=True,
    )


@platable()
def harmonics(
    name: str,
    n: int,
    period: float | Sequence[float],
    *,
    initial: PriorLike,
    scale: PriorLike,
    form: Form = "shared",
    num_harmonics: int | Sequence[int] | None = None,
    season_duration: float | Sequence[float] | None = None,
    dates: Any = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model a seasonal pattern by sines and cosines whose coefficients follow random walks.

    Equation numbers are those of Proietti and Grassi.

    Args:
        name: The component's name.
        n: The length of the series.
        period: Any length from 2 up, such as 52.18, or several, such as (7, 365.25). Each period
            has its own indicators.
        initial: The prior of the coefficients at time 0.
        scale: The prior of their random walks' scales; None keeps the pattern fixed.
        form: "shared" has one scale, equation (1.3.7). "separate" has one for each frequency,
            (1.3.2). "contrasts" has a common scale and each frequency's departure from it,
            (1.3.8), with the last frequency's departure making up the balance.
        num_harmonics: How many frequencies each period has. The default is all for periods up
            to 24, and at most 10 for longer ones.
        season_duration: For each period, how many steps one of its seasons lasts.
        dates: The series' dates, oldest first. With them the seasons follow the local clock and
            skip closed times; without them they count rows.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     pattern = smss.harmonics("cycles", 730, (7, 365.25), initial=maybe, scale=maybe)
        >>> pattern.shape, sites["cycles_varies"]["value"].shape
        ((730,), (2,))
    """
    if form not in ("shared", "separate", "contrasts"):
        raise ValueError(
            f"The form of '{name}' must be shared, separate or contrasts, not {form!r}."
        )
    grid = None if dates is None else model_grid(name, dates, dated_at)
    cycles = seasons_of(name, length(name, n), period, season_duration, grid)
    return trigonometric_pattern(name, cycles, form, num_harmonics, initial=initial, scale=scale)
