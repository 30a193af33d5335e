"""Find the sites that the engine draws: noises, dispersions and inclusion rates.

A site qualifies if each of its elements is the noise or the dispersion of one series, or an
inclusion probability, and does nothing else. All elements are given different values at once, so
the ratio by which a number changes tells which of them it follows.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from smss_jax._jax import Values
from smss_jax.model.distributions import unwrap
from smss_jax.model.priors.noise import noise_prior
from smss_jax.model.priors.spike_slab import SpikeSlab
from smss_jax.model.stacking import member_of, without_reshaping
from smss_jax.tracing.linearity import MAGNITUDES, close
from smss_jax.tracing.panel.arrangement import Arrangement, Series
from smss_jax.tracing.panel.observed import other_facts
from smss_jax.tracing.panel.sparsity import Path
from smss_jax.tracing.panel.survey import Survey, facts_at
from smss_jax.tracing.probing import Fact, changed_facts
from smss_jax.tracing.recording import Site

_POWERS = (1, -1, 2, -2)
_SIZE, _DISPERSION, _ETA = ("", "size"), ("", "dispersion"), ("", "eta")


class Element(NamedTuple):
    """A scalar site, or one entry of a site with one axis."""

    site: str
    position: int | None


class Roles(NamedTuple):
    """What the engine draws for one series or shared component, beside its components' sites."""

    noise: Element | None = None
    dispersion: Element | None = None
    power: float = 1
    relative: frozenset[tuple[int, str]] = frozenset()
    """The position of the path, and the role, of each prior whose scale follows the noise."""
    pools: tuple[Element, ...] = ()
    pooled: tuple[tuple[int, str, tuple[int, ...]], ...] = ()
    """For some priors, the position in `pools` of each block's inclusion probability, or -1."""

    @property
    def elements(self) -> list[Element]:
        return [each for each in (self.noise, self.dispersion, *self.pools) if each]


def is_rate(site: Site) -> bool:
    """Say whether a site has the prior of an inclusion rate."""
    return type(unwrap(site.fn).fn) is dist.Beta


def _may_qualify(site: Site) -> bool:
    """Say whether a site's prior is one that the engine can draw it under."""
    fn, mask = unwrap(site.fn)
    if site.given or site.scaled or mask is not True or fn.event_shape:
        return False
    if np.ndim(site.value) > 1 or np.shape(site.value) != site.fn.shape():
        return False
    try:
        return is_rate(site) or bool(noise_prior(member_of(without_reshaping(site.fn), 0)))
    except TypeError:
        return False


