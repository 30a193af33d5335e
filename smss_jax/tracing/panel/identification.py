"""Refuse loadings that the data cannot identify, and find those that leave only a sign open."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values
from smss_jax.ssm.panel import Panel
from smss_jax.tracing.checks import dependent_columns
from smss_jax.tracing.panel.traced import TracedPanel

_FIX = "fix one series' loading at 1"


class Change(NamedTuple):
    """What a change of the own sites' coordinates does to one shared component's weights."""

    ratio: float
    """The number that they are all multiplied by; NaN if there is none."""
    alone: bool
    """Whether all else in the panel stays as it was."""
    noise_kept: bool
    prior_kept: bool


def _direct(panel: Panel, source: int) -> Values:
    """Return all weights of the links to a shared component that have no `loading`."""
    links = [(panel.cohorts[k], place) for k, place in panel.links_to(source)]
    own = (x.weights[:, place].ravel() for x, place in links if x.links[place].part is None)
    return jnp.concatenate([jnp.zeros(0), *own])


def _same(one: object, other: object) -> bool:
    """Say whether two trees have the same numbers, but for rounding."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.allclose(a, b, 1e-6, 1e-12, equal_nan=True) for a, b in pairs)


class _Loadings:
    """The ways in which a model's own sites move the weights of its shared components."""

    def __init__(self, traced: TracedPanel, positions: Mapping[str, np.ndarray]) -> None:
        assert traced.own
        self.traced, self.at, self.positions = traced, traced.own.panel, positions
        self.rng = np.random.default_rng(0)
        self.point = traced.own.start + self.rng.uniform(-0.3, 0.3, len(traced.own.start))
        self.panel, self.density = jax.device_get(self.at(self.point))

    def _reaching(self, numbers_of: Values) -> np.ndarray:
        """Mark the coordinates on which some numbers of the panel depend."""

        def total(free: Array) -> Array:
            leaves = jax.tree.leaves(numbers_of(self.at(free)[0]))
            floats = (x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.floating))
            return sum(
                ((x * self.rng.normal(size=np.shape(x))).sum() for x in floats), jnp.zeros(())
            )

        return np.asarray(jax.grad(total)(self.point)) != 0

    def _change(self, source: int, free: np.ndarray) -> Change:
        """Compare the panel at other coordinates with that at the point."""
        panel, density = jax.device_get(self.at(free))
        old, new = (np.asarray(_direct(each, source)) for each in (self.panel, panel))
        ratio = (new @ old) / (old @ old)

        def rest(own: Panel) -> tuple:
            others = [
                x.weights[:, place]
                for x in own.cohorts
                for place, link in enumerate(x.links)
                if link != (source, None)
            ]
            return others, [x.system for x in own.cohorts], own.shared

        noises = ([x.system.data.observed for x in each.cohorts] for each in (self.panel, panel))
        return Change(
            ratio if _same(new, ratio * old) else np.nan,
            _same(rest(self.panel), rest(panel)),
            _same(*noises),
            _same(density, self.density),
        )

    def freedom(self, source: int) -> tuple[bool, tuple[int, ...]]:
        """Say whether own sites can scale all the weights, and which coordinates flip them."""
        old, new = (np.asarray(_direct(x, source)) for x in (self.traced.panel, self.panel))
        if (np.isclose(old, new, 1e-9, 0) & (old != 0)).any():
            return False, ()
        moving = self._reaching(lambda panel: _direct(panel, source))
        values, real = self.traced.own.values(self.point), np.zeros(len(moving), bool)  # type: ignore[union-attr]
        for name, own in self.positions.items():
            real[own] = np.array_equal(np.ravel(values[name]), self.point[own])
        subsets = [np.isin(np.arange(len(moving)), own) & moving for own in self.positions.values()]
        subsets = [each for each in (moving, moving & real, *subsets) if each.any()]
        # A coordinate is either a number itself, or its log.
        moves = np.where(real, 1.7 * self.point, self.point + np.log(1.7)), self.point + 0.5
        changes = (self._change(source, np.where(x, y, self.point)) for x in subsets for y in moves)
        scaled = any(x.noise_kept and abs(x.ratio - 1) > 1e-3 for x in changes)
        # The mean of a hierarchy flips with its members, and is no part of the panel.
        for hidden in (False, True):
            flipped = real & (moving | (hidden and ~self._reaching(lambda panel: panel)))
            change = self._change(source, np.where(flipped, -self.point, self.point))
            if np.isclose(change.ratio, -1) and change.alone and change.prior_kept:
                return scaled, tuple(np.flatnonzero(flipped).tolist())
        return scaled, ()


def _takers(traced: TracedPanel, source: int) -> set[int]:
    """Return the cohorts that have a link to a shared component."""
    return {cohort for cohort, _ in traced.panel.links_to(source)}


