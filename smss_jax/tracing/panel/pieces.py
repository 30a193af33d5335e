"""Write a series, or a shared component, as an ordinary model of one series.

It calls the components' functions with the arguments that the user's model gave them, and adds
them up with the gains that the survey found.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax import Values, as_float, namespace
from smss_jax.model.components.structural import level
from smss_jax.model.distributions import unwrap
from smss_jax.model.families.base import Data
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.model.priors.spike_slab import SpikeSlab
from smss_jax.model.stacking import member_of, without_reshaping
from smss_jax.ssm import Layout
from smss_jax.ssm.layout import Outcome
from smss_jax.ssm.panel import Link, Member
from smss_jax.tracing.extraction import assemble
from smss_jax.tracing.outcome import NEVER
from smss_jax.tracing.panel.arrangement import Places, Series
from smss_jax.tracing.panel.observed import read_rows
from smss_jax.tracing.panel.roles import Element, Roles
from smss_jax.tracing.panel.running import Run
from smss_jax.tracing.panel.sparsity import Path
from smss_jax.tracing.panel.survey import Survey
from smss_jax.tracing.panel.traced import NOTHING, observe_shared
from smss_jax.tracing.probing import Dependence
from smss_jax.tracing.reader import build_layout, find_unknowns
from smss_jax.tracing.recording import Call, Record, record_model


class Numbers(NamedTuple):
    """A run with all paths at zero and the engine's sites at their reference values."""

    run: Run
    offset: Values
    derivatives: Values
    data: Data

    @classmethod
    def at(cls, model: Survey, values: Mapping[str, Values]) -> "Numbers":
        """Run the model at some values of its sites. The others take typical ones."""
        run = model.runner(values)
        offset, derivatives = model.sparsity.derivatives(run.latent)
        return cls(run, offset, derivatives, read_rows(model.sources, run.record)[1])


class Form(NamedTuple):
    """What the pieces that one `jax.vmap` makes have in common."""

    outcome: Outcome | None
    """None for a shared component."""
    components: tuple[tuple[str, str], ...]
    """The name of each component in the user's model, and in the piece."""
    sites: tuple[tuple[str, str], ...]
    """The same of the sites that the engine draws, in the order of `Roles.elements`."""
    roles: Roles
    """Its elements have no positions."""
    links: tuple[Link, ...] = ()
    aligned: bool = True


class Indices(NamedTuple):
    """What tells such pieces apart."""

    members: np.ndarray
    """The position of each component in its plate."""
    elements: np.ndarray
    pools: np.ndarray
    places: Places


def describe(
    piece: Series | Path, roles: Roles, pools: Sequence[Element], names: Mapping[Element, str]
) -> tuple[Form, Indices]:
    """Split what is known of a series or of a shared path into its form and its indices."""
    paths = piece.own if isinstance(piece, Series) else (piece,)
    called = [path.component for path in paths]
    components = [
        (k, x.name if called.count(k) > 1 else k) for k, x in zip(called, paths, strict=True)
    ]
    noise, dispersion = (x and x._replace(position=None) for x in (roles.noise, roles.dispersion))
    rates = tuple(element._replace(position=None) for element in roles.pools)
    form = Form(
        None,
        tuple(components),
        tuple((element.site, names[element]) for element in roles.elements),
        roles._replace(noise=noise, dispersion=dispersion, pools=rates),
    )
    if isinstance(piece, Series):
        outcome, places = Outcome(piece.source.name, piece.source.family), piece.places
        form = form._replace(outcome=outcome, links=piece.links, aligned=piece.aligned)
    else:
        none, times = np.zeros((0, piece.length), int), np.arange(piece.length)
        places = Places(times, times >= 0, none, none[..., None], times)
    return form, Indices(
        np.array([path.member or 0 for path in paths], int),
        np.array([element.position or 0 for element in roles.elements], int),
        np.array([pools.index(element) for element in roles.pools], int),
        places,
    )


def _take(values: Values, index: Values) -> Values:
    """Index an array by positions that may be traced."""
    return namespace(values, index).asarray(values)[index]


