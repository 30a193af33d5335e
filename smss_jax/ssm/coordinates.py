"""All that a Kalman filter cannot integrate out, as unconstrained coordinates with their prior."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpyro.distributions.transforms import biject_to

from smss_jax._jax.arrays import Values
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.shrunk import is_shrunk, shrunk
from smss_jax.ssm.conjugate import log_scale_prior
from smss_jax.ssm.system import Layout, Problem, Unknown


class Point(NamedTuple):
    """The coordinates of one linear predictor. Each is a vector, possibly empty."""

    log_scales: Values
    log_variances: Values
    """For each initial value, of its prior: a Student t slab's B0, or a local variance."""
    log_sigma: Values
    shape: Values
    unknowns: Values
    hypers: Values


def _carrier(layout: Layout) -> np.ndarray:
    """For each initial value, the one that carries its variance. A slab's is that of its block."""
    count = layout.num_initial
    firsts = np.searchsorted(layout.block_of, layout.block_of[:count])
    return np.where(is_shrunk(layout)[:count], np.arange(count), firsts)


def in_use(layout: Layout, included: Values) -> Point:
    """The coordinates of the model with these blocks."""
    count, inside = layout.num_initial, included[layout.block_of]
    mixed = np.isin(layout.per_column("kind")[:count], ("student", "shrunk"))
    sizes = bool(layout.noise), bool(layout.shape), layout.num_unknowns, layout.num_hypers
    return Point(
        inside[count:] & ~layout.known,
        inside[:count] & (mixed & (_carrier(layout) == np.arange(count))),
        *(np.ones(int(size), bool) for size in sizes),
    )


def first_point(chain: Chain, layout: Layout) -> Point:
    """A guess, from where a chain starts."""
    return Point(
        chain.proposal.mean[0, : layout.num_scales],
        np.zeros(layout.num_initial),
        np.full(int(bool(layout.noise)), np.log(chain.sigma)),
        np.zeros(int(bool(layout.shape))),
        chain.unknowns,
        chain.hypers,
    )


def constrained(prior: dist.Distribution, free: Array) -> tuple[Array, Array]:
    """A site's value, and the whole log prior of its unconstrained form."""
    transform = biject_to(prior.support)
    value = transform(free := free.reshape(transform.inverse_shape(prior.shape())))
    return value, prior.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()


def at_point(chain: Chain, problem: Problem, included: Array, point: Point) -> Chain:
    """The chain of a model at some coordinates. Its initial values and states mean nothing."""
    layout, count = problem.layout, problem.layout.num_initial
    scales = jnp.where(layout.known, problem.prior_scale[count:], jnp.exp(point.log_scales))
    return chain._replace(
        coefficients=jnp.where(included[layout.block_of], jnp.pad(scales, (count, 0)), 0),
        included=included,
        sigma=jnp.exp(point.log_sigma.sum()),
        shape=constrained(problem.shape_prior, point.shape)[0] if layout.shape else chain.shape,
        unknowns=point.unknowns,
        hypers=point.hypers,
    )


def initial_variances(problem: Problem, point: Point) -> Array:
    """The prior variance of each initial value, at sigma = 1."""
    layout = problem.layout
    logs = point.log_variances[_carrier(layout)].clip(-500, 500)
    return problem.prior_scale[: layout.num_initial] ** 2 * jnp.exp(logs)


def _log_gamma_density(log_value: Array, shape: Values) -> Array:
    """Of the log of a gamma variate with rate 1."""
    return shape * log_value - jnp.exp(log_value) - gammaln(shape)


def log_noise_prior(problem: Problem, log_sigma: Array) -> Array:
    """The density of log sigma, with the rate of a hierarchy integrated out."""
    prior, kind = problem.noise, problem.layout.noise_kind
    if kind == "hierarchical":
        ratio, total = 2 * log_sigma + jnp.log(prior.hyper_rate), prior.shape + prior.hyper_shape
        density = prior.hyper_shape * ratio - total * jnp.logaddexp(0, ratio)
        density -= betaln(prior.shape, prior.hyper_shape)
    elif kind == "half_normal":
        density = _log_gamma_density(2 * log_sigma + jnp.log(prior.decay), 0.5)
    else:
        density = _log_gamma_density(jnp.log(prior.rate) - 2 * log_sigma, prior.shape)
    return np.log(2) + density


def _log_site_priors(sites: Iterable[Unknown], priors: Iterable, coordinates: Array) -> Values:
    pairs = zip(sites, priors, strict=True)
    return sum(constrained(prior, coordinates[site.coordinates.at])[1] for site, prior in pairs)


def log_prior(problem: Problem, included: Array, point: Point) -> Array:
    """Of the coordinates in use, for a problem at their hyperparameters."""
    layout, count, used = (
        problem.layout,
        problem.layout.num_initial,
        in_use(problem.layout, included),
    )
    density = _log_site_priors(layout.unknowns, problem.unknown_priors, point.unknowns)
    density += _log_site_priors(layout.hypers, problem.hyper_priors, point.hypers)
    if layout.noise:
        density += log_noise_prior(problem, point.log_sigma[0])
    if layout.shape:
        density += constrained(problem.shape_prior, point.shape)[1]
    columns = count + np.arange(layout.num_scales)
    scales = log_scale_prior(problem, columns, point.log_scales, point.log_sigma.sum())
    half = problem.df[layout.block_of[:count]] / 2
    variances = _log_gamma_density(jnp.log(half) - point.log_variances, half)
    if (poles := is_shrunk(layout)[:count]).any():
        prior = shrunk(problem, np.arange(count))
        own = _log_gamma_density(point.log_variances + prior.log_rate, prior.shape)
        variances = jnp.where(poles, own, variances)
    return density + scales.sum(where=used.log_scales) + variances.sum(where=used.log_variances)
