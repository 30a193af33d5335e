"""Prior times likelihood at some coordinates, or an unbiased estimate of it.

Normal data needs one Kalman pass. For other data, and for a volatility, a path is drawn under a
normal approximation and weighted by the true likelihood (Durbin and Koopman, 1997). Categories
are drawn in turn, each as a binomial against those before it, which factorises their likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values, compile_whole, fusible
from smss_jax.gaussian.filtering import autoregression
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.approximation import Moments, normal_near, pseudo_observations
from smss_jax.ssm.coordinates import Point, at_point, initial_variances, log_prior
from smss_jax.ssm.likelihood import linear, log_constants, log_marginal_likelihood
from smss_jax.ssm.parameters import Parameters, at_parameters, current_data, log_variances
from smss_jax.ssm.starting import Guess
from smss_jax.variates.uniforms import normals, uniforms


class Paths(NamedTuple):
    """What is drawn for one predictor; empty where nothing is. Approximations use their moments."""

    predictor: Values
    log_variances: Values
    residuals: Values


def draws_paths(layout: Layout) -> bool:
    """Return whether the likelihood is estimated from a drawn path, and so is not exact."""
    return bool(layout.family.uniforms or layout.volatility)


def first_moments(start: Guess, system: StateSpace) -> Moments:
    """Return first moments of the `Paths`, from what each observation suggests by itself."""
    layout = system.layout
    guess = np.asarray(layout.family.guess(system.data.observed).response)
    guess = guess[: layout.length * draws_paths(layout)]
    h = np.full(layout.length * bool(layout.volatility), 2 * np.log(start.sigma))
    mean = Paths(guess, h, np.exp(h / 2) * system.data.observed.size[: len(h)])
    return Moments(mean, jax.tree.map(np.zeros_like, mean))


@compile_whole
def _draw(key: Array, model: LinearModel) -> tuple[Array, Array, Array]:
    """Draw the states and the errors, with the log of their prior over their proposal density."""
    marginal = model.marginal()
    _, states, errors = model.draw(normals(*uniforms(key, (model.num_normals,))), marginal)
    return states, errors, marginal.log_volume + fusible.sum(model.weights * errors**2) / 2


def _draw_volatility(
    key: Array, params: Parameters, system: StateSpace, moments: Moments
) -> tuple[Parameters, Array]:
    """Draw a volatility's path under a normal approximation, with its log prior over proposal."""
    layout, settings, (mean, variance) = system.layout, system.volatility_settings, moments
    typical, data = jnp.sqrt(mean.residuals**2 + variance.residuals), current_data(params, system)

    def log_likelihood(h: Array) -> Array:
        at = data._replace(values=typical, size=system.data.observed.size * jnp.exp(h / 2))
        return layout.family.log_likelihood(0 * h, at) - h / 2

    working = normal_near(log_likelihood, Moments(mean.log_variances, variance.log_variances), 5.0)
    model = LinearModel(
        autoregression(settings["persistence"]),
        jnp.full((layout.length, 1), settings["scale"]),
        jnp.where(system.data.steady_weights > 0, working.weights, 0),
        jnp.zeros((layout.length, 0)),
        working.response - settings["mean"],
        *(jnp.zeros(0, kind) for kind in (float, float, bool)),
    )
    states, _, log_ratio = _draw(key, model)
    return params._replace(volatility=states[:, 0]), log_ratio


def _log_likelihood(
    key: Array, params: Parameters, system: StateSpace, point: Point, moments: Moments
) -> tuple[Array, Paths]:
    """Return one predictor's log likelihood, or the log of an unbiased estimate, and its paths."""
    layout, seen, nothing = system.layout, system.seen, jnp.zeros(0)
    if not draws_paths(layout):
        variances = initial_variances(system, point)
        return log_marginal_likelihood(params, system, variances), Paths(*[nothing] * 3)
    estimate, (key, volatility_key) = jnp.zeros(()), jax.random.split(key)
    if layout.volatility:
        moved = at_parameters(system, params)
        params, estimate = _draw_volatility(volatility_key, params, moved, moments)
    system, family = at_parameters(system, params), layout.family
    data, working = current_data(params, system), None
    if family.uniforms:
        around = Moments(moments.mean.predictor, moments.variance.predictor)
        working = pseudo_observations(system, data, around)
    model = linear(params, system, initial_variances(system, point), working)
    _, errors, log_ratio = _draw(key, model)
    eta = system.data.offset + (model.response - errors)
    estimate += log_ratio + family.log_likelihood(eta, data).sum(where=seen)
    estimate += log_constants(params, system)
    if layout.volatility:
        return estimate, Paths(eta, log_variances(params, system), data.values - eta)
    return estimate, Paths(eta, nothing, nothing)


def _with_signs(key: Array, params: Parameters, layout: Layout) -> Parameters:
    """Draw the signs of the scales from their prior, if they matter because states are shared."""
    clusters = layout.clusters[2]
    if len(set(clusters)) == len(clusters):
        return params
    signs = jnp.where(uniforms(key, clusters.shape)[0] < 0.5, -1.0, 1.0)
    signs = jnp.pad(jnp.where(layout.known, 1, signs), (layout.num_initial, 0), constant_values=1)
    return params._replace(coefficients=params.coefficients * signs)


def against_earlier(systems: tuple[StateSpace, ...]) -> tuple[StateSpace, ...]:
    """Give each category, as its trials, only itself and those before it."""
    if systems[0].data.logits is None:
        return systems
    later, found = 0, []
    for system in reversed(systems):
        data = system.data.observed
        found.append(system.with_data(observed=data._replace(size=data.size - later)))
        later += data.values
    return tuple(reversed(found))


def _among_fixed(systems: tuple[StateSpace, ...], counts: Array) -> tuple[Array, Array]:
    """Return the joint logit of the categories with no components, and their split's log mass."""
    modelled = [system.layout.outcome.category for system in systems]
    fixed = np.setdiff1d(np.arange(counts.shape[1]), np.array(modelled))
    logits, counts = systems[0].data.logits[:, fixed], counts[:, fixed]
    joint = jax.nn.logsumexp(logits, 1)
    each = counts * (logits - joint[:, None]) - gammaln(counts + 1)
    return joint, (gammaln(counts.sum(1) + 1) + each.sum(1)).sum(where=systems[0].data.weights > 0)


def log_integrand(
    key: Array,
    all_params: tuple[Parameters, ...],
    systems: tuple[StateSpace, ...],
    counts: Array,
    included: tuple[Array, ...],
    points: tuple[Point, ...],
    moments: tuple[Moments, ...],
) -> tuple[Array, tuple[Paths, ...]]:
    """Return log prior times likelihood for one model at one point, and the paths drawn.

    `systems` are `against_earlier`, and `counts` are those of all categories, if there are any.
    """
    estimate, paths, rivals = jnp.zeros(()), [], jnp.zeros(())
    if (logits := systems[0].data.logits) is not None:
        rivals, estimate = _among_fixed(systems, counts)
    keys = jax.random.split(key, len(systems))
    for own_key, params, system, inside, point, around in zip(
        keys, all_params, systems, included, points, moments, strict=True
    ):
        own_key, sign_key = jax.random.split(own_key)
        params = _with_signs(sign_key, at_point(params, system, inside, point), system.layout)
        moved = system.with_data(offset=system.data.offset - rivals)
        own, drawn = _log_likelihood(own_key, params, moved, point, around)
        estimate += own + log_prior(at_parameters(system, params), inside, point)
        paths.append(drawn)
        if logits is not None:
            rivals += jnp.logaddexp(0, drawn.predictor)
    return estimate, tuple(paths)
