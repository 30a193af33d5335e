"""The seasonal pattern that a search considers, from its arguments and the dates."""

from functools import partial

import numpy as np
from scipy.special import fdtri

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.grid import LONGEST_FULL_PERIOD
from smss_jax.calendars.seasons import Seasons, seasons_of
from smss_jax.inputs.series import Observed
from smss_jax.model.components.day_types import day_types, has_day_types
from smss_jax.model.components.harmonics import (
    default_columns,
    passing_pattern,
    trigonometric_pattern,
)
from smss_jax.model.components.structural import dummy_pattern
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.search_terms import Term, TooShortForPeriod

_FORMS = {
    "falling": "shared",
    "trigonometric": "shared",
    "harmonics": "separate",
    "contrasts": "contrasts",
}

LONGEST_DUMMY = 12
"""A longer period has too many seasons for each to be estimated by itself."""

_FEWEST_CYCLES, _FEWEST_FALLING = 2, 1.5
"""How often a second period must fit into the series. Falling harmonics need less, since their
prior holds them back."""

_FALSE_ALARM = 1e-3
"""How often a series without them is given a level for each weekday."""


def _residual_squares(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float, int]:
    """Return the residuals of least squares, their sum of squares, and the design's rank."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, values)
    residuals = values - design @ coefficients
    return residuals, float(residuals @ residuals), int(rank)


def _weekdays_differ(series: Observed, smooth: list[Seasons], weekdays: Seasons) -> bool:
    """Return whether the level jumps between weekdays, which a week's harmonics cannot follow.

    This is an F test in a regression on the patterns and a line. Its errors may wander, so both
    sides are first rid of the residuals' autocorrelation at lag one (Cochrane and Orcutt, 1949).
    """
    values, seen = series.values, series.seen
    if values.ndim > 1:
        return False
    time = np.linspace(0, 1, len(values))
    without = np.column_stack([np.ones(len(values)), time, default_columns(smooth)])
    design = np.column_stack([without, default_columns([weekdays])])
    residuals = np.zeros(len(values))
    residuals[seen], total, _ = _residual_squares(design[seen], values[seen] - values[seen].mean())
    carried = residuals[1:] @ residuals[:-1] / total if total else 0.0
    pairs = seen[1:] & seen[:-1]

    def whitened(rows: np.ndarray) -> np.ndarray:
        """Return x_t - rho x_{t-1} wherever both times are observed."""
        return (rows[1:] - carried * rows[:-1])[pairs]

    response = whitened(values - values[seen].mean())
    (_, narrow, few), (_, wide, many) = (
        _residual_squares(whitened(each), response) for each in (without, design)
    )
    if many == few or len(response) <= many:
        return False
    # The floor keeps rounding error in a noise-free series from counting as a finding.
    noise = max(wide, 1e-20 * response @ response) / (len(response) - many)
    critical = fdtri(many - few, len(response) - many, 1 - _FALSE_ALARM)
    return bool(narrow - wide > critical * (many - few) * noise)


def may_fall(given: SearchArguments) -> bool:
    """Say whether a search gives its long periods falling harmonics."""
    if given.seasonal != "auto":
        return given.seasonal == "falling"
    kept = [given.keep] if isinstance(given.keep, str) else given.keep or ()
    return given.slab is None and "seasonal" not in kept


def automatic_periods(
    series: Observed, falling: bool, notes: list[str]
) -> tuple[list[float], list[float]]:
    """Return the periods that the dates suggest, and how many steps each one's seasons last."""
    grid, n = series.grid, len(series.values)
    if not grid.dated:
        notes.append("The series has no dates, so no seasonal pattern was sought. Give a period.")
    usual = grid.periods
    fewest = _FEWEST_FALLING if falling else _FEWEST_CYCLES
    periods = [*usual[:1], *(each for each in usual[1:] if n >= fewest * each)]
    durations = [1.0] * len(periods)
    if falling:
        return periods, durations
    if len(periods) == 2 and grid.unit == "microsecond" and grid.week_shape and not grid.by_row:
        day = DAY // grid.step
        *smooth, weekdays = seasons_of("seasonal", n, [*periods, 7], [*durations, day], grid)
        if _weekdays_differ(series, smooth, weekdays):
            notes.append(f"Each weekday has a level of its own, the period {weekdays.name}.")
            return [*periods, 7], [*durations, day]
    return periods, durations


def seasonal_terms(
    series: Observed, cycles: list[Seasons], given: SearchArguments, notes: list[str]
) -> list[Term]:
    """Return the seasonal terms if there is a period, or refuse a series that is too short."""
    form: str = given.seasonal
    if form not in (forms := ["auto", "dummy", *_FORMS]):
        raise ValueError(f"seasonal must be one of {forms}, not {form!r}.")
    if given.passing not in (False, True) or (given.passing and not cycles):
        raise ValueError("passing is True or False, and needs a period.")
    if not cycles:
        return []
    n = len(series.values) - series.ahead
    shortest = min(cycles, key=lambda each: each.length)
    if n < 2 * shortest.length:
        raise TooShortForPeriod(
            f"y is too short for a period of {shortest.name}: it has {n} values, and a seasonal "
            "pattern needs two full periods. Give more data, or period=None."
        )
    if form == "auto":
        long = max(each.period for each in cycles) > LONGEST_DUMMY
        form = "falling" if long and may_fall(given) else "dummy"
    passing = [Term("passing", partial(passing_pattern, seasons=shortest), ("scale",))]
    further = passing * given.passing
    if form == "dummy":
        whole = shortest.period % 1 == 0 and shortest.period <= LONGEST_FULL_PERIOD
        if len(cycles) == 1 and whole and given.num_harmonics is None:
            return [Term("seasonal", partial(dummy_pattern, seasons=shortest)), *further]
        form, listed = "trigonometric", " and ".join(each.name for each in cycles)
        notes.append(
            f"The seasonal pattern, of period {listed}, is trigonometric, not a dummy one."
        )
    falls, grid, periods = form == "falling", series.grid, [each.period for each in cycles]
    if falls and has_day_types(grid) and len(periods) > 1 and set(grid.periods) <= set(periods):
        further.insert(
            0, Term("day_types", partial(day_types, dates=grid), ("initial",), falls=True)
        )
    make = partial(
        trigonometric_pattern, cycles=cycles, form=_FORMS[form], num_harmonics=given.num_harmonics
    )
    return [Term("seasonal", make, falls=falls), *further]
