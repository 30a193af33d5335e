"""Find out, by running a model at many values, how its parts depend on one another."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from smss_jax.modelling.arrays import Values, as_float
from smss_jax.modelling.noise import noise_prior
from smss_jax.modelling.recording import Call, Record, mean_of, record_model, unwrap

_MAGNITUDES = (1.0, 1e-9, 0.03, 30.0, 1e6, 1e15)
"""Sizes of the probes, far apart so that a clip or a threshold shows."""

_NUMERIC = (jax.Array, np.ndarray, np.generic, int, float)

Fact = tuple[str, str]
"""A site, and the name of one of the arrays that the model gives it."""


class Dependence(NamedTuple):
    """The roles that probing finds."""

    observed: str
    noise: str | None
    relative: frozenset[str]
    """Sites whose prior scale is a multiple of the noise."""
    pools: tuple[tuple[str, frozenset[tuple[str, int]]], ...]
    """Each Beta site that is an inclusion probability, with its coefficient sites and blocks."""


def _facts(record: Record) -> dict[Fact, np.ndarray]:
    facts = {}
    for name, (definition, sites, *_) in record.components.items():
        facts.update({(name, key): value for key, value in definition.matrices._asdict().items()})
        facts.update({(site.name, "value"): site.value for site in sites.values() if site.given})
        for role in ("initial", "scale"):
            if prior := getattr(definition, role):
                for key in ("loc", "scale", "df", "fraction", "probability"):
                    facts[sites[role].name, key] = getattr(prior, key)
    for name, site in record.sites.items():
        fn, facts[name, "mask"] = unwrap(site.fn)
        if site.given:
            facts[name, "value"] = site.value
        if type(fn) is dist.Normal:
            facts[name, "loc"], facts[name, "scale"] = fn.loc, fn.scale
        else:
            # Attributes, not tree leaves: a user's distribution need not declare its parameters.
            held = [v for v in jax.tree.leaves(vars(fn)) if isinstance(v, _NUMERIC)]
            facts.update({(name, f"parameter {i}"): value for i, value in enumerate(held)})
    return {key: as_float(value) for key, value in facts.items() if value is not None}


def _changed(before: dict[Fact, np.ndarray], after: dict[Fact, np.ndarray]) -> list[Fact]:
    return [
        key
        for key in {**before, **after}
        if key not in before
        or key not in after
        or not np.array_equal(before[key], after[key], equal_nan=True)
    ]


def _close(actual: Values, expected: Values, size: Values) -> bool:
    """Equal but for rounding. Where nothing finite is expected, other checks name the cause."""
    tolerance = np.sqrt(jnp.finfo(jnp.result_type(float)).eps)
    with np.errstate(invalid="ignore"):
        near = np.abs(actual - expected) <= tolerance * np.abs(size)
    return bool(np.all(near | ~np.isfinite(expected)))


def linearise(
    call: Call, observed: str, values: Mapping[str, Values], names: Collection[str], n: int
) -> tuple[Values, dict[str, Values]]:
    """The offset of the mean, and the gain with which each component enters it at each time."""

    def mean(contributions: dict[str, Values]) -> Values:
        return mean_of(record_model(call, {**values, **contributions}), observed)

    offset, pull_back = jax.vjp(mean, {name: np.zeros(n) for name in names})
    return as_float(offset), jax.tree.map(as_float, pull_back(np.ones(n, offset.dtype))[0])


class Prober:
    """A model at one random point, and the checks made around it."""

    def __init__(self, call: Call, seed: int) -> None:
        self.call, self.rng = call, np.random.default_rng(seed)
        self.record = record_model(call, {}, seed)
        self.latent = {name: s.value for name, s in self.record.sites.items() if not s.given}
        self.point = {**self.latent, **self._contributions(1.0)}

    def _contributions(self, magnitude: float) -> dict[str, np.ndarray]:
        return {
            name: magnitude * self.rng.standard_normal(len(declared.definition.matrices.design))
            for name, declared in self.record.components.items()
        }

    def _facts_at(self, values: Mapping[str, Values]) -> dict[Fact, np.ndarray]:
        return _facts(record_model(self.call, {**self.point, **values}))

    def dependence(self, taken: Collection[str]) -> Dependence:
        """Find the roles of the sites. Those in `taken` belong to another kernel."""
        observed = self._observed()
        self._check_affine(observed)
        noise, relative, pools = None, frozenset[str](), []
        for name in self.latent:
            site = self.record.sites[name]
            fn = site.fn
            if name in taken or site.scaled or site.parameter:
                continue
            if noise is None and noise_prior(fn) and (found := self._multiples(name, observed)):
                noise, relative = name, found - {observed}
            elif type(fn) is dist.Beta and not fn.shape() and (blocks := self._pooled(name)):
                pools.append((name, blocks))
        return Dependence(observed, noise, relative, tuple(pools))

    def _observed(self) -> str:
        """The one site that depends on the components, checked to be data that is Normal."""
        base, sites = self._facts_at({}), self.record.sites
        changed = {
            fact: None
            for size in _MAGNITUDES
            for fact in _changed(base, self._facts_at(self._contributions(size)))
        }
        if not changed:
            raise ValueError(
                "No observed site depends on the components. Add them up as the mean of "
                "numpyro.sample('y', dist.Normal(mean, sigma), obs=y)."
            )
        data = [name for name, _ in changed if name in sites and sites[name].given]
        observed = data[0] if data else None
        if observed and type(fn := unwrap(sites[observed].fn).fn) is not dist.Normal:
            raise ValueError(
                f"The observed site '{observed}' is {type(fn).__name__}, which cannot be sampled "
                "exactly. Use dist.Normal."
            )
        for name, what in changed:
            if name in self.latent:
                raise ValueError(
                    f"The site '{name}' depends on the components but has no data. Pass obs=y, "
                    "with NaN for missing values (not obs_mask), and give other sites priors that "
                    "do not involve components."
                )
            if (name, what) != (observed, "loc"):
                raise ValueError(
                    f"The {what} of '{name}' depends on the components. They may enter only the "
                    f"mean of one observed site{f' ({observed!r})' if observed else ''}."
                )
        assert observed is not None
        shape = np.shape(sites[observed].value)
        for name, contribution in self._contributions(0.0).items():
            if not contribution.shape == shape == sites[observed].fn.shape():
                raise ValueError(
                    f"'{name}' has length {len(contribution)}, but the data of '{observed}' has "
                    f"shape {shape} and its distribution {sites[observed].fn.shape()}. Give one "
                    "series of that length, with NaN for missing values."
                )
        return observed

    def _check_affine(self, observed: str) -> None:
        names = list(self.record.components)
        n = len(self.record.sites[observed].value)
        offset, gains = linearise(self.call, observed, self.latent, names, n)

        def mean(contributions: Mapping[str, Values]) -> Values:
            return mean_of(record_model(self.call, {**self.latent, **contributions}), observed)

        # Rows that are not finite at any value are bad data, which is reported later.
        positive = {name: np.abs(value) for name, value in self._contributions(1.0).items()}
        usable = np.isfinite(mean(positive))

        def holds(among: Collection[str]) -> bool:
            for size in _MAGNITUDES:
                probe = {k: v for k, v in self._contributions(size).items() if k in among}
                with np.errstate(all="ignore"):
                    terms = np.array([offset, *(gains[k] * v for k, v in probe.items())])[:, usable]
                actual = mean(probe)[usable]
                if not np.isfinite(terms).all():
                    return False
                if not _close(actual, terms.sum(0), np.abs(terms).sum(0)):
                    return False
            return True

        if holds(names):
            return
        alone = [name for name in names if not holds([name])]
        steep = [name for name in names if not np.isfinite(gains[name][usable]).all()]
        names = steep or alone or [name for name in names if holds(set(names) - {name})] or names
        raise ValueError(
            f"The mean of '{observed}' is not linear in {' and '.join(map(repr, names))}, or mixes "
            "different times. Components may only be added and multiplied by known values, time "
            "by time; for a multiplicative model, take logs of the data."
        )

    def _multiples(self, name: str, observed: str) -> frozenset[str] | None:
        """The sites whose scale is a multiple of this one, if it is the noise and nothing else."""
        base = self._facts_at({name: np.float64(1)})
        allowed = {(observed, "scale")} | {
            (site.name, "scale")
            for declared in self.record.components.values()
            for site in declared.sites.values()
        }
        probes = {size: self._facts_at({name: np.float64(size)}) for size in _MAGNITUDES[1:]}
        changed = {fact for facts in probes.values() for fact in _changed(base, facts)}
        if (observed, "scale") not in changed or not changed <= allowed:
            return None
        proportional = all(
            _close(facts[fact], size * base[fact], size * base[fact])
            for size, facts in probes.items()
            for fact in changed
        )
        return frozenset(site for site, _ in changed) if proportional else None

    def _pooled(self, name: str) -> frozenset[tuple[str, int]] | None:
        """The blocks whose inclusion probability is this site, if that is all that it does."""
        base, found = self._facts_at({}), set()
        for value in (1e-6, 0.123, 1 - 1e-6):
            facts, blocks = self._facts_at({name: np.float64(value)}), set()
            for fact in _changed(base, facts):
                if fact[1] != "probability":
                    return None
                moved = np.flatnonzero(facts[fact] != base[fact])
                if not _close(facts[fact].ravel()[moved], value, value):
                    return None
                blocks |= {(fact[0], int(block)) for block in moved}
            found.add(frozenset(blocks))
        return found.pop() if len(found) == 1 else None
