"""Fit a chain's proposal by rounds of importance sampling, one run for each round.

Weights are tempered while they are uneven, so that rival models stay in view (Cappe and others,
2008). From the first round that needs little of that, the latest rounds are pooled. A model with
sweeps then sets its events and what is held free, and learns from the chain's own sweeps.

Known values are handled in NumPy, where nothing compiles, and traced ones in JAX.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from smss_jax._jax import Values, namespace
from smss_jax._jax.arrays import added_at, repeated
from smss_jax.inference.independence import fitting
from smss_jax.inference.independence.events import MOST_VISITS
from smss_jax.inference.independence.proposal import Mixture, Wide
from smss_jax.inference.independence.sampler import Sample, Tuning

_POOLED = 8
"""The rounds that the pool holds."""

_LEAST_SHARE = 0.1
"""Weights are tempered until this share of a round's points is effective."""

_COOLING, _HALVINGS = 0.7, 6
"""The tempering power is this factor to a whole power under 64, which so many bisections find."""

_NEARLY_UNTEMPERED = 0.6
"""From this power on, a round is worth keeping."""

_GOLDEN = 0.618
"""Multiples of it are spread evenly over the unit interval, so each fit starts elsewhere."""

_SWEEP_WORTH = 0.5
"""The points of successive sweeps are correlated, and count for so much."""

_EVENT_CAUTION = 2
"""With events the mixture is fitted to few draws, so its wide parts weigh so many times more."""

_VISITS_PER_EVENT = 2

_MOST_HELD = 6
"""After so many rounds a chain with sweeps is set free in any case, since its target then moves."""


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
    xp = namespace(tuning, sample)
    mixtures, points, log_weights = jax.tree.map(
        lambda x: xp.zeros((_POOLED, *x.shape), x.dtype), (tuning.mixture, *sample[:2])
    )
    log_densities, zero = xp.zeros((_POOLED, *log_weights.shape)), xp.zeros((), int)
    return Pool(mixtures, points, log_weights, log_densities, zero, zero)


def _added(pool: Pool, mixture: Mixture, sample: Sample) -> Pool:
    """Take in a round, and drop the oldest."""
    xp = namespace(pool)
    mixtures, points, log_weights = jax.tree.map(
        lambda new, old: xp.concatenate([new[None], old[:-1]]),
        (mixture, *sample[:2]),
        tuple(pool[:3]),
    )

    def fill(step: Values, log_densities: Values) -> Values:
        # The steps take the new proposal at each round's points, and the reverse, in turn.
        age = (step + 1) // 2
        proposed, drawn = age * (step % 2), age * (1 - step % 2)
        density = jax.tree.map(lambda x: x[proposed], mixtures).log_density(points[drawn])
        return added_at(log_densities, (proposed, drawn), density)

    older = xp.pad(pool.log_densities[:-1, :-1], ((1, 0), (1, 0), (0, 0)))
    log_densities = repeated(fill, older, 2 * xp.minimum(pool.rounds, _POOLED - 1) + 1)
    return Pool(mixtures, points, log_weights, log_densities, pool.rounds + 1, pool.turn + 1)


def _pooled_log_weights(pool: Pool, from_chain: Values) -> Values:
    """Return the log weights of all points. Those that come `from_chain` need no correction."""
    xp, every = namespace(pool), np.arange(_POOLED)
    held, relative = every < pool.rounds, pool.log_densities - pool.log_densities[every, every]
    mixed = xp.where(from_chain, 1, xp.where(held[:, None, None], xp.exp(relative), 0).sum(0))
    log_weights = pool.log_weights - xp.log(mixed)
    return xp.where(held[:, None] & xp.isfinite(log_weights), log_weights, -np.inf).ravel()