def _matching(found: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the position among the values of each number that was found, or -1."""
    order = np.argsort(values)
    at = order[np.searchsorted(values[order], found * (1 - 1e-6)).clip(max=len(order) - 1)]
    return np.where(np.abs(values[at] - found) <= 1e-6 * values[at], at, -1)


class _Trial:
    """A test of whether all of some sites qualify."""

    def __init__(self, model: Survey, arrangement: Arrangement, sites: Sequence[Site]) -> None:
        self.model, self.arrangement, self.sites = model, arrangement, sites
        self.elements = [
            Element(site.name, position)
            for site in sites
            for position in (range(len(site.value)) if np.ndim(site.value) else [None])
        ]
        self.rates = np.repeat([is_rate(x) for x in sites], [np.size(x.value) for x in sites])
        self.rng, count = np.random.default_rng(0), len(self.elements)
        self.marks = 1.1 + 0.3 * (np.arange(count) + self.rng.uniform(0, 0.5, count)) / count
        inputs = self.rng.standard_normal(model.outputs.num_inputs)
        self.paths = model.outputs.contributions(inputs)
        self.follows: dict[Fact, tuple[np.ndarray, np.ndarray]] = {}
        """For some arrays, the element that each entry is a multiple of or -1, and its power."""

    def _facts(self, factors: np.ndarray, run: int = 0) -> dict[Fact, np.ndarray]:
        """Return the facts with the elements at these multiples of their reference values."""
        edges = np.cumsum([np.size(site.value) for site in self.sites])
        parts = np.split(np.where(self.rates, 0.5, 1) * factors, edges[:-1])
        own = {x.name: v.reshape(x.fn.shape()) for x, v in zip(self.sites, parts, strict=True)}
        return facts_at(self.model, self.model.runs[run].latent | self.paths | own)

    def _decode(self, base: Mapping[Fact, np.ndarray]) -> bool:
        """Find what each number follows, and say whether all that change are allowed to."""
        facts = self._facts(self.marks)
        for fact in set(changed_facts(dict(base), facts)) - {_ETA}:
            role, _, field = fact[1].partition(".")
            prior = role in ("initial", "scale") and field in ("scale", "probability")
            if not (prior or fact in (_SIZE, _DISPERSION)):
                return False
            elements, powers = np.full(base[fact].shape, -1), np.ones(base[fact].shape)
            for power in _POWERS if fact == _DISPERSION else (1,):
                with np.errstate(all="ignore"):
                    found = _matching(facts[fact] / base[fact], self.marks**power)
                powers = np.where((elements < 0) & (found >= 0), power, powers)
                elements = np.where(elements < 0, found, elements)
            if (self.rates[elements[elements >= 0]] != (field == "probability")).any():
                return False
            if field == "probability" and (base[fact][elements >= 0] != 0.5).any():
                return False
            self.follows[fact] = elements, powers
        return True

    def _holds(self, run: int, base: Mapping[Fact, np.ndarray], size: float) -> bool:
        """Say whether the numbers follow the elements as was found, at values of this size."""
        sizes = size * self.rng.uniform(0.5, 1, len(self.marks))
        factors = np.where(self.rates, 2 * sizes / (1 + sizes), sizes)
        facts, expected = self._facts(factors, run), dict(base)
        for fact, (elements, powers) in self.follows.items():
            expected[fact] = base[fact] * np.append(factors, 1)[elements] ** powers
        return facts.keys() == expected.keys() and all(
            close(facts[k], expected[k], np.abs(expected[k]) + (k == _ETA))
            for k in changed_facts(expected, facts)
        )

    def _of_rows(self, fact: Fact, series: Series, base: Mapping) -> set[tuple[int, float]]:
        """Return the elements that a series' sizes or dispersions follow, with their powers."""
        rows = series.places.rows
        rows = rows[np.isfinite(base[fact][rows]) & (base[fact][rows] != 0)]
        if fact not in self.follows:
            return {(-1, 1)}
        elements, powers = (each[rows].tolist() for each in self.follows[fact])
        return set(zip(elements, powers, strict=True)) or {(-1, 1)}

    def _of_prior(self, path: Path, role: str, array: np.ndarray) -> Values:
        """Return a member's part of an array that has the shape of a field of its prior."""
        invocation = self.model.runs[0].invocations[path.component]
        prior, plate = invocation.arguments[role], invocation.plate
        shape = prior.batch_shape if isinstance(prior, dist.Distribution) else array.shape
        return array[path.member] if plate and shape[:1] == (plate.size,) else array

    def _priors(self, paths: Sequence[Path], noise: int, base: Mapping) -> Roles | None:
        """Return the roles in the priors of some paths; or None if an element may not have one."""
        relative, pools, pooled = set(), list[int](), []
        for position, path in enumerate(paths):
            definition = self.model.runner.sketches[path.component].declared.definition
            arguments = self.model.runs[0].invocations[path.component].arguments
            for role in ("initial", "scale"):
                prior, scale = getattr(definition, role), (path.component, f"{role}.scale")
                if scale in self.follows:
                    used = self._of_prior(path, role, base[scale]) != 0
                    own = self._of_prior(path, role, self.follows[scale][0])
                    if (followed := set(np.extract(used, own))) - {-1}:
                        centre = base.get((path.component, f"{role}.loc"), 0)
                        normal = isinstance(arguments[role], dist.Distribution | SpikeSlab)
                        if (
                            followed != {noise}
                            or not normal
                            or (role == "scale" and np.any(centre))
                        ):
                            return None
                        relative |= {(position, role)} if prior else set()
                if prior and (chance := (path.component, f"{role}.probability")) in self.follows:
                    own = self._of_prior(path, role, self.follows[chance][0])
                    blocks = np.broadcast_to(np.ravel(own), prior.block_shape or (1,)).tolist()
                    pools += [k for k in dict.fromkeys(blocks) if k >= 0 and k not in pools]
                    if max(blocks) >= 0:
                        places = tuple(pools.index(k) if k >= 0 else -1 for k in blocks)
                        pooled.append((position, role, places))
        rates = tuple(self.elements[k] for k in pools)
        return Roles(relative=frozenset(relative), pools=rates, pooled=tuple(pooled))

    def _series(self, series: Series, base: Mapping) -> Roles | None:
        """Return the roles in a series; or None if an element has one that it may not have."""
        sizes, shapes = (self._of_rows(fact, series, base) for fact in (_SIZE, _DISPERSION))
        if len(sizes) > 1 or len(shapes) > 1:
            return None
        (noise, _), (dispersion, power), family = sizes.pop(), shapes.pop(), series.source.family
        sketches = self.model.runner.sketches
        steady = not any(sketches[path.component].volatility for path in series.own)
        if noise >= 0 and not (family.link == "identity" and steady):
            return None
        roles, named = self._priors(series.own, noise, base), [*self.elements, None]
        return roles and roles._replace(
            noise=named[noise], dispersion=named[dispersion], power=int(power)
        )

    def roles(self) -> list[Roles] | None:
        """Return the roles in each series and then in each shared path, if all sites qualify."""
        base = self._facts(np.ones(len(self.marks)))
        if not (self._decode(base) and all(self._holds(0, base, size) for size in MAGNITUDES)):
            return None
        if len(self.model.runs[0].latent) > len(self.sites):
            ones = np.ones(len(self.marks))
            if not all(self._holds(run, self._facts(ones, run), 0.3) for run in (1, 2)):
                return None
        each = [self._series(series, base) for series in self.arrangement.series]
        each += [self._priors([path], -1, base) for path in self.arrangement.shared]
        found = [roles for roles in each if roles]
        uses = dict.fromkeys(self.elements, 0)
        for element in (element for roles in found for element in roles.elements):
            uses[element] += 1
        # The density of a rate that several pieces have must not count once for each of them.
        facts = [other_facts(self.model.sources, run) for run in self.model.runs[:2]]
        moving = {name for name, _ in changed_facts(*facts)}
        fine = (
            count == 1 or (count and rate and element.site not in moving)
            for (element, count), rate in zip(uses.items(), self.rates, strict=True)
        )
        return found if len(found) == len(each) and all(fine) else None


def find_roles(model: Survey, arrangement: Arrangement) -> list[Roles]:
    """Return the roles in each series and then in each shared path, of as many sites as qualify."""
    accepted: list[Site] = []
    found = [Roles()] * (len(arrangement.series) + len(arrangement.shared))
    waiting = [[site for site in model.runs[0].record.sites.values() if _may_qualify(site)]]
    while waiting and (sites := waiting.pop()):
        if roles := _Trial(model, arrangement, accepted + sites).roles():
            accepted, found = accepted + sites, roles
        elif len(sites) > 1:
            waiting += [sites[len(sites) // 2 :], sites[: len(sites) // 2]]
    return found
