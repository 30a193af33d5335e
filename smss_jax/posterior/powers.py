"""Parts of a fit to a power of a series, such as its square roots, in the series' own units.

After logs, what adds to the fitted values multiplies the series. After other powers it does
neither, so each part is given as the difference that it makes at the series' size at that time.
"""

from collections.abc import Sequence

import numpy as np

from smss_jax.model.transform import Transform
from smss_jax.posterior.draws import Draws

TREND_CHANGES = ("slope", "past_drift")
"""The components of a search that make its trend together with the level."""


def is_between(transform: Transform) -> bool:
    """Say whether a scale is neither a series' levels nor its plain logs."""
    return transform.curved and not transform.logged


def additive_parts(draws: Draws) -> dict[str, np.ndarray]:
    """Return the draws of each component of a search, such that they add up to the signal.

    The changes of the trend share the step from the level to the trend, and the other components
    the step from there to the signal, each in proportion to its size on the fitted scale.
    """
    transform, paths = draws.observed.transform, draws.contributions.values
    trend = paths["level"] + sum(paths[name] for name in TREND_CHANGES if name in paths)
    to_trend = transform.secant(paths["level"], trend)
    to_signal = transform.secant(trend, draws.effects["signal"])
    names = [each.name for each in draws.components]
    parts = {k: paths[k] * (to_trend if k in TREND_CHANGES else to_signal) for k in names}
    return parts | {"level": transform.inverse(paths["level"])}


def effect_unit(draws: Draws, component: str) -> float:
    """Return what a unit of a component's effect adds to the series, on average where it acts."""
    signal = np.median(draws.effects["signal"], (0, 1))
    effect = draws.contributions.values[component].mean((0, 1))
    # A regressor's zero may lie far from the data, so its usual value is the base.
    effect = effect - np.median(effect) * (component in draws.regressions)
    seen = ~draws.observed.gaps
    units = draws.observed.transform.secant(signal - effect, signal)[seen]
    return float(np.average(units, weights=abs(effect[seen]) if effect[seen].any() else None))


def noise_unit(draws: Draws) -> float:
    """Return what a unit of the noise is at the series' median; after logs it stays relative."""
    if not is_between(transform := draws.observed.transform):
        return 1.0
    return float(np.exp(-transform.log_jacobian(draws.observed.values.median())))


def differences(sizes: np.ndarray, value: float, transform: Transform) -> np.ndarray:
    """Return what events of these sizes added in the series' units, to bring it to this value."""
    if not is_between(transform):
        return sizes
    return transform.inverse(value) - transform.inverse(value - sizes)


def in_series_units(records: Sequence[tuple], values: np.ndarray, transform: Transform) -> list:
    """Return `event_records` with each size as a difference from the series at the event's time.

    The `values` are on the fitted scale. A coefficient's jump stays on the scale of its path.
    """
    converted = []
    for first, kind, probability, median, lower, upper, last, *rest in records:
        sizes = np.array([median, lower, upper])
        if kind != "coefficient":
            peak = (np.nanmax if median > 0 else np.nanmin)(values[first : last + 1])
            sizes = differences(sizes, peak, transform)
        converted.append((first, kind, probability, *sizes, last, *rest))
    return converted
