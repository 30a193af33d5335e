"""The NumPyro model of a search: its terms under the default or the published priors."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax.modelling.arrays import Values, namespace
from smss_jax.modelling.noise import noise
from smss_jax.modelling.priors import INDICATOR, Flat, Fractional, PriorLike, SpikeSlab
from smss_jax.modelling.recording import Call, record_model
from smss_jax.workflows.search_terms import Term

ModelPrior = str | float | Mapping[str, float] | None

_MOST_EXPECTED = 5
"""By default, at most this many regressors are expected to be present, and as many to vary."""


@dataclass(frozen=True)
class SearchModel:
    """Call it with the series, as any NumPyro model."""

    terms: tuple[Term, ...]
    variance: float
    """That of the series."""
    slab: float | Fractional | None
    flat: frozenset[str]
    pooled: bool = False
    probabilities: dict[str, np.ndarray] = field(default_factory=dict)
    """For each indicator site; NaN where the beta-binomial prior applies."""

    def _prior(self, term: Term, role: str, sigma: Values, rates: dict[str, Values]) -> PriorLike:
        if role == "initial" and term.name in self.flat:
            return Flat()
        probability = self.probabilities.get(f"{term.name}_{INDICATOR[role]}", 0.5)
        if self.pooled and np.isnan(probability).any():
            rate = rates[INDICATOR[role]]
            probability = namespace(rate).where(np.isnan(probability), rate, probability)
        if isinstance(self.slab, Fractional):
            return Fractional(self.slab.fraction, probability)
        if self.slab is None:
            return SpikeSlab(term.width * sigma, probability, df=1)
        return SpikeSlab(math.sqrt(self.slab) * sigma, probability)

    def __call__(self, y: Values = None) -> None:
        published = self.slab is not None
        sigma = noise(
            "sigma",
            0.75 * self.variance if published else dist.HalfCauchy(math.sqrt(self.variance)),
        )
        rates = {}
        for kind in INDICATOR.values() if self.pooled else ():
            if any(np.isnan(p).any() for k, p in self.probabilities.items() if k.endswith(kind)):
                rates[kind] = numpyro.sample(f"{kind}_rate", dist.Beta(1.0, 1.0))
        mean = sum(
            term.make(term.name, **{r: self._prior(term, r, sigma, rates) for r in term.roles})
            for term in self.terms
        )
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def _indicators(model: SearchModel) -> dict[str, np.ndarray]:
    """Each indicator site, with the names of its elements as a `Result` lists them."""
    found = {}
    for declared in record_model(Call(model, (0.0,), {}), {}).components.values():
        for role in set(INDICATOR.values()) & set(declared.sites):
            site, labels = declared.sites[role], declared.definition.labels.get(role)
            names = site.name if labels is None else [f"{site.name}[{each}]" for each in labels]
            found[site.name] = np.array(names)
    return found


def search_model(
    terms: list[Term],
    variance: float,
    slab: float | Fractional | None,
    keep: Collection[str],
    model_prior: ModelPrior,
    hold: Mapping[str, int],
) -> SearchModel:
    """Check the arguments of `search` that choose its priors, and make its model."""
    if not (
        slab is None
        or isinstance(slab, Fractional)
        or (isinstance(slab, numbers.Real) and 0 < slab < math.inf)
    ):
        raise ValueError(f"slab must be None, a positive number or smss.Fractional, not {slab!r}.")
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
    if not all(
        isinstance(p, numbers.Real) and 0 <= float(p) <= 1 for p in (even, *chosen.values())
    ):
        raise ValueError(f"model_prior needs probabilities between 0 and 1, not {model_prior!r}.")
    pooled = model_prior == "beta_binomial"

    model = SearchModel(tuple(terms), variance, slab, frozenset(["level", *keep]))
    sites = _indicators(model)
    probabilities = {
        site: np.full(names.shape, np.nan if pooled else even, float)
        for site, names in sites.items()
    }
    for site, names in sites.items():
        if default and site in ("regression_present", "regression_varies"):
            probabilities[site][:] = min(even, _MOST_EXPECTED / names.size)
    # Whole sites first, so that a value for one element overrides that of its site.
    for values in (chosen, hold):
        for name in sorted(values, key=lambda name: name not in sites):
            matches = {site: (names == name) | (site == name) for site, names in sites.items()}
            if not any(map(np.any, matches.values())):
                raise ValueError(
                    f"{name!r} is not among the indicators of this search: {sorted(sites)}."
                )
            for site, match in matches.items():
                probabilities[site][match] = values[name]
    return replace(model, pooled=pooled, probabilities=probabilities)
