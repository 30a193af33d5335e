"""Find out, by running a model at many values, how its parts depend on one another."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from smss_jax._jax import Values, as_float
from smss_jax.model.distributions import unwrap
from smss_jax.model.families import families_of
from smss_jax.model.families.base import Family
from smss_jax.model.priors.noise import noise_prior
from smss_jax.ssm.layout import Outcome
from smss_jax.tracing.linearity import MAGNITUDES, Equations, Linearity, close
from smss_jax.tracing.recording import Call, Record, SeveralSeries, record_model

_NUMERIC = (jax.Array, np.ndarray, np.generic, int, float)

Fact = tuple[str, str]
"""A site, and the name of one of the arrays that the model gives it."""


class Dependence(NamedTuple):
    """The roles that probing finds."""

    equations: Equations
    noise: str | None
    dispersion: tuple[str, float] | None
    """The site, and the power of it, to which the family's dispersion is proportional."""
    relative: frozenset[str]
    """The sites whose prior scale is a multiple of the noise."""
    pools: tuple[tuple[str, frozenset[tuple[str, int]]], ...]
    """Each Beta site that is an inclusion probability, with its coefficient sites and blocks."""


def numbers_of(fn: dist.Distribution | None) -> list[Values]:
    """Return the arrays among the attributes of a distribution, which need not declare them."""
    held = jax.tree.leaves(getattr(fn, "__dict__", None))
    return [value for value in held if isinstance(value, _NUMERIC)]


def facts_of(record: Record) -> dict[Fact, np.ndarray]:
    """Collect every array that one run of a model gave its sites and components."""
    facts = {}
    for name, (definition, sites, *_) in record.components.items():
        facts.update({(name, key): value for key, value in definition.matrices._asdict().items()})
        facts.update({(site.name, "value"): site.value for site in sites.values() if site.given})
        for role in ("initial", "scale"):
            if prior := getattr(definition, role):
                for key in ("loc", "scale", "df", "fraction", "probability"):
                    # A shrinkage prior is never taken to be a multiple of the noise.
                    own = key if prior.law.traits.follows_noise or key != "scale" else "unit"
                    facts[sites[role].name, own] = getattr(prior, key)
                leaves = enumerate(numbers_of(prior.distribution))
                facts.update({(sites[role].name, f"parameter {i}"): x for i, x in leaves})
        facts.update({(name, key): value for key, value in definition.settings.items()})
        if breaks := definition.breaks:
            arrays = breaks.shapes._asdict() | breaks.prior._asdict()
            facts.update({(name, key): value for key, value in arrays.items()})
        if outliers := definition.outliers:
            facts.update({(name, key): value for key, value in outliers.prior._asdict().items()})
    for name, site in record.sites.items():
        fn, facts[name, "mask"] = unwrap(site.fn)
        if site.given:
            facts[name, "value"] = site.value
        if family := next(iter(families_of(fn)), None):
            facts[name, "loc"] = family.predictor(fn)
            _, size, dispersion = family.read(fn, np.zeros(()))
            facts[name, family.size_name], facts[name, "dispersion"] = size, dispersion
        else:
            facts.update({(name, f"parameter {i}"): x for i, x in enumerate(numbers_of(fn))})
    return {key: as_float(value) for key, value in facts.items() if value is not None}


def changed_facts(before: dict[Fact, np.ndarray], after: dict[Fact, np.ndarray]) -> list[Fact]:
    """Return the facts that differ between two runs, or that only one of them has."""
    return [
        key
        for key in {**before, **after}
        if key not in before
        or key not in after
        or not np.array_equal(before[key], after[key], equal_nan=True)
    ]


