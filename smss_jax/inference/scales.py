"""Fit a series on both scales, its levels and its logs, and weigh one against the other."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from smss_jax.compare.logs import log_bayes_factor
from smss_jax.inference.model import Model
from smss_jax.inputs.series import read_series
from smss_jax.model.priors.improper import Fractional
from smss_jax.posterior.draws import Draws
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.request import Request

_BRIDGE_DRAWS = 64

_DECISIVE = 1.0
"""The two scales weigh alike in a forecast up to this log Bayes factor for each value. Weights that
follow the probabilities forecast worse."""


class Fit(NamedTuple):
    """A model with its draws."""

    model: Model
    draws: Draws


class Rival(NamedTuple):
    """The fit on the less likely scale, which forecasts pool with that on the likelier one."""

    fit: Fit
    log_odds: float
    """Those of the rival, which are at most zero but for Monte Carlo error."""
    error: float
    weight: float
    """The rival's share in a forecast."""


class Chosen(NamedTuple):
    """What an entry point has fitted."""

    fit: Fit
    rival: Rival | None = None

    def noting(self, *notes: str) -> "Chosen":
        """Return the same with further notes for its summary."""
        draws = replace(self.fit.draws, notes=(*self.fit.draws.notes, *notes))
        return self._replace(fit=self.fit._replace(draws=draws))


Fitter = Callable[[Request[SearchArguments]], Fit]


def scale_table(logged: bool, rival: Rival | None) -> pd.DataFrame:
    """Return the table of `Result.scale_choice`."""
    odds, error, weight = rival[1:] if rival else (-np.inf, 0.0, 0.0)
    # Far from one half, the range that the error allows says more than its slope there does.
    mcse = (expit(odds + error) - expit(odds - error)) / 2
    rows = [(expit(-odds), mcse, 1 - weight), (expit(odds), mcse, weight)]
    index = pd.Index(["levels", "logs"], name="scale")
    return pd.DataFrame(rows[:: -1 if logged else 1], index, ["probability", "mcse", "weight"])


def _guess_logs(values: np.ndarray) -> bool:
    """Guess whether logs fit better, by a Laplace likelihood of the changes with its Jacobian."""
    logs = np.log(values)
    spreads = [np.abs(each - np.median(each)).mean() for each in map(np.diff, (values, logs))]
    return bool(spreads[1] * np.exp(logs.mean()) < spreads[0])


def _on_scale(
    request: Request[SearchArguments], logs: bool, brief: bool
) -> Request[SearchArguments]:
    """Return the request on one scale. A `brief` run suffices for the odds and for a pool."""
    options = request.options
    name = f".{'logs' if logs else 'levels'}{'.brief' * brief}"
    request = request.changed(checkpoint=options.checkpoint and f"{options.checkpoint}{name}")
    if brief:
        request = request.changed(
            checkpoint=request.options.checkpoint,
            num_chains=min(options.num_chains, 2),
            num_warmup=min(options.num_warmup, 100 if options.precision else 250),
            num_samples=min(options.num_samples, 150 if options.precision else 1000),
            precision=None,
        )
    return replace(request, arguments=replace(request.arguments, log=logs))


def _log_odds(levels: Fit, logs: Fit) -> tuple[float, float]:
    """Return the log odds of logs against levels, from even prior odds, and their error."""
    layout = logs.model.traced.layout
    with_states = bool(layout.family.uniforms or layout.volatility)
    sites = (each.draws.spread(_BRIDGE_DRAWS, with_states) for each in (levels, logs))
    return log_bayes_factor(levels.model.traced.system, logs.model.traced.system, *sites)


def _weight(rival: Fit, odds: float) -> float:
    """Return the share in a forecast of the less likely scale, whose log odds are these."""
    excess = max(-odds / rival.model.traced.system.data.num_observed - _DECISIVE, 0)
    return float(expit(-4 * excess))


def first_scale(
    request: Request[SearchArguments],
) -> tuple[Request[SearchArguments], bool, list[str]]:
    """Return the request to fit first, whether the other scale is to follow, and any note."""
    given = request.arguments
    if not (isinstance(given.log, str) and given.log == "auto"):
        return request, False, []
    levels = replace(request, arguments=replace(given, log=False))
    if given.family not in ("gaussian", "student_t"):
        return levels, False, []
    if isinstance(given.slab, Fractional):
        raise ValueError(
            "log='auto' compares marginal likelihoods, which a Fractional prior lacks. Give "
            "log=True or log=False."
        )
    series = read_series(given.y)
    values = series.values[series.seen]
    # A series that cannot be fitted at all gets its error from the fit.
    if len(values) < 2 or not (np.isfinite(values).all() and (values > 0).all()):
        return levels, False, ["Not all values are positive, so logs were not tried."]
    return _on_scale(request, _guess_logs(values), brief=False), True, []


def on_best_scale(
    request: Request[SearchArguments], fit: Fitter, first: Fit | None = None
) -> Chosen:
    """Fit a request of `search`, on both scales if its `log` is "auto".

    `first` is the fit of its `first_scale`, if that is at hand.
    """
    own, both, notes = first_scale(request)
    first = first or fit(own)
    if not both:
        return Chosen(first).noting(*notes)
    logs = own.arguments.log
    second = fit(_on_scale(request, not logs, brief=True))
    odds, error = _log_odds(*((second, first) if logs else (first, second)))
    odds = -odds if logs else odds
    if odds > 0:
        first, second, odds = fit(_on_scale(request, not logs, brief=False)), first, -odds
    return Chosen(first, Rival(second, float(odds), error, _weight(second, odds)))
