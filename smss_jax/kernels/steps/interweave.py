"""Redraw scales and initial values in the centred parameterisation (Yu and Meng, 2011).

Step (c) of the 2019 paper. The centred paths stay as they are, and so does the likelihood. They
are never formed: beside a tiny scale, their increments would cancel.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.loops import compile_whole, dot, put, total
from smss_jax.gaussian.regression import eliminate
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, pushes
from smss_jax.kernels.shrunk import is_shrunk
from smss_jax.kernels.sweep import Update
from smss_jax.model.priors.shrinkage import LOG_FLOOR
from smss_jax.ssm.conjugate import prior_variances, slab_uniforms
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.gig import GIG_UNIFORMS, log_gig
from smss_jax.variates.uniforms import normal, uniforms

_LOG_ZERO = -1e4


def _random_states(layout: Layout) -> np.ndarray:
    return np.flatnonzero([stop > first for first, stop in layout.patterns.start])


def normal_counts(layout: Layout) -> np.ndarray:
    """For each scale, the number of standard normals in its path."""
    of_states, of_shocks, of_scales = layout.clusters
    starts = (of_states[_random_states(layout), None] == of_scales).sum(0)
    return layout.length * (of_shocks[:, None] == of_scales).sum(0) + starts


def path_squares(chain: Chain, problem: Problem) -> Array:
    """Their sum of squares."""
    of_states, of_shocks, of_scales = problem.layout.clusters
    members = jnp.asarray(of_shocks[:, None] == of_scales, float)
    squares = dot(total(pushes(chain, problem) ** 2), members)
    if len(random := _random_states(problem.layout)):
        origin, covariance = (
            chain.states[0, random],
            problem.dynamics.start.gram()[random][:, random],
        )
        bordered = jnp.vstack([jnp.column_stack([covariance, origin]), jnp.append(origin, 0)])
        rows, own = eliminate(bordered, len(random)).rows, of_states[random, None] == of_scales
        squares += dot(rows[:, -1] ** 2 / jnp.diagonal(rows), jnp.asarray(own, float))
    return squares


def _redraw_scales(uniform: Array, chain: Chain, problem: Problem, variances: Array) -> Chain:
    """Equation (18), or its inverse gamma form, for each scale that has its states to itself."""
    layout, (of_states, _, of_scales) = problem.layout, problem.layout.clusters
    columns = layout.num_initial + np.arange(layout.num_scales)
    scales, kinds, unit = (
        chain.coefficients[columns],
        layout.per_column("kind")[columns],
        problem.prior_scale[columns],
    )
    squares, counts = path_squares(chain, problem), normal_counts(layout)
    log_old = jnp.log(jnp.abs(scales))
    inverse, log_b = kinds == "inverse_gamma", 2 * log_old + jnp.log(squares)
    log_new = (
        log_gig(
            uniform,
            jnp.where(inverse, -problem.df[layout.block_of[columns]], 0.5) - counts / 2,
            jnp.where(inverse | (kinds == "flat"), _LOG_ZERO, -jnp.log(variances[columns])),
            jnp.where(inverse, jnp.logaddexp(log_b, jnp.log(2 * unit**2)), log_b.clip(_LOG_ZERO)),
        )
        / 2
    )
    alone = (of_scales[:, None] == of_scales).sum(0) == 1
    moves = alone & ~layout.known & (jnp.minimum(log_old, log_new) > jnp.log(unit) + LOG_FLOOR)
    growth = jnp.where(moves, log_new - log_old, 0)
    shrink = jnp.exp(-dot(growth, jnp.asarray(of_scales[:, None] == of_states, float)))
    coefficients = put(chain.coefficients, columns, scales * jnp.exp(growth))
    return chain._replace(coefficients=coefficients, states=chain.states * shrink)


def _redraw_means(uniform: Array, chain: Chain, problem: Problem, variances: Array) -> Chain:
    """Equation (19), for the coefficients of regressions with a random start."""
    layout = problem.layout
    parts = [p for p in layout.parts if p.random_start and p.initial and p.scale]
    if not parts:
        return chain
    spans = [(p.initial.columns, p.scale.columns, p.states) for p in parts]  # type: ignore[union-attr]
    means, scales, states = (
        np.concatenate([range(*s) for s in each]) for each in zip(*spans, strict=True)
    )
    old, scale, centre = (
        chain.coefficients[means],
        chain.coefficients[scales],
        problem.prior_mean[means],
    )
    origin, start = chain.states[0, states], problem.dynamics.start.row_squares()[states]
    pull = jnp.where(layout.improper[means], 0, scale / variances[means])
    share = 1 / (1 + start * scale * pull)
    noise = jnp.sqrt(share * start) * normal(uniform[states])
    # The new mean, and the shift of the states that makes up for it, each without a difference.
    new = centre + share * (old + scale * origin - centre) + scale * noise
    shift = share * (start * pull * (old - centre) - origin) - noise
    moves = chain.included[layout.block_of[means]]
    floor = np.exp(LOG_FLOOR) * problem.prior_scale[means] * is_shrunk(layout)[means]
    moves &= jnp.minimum(jnp.abs(old), jnp.abs(new)) >= floor
    return chain._replace(
        coefficients=put(chain.coefficients, means, jnp.where(moves, new, old)),
        states=put(chain.states, states, chain.states[:, states] + jnp.where(moves, shift, 0)),
    )


@compile_whole
def interweave(key: Array, chain: Chain, problem: Problem) -> Chain:
    """The scales, and then the initial values."""
    layout = problem.layout
    for_slabs, for_scales, for_means = uniforms(
        key, slab_uniforms(layout), (GIG_UNIFORMS, layout.num_scales), (layout.num_states,)
    )
    variances = prior_variances(for_slabs, chain, problem)
    variances *= jnp.where(layout.per_column("relative"), chain.sigma**2, 1)
    chain = _redraw_scales(for_scales, chain, problem, variances)
    return _redraw_means(for_means, chain, problem, variances)


class Interweave(Step):
    """Draw each scale given its centred path, and a regression's means given their random starts.

    It leaves alone scales that share their states, as the seasonal contrasts do.

    >>> smss.SMSS(shrunken, steps=[IndicatorBlock, FFBS, Interweave, ShrinkageHierarchy])
    """

    def draws(self, layout: Layout) -> set[str]:
        if layout.fractional or not layout.num_scales:
            return set()
        inverse = "inverse_gamma" in layout.per_block("kind")
        return {"inverse gamma scales" if inverse else "centred scales"}

    @property
    def update(self) -> Update:
        return interweave
