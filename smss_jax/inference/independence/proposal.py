"""The proposal: a mixture over models and their continuous coordinates, fitted to weighted points.

A *point* has an entry for each coordinate: the log ratio of each scale to sigma, then the
unconstrained parameters of the dynamics. The entry is NaN for a scale that is out of the model.
In each component of the mixture the coordinates are in or out independently, and those that are in
follow a Student t. So what is learnt about the scales that matter serves all models that share
them. This is all small arithmetic on the host, where it needs no compilation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri, softmax

_DF = 6
"""It is even, so that a chi-square is a sum of logs of uniforms."""

_DEFENSIVE = 0.03
"""The weight of a wide component that reaches every model, which bounds the importance weights."""

_BROAD = 0.07
"""That of one with twice the spread of the whole posterior, which explores along its ridges."""

_NEIGHBOURS = 0.1
"""The least share of a component's points that differ from its likeliest model."""

_EM_STEPS = 4
_MOST_COMPONENTS = 16


class Wide(NamedTuple):
    """Independent coordinates: each is in with some probability, and then logistic."""

    probability: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        distance = np.abs(points - self.centre) / self.spread
        logistic = -distance - 2 * np.log1p(np.exp(-distance)) - np.log(self.spread)
        with np.errstate(divide="ignore"):
            inside, outside = np.log(self.probability), np.log1p(-self.probability)
        return np.where(np.isnan(points), outside, inside + logistic).sum(1)


