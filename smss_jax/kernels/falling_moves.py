"""Moves of the blocks of initial values under a `Falling` prior, which both samplers take.

The target is the posterior of each such block's indicator, size and falloff, given the scales,
sigma and the other indicators, with the states and all initial values integrated out. One Kalman
pass gives the Gram matrix of the columns, and each move then takes one Cholesky factor.

A move picks a block at random. One that is out is proposed in, with its size and falloff from
their prior. One that is in is proposed out, or takes a Langevin step in the logs of the two, scaled
by their Fisher information (Girolami and Calderhead, 2011), so that nothing needs tuning. The moves
are independent and each is reversible, so their sequence is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole
from smss_jax._jax.trees import choose
from smss_jax.gaussian.cholesky import whiten
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.model.priors.falling import FALLOFF_SPREAD, SIZE_SPREAD, TYPICAL_FALLOFF
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.falling import FallingBlocks, falling_blocks
from smss_jax.ssm.likelihood import linear, measured_from
from smss_jax.variates.uniforms import normal, uniforms

_CENTRE = np.array([0, np.log(TYPICAL_FALLOFF)])
_SPREAD = np.array([SIZE_SPREAD, FALLOFF_SPREAD])
"""The normal prior of a block's two coordinates."""

_MOVES_PER_BLOCK = 2
"""So many, and two more, cost about as much as the Kalman pass before them."""

_SHORTEST_STEP = 0.25
"""A step goes from this share of Newton's to all of it. Short ones serve far from the mode."""

_LONGEST_DRIFT = 0.7
"""Where a size is far too small, Newton's step is exponentially too long, and is cut to this."""

_RIDGE = 1e-13
"""This share of the Gram matrix's diagonal is added to it. It is of the size of rounding error, and
keeps columns that the data cannot tell apart from spoiling the factor where there is no noise."""


class _Point(NamedTuple):
    """The blocks' indicators and coordinates, with what moves from there need."""

    included: Array
    coordinates: Array
    """With the axes (block, 2): the logs of the size and of the falloff."""
    log_posterior: Array
    """It lacks the prior of the coordinates of blocks that are out."""
    drift: Array
    information: Array
    """Newton's step in each block's coordinates, and their Fisher information."""
    leaving: Array
    """The chance with which each block, if it is in, is proposed out."""
    drawn: Array
    """A draw of all initial values."""


@compile_whole
def _prediction_errors(model: LinearModel) -> Array:
    """Return the standardised one-step errors of the columns and of the response."""
    filtered = model.filter()
    return filtered.errors * jnp.sqrt(filtered.precisions)[:, None]


def _log_prior(coordinates: Array) -> Array:
    """Return the log prior of each block's coordinates, up to a constant."""
    return -(((coordinates - _CENTRE) / _SPREAD) ** 2).sum(-1) / 2


def _point(
    blocks: FallingBlocks,
    model: LinearModel,
    gram: Array,
    numbers: tuple[Array, Array, Array, Array],
    included: Array,
    coordinates: Array,
) -> _Point:
    """Weigh some indicators and coordinates.

    The `numbers` are the columns' units and log orders, the blocks' prior probabilities, and the
    standard normals of the draw. That is made at every point, since the factor is at hand.
    """
    (units, log_orders, probability, noise), members = numbers, blocks.members
    log_sizes, log_falloffs = coordinates.T @ members
    slopes = -jnp.exp(log_falloffs) * log_orders / 2
    falling = members.any(0)
    precision = jnp.where(falling, jnp.exp(-2 * (log_sizes + slopes)) / units**2, model.precision)
    active = jnp.where(falling, included @ members, model.active)
    matrix = gram[:-1, :-1] + jnp.diag(precision + _RIDGE * jnp.diagonal(gram)[:-1])
    unit = jnp.eye(len(precision))
    factor = whiten(jnp.where(active[:, None] & active, matrix, unit), unit)
    whitened = factor.columns @ (active * (gram[:-1, -1] + precision * model.mean))
    mean, drawn = active * (jnp.stack([whitened, whitened + noise]) @ factor.columns)

    volumes = jnp.where(active & falling, jnp.log(precision), 0).sum() - factor.log_det
    priors = jnp.where(
        included, jnp.log(probability) + _log_prior(coordinates), jnp.log1p(-probability)
    )
    # Each coefficient's posterior variance and squared mean, as shares of its prior variance.
    left = jnp.where(active, precision * (factor.columns**2).sum(0), 1).clip(1e-300, 1)
    squares = precision * mean**2
    features = jnp.stack([members, members * slopes], 1)
    gradient = features @ (squares + left - 1) - (coordinates - _CENTRE) / _SPREAD**2
    # The power is 2 if the columns are orthogonal, and nearer to 1 if they stand in for each other.
    information = (features * 2 * (1 - left) ** 1.5) @ features.mT + np.diag(_SPREAD**-2)
    (a, b), (_, d) = information.transpose(1, 2, 0)
    drift = (jnp.stack([d, a]) * gradient.T - b * gradient.T[::-1]) / (a * d - b**2)
    drift /= jnp.maximum(abs(drift).max(0) / _LONGEST_DRIFT, 1)
    # A rough Bayes factor, by Savage and Dickey's ratio, spares proposals that have no chance.
    evidence = members @ (squares / left + jnp.log(left)) / 2
    leaving = (probability < 1) * (0.02 + 0.5 * jax.nn.sigmoid(2 - evidence / 3))
    log_posterior = (volumes + whitened @ whitened) / 2 + priors.sum()
    return _Point(included, coordinates, log_posterior, drift.T, information, leaving, drawn)


