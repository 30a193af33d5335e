"""The proposal: a mixture over models and their continuous coordinates.

A *point* has an entry for each coordinate: the log ratio of each scale to sigma, then the
unconstrained parameters of the dynamics. The entry is NaN for a scale that is out of the model.
In each component of the mixture the coordinates are in or out independently, and those that are in
follow a Student t, each given the earlier ones. So what is learnt about the scales that matter
serves all models that share them. Sets of points have the axes (coordinate, point).
"""

import operator
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from smss_jax._jax import Values, fusible, namespace
from smss_jax.variates.uniforms import logistic, normal

DF = 6
"""It is even, so that a chi-square is a sum of logs of uniforms."""

COMPONENTS = 16
"""The most that are fitted. Two more, and the `Wide` density, guard against what they miss."""


class Wide(NamedTuple):
    """Independent coordinates: each is in with some probability, and then logistic."""

    probability: Values
    centre: Values
    spread: Values

    def draw(self, for_steps: Array, for_models: Array) -> Array:
        """Return a point for each column of uniforms."""
        points = self.centre[:, None] + self.spread[:, None] * logistic(for_steps)
        return jnp.where(for_models < self.probability[:, None], points, jnp.nan)

    def densities(self, points: Values) -> Values:
        """Return the density of each coordinate of each point."""
        xp, (probability, centre, spread) = namespace(self, points), (x[:, None] for x in self)
        tail = xp.exp(-abs(points - centre) / spread)
        inside = probability * tail / (spread * (1 + tail) ** 2)
        return xp.where(xp.isnan(points), 1 - probability, inside)


class Components(NamedTuple):
    """Student t densities along the first axis, with the chance that each coordinate is in."""

    weights: Values
    probabilities: Values
    centres: Values
    whiteners: Values
    intercepts: Values
    """Each row of these two is a coordinate's regression on the earlier ones, over its residual's
    scale. A coordinate that is out stands at its centre. So the rows of a model's own coordinates
    are triangular too, and give that model's density with no new factorisation."""

    def densities(self, points: Values) -> Values:
        """Return the weight times the density, with the axes (component, point)."""
        xp, counts = namespace(self, points), np.arange(len(points) + 1)
        outside, chances = xp.isnan(points), self.probabilities[..., None]
        inside = 1.0 - outside
        offsets = xp.where(outside, 0, points) - self.centres[..., None] * inside
        whitened = self.whiteners @ offsets + self.intercepts[..., None]
        decay = 1 / xp.sqrt(1 + (inside * whitened**2).sum(1) / DF)
        # The kernel is decay^(df + the coordinates that are in), so it needs no logs.
        heights = chances * xp.diagonal(self.whiteners, 0, 1, 2)[..., None]
        factors = xp.where(outside, 1 - chances, heights * decay[:, None]).prod(1)
        logs = gammaln((DF + counts) / 2) - gammaln(DF / 2) - counts / 2 * np.log(DF * np.pi)
        constants = xp.take(np.exp(logs), (~outside).sum(0))
        return self.weights[:, None] * constants * reduce(operator.mul, [decay] * DF, factors)


class Mixture(NamedTuple):
    """Student t components, with the rest of the weight on a wide one."""

    components: Components
    order: Values
    """That in which the components take the coordinates: those that are most often in first."""
    wide: Wide

    @property
    def num_uniforms(self) -> int:
        """How many uniforms a point takes."""
        return 1 + DF // 2 + 2 * self.wide.centre.shape[-1]

    def draw(self, uniform: Array) -> Array:
        """Return a point for each column of uniforms."""
        components, order, wide = self
        for_steps, for_models = jnp.split(uniform[1 + DF // 2 :], 2)
        picked = (components.weights.cumsum()[:, None] < uniform[0]).sum(0)
        is_wide = picked == len(components.weights)
        _, probabilities, centres, whiteners, intercepts = (
            jnp.moveaxis(jnp.take(field, picked, 0, mode="clip"), 0, -1) for field in components
        )
        inside = for_models < probabilities
        stretch = jnp.sqrt(-DF / 2 / jnp.log(uniform[1 : 1 + DF // 2].prod(0)))

        def substitute(offsets: Array, at: tuple) -> tuple[Array, None]:
            coordinate, row, variate, used = at
            offset = (variate - fusible.sum(row * offsets)) / row[coordinate]
            return offsets.at[coordinate].set(jnp.where(used, offset, 0)), None

        variates = stretch * normal(for_steps) - intercepts
        rows = np.arange(len(centres)), whiteners, variates, inside
        offsets = lax.scan(substitute, jnp.zeros_like(centres), rows)[0]
        near = jnp.zeros_like(centres).at[order].set(jnp.where(inside, centres + offsets, jnp.nan))
        return jnp.where(is_wide, wide.draw(for_steps, for_models), near)

    def log_density(self, points: Values) -> Values:
        """Return the log density of each point."""
        wide = (1 - self.components.weights.sum()) * self.wide.densities(points).prod(0)
        fitted = self.components.densities(points[self.order]).sum(0)
        return namespace(self, points).log(wide + fitted)


def only_wide(wide: Wide) -> Mixture:
    """Return the proposal before anything is learnt. The fields may have leading axes."""
    *leading, size = np.shape(wide.centre)
    shape = *leading, COMPONENTS + 2
    whiteners = np.broadcast_to(np.eye(size), (*shape, size, size))
    zeros, order = np.zeros((*shape, size)), np.broadcast_to(np.arange(size), (*leading, size))
    return Mixture(Components(np.zeros(shape), zeros, zeros, whiteners, zeros), order, wide)
