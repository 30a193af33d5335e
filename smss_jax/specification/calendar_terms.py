"""The holidays and the recurring days that a search considers, from its arguments."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.holiday_dates import names_a_country, names_a_holiday
from smss_jax.calendars.recurring import is_by_date, is_monthly, rule_column
from smss_jax.calendars.regressors import holiday_regressors
from smss_jax.calendars.usual_week import UsualWeek, evened, usual_week
from smss_jax.inputs.series import Observed, read_series, read_sizes
from smss_jax.model.components import calendar_effects
from smss_jax.model.components.regression import regression
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.closed_times import open_values
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.planned import Plans
from smss_jax.specification.search_terms import Term

_DIFFERENCES_OF_COUNTS = 0.3
"""The slab of a holiday's departure from the common effect, on the scale of a log or a logit.
Those slabs are normal and learn no width, so a wider one would keep holidays from borrowing."""


def holidays_by_name(holidays: Any) -> Iterator[tuple[str, Any]]:
    """Yield each holiday component's name, and the name or the dates of its holidays."""
    if holidays is None or holidays is False:
        return
    for each in [holidays] if isinstance(holidays, str | Mapping | bool) else holidays:
        if isinstance(each, Mapping):
            yield from ((str(name), days) for name, days in each.items())
        elif names_a_holiday(each):
            yield str(each), each
        else:
            raise TypeError(
                "holidays needs names, such as ['easter'] or a country such as ['US'], or your own "
                f"dates by name, as in {{'fair': ['2023-05-06', '2024-05-04']}}; not {each!r}."
            )


def _rules(recurring: Any) -> list[str]:
    """Return the rules of the argument `recurring`, once each."""
    rules = [] if recurring is None or recurring is False else recurring
    rules = list(rules) if pd.api.types.is_list_like(rules) else [rules]
    if not all(isinstance(rule, str) for rule in rules):
        raise TypeError(
            f"recurring needs rules, as in ['last day of month', 'Dec 24'], not {recurring!r}."
        )
    return list(dict.fromkeys(rules))


def rough_series(given: SearchArguments, calendar: Calendar) -> Observed | None:
    """Return the series for each unit of any exposure or trials; None for categories.

    It does not depend on the scale that is fitted, so that all scales have the same regressors.
    """
    if given.family in ("categorical", "multinomial"):
        return None
    series = read_series(given.y, partial(calendar.timeline, dated_at=given.dated_at))
    sizes = [read_sizes(size, series, name) for name, size in given.sizes.items()]
    divisor = np.where(sizes[0] > 0, sizes[0], np.nan) if sizes else 1.0
    return open_values(series._replace(values=series.values / divisor), given.closed, given.period)


def reads_usual_week(given: SearchArguments, grid: Grid) -> bool:
    """Say whether the regressors of these arguments depend on the series' weekly pattern."""
    places = any(names_a_country(which) for _, which in holidays_by_name(given.holidays))
    dated = places or any(map(is_by_date, _rules(given.recurring)))
    return dated and given.edition >= 3 and grid.divides_days


def _usual_week(given: SearchArguments, series: Observed, calendar: Calendar) -> UsualWeek | None:
    """Return the weekly pattern of the values that the model sees, if its regressors need it."""
    if not reads_usual_week(given, series.grid) or not (rough := rough_series(given, calendar)):
        return None
    values = np.pad(rough.values, (0, series.ahead), constant_values=np.nan)
    return usual_week(series.grid, evened(np.where(series.seen, values, np.nan)))


def _is_pooled(name: str, which: Any, given: SearchArguments, grid: Grid) -> bool:
    """Say whether these are a place's holidays that borrow from one another."""
    keep = [given.keep] if isinstance(given.keep, str) else given.keep or ()
    # The common effect is the sum of the other columns, so it needs proper priors that know it.
    usual_priors = given.slab is None and name not in keep
    whole_place = names_a_country(which) and ":" not in which and given.holiday_window is None
    return whole_place and usual_priors and given.edition >= 3 and grid.weeks_or_finer


def _recurring_term(
    rules: list[str], grid: Grid, week: UsualWeek | None, taken: np.ndarray
) -> Term:
    """Return the term of recurring days. `taken` says which times are a place's holidays."""
    if not grid.weeks_or_finer:
        raise ValueError("recurring needs a series of weeks, days or shorter steps, with dates.")
    columns = {}
    for rule in rules:
        column = rule_column(rule, grid)
        if grid.divides_days and not is_monthly(rule):
            # A day that is a holiday already, or that an earlier rule gives, does not dip again.
            column, taken = column * ~taken, taken | (column > 0)
        if week and is_by_date(rule):
            column = week.counted_once(pd.DataFrame(column)).to_numpy()[:, 0]
        columns[rule] = column
    make = partial(regression, regressors=pd.DataFrame(columns), scale=None, seasonal=True)
    return Term("recurring", make, ("initial",))


def holiday_terms(
    given: SearchArguments,
    likelihood: Likelihood,
    calendar: Calendar,
    plans: Plans,
    notes: list[str],
) -> list[Term]:
    """Return a term for each holiday or place and one for recurring days; add any warnings."""
    grid, window = likelihood.series.grid, given.holiday_window
    named = list(holidays_by_name(given.holidays))
    if window is not None and not (named and isinstance(window, tuple | list)):
        raise ValueError("holiday_window is a pair of days (before, after), and needs holidays.")
    week = _usual_week(given, likelihood.series, calendar)
    terms, taken = [], np.zeros(len(grid.labels), bool)
    for name, which in named:
        pooled = _is_pooled(name, which, given, grid)
        frame, cautions = holiday_regressors(name, grid, which, window, calendar, unseen=pooled)
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        notes += cautions
        frame = frame if names_a_holiday(which) else plans.held(frame, name)
        if pooled and grid.divides_days:
            # Two holidays on one day make one day off.
            frame = frame.div(frame.sum(axis=1).clip(lower=1), axis=0)
        if week and names_a_country(which):
            frame, taken = week.counted_once(frame), taken | frame.to_numpy().any(1)
        if pooled:
            differences = 1.0 if likelihood.has_noise else _DIFFERENCES_OF_COUNTS
            widths = np.append(1.0, np.full(frame.shape[1], differences))
            make = partial(calendar_effects.pooled_holidays, frame=frame)
            terms.append(Term(name, make, ("initial",), widths))
        else:
            make = partial(calendar_effects.holiday_component, frame=frame, which=which)
            terms.append(Term(name, make, ("initial",)))
    rules = _rules(given.recurring)
    return [*terms, _recurring_term(rules, grid, week, taken)] if rules else terms
