"""Time cut into spells, each of which may add a normal vector to the series.

A spell adds shapes_t' w at each of its times, where the coefficients w are independent normals
with one standard deviation, the spell's size. Given all other spells, w changes the log likelihood
by score' w - w' information w / 2, with score = B' Q y and information = B' Q B. Here B holds the
spell's shapes, and Q is the precision of the series with the states integrated out.

The smoother's backward recursions give both, and say how a new w changes the scores of earlier
spells. So one pass draws all spells in turn, as that of de Jong and Shephard (1995) draws
disturbances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, dot, namespace
from smss_jax._jax.arrays import added_at
from smss_jax.gaussian.filtering import Dynamics

_NEGLIGIBLE = 1e-10
"""Eigenvalues of B'B below this share of the largest are rounding error."""


class Spells(NamedTuple):
    """Runs of consecutive times, in order. Every field has a first axis of spells."""

    times: Values
    """The positions of each spell's times, followed by -1 where it is shorter than the longest."""
    shapes: Values
    """B, with the axes (spell, time, coefficient). It is zero where `times` is -1."""
    inverse_gram: Values
    """The pseudo-inverse of B'B. A spell with few times shows only some of its coefficients."""

    @classmethod
    def of(cls, numbers: np.ndarray, shapes: np.ndarray) -> "Spells":
        """Make them from the rising number of each time's spell, and each time's row of shapes."""
        _, firsts, lengths = np.unique(numbers, return_index=True, return_counts=True)
        places = np.arange(lengths.max())
        times = np.where(places < lengths[:, None], firsts[:, None] + places, -1)
        shapes = shapes[times] * (times >= 0)[..., None]
        return cls(times, shapes, np.linalg.pinv(shapes.mT @ shapes, _NEGLIGIBLE, hermitian=True))

    @property
    def ranks(self) -> Values:
        """How many independent numbers each spell's effect has."""
        return ((self.shapes @ self.inverse_gram) * self.shapes).sum((1, 2)).round()

    def by_spell(self, values: Values) -> Values:
        """Lay out values whose first axis is time as `times` is, with zeros for its -1."""
        xp = namespace(self, values)
        inside = (self.times >= 0).reshape(*self.times.shape, *[1] * (values.ndim - 1))
        return xp.where(inside, xp.asarray(values)[self.times], 0)

    def coefficients(self, effects: Values) -> Values:
        """Return for each spell the shortest w that gives these effects at its times."""
        products = (self.shapes * self.by_spell(effects)[..., None]).sum(1)
        return (self.inverse_gram * products[:, None]).sum(2)

    def effects(self, coefficients: Values, length: int) -> Values:
        """Return what spells with these coefficients add at each of `length` times."""
        by_spell = (self.shapes * coefficients[:, None]).sum(2)
        return added_at(np.zeros(length + 1), self.times, by_spell)[:-1]


class Posteriors(NamedTuple):
    """The posterior of a spell's w at each of some sizes, for any score."""

    roots: Array
    """R, with the axes (size, row, coefficient). R'R is the posterior covariance."""
    log_shrinkage: Array
    """The log Bayes factor of each size against no effect, at a score of zero."""


def _inverse_factors(matrices: Array) -> Array:
    """Return the inverses of the lower Cholesky factors of matrices, which lie along a last axis.

    LAPACK would share such a batch among XLA's threads, where two chains can block each other.
    """
    columns = np.arange(len(matrices))[:, None]

    # Left of the pivot a row holds the inverse so far, and from it on what is left of the matrix.
    def eliminate(rows: Array, index: Values) -> tuple[Array, Array]:
        pivot, here = rows[index, index], columns == index
        multiples = jnp.where(columns > index, rows[index] / pivot, 0)
        row = jnp.where(here, 1, rows[index])
        rows = jnp.where(here, 0, rows) - multiples[:, None] * row
        return rows, jnp.where(columns <= index, row * lax.rsqrt(pivot), 0)

    return lax.scan(eliminate, matrices, np.arange(len(matrices), dtype=np.uint32))[1]


def posteriors(information: Array, sizes: Values) -> Posteriors:
    """Factorise the posteriors of all spells, which are the first axis of the result."""
    count = information.shape[-1]
    precisions = information[:, None] + jnp.eye(count) / sizes[:, None, None] ** 2
    roots = _inverse_factors(jnp.moveaxis(precisions.reshape(-1, count, count), 0, -1))
    roots = jnp.moveaxis(roots, -1, 0).reshape(precisions.shape)
    return Posteriors(roots, jnp.log(jnp.diagonal(roots, 0, 2, 3) / sizes[:, None]).sum(2))


def sensitivities(
    dynamics: Dynamics, loadings: Array, gains: Array, precisions: Array
) -> tuple[Array, Array]:
    """Return the diagonal of Q, and how each value moves the smoother's score of the states.

    `gains` and `precisions` are those of the Kalman filter.
    """

    def back(information: Array, at: tuple) -> tuple[Array, tuple[Array, Array]]:
        loading, gain, precision, now = at
        pull = dot(gain, information)
        diagonal = precision + dot(gain, pull)
        half = loading[:, None] * (diagonal * loading / 2 - pull)
        undo = dynamics.at(now).transition.transposed_times
        return undo(undo(information + half + half.T).T), (diagonal, diagonal * loading - pull)

    last, history = jnp.zeros((loadings.shape[1],) * 2), (loadings, gains, precisions)
    return lax.scan(back, last, (*history, dynamics.by_time), reverse=True)[1]


def spell_information(
    dynamics: Dynamics, spells: Spells, loadings: Array, gains: Array, diagonal: Array, moves: Array
) -> tuple[Array, Array]:
    """Return each spell's information, and how its w moves the states' score before its start.

    `diagonal` and `moves` are the `sensitivities`. The spells do not depend on one another.
    """

    def back(moved: Array, at: tuple) -> tuple[Array, Array]:
        shape, loading, gain, move, now = at
        # The sum of Q[t, j] shapes_j over the later times j of the spell.
        later = -dot(gain, moved)
        moved += loading[:, None] * later + move[:, None] * shape
        return dynamics.at(now).transition.transposed_times(moved), later

    def one_spell(*history: Values) -> tuple[Array, Array]:
        last = jnp.zeros((loadings.shape[1], spells.shapes.shape[2]))
        return lax.scan(back, last, history, reverse=True)

    history = jax.tree.map(spells.by_spell, (loadings, gains, moves, dynamics.by_time))
    moved, later = jax.vmap(one_spell)(spells.shapes, *history)
    half = spells.shapes.mT @ (later + spells.by_spell(diagonal / 2)[..., None] * spells.shapes)
    return half + half.mT, moved


def back_through_spell(dynamics: Dynamics, states: Array, history: tuple) -> tuple[Array, Array]:
    """Take the score of the `states` back through one spell, and return Q y at its times too.

    The `history` has the spell's `times`, and at those the loadings, the gains, the prediction
    errors times their precisions, and the dynamics' `by_time`.
    """

    def back(states: Array, at: tuple) -> tuple[Array, Array]:
        time, loading, gain, scaled_error, now = at
        smoothed = scaled_error - dot(gain, states)
        earlier = dynamics.at(now).transition.transposed_times(states + loading * smoothed)
        return jnp.where(time >= 0, earlier, states), smoothed

    return lax.scan(back, states, history, reverse=True)
