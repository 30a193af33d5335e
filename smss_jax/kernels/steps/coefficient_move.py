"""The collapsed move for a regression, one varying coefficient at a time.

Given the other paths, a scalar filter integrates out a coefficient's own, so a round over all of
them costs about as much as one joint Kalman pass. Each scale is drawn from among zero and a few
candidates, weighted by posterior over proposal. If it is not zero it is one of the candidates,
which makes the draw an exact Gibbs step on an extended space. Under a shrinkage prior the initial
value is drawn with it, as in `value_move`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole, fusible, put
from smss_jax.gaussian.filtering import kalman_filter, scalar_dynamics
from smss_jax.gaussian.regression import weigh
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, in_direction, inclusion_probability
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.value_move import candidate_shapes, candidate_variances
from smss_jax.model.priors.normal_gamma import SIZE_UNIFORMS
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import log_scale_prior, shrunk
from smss_jax.ssm.parameters import signal
from smss_jax.ssm.separable import separable_scales
from smss_jax.variates.uniforms import categorical, normals, uniforms

_CANDIDATES = 3
_SHRUNK_CANDIDATES = 7


class Coefficient(NamedTuple):
    """What a visit to one coefficient needs."""

    loadings: Array
    dynamics: tuple[Array, Array, Array]
    scale: Array
    path: Array
    options: Array
    log_weights: Array
    choice: Array
    normals: Array
    partner: tuple[Array, Array, Array] | None
    """The design, the value and the candidate variances of its initial value."""


def _candidates(
    uniform: list[Array], chain: Chain, system: StateSpace, columns: np.ndarray
) -> tuple[Array, Array]:
    """Draw each scale's options, the first being zero, with their log weights before the data."""
    layout, (for_steps, for_signs, for_prior) = system.layout, uniform
    current, count = chain.params.coefficients[columns], for_steps.shape[1]
    fitted = chain.adaptation.proposal.fitted(True)
    centre, spread = (each[columns - layout.num_initial] for each in fitted)
    logs = proposal.draw(proposal.student(for_steps), centre, spread, folded=True)
    present, poles = jnp.log(jnp.abs(current)), layout.traits.shrinks[columns]
    # Only the prior itself covers the many orders of magnitude of its pole.
    if poles.any():
        prior = shrunk(system, columns)
        logs = jnp.where(poles & (for_prior[0] < 0.5), prior.draw_sizes(for_prior[2:]), logs)
        present = jnp.where(poles, prior.sizes(for_prior[1, 0], current), present)
    kept = (np.arange(count) == 0)[:, None] & chain.params.included[layout.block_of[columns]]
    logs = jnp.where(kept & jnp.isfinite(present), present, logs)
    target = log_scale_prior(system, columns, logs, jnp.log(chain.params.sigma))
    proposed = proposal.log_density(logs, centre, spread, folded=True)
    proposed = jnp.where(poles, jnp.logaddexp(proposed, target) - np.log(2), proposed)
    probability = inclusion_probability(chain, system)[layout.block_of[columns]]
    log_weights = jnp.log(probability / count) + target - proposed
    options = jnp.exp(logs) * jnp.where(for_signs < 0.5, -1, 1)
    options = jnp.vstack([jnp.zeros(len(columns)), options])
    return options.T, jnp.vstack([jnp.log1p(-probability), log_weights]).T


