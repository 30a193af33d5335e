"""The ways in which a model may not fit, each with the argument that mends it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smss_jax.calendars.grid import LONGEST_FULL_PERIOD
from smss_jax.compare.misfit import (
    SIGN_OF_EVENTS,
    Misfit,
    draws_to_check,
    likeliest_event,
    misfit,
    with_fixed_trends,
    without_last_runs,
)
from smss_jax.inference.labelling import padded
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Fit
from smss_jax.model.components.breaks import usual_events
from smss_jax.model.components.general import Breaks
from smss_jax.posterior import natural, residual_tests
from smss_jax.results.event_words import time_words
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.calendar_choices import CalendarEffect, possible_effects
from smss_jax.specification.seasonal_terms import LONGEST_DUMMY
from smss_jax.tracing.extraction import with_size

EVENTS = "outliers and breaks"

SMOOTH_CHANGES = "seasonal='harmonics'"
"""The remedy for a dummy pattern. Its changes are mostly between neighbouring seasons, so it lags
behind a smooth one, such as a summer that grows."""

_LEVEL = 0.005
"""That of each test. With the check for events, a right model then fails one in about 20 series."""

_LEAST_GAIN = 0.03
"""A fault matters if mending it would gain this log score for each value, as errors that are 3%
smaller would. In a long series the tests find far smaller ones, since no model is exactly right."""

_FEWEST_ERRORS = 12

_IN_OWN_MODELS = {
    "breaks=True": "smss.breaks",
    "log=True": "the logs of the series",
    "autoregressive=2": "smss.autoregressive",
    "volatility=True": "smss.volatility",
    "family='negative_binomial'": "dist.NegativeBinomial2",
    "overdispersion=True": "smss.autoregressive with coefficients=[0]",
    "trading_days=True": "smss.trading_days",
    "holidays='easter'": "smss.holiday",
    "leap_year=True": "smss.leap_year",
}
"""The remedies for a model that has no such argument."""


class Check(NamedTuple):
    """A row of `Result.checks`."""

    check: str
    failed: bool
    finding: str
    remedy: str


def _tested(name: str, p_value: float, found: str, remedy: str, gain: float = np.inf) -> Check:
    """Return the row of a test, which fails if what it `found` is sure and its `gain` matters."""
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    sure, matters = bool(p_value < _LEVEL), gain >= _LEAST_GAIN
    words = found + ", but too little to matter" * (not matters) if sure else "no sign"
    return Check(name, sure and matters, f"{words} ({chance})", remedy)


def _event_check(fit: Fit, found: Misfit, count: int, events: Breaks) -> Check:
    """Weigh one event against none, from the figures of `count` draws and of their copies."""
    odds, time, kind = likeliest_event(fit.model.traced.system, found, count, events.prior)
    index = fit.draws.observed.values.index
    noun = {"level": "level shift", "slope": "change of slope"}.get(
        kind := events.kinds[kind], kind
    )
    where = f"a {noun} is likely at {time_words(index, index[[time]])[0]}"
    return Check(EVENTS, bool(odds > 1), where if odds > 1 else "no sign", "breaks=True")


def _calendar_checks(effects: list[CalendarEffect], gram: np.ndarray) -> Iterator[Check]:
    """Test each calendar effect by its score, given the others, averaged over the draws."""
    information, score = gram[:-1, :-1], gram[:-1, -1]
    covariance = np.linalg.pinv(information, hermitian=True)
    estimates, edges = covariance @ score, np.cumsum([0, *(e.columns.shape[1] for e in effects)])
    for effect, own in zip(effects, map(slice, edges[:-1], edges[1:]), strict=True):
        statistic = estimates[own] @ np.linalg.pinv(covariance[own, own]) @ estimates[own]
        p_value = chdtrc(effect.columns.shape[1], max(statistic, 0))
        yield _tested(effect.title, p_value, "they have an effect", effect.remedy)


def _swings_check(fit: Fit, errors: np.ndarray) -> Check | None:
    """Test whether the errors' size follows the level, unless the data chose the scale already."""
    observed = fit.draws.observed
    if observed.link != "identity" or fit.draws.scale_probabilities:
        return None
    values, transform = observed.values.to_numpy(), observed.transform
    if transform.power and np.nanmin(values) <= 0:
        return None
    # The level is taken from before each time, or a large error would raise it by itself.
    logs = pd.Series(np.log(values) if transform.power else values)
    level = logs.rolling(12, min_periods=1).mean().shift().to_numpy()
    # Errors that grow call for a lower power, and errors that shrink for a higher one.
    sides = [("grow", 1)] * bool(transform.power) + [("shrink", -1)] * transform.curved
    tests = ((*residual_tests.size_with(errors, sign * level), word) for word, sign in sides)
    p_value, size, word = min(tests)
    remedy = "log='auto'" if transform.nonnegative else "log=True"
    if transform.shift or getattr(fit.model.request.arguments, "power", None) is not None:
        remedy += " in place of the power" + " and the shift" * bool(transform.shift)
    found = f"errors {word} with the level, r = {size:.2f}"
    return _tested("swings and level", len(sides) * p_value, found, remedy)


