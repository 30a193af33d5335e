"""The shapes by which weekends depart from workdays, in data finer than days."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.conventions import model_grid
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import DatedAt
from smss_jax.model.components.general import component
from smss_jax.model.components.plates import platable
from smss_jax.model.priors.coefficients import PriorLike
from smss_jax.model.priors.falling import Falling

_CONTRASTS = {
    "weekend": np.array([-2, -2, -2, -2, -2, 5, 5]) / 7,
    "Saturday against Sunday": np.array([0, 0, 0, 0, 0, 1, -1]) / 4,
}
"""The weight of each shape from Monday to Sunday. They add up to zero over a week, so the daily
pattern stays the mean one. Saturday and Sunday are expected to differ by half as much."""

_HANDOVER = 7 / 24
"""The share of a day over which its type takes over. Friday night runs on past midnight."""

_MOST_HARMONICS = 12


def has_day_types(grid: Grid) -> bool:
    """Say whether a grid has at least four steps in a day, on every day of the week."""
    shape = grid.week_shape
    every_day = grid.open is None or bool(grid.open.any(1).all())
    return bool(grid.unit == "microsecond" and shape and shape[1] >= 4 and every_day)


@platable()
def day_types(name: str, dates: Any, *, initial: PriorLike, dated_at: DatedAt = None) -> Array:
    """Model how the daily shape of weekends differs from that of workdays.

    It has two blocks, each a level and up to 12 harmonics of the day: "weekend", and "Saturday
    against Sunday". A day's type takes over gradually in the small hours.

    Args:
        name: The component's name.
        dates: The series' dates, oldest first, with at least four in a day.
        initial: The prior of the shapes' coefficients; `smss.Falling` suits them.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> hours = pd.date_range("2024-01-01", periods=336, freq="h")
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     shapes = smss.day_types("days", hours, initial=smss.Falling(0.1))
        >>> sites["days_present"]["value"].shape
        (2,)
    """
    grid = model_grid(name, dates, dated_at)
    if not has_day_types(grid):
        raise ValueError(f"'{name}' needs dates with four or more steps in each day of the week.")
    steps = DAY // grid.step
    days, slots = np.divmod(grid.slots(grid.labels)[0], steps)
    taken_over = np.minimum((slots + 1) / steps / _HANDOVER, 1)
    waves = {"level": (1, np.ones(len(slots)))}
    for harmonic in range(1, min(steps // 2, _MOST_HARMONICS) + 1):
        for wave in (np.cos,) if 2 * harmonic == steps else (np.cos, np.sin):
            values = wave(2 * np.pi * harmonic * slots / steps)
            waves[f"{wave.__name__} {harmonic}"] = harmonic, values
    orders, columns = zip(*waves.values(), strict=True)
    weights = (
        taken_over * week[days % 7] + (1 - taken_over) * week[(days - 1) % 7]
        for week in _CONTRASTS.values()
    )
    design = np.hstack([weight[:, None] * np.column_stack(columns) for weight in weights])
    if isinstance(initial, Falling) and initial.orders is None:
        initial = replace(initial, orders=np.tile(orders, len(_CONTRASTS)))
    return component(
        name,
        len(design),
        design[:, :1],
        initial=initial,
        scale=None,
        design=design,
        blocks=[contrast for contrast in _CONTRASTS for _ in waves],
        labels=[f"{contrast}: {wave}" for contrast in _CONTRASTS for wave in waves],
        seasonal=True,
    )
