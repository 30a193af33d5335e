"""Change which parts vary, and by how much, with the states integrated out.

Given the ratios scale / sigma, one Kalman pass leaves a small regression that integrates out the
initial values, their indicators and, under conjugate priors, sigma. Metropolis-Hastings moves on
that likelihood; all that was integrated out is then drawn again.

Proposals are made for the absolute scales, which stay put when sigma is poorly determined while
their ratios to it all move together. Where sigma is integrated out, its estimate at the present
position converts between the two, and its estimate at the proposed position does so for the
reverse move.
"""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.loops import compile_whole, dot, log_total_exp, total
from smss_jax.kernels import proposal
from smss_jax.kernels.base import Step, Update
from smss_jax.kernels.chain import Chain, inclusion_probability, is_unrestricted, split_coefficients
from smss_jax.kernels.conjugate import (
    Bordered,
    Regression,
    log_scale_prior,
    prior_variances,
    slab_uniforms,
)
from smss_jax.kernels.ffbs import state_update
from smss_jax.kernels.schedule import schedule, touched
from smss_jax.modelling.problem import Layout, Problem
from smss_jax.modelling.unknowns import at_unknowns, constrain
from smss_jax.variates.uniforms import uniforms

T = TypeVar("T")

_MOST_PRESENT = 6
"""Up to this many `present` indicators are summed over; more are held, then drawn singly."""


class Position(NamedTuple):
    """What the move proposes."""

    on: Array
    signs: Array
    log_ratios: Array
    log_sigma: Array
    """Its estimate, where sigma is integrated out."""
    unknowns: Array

    @property
    def ratios(self) -> Array:
        return jnp.where(self.on, self.signs * jnp.exp(self.log_ratios), 0)

    @property
    def coordinates(self) -> Array:
        """In the terms of a `Proposal`."""
        return jnp.hstack([self.log_ratios + self.log_sigma, self.log_sigma, self.unknowns])


class Scored(NamedTuple):
    """A position with its log posterior, and what drawing the rest needs."""

    position: Position
    log_posterior: Array
    bordered: Bordered
    scores: Array


class Move(NamedTuple):
    """One proposal's choices and random numbers."""

    touched: Array
    local: Array
    steps: Array
    reach: Array
    signs: Array
    switches: Array
    log_uniform: Array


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
        return Scored(position, log_evidence - filtered.log_det / 2 + log_prior, bordered, scores)

    return score


def _metropolis(
    score: Callable[[Position], Scored],
    fitted: Callable[[Array], tuple[Array, Array]],
    inclusion: Array,
    now: Scored,
    move: Move,
) -> tuple[Scored, Array]:
    """One proposal, accepted or not."""
    old, count = now.position, len(inclusion)
    # Indicators take a step that is reversible with respect to their warm-up frequencies.
    fresh = move.touched[:count] & ~move.local
    staying = jnp.where(old.on, inclusion, 1 - inclusion)
    switch = fresh & (move.switches * staying < 1 - staying)
    on = old.on ^ switch

    def towards(origin: Position, on: Array) -> tuple[Array, Array, Array]:
        centres, spreads = fitted(on)
        folded = ~move.local & (np.arange(len(centres)) <= count)
        return jnp.where(move.local, origin.coordinates, centres), move.reach * spreads, folded

    def log_density(values: Array, origin: Position, on: Array) -> Array:
        densities = proposal.log_density(values, *towards(origin, on))
        drawn = move.touched & jnp.pad(on, (0, len(values) - count), constant_values=True)
        return total(jnp.where(drawn, densities, 0))

    proposed = jnp.where(
        move.touched, proposal.draw(move.steps, *towards(old, on)), old.coordinates
    )
    log_sigma, signs = proposed[count], jnp.where(fresh, move.signs, old.signs)
    then = score(
        Position(on, signs, proposed[:count] - log_sigma, log_sigma, proposed[count + 1 :])
    )
    new = then.position
    returned = old._replace(log_sigma=new.log_sigma - (log_sigma - old.log_sigma)).coordinates
    log_ratio = (
        then.log_posterior
        - now.log_posterior
        + log_density(returned, new, old.on)
        - log_density(proposed, old, on)
        + total(jnp.where(switch, jnp.log(staying / (1 - staying)), 0))
    )
    accept = (move.log_uniform < log_ratio) | (now.log_posterior == -jnp.inf)
    accept &= jnp.isfinite(then.log_posterior)
    return _choose(accept, then, now), accept


