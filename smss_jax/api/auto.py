"""A search whose arguments are chosen for the user."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smss_jax._jax.order import seen_first, seen_quantile
from smss_jax.api.auto_counts import COUNT_FAMILIES, intermittent_choices, overdispersion_choices
from smss_jax.api.search import search_request
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import grid_of
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Chosen, Fit, Fitter, choosing_scale, on_best_scale
from smss_jax.inputs.series import as_frame, read_series, rows_of
from smss_jax.model.priors.improper import Fractional
from smss_jax.results.checks import SMOOTH_CHANGES, check_fit, missing_effects, shows_events
from smss_jax.results.result import Result, fit_request, reported
from smss_jax.runtime.running import showing_compilation
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.calendar_choices import shown_by_dates
from smss_jax.specification.calendar_terms import holidays_by_name
from smss_jax.specification.closed_times import closure_of, open_values
from smss_jax.specification.everyday import everyday_parts, is_fine, without_smooth_walks
from smss_jax.specification.options import Options
from smss_jax.specification.request import Request
from smss_jax.specification.search_terms import TooShortForPeriod

_RUN = {"precision": 0.03, "num_warmup": 150, "num_samples": 5000}

_PRECISION_WITH_OUTLIERS = 0.05
"""Their sweeps take many times longer, and the words of a summary turn on tenths."""

_MOST_VALUES, _SAMPLES_WITH_OUTLIERS = 2e6, (500, 2500)
"""A draw of outliers takes time and memory by the series' length. So a chain's draws have at most
so many values, within these bounds on their number."""

_DAMPING = 0.5
"""That of the semilocal slope. A known one forecasts as well as an unknown one, and is faster."""

_ROOM_FOR_PAST_DRIFT = 10
"""The values beyond a model's coefficients with which a drift can be seen to have ended."""

_OF_THE_SLOPE = {"trend", "damping", "slope_width", "hold", "model_prior"}
"""The arguments by which a user may refer to a slope that varies."""

_USUAL_PERIODS = *range(2, 14), 24, 26, 48, 52, 96, 168
"""Those that values without dates may have. Any other is likelier to be that of a cycle."""

_LARGEST_COUNTS, _LARGEST_FINE_COUNTS = 50, 10
"""Whole numbers with a larger median are as good as continuous, and may then take logs or roots.
Weekly and finer ones gain more from the parts that a normal model has for them."""