def _residual_checks(fit: Fit, errors: np.ndarray) -> Iterator[Check]:
    """Yield the tests on the one-step errors that apply to the model's family.

    The wrong scale fails most of them, and a missing season fails that of autocorrelation. So a
    test that fails after one of those takes over its remedy.
    """
    observed, layout, cause = fit.draws.observed, fit.model.traced.layout, None
    if swings := _swings_check(fit, errors):
        yield swings
        cause = swings.remedy if swings.failed else None
    p_value, period = residual_tests.season(errors)
    gain = residual_tests.season_gain(errors, period)
    season = _tested("season", p_value, f"errors repeat every {period:g} steps", "period", gain)
    if season.failed:
        modelled = any(part.seasonal for part in layout.parts)
        season = season._replace(remedy=cause if cause and modelled else f"period={period:g}")
    yield season
    p_value, lag, size = residual_tests.autocorrelation(errors)
    remedy = season.remedy if season.failed else "autoregressive=2"
    gain = residual_tests.autocorrelation_gain(errors)
    yield _tested("autocorrelation", p_value, f"{size:.2f} at lag {lag}", remedy, gain)
    if observed.link == "identity" and not layout.volatility:
        p_value, remedy = residual_tests.changing_size(errors), cause or "volatility=True"
        gain = residual_tests.changing_size_gain(errors)
        yield _tested("changing variance", p_value, "the errors' size changes", remedy, gain)


def _overdispersion_checks(
    fit: Fit, found: Misfit, count: int, events: Breaks, errors: np.ndarray
) -> list[Check]:
    """Return the test for more scatter than a Poisson or a binomial with several trials has."""
    observed = fit.draws.observed
    family = observed.family.names[0]
    if not (family == "poisson" or (family == "binomial" and np.nanmax(observed.size) > 1)):
        return []
    # The standardised score of a pulse is the error of a value given all the others.
    pulses = slice(count), slice(events.kinds.index("pulse"), None, len(events.kinds))
    information = np.where(np.isfinite(errors), found.information[pulses], np.nan)
    smoothed = (found.score[pulses] / np.sqrt(information.clip(1e-300))).mean(0)
    p_value = residual_tests.hidden_overdispersion(errors, smoothed)
    words = f"the values scatter more than a {family.replace('poisson', 'Poisson')} does"
    remedy = "family='negative_binomial'" if family == "poisson" else "overdispersion=True"
    return [_tested("overdispersion", p_value, words, remedy)]


def _is_whole(ratios: np.ndarray) -> np.ndarray:
    """Say which ratios of periods are whole, as nearly as a period is estimated."""
    return np.isclose(ratios, np.round(ratios).clip(1), atol=0.05)


def _season_remedy(fit: Fit, period: float) -> str:
    """Return the argument that takes up a pattern of this period, if any is left to try."""
    layout = fit.model.traced.layout
    if not (pattern := next((part for part in layout.parts if part.name == "seasonal"), None)):
        return f"period={period:g}"
    given = fit.model.request.narrowed(SearchArguments).arguments
    asked: Any = given.period
    if isinstance(asked, str):
        usual = fit.model.timeline(fit.draws.observed.values.index)[0].periods
        # A series may be too short for the later ones. Each that is fitted has a block.
        asked = usual[: len(pattern.initial.sizes)] if pattern.initial else usual
    periods = np.atleast_1d(asked)
    if not len(holding := periods[_is_whole(periods / period)]):
        # A short pattern has a value for each season, so it takes in those that divide it.
        kept = periods[~_is_whole(period / periods) | (period > LONGEST_DUMMY)]
        listed = ", ".join(f"{each:g}" for each in sorted([*kept, period]))
        return f"period=({listed})" if len(kept) else f"period={listed}"
    # The pattern is in the model, but is too rough for its form or changes in another way.
    if given.num_harmonics is not None:
        return "a higher num_harmonics"
    falls = bool(layout.traits.falls.any())
    if not falls and holding.min() > LONGEST_FULL_PERIOD:
        return "seasonal='falling'"
    if not falls and given.seasonal != "harmonics":
        return SMOOTH_CHANGES
    return "" if given.passing else "passing=True"


