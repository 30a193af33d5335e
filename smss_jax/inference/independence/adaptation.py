"""Fit a chain's proposal by rounds of importance sampling, one run for each round.

Weights are tempered while they are uneven, so that rival models stay in view (Cappe and others,
2008). From the first round that needs little of that, the latest rounds are pooled. A model with
events then sets them free, and learns from the chain's own sweeps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax._jax.trees import choose
from smss_jax.inference.independence import proposal
from smss_jax.inference.independence.events import MOST_VISITS
from smss_jax.inference.independence.proposal import Mixture, Wide
from smss_jax.inference.independence.sampler import Sample, Tuning

_POOLED = 8
"""The rounds that the pool holds."""

_LEAST_SHARE = 0.1
"""Weights are tempered until this share of a round's points is effective."""

_COOLING, _MOST_COOLINGS = 0.7, 60
"""The tempering power is lowered by this factor, until it is about 1e-9."""

_NEARLY_UNTEMPERED = 0.6
"""From this power on, a round is worth keeping."""

_GOLDEN = 0.618
"""Multiples of it are spread evenly over the unit interval, so each fit starts elsewhere."""

_SWEEP_WORTH = 0.5
"""The points of successive sweeps are correlated, and count for so much."""

_EVENT_CAUTION = 2
"""With events the mixture is fitted to few draws, so its wide parts weigh so many times more."""

_VISITS_PER_EVENT = 2


class Pool(NamedTuple):
    """The latest rounds, newest first.

    Points are weighted as if all came from the mean of the rounds' proposals. So one in a region
    that was neglected keeps its large weight until later rounds have covered that region (Cornuet,
    Marin, Mira and Robert, 2012).
    """

    mixtures: Mixture
    points: Values
    log_weights: Values
    """Each point's, under its own round's proposal."""
    log_densities: Values
    """With the axes (round of the proposal, round of the point, point)."""
    rounds: Values
    """How many have been added since the pool was last emptied."""
    turn: Values
    """How many have been added in all."""


class Progress(NamedTuple):
    """What decides whether a chain adapts further."""

    rounds: Values
    inefficiency: Values
    """The proposals that an effective draw takes, by the last round and by the last three."""
    broken: Values
    """Whether next to no proposal had a weight."""


def empty_pool(tuning: Tuning, sample: Sample) -> Pool:
    """Return a pool with room for rounds like this one."""
    mixtures, points, log_weights = jax.tree.map(
        lambda x: jnp.zeros((_POOLED, *x.shape), x.dtype), (tuning.mixture, *sample[:2])
    )
    zero = jnp.zeros((), int)
    return Pool(mixtures, points, log_weights, lax.broadcast(log_weights, (_POOLED,)), zero, zero)


def _added(pool: Pool, mixture: Mixture, sample: Sample) -> Pool:
    """Take in a round, and drop the oldest."""
    mixtures, points, log_weights = jax.tree.map(
        lambda new, old: jnp.concatenate([new[None], old[:-1]]),
        (mixture, *sample[:2]),
        tuple(pool[:3]),
    )

    def fill(step: Array, log_densities: Array) -> Array:
        # The steps take the new proposal at each round's points, and the reverse, in turn.
        proposed, drawn = step // 2 * (step % 2), step // 2 * (1 - step % 2)
        density = jax.tree.map(lambda x: x[proposed], mixtures).log_density(points[drawn])
        return log_densities.at[proposed, drawn].set(density)

    older = jnp.pad(pool.log_densities[:-1, :-1], ((1, 0), (1, 0), (0, 0)))
    log_densities = lax.fori_loop(1, 2 * jnp.minimum(pool.rounds + 1, _POOLED), fill, older)
    return Pool(mixtures, points, log_weights, log_densities, pool.rounds + 1, pool.turn + 1)


def _pooled_log_weights(pool: Pool, from_chain: Values) -> Array:
    """Return the log weights of all points. Those that come `from_chain` need no correction."""
    held, every = np.arange(_POOLED) < pool.rounds, np.arange(_POOLED)
    relative = jnp.exp(pool.log_densities - pool.log_densities[every, every])
    mixed = jnp.where(from_chain, 1, jnp.where(held[:, None, None], relative, 0).sum(0))
    return jnp.where(held[:, None], pool.log_weights - jnp.log(mixed), -jnp.inf).ravel()


def _tempered(log_weights: Array, wanted: float) -> tuple[Array, Array]:
    """Return weights that add up to their effective number, and the power that gave enough."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    log_weights -= log_weights.max()

    def cool(state: tuple) -> tuple[Array, Array]:
        weights = jnp.exp(_COOLING ** (state[1] + 1) * log_weights)
        return weights * weights.sum() / (weights**2).sum(), state[1] + 1

    weights, coolings = lax.while_loop(
        lambda state: (state[0].sum() < wanted) & (state[1] < _MOST_COOLINGS),
        cool,
        (jnp.zeros_like(log_weights), jnp.array(-1.0)),
    )
    return weights, _COOLING**coolings


def _inefficiencies(pool: Pool) -> Array:
    """Estimate the mean of (2 - a) / a, where a is the chance of leaving a point of the target."""
    size, spans = pool.log_weights.shape[1], jnp.minimum(pool.rounds, np.array([[1], [3]]))
    latest = pool.log_weights[:3].ravel(), jnp.arange(3 * size) // size
    log_weights, ages = lax.sort(latest, num_keys=1, is_stable=False)
    counted = ages < spans
    weights = jax.nn.softmax(jnp.where(counted, log_weights, -jnp.inf))
    heavier = spans * size - counted.cumsum(1) + 1
    leaving = ((weights.cumsum(1) - weights) / weights + heavier) / (spans * size)
    return jnp.where(weights > 0, weights * (2 / leaving - 1), 0).sum(1)


def learn(
    wide: Wide, state: tuple[Tuning, Pool], sample: Sample, from_chain: Array
) -> tuple[tuple[Tuning, Pool], Progress]:
    """Refit a chain's proposal after a run.

    The sample is `from_chain` if its weights already make it one of the posterior.
    """
    (tuning, pool), size = state, len(sample.log_weights)
    has_events = tuning.visits is not None
    from_chain |= has_events and tuning.visits > 0
    pool = _added(pool, tuning.mixture, sample)
    weights, power = _tempered(_pooled_log_weights(pool, from_chain), _LEAST_SHARE * size)
    mixture = proposal.fit(
        jnp.hstack(pool.points),
        weights * jnp.where(from_chain, _SWEEP_WORTH, 1),
        wide,
        (pool.turn - 1) * _GOLDEN % 1,
        power == 1,
        _EVENT_CAUTION if has_events else 1,
    )
    inefficiency = _inefficiencies(pool)
    broken = jnp.isfinite(sample.log_weights).mean() <= 2 * _LEAST_SHARE
    # Weights depend on the reference, so it changes only when they are dropped.
    dropped = ~from_chain & (pool.rounds == 1) & (has_events | (power < _NEARLY_UNTEMPERED))
    reference = choose(dropped | from_chain, sample.typical, tuning.reference)
    tuning = tuning._replace(mixture=mixture, reference=reference)
    if has_events:
        visits = jnp.ceil(_VISITS_PER_EVENT * (sample.num_events + 1)).clip(max=MOST_VISITS)
        free = from_chain | (power >= _NEARLY_UNTEMPERED)
        tuning = tuning._replace(visits=jnp.where(free, visits, 0).astype(int))
    pool = pool._replace(rounds=jnp.where(dropped, 0, pool.rounds))
    return (tuning, pool), Progress(pool.rounds, inefficiency, broken)
