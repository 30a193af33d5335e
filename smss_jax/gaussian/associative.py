"""Recursions over time as associative scans, whose depth grows with the log of the length.

They do several times the work of a loop, which pays on a GPU and not on a CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import ASSOCIATIVE


class Passage(NamedTuple):
    """What the data of a run of times says, given the state x before it.

    The state at its end has the mean `matrix` x + `mean` and this `covariance`. The log likelihood
    is `score`' x - x' `information` x / 2 (Saerkkae and Garcia-Fernandez, 2021).
    """

    matrix: Array
    mean: Array
    covariance: Array
    score: Array
    information: Array


def _join(early: Passage, late: Passage) -> Passage:
    """Combine two adjacent runs of times into one: the filter's associative operator."""
    spread = jnp.eye(early.matrix.shape[-1]) + early.covariance @ late.information
    inverse = 1 / spread if spread.shape[-1] == 1 else jnp.linalg.inv(spread)
    forward, backward = late.matrix @ inverse, (inverse @ early.matrix).mT
    return Passage(
        forward @ early.matrix,
        forward @ (early.mean + early.covariance @ late.score) + late.mean,
        forward @ early.covariance @ late.matrix.mT + late.covariance,
        backward @ (late.score - late.information @ early.mean) + early.score,
        backward @ late.information @ early.matrix + early.information,
    )


def moments_before(start: Array, times: Passage) -> tuple[Array, Array]:
    """Return the filtered means and covariances at times 0 to T - 1, given that at time 0."""
    first = Passage(*(jnp.zeros_like(each[0]) for each in times))._replace(covariance=start)
    every = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, times)
    return lax.associative_scan(_join, every)[1:3]


def affine_scan(step: Callable, first: Array, each: Any, reverse: bool = False) -> tuple:
    """Run `lax.scan`, or its associative form, for a step that is affine in its carry."""
    if not ASSOCIATIVE.value:
        return lax.scan(step, first, each, reverse=reverse)

    def linearise(at: Any) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (step(x, at)[0],) * 2, has_aux=True)(jnp.zeros_like(first))

    def compose(early: tuple, late: tuple) -> tuple:
        return late[0] @ early[0], late[0] @ early[1] + late[1]

    matrices, offsets = jax.vmap(linearise)(each)
    matrices, offsets = lax.associative_scan(compose, (matrices, offsets[..., None]), reverse)
    after = matrices @ first + offsets[..., 0]
    before = jnp.vstack([after[1:], first] if reverse else [first, after[:-1]])
    return after[0 if reverse else -1], jax.vmap(step)(before, each)[1]
