"""Metropolis-Hastings moves of the scales and their indicators, on a collapsed likelihood.

Proposals are made for the absolute scales, which stay put when sigma is poorly determined while
their ratios to it all move together. Where sigma is integrated out, its estimate at the present
position converts between the two, and its estimate at the proposed position does so for the
reverse move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, fusible
from smss_jax._jax.trees import choose
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.steps.collapsed.schedule import Schedule, touched, traded
from smss_jax.model.priors.normal_gamma import SIZE_UNIFORMS
from smss_jax.ssm import StateSpace
from smss_jax.ssm.densities import log_scale_prior, shrunk
from smss_jax.ssm.parameters import split_coefficients

_TRADE_SPREAD = 0.5
"""The least spread of the log of a scale that makes up for another."""


class Position(NamedTuple):
    """What the move proposes."""

    on: Array
    signs: Array
    log_ratios: Array
    log_sigma: Array
    """The log of sigma, or of its estimate where sigma is integrated out."""
    unknowns: Array

    @property
    def ratios(self) -> Array:
        """The signed ratios scale / sigma, which are zero for scales that are out."""
        return jnp.where(self.on, self.signs * jnp.exp(self.log_ratios), 0)

    @property
    def coordinates(self) -> Array:
        """The position in the coordinates of a `Proposal`."""
        return jnp.hstack([self.log_ratios + self.log_sigma, self.log_sigma, self.unknowns])


class Scored(NamedTuple):
    """A position with its log posterior, and what drawing the rest needs."""

    position: Position
    log_posterior: Array
    log_priors: Array
    """The log prior density of each scale's log."""
    rest: Any


class Move(NamedTuple):
    """One proposal's choices and random numbers."""

    touched: Array
    local: Values
    """Whether each coordinate is proposed near its present value."""
    steps: Array
    reach: Array
    least_spread: Array
    shift: Array
    from_prior: Array
    prior_draws: Array
    inclusion: Array
    signs: Array
    switches: Array
    log_uniform: Array


def present_position(uniform: Array, chain: Chain, system: StateSpace) -> Position:
    """Return the chain's position. It takes a uniform for each scale, to place a shrunken one."""
    layout, params, count = system.layout, chain.params, system.layout.num_scales
    scales = split_coefficients(params, system)[1]
    logs = jnp.where(
        scales == 0, chain.adaptation.proposal.mean[1, :count], jnp.log(jnp.abs(scales))
    )
    if (poles := layout.traits.shrinks[layout.num_initial :]).any():
        sizes = shrunk(system, layout.num_initial + np.arange(count)).sizes(uniform, scales)
        logs = jnp.where(poles, sizes, logs)
    log_sigma, on = jnp.log(params.sigma), params.included[len(params.included) - count :]
    signs = jnp.where(scales < 0, -1.0, 1.0)
    return Position(on, signs, logs - log_sigma, log_sigma, params.unknowns)


def log_position_prior(
    system: StateSpace, probability: Array, position: Position
) -> tuple[Array, Array]:
    """Return the log prior of the scales and their indicators, and the density of each one's log.

    `probability` is the prior one of every block.
    """
    layout, logs = system.layout, position.log_ratios + position.log_sigma
    columns = layout.num_initial + np.arange(layout.num_scales)
    own = probability[len(probability) - layout.num_scales :]
    densities = log_scale_prior(system, columns, logs, position.log_sigma)
    return fusible.sum(jnp.where(position.on, jnp.log(own) + densities, jnp.log1p(-own))), densities


