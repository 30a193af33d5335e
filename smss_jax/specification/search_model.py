"""The NumPyro model of a search: its terms under the default or the published priors."""

import itertools
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax import Values, namespace
from smss_jax.model.priors.coefficients import INDICATOR, PriorLike
from smss_jax.model.priors.falling import Falling
from smss_jax.model.priors.improper import Flat, Fractional
from smss_jax.model.priors.spike_slab import SpikeSlab
from smss_jax.specification.arguments import ModelPrior
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.search_terms import Term
from smss_jax.tracing.probing import PlainForm
from smss_jax.tracing.recording import Call, record_model

_MOST_EXPECTED = 5
"""By default, at most this many regressors are expected to be present, and as many to vary."""

_PATTERN_SHARE = 0.4
"""The typical size of a pattern's first harmonic, in standard deviations of the series; or behind a
link, in its units."""


@dataclass(frozen=True)
class SearchModel:
    """The NumPyro model of a search, which takes the series as its one argument."""

    terms: tuple[Term, ...]
    likelihood: Likelihood
    slab: float | Fractional | None
    flat: frozenset[str]
    pooled: bool = False
    probabilities: dict[str, np.ndarray] = field(default_factory=dict)
    """For each indicator site; NaN where the beta-binomial prior applies."""

    def _prior(
        self, term: Term, role: str, prefix: str, sigma: Values, rates: dict[str, Values]
    ) -> PriorLike:
        """Return the prior of a term's "initial" values or of its "scale", as `role` says.

        `rates` holds the common inclusion probabilities of the beta-binomial prior.
        """
        if role == "probability":
            # Outliers have an indicator but no coefficients, and share no inclusion rate.
            given = self.probabilities.get(f"{prefix}{term.name}_present", 0.5)
            return float(np.nan_to_num(given, nan=0.5))
        if role == "initial" and term.name in self.flat:
            return Flat()
        probability = self.probabilities.get(f"{prefix}{term.name}_{INDICATOR[role]}", 0.5)
        if self.pooled and np.isnan(probability).any():
            rate = rates[INDICATOR[role]]
            probability = namespace(rate).where(np.isnan(probability), rate, probability)
        if role == "initial" and term.falls:
            # A pattern is as large as the series' spread suggests, however small the noise is.
            likelihood = self.likelihood
            spread = np.nanstd(likelihood.series.values) if likelihood.has_noise else 1.0
            return Falling(_PATTERN_SHARE * spread * term.width, probability)
        if isinstance(self.slab, Fractional):
            return Fractional(self.slab.fraction, probability)
        if self.slab is None:
            width = term.width * (term.scale_share if role == "scale" else 1)
            return SpikeSlab(width * sigma, probability, 1 if self.likelihood.has_noise else None)
        return SpikeSlab(math.sqrt(self.slab) * sigma, probability)

    def _predictor(self, prefix: str, sigma: Values) -> Values:
        """Declare any inclusion rates and all terms of one predictor, and return their sum."""
        rates = {}
        for kind in INDICATOR.values() if self.pooled else ():
            sites = [f"{prefix}{term.name}_{kind}" for term in self.terms]
            if any(np.isnan(self.probabilities.get(site, 0)).any() for site in sites):
                rates[kind] = numpyro.sample(f"{prefix}{kind}_rate", dist.Beta(1.0, 1.0))
        return sum(
            term.make(
                prefix + term.name,
                **{role: self._prior(term, role, prefix, sigma, rates) for role in term.roles},
            )
            for term in self.terms
        )

    @property
    def plain(self) -> PlainForm | None:
        """The model's form, if that is plain."""
        return None if self.pooled else self.likelihood.plain_form(relative=True)

    def __call__(self, y: Values = None) -> None:
        self.likelihood.sample(self._predictor, y, published=self.slab is not None)