def _check_scale(traced: TracedPanel, source: int, moved: Panel) -> None:
    """Refuse a shared component with free loadings, unless its own size is known."""
    name, system = traced.shared[source].name, traced.panel.shared[source].system
    layout = system.layout
    if layout.traits.improper[: layout.num_initial].any():
        raise ValueError(
            f"The loadings on '{name}' are not identified: all are unknown, and its initial value "
            f"is Flat. Give it initial=None and each series a level, or {_FIX}."
        )
    scales = (x.priors.scale[layout.num_initial :] for x in (system, moved.shared[source].system))
    if not (layout.known.all() and _same(*scales)):
        raise ValueError(
            f"The loadings on '{name}' are not identified: all are unknown, and so is its scale. "
            f"Give it scale=1.0, or {_FIX}."
        )


def _check_rotation(traced: TracedPanel, one: int, other: int, moved: Panel) -> None:
    """Refuse two shared components with free loadings, if any rotation of them fits as well."""
    pair = [traced.shared[k] for k in (one, other)]
    layouts = [each.traced.layout for each in pair]
    matrices = [moved.shared[k].system.matrices for k in (one, other)]
    leaves = [jax.tree.leaves((each.own_loadings, each.dynamics)) for each in matrices]
    if any(x.unknowns or not x.num_states for x in layouts):
        return
    alike = list(map(np.shape, leaves[0])) == list(map(np.shape, leaves[1])) and _same(*leaves)
    if alike and _takers(traced, one) == _takers(traced, other):
        raise ValueError(
            f"The loadings on '{pair[0].name}' and '{pair[1].name}' are not identified: the two "
            "move alike and enter the same series, so any rotation of them fits as well. Leave "
            "the second out of one series."
        )


def _check_flat(traced: TracedPanel) -> None:
    """Refuse shared Flat initial values that the series' own Flat ones can make up for."""
    flat = [x.layout.traits.improper[: x.layout.num_initial] for x in traced.panel.shared]
    designs = [
        x.system.matrices.design[:, own] for x, own in zip(traced.panel.shared, flat, strict=True)
    ]
    edges = np.cumsum([0, *(each.shape[1] for each in designs)])
    if not edges[-1]:
        return
    whole, left = [], []
    for member in map(traced.member, range(len(traced.series))):
        system, layout = member.system, member.layout
        columns = np.zeros((layout.length, edges[-1]))
        for link, weights in zip(member.links, member.weights, strict=True):
            if link.part is None:
                reached = (weights[..., None] * member.lagged(designs[link.source])).sum(1)
                columns[:, edges[link.source] : edges[link.source + 1]] += reached
        own = system.matrices.design[:, layout.traits.improper[: layout.num_initial]][system.seen]
        own = own / np.fmax(np.linalg.norm(own, axis=0), 1e-300)
        whole.append(columns := columns[system.seen])
        left.append(columns - own @ np.linalg.lstsq(own, columns)[0])
    residuals = np.vstack(left)
    residuals *= np.linalg.norm(residuals, axis=0) > 1e-6 * np.linalg.norm(np.vstack(whole), axis=0)
    if len(found := dependent_columns(residuals)):
        names = dict.fromkeys(traced.shared[k].name for k in edges.searchsorted(found, "right") - 1)
        raise ValueError(
            f"The Flat initial values of {list(names)} are not identified: other Flat initial "
            "values, such as the series' own, can make up for them, so there is no posterior. Give "
            "the shared component initial=None, or a proper prior."
        )


def identify(traced: TracedPanel, positions: Mapping[str, np.ndarray]) -> TracedPanel:
    """Check the shared components, and return the model with the mirrors of its own sites."""
    loadings = _Loadings(traced, positions) if traced.own and traced.shared else None
    moved, free, mirrors = loadings.panel if loadings else traced.panel, [], []
    for source, member in enumerate(traced.panel.shared):
        scaled, flipped = not len(_direct(traced.panel, source)), tuple[int, ...]()
        if loadings and not scaled:
            scaled, flipped = loadings.freedom(source)
        if scaled:
            _check_scale(traced, source, moved)
            free.append(source)
        links = [(moved.cohorts[k], place) for k, place in moved.links_to(source)]
        means = [
            x.system.priors.mean[:, x.column(x.links[place])]
            for x, place in links
            if x.links[place].part is not None
        ]
        initial = moved.shared[source].system.priors.mean[: member.layout.num_initial]
        if flipped and not any(map(np.any, (initial, *means))):
            mirrors.append((source, flipped))
    for one, other in itertools.combinations(free, 2):
        _check_rotation(traced, one, other, moved)
    _check_flat(traced)
    return traced._replace(own=traced.own and traced.own._replace(mirrors=tuple(mirrors)))
