"""The collapsed move for a regression, one varying coefficient at a time.

Given the other paths, a scalar filter integrates out a coefficient's own, so a round over all of
them costs about as much as one joint Kalman pass. Each scale is drawn from among zero and a few
candidates, weighted by posterior over proposal. If it is not zero it is one of the candidates,
which makes the draw exact on an extended space.

The coefficient's initial value and its indicator are integrated out too, and drawn with the scale.
A path can make up for a wrong initial value, so given that value it could rarely leave the model.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole, fusible, put
from smss_jax.gaussian.regression import weigh
from smss_jax.gaussian.scalar import Process, backward_law, scalar_filter, scalar_fit
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, in_direction, inclusion_probability
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.value_move import candidate_shapes, candidate_variances
from smss_jax.model.priors.normal_gamma import SIZE_UNIFORMS
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import log_scale_prior, prior_variances, shrunk, slab_uniforms
from smss_jax.ssm.parameters import signal
from smss_jax.ssm.separable import separable_scales
from smss_jax.variates.uniforms import categorical, metropolised, normals, paired, uniforms

_CANDIDATES = 3
_SHRUNK_CANDIDATES = 7


class Partner(NamedTuple):
    """A coefficient's initial value, whose prior is one of a few normals."""

    design: Array
    value: Array
    mean: Array
    variances: Array
    """A variance of zero is the spike, and an infinite one a flat prior."""
    log_weights: Array

    def weigh(self, information: Array, score: Array) -> tuple[Array, Array]:
        """Return the log weight and the posterior variance, for each prior and each scale."""
        variances = self.variances[:, None]
        gains, posterior = weigh(variances, information, score)
        flat = variances == jnp.inf
        gains = jnp.where(flat, (score**2 / information - jnp.log(information)) / 2, gains)
        return self.log_weights[:, None] + gains, jnp.where(flat, 1 / information, posterior)


class Coefficient(NamedTuple):
    """What a visit to one coefficient needs."""

    loadings: Array
    dynamics: tuple[Array, Array, Array]
    scale: Array
    path: Array
    options: Array
    log_weights: Array
    present: Array
    """The position of the present scale among the options."""
    choices: Array
    normals: Array
    partner: Partner | None


def _own_indicator(layout: Layout, columns: np.ndarray) -> np.ndarray:
    """Find which coefficients have an indicator that they share with no other."""
    return (layout.searched & (layout.block_sizes == 1))[layout.block_of[columns]]


def _partners(
    uniform: list[Array], chain: Chain, system: StateSpace, partners: np.ndarray
) -> Partner:
    """Draw the latent variances of the initial values. Where there is none, the design is zero."""
    layout, params, columns = system.layout, chain.params, partners.clip(0)
    blocks, poles = layout.block_of[columns], layout.traits.shrinks[columns]
    slabs = prior_variances(uniform[0], params, system, 0)[columns]
    slabs *= jnp.where(layout.per_column("relative")[columns], params.sigma**2, 1)
    slabs = jnp.where(layout.traits.improper[columns] & (partners >= 0), jnp.inf, slabs)
    probability = inclusion_probability(chain, system)[blocks]
    probability = jnp.where(_own_indicator(layout, columns), probability, params.included[blocks])
    variances = jnp.stack([jnp.zeros(len(columns)), slabs], 1)
    weights = jnp.stack([1 - probability, probability], 1)
    if poles.any():
        local = candidate_variances(uniform[1:], params, system, columns)
        widen = partial(jnp.pad, pad_width=((0, 0), (0, local.shape[1] - 2)))
        variances = jnp.where(poles[:, None], local, widen(variances))
        weights = jnp.where(poles[:, None], 1, widen(weights))
    design = (partners >= 0)[:, None] * system.matrices.design[:, columns].T
    mean = system.priors.mean[columns]
    return Partner(design, params.coefficients[columns], mean, variances, jnp.log(weights))


