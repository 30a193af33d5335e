"""Effective sample sizes, and whether the chains agree (Vehtari and others, 2021).

The same code runs in NumPy on the draws of one fit, and compiled on those of a batch of series.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from smss_jax._jax import Values, namespace, special
from smss_jax._jax.order import running_minimum, twice_ranks

_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100

_RARE = 0.05
"""An indicator that is this near to constant is well known from few effective draws."""

_TOWARDS_EVEN = 2
"""By so many errors a probability is moved towards a half, before its error is stated."""


def _error_of_probability(chance: np.ndarray, effective: np.ndarray) -> np.ndarray:
    """Return the binomial error of a probability that is somewhat nearer to a half.

    A run that has seen too little of a rare model understates both its probability and the error
    of that. A run that stops at a precision is then also apt to stop early.
    """
    rarer = np.minimum(chance, 1 - chance)
    rarer = np.minimum(rarer + _TOWARDS_EVEN * np.sqrt(rarer * (1 - rarer) / effective), 0.5)
    return np.sqrt(rarer * (1 - rarer) / effective)


class Diagnosis(NamedTuple):
    """What the draws say of some quantities, which lie along the last axis of each field."""

    effective: Values
    """The bulk effective sample size. A constant is known exactly, so all its draws count."""
    r_hat: Values
    mean: Values
    spread: Values
    """The standard deviation, which is exactly zero for a constant."""
    commonest: Values
    """The share of the draws that are 0, or of those that are 1, whichever is larger."""
    num_draws: Values

    def at(self, series: Values) -> "Diagnosis":
        """Return the figures of some series of a batch."""
        return Diagnosis(*(field[series] for field in self))

    def of(self, quantities: Values) -> "Diagnosis":
        """Return the figures of some quantities."""
        return Diagnosis(*(field[..., quantities] for field in self))

    @property
    def mcse(self) -> Values:
        """The Monte Carlo error of an indicator's probability; zero if it never changed."""
        return _error_of_probability(self.mean, self.effective) * (self.spread > 0)

    @property
    def disagreeing(self) -> Values:
        """Mark the quantities on which the chains disagree."""
        return self.r_hat > _LARGEST_R_HAT

    @property
    def slow(self) -> Values:
        """Mark the quantities that have few effective draws, and are not nearly constant."""
        return (self.effective < _FEWEST_EFFECTIVE) & (self.commonest < 1 - _RARE)

    @property
    def converged(self) -> Values:
        """Whether no quantity would bring a warning."""
        return ~(self.disagreeing | self.slow).any(-1)

    def largest_error(self, of_indicators: bool) -> Values:
        """Return the largest Monte Carlo error of a probability.

        That of any probability about a coefficient is at most 1 / (2 sqrt(ESS)).
        """
        # Laplace's rule keeps an indicator that has not yet changed from seeming exactly known.
        chance = (self.mean * self.num_draws + 1) / (self.num_draws + 2)
        chance = chance if of_indicators else (self.spread > 0) / 2
        return _error_of_probability(chance, self.effective).max(-1, initial=0)


def _split_scores(values: Values, count: Values) -> tuple[Values, Values]:
    """Split each chain in half, and replace the draws by the normal scores of their ranks.

    It also returns which places of a half hold a draw. The others have the score 0.
    """
    xp, places = namespace(values), np.arange(values.shape[2] // 2)
    held, later = places < count // 2, count - count // 2 + places
    second = values[..., xp.minimum(later, values.shape[2] - 1)]
    halves = xp.where(held, xp.concatenate([values[..., : len(places)], second], 1), np.inf)
    ranks = twice_ranks(halves.reshape(len(values), -1)).reshape(halves.shape)
    # Ranks go in steps of a half, so each score is worked out once and looked up.
    size = held.sum() * halves.shape[1]
    shares = (np.arange(2, 2 * halves[0].size + 1) / 2 - 0.375) / (size + 0.25)
    return xp.where(held, special(values).ndtri(xp.asarray(shares))[ranks], 0), held


def _mixing(scores: Values, held: Values) -> tuple[Values, Values]:
    """Return the effective sample size and R-hat, as Stan's reference manual defines them."""
    xp, length, room = namespace(scores), held.sum(), len(held)
    means = scores.sum(2) / length
    padded = next_fast_len(2 * room, real=True)
    spectra = xp.fft.rfft((scores - means[..., None]) * held, padded)
    covariances = xp.fft.irfft((spectra.real**2 + spectra.imag**2).mean(1), padded) / length
    within = covariances[:, :1] * length / (length - 1)
    total = covariances[:, :1] + means.var(1, ddof=1, keepdims=True)
    lags = np.arange(room // 2 * 2)
    correlations = xp.where(lags > 0, 1 - (within - covariances[:, : len(lags)]) / total, 1)
    # Geyer's initial monotone sequence: the sums of pairs of lags, kept positive and falling.
    pairs = (correlations[:, ::2] + correlations[:, 1::2]) * (lags[1::2] < length)
    later = running_minimum(xp.maximum(pairs[:, 1:], 0)).sum(1)
    size = length * scores.shape[1]
    effective = size / (2 * (pairs[:, :1].sum(1) + later) - 1)
    # Negative autocorrelation in a short run can make the estimate huge or negative.
    most = size * xp.log10(size)
    effective = xp.where((effective > 0) & (effective < most), effective, most)
    return effective, xp.sqrt(total / within)[:, 0]


def diagnosis_of(values: Values, count: Values = None) -> Diagnosis:
    """Diagnose draws with the axes (quantity, chain, draw), or only the first `count` draws."""
    xp, (_, chains, room) = namespace(values), values.shape
    count = room if count is None else count
    scores, held = _split_scores(values, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        effective, r_hat = _mixing(scores, held)
    stuck = ((scores == scores[..., :1]) | ~held).all((1, 2))
    constant = stuck & (scores[..., 0] == scores[:, :1, 0]).all(1)

    def mean(terms: Values) -> Values:
        return xp.where(np.arange(room) < count, terms, 0.0).sum((1, 2)) / (chains * count)

    average, varies = mean(values), mean(values != values[:, :1, :1]) > 0
    return Diagnosis(
        xp.where(constant, chains * count, xp.where(stuck, chains, effective)),
        xp.where(constant, 1, xp.where(stuck, np.inf, r_hat)),
        average,
        xp.sqrt(mean((values - average[:, None, None]) ** 2)) * varies,
        xp.maximum(mean(values == 0), mean(values == 1)),
        xp.full(len(values), chains * count),
    )