def move_collapsed(key: Array, chain: Chain, problem: Problem, leave_separable: bool) -> Chain:
    """Draw all but the states, which are left stale."""
    layout, count = problem.layout, problem.layout.num_scales
    regression = Regression(chain, problem, layout.num_initial, _MOST_PRESENT)
    plan = schedule(layout, leave_separable)
    total_moves = len(plan.widths)
    for_slabs, for_start, for_moves, for_steps, for_scales, *for_rest = uniforms(
        key,
        slab_uniforms(layout),
        (),
        (2, total_moves),
        (proposal.STUDENT_UNIFORMS, total_moves, chain.proposal.mean.shape[1]),
        (2, total_moves, count),
        *regression.uniform_shapes,
    )
    # Local steps come in all sizes, since a conditional can be far narrower than the marginal.
    reach = jnp.where(plan.local, 2 * jnp.exp(-3 * for_moves[0] ** 2), 1)
    moves = Move(
        touched=touched(plan, count, for_start),
        local=jnp.asarray(plan.local),
        steps=proposal.student(for_steps),
        reach=reach,
        signs=jnp.where(for_scales[0] < 0.5, -1.0, 1.0),
        switches=for_scales[1],
        log_uniform=jnp.log(for_moves[1]),
    )
    blocks = slice(regression.num_blocks, None)
    prior = inclusion_probability(chain, problem)[blocks]
    inclusion = jnp.where(prior % 1 == 0, prior, chain.proposal.inclusion.clip(0.1, 0.9))

    scales = split_coefficients(chain, problem)[1]
    log_ratios = jnp.where(scales == 0, chain.proposal.mean[1, :count], jnp.log(jnp.abs(scales)))
    log_sigma = jnp.log(chain.sigma)
    signs = jnp.where(scales < 0, -1.0, 1.0)
    position = Position(
        chain.included[blocks], signs, log_ratios - log_sigma, log_sigma, chain.unknowns
    )
    score = _scorer(regression, prior_variances(for_slabs, chain, problem))
    # The first move scores the present position, so that the filter is compiled only once.
    unscored = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, position))
    last, accepted = lax.scan(
        partial(
            _metropolis,
            score,
            lambda on: chain.proposal.fitted(proposal.in_use(layout, on)),
            inclusion,
        ),
        unscored._replace(position=position, log_posterior=jnp.array(-jnp.inf)),
        moves,
    )

    drawn, position = regression.draw(for_rest, last.bordered, last.scores), last.position
    learnt = proposal.learn(
        chain.proposal,
        position.coordinates,
        proposal.in_use(layout, position.on),
        chain.iteration,
        ~is_unrestricted(chain),
    )
    drawn = drawn._replace(
        coefficients=jnp.append(
            drawn.coefficients[: layout.num_initial], position.ratios * drawn.sigma
        ),
        included=jnp.append(drawn.included[: regression.num_blocks], position.on),
        unknowns=position.unknowns,
        proposal=_choose(chain.iteration < chain.num_warmup, learnt, chain.proposal),
        acceptance=total(accepted[1:].astype(float)) / max(total_moves - 1, 1),
    )
    return _choose(jnp.isfinite(last.log_posterior), drawn, chain)


def _choose(first: Array, one: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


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
    """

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
        return {"coefficients", "states", "noise"} if layout.num_scales else set()

    @property
    def update(self) -> Update:
        return _update(self.method, self._leave_separable)
