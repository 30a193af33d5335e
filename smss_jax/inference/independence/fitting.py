"""Fit the proposal to weighted points by EM: known values in NumPy, and traced ones in JAX."""

import numpy as np

from smss_jax._jax import Values, namespace
from smss_jax._jax.arrays import added_at, repeated
from smss_jax.inference.independence.proposal import COMPONENTS, DF, Components, Mixture, Wide

_WIDE_WEIGHT = 0.03
"""The weight of a wide component that reaches every model, which bounds the importance weights."""

_BROAD_WEIGHT, _BROADENING = 0.09, 1.5
"""That of one with so many times the whole posterior's spread, which explores along its ridges."""

_PRIOR_WEIGHT, _PRIOR_CENTRE, _PRIOR_SPREAD = 0.03, -0.7, 1.5
"""That of one in which the scales that are not `_SURE` are about as large as their slabs. Beside a
scale that dwarfs the noise, the data cannot tell even such sizes from zero."""

_SURE = 0.85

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

_MOST_FITTED = 1024
"""EM runs on a systematic sample of the points: 128 for each coordinate, up to this many."""


def _thinned(points: Values, weights: Values, offset: Values) -> tuple[Values, Values]:
    """Return a systematic sample of the points, with weights of the same total."""
    xp, size = namespace(points, weights), len(points)
    count, models = (
        int(np.clip(128 * size, 384, _MOST_FITTED)),
        2 ** np.arange(size) @ xp.isnan(points),
    )
    rarity = (added_at(xp.zeros(2**size), models, weights) + 0.5)[models] ** -_RARITY
    below = (weights * rarity).cumsum()
    taken = xp.searchsorted(below[:-1], (np.arange(count) + offset) / count * below[-1])
    kept = rarity[taken] ** (_KEPT_RARITY - 1)
    return xp.take(points, taken, 1), kept * weights.sum() / kept.sum()


def _moments(points: Values, weights: Values, centre: Values) -> tuple[Values, Values]:
    """Return the means under each row of weights, and the sums of products for the regressions.

    The products are those of 1 and the offsets from the means. Each coordinate has its own, over
    the points that it is in, so the axes are (row of weights, coordinate, column, column).
    """
    xp, size = namespace(points, weights), len(points)
    inside = 1.0 - xp.isnan(points)
    values = xp.where(xp.isnan(points), 0, points)
    means = (weights @ values.T + 0.1 * centre) / (weights @ inside.T + 0.1)
    offsets = values - means[..., None] * inside
    offsets = xp.concatenate([xp.ones_like(offsets[:, :1]), offsets], 1)
    weighted = (weights[:, None] * inside)[:, :, None] * offsets[:, None]
    products = weighted.reshape(len(weights), size * (size + 1), -1) @ offsets.mT
    return means, products.reshape(-1, size, size + 1, size + 1)


def _regressions(products: Values) -> tuple[Values, Values]:
    """Return the whiteners and the intercepts that these sums of products give."""
    xp, size = namespace(products), products.shape[1]
    unit, own = xp.broadcast_to(np.eye(size + 1), products.shape), np.arange(size)

    def eliminate(pivot: Values, rows: Values) -> Values:
        later = (np.arange(size + 1) > pivot) * rows[..., pivot] / rows[..., pivot, pivot, None]
        return rows - later[..., None] * rows[..., pivot, None, :]

    # Elimination leaves in each row its residual's squares, and the weights that give the residual.
    rows = repeated(eliminate, xp.concatenate([products, unit], -1), size)[:, own, own + 1]
    scales = xp.sqrt(products[..., 0, 0] / rows[:, own, own + 1])
    standardised = rows[..., size + 1 :] * scales[..., None]
    return standardised[..., 1:], standardised[..., 0]


def _first_components(points: Values, mean: Values, used: Values, offset: Values) -> Values:
    """Return points at evenly spaced ranks, by their models and within a model by their size."""
    xp = namespace(points)
    sizes = xp.where(xp.isnan(points), mean[:, None], points).sum(0)
    ranked = xp.argsort(
        2.0 ** np.arange(len(points)) @ ~xp.isnan(points) + xp.arctan(sizes / 100) / 4
    )
    ranks = ((np.arange(COMPONENTS) + offset) / used * len(ranked)).astype(int)
    return points.T[xp.take(ranked, ranks, mode="clip")]


