"""Several series, each with a system of its own, and the components that they share.

    eta_it = (the linear predictor of series i's own system)
             + sum over its links j of loading_ij sum over lags l of weights_ijtl f_j(times_it - l)

Each shared component f has a system too, with no data. A loading is either part of the weights, or
the initial value of a component of the series whose design is the sum over lags. So given the
shared paths each series is an ordinary system, and given the series so is each shared component.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, namespace
from smss_jax.ssm.layout import Group, Layout
from smss_jax.ssm.parameters import Parameters, at_parameters, predictor
from smss_jax.ssm.system import StateSpace


class Link(NamedTuple):
    """One way in which a shared component enters a series."""

    source: int
    """The position of the shared component."""
    part: int | None = None
    """The position of the series' `loading` component; None if the weights hold the loading."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Member:
    """A series or a shared component. A *cohort* is alike series, stacked along a first axis."""

    system: StateSpace
    """With every shared path at zero. A shared component's is observed as itself plus noise."""
    pools: Values
    """For each of the layout's inclusion rates, its number among those of the whole panel."""
    weights: Values = None
    """With the axes (link, time, lag), and zero at any lag that lies before the first time."""
    times: Values = None
    """For each time of the series, the last time of the shared paths that it depends on. They
    never decrease, and all members have them, also those without a link."""
    links: tuple[Link, ...] = field(default=(), metadata={"static": True})
    aligned: bool = field(default=True, metadata={"static": True})
    """Whether there is one lag, and the series' times are exactly those of the shared paths."""

    @property
    def layout(self) -> Layout:
        return self.system.layout

    def column(self, link: Link) -> int:
        """Return the position among the coefficients of a link's loading."""
        assert link.part is not None
        group = self.layout.parts[link.part].initial
        assert group
        return group.columns.first

    def at(self, position: Values) -> "Member":
        """Return one series of a cohort."""
        return jax.tree.map(lambda leaf: namespace(leaf, position).asarray(leaf)[position], self)

    def lagged(self, values: Values) -> Values:
        """Lay out a shared path, or columns of paths, with the axes (time, lag, ...)."""
        if self.aligned:
            return values[:, None]
        xp = namespace(self.times, values)
        places = xp.maximum(self.times[:, None] - np.arange(self.weights.shape[-1]), 0)
        return xp.asarray(values)[places]

    def with_loadings(self, coefficients: Array) -> Array:
        """Return the weights, times each link's loading and what the model multiplies that by."""
        factors = [
            jnp.ones(self.layout.length)
            if link.part is None
            else coefficients[self.column(link)] * self.system.matrices.gains[link.part]
            for link in self.links
        ]
        return self.weights * jnp.reshape(jnp.array(factors), (-1, self.layout.length, 1))

    def given(self, paths: Sequence[Array]) -> StateSpace:
        """Return the series' system at these paths of the shared components."""
        system = self.system
        data, matrices = system.data, system.matrices
        known, design, own_design = jnp.zeros(()), matrices.design, matrices.own_design
        for link, weights in zip(self.links, self.weights if self.links else (), strict=True):
            reached = (weights * self.lagged(paths[link.source])).sum(1)
            if link.part is None:
                known += reached
                continue
            here = np.arange(design.shape[1]) == self.column(link)
            own_design = jnp.where(here, reached[:, None], own_design)
            design = jnp.where(here, (matrices.gains[link.part] * reached)[:, None], design)
        response = jnp.where(system.seen, data.response - known, 0)
        system = system.with_data(offset=data.offset + known, response=response)
        return system.with_matrices(design=design, own_design=own_design)


class Panel(NamedTuple):
    """The cohorts of series, and the shared components, which all have one length."""

    cohorts: tuple[Member, ...]
    shared: tuple[Member, ...]

    @property
    def sizes(self) -> list[int]:
        """The number of series in each cohort."""
        return [len(cohort.pools) for cohort in self.cohorts]

    def links_to(self, source: int) -> list[tuple[int, int]]:
        """List the cohort and the position of each link to a shared component."""
        return [
            (number, place)
            for number, cohort in enumerate(self.cohorts)
            for place, link in enumerate(cohort.links)
            if link.source == source
        ]


def shared_path(params: Parameters, member: Member) -> Array:
    """Return the path of a shared component."""
    return predictor(params, at_parameters(member.system, params))


def form(system: StateSpace) -> tuple:
    """Return all that a system's compiled sweep depends on. Names are no part of it."""

    def blank(group: Group | None) -> Group | None:
        return group and replace(group, site="", indicator=group.indicator and "indicator")

    layout, names = system.layout, [part.name for part in system.layout.parts]
    parts = [
        replace(
            part,
            name="",
            states_site=None,
            start_site=None,
            initial=blank(part.initial),
            scale=blank(part.scale),
        )
        for part in layout.parts
    ]
    unknowns = [(names.index(each.part), *each[2:]) for each in layout.unknowns + layout.hypers]
    dispersion = layout.dispersion and layout.dispersion[1]
    laws = layout.family, bool(layout.noise), layout.noise_law, dispersion
    leaves, tree = jax.tree.flatten(replace(system, layout=None))  # type: ignore[arg-type]
    return parts, unknowns, layout.patterns, laws, tree, [np.shape(leaf) for leaf in leaves]


def as_cohort(member: Member) -> Member:
    """Return a cohort of one series."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], member)


def merged(cohorts: Sequence[Member]) -> tuple[tuple[Member, ...], list[tuple[int, int]]]:
    """Join the cohorts that are alike but for their names, so that their sweep compiles once.

    Return with them the cohort and the position of each series, in the order that was given.
    """
    forms: list[Any] = []
    runs: list[list[Member]] = []
    places = []
    for cohort in cohorts:
        first = jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)[1:]), cohort)
        own = form(first.system), cohort.links, cohort.aligned, np.shape(first.weights)
        if own not in forms:
            forms.append(own)
            runs.append([])
        number = forms.index(own)
        before = sum(len(each.pools) for each in runs[number])
        places += [(number, before + position) for position in range(len(cohort.pools))]
        runs[number].append(cohort)

    def join(run: list[Member]) -> Member:
        columns = zip(*map(jax.tree.leaves, run), strict=True)
        leaves = [namespace(each).concatenate(each) for each in columns]
        return jax.tree.unflatten(jax.tree.structure(run[0]), leaves)

    return tuple(map(join, runs)), places


def pool_priors(panel: Panel, count: int) -> Array:
    """Return the two Beta parameters of each of the panel's `count` inclusion rates."""
    found = jnp.ones((count, 2))
    for member in (*panel.cohorts, *panel.shared):
        if member.layout.pools:
            found = found.at[member.pools].set(member.system.priors.pools)
    return found
