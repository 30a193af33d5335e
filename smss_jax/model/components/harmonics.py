"""Trigonometric seasonal patterns (Proietti and Grassi, sections 1.3.1 and 1.3.3)."""

import math
from collections.abc import Iterable, Sequence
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
from smss_jax.model.priors.falling import Falling

_DEFAULT_HARMONICS = 10
"""The most equal harmonics that a period above `LONGEST_FULL_PERIOD` has by default."""

_LONGEST_WITH_ALL, _MOST_FALLING = 168, 30
"""Falling harmonics are all there up to this period. A longer one has so many, which in a year of
days resolve about a week."""

_MOST_TURNS, _TURNING, _TURNING_SIZE = 12, 6, 0.25
"""A period that is up to so many times a shorter one, as a week is of a day, lets so many of the
shorter one's harmonics turn with it. They are expected to turn by this share of their size."""

_DRIFTING, _DRIFTING_LONGER = 4, 2
"""So many falling harmonics of the shortest period may drift, and so many of each other. Later ones
would add little to a drift that falls as the pattern does, and each takes two states."""

_PASSING = 6
"""The same for passing changes, which are larger."""

Form = Literal["shared", "separate", "contrasts"]


class _Waves(NamedTuple):
    """The cosines and sines of some harmonics of one period."""

    columns: np.ndarray
    labels: list[str]
    harmonics: np.ndarray
    """That of each column."""


def _waves(seasons: Seasons, harmonics: Iterable[int]) -> _Waves:
    """Build these harmonics. That of two steps has no sine."""
    period, time = seasons.period, seasons.phases + 1
    pairs = [(k, wave) for k in harmonics for wave in (np.cos, np.sin)[: 2 - (2 * k == period)]]
    return _Waves(
        np.column_stack([wave(2 * np.pi * (k * time % period) / period) for k, wave in pairs]),
        [f"{wave.__name__} {k}" for k, wave in pairs],
        np.array([k for k, _ in pairs]),
    )


class _Pattern(NamedTuple):
    """The columns and scales of one period."""

    columns: np.ndarray
    labels: list[str]
    loadings: np.ndarray
    scale_map: np.ndarray
    scale_labels: list[str]
    orders: Any = None
    units: Any = None
    """These two are those of each column under a `Falling` prior."""


def _pattern(seasons: Seasons, count: int, form: str) -> _Pattern:
    """Build the first `count` harmonics of one period, with the scale map of this `form`."""
    columns, labels, harmonics = _waves(seasons, range(1, count + 1))
    # The harmonic of two steps has one state where the others have two: half the variance.
    last = math.sqrt(0.5) if 2 * count == seasons.period else 1
    common = np.append(np.ones(count - 1), last)[:, None]
    each = [str(harmonic) for harmonic in range(1, count + 1)]
    contrasts = np.vstack([np.eye(count - 1), -common[-1] * np.ones(count - 1)])
    scale_map, scale_labels = {
        "shared": (common, [""]),
        "separate": (np.eye(count), each),
        "contrasts": (np.hstack([common, contrasts]), ["common", *each[:-1]]),
    }[form]
    return _Pattern(columns, labels, columns, scale_map[harmonics - 1], scale_labels)