def fit(
    points: Values, weights: Values, first: Wide, offset: Values, final: Values, caution: float = 1
) -> Mixture:
    """Fit a proposal. Each component is shrunk towards the whole, so that few points will do.

    Args:
        points: Those to fit, with the axes (coordinate, point).
        weights: They add up to the effective number of points.
        first: The widest guess.
        offset: A uniform that chooses where EM starts.
        final: Otherwise the components get just the points' variance, so that a run of tempered
            fits closes in quickly.
        caution: A multiple of the weights of the wide components.
    """
    xp, size, effective = namespace(points, weights), len(points), weights.sum()
    points, weights = _thinned(points, weights, offset)
    order = xp.argsort(xp.isnan(points) @ weights, stable=True)
    points, (probability, centre, spread) = points[order], xp.stack(first)[:, order]
    share, free = ~xp.isnan(points) @ weights / effective, probability % 1 > 0
    least = _NEIGHBOURS / xp.maximum(free.sum(), 2)

    # Where the noise is negligible, all ratios rise together along a ridge. It can be so narrow
    # that the first guess must count for less with each point.
    vague = xp.diag(xp.append(1, spread**2 / (effective * share + 0.5) + 1e-8))
    (mean,), (whole,) = _moments(points, weights[None], centre)
    whole = (whole + _TRUST_IN_GUESS * vague) / (whole[:, :1, :1] + _TRUST_IN_GUESS)
    # A component borrows the whole's covariances, but is not drawn to its mean.
    covariances, corner = whole - whole[:, :, :1] * whole[:, :1], np.diag(np.arange(size + 1) == 0)

    def improve(_: Values, fitted: tuple) -> tuple:
        densities = Components._make((*fitted[:-1], *_regressions(fitted[-1]))).densities(points)
        members = densities * (weights / densities.sum(0).clip(1e-300))
        counts = xp.where(fitted[0] > 0, members.sum(1) + 1e-3, 0)
        centres, products = _moments(points, members, mean)
        chances = ((products[..., 0, 0] + share) / (counts[:, None] + 1)).clip(least, 1 - least)
        chances = xp.where(free, chances, probability)
        return counts, chances, centres, products + _TRUST_IN_WHOLE * (covariances + corner)

    # Each component has about three effective points for each coordinate.
    used = xp.floor(effective / (3 * size + 8)).clip(3, COMPONENTS)
    firsts = _first_components(points, mean, used, offset)
    start = (
        (np.arange(COMPONENTS) < used) * 1.0,
        xp.where(free, xp.where(xp.isnan(firsts), 0.15, 0.85), probability),
        xp.where(xp.isnan(firsts), mean, firsts),
        xp.broadcast_to(covariances / 2 + corner, (COMPONENTS, *whole.shape)),
    )
    counts, *fitted = repeated(improve, start, _EM_STEPS)

    near, far = (xp.where(free, share.clip(k, 1 - k), probability) for k in (0.1, 0.25))
    unsure, apart = free & (share < _SURE), np.diag([1, *[_PRIOR_SPREAD**2] * size])
    like_prior = (
        xp.where(unsure, far, near),
        xp.where(unsure, _PRIOR_CENTRE, mean),
        xp.where(unsure[:, None, None], apart, whole),
    )
    chances, centres, products = (
        xp.concatenate([fields, xp.stack(guards)])
        for fields, *guards in zip(fitted, (near, mean, whole), like_prior, strict=True)
    )
    shares = counts**_FLATTENING / (counts**_FLATTENING).sum()
    guarding = caution * np.array([_BROAD_WEIGHT, _PRIOR_WEIGHT])
    shares = xp.append((1 - caution * _WIDE_WEIGHT - guarding.sum()) * shares, guarding)
    narrowing = xp.where(final, 1, np.sqrt(DF / (DF - 2))) * np.ones(COMPONENTS)
    narrowing = xp.append(narrowing, np.array([1 / _BROADENING, 1]))[:, None]
    whiteners, intercepts = _regressions(products)
    components = shares, chances, centres, narrowing[..., None] * whiteners, narrowing * intercepts
    own = np.arange(size)
    wide = xp.stack([far, mean, xp.sqrt(whole[own, own + 1, own + 1]).clip(0.5)])
    return Mixture(Components(*components), order, Wide._make(wide @ (order[:, None] == own)))
