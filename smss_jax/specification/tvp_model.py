"""The NumPyro model of a time-varying regression, in the user's units.

Its priors are those of standardised data: each is stretched by its coefficient's unit.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from smss_jax._jax import Values
from smss_jax.model.components.regression import regression
from smss_jax.model.families.base import Data
from smss_jax.model.priors.coefficients import PriorLike
from smss_jax.model.priors.shrinkage import Shrinkage
from smss_jax.model.priors.spike_slab import SpikeSlab
from smss_jax.posterior.draws import Padding
from smss_jax.specification.job import Job
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.search_terms import Term, break_terms

INTERCEPT = "intercept"


class TVPPriors(NamedTuple):
    """The priors of a `tvp`: of the scales, the initial values and the states' start variance."""

    scale: Any
    initial: Any
    start_variance: Any


def _stretched(prior: Any, units: np.ndarray, free: np.ndarray, masked: bool) -> PriorLike:
    """Return a prior for coefficients in these units, of which only the `free` may leave zero.

    A normal cannot hold a coefficient at zero. So if any may be `masked`, a centred normal becomes
    a spike and slab whose probabilities are 0 or 1.
    """
    if isinstance(prior, dist.Normal) and masked and not np.any(prior.loc):
        prior = SpikeSlab(prior.scale, 1.0)
    if isinstance(prior, Shrinkage):
        return replace(prior, scale=prior.scale * units * free)
    if isinstance(prior, SpikeSlab):
        return replace(prior, scale=prior.scale * units, probability=prior.probability * free)
    if isinstance(prior, dist.Normal):
        return dist.Normal(np.asarray(prior.loc) * units, np.asarray(prior.scale) * units)
    if isinstance(prior, dist.InverseGamma):
        rates = np.asarray(prior.rate) * units**2 * free
        # A rate of zero, which NumPyro would refuse, marks a scale that is held at zero.
        with numpyro.validation_enabled(False):
            return dist.InverseGamma(prior.concentration, rates)
    raise TypeError(
        "A prior of tvp must be smss.DoubleGamma(), Lasso(), TripleGamma(), Horseshoe(), "
        f"SpikeSlab(), dist.Normal or dist.InverseGamma, not {prior!r}."
    )


@dataclass(frozen=True)
class TVPModel:
    """The NumPyro model of a `tvp`, which takes the series as its one argument."""

    likelihood: Likelihood
    regressors: pd.DataFrame
    """Centred, if there is an intercept."""
    priors: TVPPriors
    centres: np.ndarray | None
    offset: float
    zeros: tuple = ()
    """The labels of the coefficients that the user holds at zero."""
    varying: tuple = ()
    """The labels of those that may change."""
    breaks: tuple[Term, ...] = ()

    def with_breaks(self, kinds: Any, max_events: int, edition: int) -> "TVPModel":
        """Return the model with the events that the argument `breaks` asks for."""
        # The intercept's jump is a level shift.
        level = self.centres is not None and INTERCEPT in self.varying
        jumping = [name for name in self.varying if not (level and name == INTERCEPT)]
        if isinstance(kinds, bool | np.bool_) and kinds:
            kinds = ["pulse", "transient", *["level"] * level, *["coefficient"] * bool(jumping)]
        frame = self.regressors[jumping] if jumping else None
        terms = break_terms(self.likelihood.series, kinds, max_events, (), frame, edition)
        return replace(self, breaks=tuple(terms))

    def _predictor(self, prefix: str, _: Values) -> Values:
        """Declare the regression of one predictor, and return it with the offset added."""
        scale, initial, start = self.priors
        mean = self.offset + regression(
            f"{prefix}beta", self.regressors, initial=initial, scale=scale, start_variance=start
        )
        return sum((term.make(prefix + term.name) for term in self.breaks), mean)

    def __call__(self, y: Values = None) -> None:
        self.likelihood.sample(self._predictor, y)

    def job(self, *notes: str) -> Job:
        """Return the model's job, with the centring that its results must undo."""
        job = self.likelihood.job(self, *notes, centring=(True, self.centres, self.offset))
        return replace(job, zeros=self.zeros)


def _typical_predictor(likelihood: Likelihood) -> float:
    """Return the predictor that fits the series' average, to which the intercept is shrunk."""
    seen, link = likelihood.series.seen, likelihood.family.link
    if link == "softmax":
        return 0.0
    total = likelihood.series.values[seen].sum()
    size = np.broadcast_to(likelihood.size, seen.shape)[seen].sum()
    if link == "identity":
        return float(total / size)
    guess = float(likelihood.family.guess(Data(total, size)).response)
    return guess - np.log(size) if link == "log" and size else guess


def listed(names: Any) -> list:
    """Return None, one name or several names as a list."""
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def tvp_model(
    likelihood: Likelihood,
    regressors: pd.DataFrame | None,
    priors: TVPPriors,
    intercept: bool,
    zeros: Collection[Any],
    constant: Collection[Any],
    width: int | None = None,
) -> TVPModel:
    """Return the model of a `tvp`, with its priors stretched from standardised data to the user's.

    With an intercept, the regressors are centred. Columns of zeros are added up to `width`, so that
    models can share a compilation.
    """
    seen, centres, offset = likelihood.series.seen, None, 0.0
    if regressors is None:
        regressors = pd.DataFrame(index=range(len(seen)))
    if intercept:
        if INTERCEPT in regressors:
            raise ValueError(
                f"A regressor is called {INTERCEPT!r}. Drop it, or pass intercept=False."
            )
        means, offset = regressors[seen].mean(), _typical_predictor(likelihood)
        regressors = (regressors - means) * (regressors[seen].nunique() > 1)
        regressors.insert(0, INTERCEPT, 1.0)
        centres = np.append(0, means.to_numpy(float))
    zeros, constant = listed(zeros), listed(constant)
    if unknown := [name for name in (*zeros, *constant) if name not in regressors]:
        raise ValueError(f"{unknown} are not among the coefficients {list(regressors)}.")
    if intercept and INTERCEPT in zeros:
        raise ValueError("To leave out the intercept, pass intercept=False.")
    padding = [Padding(i) for i in range(regressors.shape[1], width or 0)]
    labels = pd.Index([*regressors, *padding], dtype=object, tupleize_cols=False)
    if not len(labels):
        raise ValueError("There is no regressor and no intercept. Give one or the other.")
    used = np.array([label not in (*zeros, *padding) for label in labels])
    values = np.pad(regressors.to_numpy(float), ((0, 0), (0, len(padding)))) * used

    y = likelihood.series.values[seen]
    spread = np.sqrt(np.mean((y - offset) ** 2)) if likelihood.has_noise else 1.0
    sizes = np.sqrt(np.mean(values[seen] ** 2, axis=0))
    units, masked = spread / np.where(sizes > 0, sizes, 1), bool(width or zeros or constant)
    initial = priors.initial
    if initial is None:
        inverse = isinstance(priors.scale, dist.InverseGamma)
        initial = dist.Normal(0.0, np.sqrt(10)) if inverse else priors.scale
    priors = priors._replace(
        scale=_stretched(priors.scale, units, used & ~labels.isin(constant), masked),
        initial=_stretched(initial, units, used, masked),
    )
    frame = pd.DataFrame(values, columns=labels)
    varying = tuple(labels[(sizes > 0) & ~labels.isin(constant)])
    return TVPModel(likelihood, frame, priors, centres, offset, tuple(zeros), varying)


def lagged(name: Hashable, lag: int) -> Hashable:
    """Return the label of a series as a regressor in a system of equations."""
    return f"{name}.l{lag}" if lag else name
