"""A system at given values of the unknown parameters of its dynamics and of its priors.

`Parameters` holds each of the two sets as one vector of unconstrained coordinates.
"""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values, as_float, fusible, put
from smss_jax.gaussian.sparse import Sparse
from smss_jax.model.distributions import unwrap, within_bounds
from smss_jax.model.parameters import START_VARIANCE
from smss_jax.model.priors.coefficients import hyperparameters_of
from smss_jax.model.priors.falling import falling_scales
from smss_jax.ssm.layout import Span, Unknown
from smss_jax.ssm.system import StateSpace


def _log_kernel(prior: dist.Distribution, value: Array) -> Array:
    """Return the log density up to a constant, element by element.

    The sums in `Independent` and `Beta` cannot be compiled whole for thousands of chains.
    """
    prior = unwrap(prior).fn
    if type(prior) is dist.TransformedDistribution and len(prior.transforms) == 1:
        transform = prior.transforms[0]
        base = transform.inv(value)
        return _log_kernel(prior.base_dist, base) - transform.log_abs_det_jacobian(base, value)
    if isinstance(prior, dist.Beta):
        powers = prior.concentration1 - 1, prior.concentration0 - 1
        return powers[0] * jnp.log(value) + powers[1] * jnp.log1p(-value)
    return prior.log_prob(value)


def constrain_one(prior: dist.Distribution, free: Array) -> tuple[Array, Array]:
    """Return a site's value, and the log prior of its unconstrained form up to a constant."""
    transform = biject_to(unwrap(prior).fn.support)
    value = transform(free)
    stretch = transform.log_abs_det_jacobian(free, value)
    return value, fusible.sum(jnp.ravel(_log_kernel(prior, value) + stretch))


def dispersion_start(prior: dist.Distribution) -> np.ndarray:
    """Return a value inside the support of a scalar site."""
    return as_float(within_bounds(prior.support, 0.0))


def _paired(system: StateSpace, hypers: bool) -> Iterable[tuple[Unknown, dist.Distribution]]:
    """Pair each unknown hyperparameter, or else each unknown of the dynamics, with its prior."""
    if hypers:
        return zip(system.layout.hypers, system.priors.hypers, strict=True)
    return zip(system.layout.unknowns, system.priors.unknowns, strict=True)


def constrain(
    system: StateSpace, coordinates: Array, hypers: bool = False
) -> tuple[dict[str, Array], Array]:
    """Return the values of the sites, and the log prior of the coordinates up to a constant."""
    values, log_prior = {}, jnp.zeros(())
    for unknown, prior in _paired(system, hypers):
        free = coordinates[unknown.coordinates.at].reshape(unknown.shape)
        values[unknown.site], own = constrain_one(prior, free)
        log_prior += own
    return values, log_prior


def unconstrain(
    system: StateSpace, coordinates: Values, values: Mapping[str, Values], hypers: bool = False
) -> Values:
    """Return the coordinates, with those of some sites set from their values."""
    for unknown, prior in _paired(system, hypers):
        if unknown.site in values:
            free = biject_to(prior.support).inv(jnp.asarray(values[unknown.site]))
            coordinates = with_coordinates(coordinates, range(*unknown.coordinates), free.ravel())
    return coordinates


def with_coordinates(coordinates: Values, places: Iterable[int], values: Array) -> Array:
    """Return the coordinates with `values` at the positions `places`."""
    order = np.argsort(places := list(places))
    return put(jnp.asarray(coordinates), np.array(places)[order], values[order])


def at_hypers(system: StateSpace, coordinates: Array) -> StateSpace:
    """Set the hyperparameters, with the start variances and the priors' scales that follow."""
    layout, start = system.layout, system.matrices.dynamics.start
    if not layout.hypers:
        return system
    values, settings = constrain(system, coordinates, hypers=True)[0], []
    for part, own in zip(layout.parts, system.priors.settings, strict=True):
        drawn = {h.parameter: values[h.site] for h in layout.hypers if h.part == part.name}
        settings.append(own | drawn)
        if (group := part.initial) and group.traits.falls:
            scales = falling_scales(group.sizes, hyperparameters_of(settings[-1], "initial"))
            columns = np.arange(*group.columns)
            system = system.with_priors(
                scale=put(jnp.asarray(system.priors.scale), columns, scales)
            )
        if START_VARIANCE in drawn:
            root = np.eye(part.states.size) * jnp.sqrt(drawn[START_VARIANCE])
            start = Sparse(_with_block(start.values, part.states, part.start, root), start.spans)
    dynamics = system.matrices.dynamics._replace(start=start)
    return system.with_priors(settings=tuple(settings)).with_matrices(dynamics=dynamics)


def _with_block(matrix: Values, rows: Span, columns: Span, block: Values) -> Array:
    """Return a matrix with one block replaced, without the scatter that `compile_whole` bars."""
    height, width = matrix.shape[-2:]
    margins = (rows.first, height - rows.stop), (columns.first, width - columns.stop)
    return jnp.where(jnp.pad(jnp.ones_like(block, bool), margins), jnp.pad(block, margins), matrix)


def at_unknowns(system: StateSpace, coordinates: Array) -> StateSpace:
    """Rebuild the matrices that depend on unknown parameters."""
    layout = system.layout
    if not layout.unknowns:
        return system
    values, times = constrain(system, coordinates)[0], Span(0, layout.length)
    design, own_design = system.matrices.design, system.matrices.own_design
    transition, start = system.matrices.dynamics.transition, system.matrices.dynamics.start
    for part, gain, recipe in zip(
        layout.parts, system.matrices.gains, system.matrices.recipes, strict=True
    ):
        if part.build is None:
            continue
        drawn = {u.parameter: values[u.site] for u in layout.unknowns if u.part == part.name}
        built = part.build(layout.length, **{**recipe, **drawn})
        if part.initial:
            columns, block = part.initial.columns, built["design"]
            own_design = _with_block(own_design, times, columns, block)
            design = _with_block(design, times, columns, gain[:, None] * block)
        if part.states.size:
            moved = _with_block(transition.values, part.states, part.states, built["transition"])
            transition = Sparse(moved, transition.spans)
        if part.start.size:
            root = _with_block(start.values, part.states, part.start, built["start"])
            start = Sparse(root, start.spans)
    dynamics = system.matrices.dynamics._replace(transition=transition, start=start)
    return system.with_matrices(design=design, own_design=own_design, dynamics=dynamics)
