"""The collapsed move for a wide regression, one varying coefficient at a time.

Given the other paths, a scalar filter integrates out a coefficient's own, so a round over all of
them costs about as much as one joint Kalman pass. Each scale is drawn from among zero and a few
candidates, weighted by posterior over proposal. If it is not zero it is one of the candidates,
which makes the draw an exact Gibbs step on an extended space.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax.gaussian.filtering import Dynamics, kalman_filter
from smss_jax.gaussian.loops import compile_whole, log_total_exp, put
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.gaussian.sparse import Sparse
from smss_jax.kernels import proposal
from smss_jax.kernels.base import Step, Update
from smss_jax.kernels.chain import Chain, inclusion_probability, signal
from smss_jax.kernels.conjugate import log_scale_prior
from smss_jax.kernels.schedule import in_direction, separable_scales
from smss_jax.modelling.problem import Layout, Problem
from smss_jax.variates.uniforms import categorical, normal, uniforms

_CANDIDATES = 3


@compile_whole
def move_coefficients(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Draw each separable scale with its indicator and then its path, given everything else."""
    layout, weights = problem.layout, problem.weights / chain.sigma**2
    scales, states = separable_scales(layout)
    columns, count = scales + layout.num_initial, len(scales)
    blocks = layout.block_of[columns]
    for_steps, (for_choice, for_signs), for_paths, for_order = uniforms(
        key,
        (proposal.STUDENT_UNIFORMS, _CANDIDATES, count),
        (2, count),
        (count, 2 * layout.length),
        (),
    )
    current = chain.coefficients[columns]
    centre, spread = (each[scales] for each in chain.proposal.fitted(True))
    logs = proposal.draw(proposal.student(for_steps), centre, spread, folded=True)
    kept = (np.arange(_CANDIDATES) == 0)[:, None] & (current != 0)
    logs = jnp.where(kept, jnp.log(jnp.abs(current)), logs)
    probability = inclusion_probability(chain, problem)[blocks]
    log_weights = (
        jnp.log(probability / _CANDIDATES)
        + log_scale_prior(problem, columns, logs, jnp.log(chain.sigma))
        - proposal.log_density(logs, centre, spread, folded=True)
    )
    log_weights = jnp.vstack([jnp.log1p(-probability), log_weights])
    candidates = jnp.vstack([jnp.zeros(count), jnp.exp(logs) * jnp.where(for_signs < 0.5, -1, 1)])

    def visit(residuals: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        loadings, transition, shock, scale, path, options, log_weight, choice, normals = own
        scalars = (Sparse(each.reshape(1, 1), ((0, 1),)) for each in (transition, shock))
        dynamics = Dynamics(*scalars, start=Sparse(jnp.zeros((1, 0)), ((0, 0),)))  # type: ignore[misc]
        residuals += scale * loadings * path

        def log_likelihood(option: Array) -> Array:
            filtered = kalman_filter(
                dynamics, option * loadings[:, None], weights, residuals[:, None]
            )
            return -(filtered.log_det + filtered.gram[0, 0]) / 2

        scores = log_weight + jax.vmap(log_likelihood)(options)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        scale = options[categorical(choice, jnp.exp(scores - log_total_exp(scores)))]
        draw = SMOOTHERS["fast"].draw(
            normals, dynamics, scale * loadings[:, None], weights, residuals
        )
        return residuals - scale * loadings * draw[1:, 0], (scale, draw[:, 0])

    shocks = np.array(layout.patterns.shocks)[states, 0]
    each = (
        (problem.loadings[:, states] * problem.scale_map.values[states, scales]).T,
        problem.dynamics.transition.values[states, states],
        problem.dynamics.shocks.values[states, shocks],
        current,
        chain.states[1:, states].T,
        candidates.T,
        log_weights.T,
        for_choice,
        normal(for_paths),
    )
    backwards = for_order < 0.5
    each = in_direction(layout, backwards, each)
    visited = lax.scan(visit, problem.response - signal(chain, problem), each)[1]
    drawn, paths = in_direction(layout, backwards, visited)
    return chain._replace(
        coefficients=put(chain.coefficients, columns, drawn),
        included=put(chain.included, blocks, drawn != 0),
        states=put(chain.states, states, paths.T),
    )


class CoefficientMove(Step):
    """Draw whether and how much each coefficient of a wide regression varies, one at a time.

    It applies to models with more than ten scales, and uses what `CollapsedMove` has learnt.
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        applies = separable_scales(layout)[0].size and not layout.fractional
        return {"separable scales"} if applies else set()

    @property
    def update(self) -> Update:
        return move_coefficients
