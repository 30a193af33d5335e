"""The log variances of stochastic volatility, and their parameters.

The log of a squared residual is h_t plus the log of a chi-square, which is nearly a normal mixture
(Kim, Shephard and Chib, 1998). Given its components, h is a linear state space model. A draw from
that is accepted by the ratio of the true density to the mixture's.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole, dot, fusible
from smss_jax._jax.logarithm import log
from smss_jax._jax.trees import choose
from smss_jax.gaussian.regression import weigh
from smss_jax.gaussian.scalar import backward_law, scalar_filter, stationary
from smss_jax.kernels import approximation
from smss_jax.kernels.chain import Chain, acceptance
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.volatility.jump import JUMP_UNIFORMS, jump
from smss_jax.kernels.steps.volatility.parameters import (
    Residuals,
    free_of,
    free_pair,
    mean_prior,
    place_of,
    value_of,
    with_free,
)
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.parameters import Parameters, log_variances, signal
from smss_jax.ssm.unknowns import at_hypers
from smss_jax.variates.mixtures import chi_square_mixture
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import normal, normals, paired, uniforms

_TINY = -25.0
"""A log square this far below the average is beyond the mixture. Its likelihood is exp(-h / 2)."""

_FAR = 12.0
"""A squared residual of so many variances is in the other tail, where the mixture is too heavy."""


def _far_residuals(system: StateSpace, residuals: Residuals) -> tuple[Array, Array, Array]:
    """Find the residuals that stay far out because the volatility is too calm to rise to them.

    Each gets the response and weight of a Laplace approximation, about where it would lift a log
    variance that starts at the average. None of this depends on the path, which is to be moved.
    """
    settings, squares = system.volatility_settings, jnp.exp(residuals.logs) * residuals.seen
    usual = fusible.sum(squares) / system.data.num_observed
    freedom = settings["scale"] ** 2 / (1 - settings["persistence"] ** 2)
    # This is near the root of lift = freedom * (square / usual / exp(lift) - 1) / 2.
    lifted = log(usual) + 0.8 * log(1 + freedom * squares / usual / 2)
    left = jnp.exp(residuals.logs - lifted)
    return residuals.seen & (left > _FAR), lifted + 1 - 1 / jnp.maximum(left, 1), left / 2


def _draw_path(
    uniform: list[Array], params: Parameters, system: StateSpace, residuals: Residuals
) -> tuple[Parameters, Array]:
    """Propose the mean and the path under the mixture, and accept on the true likelihood.

    The acceptance probability is returned too.
    """
    layout, (for_components, for_path, for_choice) = system.layout, uniform
    mixture, root, old = chi_square_mixture(), np.sqrt(0.5), log_variances(params, system)
    average = dot(residuals.seen * 1.0, residuals.logs) / system.data.num_observed
    tiny = residuals.logs < average + _TINY
    means, sds, log_mixture = mixture.draw_component(for_components, root * (old - residuals.logs))
    response = jnp.where(tiny, average - 500, residuals.logs + means / root)
    weights = jnp.where(tiny, 1e-3, 0.5 / sds**2) * residuals.seen
    far, far_response, far_weights = _far_residuals(system, residuals)
    response, weights = jnp.where(far, far_response, response), jnp.where(far, far_weights, weights)

    def remainder(h: Array, log_mixture: Array) -> Array:
        used = jnp.where(tiny | far, -weights * (h - response) ** 2 / 2, log_mixture)
        return fusible.sum(residuals.log_likelihood(h) - jnp.where(residuals.seen, used, 0))

    centre, variance = mean_prior(system)
    settings, ones = system.volatility_settings, jnp.ones(layout.length)
    process, noise = stationary(settings["persistence"], settings["scale"]), normals(for_path)
    (gram, _), filtered, variances = scalar_filter(process, ones, weights, response - centre, ones)
    spread = weigh(variance, gram[1, 1], gram[0, 1])[1]
    shift = spread * gram[0, 1] + jnp.sqrt(spread) * noise[-1]
    # The filter is linear in the series, so it need not run again for the mean that was drawn.
    law = backward_law(process, filtered[0] - shift * filtered[1], variances)
    mean, scale, path = centre + shift, process.scale, law.path(noise[: layout.length + 1])

    new = mean + scale * path[1:]
    log_ratio = remainder(new, mixture.log_density(root * (new - residuals.logs)))
    log_ratio -= remainder(old, log_mixture)
    moved = params._replace(volatility=path)
    moved = with_free(moved, layout, "mean", mean)
    probability = acceptance(log_ratio)
    return choose(for_choice < probability, moved, params), probability


def _slice(
    uniform: Array, params: Parameters, system: StateSpace, key: str, fit: Callable[[Array], Array]
) -> tuple[Parameters, Array]:
    """Draw a parameter whose log likelihood is `fit`. Returns its value too."""

    def log_density(free: Array) -> Array:
        value, log_prior = value_of(system, key, free)
        return log_prior + fit(value)

    free = free_of(params, system.layout, key)
    if place_of(system.layout, key) is not None:
        free = slice_move(uniform, log_density, free, 2.0)
    return with_free(params, system.layout, key, free), value_of(system, key, free)[0]


def _interweave(
    uniform: Array, params: Parameters, system: StateSpace, residuals: Residuals, both: bool
) -> Parameters:
    """Draw the parameters given the centred path; if `both`, the scale given the non-centred."""
    settings = at_hypers(system, params.hypers).volatility_settings
    mean, scale, count = settings["mean"], settings["scale"], len(params.volatility)
    h = scale * params.volatility
    whole, inner, lagged = dot(h, h), dot(h[1:-1], h[1:-1]), dot(h[1:], h[:-1])

    def fit(phi: Array, scale: Array) -> Array:
        squares = whole - 2 * phi * lagged + phi**2 * inner
        return jnp.log1p(-(phi**2)) / 2 - count * jnp.log(scale) - squares / (2 * scale**2)

    params, phi = _slice(uniform[0], params, system, "persistence", lambda phi: fit(phi, scale))
    params, scale = _slice(uniform[1], params, system, "scale", partial(fit, phi))
    loads = (1 - phi) * jnp.where(np.arange(count) % (count - 1) == 0, 1, 1 - phi) / scale**2
    centre, variance = mean_prior(system)
    pull = dot(loads, h + mean - centre)
    spread = weigh(variance, fusible.sum(loads), pull)[1]
    drawn = centre + spread * pull + jnp.sqrt(spread) * normal(uniform[3, 0])
    path, params = (h + mean - drawn) / scale, with_free(params, system.layout, "mean", drawn)
    params = params._replace(volatility=path)

    def likelihood(scale: Array) -> Array:
        return fusible.sum(residuals.log_likelihood(drawn + scale * path[1:]))

    return _slice(uniform[2], params, system, "scale", likelihood)[0] if both else params


def draw_volatility(key: Array, chain: Chain, system: StateSpace, collapsed: bool) -> Chain:
    """Draw a volatility's path and parameters given the residuals, and tune the proposals."""
    layout, length = system.layout, system.layout.length
    errors = system.data.response - (signal(chain.params, system) if layout.groups else 0)
    logs = log(system.data.steady_weights * errors**2).clip(-1e3)
    residuals = Residuals(jnp.where(system.seen, logs, 0), system.seen)
    for_slices, for_jump, *rest = uniforms(
        key, (4, SLICE_UNIFORMS), JUMP_UNIFORMS, (length,), (paired(length + 2),), ()
    )
    params, probability = _draw_path(rest, chain.params, system, residuals)
    params = _interweave(for_slices, params, system, residuals, not collapsed)
    if collapsed:
        now = chain.adaptation
        params = jump(for_jump, params, now, system, residuals)
        h = log_variances(params, at_hypers(system, params.hypers))
        chain = chain.adapted(
            volatility=now.volatility.learn(free_pair(params, layout), now.iteration),
            approximation=approximation.learn(now.approximation, h, h, probability, now.iteration),
        )
    return chain._replace(params=params).reporting(correction=probability)


class Volatility(Step):
    """Draw a `volatility` path and its parameters, with a correction for the mixture.

    The parameters are then interwoven, as by Kastner and Fruehwirth-Schnatter (2014).

    Args:
        model: A NumPyro model, needed only to run the step on its own.
        collapsed: In place of the non-centred step, draw the persistence and the scale with the
            path nearly integrated out.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(0, smss.volatility("h", len(y))), obs=y)
        >>> steps = [kernels.Volatility(collapsed=False)]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def __init__(self, model: Callable | None = None, *, collapsed: bool = True) -> None:
        super().__init__(model)
        self.collapsed = collapsed

    def draws(self, layout: Layout) -> set[str]:
        return {"volatility"} if layout.volatility else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        return compile_whole(partial(draw_volatility, collapsed=self.collapsed))(key, chain, system)
