"""Change which parts vary, and by how much, with the states integrated out.

Given the ratios scale / sigma, one Kalman pass leaves a small regression that integrates out the
initial values, their indicators and, under conjugate priors, sigma. Metropolis-Hastings moves on
that likelihood; all that was integrated out is then drawn again.
"""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.loops import compile_whole, dot, log_total_exp, total
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.kernels import proposal
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import (
    Chain,
    choose,
    inclusion_probability,
    is_unrestricted,
    split_coefficients,
)
from smss_jax.kernels.shrunk import is_shrunk, shrunk
from smss_jax.kernels.steps.collapsed.metropolis import (
    Position,
    Scored,
    draw_moves,
    metropolis,
    move_shapes,
)
from smss_jax.kernels.steps.collapsed.schedule import in_direction, schedule
from smss_jax.kernels.steps.ffbs import state_update
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.conjugate import (
    Regression,
    log_scale_prior,
    prior_variances,
    slab_uniforms,
)
from smss_jax.ssm.system import Layout, Problem
from smss_jax.ssm.unknowns import at_unknowns, constrain
from smss_jax.variates.uniforms import uniforms

_MOST_PRESENT = 6
"""Up to this many `present` indicators are summed over; more are held, then drawn singly."""


def _scorer(regression: Regression, variances: Array) -> Callable[[Position], Scored]:
    problem, layout = regression.problem, regression.problem.layout
    columns = layout.num_initial + np.arange(layout.num_scales)
    probability = inclusion_probability(regression.chain, problem)[regression.num_blocks :]
    log_in, log_out = jnp.log(probability), jnp.log1p(-probability)

    def score(position: Position) -> Scored:
        loadings = problem.loadings * problem.scale_map.times(position.ratios)
        moved = at_unknowns(problem, position.unknowns)
        series = jnp.column_stack([moved.design, regression.response(moved.design)])
        filtered = kalman_filter(moved.dynamics, loadings, problem.weights, series)
        bordered = regression.border(filtered.gram, variances, jnp.exp(position.log_sigma))
        scores, squares = regression.score_models(bordered)
        log_evidence = log_total_exp(scores)

        logs = position.log_ratios + position.log_sigma
        densities = log_scale_prior(problem, columns, logs, position.log_sigma)
        log_prior = total(jnp.where(position.on, log_in + densities, log_out))
        log_prior += constrain(problem, position.unknowns)[1]

        if layout.conjugate:
            rate = regression.rate(dot(jnp.exp(scores - log_evidence), squares))
            position = position._replace(log_sigma=jnp.log(rate / regression.shape) / 2)
        return Scored(
            position, log_evidence - filtered.log_det / 2 + log_prior, densities, bordered, scores
        )

    return score


def move_collapsed(key: Array, chain: Chain, problem: Problem, leave_separable: bool) -> Chain:
    """Draw all but the states, which are left stale."""
    layout, count = problem.layout, problem.layout.num_scales
    regression = Regression(chain, problem, layout.num_initial, _MOST_PRESENT)
    plan = schedule(layout, leave_separable)
    for_slabs, for_order, for_sizes, *uniform = uniforms(
        key,
        slab_uniforms(layout, layout.num_initial),
        (2,),
        (count,),
        *move_shapes(chain, plan),
        *regression.uniform_shapes,
    )
    for_moves, for_rest = uniform[:5], uniform[5:]
    blocks = slice(regression.num_blocks, None)
    moves = draw_moves(for_moves, plan, chain, problem)
    # A correction needs the whole step to be reversible. So its moves run in either direction, and
    # where `present` is drawn singly, either that happens or they do.
    either = layout.family.corrected and len(regression.free) > len(regression.enumerated)
    singly = either & (for_order[1] < 0.5)
    moves = moves._replace(log_uniform=jnp.where(singly, jnp.inf, moves.log_uniform))
    moves = in_direction(layout, for_order[0] < 0.5, moves, first=1)

    scales = split_coefficients(chain, problem)[1]
    log_ratios = jnp.where(scales == 0, chain.proposal.mean[1, :count], jnp.log(jnp.abs(scales)))
    if (poles := is_shrunk(layout)[layout.num_initial :]).any():
        sizes = shrunk(problem, layout.num_initial + np.arange(count)).sizes(for_sizes, scales)
        log_ratios = jnp.where(poles, sizes, log_ratios)
    log_sigma = jnp.log(chain.sigma)
    signs = jnp.where(scales < 0, -1.0, 1.0)
    position = Position(
        chain.included[blocks], signs, log_ratios - log_sigma, log_sigma, chain.unknowns
    )
    score = _scorer(regression, prior_variances(for_slabs, chain, problem, layout.num_initial))
    # The first move scores the present position, so that the filter is compiled only once.
    unscored = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, position))
    last, accepted = lax.scan(
        partial(
            metropolis,
            score,
            lambda on: chain.proposal.fitted(proposal.in_use(layout, on)),
        ),
        unscored._replace(position=position, log_posterior=jnp.array(-jnp.inf)),
        moves,
    )

    drawn = regression.draw(for_rest, last.bordered, last.scores, hold=either & ~singly)
    position = last.position
    negligible = poles & (position.coordinates[:count] < chain.proposal.least)
    learnt = proposal.learn(
        chain.proposal,
        position.coordinates,
        proposal.in_use(layout, position.on & ~negligible),
        chain.iteration,
        ~is_unrestricted(chain),
    )
    moved = max(len(accepted) - 1, 1)
    drawn = drawn._replace(
        coefficients=jnp.append(
            drawn.coefficients[: layout.num_initial], position.ratios * drawn.sigma
        ),
        included=jnp.append(drawn.included[: regression.num_blocks], position.on),
        unknowns=position.unknowns,
        proposal=choose(chain.iteration < chain.num_warmup, learnt, chain.proposal),
        acceptance=total(accepted[-moved:].astype(float)) / moved,
    )
    return choose(jnp.isfinite(last.log_posterior), drawn, chain)


@cache
def _update(method: str, leave_separable: bool) -> Update:
    move = compile_whole(partial(move_collapsed, leave_separable=leave_separable))
    draw_states = state_update(method)

    def update(key: Array, chain: Chain, problem: Problem) -> Chain:
        move_key, states_key = jax.random.split(key)
        chain = move(move_key, chain, problem)
        return draw_states(states_key, chain, at_unknowns(problem, chain.unknowns))

    return update


class CollapsedMove(Step):
    """Draw the indicators and scales with the states integrated out, then all the rest.

    Args:
        model: Only to run the step on its own.
        method: The smoother that redraws the states, as for `FFBS`.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, CollapsedMove, SignSwitch])
    """

    needs_normal = True

    def __init__(self, model: Callable | None = None, *, method: str = "fast") -> None:
        super().__init__(model)
        state_update(method)
        self.method = method
        self._leave_separable = False

    def _beside_coefficient_move(self) -> Self:
        """The same step, leaving to `CoefficientMove` the scales that it draws."""
        step = copy.copy(self)
        step._leave_separable = True
        return step

    @property
    def draws_dynamics(self) -> bool:
        return True

    def draws(self, layout: Layout) -> set[str]:
        if layout.fractional:
            raise ValueError(
                "CollapsedMove cannot run under a Fractional prior, which is defined given the "
                "states. Use IndicatorBlock and FFBS."
            )
        return (
            {"coefficients", "inverse gamma scales", "states", "noise"}
            if layout.num_scales
            else set()
        )

    @property
    def update(self) -> Update:
        return _update(self.method, self._leave_separable)
