"""The proposal: a mixture over models and their continuous coordinates, fitted to weighted points.

A *point* has an entry for each coordinate: the log ratio of each scale to sigma, then the
unconstrained parameters of the dynamics. The entry is NaN for a scale that is out of the model.
In each component of the mixture the coordinates are in or out independently, and those that are in
follow a Student t. So what is learnt about the scales that matter serves all models that share
them. Sets of points have the axes (coordinate, point).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from smss_jax._jax import Values, fusible
from smss_jax.gaussian.regression import eliminate
from smss_jax.variates.uniforms import logistic, normal

_DF = 6
"""It is even, so that a chi-square is a sum of logs of uniforms."""

_WIDE_WEIGHT = 0.03
"""The weight of a wide component that reaches every model, which bounds the importance weights."""

_BROAD_WEIGHT = 0.07
"""That of one with twice the spread of the whole posterior, which explores along its ridges."""

_NEIGHBOURS = 0.1
"""The least share of a component's points that differ from its likeliest model."""

_EM_STEPS = 4
_MOST_COMPONENTS = 16

_MOST_FITTED = 1024
"""EM runs on a systematic sample of the points: 128 for each coordinate, up to this many."""


class Wide(NamedTuple):
    """Independent coordinates: each is in with some probability, and then logistic."""

    probability: Values
    centre: Values
    spread: Values

    def density(self, points: Array) -> Array:
        """Return the density of each point."""
        probability, centre, spread = (field[:, None] for field in self)
        tail = jnp.exp(-jnp.abs(points - centre) / spread)
        inside = probability * tail / (spread * (1 + tail) ** 2)
        return jnp.where(jnp.isnan(points), 1 - probability, inside).prod(0)


class Components(NamedTuple):
    """Student t densities along the first axis, with the chance that each coordinate is in."""

    weights: Values
    probabilities: Values
    centres: Values
    whiteners: Values
    """The inverse of each scale matrix's Cholesky factor. Its rows and columns for a model's own
    coordinates are triangular too, and so give that model's density with no new factorisation."""

    def densities(self, points: Array) -> Array:
        """Return the weight times the density, with the axes (component, point)."""
        inside, counts = ~jnp.isnan(points), np.arange(len(points) + 1)
        offsets = jnp.where(inside, points - self.centres[..., None], 0)
        whitened = fusible.sum(self.whiteners[..., None] * offsets[:, None], 2)
        decay = lax.rsqrt(1 + fusible.sum(jnp.where(inside, whitened**2, 0), 1) / _DF)
        # The kernel is decay^(df + the coordinates that are in), so it needs no logs.
        heights = self.probabilities * jnp.diagonal(self.whiteners, 0, 1, 2)
        factors = jnp.where(
            inside, heights[..., None] * decay[:, None], 1 - self.probabilities[..., None]
        )
        constants = (
            gammaln((_DF + counts) / 2) - gammaln(_DF / 2) - counts / 2 * np.log(_DF * np.pi)
        )
        constant = jnp.asarray(np.exp(constants))[inside.sum(0)]
        return self.weights[:, None] * constant * decay**_DF * factors.prod(1)