def _log_step_density(start: _Point, end: Array, block: Array, length: Array) -> Array:
    """Return the log density, up to a constant, of a Langevin step to the coordinates `end`."""
    offset = end - start.coordinates[block] - length * start.drift[block]
    (a, b), (_, d) = information = start.information[block]
    return (jnp.log(a * d - b**2) - offset @ information @ offset / (2 * length)) / 2


def _stepped(start: _Point, block: Array, length: Array, normals: Array) -> Array:
    """Return the coordinates of a block after a Langevin step."""
    (a, b), (_, d) = start.information[block]
    second = normals[1] / jnp.sqrt(d - b**2 / a)
    offset = jnp.stack([normals[0] / jnp.sqrt(a) - b / a * second, second])
    return start.coordinates[block] + length * start.drift[block] + jnp.sqrt(2 * length) * offset


def moved_falling(
    key: Array, params: Parameters, system: StateSpace, variances: Array, probability: Array
) -> Parameters:
    """Move the falling blocks, and draw all initial values. The states are left stale.

    Args:
        key: That of the random numbers.
        params: Where the chain is.
        system: It is `at_parameters`, and its observations are normal.
        variances: The prior variances of the initial values at sigma = 1, given any latent ones.
        probability: The prior probability of every block of the layout.
    """
    layout, blocks = system.layout, falling_blocks(system.layout)
    count, width = len(blocks.positions), layout.num_initial
    moves = _MOVES_PER_BLOCK * count + 2
    for_moves, for_unused, for_values = uniforms(key, (moves + 1, 6), (count, 2), (width,))
    # Measured from the present level, so that the Gram matrix has no cancellation.
    origin = params.coefficients[:width] * system.certain
    model = linear(params, measured_from(system, origin), variances)
    errors = _prediction_errors(model)
    units, orders = blocks.units_and_orders(system)
    numbers = units, jnp.log(orders), jnp.asarray(probability)[blocks.positions], normal(for_values)
    gram = errors.T @ errors

    def move(now: _Point, at: tuple[Array, Array]) -> tuple[_Point, None]:
        (for_block, for_kind, for_length, for_accepting, *for_normals), is_first = at
        block, normals = (for_block * count).astype(int), normal(jnp.stack(for_normals))
        length, was_in = _SHORTEST_STEP + (1 - _SHORTEST_STEP) * for_length, now.included[block]
        leaves = was_in & (for_kind < now.leaving[block])
        here = (np.arange(count) == block) & ~is_first
        end = jnp.where(was_in, _stepped(now, block, length, normals), _CENTRE + _SPREAD * normals)
        included = jnp.where(here, ~leaves, now.included)
        new = _point(
            blocks, model, gram, numbers, included, jnp.where(here[:, None], end, now.coordinates)
        )
        start = now.coordinates[block]
        forwards = jnp.log1p(-now.leaving[block]) + _log_step_density(now, end, block, length)
        backwards = jnp.log1p(-new.leaving[block]) + _log_step_density(new, start, block, length)
        proposals = jnp.select(
            [leaves, was_in],
            [_log_prior(start) - jnp.log(now.leaving[block]), backwards - forwards],
            jnp.log(new.leaving[block]) - _log_prior(end),
        )
        accepted = jnp.log(for_accepting) < new.log_posterior - now.log_posterior + proposals
        return choose(accepted | is_first, new, now), None

    # The first move weighs the present point, so that the factorisation is compiled only once.
    present = jnp.asarray(params.included)[blocks.positions], params.hypers[blocks.coordinates]
    shapes = jax.eval_shape(lambda: _point(blocks, model, gram, numbers, *present))
    first = _Point(*present, *jax.tree.map(jnp.zeros_like, shapes[2:]))
    last = lax.scan(move, first, (for_moves, jnp.arange(moves + 1) == 0))[0]

    unused = _CENTRE + _SPREAD * normal(for_unused)
    coordinates = jnp.where(last.included[:, None], last.coordinates, unused)
    moved = params._replace(
        coefficients=jnp.append(origin + last.drawn, params.coefficients[width:]),
        included=jnp.asarray(params.included).at[blocks.positions].set(last.included),
        hypers=jnp.asarray(params.hypers).at[blocks.coordinates].set(coordinates),
    )
    return choose(jnp.isfinite(last.drawn).all(), moved, params)