def _remedy(fit: Fit, remedy: str) -> str:
    """Return a remedy in terms of the entry point that made the fit."""
    given, (name, _, value) = fit.model.request.arguments, remedy.partition("=")
    if not hasattr(given, name):
        return (
            "smss.harmonics" + f" with {remedy}" * bool(value)
            if name == "period"
            else _IN_OWN_MODELS[remedy]
        )
    if name == "period" and value:
        return _season_remedy(fit, float(value))
    if name == "autoregressive" and isinstance(given, SearchArguments):
        # Beside passing swings it fits the next step, and spoils the next day.
        caveat = " if only the next few steps matter" * given.stationary
        return f"autoregressive={given.autoregressive + 2}{caveat}"
    return remedy


def missing_effects(model: Model, index: pd.Index) -> list[CalendarEffect]:
    """Return the calendar effects that a series' dates allow, and that its model does not hold."""
    try:
        grid, places = model.timeline(index)
    except ValueError:
        # The index of a user's own model need not be a calendar.
        return []
    if not (grid.dated and np.array_equal(places, np.arange(len(grid.labels)))):
        return []
    system = model.traced.system
    return possible_effects(grid, system.seen, system.matrices.design)


def _misfit_of(fit: Fit) -> tuple[Misfit, int, Breaks, list[CalendarEffect]]:
    """Return the figures of some draws and their number, and the events and effects they weigh."""
    traced, draws = fit.model.traced, fit.draws
    system, layout = traced.system, traced.layout
    events = usual_events(system.seen)
    events = events._replace(prior=with_size(events, layout, traced.record))
    effects = missing_effects(fit.model, draws.observed.values.index)
    further = np.hstack([np.zeros((layout.length, 0)), *(each.columns for each in effects)])
    sites = draws.spread(draws_to_check(layout), bool(layout.volatility))
    count, sites = (
        len(next(iter(sites.values()))),
        with_fixed_trends(system, without_last_runs(system, sites)),
    )
    signal = draws.effects["signal"] if layout.family.uniforms else None
    figures = misfit(traced, padded(sites, traced), signal, further, events.shapes)
    return figures, count, events, effects


def shows_events(fit: Fit) -> bool:
    """Say whether a fit without breaks shows enough of a sign of some to search for them."""
    figures, count, events, _ = _misfit_of(fit)
    odds = likeliest_event(fit.model.traced.system, figures, count, events.prior)[0]
    return bool(odds > SIGN_OF_EVENTS)


def check_fit(fit: Fit) -> pd.DataFrame:
    """Return the table of `Result.checks`."""
    layout, rows = fit.model.traced.layout, list[Check]()
    if fit.model.traced.system.data.logits is not None:
        raise ValueError("Categories have no one-step errors to check. Model one against the rest.")
    found, count, events, effects = _misfit_of(fit)
    if not layout.breaks:
        rows.append(_event_check(fit, found, count, events))
    rows += _calendar_checks(effects, found.gram[:count].mean(0)) if effects else []
    errors = found.residuals[:count].mean(0)
    if np.isfinite(errors).sum() >= _FEWEST_ERRORS and not _is_exact(fit):
        rows += _residual_checks(fit, errors)
        for check in _overdispersion_checks(fit, found, count, events, errors):
            if check.failed:
                # Components that stand in for the noise leave the errors correlated.
                mended = {"autoregressive=2": check.remedy}
                rows = [row._replace(remedy=mended.get(row.remedy, row.remedy)) for row in rows]
            rows.append(check)
    rows = [each._replace(remedy=_remedy(fit, each.remedy)) for each in rows]
    return pd.DataFrame(rows, columns=Check._fields).astype({"failed": bool}).set_index("check")


def _is_exact(fit: Fit) -> bool:
    """Say whether the model leaves only rounding error, in which a pattern means nothing."""
    draws = fit.draws
    if draws.noise is None:
        return False
    sizes = [draws.noise, *(each.scale for each in draws.components if each.scale)]
    largest = max(np.median(np.abs(draws.parameters[site])) for site in sizes)
    return bool(largest < natural.resolution(draws))
