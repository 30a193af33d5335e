"""The components that a search considers, from its arguments."""

import itertools
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from smss_jax._jax import Values
from smss_jax.calendars.grid import Grid
from smss_jax.inputs.series import Observed
from smss_jax.model.components import calendar_effects, stationary, structural
from smss_jax.model.components.breaks import event_component
from smss_jax.model.components.general import component
from smss_jax.model.components.outliers import day_spells, outlier_component, value_spells
from smss_jax.model.components.regression import regression
from smss_jax.specification.planned import Plans

SLOPE_WIDTH = 0.1
"""The default slab of a slope is narrower than the rest, since its effect adds up over time."""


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
    """The width of its scale's slab, as a share of `width`."""
    falls: bool = False
    """Whether its initial values have a `Falling` prior."""
    probability: float | None = None
    """The default prior probability of its indicators, if that is not one half."""


def trend_terms(
    n: int, trend: str, damping: float | bool, slope_width: float, calm: bool = False
) -> list[Term]:
    """Return the terms of the level and of the slope, which may be damped.

    A `calm` trend is that of counts or proportions with breaks. Their slabs have no sigma to scale
    them, and a trend that may wander by a unit at each step would take the place of every break.
    """
    if not (isinstance(trend, str) and trend in ("linear", "semilocal", "drift")):
        raise ValueError(f"trend must be 'linear', 'semilocal' or 'drift', not {trend!r}.")
    if trend == "drift" and damping is not False:
        raise ValueError("trend='drift' has no slope that varies, and so no damping.")
    if not (isinstance(slope_width, numbers.Real) and 0 < slope_width < np.inf):
        raise ValueError(f"slope_width must be a positive number, not {slope_width!r}.")
    semilocal = trend == "semilocal"
    if isinstance(damping, bool) and semilocal:
        damping = dist.Uniform(0.0, 0.9)
    elif isinstance(damping, bool):
        damping = dist.Uniform(0.8, 1.0) if damping else 1.0
    slope = partial(structural.slope, n=n, damping=damping, semilocal=semilocal)
    # The changes of a slope that returns to its drift do not add up, so they may be larger.
    width = SLOPE_WIDTH * (1 if trend == "linear" else 3)
    if calm:
        width, slope_width = SLOPE_WIDTH / 2, slope_width * (3 if semilocal else 0.3)
    level = Term("level", partial(structural.level, n=n), width=0.3 if calm else 1.0)
    if trend == "drift":
        return [level, Term("slope", partial(slope, scale=None), ("initial",), width)]
    return [level, Term("slope", slope, width=width, scale_share=slope_width / SLOPE_WIDTH)]


def day_count_terms(grid: Grid, trading_days: bool | str, leap_year: bool) -> list[Term]:
    """Return the terms of trading days and of the leap year, if they are asked for."""
    if trading_days not in (False, True, "single", "fixed"):
        raise ValueError(
            f"trading_days must be True, False, 'single' or 'fixed', not {trading_days!r}."
        )
    if leap_year not in (False, True):
        raise ValueError(f"leap_year must be True or False, not {leap_year!r}.")
    days = partial(calendar_effects.trading_days, dates=grid, single=trading_days == "single")
    leap = partial(calendar_effects.leap_year, dates=grid)
    own = Term("trading_days", days)
    if trading_days == "fixed":
        own = Term("trading_days", partial(days, scale=None), ("initial",))
    terms = own, Term("leap_year", leap, ("initial",))
    return list(itertools.compress(terms, (trading_days, leap_year)))


class Event(NamedTuple):
    """An intervention as `search` takes it, with the positions of its first and last time."""

    at: int
    end: int | None
    kind: str


