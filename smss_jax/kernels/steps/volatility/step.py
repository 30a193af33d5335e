"""The log variances of stochastic volatility, and their parameters.

The log of a squared residual is h_t plus the log of a chi-square, which is nearly a normal mixture
(Kim, Shephard and Chib, 1998). Given its components, h is a linear state space model. A draw from
that is accepted by the ratio of the true density to the mixture's.
"""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.loops import compile_whole, dot, total
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.regression import weigh
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels import approximation
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, acceptance, choose, log_variances, signal
from smss_jax.kernels.steps.volatility.jump import JUMP_UNIFORMS, jump
from smss_jax.kernels.steps.volatility.parameters import (
    Residuals,
    autoregression,
    free_of,
    free_pair,
    mean_prior,
    place_of,
    value_of,
    with_free,
)
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.system import Layout, Problem
from smss_jax.ssm.unknowns import at_hypers
from smss_jax.variates.mixtures import chi_square_mixture
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import normal, normals, uniforms

_TINY = -25.0
"""A log square this far below the average is beyond the mixture. Its likelihood is exp(-h / 2)."""


def _draw_path(
    uniform: list[Array], chain: Chain, problem: Problem, residuals: Residuals
) -> tuple[Chain, Array]:
    """The mean and the path."""
    layout, (for_components, for_path, for_choice) = problem.layout, uniform
    mixture, root, old = chi_square_mixture(), np.sqrt(0.5), log_variances(chain, problem)
    average = dot(residuals.seen * 1.0, residuals.logs) / problem.count
    tiny = residuals.logs < average + _TINY
    means, sds, log_mixture = mixture.draw_component(for_components, root * (old - residuals.logs))
    response = jnp.where(tiny, average - 500, residuals.logs + means / root)
    weights = jnp.where(tiny, 1e-3, 0.5 / sds**2) * residuals.seen

    def remainder(h: Array, log_mixture: Array) -> Array:
        used = jnp.where(tiny, -weights * (h - response) ** 2 / 2, log_mixture)
        return total(residuals.log_likelihood(h) - jnp.where(residuals.seen, used, 0))

    centre, variance = mean_prior(problem)
    series = jnp.column_stack([response - centre, jnp.ones(layout.length)])

    settings = problem.volatility_settings
    dynamics, scale = autoregression(settings["persistence"]), settings["scale"]
    loadings, noise = jnp.full((layout.length, 1), scale), normals(for_path)
    gram = kalman_filter(dynamics, loadings, weights, series).gram
    spread = weigh(variance, gram[1, 1], gram[0, 1])[1]
    mean = centre + spread * gram[0, 1] + jnp.sqrt(spread) * noise[0]
    path = SMOOTHERS["fast"].draw(noise[1:], dynamics, loadings, weights, response - mean)[:, 0]

    new = mean + scale * path[1:]
    log_ratio = remainder(new, mixture.log_density(root * (new - residuals.logs)))
    log_ratio -= remainder(old, log_mixture)
    moved = chain._replace(volatility=chain.volatility._replace(path=path))
    moved = with_free(moved, layout, "mean", mean)
    probability = acceptance(log_ratio)
    return choose(for_choice < probability, moved, chain), probability


def _slice(
    uniform: Array, chain: Chain, problem: Problem, key: str, fit: Callable[[Array], Array]
) -> tuple[Chain, Array]:
    """Draw a parameter whose log likelihood is `fit`. Returns its value too."""

    def log_density(free: Array) -> Array:
        value, log_prior = value_of(problem, key, free)
        return log_prior + fit(value)

    free = free_of(chain, problem.layout, key)
    if place_of(problem.layout, key) is not None:
        free = slice_move(uniform, log_density, free, 2.0)
    return with_free(chain, problem.layout, key, free), value_of(problem, key, free)[0]


