"""A panel as a function of the sites that belong to no one series."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values
from smss_jax._jax.closures import Closure
from smss_jax.ssm import Layout
from smss_jax.ssm.panel import Member, Panel
from smss_jax.tracing import choices
from smss_jax.tracing.conditional import split_coordinates
from smss_jax.tracing.panel.observed import Source, covariances
from smss_jax.tracing.panel.pieces import Indices, Numbers, PieceModel
from smss_jax.tracing.panel.survey import Survey
from smss_jax.tracing.panel.traced import OwnSites


def _member(piece: PieceModel, layout: Layout) -> tuple[Member, Array]:
    """Return a piece's part of the panel, and the density of the sites that it holds."""
    record = piece.record()
    held = [x for k, x in record.sites.items() if x.given and k != layout.observed]
    held += [record.all_sites[x.indicator] for x in layout.groups if x.indicator and x.held]
    member = piece.member(layout, record)
    # Squares would hide the sign of a scale, where the model has no density.
    _, size, dispersion = member.system.data.observed
    valid = jnp.all(size > 0) & jnp.all(dispersion > 0)
    return member, jnp.where(valid, sum(site.log_density() for site in held), -jnp.inf)


def _cohort(pieces: Sequence[tuple[PieceModel, Layout]], numbers: Numbers) -> tuple[list, Array]:
    """Return the arrays of a cohort. The series that one plate has made take one `jax.vmap`."""
    groups: dict[tuple, list[int]] = {}
    for position, (piece, layout) in enumerate(pieces):
        groups.setdefault((piece.form, layout), []).append(position)
    columns, density = [], jnp.zeros(())
    for positions in groups.values():

        def one(indices: Indices, first: int = positions[0]) -> tuple[list, Array]:
            piece, layout = pieces[first]
            member, own = _member(replace(piece, numbers=numbers, indices=indices), layout)
            return jax.tree.leaves(member), own

        indices = [pieces[position][0].indices for position in positions]
        if len(positions) == 1:
            leaves, own = one(indices[0])
            leaves = [jnp.asarray(leaf)[None] for leaf in leaves]
        else:
            leaves, own = jax.vmap(one)(jax.tree.map(lambda *each: np.stack(each), *indices))
        columns.append(leaves)
        density += own.sum()
    if len(columns) == 1:
        return columns[0], density
    order = np.argsort(np.concatenate(list(groups.values())))
    return [jnp.concatenate(each)[order] for each in zip(*columns, strict=True)], density


class Coordinates:
    """The unconstrained form of the sites that the engine does not draw."""

    def __init__(self, model: Survey, numbers: Numbers, reference: Mapping[str, Values]) -> None:
        self.model, self.reference, self.record = model, dict(reference), numbers.run.record
        sites = [self.record.sites[name] for name in numbers.run.latent if name not in reference]
        free = [biject_to(site.fn.support).inv(jnp.asarray(site.value, float)) for site in sites]
        self.shapes = tuple((x.name, own.shape) for x, own in zip(sites, free, strict=True))
        self.start = np.concatenate([np.zeros(0), *map(np.ravel, free)])

    def _values(self, free: Array) -> dict[str, Values]:
        """Return what gives each site its value."""
        own = split_coordinates(self.shapes, free)
        return self.reference | {name: choices.unconstrained(x) for name, x in own.items()}

    def own_sites(
        self,
        panel: Panel,
        cohorts: Sequence[Sequence[tuple[PieceModel, Layout]]],
        shared: Sequence[tuple[PieceModel, Layout]],
    ) -> OwnSites:
        """Trace the panel that the pieces of each cohort, and the shared ones, make up."""
        examples, tree = jax.tree.flatten(panel)
        observed = {source.name for source in self.model.sources}

        def at(free: Array) -> tuple[Panel, Array]:
            numbers, leaves = Numbers.at(self.model, self._values(free)), list[Array]()
            sites = numbers.run.record.sites
            others = [x for k, x in sites.items() if k not in observed and k not in self.reference]
            density = sum((site.log_density() for site in others), jnp.zeros(()))
            for name, own in split_coordinates(self.shapes, free).items():
                transform = biject_to(sites[name].fn.support)
                density += jnp.sum(transform.log_abs_det_jacobian(own, sites[name].value))
            for pieces in (*cohorts, *([each] for each in shared)):
                arrays, held = _cohort(pieces, numbers)
                leaves, density = leaves + arrays, density + held
            pairs = zip(leaves, map(np.asarray, examples), strict=True)
            leaves = [
                jnp.asarray(x, jnp.result_type(like)).reshape(like.shape) for x, like in pairs
            ]
            return jax.tree.unflatten(tree, leaves), density

        def values(free: Array) -> dict[str, Array]:
            latent = self.model.runner(self._values(free)).latent
            return {name: latent[name] for name, _ in self.shapes}

        dims = {name: self.record.dims[name] for name, _ in self.shapes}
        closures = (Closure.of(function, self.start) for function in (at, values))
        return OwnSites(self.shapes, self.start, *closures, dims)  # type: ignore[call-arg, arg-type]

    def correlation(self, source: Source) -> Closure:
        """Trace the correlations of a multivariate normal site, at each time."""

        def at(free: Array) -> Array:
            covariance = covariances(
                self.model.runner(self._values(free)).record.sites[source.name]
            )
            sizes = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
            shape = (*source.shape, source.shape[1])
            return jnp.broadcast_to(covariance / sizes[:, None] / sizes[..., None], shape)

        return Closure.of(at, self.start)

    def positions(self) -> dict[str, np.ndarray]:
        """Return the positions of each site's coordinates."""
        edges = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)])
        return {name: np.arange(*edges[k : k + 2]) for k, (name, _) in enumerate(self.shapes)}
