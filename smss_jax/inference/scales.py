"""Fit a series on both scales, its levels and its logs, and weigh one against the other.

The steps are written for many series at once, of which boolean masks pick some. One series is a
batch of one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import expit

from smss_jax._jax import Values
from smss_jax._jax.order import seen_first, seen_quantile
from smss_jax.compare.logs import BRIDGE_DRAWS, log_bayes_factor
from smss_jax.inference.model import Model
from smss_jax.inputs.series import read_series
from smss_jax.model.priors.improper import Fractional
from smss_jax.posterior.draws import Draws
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.request import Request

NOT_POSITIVE = "Not all values are positive, so logs were not tried."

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


class Scales(NamedTuple):
    """For each series, whether it is first fitted in logs, and whether the other scale follows."""

    logs: np.ndarray
    both: np.ndarray


class Contest(NamedTuple):
    """The fits that the series `which` end with. Arrays have an entry for every series."""

    which: np.ndarray
    fit: Any
    rival: Any = None
    log_odds: Any = None
    """Those of the rival, followed by their error."""
    error: Any = None


class Searches(Protocol):
    """One series or many, and the means to fit those that a mask picks."""

    def fit(self, request: Request[SearchArguments], logs: np.ndarray, which: np.ndarray) -> Any:
        """Fit each series in logs or in levels, as `logs` says."""

    def log_odds(self, first: Any, second: Any, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log odds of the scale of the `second` fit, and their error."""


def chance_of(log_odds: Values, error: Values) -> tuple[Values, Values]:
    """Return the probability that has these log odds, and its Monte Carlo error."""
    # Far from one half, the range that the error allows says more than its slope there does.
    return expit(log_odds), (expit(log_odds + error) - expit(log_odds - error)) / 2


def scale_table(logged: bool, rival: Rival | None) -> pd.DataFrame:
    """Return the table of `Result.scale_choice`."""
    odds, error, weight = rival[1:] if rival else (-np.inf, 0.0, 0.0)
    rows = [(*chance_of(-odds, error), 1 - weight), (*chance_of(odds, error), weight)]
    index = pd.Index(["levels", "logs"], name="scale")
    return pd.DataFrame(rows[:: -1 if logged else 1], index, ["probability", "mcse", "weight"])


def rival_weight(log_odds: Values, num_observed: Values) -> Values:
    """Return the share in a forecast of the less likely scale, whose log odds are these."""
    return expit(-4 * np.maximum(-log_odds / num_observed - _DECISIVE, 0))


def _guess_logs(values: np.ndarray) -> np.ndarray:
    """Guess whether logs fit better, by a Laplace likelihood of the changes with its Jacobian."""
    logs = np.log(values := seen_first(values))
    spreads = [
        np.nanmean(abs(each - seen_quantile(each)), 1) for each in map(np.diff, (values, logs))
    ]
    return spreads[1] * np.exp(np.nanmean(logs, 1)) < spreads[0]


def tries_logs(given: SearchArguments) -> bool:
    """Say whether a search leaves the choice of its scale to the data."""
    if not (isinstance(given.log, str) and given.log == "auto"):
        return False
    if given.family not in ("gaussian", "student_t"):
        return False
    if isinstance(given.slab, Fractional):
        raise ValueError(
            "log='auto' compares marginal likelihoods, which a Fractional prior lacks. Give "
            "log=True or log=False."
        )
    return True


def guessed_scales(values: np.ndarray) -> Scales:
    """Return the scales to try for series with the axes (series, time), and NaN in gaps."""
    # A series that cannot be fitted at all gets its error from the fit.
    both = ((~np.isnan(values)).sum(1) > 1) & ~((values <= 0) | np.isinf(values)).any(1)
    logs = both.copy()
    if both.any():
        logs[both] = _guess_logs(values[both])
    return Scales(logs, both)


def _briefly(request: Request[SearchArguments]) -> Request[SearchArguments]:
    """Return the request of a run that suffices for the odds and for a pool."""
    options = request.options
    return request.changed(
        checkpoint=options.checkpoint and f"{options.checkpoint}.brief",
        num_chains=min(options.num_chains, 2),
        num_warmup=min(options.num_warmup, 100 if options.precision else 250),
        num_samples=min(options.num_samples, 150 if options.precision else 1000),
        precision=None,
    )


def contests(
    searches: Searches,
    request: Request[SearchArguments],
    scales: Scales,
    which: np.ndarray,
    first: Any = None,
) -> list[Contest]:
    """Fit some series on their first scale, unless `first` is that fit, and then on any other.

    The other gets a brief run, and a whole one where it proves the likelier.
    """
    if not which.any():
        return []
    first = first or searches.fit(request, scales.logs, which)
    ends = [Contest(which & ~scales.both, first)]
    if (both := which & scales.both).any():
        second = searches.fit(_briefly(request), ~scales.logs, both)
        odds, error = searches.log_odds(first, second, both)
        ends.append(Contest(both & (odds <= 0), first, second, odds, error))
        if (turned := both & (odds > 0)).any():
            ends.append(
                Contest(turned, searches.fit(request, ~scales.logs, turned), first, -odds, error)
            )
    return [contest for contest in ends if contest.which.any()]


class OneSeries:
    """The `Searches` of the series of one request."""

    def __init__(self, request: Request[SearchArguments], fit: Fitter) -> None:
        self._fit, self.everything = fit, np.ones(1, bool)
        self.scales, self._notes = Scales(~self.everything, ~self.everything), list[str]()
        if tries_logs(request.arguments):
            self.scales = guessed_scales(read_series(request.arguments.y).values[None])
            self._notes = [] if self.scales.both[0] else [NOT_POSITIVE]

    def fit(self, request: Request[SearchArguments], logs: np.ndarray, which: np.ndarray) -> Fit:
        """Fit the series. A scale that the request names is left as it is."""
        given, checkpoint = request.arguments, request.options.checkpoint
        if isinstance(given.log, str) and given.log == "auto":
            request = replace(request, arguments=replace(given, log=bool(logs[0])))
        if checkpoint and self.scales.both[0]:
            request = request.changed(checkpoint=f"{checkpoint}.{'logs' if logs[0] else 'levels'}")
        return self._fit(request)

    def log_odds(self, first: Fit, second: Fit, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log odds of the second fit's scale, from even prior odds, and their error."""
        sign, layout = -1 if first.draws.observed.logged else 1, first.model.traced.layout
        levels, logs = (first, second)[::sign]
        with_states = bool(layout.family.uniforms or layout.volatility)
        sites = (each.draws.spread(BRIDGE_DRAWS, with_states) for each in (levels, logs))
        odds, error = log_bayes_factor(levels.model.traced.system, logs.model.traced.system, *sites)
        return np.array([sign * odds]), np.array([error])

    def chosen(self, contest: Contest) -> Chosen:
        """Return the fits that the series ends with."""
        if not contest.rival:
            return Chosen(contest.fit).noting(*self._notes) if self._notes else Chosen(contest.fit)
        odds, error = float(contest.log_odds[0]), float(contest.error[0])
        weight = rival_weight(odds, contest.rival.model.traced.system.data.num_observed)
        return Chosen(contest.fit, Rival(contest.rival, odds, error, float(weight)))


def on_best_scale(request: Request[SearchArguments], fit: Fitter) -> Chosen:
    """Fit a request of `search`, on both scales if its `log` is "auto"."""
    series = OneSeries(request, fit)
    return series.chosen(*contests(series, request, series.scales, series.everything))
