"""Adaptive importance sampling of many low-dimensional integrals at once.

Each proposal is a mixture of Student t densities, refitted to its own weighted draws (Cappe and
others, 2008). The estimate comes from fresh draws of the last one, so it is unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

ROUND = 1000
"""Draws for each integral in a round."""
_MOST_ROUNDS, _SETTLED_ROUNDS = 25, (4, 12)
"""Adaptation takes an untempered round for each coordinate, within these bounds."""
_LEAST_SHARE = 0.1
"""Weights are tempered until this share of the draws is effective."""
_MOST_COMPONENTS, _EM_STEPS = 5, 8
_DF, _DEFENSIVE = 5.0, 0.1
"""One more component, twice as wide as the whole, has this weight."""
_FEWEST_EFFECTIVE, _LARGEST_SHARE = 100, 0.02


class Estimate(NamedTuple):
    """An estimate of the log of an integral."""

    log_value: float
    se: float
    reliable: bool
    """False if few draws carry the weight. The error is then likely to be larger than `se`."""


def estimate(log_weights: np.ndarray) -> Estimate:
    """Estimate the log of an integral from the logs of independent importance weights."""
    if not np.isfinite(top := log_weights.max()):
        raise FloatingPointError(
            "The likelihood is not finite at any draw, so there is no evidence to estimate. Look "
            "for an explosive transition or a prior in the wrong units."
        )
    weights = np.exp(log_weights - top)
    mass, error = weights.sum(), weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
    reliable = mass**2 >= _FEWEST_EFFECTIVE * (weights @ weights) and _LARGEST_SHARE * mass >= 1
    return Estimate(float(top + np.log(weights.mean())), float(error), bool(reliable))


def _effective(log_weights: np.ndarray) -> float:
    """Return the effective sample size of importance weights, from their logs."""
    return 1 / (softmax(log_weights) ** 2).sum()


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Scale down log weights until `_LEAST_SHARE` of the draws is effective."""
    power = 1.0
    while power > 1e-12 and _effective(power * log_weights) < _LEAST_SHARE * len(log_weights):
        power *= 0.7
    return power * log_weights


class StudentMixture(NamedTuple):
    """A mixture of multivariate Student t densities."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared Mahalanobis distances, and each component's log share over volume.

        The axes are (component, point).
        """
        standard = np.linalg.inv(self.roots) @ (points.T - self.centres[..., None])
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return (standard**2).sum(1), (np.log(self.shares) - volumes)[:, None]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw a round of points, and return them with their log densities."""
        size, own = self.centres.shape[1], rng.choice(len(self.shares), ROUND, p=self.shares)
        steps = rng.standard_normal((ROUND, size)) / np.sqrt(rng.chisquare(_DF, (ROUND, 1)) / _DF)
        points = self.centres[own] + np.einsum("nij,nj->ni", self.roots[own], steps)
        distances, heights = self.distances(points)
        logs = heights - (_DF + size) / 2 * np.log1p(distances / _DF)
        constant = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        return points, constant + np.logaddexp.reduce(logs)


def _fit(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray) -> StudentMixture:
    """Fit a proposal by weighted EM, each component shrunk to the covariance of the whole."""
    size, effective = points.shape[1], 1 / (weights @ weights)
    centre = weights @ points
    whole = (weights * (points - centre).T) @ (points - centre)
    whole += np.diag(np.diag(whole) * size / effective + 1e-20 * (1 + centre**2))
    root = np.linalg.cholesky(whole)
    count = int(np.clip(effective // (12 * size + 12), 1, min(_MOST_COMPONENTS, size + 1)))
    firsts = points[rng.choice(len(points), count, p=weights)]
    found = StudentMixture(np.full(count, 1 / count), firsts, np.stack([root] * count))
    for _ in range(_EM_STEPS):
        distances, heights = found.distances(points)
        own = effective * weights * softmax(heights - distances / 2, axis=0)
        mass = own.sum(1) + 1
        centres = (own @ points + centre) / mass[:, None]
        offsets = points - centres[:, None]
        spread = (own[..., None] * offsets).mT @ offsets + (size + 1) * whole / 2
        found = StudentMixture(
            mass / mass.sum(), centres, np.linalg.cholesky(spread / (mass + size)[:, None, None])
        )
    return StudentMixture(
        np.append((1 - _DEFENSIVE) * found.shares, _DEFENSIVE),
        np.vstack([found.centres, centre]),
        np.concatenate([0.9 * found.roots, 2 * root[None]]),
    )


def integrate(
    log_integrand: Callable[[np.ndarray, np.ndarray], np.ndarray],
    learn: Callable[[np.ndarray, np.ndarray], None],
    start: tuple[np.ndarray, np.ndarray],
    used: np.ndarray,
    num_draws: int,
    rng: np.random.Generator,
) -> list[Estimate]:
    """Estimate one integral for each row of `used`, over the coordinates that it marks.

    Args:
        log_integrand: From the numbers of some integrals and their points, with the axes
            (integral, draw, coordinate), to the log of the integrand or of an unbiased estimate.
        learn: Is given a few typical points in the same way after each round of adaptation.
        start: A guess of each coordinate and of its spread.
    """
    proposals = [
        StudentMixture(np.ones(1), start[0][None, own], np.diag(start[1][own])[None])
        for own in used
    ]

    def one_round(which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, densities = np.tile(start[0], (len(which), ROUND, 1)), np.empty((len(which), ROUND))
        for row, index in enumerate(which):
            points[row][:, used[index]], densities[row] = proposals[index].draw(rng)
        logs = log_integrand(which, points) - densities
        return points, np.where(np.isfinite(logs), logs, -np.inf)

    history: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in used]
    settled, needed = np.zeros(len(used), int), used.sum(1).clip(*_SETTLED_ROUNDS)
    for _ in range(_MOST_ROUNDS):
        if not len(which := np.flatnonzero(settled < needed)):
            break
        typical = []
        for index, points, logs in zip(which, *one_round(which), strict=True):
            estimate(logs)  # It raises if no weight is finite.
            tempered = _tempered(logs)
            settled[index] += np.array_equal(tempered, logs)
            # Settled rounds are pooled, each by its effective number of draws.
            kept = history[index][-2:] if settled[index] > 1 else []
            history[index] = [*kept, (points, softmax(tempered) * _effective(tempered))]
            points, weights = map(np.concatenate, zip(*history[index], strict=True))
            proposals[index] = _fit(rng, points[:, used[index]], weights := weights / weights.sum())
            typical.append(rng.choice(points, ROUND // 10, p=weights))
        learn(which, np.array(typical))
    rounds = [one_round(np.arange(len(used)))[1] for _ in range(-(-num_draws // ROUND))]
    return [estimate(logs) for logs in np.hstack(rounds)]