def _interweave(
    uniform: Array, chain: Chain, problem: Problem, residuals: Residuals, both: bool
) -> Chain:
    """The parameters given the centred path, and if `both` the scale given the non-centred one."""
    settings = at_hypers(problem, chain.hypers).volatility_settings
    mean, scale, count = settings["mean"], settings["scale"], len(chain.volatility.path)
    h = scale * chain.volatility.path
    whole, inner, lagged = dot(h, h), dot(h[1:-1], h[1:-1]), dot(h[1:], h[:-1])

    def fit(phi: Array, scale: Array) -> Array:
        squares = whole - 2 * phi * lagged + phi**2 * inner
        return jnp.log1p(-(phi**2)) / 2 - count * jnp.log(scale) - squares / (2 * scale**2)

    chain, phi = _slice(uniform[0], chain, problem, "persistence", lambda phi: fit(phi, scale))
    chain, scale = _slice(uniform[1], chain, problem, "scale", partial(fit, phi))
    loads = (1 - phi) * jnp.where(np.arange(count) % (count - 1) == 0, 1, 1 - phi) / scale**2
    centre, variance = mean_prior(problem)
    pull = dot(loads, h + mean - centre)
    spread = weigh(variance, total(loads), pull)[1]
    drawn = centre + spread * pull + jnp.sqrt(spread) * normal(uniform[3, 0])
    path, chain = (h + mean - drawn) / scale, with_free(chain, problem.layout, "mean", drawn)
    chain = chain._replace(volatility=chain.volatility._replace(path=path))

    def likelihood(scale: Array) -> Array:
        return total(residuals.log_likelihood(drawn + scale * path[1:]))

    return _slice(uniform[2], chain, problem, "scale", likelihood)[0] if both else chain


def draw_volatility(key: Array, chain: Chain, problem: Problem, collapsed: bool) -> Chain:
    """Given the residuals, at the weights that they would have without volatility."""
    layout, length = problem.layout, problem.layout.length
    errors = problem.response - (signal(chain, problem) if layout.groups else 0)
    logs = jnp.log(problem.steady_weights * errors**2).clip(-1e3)
    residuals = Residuals(jnp.where(problem.weights > 0, logs, 0), problem.weights > 0)
    for_slices, for_jump, *rest = uniforms(
        key, (4, SLICE_UNIFORMS), JUMP_UNIFORMS, (length,), (2 * length + 2,), ()
    )
    chain, probability = _draw_path(rest, chain, problem, residuals)
    chain = _interweave(
        for_slices, chain._replace(correction=probability), problem, residuals, not collapsed
    )
    if not collapsed:
        return chain
    chain = jump(for_jump, chain, problem, residuals)
    h, sweeps = log_variances(chain, at_hypers(problem, chain.hypers)), chain.iteration
    tuning = chain.volatility.tuning.learn(free_pair(chain, layout), sweeps)
    learnt = chain._replace(
        volatility=chain.volatility._replace(tuning=tuning),
        approximation=approximation.learn(chain.approximation, h, h, probability, sweeps),
    )
    return choose(chain.iteration < chain.num_warmup, learnt, chain)


@cache
def _update(collapsed: bool) -> Update:
    return compile_whole(partial(draw_volatility, collapsed=collapsed))


class Volatility(Step):
    """Draw a `volatility` path and its parameters, with a correction for the mixture.

    The parameters are then interwoven, as by Kastner and Fruehwirth-Schnatter (2014).

    Args:
        model: Only to run the step on its own.
        collapsed: In place of the non-centred step, draw the persistence and the scale with the
            path nearly integrated out.

    >>> smss.SMSS(returns, steps=[Volatility(collapsed=False)])
    """

    needs_normal = True

    def __init__(self, model: Callable | None = None, *, collapsed: bool = True) -> None:
        super().__init__(model)
        self.collapsed = collapsed

    def draws(self, layout: Layout) -> set[str]:
        return {"volatility"} if layout.volatility else set()

    @property
    def update(self) -> Update:
        return _update(self.collapsed)
