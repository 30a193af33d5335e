"""The two conditional posteriors of a model's own sites.

The `collapsed` one has the states and the initial values integrated out. It needs observations that
are normal, or pseudo-observations. The `non_centred` one holds the innovations instead, and has the
true likelihood. Both lack the prior of the own sites themselves, which the model gives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import beta, norm
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values, compile_whole, dot, fusible
from smss_jax.gaussian.adjoint import differentiable_filter
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.structured import gram_and_log_det
from smss_jax.model.priors.normal_gamma import LOG_FLOOR
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.coordinates import Point, log_prior
from smss_jax.ssm.likelihood import linear, log_constants
from smss_jax.ssm.parameters import current_data, predictor, split_coefficients


def following(params: Parameters, system: StateSpace) -> Parameters:
    """Return the parameters with the known scales and the events' effect that a system implies."""
    layout = system.layout
    known = system.priors.scale * params.included[layout.block_of]
    params = params._replace(
        coefficients=jnp.where(layout.traits.known, known, params.coefficients)
    )
    if not layout.breaks:
        return params
    events = params.events
    effect = dot(events.sizes, system.matrices.events.columns(events.candidates))
    return params._replace(events=events._replace(effect=effect))


def _variances(system: StateSpace, log_multiples: Array) -> Array:
    """Return the initial values' prior variances at sigma = 1, from their latent multiples."""
    return system.priors.scale[: system.layout.num_initial] ** 2 * jnp.exp(log_multiples)


def log_engine_prior(params: Parameters, system: StateSpace, log_multiples: Array) -> Array:
    """Return the log prior of all parameters but the states and the initial values."""
    layout, priors = system.layout, system.priors
    scales, units = split_coefficients(params, system)[1], priors.scale[layout.num_initial :]
    sizes = jnp.where(scales == 0, units, jnp.abs(scales))
    logs = jnp.maximum(jnp.log(sizes), jnp.log(units) + LOG_FLOOR - 1)
    density, dispersion = jnp.zeros(()), jnp.zeros(0)
    if layout.dispersion:
        # It is the value that is held, so the density of its coordinate loses its Jacobian.
        transform = biject_to(priors.dispersion.support)
        dispersion = transform.inv(params.dispersion)
        density -= transform.log_abs_det_jacobian(dispersion, params.dispersion)
    noise = jnp.log(params.sigma)[None][: bool(layout.noise)]
    point = Point(logs, log_multiples, noise, dispersion, params.unknowns, params.hypers)
    density += log_prior(system, params.included, point)
    chances = jnp.where(params.included, priors.probability, 1 - priors.probability)
    density += jnp.log(chances[np.flatnonzero(layout.searched)]).sum()
    density += beta.logpdf(params.pool_rates, *priors.pools.T).sum()
    if layout.volatility:
        persistence, path = system.volatility_settings["persistence"], params.volatility
        density += norm.logpdf(path[1:] - persistence * path[:-1]).sum()
        density += norm.logpdf(path[0], scale=(1 - persistence**2) ** -0.5)
    return density


def from_present(params: Parameters, system: StateSpace, log_multiples: Array) -> LinearModel:
    """Return the linear model, measured from the present initial values to spare cancellation."""
    model = linear(params, system, _variances(system, log_multiples))
    initial = split_coefficients(params, system)[0]
    return model._replace(
        response=model.response - dot(initial, model.design.T), mean=model.mean - initial
    )


def log_likelihood(model: LinearModel, gram: Array, log_det: Array) -> Array:
    """Return the log marginal likelihood; or minus infinity, where rounding would decide it.

    That is so for an explosive process, whose mean outgrows the data until the data is lost in it.
    """
    marginal, seen = model.integrated(gram, log_det), model.weights > 0
    log_weights = fusible.sum(jnp.log(jnp.where(seen, model.weights, 1)))
    count = fusible.sum(seen.astype(float))
    precision = jnp.exp((log_weights - log_det) / count)
    sizes = fusible.sum(jnp.where(seen[:, None], jax.lax.stop_gradient(model.series), 0) ** 2)
    information = jnp.diagonal(gram) + jnp.append(model.precision, 1)
    rounding = jnp.finfo(gram.dtype).eps
    used = jnp.append(model.active, True)
    lost = used & ~(sizes * precision * rounding**2 <= 1e-4 * information)
    sound = fusible.sum(lost.astype(int)) == 0
    sound &= rounding * gram[-1, -1] < 0.05 + 1e-4 * marginal.squares
    density = marginal.log_volume + (log_weights - count * np.log(2 * np.pi)) / 2
    return jnp.where(sound, density, -jnp.inf)


@compile_whole
def _quickly(model: LinearModel) -> Array:
    """Return `log_likelihood` by the fastest filter, which has no gradient."""
    scales = jnp.ones(model.loadings.shape[1])
    found = gram_and_log_det(model.dynamics, model.loadings, scales, model.weights, model.series)
    return log_likelihood(model, *found)


def log_evidence(model: LinearModel, gradient: bool) -> Array:
    """Return a model's log marginal likelihood, by a filter that has a `gradient` if need be."""
    if not gradient:
        return _quickly(model)
    found = differentiable_filter(model.dynamics, model.loadings, model.weights, model.series)
    return log_likelihood(model, *found)


def log_initial_prior(model: LinearModel, held: Values) -> Array:
    """Return the log prior of the `held` initial values, for a model measured `from_present`."""
    proper = held & model.active & (model.precision > 0)
    spreads = jnp.where(proper, model.precision, 1) ** -0.5
    return jnp.where(proper, norm.logpdf(model.mean, 0, spreads), 0).sum()


def collapsed(
    params: Parameters, system: StateSpace, log_multiples: Array, gradient: bool
) -> Array:
    """Return the log posterior without states or initial values, for a system `at_parameters`."""
    density = log_evidence(from_present(params, system, log_multiples), gradient)
    if system.layout.noise:
        density -= system.data.floor / (2 * params.sigma**2)
    return density + log_engine_prior(params, system, log_multiples)


def non_centred(
    every: tuple[Parameters, ...], systems: tuple[StateSpace, ...], log_multiples: tuple[Array, ...]
) -> Array:
    """Return the log posterior given the innovations, for systems `at_parameters`."""
    density, etas = jnp.zeros(()), list(map(predictor, every, systems))
    for params, system, multiples in zip(every, systems, log_multiples, strict=True):
        density += log_initial_prior(from_present(params, system, multiples), True)
        density += log_engine_prior(params, system, multiples)
    params, system = every[0], systems[0]
    if system.data.logits is None:
        fits = system.layout.family.log_likelihood(etas[0], current_data(params, system))
        return density + jnp.where(system.seen, fits, 0).sum() + log_constants(params, system)
    logits = jnp.asarray(system.data.logits)
    for eta, each in zip(etas, systems, strict=True):
        logits = logits.at[:, each.layout.outcome.category].set(eta)
    fits = system.data.counts * jax.nn.log_softmax(logits)
    return density + jnp.where(system.seen[:, None], fits, 0).sum()