class Prober:
    """A model at one random point, and the checks made around it."""

    def __init__(self, call: Call, seed: int) -> None:
        self.call, self.rng = call, np.random.default_rng(seed)
        self.record = record_model(call, {}, seed)
        self.latent = {name: s.value for name, s in self.record.sites.items() if not s.given}
        self.point = {**self.latent, **self._contributions(1.0)}

    def _contributions(self, magnitude: float) -> dict[str, np.ndarray]:
        """Draw a path of white noise of this size for each component of the predictor."""
        return {
            name: magnitude * self.rng.standard_normal(len(declared.definition.matrices.design))
            for name, declared in self.record.components.items()
            if name in self.record.additive
        }

    def _volatile(self) -> str | None:
        """Find the site whose scale is a multiple of the model's volatility, if it has one."""
        if not (names := self.record.volatilities):
            return None
        base = self._facts_at({})
        n = len(self.record.components[names[0]].definition.matrices.design)
        paths = [size * self.rng.lognormal(size=n) for size in MAGNITUDES]
        probes = [self._facts_at({names[0]: path}) for path in paths]
        changed = list({fact for facts in probes for fact in changed_facts(base, facts)})
        if len(names) == len(changed) == 1 and (fact := changed[0])[1] == "scale":
            site = self.record.sites.get(fact[0])
            if site and site.given and np.shape(site.value) == (n,):
                pairs = zip(probes, (base[fact] * path for path in paths), strict=True)
                if all(close(facts[fact], expected, expected) for facts, expected in pairs):
                    return fact[0]
        raise ValueError(
            f"The volatility {' and '.join(map(repr, names))} must be the standard deviation of "
            "the observed Normal or StudentT site, of the same length, or a known multiple of it. "
            "A model can have one, and nothing else may depend on it."
        )

    def _facts_at(self, values: Mapping[str, Values]) -> dict[Fact, np.ndarray]:
        """Run the model with some values changed, and return its facts."""
        return facts_of(record_model(self.call, {**self.point, **values}))

    def dependence(self, taken: Collection[str]) -> Dependence:
        """Find the roles of the sites. Those in `taken` belong to another kernel."""
        observed = self._observed()
        equations = Linearity(self.call, self.record, self.latent, self.rng).equations(observed)
        sites = [
            {site.name for name in names for site in self.record.components[name].sites.values()}
            for _, names in equations
        ]
        noise, dispersion, relative, pools = None, None, frozenset[str](), []
        for name in self.latent:
            site = self.record.sites[name]
            fn = site.fn
            if name in taken or site.scaled or site.parameter:
                continue
            steady = noise is None and not self.record.volatilities
            if steady and noise_prior(fn) and (found := self._multiples(name, observed)):
                noise, relative = name, found - {observed}
            elif type(fn) is dist.Beta and not fn.shape() and (blocks := self._pooled(name)):
                if any(all(member in own for member, _ in blocks) for own in sites):
                    pools.append((name, blocks))
            elif dispersion is None and (power := self._power(name, equations)):
                dispersion = name, power
        return Dependence(equations, noise, dispersion, relative, tuple(pools))

    def _observed(self) -> str:
        """Find the one site that depends on the components: data of a known family."""
        changed, sites = self.reached(), self.record.sites
        if volatile := self._volatile():
            changed[volatile, "loc"] = None
        if not changed:
            raise ValueError(
                "No observed site depends on the components. Add them up as the mean of "
                "numpyro.sample('y', dist.Normal(mean, sigma), obs=y)."
            )
        data = [name for name, _ in changed if name in sites and sites[name].given]
        observed = data[0] if data else None
        if observed and not families_of(fn := unwrap(sites[observed].fn).fn):
            raise ValueError(
                f"The observed site '{observed}' is {type(fn).__name__}, which cannot be sampled "
                "exactly. Use Normal, StudentT, Poisson, NegativeBinomial2, Bernoulli, Binomial, "
                "Categorical or Multinomial."
            )
        for name, what in changed:
            if name in self.latent:
                raise ValueError(
                    f"The site '{name}' depends on the components but has no data. Pass obs=y, "
                    "with NaN or obs_mask for missing values, and give other sites priors that do "
                    "not involve components."
                )
            if (name, what) != (observed, "loc"):
                raise ValueError(
                    f"The {what} of '{name}' depends on the components. They may enter only the "
                    f"mean of one observed site{f' ({observed!r})' if observed else ''}."
                )
        assert observed is not None
        shape = np.shape(sites[observed].value)
        along_time = shape[: len(shape) - len(fn.event_shape)]
        for name, contribution in self._contributions(0.0).items():
            if contribution.shape != along_time or shape != sites[observed].fn.shape():
                raise ValueError(
                    f"'{name}' has length {len(contribution)}, but the data of '{observed}' has "
                    f"shape {shape} and its distribution {sites[observed].fn.shape()}. Give one "
                    "series of that length, with NaN for missing values."
                )
        return observed

    def reached(self) -> dict[Fact, None]:
        """Return the facts that depend on one series' components, or raise `SeveralSeries`."""
        base = self._facts_at({})
        changed = {
            fact: None
            for size in MAGNITUDES
            for fact in changed_facts(base, self._facts_at(self._contributions(size)))
        }
        self._refuse_several(base, changed)
        return changed

    def _refuse_several(self, base: dict[Fact, np.ndarray], changed: Collection[Fact]) -> None:
        """Raise `SeveralSeries` unless the components reach one site, with a row for each time."""
        record = self.record
        lengths = {k: len(v.definition.matrices.design) for k, v in record.components.items()}
        if paths := {name: np.full(lengths[name], 2.0) for name in record.volatilities}:
            changed = [*changed, *changed_facts(base, self._facts_at(paths))]
        reached = {name for name, _ in changed}
        sites = [x for x in record.sites.values() if x.given and x.name in reached]
        sites = [x for x in sites if not isinstance(unwrap(x.fn).fn, dist.Unit)]
        if len(sites) > 1:
            raise SeveralSeries.because(f"The sites {[x.name for x in sites]} depend on components")
        for site in sites:
            fn, shape = unwrap(site.fn).fn, np.shape(site.value)
            if isinstance(fn, dist.MultivariateNormal) and len(shape) == 2:
                raise SeveralSeries.because(f"The site '{site.name}' is multivariate normal")
            if fn.event_shape or not families_of(fn):
                return
            if len(shape) > 1 and shape[-1] > 1:
                raise SeveralSeries.because(f"The data of '{site.name}' has the shape {shape}")
            other = [name for name in record.additive if (lengths[name],) != shape]
            if other and len(shape) == 1 and shape == site.fn.shape():
                raise SeveralSeries.because(
                    f"The {shape[0]} rows of '{site.name}' index the {lengths[other[0]]} times of "
                    f"'{other[0]}'"
                )

    def _at_sizes(self, name: str) -> dict[float, dict[Fact, np.ndarray]]:
        """Return the facts with a site at each of the `MAGNITUDES`; none if the model refuses one.

        It does so for a site that is also a component's damping or period, and so is no noise.
        """
        try:
            return {size: self._facts_at({name: np.float64(size)}) for size in MAGNITUDES}
        except ValueError:
            return {}

    def _multiples(self, name: str, observed: str) -> frozenset[str] | None:
        """Find the sites whose scale is a multiple of this one, if it is only the noise."""
        if not (probes := self._at_sizes(name)):
            return None
        base = probes.pop(1.0)
        allowed = {(observed, "scale")} | {
            (site.name, "scale")
            for declared in self.record.components.values()
            for site in declared.sites.values()
        }
        changed = {fact for facts in probes.values() for fact in changed_facts(base, facts)}
        if (observed, "scale") not in changed or not changed <= allowed:
            return None
        proportional = all(
            close(facts[fact], size * base[fact], size * base[fact])
            for size, facts in probes.items()
            for fact in changed
        )
        return frozenset(site for site, _ in changed) if proportional else None

    def _power(self, name: str, equations: Equations) -> float | None:
        """Find the power of this site that the dispersion follows, if that is all that it does."""
        outcome, fn = equations[0][0], self.record.sites[name].fn
        if outcome.family.dispersion_site is None or fn.shape() or fn.support.is_discrete:
            return None
        own = outcome.site, "dispersion"
        if not (probes := self._at_sizes(name)):
            return None
        base = probes.pop(1.0)
        # A negative binomial's predictor is recovered from its rate and its dispersion, so it
        # moves by rounding. So does its derivative, which is the design of hand-written sites.
        sizes = {fact: np.abs(x).max(0) for fact, x in base.items() if fact[1] == "design"}
        sizes[outcome.site, "loc"] = 1 + np.abs(base[outcome.site, "loc"])
        alone = all(
            fact == own or (fact in sizes and close(facts[fact], base[fact], sizes[fact]))
            for facts in probes.values()
            for fact in changed_facts(base, facts)
        )
        for power in (1, -1, 2, -2) if alone else ():
            expected = {size: size**power * base[own] for size in probes}
            if all(close(probes[size][own], each, each) for size, each in expected.items()):
                return power
        return None

    def _pooled(self, name: str) -> frozenset[tuple[str, int]] | None:
        """Find the blocks whose inclusion probability is this site, if that is all that it does."""
        base, found = self._facts_at({}), set()
        for value in (1e-6, 0.123, 1 - 1e-6):
            facts, blocks = self._facts_at({name: np.float64(value)}), set()
            for fact in changed_facts(base, facts):
                if fact[1] != "probability":
                    return None
                moved = np.flatnonzero(facts[fact] != base[fact])
                if not close(facts[fact].ravel()[moved], value, value):
                    return None
                blocks |= {(fact[0], int(block)) for block in moved}
            found.add(frozenset(blocks))
        return found.pop() if len(found) == 1 else None


class PlainForm(NamedTuple):
    """What is known of most models that the entry points make, and spares them the probes.

    The site "y" has one predictor, which is the sum of the components and an offset. Any noise is
    the site "sigma" or a volatility, and any unknown dispersion is the family's usual site.
    """

    family: Family
    relative: bool
    """Whether every slab's scale is a multiple of sigma. Otherwise none is."""

    def dependence(self, record: Record) -> Dependence:
        """Return the roles in a run of such a model."""
        noise, site = "sigma" if "sigma" in record.sites else None, self.family.dispersion_site
        relative = frozenset(
            declared.sites[role].name
            for declared in record.components.values()
            for role in ("initial", "scale")
            if (prior := getattr(declared.definition, role)) and prior.law.traits.follows_noise
            if noise and self.relative
        )
        equation = Outcome("y", self.family), tuple(record.components)
        dispersion = (site.name, site.power) if site and site.name in record.sites else None
        return Dependence((equation,), noise, dispersion, relative, ())
