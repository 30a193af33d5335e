"""Prior times likelihood at some coordinates, or an unbiased estimate of it.

Normal data needs one Kalman pass. For other data, and for a volatility, a path is drawn under a
normal approximation and weighted by the true likelihood (Durbin and Koopman, 1997). Categories
are drawn in turn, each as a binomial against those before it, which factorises their likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax.arrays import Values
from smss_jax._jax.loops import compile_whole, total
from smss_jax.gaussian.marginal import Linear
from smss_jax.kernels.approximation import Moments
from smss_jax.kernels.chain import Chain, at_chain, current_data, linear, log_variances
from smss_jax.kernels.steps.volatility.parameters import autoregression
from smss_jax.ssm.coordinates import Point, at_point, initial_variances, log_prior
from smss_jax.ssm.likelihood import normal_near, pseudo_observations
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.uniforms import normals, uniforms


class Paths(NamedTuple):
    """What is drawn for one predictor; empty where nothing is. Approximations use their moments."""

    predictor: Values
    log_variances: Values
    residuals: Values


def draws_paths(layout: Layout) -> bool:
    """Whether the likelihood is estimated, and not exact."""
    return bool(layout.family.uniforms or layout.volatility)


def first_moments(chain: Chain, problem: Problem) -> Moments:
    """Of `Paths`, from what each observation suggests by itself."""
    layout = problem.layout
    guess = np.asarray(layout.family.guess(problem.data).response)[
        : layout.length * draws_paths(layout)
    ]
    h = chain.approximation.mean if layout.volatility else np.zeros(0)
    mean = Paths(guess, h, np.exp(h / 2) * problem.data.size[: len(h)])
    return Moments(mean, jax.tree.map(np.zeros_like, mean))


@compile_whole
def _log_volume(model: Linear) -> Array:
    return model.marginal().log_volume


@compile_whole
def _draw(key: Array, model: Linear) -> tuple[Array, Array, Array]:
    """The states and the errors, and their prior density over that with which they were drawn."""
    marginal = model.marginal()
    _, states, errors = model.draw(normals(*uniforms(key, (model.num_normals,))), marginal)
    return states, errors, marginal.log_volume + total(model.weights * errors**2) / 2


def _draw_volatility(
    key: Array, chain: Chain, problem: Problem, moments: Moments
) -> tuple[Chain, Array]:
    layout, settings, (mean, variance) = problem.layout, problem.volatility_settings, moments
    typical, data = jnp.sqrt(mean.residuals**2 + variance.residuals), current_data(chain, problem)

    def log_likelihood(h: Array) -> Array:
        at = data._replace(values=typical, size=problem.data.size * jnp.exp(h / 2))
        return layout.family.log_likelihood(0 * h, at) - h / 2

    working = normal_near(log_likelihood, Moments(mean.log_variances, variance.log_variances), 5.0)
    model = Linear(
        autoregression(settings["persistence"]),
        jnp.full((layout.length, 1), settings["scale"]),
        jnp.where(problem.steady_weights > 0, working.weights, 0),
        jnp.zeros((layout.length, 0)),
        working.response - settings["mean"],
        *(jnp.zeros(0, kind) for kind in (float, float, bool)),
    )
    states, _, log_ratio = _draw(key, model)
    return chain._replace(volatility=chain.volatility._replace(path=states[:, 0])), log_ratio


def _log_likelihood(
    key: Array, chain: Chain, problem: Problem, point: Point, moments: Moments
) -> tuple[Array, Paths]:
    layout, seen, nothing = problem.layout, problem.weights > 0, jnp.zeros(0)
    estimate, (key, volatility_key) = jnp.zeros(()), jax.random.split(key)
    if layout.volatility:
        chain, estimate = _draw_volatility(volatility_key, chain, at_chain(problem, chain), moments)
    problem, family = at_chain(problem, chain), layout.family
    data, working = current_data(chain, problem), None
    if family.uniforms:
        around = Moments(moments.mean.predictor, moments.variance.predictor)
        working = pseudo_observations(problem, data, around)
    model = linear(chain, problem, initial_variances(problem, point), working)
    each = family.log_normaliser(data) + family.log_constant(data)
    if layout.noise:
        estimate -= problem.floor / (2 * chain.sigma**2)
    if not draws_paths(layout):
        return estimate + _log_volume(model) + each.sum(where=seen), Paths(*[nothing] * 3)
    _, errors, log_ratio = _draw(key, model)
    eta = problem.offset + (model.response - errors)
    estimate += log_ratio + (each + family.log_likelihood(eta, data)).sum(where=seen)
    if layout.volatility:
        return estimate, Paths(eta, log_variances(chain, problem), data.values - eta)
    return estimate, Paths(eta, nothing, nothing)


def _with_signs(key: Array, chain: Chain, layout: Layout) -> Chain:
    """Where scales share states their signs matter, and are drawn from the prior."""
    clusters = layout.clusters[2]
    if len(set(clusters)) == len(clusters):
        return chain
    signs = jnp.where(uniforms(key, clusters.shape)[0] < 0.5, -1.0, 1.0)
    signs = jnp.pad(jnp.where(layout.known, 1, signs), (layout.num_initial, 0), constant_values=1)
    return chain._replace(coefficients=chain.coefficients * signs)


def against_earlier(problems: tuple[Problem, ...]) -> tuple[Problem, ...]:
    """Give each category, as its trials, only itself and those before it."""
    if problems[0].offsets is None:
        return problems
    later, found = 0, []
    for problem in reversed(problems):
        found.append(replace(problem, data=problem.data._replace(size=problem.data.size - later)))
        later += problem.data.values
    return tuple(reversed(found))


def _among_fixed(problems: tuple[Problem, ...], counts: Array) -> tuple[Array, Array]:
    """The categories with no components: their joint logit, and the likelihood of their split."""
    modelled = [problem.layout.outcome.category for problem in problems]
    fixed = np.setdiff1d(np.arange(counts.shape[1]), np.array(modelled))
    logits, counts = problems[0].offsets[:, fixed], counts[:, fixed]
    joint = jax.nn.logsumexp(logits, 1)
    each = counts * (logits - joint[:, None]) - gammaln(counts + 1)
    return joint, (gammaln(counts.sum(1) + 1) + each.sum(1)).sum(where=problems[0].weights > 0)


def log_integrand(
    key: Array,
    chains: tuple[Chain, ...],
    problems: tuple[Problem, ...],
    counts: Array,
    included: tuple[Array, ...],
    points: tuple[Point, ...],
    moments: tuple[Moments, ...],
) -> tuple[Array, tuple[Paths, ...]]:
    """For one model and one set of coordinates.

    `problems` are `against_earlier`, and `counts` are those of all categories, if there are any.
    """
    estimate, paths, rivals = jnp.zeros(()), [], jnp.zeros(())
    if (logits := problems[0].offsets) is not None:
        rivals, estimate = _among_fixed(problems, counts)
    keys = jax.random.split(key, len(problems))
    for own_key, chain, problem, inside, point, around in zip(
        keys, chains, problems, included, points, moments, strict=True
    ):
        own_key, sign_key = jax.random.split(own_key)
        chain = _with_signs(sign_key, at_point(chain, problem, inside, point), problem.layout)
        moved = replace(problem, offset=problem.offset - rivals)
        own, drawn = _log_likelihood(own_key, chain, moved, point, around)
        estimate += own + log_prior(at_chain(problem, chain), inside, point)
        paths.append(drawn)
        if logits is not None:
            rivals += jnp.logaddexp(0, drawn.predictor)
    return estimate, tuple(paths)