def _falling_pattern(
    seasons: Seasons, cycles: Sequence[Seasons], count: int | None, form: str
) -> _Pattern:
    """Build one period's harmonics for a `Falling` prior, but for those of shorter periods."""
    period = seasons.period
    shorter = [x.period for x in cycles if x.duration == seasons.duration and x.period < period]
    ratios = [round(period / other, 8) for other in shorter]
    turns = next((int(ratio) for ratio in sorted(ratios) if ratio in range(_MOST_TURNS + 1)), 0)
    if count is None:
        usual = int(period // 2) if period <= _LONGEST_WITH_ALL else _MOST_FALLING
        usual = min([usual, *(math.ceil(ratio) - 1 for ratio in ratios)])
        count = min(turns * _TURNING + turns // 2, int(period // 2)) if turns else usual
    harmonics = [k for k in range(1, count + 1) if all(k % ratio for ratio in ratios)]
    columns, labels, orders = _waves(seasons, harmonics)
    if turns:
        # Harmonic 7 k + j or 7 k - j of a week is harmonic k of a day, which waxes and wanes j
        # times a week. It is the smaller the larger either number is.
        daily = np.rint(orders / turns)
        orders = (1 + daily) * abs(orders - turns * daily)
    drifting = min(count, _DRIFTING_LONGER if shorter else _DRIFTING, max(turns - 1, 0) or count)
    drift, units = (
        _pattern(seasons, drifting, form),
        np.full(len(labels), _TURNING_SIZE ** bool(turns)),
    )
    loadings = drift.loadings / _waves(seasons, range(1, drifting + 1)).harmonics
    return _Pattern(columns, labels, loadings, drift.scale_map, drift.scale_labels, orders, units)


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


def _counts(name: str, cycles: Sequence[Seasons], num_harmonics: Any) -> list[Any]:
    """Return the number of harmonics that is asked for in each cycle, or None for the default."""
    counts = np.atleast_1d(num_harmonics).tolist()
    counts *= len(cycles) if np.ndim(num_harmonics) == 0 else 1
    if len(counts) != len(cycles):
        raise ValueError(f"'{name}' has {len(cycles)} periods, so give as many num_harmonics.")
    for each, count in zip(cycles, counts, strict=True):
        if (n := len(each.counts)) < int(each.length):
            raise ValueError(
                f"The series is too short for '{name}': {n} values do not cover one period of "
                f"{each.name}. Give more data or drop that period."
            )
        if not (
            num_harmonics is None or (isinstance(count, int) and 1 <= count <= each.period / 2)
        ):
            raise ValueError(
                f"A period of {each.name} has from 1 to {int(each.period // 2)} harmonics, but "
                f"'{name}' asks for {count}. Change num_harmonics."
            )
    return counts


def _check_distinct(name: str, cycles: Sequence[Seasons], patterns: Sequence[_Pattern]) -> None:
    """Refuse patterns that have a frequency twice."""
    seen: dict[tuple[float, float], str] = {}
    for each, pattern in zip(cycles, patterns, strict=True):
        for harmonic in (int(label[4:]) for label in pattern.labels if label.startswith("cos")):
            frequency = round(harmonic / each.period, 10), each.duration
            source = f"harmonic {harmonic} of period {each.name}"
            if frequency in seen:
                raise ValueError(
                    f"'{name}' has a frequency twice: {seen[frequency]} and {source}. Drop a "
                    "period or lower num_harmonics."
                )
            seen[frequency] = source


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
    pairs = zip(cycles, _counts(name, cycles, num_harmonics), strict=True)
    if isinstance(initial, Falling):
        patterns = [_falling_pattern(cycle, cycles, count, form) for cycle, count in pairs]
        orders = np.concatenate([pattern.orders for pattern in patterns])
        units = initial.scale * np.concatenate([pattern.units for pattern in patterns])
        initial = Falling(
            units, initial.probability, orders if initial.orders is None else initial.orders
        )
    else:
        patterns = [_pattern(c, count or _default_count(c, cycles), form) for c, count in pairs]
    _check_distinct(name, cycles, patterns)
    several, named = len(patterns) > 1, list(zip(cycles, patterns, strict=True))

    def joined(field: str) -> list[str]:
        return [
            f"{cycle.name}: {label}".removesuffix(": ") if several else label
            for cycle, pattern in named
            for label in getattr(pattern, field)
        ]

    loadings = np.hstack([pattern.loadings for pattern in patterns])
    scale_map = scipy.linalg.block_diag(*(pattern.scale_map for pattern in patterns))
    one_scale = form == "shared" and not several
    return component(
        name,
        len(loadings),
        loadings * scale_map[:, 0] if one_scale else loadings,
        initial=initial,
        scale=scale,
        design=np.hstack([pattern.columns for pattern in patterns]),
        scale_map=None if one_scale else scale_map,
        blocks=[cycle.name for cycle, p in named for _ in p.labels] if several else None,
        labels=joined("labels"),
        scale_labels=None if one_scale else joined("scale_labels"),
        seasonal=True,
    )


@platable()
def passing_pattern(name: str, seasons: Seasons, *, scale: PriorLike) -> Array:
    """Make the component of `passing_harmonics`, for a cycle that has been laid over the series."""
    columns, _, harmonics = _waves(seasons, range(1, min(_PASSING, int(seasons.period // 2)) + 1))
    damping, unit = math.exp(-1 / seasons.length), np.eye(len(harmonics))
    return component(
        name,
        len(columns),
        columns / harmonics,
        initial=None,
        scale=scale,
        transition=damping * unit,
        start_covariance=unit / (1 - damping**2),
        design=columns[:, :0],
        seasonal=True,
    )


@platable()
def passing_harmonics(
    name: str,
    n: int,
    period: float,
    *,
    scale: PriorLike,
    dates: Any = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model changes of a pattern's shape that pass, such as a few days with a lower evening peak.

    The coefficients of the first six harmonics follow autoregressions about zero, of which 37% is
    left after one period. Harmonic k has 1 / k of the scale.

    Args:
        name: The component's name.
        n: The length of the series.
        period: The length of the pattern, from 2 up.
        scale: The prior of the first harmonic's innovations.
        dates: The series' dates, as for `harmonics`.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     changes = smss.passing_harmonics("passing", 240, 24, scale=smss.SpikeSlab(0.1))
        >>> sites["passing_states"]["value"].shape
        (240, 12)
    """
    grid = None if dates is None else model_grid(name, dates, dated_at)
    return passing_pattern(
        name, seasons_of(name, length(name, n), period, None, grid)[0], scale=scale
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
        initial: The prior of the coefficients at time 0. Under `smss.Falling` the pattern can have
            many harmonics, of which only the first few drift, harmonic k by 1 / k of the scale.
        scale: The prior of their random walks' scales; None keeps the pattern fixed.
        form: "shared" has one scale, equation (1.3.7). "separate" has one for each frequency,
            (1.3.2). "contrasts" has a common scale and each frequency's departure from it,
            (1.3.8), with the last frequency's departure making up the balance.
        num_harmonics: How many frequencies each period has. The default is all for periods up
            to 24, and at most 10 for longer ones. Under `smss.Falling` it is all up to 168 and
            then 30; a week beside a day has those by which the day's shape turns with the week.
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
