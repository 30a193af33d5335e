"""Tests on standardised one-step errors, which a model that fits leaves as white noise.

Errors are NaN where there is none. Each test first pulls in those that lie far out, so that an
outlier fails its own check and no other.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, kolmogorov, ndtr

_FARTHEST = 2.5
"""In robust standard deviations."""

_LONGEST_WHOLE_PERIOD = 60

_HALF_LIVES, _FOLLOWED = (3, 10, 30), np.array([0.5, 0.8, 0.95])
"""Those of the running variances that are tried, and how far each is trusted over the mean one."""


def _tamed(errors: np.ndarray) -> np.ndarray:
    """Return the errors pulled in, with mean 0 and variance 1, and with zeros for NaN."""
    seen = np.isfinite(errors)
    centred = errors[seen] - np.median(errors[seen])
    reach = _FARTHEST * (1.4826 * np.median(np.abs(centred)) or centred.std())
    return _standard(np.where(seen, (errors - np.median(errors[seen])).clip(-reach, reach), np.nan))


def _standard(values: np.ndarray) -> np.ndarray:
    """Return the values with mean 0 and variance 1, and with zeros for NaN."""
    return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1))


def _sizes(errors: np.ndarray) -> np.ndarray:
    """Return the standardised absolute values of the tamed errors."""
    return _standard(np.where(np.isfinite(errors), np.abs(_tamed(errors)), np.nan))


def _correlations(values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return up to ten autocorrelations of standardised values, and the pairs behind each."""
    lags = np.arange(1, np.clip(seen.sum() // 5, 1, 10) + 1)
    pairs = np.array([max((seen[lag:] & seen[:-lag]).sum(), 1) for lag in lags])
    return np.array([values[lag:] @ values[:-lag] for lag in lags]) / pairs, pairs


def _portmanteau(values: np.ndarray, seen: np.ndarray) -> tuple[float, int, float]:
    """Return the p-value of Ljung and Box's test, and the lag and size of the top correlation."""
    correlations, pairs = _correlations(values, seen)
    scores = pairs * correlations**2
    top = int(scores.argmax())
    return float(chdtrc(len(scores), scores.sum())), top + 1, float(correlations[top])


def autocorrelation(errors: np.ndarray) -> tuple[float, int, float]:
    """Test the first ten autocorrelations. Returns the p-value, and the top one's lag and size."""
    return _portmanteau(_tamed(errors), np.isfinite(errors))


def autocorrelation_gain(errors: np.ndarray) -> float:
    """Return the log score that a model of their autocorrelation would gain for each error.

    It is about half the share of the variance that is explained, less what chance explains.
    """
    correlations, pairs = _correlations(_tamed(errors), np.isfinite(errors))
    return float((correlations**2 - 1 / pairs).sum() / 2)


def season_gain(errors: np.ndarray, period: float) -> float:
    """Return the same for a pattern of this period: any, or one wave if it is long or not whole."""
    times = np.flatnonzero(np.isfinite(errors))
    values = _tamed(errors)[times]
    if period % 1 or period > _LONGEST_WHOLE_PERIOD:
        explained, free = 2 * abs(values @ np.exp(2j * np.pi * times / period)) ** 2 / len(times), 2
    else:
        sums, sizes = (np.bincount(times % int(period or 1), each) for each in (values, None))
        explained, free = (sums**2 / sizes.clip(1)).sum(), int(np.count_nonzero(sizes)) - 1
    return float((explained - free) / len(times) / 2)


def changing_size_gain(errors: np.ndarray) -> float:
    """Return the same for a variance that follows the recent errors' squares."""
    squares = _tamed(errors)[np.isfinite(errors)] ** 2
    before = pd.Series(np.append(1, squares[:-1]))
    running = np.array([before.ewm(halflife=steps, adjust=False).mean() for steps in _HALF_LIVES])
    variances = 1 + _FOLLOWED[:, None, None] * (running - 1)
    return float((squares - squares / variances - np.log(variances)).mean(2).max() / 2)


def season(errors: np.ndarray) -> tuple[float, float]:
    """Test for a pattern of any period. Returns the p-value, and the period that fits best.

    Whole periods get an analysis of variance, and long ones the periodogram. The p-value allows for
    the number that were tried.
    """
    values, times = _tamed(errors), np.flatnonzero(np.isfinite(errors))
    count, found = len(times), {}
    periods = range(2, min(count // 3, _LONGEST_WHOLE_PERIOD) + 1)
    for period in periods:
        sums, sizes = (np.bincount(times % period, each) for each in (values[times], None))
        between, groups = (sums**2 / sizes.clip(1)).sum(), np.count_nonzero(sizes)
        if groups > 1:
            ratio = between / (groups - 1) / (max(count - between, 1e-9) / (count - groups))
            found[float(period)] = fdtrc(groups - 1, count - groups, ratio) * len(periods)
    cycles = np.arange(8 * 3, 8 * len(values) // 12)
    if len(cycles):
        # Eight frequencies to each Fourier one place the peak, and count as about two.
        powers = np.abs(np.fft.rfft(values, 8 * len(values))[cycles]) ** 2 / count
        period = round(8 * len(values) / cycles[powers.argmax()], 1)
        found.setdefault(period, np.exp(-powers.max()) * len(cycles) / 4)
    best = min(found, key=found.__getitem__, default=0.0)
    # A whole period that is as near as the sample can tell is the simpler answer.
    if best % 1 and abs(best - round(best)) < best**2 / (4 * count):
        return min(2 * found[best], 1), float(round(best))
    return min(2 * found.get(best, 1), 1), best


def changing_size(errors: np.ndarray) -> float:
    """Return the p-value of a shift in the errors' size, or of large ones that come in spells."""
    sizes, seen = _sizes(errors), np.isfinite(errors)
    shift = kolmogorov(np.abs(sizes.cumsum()).max() / np.sqrt(seen.sum()))
    return min(2 * min(float(shift), _portmanteau(sizes, seen)[0]), 1)


def size_with(errors: np.ndarray, covariate: np.ndarray) -> tuple[float, float]:
    """Return the one-sided p-value of errors that grow with a covariate, and that correlation."""
    seen = np.isfinite(errors) & np.isfinite(covariate)
    correlation = _sizes(errors) @ _standard(np.where(seen, covariate, np.nan)) / seen.sum()
    return float(ndtr(-correlation * np.sqrt(seen.sum()))), float(correlation)


def overdispersion(errors: np.ndarray) -> tuple[float, float]:
    """Return the one-sided p-value of a variance above 1, and that variance."""
    squares = errors[np.isfinite(errors)] ** 2
    # The errors of small counts are far from normal, so their squares' own spread is used.
    error = max(squares.std(), np.sqrt(2)) / np.sqrt(len(squares))
    return float(ndtr((1 - squares.mean()) / error)), float(squares.mean())


def hidden_overdispersion(errors: np.ndarray, smoothed: np.ndarray) -> float:
    """Return the one-sided p-value of independent noise for which varying components stand in.

    They grow until the one-step `errors` have the right size. But each value then lies too far from
    what its neighbours on both sides suggest, which the standardised `smoothed` errors show. Their
    mean square is the score of the noise's variance. For a walk, its ratio to that of the one-step
    errors is 1 less the autocorrelation at lag one, with that statistic's standard error.
    """
    squares = errors[np.isfinite(errors)] ** 2
    excess = np.nanmean(smoothed**2) / squares.mean() - 1
    error = max(squares.std() / squares.mean() / np.sqrt(2), 1) / np.sqrt(len(squares))
    return min(2 * min(float(ndtr(-excess / error)), overdispersion(smoothed)[0]), 1)
