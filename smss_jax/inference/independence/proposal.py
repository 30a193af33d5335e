"""The proposal: a mixture over models and their continuous coordinates, fitted to weighted points.

A *point* has an entry for each coordinate: the log ratio of each scale to sigma, then the
unconstrained parameters of the dynamics. The entry is NaN for a scale that is out of the model.
In each component of the mixture the coordinates are in or out independently, and those that are in
follow a Student t, each given the earlier ones. So what is learnt about the scales that matter
serves all models that share them. Sets of points have the axes (coordinate, point).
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

_WIDE_WEIGHT = 0.04
"""The weight of a wide component that reaches every model, which bounds the importance weights."""

_BROAD_WEIGHT, _BROADENING = 0.1, 1.5
"""That of one with so many times the whole posterior's spread, which explores along its ridges."""

_RARITY, _KEPT_RARITY = 0.6, 0.4
"""Points are sampled for EM by their weight over this power of their model's mass, so that rare
models get components of their own. Some of that is kept: a chain sticks where a model is neglected,
whereas a needless proposal costs only itself."""

_FLATTENING = 0.9
"""The power of the components' weights, for the same reason."""

_NEIGHBOURS = 0.15
"""The least share of a component's points that differ from its likeliest model."""

_TRUST_IN_GUESS, _TRUST_IN_WHOLE = 0.5, 2
"""The widest guess counts as so many points of the whole, and that as so many of a component."""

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
    intercepts: Values
    """Each row of these two is a coordinate's regression on the earlier ones, over its residual's
    scale. A coordinate that is out stands at its centre. So the rows of a model's own coordinates
    are triangular too, and give that model's density with no new factorisation."""

    def densities(self, points: Array) -> Array:
        """Return the weight times the density, with the axes (component, point)."""
        inside, counts = ~jnp.isnan(points), np.arange(len(points) + 1)
        offsets = jnp.where(inside, points - self.centres[..., None], 0)
        whitened = fusible.sum(self.whiteners[..., None] * offsets[:, None], 2)
        whitened += self.intercepts[..., None]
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
    order: Values
    """That in which the components take the coordinates: those that are most often in first."""
    wide: Wide

    @property
    def num_uniforms(self) -> int:
        """How many uniforms a point takes."""
        return 1 + _DF // 2 + 2 * self.wide.centre.shape[-1]

    def draw(self, uniform: Array) -> Array:
        """Return a point for each column of uniforms."""
        components, order, wide = self
        for_steps, for_models = jnp.split(uniform[1 + _DF // 2 :], 2)
        picked = (components.weights.cumsum()[:, None] < uniform[0]).sum(0)
        is_wide = picked == len(components.weights)
        _, probabilities, centres, whiteners, intercepts = (
            jnp.moveaxis(jnp.take(field, picked, 0, mode="clip"), 0, -1) for field in components
        )
        inside = for_models < probabilities
        stretch = jnp.sqrt(-_DF / 2 / jnp.log(uniform[1 : 1 + _DF // 2].prod(0)))

        def substitute(offsets: Array, at: tuple) -> tuple[Array, None]:
            coordinate, row, variate, used = at
            offset = (variate - fusible.sum(row * offsets)) / row[coordinate]
            return offsets.at[coordinate].set(jnp.where(used, offset, 0)), None

        variates = stretch * normal(for_steps) - intercepts
        rows = np.arange(len(centres)), whiteners, variates, inside
        offsets = lax.scan(substitute, jnp.zeros_like(centres), rows)[0]
        near = jnp.zeros_like(centres).at[order].set(jnp.where(inside, centres + offsets, jnp.nan))
        far = wide.centre[:, None] + wide.spread[:, None] * logistic(for_steps)
        far = jnp.where(for_models < wide.probability[:, None], far, jnp.nan)
        return jnp.where(is_wide, far, near)

    def log_density(self, points: Array) -> Array:
        """Return the log density of each point."""
        wide = (1 - self.components.weights.sum()) * self.wide.density(points)
        return jnp.log(wide + fusible.sum(self.components.densities(points[self.order])))


def only_wide(wide: Wide) -> Mixture:
    """Return the proposal before anything is learnt. The fields may have leading axes."""
    *leading, size = np.shape(wide.centre)
    shape = *leading, _MOST_COMPONENTS + 1
    whiteners = np.broadcast_to(np.eye(size), (*shape, size, size))
    zeros, order = np.zeros((*shape, size)), np.broadcast_to(np.arange(size), (*leading, size))
    return Mixture(Components(np.zeros(shape), zeros, zeros, whiteners, zeros), order, wide)


def _moments(points: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
    """Return the means under each row of weights, and the sums of products for the regressions.

    The products are those of 1 and the offsets from the means. Each coordinate has its own, over
    the points that it is in, so the axes are (row of weights, coordinate, column, column).
    """
    inside, size = ~jnp.isnan(points), len(points)
    means = (weights @ jnp.where(inside, points, 0).T + 0.1 * centre) / (weights @ inside.T + 0.1)
    offsets = jnp.where(inside, points - means[..., None], 0)
    columns = jnp.pad(offsets, ((0, 0), (1, 0), (0, 0)), constant_values=1)
    weighted = (weights[:, None] * inside)[:, :, None] * columns[:, None]
    products = weighted.reshape(len(weights), size * (size + 1), -1) @ columns.mT
    return means, products.reshape(-1, size, size + 1, size + 1)


def _regressions(products: Array) -> tuple[Array, Array]:
    """Return the whiteners and the intercepts that these sums of products give."""
    size, matrices = products.shape[1], jnp.transpose(products, (2, 3, 0, 1))
    unit = jnp.broadcast_to(np.eye(size + 1)[..., None, None], matrices.shape)
    bordered = jnp.vstack([jnp.hstack([matrices, unit]), jnp.hstack([unit, 0 * unit])])
    # Elimination leaves in each row its residual's squares, and the weights that give the residual.
    rows, own = eliminate(bordered, size + 1).rows, np.arange(size)
    scales = lax.rsqrt(rows[own + 1, own + 1, :, own].T / products[..., 0, 0])
    standardised = rows[own + 1, size + 1 :, :, own].transpose(2, 0, 1) * scales[..., None]
    return jnp.tril(standardised[..., 1:]), standardised[..., 0]


def _thinned(points: Array, weights: Array, offset: Values) -> tuple[Array, Array]:
    """Return a systematic sample of the points, with weights of the same total."""
    size = len(points)
    count = int(np.clip(128 * size, 384, _MOST_FITTED))
    models = 2 ** np.arange(size) @ jnp.isnan(points)
    rarity = (jnp.zeros(2**size).at[models].add(weights) + 0.5)[models] ** -_RARITY
    below = (weights * rarity).cumsum()
    taken = jnp.searchsorted(below, (np.arange(count) + offset) / count * below[-1])
    points, rarity = (jnp.take(x, taken, -1, mode="clip") for x in (points, rarity))
    kept = rarity ** (_KEPT_RARITY - 1)
    return points, kept * weights.sum() / kept.sum()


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
    size, effective = len(points), weights.sum()
    points, weights = _thinned(points, weights, offset)
    order = jnp.argsort(jnp.isnan(points) @ weights)
    points, (probability, centre, spread) = points[order], jnp.stack(first)[:, order]
    inside, free = ~jnp.isnan(points), probability % 1 > 0
    share = inside @ weights / effective
    least = _NEIGHBOURS / jnp.maximum(free.sum(), 2)

    # Where the noise is negligible, all ratios rise together along a ridge. It can be so narrow
    # that the first guess must count for less with each point.
    vague = jnp.diag(jnp.append(1, spread**2 / (effective * share + 0.5) + 1e-8))
    (mean,), (whole,) = _moments(points, weights[None], centre)
    whole = (whole + _TRUST_IN_GUESS * vague) / (whole[:, :1, :1] + _TRUST_IN_GUESS)

    # The points are sorted by their models, and within a model by their size.
    values = jnp.where(inside, points, mean[:, None])
    ranked = jnp.argsort(2.0 ** np.arange(size) @ inside + jnp.arctan(values.sum(0) / 100) / 4)
    used = jnp.floor(effective / (3 * size + 8)).clip(3, _MOST_COMPONENTS)
    ranks = ((np.arange(_MOST_COMPONENTS) + offset) / used * len(weights)).astype(int)
    firsts = jnp.take(ranked, ranks, mode="clip")
    chances = jnp.where(free, 0.7 * inside.T[firsts] + 0.15, probability)
    # A component borrows the whole's covariances, but is not drawn to its mean.
    borrowed = (whole - whole[:, :, :1] * whole[:, :1]).at[:, 0, 0].set(1)
    halved = lax.broadcast(borrowed.at[:, 1:, 1:].multiply(0.5), (_MOST_COMPONENTS,))
    start = (np.arange(_MOST_COMPONENTS) < used) * 1.0, chances, values.T[firsts], halved

    def improve(_: Array, fitted: tuple) -> tuple:
        densities = Components._make((*fitted[:-1], *_regressions(fitted[-1]))).densities(points)
        members = densities * (weights / fusible.sum(densities).clip(1e-300))
        counts = jnp.where(fitted[0] > 0, members.sum(1) + 1e-3, 0)
        centres, products = _moments(points, members, mean)
        chances = ((products[..., 0, 0] + share) / (counts[:, None] + 1)).clip(least, 1 - least)
        chances = jnp.where(free, chances, probability)
        return counts, chances, centres, products + _TRUST_IN_WHOLE * borrowed

    counts, chances, centres, products = lax.fori_loop(0, _EM_STEPS, improve, start)
    flattened = counts**_FLATTENING
    near, far = (jnp.where(free, share.clip(k, 1 - k), probability) for k in (0.1, 0.25))
    fitted = (1 - caution * (_WIDE_WEIGHT + _BROAD_WEIGHT)) * flattened / flattened.sum()
    broad = jnp.asarray(caution * _BROAD_WEIGHT), near, mean, whole
    *fields, products = (
        jnp.append(a, b[None], 0)
        for a, b in zip((fitted, chances, centres, products), broad, strict=True)
    )
    narrowing = jnp.where(final, 1, np.sqrt(_DF / (_DF - 2)))
    narrowing = jnp.where(
        np.arange(_MOST_COMPONENTS + 1) < _MOST_COMPONENTS, narrowing, 1 / _BROADENING
    )
    whiteners, intercepts = _regressions(products)
    regressions = narrowing[:, None, None] * whiteners, narrowing[:, None] * intercepts
    own = np.arange(size)
    wide = jnp.stack([far, mean, jnp.sqrt(whole[own, own + 1, own + 1]).clip(0.5)])
    wide = jnp.zeros_like(wide).at[:, order].set(wide)
    return Mixture(Components._make((*fields, *regressions)), order, Wide._make(wide))
