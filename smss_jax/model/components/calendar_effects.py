"""Trading days, leap years and moving holidays (Proietti and Grassi, section 1.2)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from smss_jax.calendars import regressors
from smss_jax.calendars.conventions import model_calendar, model_grid
from smss_jax.calendars.holiday_dates import ANY_HOLIDAY, DIFFERENCES, names_a_country
from smss_jax.calendars.indexes import DatedAt
from smss_jax.model.components.general import component
from smss_jax.model.components.plates import platable
from smss_jax.model.components.regression import regression
from smss_jax.model.priors.coefficients import PriorLike


@platable()
def trading_days(
    name: str,
    dates: Any,
    *,
    initial: PriorLike,
    scale: PriorLike,
    single: bool = False,
    dated_at: DatedAt = None,
) -> Array:
    """Model the effect of the mix of days in each month or quarter.

    See equation (1.3.4) of Proietti and Grassi.

    Args:
        name: The component's name.
        dates: The series' dates, oldest first.
        initial: The prior of the coefficients at time 0.
        scale: The prior of the one scale that the coefficients share; None keeps them fixed.
        single: Use one regressor, weekdays against weekends, in place of six.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> dates = pd.date_range("2020-01-01", periods=48, freq="MS")
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     effect = smss.trading_days("days", dates, initial=maybe, scale=None)
        >>> effect.shape, sites["days_initial"]["value"].shape
        ((48,), (6,))
    """
    frame = regressors.trading_day_regressors(name, model_grid(name, dates, dated_at), single)
    labels = None if single else list(frame.columns)
    values = frame.to_numpy()
    return component(
        name, len(frame), values, initial=initial, scale=scale, labels=labels, seasonal=True
    )


def _one_effect(name: str, column: np.ndarray, initial: PriorLike, scale: PriorLike) -> Array:
    """Make a seasonal component of one regressor, which `Result.effects` lists."""
    return component(
        name, len(column), column[:, None], initial=initial, scale=scale, seasonal=True, effect=True
    )


@platable()
def leap_year(
    name: str, dates: Any, *, initial: PriorLike, scale: PriorLike = None, dated_at: DatedAt = None
) -> Array:
    """Model the effect of a leap February's extra day on monthly, quarterly or yearly totals.

    The regressor is 0.75 in a period with a leap February and -0.25 in one with another February,
    so that it averages to zero over four years.

    Args:
        name: The component's name.
        dates: The series' dates, oldest first.
        initial: The prior of the extra day's effect.
        scale: The prior of the scale of its random walk; None keeps it fixed.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> dates = pd.date_range("2020-01-01", periods=48, freq="MS")
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     effect = smss.leap_year("leap", dates, initial=smss.SpikeSlab(0.1))
        >>> list(sites)
        ['leap_present', 'leap_initial', 'leap']
    """
    column = regressors.leap_year_regressor(name, model_grid(name, dates, dated_at))
    return _one_effect(name, column, initial, scale)


@platable()
def holiday_component(
    name: str, frame: pd.DataFrame, which: Any, *, initial: PriorLike, scale: PriorLike = None
) -> Array:
    """Make the component of a holiday's regressors: one effect, or an indicator for each."""
    if frame.shape[1] == 1 and (not names_a_country(which) or ":" in which):
        return _one_effect(name, frame.to_numpy()[:, 0], initial, scale)
    return regression(name, frame, initial=initial, scale=scale, seasonal=True)


@platable()
def pooled_holidays(name: str, frame: pd.DataFrame, *, initial: PriorLike) -> Array:
    """Make the component of a place's holidays: a common effect, and each one's departure from it.

    The departures are one block, whose Student t slab learns how far holidays differ. So a holiday
    that was seen seldom or never takes its effect from the others.
    """
    return component(
        name,
        len(frame),
        np.column_stack([frame.sum(axis=1), frame]),
        initial=initial,
        scale=None,
        blocks=[ANY_HOLIDAY, *[DIFFERENCES] * frame.shape[1]],
        labels=[ANY_HOLIDAY, *frame],
        seasonal=True,
        effect=True,
    )


@platable()
def holiday(
    name: str,
    dates: Any,
    which: Any,
    *,
    initial: PriorLike,
    scale: PriorLike = None,
    window: int | tuple[int, int] | None = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model the effect of a holiday, or of each of a country's holidays.

    The regressor is the share of the holiday's window that falls in each time. In monthly and
    quarterly data a known holiday's long-run mean for that time of year is taken off, and those
    that never change month are left to the seasonal pattern.

    Args:
        name: The component's name.
        dates: The series' dates, oldest first.
        which: "easter", "labor_day" (US), a country of the `holidays` package such as "IT" or
            "DE-BY", one of its holidays such as "US:Thanksgiving Day", or your own list of days,
            future ones included.
        initial: The prior of each effect.
        scale: The prior of the scales of their random walks; None keeps them fixed.
        window: A number of days before the holiday, where 0 is the day itself. The default is the
            paper's 7 for "easter" and "labor_day", and 0 for the rest. A pair (before, after) is
            the day itself and so many on either side; in daily and finer data each of those days
            has an effect of its own.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> dates = pd.date_range("2020-01-01", periods=48, freq="MS")
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     effect = smss.holiday("easter", dates, "easter", initial=smss.SpikeSlab(0.1))
        >>> list(sites)
        ['easter_present', 'easter_initial', 'easter']
    """
    grid = model_grid(name, dates, dated_at)
    frame, cautions = regressors.holiday_regressors(name, grid, which, window, model_calendar())
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    return holiday_component(name, frame, which, initial=initial, scale=scale)