def _visit(weights: Array, residuals: Array, own: Coefficient) -> tuple[Array, tuple]:
    """Draw one coefficient's scale, path and any shrunken initial value, given the others.

    Return the new residuals, and what was drawn.
    """
    dynamics, loadings = scalar_dynamics(*own.dynamics), own.loadings
    residuals += own.scale * loadings * own.path
    series = residuals[:, None]
    if own.partner:
        design, value, variances = own.partner
        residuals += value * design
        series = jnp.column_stack([residuals, design])

    def fit(option: Array) -> tuple[Array, Array]:
        filtered = kalman_filter(dynamics, option * loadings[:, None], weights, series)
        return -(filtered.log_det + filtered.gram[0, 0]) / 2, filtered.gram[-1]

    fits, products = jax.vmap(fit, out_axes=(0, 1))(own.options)
    scores, value = own.log_weights + fits, jnp.zeros(())
    if own.partner:
        gains, posterior = weigh(variances[:, None], products[1], products[0])
        scores = (scores + gains).ravel()
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    index = categorical(own.choice, jnp.exp(scores - fusible.logsumexp(scores)))
    scale = own.options[index % len(fits)]
    if own.partner:
        variance = posterior.ravel()[index]
        value = variance * products[0, index % len(fits)] + jnp.sqrt(variance) * own.normals[0]
        residuals -= value * design
    path = SMOOTHERS["fast"].draw(
        own.normals[1:], dynamics, scale * loadings[:, None], weights, residuals
    )
    return residuals - scale * loadings * path[1:, 0], (scale, value, path[:, 0])


@compile_whole
def move_coefficients(key: Array, chain: Chain, system: StateSpace) -> Chain:
    """Draw each separable scale with its indicator and then its path, given everything else."""
    params = chain.params
    layout, (scales, states, partners) = system.layout, separable_scales(system.layout)
    columns, count, paired = scales + layout.num_initial, len(scales), partners >= 0
    poles = bool(layout.traits.shrinks[columns].any())
    options = (_SHRUNK_CANDIDATES if poles else _CANDIDATES, count)
    for_choice, for_paths, for_order, *uniform = uniforms(
        key,
        (count,),
        (count, 2 * layout.length + 2),
        (),
        (proposal.STUDENT_UNIFORMS, *options),
        options,
        ((SIZE_UNIFORMS + 2) * poles, *options),
        *candidate_shapes(count if paired.any() else 0),
    )
    partner = None
    if paired.any():
        variances = candidate_variances(uniform[3:], params, system, partners)
        design = paired[:, None] * system.matrices.design[:, partners].T
        partner = design, params.coefficients[partners], variances
    dynamics, shocks = system.matrices.dynamics, np.array(layout.patterns.shocks)[states, 0]
    starts = jnp.sqrt(dynamics.start.row_squares())[states]
    each = Coefficient(
        (system.matrices.loadings[:, states] * system.matrices.scale_map.values[states, scales]).T,
        (
            dynamics.transition.first.values[states, states],
            dynamics.shocks.first.values[states, shocks],
            starts,
        ),  # type: ignore[arg-type]
        params.coefficients[columns],
        params.states[1:, states].T,
        *_candidates(uniform[:3], chain, system, columns),
        for_choice,
        normals(for_paths),
        partner,
    )
    visit, backwards = partial(_visit, system.data.weights / params.sigma**2), for_order < 0.5
    residuals = system.data.response - signal(params, system)
    visited = lax.scan(visit, residuals, in_direction(layout, backwards, each))[1]
    drawn, values, paths = in_direction(layout, backwards, visited)
    coefficients = put(params.coefficients, columns, drawn)
    if paired.any():
        coefficients = put(coefficients, partners[paired], values[np.flatnonzero(paired)])
    return chain.with_params(
        coefficients=coefficients,
        included=put(params.included, layout.block_of[columns], drawn != 0),
        states=put(params.states, states, paths.T),
    )


class CoefficientMove(Step):
    """Draw whether and how much each coefficient of a regression varies, one at a time.

    It applies under shrinkage priors and to models with more than ten scales, and uses what
    `CollapsedMove` has learnt.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Lasso(), scale=smss.Lasso())
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> steps = [
        ...     kernels.CoefficientMove(),
        ...     kernels.CollapsedMove(),
        ...     kernels.ShrinkageHierarchy(),
        ... ]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        applies = separable_scales(layout).scales.size and not layout.fractional
        return {"separable scales"} if applies else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        return move_coefficients(key, chain, system)