def move_shapes(learnt: proposal.Proposal, plan: Schedule) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of the uniforms that `draw_moves` takes."""
    moves, coordinates = len(plan.widths), learnt.mean.shape[1]
    steps = proposal.STUDENT_UNIFORMS, moves, coordinates
    scales = moves, len(learnt.inclusion)
    return (3,), (2, moves), steps, (2, *scales), (SIZE_UNIFORMS * ("prior" in plan.kinds), *scales)


def draw_moves(uniforms: list[Array], plan: Schedule, chain: Chain, system: StateSpace) -> Move:
    """Draw the choices and random numbers of all moves of a sweep, along the first axis."""
    (for_choice, for_moves, for_steps, for_scales, for_prior), layout = uniforms, system.layout
    count, columns = layout.num_scales, layout.num_initial + np.arange(layout.num_scales)
    prior = inclusion_probability(chain, system)[layout.block_of[columns]]
    from_prior, prior_draws = (plan.kinds[:, None] == "prior") & layout.traits.shrinks[columns], 0.0
    if from_prior.any():
        prior_draws = shrunk(system, columns).draw_sizes(for_prior)  # type: ignore[assignment]
    switched, making_up = traded(plan, for_steps.shape[-1], for_choice[1:])
    local, small = plan.local[:, None] & ~switched, plan.kinds[:, None] == "small"
    frequency = jnp.where(
        switched[:, :count] | small, 0.5, chain.adaptation.proposal.inclusion.clip(0.1, 0.9)
    )
    return Move(
        touched=touched(plan, count, for_choice[0]) | switched | making_up,
        local=local,
        steps=proposal.student(for_steps),
        # Local steps come in all sizes, since a conditional can be far narrower than the marginal.
        reach=jnp.where(local, 2 * jnp.exp(-3 * for_moves[0, :, None] ** 2), 1),
        least_spread=jnp.where(small, 1, _TRADE_SPREAD * making_up),
        shift=jnp.where(small, -2.0, 0.0),
        from_prior=jnp.asarray(from_prior),
        prior_draws=jnp.broadcast_to(prior_draws, from_prior.shape),
        inclusion=jnp.where(prior % 1 == 0, prior, frequency),
        signs=jnp.where(for_scales[0] < 0.5, -1.0, 1.0),
        switches=for_scales[1],
        log_uniform=jnp.log(for_moves[1]),
    )


def metropolis(
    score: Callable[[Position], Scored],
    fitted: Callable[[Array], tuple[Array, Array]],
    now: Scored,
    move: Move,
) -> tuple[Scored, Array]:
    """Make one Metropolis-Hastings move. Return where it ends, and whether it was accepted."""
    old, count = now.position, len(move.inclusion)
    # Indicators take a step that is reversible with respect to their warm-up frequencies.
    fresh = (move.touched & ~move.local)[:count]
    staying = jnp.where(old.on, move.inclusion, 1 - move.inclusion)
    switch = fresh & (move.switches * staying < 1 - staying)
    on = old.on ^ switch

    def towards(origin: Position, on: Array) -> tuple[Array, Array, Array]:
        centres, spreads = fitted(on)
        folded = ~move.local & (np.arange(len(centres)) <= count)
        spreads = jnp.maximum(move.reach * spreads, move.least_spread)
        return jnp.where(move.local, origin.coordinates, centres + move.shift), spreads, folded

    def with_prior(others: Array, own: Array) -> Array:
        return jnp.append(jnp.where(move.from_prior, own, others[:count]), others[count:])

    def log_density(values: Array, origin: Position, on: Array, log_priors: Array) -> Array:
        densities = with_prior(proposal.log_density(values, *towards(origin, on)), log_priors)
        drawn = move.touched & jnp.pad(on, (0, len(values) - count), constant_values=True)
        return fusible.sum(jnp.where(drawn, densities, 0))

    proposed = with_prior(proposal.draw(move.steps, *towards(old, on)), move.prior_draws)
    proposed = jnp.where(move.touched, proposed, old.coordinates)
    log_sigma, signs = proposed[count], jnp.where(fresh, move.signs, old.signs)
    then = score(
        Position(on, signs, proposed[:count] - log_sigma, log_sigma, proposed[count + 1 :])
    )
    new = then.position
    returned = old._replace(log_sigma=new.log_sigma - (log_sigma - old.log_sigma)).coordinates
    log_ratio = (
        then.log_posterior
        - now.log_posterior
        + log_density(returned, new, old.on, now.log_priors)
        - log_density(proposed, old, on, then.log_priors)
        + fusible.sum(jnp.where(switch, jnp.log(staying / (1 - staying)), 0))
    )
    accept = (move.log_uniform < log_ratio) | (now.log_posterior == -jnp.inf)
    accept &= jnp.isfinite(then.log_posterior)
    return choose(accept, then, now), accept