def _tempered(log_weights: Values, wanted: float) -> tuple[Values, Values]:
    """Temper until enough points are effective. Returns weights of that total, and the power."""
    xp, log_weights = namespace(log_weights), log_weights - log_weights.max()

    def cooled(coolings: Values) -> Values:
        weights = xp.exp(_COOLING**coolings * log_weights)
        return weights * weights.sum() / (weights**2).sum()

    def bisect(step: Values, too_few: Values) -> Values:
        middle = too_few + 2.0 ** (_HALVINGS - 1 - step)
        return xp.where(cooled(middle).sum() < wanted, middle, too_few)

    coolings = repeated(bisect, 0 * log_weights.max() - 1, _HALVINGS) + 1
    return cooled(coolings), _COOLING**coolings


def _inefficiencies(pool: Pool) -> Values:
    """Estimate the mean of (2 - a) / a, where a is the chance of leaving a point of the target."""
    xp, size, log_weights = namespace(pool), pool.log_weights.shape[1], pool.log_weights[:3].ravel()
    order, spans = xp.argsort(log_weights), xp.minimum(pool.rounds, np.array([[1], [3]]))
    counted = order < spans * size
    log_weights = xp.where(counted, log_weights[order], -np.inf)
    weights = xp.exp(log_weights - log_weights.max(1, keepdims=True))
    lighter, heavier = weights.cumsum(1) - weights, spans * size - counted.cumsum(1) + 1
    leaving = (lighter / weights + heavier) / (spans * size)
    return xp.where(weights > 0, weights * (2 / leaving - 1), 0).sum(1) / weights.sum(1)


@np.errstate(all="ignore")
def learn(
    wide: Wide, state: tuple[Tuning, Pool], sample: Sample, from_chain: Values
) -> tuple[tuple[Tuning, Pool], Progress]:
    """Refit a chain's proposal after a run.

    The sample is `from_chain` if its weights already make it one of the posterior.
    """
    (tuning, pool), size = state, len(sample.log_weights)
    xp, has_events = namespace(state), tuning.visits is not None
    from_chain = from_chain | (has_events and tuning.visits > 0)
    pool = _added(pool, tuning.mixture, sample)
    weights, power = _tempered(_pooled_log_weights(pool, from_chain), _LEAST_SHARE * size)
    mixture = fitting.fit(
        xp.hstack(pool.points),
        weights * xp.where(from_chain, _SWEEP_WORTH, 1),
        wide,
        (pool.turn - 1) * _GOLDEN % 1,
        power == 1,
        _EVENT_CAUTION if has_events else 1,
    )
    inefficiency = _inefficiencies(pool)
    broken = xp.isfinite(sample.log_weights).mean() <= 2 * _LEAST_SHARE
    # Weights depend on the reference, so it changes only when they are dropped.
    dropped = ~from_chain & (pool.rounds == 1) & (has_events | (power < _NEARLY_UNTEMPERED))
    reference = jax.tree.map(
        partial(xp.where, dropped | from_chain), sample.typical, tuning.reference
    )
    tuning = tuning._replace(mixture=mixture, reference=reference)
    if has_events:
        visits = xp.ceil(_VISITS_PER_EVENT * (sample.num_events + 1)).clip(max=MOST_VISITS)
        free = from_chain | (power >= _NEARLY_UNTEMPERED) | (pool.turn >= _MOST_HELD)
        waiting = xp.minimum(tuning.visits + 1, 0)
        tuning = tuning._replace(visits=xp.where(free, visits, waiting).astype(int))
    pool = pool._replace(rounds=xp.where(dropped, 0, pool.rounds))
    return (tuning, pool), Progress(pool.rounds, inefficiency, broken)


@np.errstate(all="ignore")
def joined(wide: Wide, pools: Pool) -> Mixture:
    """Fit one proposal to the sweeps of several chains, whose pools lie along a first axis.

    Where parts are held, a chain changes between rival models too seldom to meet them all while it
    adapts. With what the others met it can cross, and not merely disagree with them.
    """
    filled = np.arange(_POOLED) < pools.rounds[:, None]
    weights = np.exp(pools.log_weights[filled]).ravel()
    weights *= _SWEEP_WORTH * weights.sum() / (weights**2).sum()
    return fitting.fit(np.hstack(pools.points[filled]), weights, wide, 0.5, True, _EVENT_CAUTION)
