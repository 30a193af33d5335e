"""Trigonometric seasonal patterns (Proietti and Grassi, sections 1.3.1 and 1.3.3)."""

import math
import numbers
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from smss_jax.modelling.component import component, length
from smss_jax.modelling.priors import PriorLike

LONGEST_FULL_PERIOD = 24
"""Up to this period a pattern has a free value for every season, unless asked otherwise."""

_DEFAULT_HARMONICS = 10
"""For longer periods."""

Form = Literal["shared", "separate", "contrasts"]


class _Pattern(NamedTuple):
    """The columns and scales of one period."""

    columns: np.ndarray
    labels: list[str]
    scale_map: np.ndarray
    scale_labels: list[str]


def _pattern(n: int, period: float, count: int, form: Form) -> _Pattern:
    columns, labels, harmonic_of = [], [], []
    nyquist = 2 * count == period
    for harmonic in range(1, count + 1):
        angle = 2 * np.pi * (harmonic * np.arange(1, n + 1) % period) / period
        for wave in (np.cos,) if nyquist and harmonic == count else (np.cos, np.sin):
            columns.append(wave(angle))
            labels.append(f"{wave.__name__} {harmonic}")
            harmonic_of.append(harmonic - 1)
    # The harmonic of two steps has one state where the others have two: half the variance.
    common = np.append(np.ones(count - 1), math.sqrt(0.5) if nyquist else 1)[:, None]
    each = [str(harmonic) for harmonic in range(1, count + 1)]
    contrasts = np.vstack([np.eye(count - 1), -common[-1] * np.ones(count - 1)])
    scale_map, scale_labels = {
        "shared": (common, [""]),
        "separate": (np.eye(count), each),
        "contrasts": (np.hstack([common, contrasts]), ["common", *each[:-1]]),
    }[form]
    return _Pattern(np.column_stack(columns), labels, scale_map[harmonic_of], scale_labels)


def _default_count(period: float, periods: Sequence[float]) -> int:
    if period <= LONGEST_FULL_PERIOD:
        return int(period // 2)
    # Stop short of the frequencies that a shorter period covers.
    ratios = [math.ceil(period / other) - 1 for other in periods if other < period]
    return min([_DEFAULT_HARMONICS, *ratios])


def check_periods(name: str, period: float | Sequence[float]) -> list[float]:
    """One or several periods, as a list."""
    periods = np.atleast_1d(np.asarray(period, dtype=object)).tolist()
    if not periods or not all(
        isinstance(p, numbers.Real) and 2 <= float(p) < math.inf for p in periods
    ):
        raise ValueError(
            f"The period of '{name}' must be a number from 2 up, or several, not {period!r}."
        )
    return periods


def harmonics(
    name: str,
    n: int,
    period: float | Sequence[float],
    *,
    initial: PriorLike,
    scale: PriorLike,
    form: Form = "shared",
    num_harmonics: int | Sequence[int] | None = None,
) -> Array:
    """A seasonal pattern of sines and cosines whose coefficients follow random walks.

    Args:
        period: Any length from 2 up, such as 52.18, or several, such as (7, 365.25). Each period
            has its own indicators.
        form: "shared" has one scale, equation (1.3.7). "separate" has one for each frequency,
            (1.3.2). "contrasts" has a common scale and each frequency's departure from it,
            (1.3.8), with the last frequency's departure making up the balance.
        num_harmonics: How many frequencies each period has. The default is all for periods up
            to 24, and at most 10 for longer ones.

    >>> smss.harmonics("seasonal", 730, (7, 365.25), initial=maybe, scale=maybe)
    """
    n, periods = length(name, n), check_periods(name, period)
    if form not in ("shared", "separate", "contrasts"):
        raise ValueError(
            f"The form of '{name}' must be shared, separate or contrasts, not {form!r}."
        )
    if num_harmonics is None:
        counts = [_default_count(each, periods) for each in periods]
    else:
        counts = np.atleast_1d(num_harmonics).tolist()
        counts *= len(periods) if np.ndim(num_harmonics) == 0 else 1
    if len(counts) != len(periods):
        raise ValueError(f"'{name}' has {len(periods)} periods, so give as many num_harmonics.")
    seen: dict[float, str] = {}
    for each, count in zip(periods, counts, strict=True):
        if n < int(each):
            raise ValueError(
                f"The series is too short for '{name}': {n} values do not cover one period of "
                f"{each:g}. Give more data or drop that period."
            )
        if not (isinstance(count, int) and 1 <= count <= each / 2):
            raise ValueError(
                f"A period of {each:g} has from 1 to {int(each // 2)} harmonics, but '{name}' asks "
                f"for {count}. Change num_harmonics."
            )
        for harmonic in range(1, count + 1):
            frequency, source = (
                round(harmonic / each, 10),
                f"harmonic {harmonic} of period {each:g}",
            )
            if frequency in seen:
                raise ValueError(
                    f"'{name}' has a frequency twice: {seen[frequency]} and {source}. Drop a "
                    "period or lower num_harmonics."
                )
            seen[frequency] = source

    patterns = {f"{p:g}": _pattern(n, p, c, form) for p, c in zip(periods, counts, strict=True)}
    several = len(patterns) > 1

    def joined(field: str) -> list[str]:
        return [
            f"{key}: {label}".removesuffix(": ") if several else label
            for key, pattern in patterns.items()
            for label in getattr(pattern, field)
        ]

    loadings = np.hstack([pattern.columns for pattern in patterns.values()])
    scale_map = scipy.linalg.block_diag(*(pattern.scale_map for pattern in patterns.values()))
    one_scale = form == "shared" and not several
    return component(
        name,
        n,
        loadings * scale_map[:, 0] if one_scale else loadings,
        initial=initial,
        scale=scale,
        design=loadings,
        scale_map=None if one_scale else scale_map,
        blocks=[key for key, p in patterns.items() for _ in p.labels] if several else None,
        labels=joined("labels"),
        scale_labels=None if one_scale else joined("scale_labels"),
        seasonal=True,
    )