def _candidates(
    uniform: list[Array], chain: Chain, system: StateSpace, columns: np.ndarray
) -> tuple[Array, Array, Array]:
    """Draw each scale's options, the first being zero, with their log weights before the data.

    The position of the present one is returned too.
    """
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
    kept = chain.params.included[layout.block_of[columns]] & jnp.isfinite(present)
    logs = jnp.where((np.arange(count) == 0)[:, None] & kept, present, logs)
    target = log_scale_prior(system, columns, logs, jnp.log(chain.params.sigma))
    proposed = proposal.log_density(logs, centre, spread, folded=True)
    proposed = jnp.where(poles, jnp.logaddexp(proposed, target) - np.log(2), proposed)
    probability = inclusion_probability(chain, system)[layout.block_of[columns]]
    log_weights = jnp.log(probability / count) + target - proposed
    options = jnp.exp(logs) * jnp.where(for_signs < 0.5, -1, 1)
    options = jnp.vstack([jnp.zeros(len(columns)), options])
    return options.T, jnp.vstack([jnp.log1p(-probability), log_weights]).T, kept.astype(int)


def _visit(weights: Array, residuals: Array, own: Coefficient) -> tuple[Array, tuple]:
    """Draw one coefficient's scale, path and initial value, given the others.

    Return the new residuals, and what was drawn.
    """
    loadings, process = own.loadings, Process(*own.dynamics, own.options)
    residuals += own.scale * loadings * own.path
    series = [residuals]
    if partner := own.partner:
        residuals += (partner.value - partner.mean) * partner.design
        series = [residuals, partner.design]
    fit = scalar_fit(process, loadings, weights, *series)
    scores, value = own.log_weights + fit.log_likelihood, jnp.zeros(())
    if partner:
        gains, posterior = partner.weigh(fit.gram[1, 1], fit.gram[0, 1])
        scores += jax.vmap(fusible.logsumexp, 1)(gains)
    index, chosen = metropolised(own.choices[0], scores, own.present), jnp.zeros((), int)
    if partner:
        gains = gains[:, index]
        chosen = categorical(own.choices[1], jnp.exp(gains - fusible.logsumexp(gains)))
        variance = posterior[chosen, index]
        change = variance * fit.gram[0, 1][index] + jnp.sqrt(variance) * own.normals[-1]
        residuals, value = residuals - change * partner.design, partner.mean + change
    process = process._replace(scale=own.options[index])
    _, (means,), variances = scalar_filter(process, loadings, weights, residuals)
    path = backward_law(process, means, variances).path(own.normals[: len(means)])
    return residuals - process.scale * loadings * path[1:], (process.scale, value, chosen, path)


@compile_whole
def move_coefficients(key: Array, chain: Chain, system: StateSpace) -> Chain:
    """Draw each separable scale with its indicator and then its path, given everything else."""
    params = chain.params
    layout, (scales, states, partners) = system.layout, separable_scales(system.layout)
    columns, count, joined = scales + layout.num_initial, len(scales), partners >= 0
    poles, each_normals = bool(layout.traits.shrinks[columns].any()), paired(layout.length + 2)
    options = (_SHRUNK_CANDIDATES if poles else _CANDIDATES, count)
    for_choices, for_paths, for_order, *uniform = uniforms(
        key,
        (count, 2),
        (count * each_normals,),
        (),
        (proposal.STUDENT_UNIFORMS, *options),
        options,
        ((SIZE_UNIFORMS + 2) * poles, *options),
        slab_uniforms(layout, 0),
        *candidate_shapes(count if layout.traits.shrinks[partners.clip(0)].any() else 0),
    )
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
        for_choices,
        normals(for_paths).reshape(count, each_normals),
        _partners(uniform[3:], chain, system, partners) if joined.any() else None,
    )
    visit, backwards = partial(_visit, system.data.weights / params.sigma**2), for_order < 0.5
    residuals = system.data.response - signal(params, system)
    visited = lax.scan(visit, residuals, in_direction(layout, backwards, each))[1]
    drawn, values, priors, paths = in_direction(layout, backwards, visited)
    coefficients = put(params.coefficients, columns, drawn)
    included = put(params.included, layout.block_of[columns], drawn != 0)
    if len(own := np.flatnonzero(joined)):
        coefficients = put(coefficients, partners[own], values[own])
    if len(own := own[_own_indicator(layout, partners[own])]):
        included = put(included, layout.block_of[partners[own]], priors[own] > 0)
    return chain.with_params(
        coefficients=coefficients, included=included, states=put(params.states, states, paths.T)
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
