"""A search whose arguments are chosen for the user."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smss_jax.api.search import search_request
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Chosen, Fit, Fitter, first_scale, on_best_scale
from smss_jax.inputs.series import as_frame, read_series
from smss_jax.model.priors.improper import Fractional
from smss_jax.results.checks import EVENTS, check_fit, missing_effects
from smss_jax.results.result import Result, fit_request, reported
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.options import Options
from smss_jax.specification.request import Request
from smss_jax.specification.search_terms import TooShortForPeriod

_RUN = {"precision": 0.03, "num_warmup": 150, "num_samples": 5000}

_DAMPING = 0.5
"""That of the semilocal slope. A known one forecasts as well as an unknown one, and is faster."""

_LARGEST_COUNTS = 50
"""Whole numbers with a larger median are as good as continuous, and may then take logs."""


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
    if given.get("volatility") or given.get("log") is True:
        return {}
    series = read_series(given["y"])
    values, kind = series.values[series.seen], np.asarray(as_frame(given["y"]).dropna()).dtype.kind
    if kind == "b" or given.get("link"):
        return {"family": "bernoulli"}
    if len(values) < 2 or not (np.isfinite(values) & (values >= 0)).all() or (values % 1).any():
        return {}
    # Counts vary at least as a Poisson does. Rounded readings, such as temperatures, vary less.
    varied = np.mean(np.diff(values) ** 2) / 2 > values.mean() / 3
    return (
        {"family": "negative_binomial"} if varied and np.median(values) <= _LARGEST_COUNTS else {}
    )


def _request(given: Mapping[str, Any], copied: bool = False) -> Request[SearchArguments]:
    """Return the request of `search` with these arguments, and the defaults for all others."""
    keywords = dict(given)
    request = search_request(keywords.pop("y"), keywords, "auto")
    return replace(request, arguments=request.arguments.copied()) if copied else request


def _choices(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that can be chosen before any fit. The user's own are left alone."""
    _request(given)
    chosen = _family(given)
    noisy = (dict(given) | chosen).get("family", "gaussian") in ("gaussian", "student_t")
    fractional = isinstance(given.get("slab"), Fractional)
    chosen |= {"log": "auto"} if noisy and not fractional else {}
    if "damping" not in given and given.get("trend", "semilocal") == "semilocal":
        chosen |= {"trend": "semilocal", "damping": _DAMPING}
    plain = chosen | dict(given) | {"log": False, "breaks": False}
    try:
        index = (model := Model(_request(plain))).job.index
    except TooShortForPeriod:
        if "period" in given:
            raise
        chosen["period"] = None
        index = (model := Model(_request(plain | {"period": None}))).job.index
    for effect in missing_effects(model, index):
        chosen[effect.argument] = "fixed" if effect.argument == "trading_days" else effect.value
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


def _note(given: Mapping[str, Any], chosen: Mapping[str, Any]) -> str:
    """Word what was chosen, and the call of `search` that gives the same result."""
    words = {
        "family": {"negative_binomial": "counts"}.get(
            chosen.get("family", ""), chosen.get("family")
        ),
        "log": "the likelier of logs and levels",
        "trend": "a semilocal trend",
        "period": "no season, since the series is short",
        "trading_days": "trading days",
        "leap_year": "leap years",
        "holidays": "Easter",
        "breaks": "breaks" if chosen.get("breaks") else "no breaks, since there is no sign of any",
    }
    said = ", ".join(str(words[name]) for name in chosen if name in words) or "nothing"
    every = {k: v for k, v in {**chosen, **given}.items() if k not in ("y", "progress_bar")}
    usual = SearchArguments(y=None).by_name() | vars(Options())
    shown = [
        _written(name, value)
        for name, value in every.items()
        if not (isinstance(value, numbers.Real | None) and value == usual[name])
    ]
    return f"Chosen automatically: {said}. The same as smss.search({', '.join(['y', *shown])})"


def _has_events(fit: Fit) -> bool:
    """Say whether a fit without breaks fails the check for them."""
    return bool(check_fit(fit).loc[EVENTS, "failed"])


def automatic(given: Mapping[str, Any], fit: Fitter, copied: bool = False) -> Chosen:
    """Choose the arguments of `search` that are not `given`, and fit that search."""
    chosen = _choices(given)
    own = _request(chosen | dict(given), copied)
    if "breaks" in given or isinstance(own.arguments.slab, Fractional):
        return on_best_scale(own, fit).noting(_note(given, chosen))
    # A normal model without breaks is many times faster, so it is tried first.
    if own.arguments.family == "gaussian" and not own.arguments.volatility:
        checkpoint = own.options.checkpoint
        plain = own.changed(checkpoint=checkpoint and f"{checkpoint}.plain")
        if not _has_events(first := fit(first_scale(plain)[0])):
            found = on_best_scale(plain, fit, first)
            if found.fit.model is first.model or not _has_events(found.fit):
                found = found._replace(
                    fit=found.fit._replace(draws=replace(found.fit.draws, breaks=()))
                )
                return found.noting(_note(given, chosen | {"breaks": False}))
    own = replace(own, arguments=replace(own.arguments, breaks=True))
    return on_best_scale(own, fit).noting(_note(given, chosen | {"breaks": True}))


def auto(y: Any, **arguments: Any) -> Result:
    """Search a series with the family, scale, trend, calendar effects and breaks chosen for you.

    Small whole numbers are taken as counts. Other series are fitted in logs and in levels, and
    forecasts pool the two. The trend is semilocal. Trading days, Easter and leap years are searched
    where the dates allow, and breaks unless a fit without them shows no sign of any. The summary's
    last note says what was chosen, and gives the call of `search` with the same result.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        **arguments: Any of `search`, which then take the place of the choice. The run stops at
            `precision=0.03` unless another is given.

    Returns:
        The posterior over models, with the inclusion probabilities, events and forecasts.

    Examples:
        >>> result = smss.auto(smss.example("uk-coal")[:"1970"])
        >>> result.forecast(4).shape
        (4, 3)
    """
    return reported(automatic({"y": y, **_RUN, **arguments}, fit_request, copied=True))