def read_event(name: str, event: Any, grid: Grid) -> Event:
    """Return the event given by a date, (date, kind), (first, last) or (first, last, kind)."""
    when, *rest = event if isinstance(event, tuple | list) and event else [event]
    named = rest and isinstance(rest[-1], str) and rest[-1] in structural.EVENT_KINDS
    kind, labels = rest.pop() if named else "level", grid.labels
    usage = (
        f"The intervention '{name}' needs a date, (first, last), or either followed by a kind, "
        f"which must be one of {list(structural.EVENT_KINDS)}; not {event!r}."
    )
    if len(rest) > 1:
        raise ValueError(usage)
    at, last = grid.locate(when), rest[0] if rest else None
    if at is None or (at == 0 and kind != "pulse" and last is None):
        raise ValueError(
            f"The intervention '{name}' at {when} is outside the sample, which runs from "
            f"{labels[0]} to {labels[-1]}. It must come after the first value. Give an event that "
            "is only planned as a regressor, and its size to the forecast as planned=."
        )
    try:
        end = None if last is None else grid.locate_last(last)
    except ValueError:
        raise ValueError(usage) from None
    if last is not None and (end is None or end < at):
        raise ValueError(
            usage
            if isinstance(last, str) and not grid.dated
            else f"The intervention '{name}' covers no time of the series from {when} to {last}. "
            "Give its first time, and then its last."
        )
    return Event(at, end, kind)


def intervention_terms(
    grid: Grid, interventions: Mapping[str, Any] | None, plans: Plans
) -> list[Term]:
    """Return a term for each event, whose effect may be absent but does not vary."""
    if not isinstance(interventions, Mapping | None):
        raise TypeError("interventions must name each event, as in {'law': '1983-02-01'}.")
    terms = []
    for name, given in (interventions or {}).items():
        event = read_event(name, given, grid)
        column = structural.intervention_column(len(grid.labels), **event._asdict())
        held = plans.held(pd.DataFrame({name: column})).to_numpy()
        make = partial(component, n=len(held), loadings=held, scale=None, effect=True)
        terms.append(Term(name, make, ("initial",), SLOPE_WIDTH if event.kind == "slope" else 1.0))
    return terms


def regression_terms(series: Observed, frame: pd.DataFrame | None) -> list[Term]:
    """Return the term of any regressors, with slabs as for columns of unit standard deviation."""
    if frame is None:
        return []
    seen = frame.to_numpy()[series.seen]
    sizes = np.where(np.ptp(seen, axis=0) > 0, seen.std(0, ddof=1), np.abs(seen[0]))
    make = partial(regression, regressors=frame.to_numpy(), labels=list(frame))
    return [Term("regression", make, width=1 / np.where(sizes > 0, sizes, 1))]


def break_terms(
    series: Observed,
    breaks: Any,
    max_events: int,
    cycles: Any,
    regressors: Any,
    edition: int,
    pulses: bool = True,
    slope_proof: int = 0,
) -> list[Term]:
    """Return the term of outliers and breaks, if `breaks` is True or names some kinds.

    True leaves out single values unless `pulses`. `slope_proof` is that of `Breaks`.
    """
    if breaks is None or (isinstance(breaks, bool | np.bool_) and not breaks):
        return []
    make = partial(
        event_component,
        n=len(series.values),
        kinds=None if isinstance(breaks, bool | np.bool_) else breaks,
        cycles=cycles,
        regressors=regressors,
        allowed=series.seen,
        max_events=max_events,
        pulses=pulses,
        waits=edition >= 3,
        slope_proof=slope_proof,
    )
    return [Term("breaks", make, ())]


def outlier_terms(series: Observed, values: bool, days: bool) -> list[Term]:
    """Return the terms of outlying values and of unusual days, if they are asked for."""
    for name, asked in (("outliers", values), ("unusual_days", days)):
        if not isinstance(asked, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {asked!r}.")
    n, terms = len(series.values), []
    make = partial(outlier_component, n=n, allowed=series.seen)
    if values:
        spells = value_spells(n)
        terms.append(
            Term("outliers", partial(make, spell="value", spells=spells), ("probability",))
        )
    if days:
        spells = day_spells("unusual_days", series.grid, n)
        terms.append(
            Term("unusual_days", partial(make, spell="day", spells=spells), ("probability",))
        )
    return terms


def stationary_terms(n: int, swings: bool, order: int, cycle: Any) -> list[Term]:
    """Return the terms of passing swings, an autoregression and a damped cycle, as asked for."""
    if swings not in (False, True):
        raise ValueError(f"stationary must be True or False, not {swings!r}.")
    terms = [Term("stationary", partial(stationary.stationary, n=n), ("scale",))] if swings else []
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