class Components(NamedTuple):
    """Multivariate densities, each with the probability that each coordinate is in."""

    weights: np.ndarray
    probabilities: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return the log of the weight times the density, with the axes (component, point)."""
        inside, size = ~np.isnan(points), points.shape[1]
        _, firsts, model_of = np.unique(inside @ 2 ** np.arange(size), True, True)
        models = inside[firsts, None]
        # A coordinate that is out gets a unit variance and no distance, and so plays no part.
        marginals = np.where(models[..., None] & models[:, None], self.covariances, np.eye(size))
        roots, counts = np.linalg.cholesky(marginals), models.sum(2)
        with np.errstate(divide="ignore"):
            chances = np.log(np.where(models, self.probabilities, 1 - self.probabilities))
        heights = np.log(self.weights) + (chances - np.log(roots.diagonal(0, 2, 3))).sum(2)
        heights += gammaln((_DF + counts) / 2) - gammaln(_DF / 2) - counts / 2 * np.log(_DF * np.pi)
        offsets = np.where(inside.T, points.T - self.centres[..., None], 0)
        distances = np.empty((len(self.weights), len(points)))
        for model, inverse in enumerate(np.linalg.inv(roots)):
            own = np.flatnonzero(model_of == model)
            distances[:, own] = np.square(inverse @ offsets[..., own]).sum(1)
        return heights[model_of].T - (_DF + counts[model_of].T) / 2 * np.log1p(distances / _DF)


class Mixture(NamedTuple):
    """Student t components, with the rest of the weight on a wide one."""

    components: Components
    wide: Wide

    @property
    def num_uniforms(self) -> int:
        """How many uniforms a point takes."""
        return 1 + _DF // 2 + 2 * len(self.wide.centre)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Return a point for each row of uniforms."""
        (weights, probabilities, centres, covariances), wide = self
        for_steps, for_models = np.split(uniform[:, 1 + _DF // 2 :], 2, axis=1)
        points = wide.centre + wide.spread * np.log(for_steps / (1 - for_steps))
        picked = np.searchsorted(weights.cumsum(), uniform[:, 0])
        own = picked[rows := picked < len(weights)]
        stretch = np.sqrt(-_DF / 2 / np.log(uniform[rows, 1 : 1 + _DF // 2].prod(1)))[:, None]
        steps = np.linalg.cholesky(covariances)[own] @ ndtri(for_steps[rows])[..., None]
        points[rows] = centres[own] + stretch * steps[..., 0]
        points[for_models >= np.vstack([probabilities, wide.probability])[picked]] = np.nan
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        wide = np.log1p(-self.components.weights.sum()) + self.wide.log_density(points)
        every = np.vstack([self.components.log_densities(points), wide])
        top = every.max(0)
        return top + np.log(np.exp(every - top).sum(0))


def only_wide(wide: Wide) -> Mixture:
    """Return the proposal before anything is learnt."""
    size = len(wide.centre)
    none = np.zeros(0), np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, size, size))
    return Mixture(Components(*none), wide)


def _moments(
    points: np.ndarray,
    weights: np.ndarray,
    centre: np.ndarray,
    covariance: np.ndarray,
    trust: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coordinate's mass, and the mean and covariance, under each row of weights.

    A coordinate counts where it is in. The given moments count as `trust` further points.
    """
    inside = ~np.isnan(points)
    mass = weights @ inside
    means = (weights @ np.where(inside, points, 0) + 0.1 * centre) / (mass + 0.1)
    offsets = np.where(inside.T, points.T - means[..., None], 0)
    spread = (offsets * weights[:, None]) @ offsets.mT + trust * covariance
    units = np.sqrt(mass + trust)
    return mass, means, spread / units[:, None] / units[..., None]


def fit(
    points: np.ndarray, weights: np.ndarray, first: Wide, offset: float, final: bool
) -> Mixture:
    """Fit a proposal by weighted EM, from components at evenly spaced quantiles of the weights.

    The weights add up to the effective number of points. Each component is shrunk towards the
    whole, so that few points still give a proper one. `first` is the widest guess, and `offset` a
    uniform that places the quantiles. Unless the weights are `final`, the components get just the
    points' variance, so that a run of tempered fits closes in quickly.
    """
    kept = weights > 1e-4 * weights.max()
    points, weights, free = points[kept], weights[kept], first.probability % 1 > 0
    inside, effective = ~np.isnan(points), weights.sum()
    # Where the noise is negligible, all ratios rise together along a ridge. It can be so narrow
    # that the first guess must count for less with each point.
    vague = np.diag(first.spread**2 / (weights @ inside + 0.5) + 1e-8)
    (mass,), (mean,), (whole,) = _moments(points, weights[None], first.centre, vague, 0.5)
    share, least = mass / effective, _NEIGHBOURS / max(free.sum(), 2)

    values = np.where(inside, points, mean)
    order = np.lexsort((values.sum(1), *inside.T[np.argsort(share * (1 - share))]))
    count = int(np.clip(effective / (3 * len(mean) + 8), 3, _MOST_COMPONENTS))
    cuts = (np.arange(count) + offset) / count * effective
    firsts = order[np.searchsorted(weights[order].cumsum()[:-1], cuts)]
    covariances = np.broadcast_to(whole / 2, (count, *whole.shape))
    chances = np.where(free, 0.7 * inside[firsts] + 0.15, first.probability)
    found = Components(np.ones(count), chances, values[firsts], covariances)
    for _ in range(_EM_STEPS):
        own = softmax(found.log_densities(points), axis=0) * weights
        counts, (mass, *moments) = own.sum(1) + 1e-3, _moments(points, own, mean, whole, 2)
        chances = ((mass + share) / (counts[:, None] + 1)).clip(least, 1 - least)
        found = Components(counts, np.where(free, chances, first.probability), *moments)

    heavy = found.weights**0.9
    found = found._replace(weights=(1 - _DEFENSIVE - _BROAD) * heavy / heavy.sum())
    if not final:
        found = found._replace(covariances=found.covariances * (_DF - 2) / _DF)
    near, far = (np.where(free, share.clip(k, 1 - k), first.probability) for k in (0.1, 0.25))
    broad = _BROAD, near, mean, 4 * whole
    found = Components(*(np.append(a, [b], 0) for a, b in zip(found, broad, strict=True)))
    return Mixture(found, Wide(far, mean, np.maximum(np.sqrt(np.diag(whole)), 0.5)))
