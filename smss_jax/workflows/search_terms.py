"""The components that a search considers, from its arguments."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from smss_jax.modelling import calendar_effects, stationary, structural
from smss_jax.modelling.arrays import Values
from smss_jax.modelling.harmonics import LONGEST_FULL_PERIOD, check_periods, harmonics
from smss_jax.modelling.regression import regression
from smss_jax.workflows.inputs import Observed

_SLOPE_WIDTH = 0.1
"""The default slab of a slope is narrower than the rest, since its effect adds up over time."""

_FORMS = {"trigonometric": "shared", "harmonics": "separate", "contrasts": "contrasts"}


class TooShortForPeriod(ValueError):
    """The series does not hold two full periods, which a seasonal pattern needs."""


class Term(NamedTuple):
    """A component that waits for its priors."""

    name: str
    make: Callable[..., Values]
    """Takes the name, and a prior for each of `roles`."""
    roles: tuple[str, ...] = ("initial", "scale")
    width: Values = 1.0
    """The scale of its default slabs, in units of sigma."""
    scale_share: float = 1.0
    """The part of that which the slab of its scale has."""


def trend_terms(n: int, damping: float | bool, slope_width: float) -> list[Term]:
    """The level and the slope."""
    if not (isinstance(slope_width, numbers.Real) and 0 < slope_width < np.inf):
        raise ValueError(f"slope_width must be a positive number, not {slope_width!r}.")
    if isinstance(damping, bool):
        damping = dist.Uniform(0.8, 1.0) if damping else 1.0
    slope = partial(structural.slope, n=n, damping=damping)
    return [
        Term("level", partial(structural.level, n=n)),
        Term("slope", slope, width=_SLOPE_WIDTH, scale_share=slope_width / _SLOPE_WIDTH),
    ]


def _periods(series: Observed, period: Any, notes: list[str]) -> list[float]:
    n = len(series.values) - series.ahead
    if isinstance(period, str) and period == "auto":
        usual = series.grid.periods
        if series.grid.unit == "number":
            notes.append(
                "The series has no dates, so no seasonal pattern was sought. Give a period."
            )
        periods = [*usual[:1], *(each for each in usual[1:] if n >= 2 * each)]
    else:
        periods = [] if period is None else check_periods("seasonal", period)
    if periods and n < 2 * min(periods):
        raise TooShortForPeriod(
            f"y is too short for a period of {min(periods):g}: it has {n} values, and a seasonal "
            "pattern needs two full periods. Give more data, or period=None."
        )
    return periods


def seasonal_terms(
    series: Observed, period: Any, form: str, num_harmonics: Any, notes: list[str]
) -> list[Term]:
    """The seasonal pattern, if there is a period."""
    if form != "dummy" and form not in _FORMS:
        raise ValueError(f"seasonal must be one of {['dummy', *_FORMS]}, not {form!r}.")
    n, periods = len(series.values), _periods(series, period, notes)
    if not periods:
        return []
    if form == "dummy":
        first = periods[0]
        if (
            len(periods) == 1
            and first % 1 == 0
            and first <= LONGEST_FULL_PERIOD
            and num_harmonics is None
        ):
            return [Term("seasonal", partial(structural.seasonal, n=n, period=int(first)))]
        form, listed = "trigonometric", " and ".join(f"{each:g}" for each in periods)
        notes.append(
            f"The seasonal pattern, of period {listed}, is trigonometric, not a dummy one."
        )
    make = partial(harmonics, n=n, period=periods, form=_FORMS[form], num_harmonics=num_harmonics)  # type: ignore[arg-type]
    return [Term("seasonal", make)]


def calendar_terms(series: Observed, trading_days: bool | str, holidays: Any) -> list[Term]:
    """Trading days, and a component for each holiday or country."""
    if trading_days not in (False, True, "single"):
        raise ValueError(f"trading_days must be True, False or 'single', not {trading_days!r}.")
    if holidays is True:
        raise TypeError("holidays needs names, such as ['easter'] or a country such as ['US'].")
    terms = []
    if trading_days:
        make = partial(
            calendar_effects.trading_days, dates=series.grid, single=trading_days == "single"
        )
        terms.append(Term("trading_days", make))
    for which in [holidays] if isinstance(holidays, str) else holidays or ():
        holiday = calendar_effects.forecasting(series.ahead)(calendar_effects.holiday)
        make = partial(holiday, dates=series.grid, which=which)
        terms.append(Term(which, make, ("initial",)))
    return terms


def intervention_terms(series: Observed, interventions: Mapping[str, Any] | None) -> list[Term]:
    """A component for each event."""
    if not isinstance(interventions, Mapping | None):
        raise TypeError("interventions must name each event, as in {'law': '1983-02-01'}.")
    terms, labels = [], series.grid.labels
    for name, event in (interventions or {}).items():
        given: list[Any] = list(event) if isinstance(event, tuple | list) else [event]
        given.append("level")
        when, kind = given[:2]
        at = series.grid.locate(when)
        if at is None or (at == 0 and kind != "pulse"):
            raise ValueError(
                f"The intervention '{name}' at {when} is outside the sample, which runs from "
                f"{labels[0]} to {labels[-1]}. It must come after the first value."
            )
        make = partial(structural.intervention, n=len(labels), at=at, kind=kind)
        terms.append(Term(name, make, ("initial",), _SLOPE_WIDTH if kind == "slope" else 1.0))
    return terms


def regression_terms(series: Observed, frame: pd.DataFrame | None) -> list[Term]:
    """The user's regressors. Their slabs are those of columns with unit standard deviation."""
    if frame is None:
        return []
    seen = frame.to_numpy()[series.seen]
    sizes = np.where(np.ptp(seen, axis=0) > 0, seen.std(0, ddof=1), np.abs(seen[0]))
    make = partial(regression, regressors=frame.to_numpy(), labels=list(frame))
    return [Term("regression", make, width=1 / np.where(sizes > 0, sizes, 1))]


def stationary_terms(n: int, order: int, cycle: Any) -> list[Term]:
    """An autoregression and a damped cycle."""
    terms = []
    if order:
        make = partial(stationary.autoregressive, n=n, order=int(order) if order is True else order)
        terms.append(Term("autoregressive", make, ("scale",)))
    if cycle is not None:
        if not isinstance(cycle, numbers.Real):
            if np.shape(cycle) != (2,) or not cycle[0] < cycle[1]:
                raise ValueError(
                    f"cycle must be a period, or a (shortest, longest) pair, not {cycle!r}."
                )
            cycle = dist.Uniform(float(cycle[0]), float(cycle[1]))
        terms.append(Term("cycle", partial(stationary.cycle, n=n, period=cycle), ("scale",)))
    return terms