def _indicators(model: SearchModel) -> dict[str, np.ndarray]:
    """Return each indicator site, with the names of its elements as a `Result` lists them."""
    found = {}
    for declared in record_model(Call(model, (0.0,), {}), {}).components.values():
        for role in set(INDICATOR.values()) & set(declared.sites):
            site, labels = declared.sites[role], declared.definition.labels.get(role)
            names = site.name if labels is None else [f"{site.name}[{each}]" for each in labels]
            found[site.name] = np.array(names)
    return found


def check_slab(slab: float | Fractional | None) -> float | Fractional | None:
    """Return the argument `slab`, or refuse one that is not valid."""
    positive = isinstance(slab, numbers.Real) and 0 < slab < math.inf
    if not (slab is None or isinstance(slab, Fractional) or positive):
        raise ValueError(f"slab must be None, a positive number or smss.Fractional, not {slab!r}.")
    return slab


def search_model(
    terms: list[Term],
    likelihood: Likelihood,
    slab: float | Fractional | None,
    keep: Collection[str],
    model_prior: ModelPrior,
    hold: Mapping[str, int],
) -> SearchModel:
    """Check the arguments of `search` that choose its priors, and make its model."""
    check_slab(slab)
    if not isinstance(hold, Mapping):
        raise TypeError("hold needs a value for each indicator, as in {'slope_varies': 0}.")
    keep = [keep] if isinstance(keep, str) else list(keep or ())
    keepable = [term.name for term in terms if "initial" in term.roles]
    if unknown := [name for name in keep if name not in keepable]:
        raise ValueError(
            f"keep names {unknown}, but the components that can be kept are {keepable}."
        )
    if bad := {name: value for name, value in hold.items() if value not in (0, 1)}:
        raise ValueError(f"hold needs 0 or 1 for each indicator, not {bad}.")

    chosen = dict(model_prior) if isinstance(model_prior, Mapping) else {}
    even = slab.probability if isinstance(slab, Fractional) else 0.5
    default = model_prior is None or isinstance(model_prior, Mapping)
    if isinstance(model_prior, str):
        if model_prior not in ("uniform", "beta_binomial"):
            raise ValueError(
                "model_prior must be None, 'uniform', 'beta_binomial', a probability, or "
                f"probabilities by indicator, not {model_prior!r}."
            )
    elif not default:
        even = model_prior
    given = even, *chosen.values()
    if not all(isinstance(p, numbers.Real) and 0 <= float(p) <= 1 for p in given):
        raise ValueError(f"model_prior needs probabilities between 0 and 1, not {model_prior!r}.")
    pooled = model_prior == "beta_binomial"

    model = SearchModel(tuple(terms), likelihood, slab, frozenset(["level", *keep]))
    sites = _indicators(model)
    usual, prefixes = np.nan if pooled else even, likelihood.prefixes
    probabilities = {site: np.full(names.shape, usual, float) for site, names in sites.items()}
    for prefix, kind in itertools.product(prefixes if default else (), INDICATOR.values()):
        if (own := probabilities.get(f"{prefix}regression_{kind}")) is not None:
            own[:] = min(even, _MOST_EXPECTED / own.size)
    for prefix, term in itertools.product(prefixes if default else (), terms):
        names = (f"{prefix}{term.name}_{kind}" for kind in INDICATOR.values())
        for site in (name for name in names if term.probability and name in probabilities):
            probabilities[site][...] = term.probability
    # The narrower name comes later and so prevails: one element, or one category.
    for values in (chosen, hold):
        for name in sorted(values, key=lambda name: (str(name).endswith("]"), len(str(name)))):
            meant = [name, *(f"{prefix}{name}" for prefix in prefixes)]
            matches = {k: np.isin(names, meant) | (k in meant) for k, names in sites.items()}
            if not any(map(np.any, matches.values())):
                raise ValueError(
                    f"{name!r} is not among the indicators of this search: {sorted(sites)}."
                )
            for site, match in matches.items():
                probabilities[site][match] = values[name]
    return replace(model, pooled=pooled, probabilities=probabilities)
