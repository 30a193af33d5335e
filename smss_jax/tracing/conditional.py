"""A model as a function of its own sites, in a form that compiled code can take as data.

The sites that the engine has not taken over are one vector of unconstrained coordinates.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values
from smss_jax._jax.closures import Closure, as_numpy, run_compiled
from smss_jax.model.families.base import Data
from smss_jax.model.normals import to_standard
from smss_jax.ssm import Layout, StateSpace
from smss_jax.tracing import choices
from smss_jax.tracing.extraction import extract, reference_values
from smss_jax.tracing.outcome import read_raw_data
from smss_jax.tracing.recording import Call, Record, record_model

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""Each own site, with the shape of its unconstrained form."""


class Conditional(NamedTuple):
    """The functions that a sweep needs of a model with sites of its own."""

    systems: Closure
    """It maps the coordinates to the systems, and to the log prior density of the coordinates."""
    sites: Closure
    """It maps the coordinates, and the arguments of `NormalSites.by_site`, to the sites' values."""
    raw_data: Closure
    """It maps the coordinates to the `Data` with its sizes in the gaps too, to impute those."""


def free_shapes(layout: Layout, record: Record) -> Shapes:
    """Return the shapes of the own sites' coordinates, or refuse sites that are discrete."""
    sites = [record.sites[name] for name in layout.user_sites]
    if discrete := [site.name for site in sites if site.fn.support.is_discrete]:
        raise ValueError(
            f"The sites {discrete} are discrete, so they cannot be sampled here. Condition on "
            "them, or give them to DiscreteGibbs in a numpyro.infer.Gibbs of your own."
        )
    return tuple((x.name, biject_to(x.fn.support).inverse_shape(np.shape(x.value))) for x in sites)


def split_coordinates(shapes: Shapes, free: Array) -> dict[str, Array]:
    """Cut the coordinates into those of each site."""
    parts = jnp.split(free, np.cumsum([math.prod(shape) for _, shape in shapes], dtype=int))
    return {name: own.reshape(shape) for (name, shape), own in zip(shapes, parts, strict=False)}


def _run(
    call: Call, layout: Layout, own: Mapping[str, Array], normal: Mapping[str, Any] = {}
) -> Record:
    """Run the model at the coordinates of its own sites."""
    values = {name: choices.unconstrained(free) for name, free in own.items()}
    return record_model(call, reference_values(layout, {**values, **normal}))


def _log_prior(layouts: tuple[Layout, ...], record: Record, own: Mapping[str, Array]) -> Array:
    """Return the part of the log joint density that no system knows of."""
    others = [x for k, x in record.sites.items() if k in own or x.given]
    held = {group.indicator for layout in layouts for group in layout.groups if group.held}
    others += [site for name, site in record.all_sites.items() if name in held]
    density = sum((x.log_density() for x in others if x.name != layouts[0].observed), jnp.zeros(()))
    for name, free in own.items():
        transform = biject_to((site := record.sites[name]).fn.support)
        density += jnp.sum(transform.log_abs_det_jacobian(free, site.value))
    return density


def conditional(layouts: tuple[Layout, ...], call: Call, shapes: Shapes) -> Conditional:
    """Trace a model whose layouts are known."""

    def systems(free: Array) -> tuple[tuple[StateSpace, ...], Array]:
        record = _run(call, layouts[0], own := split_coordinates(shapes, free))
        values = {name: record.sites[name].value for name in own}
        found = tuple(extract(layout, call, values, record=record) for layout in layouts)
        # Squares would hide the sign of a scale, where the model has no density.
        _, size, dispersion = found[0].data.observed
        valid = jnp.all(size > 0) & jnp.all(dispersion > 0)
        return found, jnp.where(valid, _log_prior(layouts, record, own), -jnp.inf)

    def sites(free: Array, *normals: Array) -> dict[str, Array]:
        standard = call.normal.by_site(*normals) if call.normal else {}
        normal = {name: choices.standard(each) for name, each in standard.items()}
        record = _run(call, layouts[0], own := split_coordinates(shapes, free), normal)
        return {name: record.all_sites[name].value for name in (*own, *normal)}

    def raw_data(free: Array) -> Data | None:
        record = _run(call, layouts[0], split_coordinates(shapes, free))
        return read_raw_data(layouts[0].outcome, record) if record.imputed else None

    free = np.zeros(sum(math.prod(shape) for _, shape in shapes))
    normals = map(np.zeros, call.normal.counts if call.normal else (0, 0, 0))
    return Conditional(
        Closure.of(systems, free), Closure.of(sites, free, *normals), Closure.of(raw_data, free)
    )


def _changing(function: Callable[[dict[str, Array]], Any], shapes: Shapes) -> np.ndarray:
    """Mark the coordinates of the sites on which a function's result depends."""
    names, examples = [name for name, _ in shapes], [np.zeros(shape) for _, shape in shapes]
    closure = Closure.of(lambda parts: function(dict(zip(names, parts, strict=True))), examples)
    return np.repeat(closure.used, [each.size for each in examples]).astype(bool)


def in_likelihood(layout: Layout, call: Call, shapes: Shapes) -> np.ndarray:
    """Mark the coordinates that change the observations' law other than by a location or a scale.

    Pseudo-observations do not follow those, so they are drawn on the true likelihood.
    """
    count, categorical = sum(math.prod(x) for _, x in shapes), layout.outcome.category is not None
    if categorical or not (count and layout.family.uniforms):
        return np.full(count, categorical)

    def data(own: dict[str, Array]) -> tuple:
        found = read_raw_data(layout.outcome, _run(call, layout, own))
        return found._replace(size=None) if layout.family.link == "identity" else found

    return _changing(data, shapes)


def in_dynamics(layout: Layout, call: Call, shapes: Shapes) -> np.ndarray:
    """Mark the coordinates that change the law of the non-centred states."""

    def dynamics(own: dict[str, Array]) -> list:
        every = (each.definition for each in _run(call, layout, own).components.values())
        return [(each.matrices[2:5], each.recipe and each.recipe.parameters) for each in every]

    return _changing(dynamics, shapes)


def coordinates(layout: Layout, call: Call, values: Mapping[str, Values]) -> tuple[Array, Any]:
    """Return the coordinates of some values of the own sites.

    If any are normal sites, their coefficients and innovations come second; and otherwise None.
    """

    values = as_numpy(dict(values))

    def convert() -> tuple[Array, Any]:
        record = record_model(call._replace(compiled=False), reference_values(layout, values))
        own = (record.sites[name] for name in layout.user_sites)
        free = [biject_to(site.fn.support).inv(jnp.asarray(site.value, float)) for site in own]
        normals = {k: to_standard(x.fn, x.value) for k, x in record.normal.items()}
        given = any(name in values for name in normals)
        flat = jnp.concatenate([jnp.zeros(0), *jax.tree.map(jnp.ravel, free)])
        return flat, call.normal.by_role(normals) if given else None

    return run_compiled(convert)