class Mixture(NamedTuple):
    """Student t components, with the rest of the weight on a wide one."""

    components: Components
    wide: Wide

    @property
    def num_uniforms(self) -> int:
        """How many uniforms a point takes."""
        return 1 + _DF // 2 + 2 * self.wide.centre.shape[-1]

    def draw(self, uniform: Array) -> Array:
        """Return a point for each column of uniforms."""
        components, wide = self
        for_steps, for_models = jnp.split(uniform[1 + _DF // 2 :], 2)
        picked = (components.weights.cumsum()[:, None] < uniform[0]).sum(0)
        is_wide = picked == len(components.weights)
        _, probabilities, centres, whiteners = (
            jnp.moveaxis(jnp.take(field, picked, 0, mode="clip"), 0, -1) for field in components
        )
        inside = for_models < jnp.where(is_wide, wide.probability[:, None], probabilities)
        stretch = jnp.sqrt(-_DF / 2 / jnp.log(uniform[1 : 1 + _DF // 2].prod(0)))

        def substitute(offsets: Array, at: tuple) -> tuple[Array, None]:
            coordinate, row, variate, used = at
            offset = (variate - fusible.sum(row * offsets)) / row[coordinate]
            return offsets.at[coordinate].set(jnp.where(used, offset, 0)), None

        rows = np.arange(len(centres)), whiteners, stretch * normal(for_steps), inside
        offsets = lax.scan(substitute, jnp.zeros_like(centres), rows)[0]
        far = wide.centre[:, None] + wide.spread[:, None] * logistic(for_steps)
        return jnp.where(inside, jnp.where(is_wide, far, centres + offsets), jnp.nan)

    def log_density(self, points: Array) -> Array:
        """Return the log density of each point."""
        wide = (1 - self.components.weights.sum()) * self.wide.density(points)
        return jnp.log(wide + fusible.sum(self.components.densities(points)))


def only_wide(wide: Wide) -> Mixture:
    """Return the proposal before anything is learnt. The fields may have leading axes."""
    *leading, size = np.shape(wide.centre)
    shape = *leading, _MOST_COMPONENTS + 1
    whiteners = np.broadcast_to(np.eye(size), (*shape, size, size))
    idle = np.zeros(shape), np.zeros((*shape, size)), np.zeros((*shape, size)), whiteners
    return Mixture(Components(*idle), wide)


def _whiteners(covariances: Array) -> Array:
    """Return the inverse Cholesky factors of matrices along the first axis."""
    size, matrices = covariances.shape[-1], jnp.moveaxis(covariances, 0, -1)
    unit = jnp.broadcast_to(np.eye(size)[..., None], matrices.shape)
    bordered = jnp.vstack([jnp.hstack([matrices, unit]), jnp.hstack([unit, 0 * unit])])
    rows = jnp.moveaxis(eliminate(bordered, size).rows, -1, 0)
    return jnp.tril(rows[..., size:]) * lax.rsqrt(jnp.diagonal(rows, 0, 1, 2))[..., None]


def _moments(
    points: Array, weights: Array, centre: Array, covariance: Array, trust: float
) -> tuple[Array, Array, Array]:
    """Return each coordinate's mass, and the mean and covariance, under each row of weights.

    A coordinate counts where it is in. The given moments count as `trust` further points.
    """
    inside = ~jnp.isnan(points)
    mass = weights @ inside.T
    means = (weights @ jnp.where(inside, points, 0).T + 0.1 * centre) / (mass + 0.1)
    offsets = jnp.where(inside, points - means[..., None], 0)
    spread = (offsets * weights[:, None]) @ offsets.mT + trust * covariance
    units = jnp.sqrt(mass + trust)
    return mass, means, spread / units[:, None] / units[..., None]


def fit(
    points: Array, weights: Array, first: Wide, offset: Values, final: Values, caution: Values = 1
) -> Mixture:
    """Fit a proposal by weighted EM, from components at evenly spaced quantiles of the points.

    Each component is shrunk towards the whole, so that few points still give a proper one.

    Args:
        points: Those to fit.
        weights: They add up to the effective number of points.
        first: The widest guess.
        offset: A uniform that places the quantiles.
        final: Otherwise the components get just the points' variance, so that a run of tempered
            fits closes in quickly.
        caution: A multiple of the weights of the two wide components.
    """
    size, effective, free = len(points), weights.sum(), first.probability % 1 > 0
    count = int(np.clip(128 * size, 384, _MOST_FITTED))
    cuts = (np.arange(count) + offset) / count * effective
    points = jnp.take(points, jnp.searchsorted(weights.cumsum(), cuts), 1, mode="clip")
    inside, weights = ~jnp.isnan(points), jnp.full(count, effective / count)
    # Where the noise is negligible, all ratios rise together along a ridge. It can be so narrow
    # that the first guess must count for less with each point.
    vague = jnp.diag(first.spread**2 / (inside @ weights + 0.5) + 1e-8)
    (mass,), (mean,), (whole,) = _moments(points, weights[None], first.centre, vague, 0.5)
    share, least = mass / effective, _NEIGHBOURS / jnp.maximum(free.sum(), 2)

    # The points are ordered by their models, and within a model by their size.
    values = jnp.where(inside, points, mean[:, None])
    order = jnp.argsort(2.0 ** np.arange(size) @ inside + jnp.arctan(values.sum(0) / 100) / 4)
    used = jnp.floor(effective / (3 * size + 8)).clip(3, _MOST_COMPONENTS)
    ranks = ((np.arange(_MOST_COMPONENTS) + offset) / used * count).astype(int)
    firsts = jnp.take(order, ranks, mode="clip")
    chances = jnp.where(free, 0.7 * inside.T[firsts] + 0.15, first.probability)
    covariances = jnp.broadcast_to(whole / 2, (_MOST_COMPONENTS, size, size))
    start = (np.arange(_MOST_COMPONENTS) < used) * 1.0, chances, values.T[firsts], covariances

    def improve(_: Array, fitted: tuple) -> tuple:
        densities = Components(*fitted[:-1], _whiteners(fitted[-1])).densities(points)  # type: ignore[call-arg]
        members = densities * (weights / fusible.sum(densities).clip(1e-300))
        counts = jnp.where(fitted[0] > 0, members.sum(1) + 1e-3, 0)
        mass, centres, covariances = _moments(points, members, mean, whole, 2)
        chances = ((mass + share) / (counts[:, None] + 1)).clip(least, 1 - least)
        return counts, jnp.where(free, chances, first.probability), centres, covariances

    counts, chances, centres, covariances = lax.fori_loop(0, _EM_STEPS, improve, start)
    flattened = counts**0.9
    near, far = (jnp.where(free, share.clip(k, 1 - k), first.probability) for k in (0.1, 0.25))
    fitted = (
        (1 - caution * (_WIDE_WEIGHT + _BROAD_WEIGHT)) * flattened / flattened.sum(),
        chances,
        centres,
        covariances * jnp.where(final, 1, (_DF - 2) / _DF),
    )
    broad = jnp.asarray(caution * _BROAD_WEIGHT), near, mean, 4 * whole
    *fields, covariances = (jnp.append(a, b[None], 0) for a, b in zip(fitted, broad, strict=True))
    wide = Wide(far, mean, jnp.maximum(jnp.sqrt(jnp.diag(whole)), 0.5))
    return Mixture(Components(*fields, _whiteners(covariances)), wide)  # type: ignore[call-arg]
