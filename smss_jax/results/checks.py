"""The ways in which a model may not fit, each with the argument that mends it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, logsumexp

from smss_jax.calendars.grid import LONGEST_FULL_PERIOD
from smss_jax.compare.misfit import Misfit, misfit
from smss_jax.inference.labelling import padded
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Fit
from smss_jax.model.components.breaks import usual_events
from smss_jax.model.components.general import Breaks
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.posterior import natural, residual_tests
from smss_jax.results.event_words import time_words
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.calendar_choices import CalendarEffect, possible_effects
from smss_jax.tracing.extraction import with_size

EVENTS = "outliers and breaks"

_LEVEL = 0.005
"""That of each test. With the check for events, a right model then fails one in about 20 series."""

_FEWEST_ERRORS = 12
_MOST_DRAWS, _WORK = 24, 2e8
"""Fewer draws are taken where the length times the square of the filter's width is large."""

_MULTIPLES = SIZE_DF / np.array([0.11, 0.58, 1.42, 2.37, 3.66, 6.25])
_MULTIPLE_WEIGHTS = np.array([0.04, 0.16, 0.2, 0.2, 0.2, 0.2])
"""The latent variance of a Student t size at six quantiles, and the probability around each."""

_IN_OWN_MODELS = {
    "breaks=True": "smss.breaks",
    "log=True": "the logs of the series",
    "autoregressive=2": "smss.autoregressive",
    "volatility=True": "smss.volatility",
    "family='negative_binomial'": "dist.NegativeBinomial2",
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


def _tested(name: str, p_value: float, found: str, remedy: str) -> Check:
    """Return the row of a test, with what it `found` if it fails."""
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    failed = bool(p_value < _LEVEL)
    return Check(name, failed, f"{found if failed else 'no sign'} ({chance})", remedy)


def _chosen_draws(fit: Fit) -> tuple[dict[str, np.ndarray], int]:
    """Return some draws, followed by the same number of copies in which the trend is fixed."""
    draws, system = fit.draws, fit.model.traced.system
    layout = system.layout
    work = layout.length * (layout.num_states + layout.num_initial + 8) ** 2
    sites = draws.spread(int(np.clip(_WORK / work, 4, _MOST_DRAWS)), bool(layout.volatility))
    count = len(next(iter(sites.values())))
    fixed = {name: values[: max(count // 3, 1)].copy() for name, values in sites.items()}
    for part in layout.parts:
        free = part.scale and (system.priors.probability[part.scale.blocks.at] < 1).all()
        if part.scale and part.scale.indicator and free and not part.seasonal:
            fixed[part.scale.site] *= 0
            fixed[part.scale.indicator] *= 0
    return {name: np.concatenate([sites[name], fixed[name]]) for name in sites}, count


def _event_check(fit: Fit, found: Misfit, count: int, events: Breaks) -> Check:
    """Weigh one event, at the likeliest few neighbouring times, against none.

    The odds are the mean over the first `count` draws of the posterior. But a varying trend may
    have taken the place of a break, so that no draw has the fixed one that goes with it. The other
    draws add those models, against the best likelihood of the first, which understates them.
    """
    system, prior = fit.model.traced.system, events.prior
    variances = _MULTIPLES[:, None, None] * np.tile(prior.scales**2, len(prior.log_rates))
    growth = 1 + variances * found.information.clip(0)
    gains, volumes = variances * found.score**2 / growth / 2, found.log_volume
    if system.layout.noise and not system.layout.family.uniforms:
        # An event lowers sigma too, so each model counts at the multiple of it that fits best.
        half, squares = system.data.num_observed / 2, found.gram[:, -1, -1:].clip(1e-300)
        gains = -half * np.log((1 - 2 * gains / squares).clip(1e-16))
        volumes = volumes + squares[:, 0] / 2 - half * np.log(squares[:, 0])
    odds = logsumexp(gains - np.log(growth) / 2, 0, _MULTIPLE_WEIGHTS[:, None, None])
    # A copy is set against the draw that it was made from, since the two share their sigma.
    relative = volumes[count:] - volumes[: len(volumes) - count]
    moved = odds[count:] + relative[:, None]
    terms = [logsumexp(odds[:count], 0) - np.log(count)]
    terms += [np.median(moved[relative != 0], 0)] if relative.any() else []
    odds = logsumexp(terms, 0).reshape(prior.log_rates.shape) + prior.log_rates
    weights = np.exp(odds - (top := max(odds.max(), 0)))
    near = np.convolve(weights.sum(1), np.ones(5))[2:-2]
    time, kind = np.unravel_index(odds.argmax(), odds.shape)
    # Several events may each be sure, so the rest counts against this one only up to its own odds.
    failed = near[time] > np.exp(-top) + min(weights.sum() - near[time], np.exp(-top))
    index = fit.draws.observed.values.index
    noun = {"level": "level shift", "slope": "change of slope"}.get(
        kind := events.kinds[kind], kind
    )
    where = f"a {noun} is likely at {time_words(index, index[[time]])[0]}"
    return Check(EVENTS, bool(failed), where if failed else "no sign", "breaks=True")


def _calendar_checks(effects: list[CalendarEffect], gram: np.ndarray) -> Iterator[Check]:
    """Test each calendar effect by its score, given the others, averaged over the draws."""
    information, score = gram[:-1, :-1], gram[:-1, -1]
    covariance = np.linalg.pinv(information, hermitian=True)
    estimates, edges = covariance @ score, np.cumsum([0, *(e.columns.shape[1] for e in effects)])
    for effect, own in zip(effects, map(slice, edges[:-1], edges[1:]), strict=True):
        statistic = estimates[own] @ np.linalg.pinv(covariance[own, own]) @ estimates[own]
        p_value = chdtrc(effect.columns.shape[1], max(statistic, 0))
        yield _tested(effect.title, p_value, "they have an effect", effect.remedy)


def _residual_checks(fit: Fit, errors: np.ndarray) -> Iterator[Check]:
    """Yield the tests on the one-step errors that apply to the model's family.

    The wrong scale fails most of them, and a missing season fails that of autocorrelation. So a
    test that fails after one of those takes over its remedy.
    """
    observed, layout, cause = fit.draws.observed, fit.model.traced.layout, None
    values = observed.values.to_numpy()
    if observed.link == "identity" and (observed.logged or np.nanmin(values) > 0):
        # The level is taken from before each time, or a large error would raise it by itself.
        logs = pd.Series(values if observed.logged else np.log(values))
        level = logs.rolling(12, min_periods=1).mean().shift().to_numpy()
        p_value, size = residual_tests.size_with(errors, -level if observed.logged else level)
        found = f"errors {'shrink' if observed.logged else 'grow'} with the level, r = {size:.2f}"
        yield (swings := _tested("swings and level", p_value, found, f"log={not observed.logged}"))
        cause = swings.remedy if swings.failed else None
    p_value, period = residual_tests.season(errors)
    season = _tested("season", p_value, f"errors repeat every {period:g} steps", "period")
    if season.failed:
        modelled = any(part.seasonal for part in layout.parts)
        season = season._replace(remedy=cause if cause and modelled else f"period={period:g}")
    yield season
    p_value, lag, size = residual_tests.autocorrelation(errors)
    remedy = season.remedy if season.failed else "autoregressive=2"
    yield _tested("autocorrelation", p_value, f"{size:.2f} at lag {lag}", remedy)
    if observed.link == "identity" and not layout.volatility:
        p_value, remedy = residual_tests.changing_size(errors), cause or "volatility=True"
        yield _tested("changing variance", p_value, "the errors' size changes", remedy)
    if observed.family.names[0] == "poisson":
        p_value, ratio = residual_tests.overdispersion(errors)
        found = f"the variance is {ratio:.2g} times the Poisson's"
        yield _tested("overdispersion", p_value, found, "family='negative_binomial'")


def _season_remedy(fit: Fit, period: float) -> str:
    """Return the argument that takes up a pattern of this period, beside the model's own."""
    if not any(part.name == "seasonal" for part in fit.model.traced.layout.parts):
        return f"period={period:g}"
    own: Any = fit.model.request.narrowed(SearchArguments).arguments.period
    if isinstance(own, str):
        own = fit.model.timeline(fit.draws.observed.values.index)[0].periods
    own = np.atleast_1d(own)
    if not np.isclose(own / period, np.round(own / period), atol=0.05).any():
        return f"period=({', '.join(f'{each:g}' for each in sorted([*own, period]))})"
    # The pattern is in the model, but is too rough for its form or changes in another way.
    return "seasonal='harmonics'" if own.max() <= LONGEST_FULL_PERIOD else "a higher num_harmonics"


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
        return f"autoregressive={given.autoregressive + 2}"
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


def check_fit(fit: Fit) -> pd.DataFrame:
    """Return the table of `Result.checks`."""
    traced, draws, rows = fit.model.traced, fit.draws, list[Check]()
    system, layout = traced.system, traced.layout
    if system.data.logits is not None:
        raise ValueError("Categories have no one-step errors to check. Model one against the rest.")
    events, effects = (
        usual_events(system.seen),
        missing_effects(fit.model, draws.observed.values.index),
    )
    events = events._replace(prior=with_size(events, layout, traced.record))
    further = np.hstack([np.zeros((layout.length, 0)), *(each.columns for each in effects)])
    sites, count = _chosen_draws(fit)
    signal = draws.effects["signal"] if layout.family.uniforms else None
    found = misfit(traced, padded(sites, traced), signal, further, events.shapes)
    if not layout.breaks:
        rows.append(_event_check(fit, found, count, events))
    rows += _calendar_checks(effects, found.gram[:count].mean(0)) if effects else []
    errors = found.residuals[:count].mean(0)
    if np.isfinite(errors).sum() >= _FEWEST_ERRORS and not _is_exact(fit):
        rows += _residual_checks(fit, errors)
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