@dataclass(frozen=True)
class PieceModel:
    """The NumPyro model of one piece, with all shared paths at zero in its offset."""

    model: Survey
    numbers: Numbers
    form: Form
    indices: Indices
    white: Values = None
    """The path that every `loading` multiplies, if not zero."""

    @property
    def length(self) -> int:
        return len(self.indices.places.times)

    @property
    def offset(self) -> Values:
        if self.form.outcome is None:
            return np.zeros(self.length)
        offset = _take(self.numbers.offset, self.indices.places.rows)
        return namespace(offset).where(offset == -np.inf, NEVER, offset)

    @property
    def gains(self) -> dict[str, Values]:
        """What the model multiplies each component by. A volatility comes last, and has none."""
        gains = _take(self.numbers.derivatives, self.indices.places.gains)
        gains = gains if self.form.outcome else np.ones((1, self.length))
        return {name: gain for (_, name), gain in zip(self.form.components, gains, strict=False)}

    @property
    def weights(self) -> Values:
        return _take(self.numbers.derivatives, self.indices.places.weights)

    def _arguments(self, position: int, sigma: Values, rates: Sequence[Values]) -> dict[str, Any]:
        """Return a component's arguments, with its priors at this noise and these rates."""
        component, name = self.form.components[position]
        invocation, roles = self.numbers.run.invocations[component], self.form.roles
        given = invocation.of_member(self.indices.members[position])
        given["name"] = name
        for role in (role for place, role in roles.relative if place == position):
            if isinstance(prior := given[role], SpikeSlab):
                given[role] = replace(prior, scale=sigma * as_float(prior.scale))
            else:
                given[role] = dist.Normal((own := unwrap(prior).fn).loc, sigma * own.scale)
        for _, role, places in (each for each in roles.pooled if each[0] == position):
            xp, known = namespace(rates, given[role].probability), given[role].probability
            chances = xp.where(
                np.less(places, 0), xp.asarray(known), xp.stack(rates)[list(places),]
            )
            given[role] = replace(given[role], probability=chances)
        for link, weights in zip(self.form.links, self.weights, strict=True):
            if link.part == position and self.white is not None:
                lags = np.arange(weights.shape[1])
                given["common"] = (
                    weights * self.white[link.source, self.indices.places.times[:, None] - lags]
                ).sum(1)
        return given

    def __call__(self, index: Any = None) -> None:
        """Make the piece's sites. The `index` of its times is there for results to find."""
        form, sites, values = self.form, self.numbers.run.record.sites, []
        for position, (site, name) in enumerate(form.sites):
            prior = member_of(without_reshaping(sites[site].fn), self.indices.elements[position])
            values.append(numpyro.sample(name, prior))
        sigma = values.pop(0) if form.roles.noise else 1.0
        factor = values.pop(0) ** form.roles.power if form.roles.dispersion else 1.0
        eta, gains = self.offset, self.gains
        for position, (component, name) in enumerate(form.components):
            sketch, member = self.model.runner.sketches[component], self.indices.members[position]
            held = {
                name + k: _take(x, member) if sketch.size else x for k, x in sketch.held.items()
            }
            with numpyro.handlers.condition(data=held):
                function = self.numbers.run.invocations[component].function
                path = function(**self._arguments(position, sigma, values))
            eta, sigma = (
                (eta, sigma * path) if sketch.volatility else (eta + gains[name] * path, sigma)
            )
        if form.outcome is None:
            observe_shared(eta)
            return
        if not form.components:
            level(NOTHING, self.length, initial=SpikeSlab(probability=0.0), scale=None)
        places = self.indices.places
        data, size, dispersion = (_take(each, places.rows) for each in self.numbers.data)
        fn = form.outcome.family.distribution(eta, sigma * size, factor * dispersion)
        data = namespace(data, places.present).where(places.present, data, np.nan)
        numpyro.sample(form.outcome.site, fn, obs=data)

    def record(self) -> Record:
        """Run the model at the reference values of its sites."""
        names, rates = [name for _, name in self.form.sites], len(self.form.roles.pools)
        values = [*np.ones(len(names) - rates), *np.full(rates, 0.5)]
        return record_model(Call(self, (), {}), dict(zip(names, values, strict=True)), None)

    def layout(self, records: Sequence[Record]) -> Layout:
        """Return the layout whose patterns cover those of some runs."""
        roles, names = self.form.roles, [name for _, name in self.form.sites]
        noise = names.pop(0) if roles.noise else None
        dispersion = (names.pop(0), roles.power) if roles.dispersion else None
        parts = [name for _, name in self.form.components]
        relative = frozenset(f"{parts[position]}_{role}" for position, role in roles.relative)
        blocks = [
            (pool, (f"{parts[position]}_{role}", block))
            for position, role, places in roles.pooled
            for block, pool in enumerate(places)
        ]
        pools = [frozenset(block for own, block in blocks if own == k) for k in range(len(names))]
        dependence = Dependence(
            (), noise, dispersion, relative, tuple(zip(names, pools, strict=True))
        )
        unknowns = (find_unknowns(records[0], (), hypers) for hypers in (False, True))
        outcome = self.form.outcome or Outcome("y", Gaussian())
        return build_layout(records, dependence, outcome, *unknowns)

    def member(self, layout: Layout, record: Record) -> Member:
        """Return the piece's part of the panel, from a run of its model."""
        system = assemble(layout, record, self.offset, self.gains, (self.indices, self.numbers[1:]))
        times, form = self.indices.places.times, self.form
        return Member(system, self.indices.pools, self.weights, times, form.links, form.aligned)
