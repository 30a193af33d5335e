"""Means that a few draws dominate, as those of an exponentiated predictor can be."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from smss_jax._jax import Values, namespace
from smss_jax._jax.order import in_order

ASK_FOR_QUANTILES = "quantiles=[0.5] adds it as a column"

_ADVICE = "Use the median"

_TAIL = 0.01
"""The share of the draws that counts as a few."""


class DominatedMeanWarning(UserWarning):
    """A reported mean rests on a few extreme draws, so the model is very unsure of that time.

    Examples:
        >>> import warnings
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> with warnings.catch_warnings(action="ignore", category=smss.DominatedMeanWarning):
        ...     medians = result.forecast(12, quantiles=[0.5])[0.5]
    """


def dominated(
    values: Values, mean: Values = None, *, counts: bool = False, least: float = 0.0
) -> Values:
    """Say at each time whether the largest 1% of some draws decide their mean.

    They do if winsorising them moves the mean by over half the winsorised draws' mean absolute
    deviation, or if the mean is above 97.5% of the draws. For a lognormal the first begins where
    the log has a standard deviation of about 2.3, and that 1% holds half of the sum.

    Args:
        values: The draws, with the axes (draw, time).
        mean: The mean that is reported, if it is not the plain one.
        counts: Whether the draws are expected counts. A move that is small beside a count's own
            noise is then ignored, so that rare counts do not count as dominated.
        least: A move of at most this share of the median is ignored.
    """
    few, xp = min(math.ceil(_TAIL * len(values)), len(values) - 1), namespace(values)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = values.mean(0) if mean is None else mean
        ordered = in_order(values)
        median, upper = ordered[len(values) // 2], ordered[int(0.975 * len(values))]
        winsorised = xp.minimum(ordered, ordered[-1 - few])
        move = mean - winsorised.mean(0)
        decisive = move > abs(winsorised - median).mean(0) / 2
        # Where nearly all draws are equal, any move is large beside their spread.
        negligible = 0.1 + xp.sqrt(median) / 4 if counts else max(least, 1e-6) * abs(median)
        outside = mean - upper > negligible
        return xp.isinf(mean) | outside | (decisive & (move > negligible))


def dominated_on_a_side(values: Values, mean: Values) -> Values:
    """Say at each time whether the largest or the smallest 1% of some draws decide their mean."""
    return dominated(values, mean) | dominated(-values, -mean)


def caution(
    what: str, where: np.ndarray, mean: np.ndarray, values: np.ndarray, index: pd.Index, remedy: str
) -> list[str]:
    """Word the warning for the times `where` a mean is dominated; the list is empty if none is.

    Args:
        what: The quantity, such as "the forecast".
        where: The result of `dominated`.
        mean: The reported mean at each time.
        values: The draws whose median is recommended, with the axes (draw, time).
        index: The labels of the times.
        remedy: A clause that says how to get the median; empty if it is at hand.
    """
    if not where.any():
        return []
    worst = int(np.argmax(np.where(where, abs(mean - np.median(values, axis=0)), -np.inf)))
    median = np.quantile(values[:, worst], 0.5, method="inverted_cdf")
    label = f"{'step ' * (index.name == 'step')}{index[[worst]].astype(str)[0]}"
    message = worded_caution(what, where, label, mean[worst], median)
    return [with_remedy(message, remedy) if remedy else message]


def worded_caution(what: str, where: np.ndarray, worst: str, mean: float, median: float) -> str:
    """Word a `caution`, from the label of the `worst` time and the figures there."""
    times = f" at {where.sum()} of {len(where)} times" if len(where) > 1 else ""
    # Nobody can plan with a median of nothing. Such a mean comes from a model that does not fit.
    advice = _ADVICE if median else "Mend any check that fails, or look less far ahead"
    return (
        f"A few extreme draws dominate the mean of {what}{times}: at {worst} the mean is "
        f"{mean:.3g} and the median {median:.3g}. {advice}."
    )


def with_remedy(message: str, remedy: str) -> str:
    """Add to a `caution` a clause that says how to get the median. Other messages stay the same."""
    return message.replace(f"{_ADVICE}.", f"{_ADVICE}; {remedy}.")


def warn(messages: Iterable[str]) -> None:
    """Issue each message at the line that called a method of `Result`."""
    for message in messages:
        warnings.warn(message, DominatedMeanWarning, stacklevel=3)
