"""The proposal: a mixture over models and their continuous coordinates, fitted to weighted points.

A *point* has an entry for each coordinate: the log ratio of each scale to sigma, then the
unconstrained parameters of the dynamics. The entry is NaN for a scale that is out of the model.
Each component of the mixture belongs to one model, and is a Student t over that model's
coordinates. This is all small arithmetic on the host, where it needs no compilation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

_DF = 6
"""It is even, so that a chi-square is a sum of logs of uniforms."""

_DEFENSIVE = 0.04
"""The weight of a wide component that reaches every model, which bounds the importance weights."""

_NEIGHBOURS = 0.04
"""That of the models which differ from a likely one in one indicator."""

_EM_STEPS = 4
_MOST_COMPONENTS = 24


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
    """Multivariate densities. A coordinate that is out has mean 0 and variance 1, and no part."""

    weights: np.ndarray
    inside: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return squared distances by (component, point), and each log weight over volume.

        The distance to a component of another model is infinite.
        """
        roots, bits = np.linalg.cholesky(self.covariances), 2.0 ** np.arange(points.shape[1])
        standard = np.linalg.inv(roots) @ (np.nan_to_num(points).T - self.centres[..., None])
        same = (self.inside @ bits)[:, None] == ~np.isnan(points) @ bits
        heights = np.log(self.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)
        return np.where(same, np.einsum("cdn,cdn->cn", standard, standard), np.inf), heights[
            :, None
        ]

    def within(self, inside: np.ndarray) -> "Components":
        """Return the marginals on these coordinates."""
        both = inside[:, :, None] & inside[:, None]
        covariances = np.where(both, self.covariances, np.eye(inside.shape[1]))
        return Components(self.weights, inside, self.centres * inside, covariances)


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
        (weights, inside, centres, covariances), wide = self
        for_steps, for_models = np.split(uniform[:, 1 + _DF // 2 :], 2, axis=1)
        points = wide.centre + wide.spread * np.log(for_steps / (1 - for_steps))
        points[for_models >= wide.probability] = np.nan
        picked = np.searchsorted(weights.cumsum(), uniform[:, 0])
        own = picked[rows := picked < len(weights)]
        stretch = np.sqrt(-_DF / 2 / np.log(uniform[rows, 1 : 1 + _DF // 2].prod(1)))[:, None]
        steps = np.einsum(
            "nij,nj->ni", np.linalg.cholesky(covariances)[own], ndtri(for_steps[rows])
        )
        points[rows] = np.where(inside[own], centres[own] + stretch * steps, np.nan)
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        distances, heights = self.components.distances(points)
        size = self.components.inside.sum(1, keepdims=True)
        constant = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        own = np.exp(heights + constant - (_DF + size) / 2 * np.log1p(distances / _DF)).sum(0)
        wide = np.log1p(-self.components.weights.sum()) + self.wide.log_density(points)
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log(own), wide)


def only_wide(wide: Wide) -> Mixture:
    """Return the proposal before anything is learnt."""
    size = len(wide.centre)
    none = np.zeros(0), np.zeros((0, size), bool), np.zeros((0, size)), np.zeros((0, size, size))
    return Mixture(Components(*none), wide)


def _neighbours(fitted: Components, wide: Wide) -> Components:
    """Return the heaviest components with each free indicator switched in turn, made wider."""
    free, heaviest = np.flatnonzero(wide.probability % 1 > 0), np.argsort(-fitted.weights)[:2]
    parents, switched = np.repeat(heaviest, len(free)), np.tile(free, len(heaviest))
    weights, inside, centres, covariances = (each[parents] for each in fitted)
    flips = np.eye(inside.shape[1], dtype=bool)[switched]
    added = flips & ~inside
    covariances = np.where(added[:, None] & added[..., None], wide.spread**2, 3 * covariances)
    centres = np.where(added, wide.centre, centres)
    return Components(weights, inside, centres, covariances).within(inside ^ flips)


def fit(
    points: np.ndarray, weights: np.ndarray, first: Wide, offset: float, final: bool
) -> Mixture:
    """Fit a proposal by weighted EM, from components at evenly spaced quantiles of the weights.

    The weights add up to the effective number of points. Each component is shrunk towards the
    covariance of the whole, so that few points still give a proper one. `first` is the widest
    guess, and `offset` a uniform that places the quantiles. Unless the weights are `final`, the
    components get just the points' variance, so that a run of tempered fits closes in quickly.
    """
    kept = weights > 1e-6 * weights.max()
    points, weights, size = points[kept], weights[kept], points.shape[1]
    inside, values, effective = ~np.isnan(points), np.nan_to_num(points), weights.sum()
    mass = weights @ inside
    mean = (weights @ values + 0.1 * first.centre) / (mass + 0.1)
    # Where the noise is negligible, all ratios rise together along a narrow ridge.
    offsets = inside * (values - mean) / np.sqrt(mass + 0.1)
    whole = (weights * offsets.T) @ offsets + np.diag(first.spread**2 / (mass + 0.5) ** 2 + 1e-8)
    variance = np.diag(whole)

    order = np.lexsort((values[:, 0], *inside.T))
    count = int(np.clip(effective / (4 * size + 8), 3, _MOST_COMPONENTS))
    cuts = (np.arange(count) + offset) / count * effective
    firsts = order[np.searchsorted(weights[order].cumsum()[:-1], cuts)]
    # A model with a little weight would miss every quantile, so its best point starts one too.
    _, models = np.unique(inside @ 2.0 ** np.arange(size), return_inverse=True)
    shares = np.bincount(models, weights) / effective
    shares[models[firsts]] = 0
    missed = [k for k in np.argsort(-shares)[:_MOST_COMPONENTS] if shares[k] > 0.004]
    firsts = np.append(firsts, [np.argmax(weights * (models == k)) for k in missed]).astype(int)
    prior = np.broadcast_to(whole, (len(firsts), size, size))
    found = Components(np.ones(len(firsts)), inside[firsts], values[firsts], prior)
    for _ in range(_EM_STEPS):
        distances, heights = found.within(found.inside).distances(points)
        own = np.exp(heights - np.minimum(distances, 200) / 2) * np.isfinite(distances)
        own *= weights / np.maximum(own.sum(0), 1e-300)
        counts = own.sum(1) + 1e-3
        centres = (own @ values + 1e-3 * found.centres) / counts[:, None]
        offsets = values - centres[:, None]
        spread = (own[..., None] * offsets).mT @ offsets + 2 * prior
        found = Components(counts, found.inside, centres, spread / (counts + 2)[:, None, None])

    share = np.where(
        first.probability % 1 > 0, (mass / effective).clip(0.25, 0.75), first.probability
    )
    wide = Wide(share, mean, np.maximum(np.sqrt(variance), 0.5))
    found = found.within(found.inside)
    found = found._replace(weights=found.weights**0.9)
    if not final:
        found = found._replace(covariances=found.covariances * (_DF - 2) / _DF)
        found = found.within(found.inside)
    parts = [(found, 1 - _DEFENSIVE - _NEIGHBOURS), (_neighbours(found, wide), _NEIGHBOURS)]
    scaled = [own._replace(weights=own.weights / own.weights.sum() * total) for own, total in parts]
    return Mixture(Components(*map(np.concatenate, zip(*scaled, strict=True))), wide)
