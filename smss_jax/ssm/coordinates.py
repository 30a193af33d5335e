"""All that a Kalman filter cannot integrate out, as unconstrained coordinates with their prior."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values
from smss_jax.ssm.densities import log_scale_prior
from smss_jax.ssm.layout import Layout, Unknown
from smss_jax.ssm.parameters import Parameters
from smss_jax.ssm.starting import Guess
from smss_jax.ssm.system import StateSpace
from smss_jax.ssm.unknowns import at_hypers


class Point(NamedTuple):
    """The coordinates of one linear predictor. Each is a vector, possibly empty."""

    log_scales: Values
    log_variances: Values
    """The log latent variance of each initial value: a Student t slab's B0, or a local one."""
    log_sigma: Values
    dispersion: Values
    """The unconstrained dispersion."""
    unknowns: Values
    hypers: Values


def _carrier(layout: Layout) -> np.ndarray:
    """Return for each initial value the one that carries its variance: in a t slab, the first."""
    count = layout.num_initial
    firsts = np.searchsorted(layout.block_of, layout.block_of[:count])
    return np.where(layout.traits.heavy_tailed[:count], firsts, np.arange(count))


def in_use(layout: Layout, included: Values) -> Point:
    """Mark the coordinates on which the model with these blocks depends."""
    count, inside = layout.num_initial, included[layout.block_of]
    mixed = np.array([law.variance_uniforms for law in layout.per_column("law")[:count]], bool)
    sizes = bool(layout.noise), bool(layout.dispersion), layout.num_unknowns, layout.num_hypers
    return Point(
        inside[count:] & ~layout.known,
        inside[:count] & (mixed & (_carrier(layout) == np.arange(count))),
        *(np.ones(int(size), bool) for size in sizes),
    )


def first_point(guess: Guess, layout: Layout) -> Point:
    """Return the coordinates of a guess."""
    return Point(
        guess.log_scales,
        np.zeros(layout.num_initial),
        np.full(int(bool(layout.noise)), np.log(guess.sigma)),
        np.zeros(int(bool(layout.dispersion))),
        guess.params.unknowns,
        guess.params.hypers,
    )


def constrained(prior: dist.Distribution, free: Array) -> tuple[Array, Array]:
    """Return a site's value, and the normalised log prior of its unconstrained form."""
    transform = biject_to(prior.support)
    value = transform(free := free.reshape(transform.inverse_shape(prior.shape())))
    return value, prior.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()


def at_point(params: Parameters, system: StateSpace, included: Array, point: Point) -> Parameters:
    """Return a model's parameters at a point. Their initial values and states mean nothing."""
    layout, count = system.layout, system.layout.num_initial
    scales = jnp.where(layout.known, system.priors.scale[count:], jnp.exp(point.log_scales))
    return params._replace(
        coefficients=jnp.where(included[layout.block_of], jnp.pad(scales, (count, 0)), 0),
        included=included,
        sigma=jnp.exp(point.log_sigma.sum()),
        dispersion=constrained(system.priors.dispersion, point.dispersion)[0]
        if layout.dispersion
        else params.dispersion,
        unknowns=point.unknowns,
        hypers=point.hypers,
    )


def initial_variances(system: StateSpace, point: Point) -> Array:
    """Return the prior variance of each initial value, at sigma = 1."""
    layout = system.layout
    logs = point.log_variances[_carrier(layout)].clip(-500, 500)
    return at_hypers(system, point.hypers).priors.scale[: layout.num_initial] ** 2 * jnp.exp(logs)


def _log_site_priors(sites: Iterable[Unknown], priors: Iterable, coordinates: Array) -> Values:
    """Return the joint log prior of the unconstrained coordinates of some sites."""
    pairs = zip(sites, priors, strict=True)
    return sum(constrained(prior, coordinates[site.coordinates.at])[1] for site, prior in pairs)


def log_prior(system: StateSpace, included: Array, point: Point) -> Array:
    """Return the log prior of the coordinates in use, for a system at their hyperparameters."""
    layout, count = system.layout, system.layout.num_initial
    used = in_use(layout, included)
    density = _log_site_priors(layout.unknowns, system.priors.unknowns, point.unknowns)
    density += _log_site_priors(layout.hypers, system.priors.hypers, point.hypers)
    if layout.noise:
        density += layout.noise_law.log_density(system.priors.noise, point.log_sigma[0])
    if layout.dispersion:
        density += constrained(system.priors.dispersion, point.dispersion)[1]
    columns = count + np.arange(layout.num_scales)
    scales = log_scale_prior(system, columns, point.log_scales, point.log_sigma.sum())
    variances = system.by_law(
        np.arange(count), lambda law, own: law.log_variance_density(point.log_variances, own)
    )
    return density + scales.sum(where=used.log_scales) + variances.sum(where=used.log_variances)