def are_counts(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Say which series are small counts. They have the axes (series, time), and NaN in gaps."""
    seen = ~np.isnan(values)
    whole = np.isfinite(values) & (values >= 0) & (values == np.floor(values))
    counts = (whole == seen).all(1) & (seen.sum(1) > 1)
    if len(values := seen_first(values[counts])):
        # Counts vary at least as a Poisson does. Rounded readings, such as temperatures, vary less.
        varied = np.nanmean(np.diff(values) ** 2, 1) / 2 > np.nanmean(values, 1) / 3
        largest = _LARGEST_FINE_COUNTS if is_fine(grid) else _LARGEST_COUNTS
        counts[counts] = varied & (seen_quantile(values)[:, 0] <= largest)
    return counts


def reads_family(given: Mapping[str, Any]) -> bool:
    """Say whether these arguments leave it to the values to show that they are counts."""
    has_scale = given.get("log") is True or given.get("power") is not None
    return not ("family" in given or given.get("volatility") or has_scale)


def _closed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return `closed=True` if the series is written as 0 at times when it is always closed."""
    if given.get("family") in ("categorical", "multinomial"):
        return {}
    series = read_series(given["y"], partial(grid_of, dated_at=given.get("dated_at")))
    return {"closed": True} if closure_of(series.values, series.grid, given.get("period")) else {}


def _family(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the family that the values and the other arguments point to, unless it is normal."""
    if "family" in given:
        return {}
    for argument, family in (
        ("trials", "binomial"),
        ("exposure", "negative_binomial"),
        ("dispersion", "negative_binomial"),
        ("df", "student_t"),
    ):
        if given.get(argument) is not None:
            return {"family": family}
    if not reads_family(given):
        return {}
    series = read_series(given["y"])
    values = open_values(series, given.get("closed", False), given.get("period")).values
    if np.asarray(as_frame(given["y"]).dropna()).dtype.kind == "b" or given.get("link"):
        return {"family": "bernoulli"}
    return {"family": "negative_binomial"} if are_counts(values[None], series.grid)[0] else {}


def _request(given: Mapping[str, Any], copied: bool = False) -> Request[SearchArguments]:
    """Return the request of `search` with these arguments, and the defaults for all others."""
    keywords = dict(given)
    request = search_request(keywords.pop("y"), keywords, "auto")
    return replace(request, arguments=request.arguments.copied()) if copied else request


def choices(given: Mapping[str, Any], shown: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the arguments that can be chosen before any fit. The user's own are left alone.

    `shown` is the result of `shown_by_dates`, if that is known already.
    """
    _request(given)
    chosen = _closed(given)
    chosen |= _family(chosen | dict(given))
    noisy = (dict(given) | chosen).get("family", "gaussian") in ("gaussian", "student_t")
    fractional = isinstance(given.get("slab"), Fractional)
    chosen |= {"log": "auto"} if noisy and not fractional and given.get("power") is None else {}
    if "damping" not in given and given.get("trend", "semilocal") == "semilocal":
        chosen |= {"trend": "semilocal", "damping": _DAMPING}
    chosen |= overdispersion_choices(chosen | dict(given))
    chosen |= (intermittent := intermittent_choices(chosen | dict(given)))
    plain = chosen | dict(given) | {"log": False, "power": None, "shift": 0.0, "breaks": False}
    # The user may name indicators of parts that are yet to be chosen.
    plain |= {"hold": None, "model_prior": None}
    try:
        index = (model := Model(_request(plain))).job.index
    except TooShortForPeriod:
        if "period" in given:
            raise
        chosen["period"] = None
        index = (model := Model(_request(plain | {"period": None}))).job.index
    arguments = model.request.narrowed(SearchArguments).arguments
    chosen |= (everyday := everyday_parts(arguments, model.timeline(index).grid))
    if everyday and not _OF_THE_SLOPE & set(given):
        chosen = {name: value for name, value in chosen.items() if name != "damping"}
        chosen |= without_smooth_walks(model.traced)
    for effect in [] if intermittent else missing_effects(model, index):
        chosen[effect.argument] = "fixed" if effect.argument == "trading_days" else effect.value
    if noisy and "trend" in chosen and given.get("slab") is None:
        system = model.traced.system
        if system.data.num_observed - system.layout.num_initial >= _ROOM_FOR_PAST_DRIFT:
            chosen["past_drift"] = True
    shown = shown_by_dates(_request(plain).arguments, given) if shown is None else shown
    for name, value in shown.items():
        # The week before Easter is searched beside a place's holidays.
        chosen[name] = [value, chosen[name]] if name in chosen else value
    return {name: value for name, value in chosen.items() if name not in given}


def _written(name: str, value: Any) -> str:
    """Return an argument as it is typed in a call; data by the argument's own name."""

    def is_plain(each: Any) -> bool:
        if isinstance(each, dict):
            return all(map(is_plain, each.items()))
        if isinstance(each, list | tuple):
            return len(each) <= 12 and all(map(is_plain, each))
        return each is None or type(each) in (bool, int, float, str)

    return f"{name}={value!r}" if is_plain(value) else f"{name}={name}"


def choice_note(given: Mapping[str, Any], chosen: Mapping[str, Any]) -> str:
    """Word what was chosen, and the call of `search` that gives the same result."""
    period = chosen.get("period")
    words = {
        "family": {"negative_binomial": "counts"}.get(
            chosen.get("family", ""), chosen.get("family")
        ),
        "log": "the scale",
        "closed": "closed times",
        "past_drift": "a drift that can end",
        "trend": "a steady drift" if chosen.get("trend") == "drift" else "a semilocal trend",
        "period": f"a season of {period} steps"
        if period
        else "no season, since the series is short",
        "overdispersion": "overdispersion",
        "stationary": "passing swings",
        "seasonal": "a season that changes smoothly",
        "autoregressive": "an autoregression",
        "outliers": "outliers",
        "passing": "passing shapes",
        "noise_by_size": "noise by usual size",
        "unusual_days": "unusual days",
        "trading_days": "trading days",
        "leap_year": "leap years",
        "holidays": ", ".join(
            "Easter" if name == "easter" else f"the holidays of {name}"
            for name, _ in holidays_by_name(chosen.get("holidays"))
        ),
        "recurring": f"recurring days ({'; '.join(chosen.get('recurring', ()))})",
        "breaks": "breaks" if chosen.get("breaks") else "no breaks, since there is no sign of any",
    }
    if {**chosen, **given}.get("family") in COUNT_FAMILIES and chosen.get("breaks") is False:
        words["breaks"] = "no breaks, since the counts are intermittent"
        words["period"] = "no season, since there is no sign of one"
    said = ", ".join(str(words[name]) for name in chosen if name in words) or "nothing"
    every = {k: v for k, v in {**chosen, **given}.items() if k not in ("y", "progress_bar")}
    usual = SearchArguments(y=None).by_name() | vars(Options())
    shown = [
        _written(name, value)
        for name, value in every.items()
        if not (isinstance(value, numbers.Real | None) and value == usual[name])
    ]
    return f"Chosen automatically: {said}. The same as smss.search({', '.join(['y', *shown])})"


def _has_events(fit: Fit, which: np.ndarray) -> np.ndarray:
    """Say whether the fit of one series without breaks shows a sign of some."""
    return which & shows_events(fit)


def settles_breaks(given: Mapping[str, Any]) -> bool:
    """Say whether these arguments leave no choice of searching for breaks."""
    return "breaks" in given or isinstance(given.get("slab"), Fractional)


def with_any_breaks(
    fit: Callable[[Request[SearchArguments], np.ndarray], Any],
    has_events: Callable[[Any, np.ndarray], np.ndarray],
    request: Request[SearchArguments],
    which: np.ndarray,
) -> list[tuple[np.ndarray, Any, bool]]:
    """Fit some series with breaks, unless a fit without shows no sign of any.

    Masks pick among the series, of which there may be one. Each fit is returned after the mask of
    the series that end with it, and before whether it has breaks.
    """
    ends, given = [], request.arguments
    # A normal model without breaks is many times faster, so it is tried first.
    if given.family == "gaussian" and not given.volatility:
        checkpoint = request.options.checkpoint
        plain = fit(request.changed(checkpoint=checkpoint and f"{checkpoint}.plain"), which)
        calm = which & ~has_events(plain, which)
        ends += [(calm, plain, False)] if calm.any() else []
        which = which & ~calm
    request = replace(request, arguments=replace(given, breaks=True))
    return ends + ([(which, fit(request, which), True)] if which.any() else [])


def _run(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return how long the search with these arguments runs, unless the user says."""
    if not arguments.get("outliers"):
        return _RUN
    ceiling = int(
        np.clip(round(_MOST_VALUES / rows_of(arguments["y"]), -2), *_SAMPLES_WITH_OUTLIERS)
    )
    return _RUN | {"precision": _PRECISION_WITH_OUTLIERS, "num_samples": ceiling}


def with_run(given: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's arguments, after those that say how long the chosen search runs."""
    return _run({**chosen, **given}) | dict(given)


def _remedy(fit: Fit, settled: Mapping[str, Any]) -> dict[str, Any]:
    """Return the next argument that mends a check which a fit fails, unless it is `settled`.

    It takes those that keep the fast sampler and improve forecasts. Models with passing swings have
    their autoregression already.
    """
    given = fit.model.request.narrowed(SearchArguments).arguments
    if given.family != "gaussian" or given.volatility or given.stationary or given.slab is not None:
        return {}
    failed, index = check_fit(fit).query("failed")["remedy"], fit.draws.observed.values.index
    if failed.get("season") == SMOOTH_CHANGES and "seasonal" not in settled:
        return {"seasonal": "harmonics"}
    if "season" in failed and not any(part.seasonal for part in fit.draws.components):
        if "period" in settled:
            return {}  # The errors may be correlated only for the lack of a season.
        # Dates would have shown any season, so what repeats beside them is a cycle.
        period = float(failed["season"].removeprefix("period="))
        if period in _USUAL_PERIODS and not fit.model.timeline(index).grid.dated:
            return {"period": int(period)}
    if "autocorrelation" in failed and "autoregressive" not in settled:
        return {"autoregressive": 2}
    return {}


def automatic(
    given: Mapping[str, Any], fit: Fitter, copied: bool = False, mend: bool = False
) -> Chosen:
    """Choose the arguments of `search` that are not `given`, and fit that search.

    With `mend` it is fitted again with the remedies of some checks that it fails.
    """
    remedies: dict[str, Any] = {}
    while True:
        chosen = choices({**given, **remedies}) | remedies
        arguments = with_run(given, chosen)
        request = _request(chosen | arguments, copied)
        if remedies and (checkpoint := request.options.checkpoint):
            request = request.changed(checkpoint=f"{checkpoint}.{list(remedies)[-1]}")
        result = _fit_with(arguments, chosen, request, fit)
        if not (mend and (remedy := _remedy(result.fit, chosen | arguments))):
            return result
        remedies |= remedy


def _fit_with(
    given: Mapping[str, Any], chosen: dict[str, Any], request: Request[SearchArguments], fit: Fitter
) -> Chosen:
    """Fit the request of these arguments on its best scale, with any breaks and with its note."""
    if settles_breaks(chosen | dict(given)):
        return on_best_scale(request, fit).noting(choice_note(given, chosen))
    on_scale = choosing_scale(request, fit)
    [(_, (model, draws), breaks)] = with_any_breaks(
        lambda request, _: on_scale(request), _has_events, request, np.ones(1, bool)
    )
    fitted = Fit(model, draws if breaks else replace(draws, breaks=()))
    return Chosen(fitted).noting(choice_note(given, chosen | {"breaks": breaks}))


def auto(y: Any, **arguments: Any) -> Result:
    """Search a series with the family, scale, trend, calendar effects and breaks chosen for you.

    Small whole numbers are taken as counts. Other series are fitted in levels, roots or logs, as
    suits them. The trend has a drift that can end. Weekly and finer series get swings that pass and
    outliers, and hourly ones passing shapes and unusual days. Trading days, Easter and leap years
    are searched where the dates allow, a country's holidays and recurring days where the values
    show them, and breaks unless a fit without them shows no sign of any. If the errors show a
    season in values without dates, one that changes smoothly, or autocorrelation, it fits again
    with that. The summary's last note says what was chosen, and gives the call of `search` with
    the same result.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        **arguments: Any of `search`, which then take the place of the choice. The run stops at
            `precision=0.03`, or 0.05 with outliers, unless another is given.

    Returns:
        The posterior over models, with the inclusion probabilities, events and forecasts.

    Examples:
        >>> result = smss.auto(smss.example("uk-coal")[:"1970"])
        >>> result.forecast(4).shape
        (4, 3)
    """
    # The checks between the fits have programs of their own.
    with showing_compilation(arguments.get("progress_bar", True)):
        return reported(automatic({"y": y, **arguments}, fit_request, copied=True, mend=True))
