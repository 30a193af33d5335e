"""The components of the basic structural model (Fruehwirth-Schnatter and Wagner 2010)."""

import numbers
from typing import Any, Literal

import numpy as np
from jax import Array

from smss_jax._jax import Values, namespace
from smss_jax.calendars.conventions import model_grid
from smss_jax.calendars.indexes import DatedAt
from smss_jax.calendars.seasons import Seasons, seasons_of
from smss_jax.model.components.general import Recipe, component, length, sample_component
from smss_jax.model.components.matrices import Matrices
from smss_jax.model.components.plates import platable
from smss_jax.model.parameters import Parameter, parameter
from smss_jax.model.priors.coefficients import PriorLike

EVENT_KINDS = ("level", "pulse", "slope")


@platable()
def level(name: str, n: int, *, initial: PriorLike, scale: PriorLike) -> Array:
    """Model a level that follows a random walk: mu_0 + sqrt(theta_1) mu~_t.

    See equations (6) and (8) of Fruehwirth-Schnatter and Wagner (2010).

    Args:
        name: The component's name.
        n: The length of the series.
        initial: The prior of mu_0, the level at time 0; None leaves it at zero.
        scale: The prior of the signed scale sqrt(theta_1); None keeps the level fixed.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     mean = smss.level("level", 50, initial=dist.Normal(0, 10), scale=maybe)
        >>> list(sites)
        ['level_initial', 'level_varies', 'level_scale', 'level_states', 'level']
    """
    return component(name, n, [1.0], initial=initial, scale=scale)


def _damped_slope(n: int, damping: Values) -> dict[str, Values]:
    """Return a damped slope's transition, and its design 1 + damping + ... + damping^(t - 1)."""
    xp, time = namespace(damping), np.arange(1.0, n + 1)
    below = xp.where(damping < 1, damping, 0)
    design = xp.where(damping < 1, (1 - below**time) / (1 - below), time)
    transition = np.array([[0.0, 0.0], [1.0, 1.0]]) + damping * np.array([[1.0, 0.0], [0.0, 0.0]])
    return {"design": design[:, None], "transition": transition}


def _semilocal_slope(n: int, damping: Values) -> dict[str, Values]:
    """Return a damped slope's transition, and the design t of a drift that is not damped."""
    return _damped_slope(n, damping) | {"design": np.arange(1.0, n + 1)[:, None]}


@platable("damping")
def slope(
    name: str,
    n: int,
    *,
    initial: PriorLike,
    scale: PriorLike,
    damping: Parameter = 1.0,
    semilocal: bool = False,
) -> Array:
    """Model the trend that a random-walk slope adds up to: t a_0 + sqrt(theta_2) A~_t.

    Time counts from 1, where the path A~ is zero. `name_states` is the slope's own path a~.
    See equation (7) of Fruehwirth-Schnatter and Wagner (2010).

    Args:
        name: The component's name.
        n: The length of the series.
        initial: The prior of a_0, the slope at time 0; None leaves it at zero.
        scale: The prior of the signed scale sqrt(theta_2); None gives the slope no innovations.
        damping: Below 1, the slope decays to zero: a_t = damping a_(t-1) + innovation. A
            distribution on [0, 1] makes it the unknown site `name_damping`.
        semilocal: Let a damped slope return to a_0 and not to zero, so that a_0 is a lasting drift.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     trend = smss.slope("slope", 50, initial=maybe, scale=maybe, damping=0.9)
        >>> list(sites)
        ['slope_present', 'slope_initial', 'slope_varies', 'slope_scale', 'slope_states', 'slope']
    """
    n = length(name, n)
    build = _semilocal_slope if semilocal else _damped_slope
    recipe = Recipe(build, {"damping": parameter(name, "damping", damping, 0, 1)})
    matrices = Matrices(
        loadings=np.broadcast_to([0.0, 1.0], (n, 2)),
        shocks=np.array([[1.0], [0.0]]),
        start=np.zeros((2, 0)),
        scale_map=np.ones((2, 1)),
        **recipe.build(n, **recipe.parameters),
    )
    return sample_component(name, matrices, initial, scale, {}, recipe=recipe)


@platable()
def dummy_pattern(name: str, seasons: Seasons, *, initial: PriorLike, scale: PriorLike) -> Array:
    """Make the component of `seasonal`, for a cycle that has been laid over the series."""
    n, period = len(seasons.counts), int(seasons.period)
    if n < seasons.length:
        raise ValueError(
            f"The series is too short for '{name}': {n} values do not cover one period of "
            f"{seasons.name}. Give more data or drop the component."
        )
    free = np.eye(period - 1)
    transition = np.vstack([-np.ones(period - 1), free[:-1]])
    # The states turn by one season in each row. Where the calendar turns otherwise, at a clock
    # change or within a long season, the loadings look ahead by the difference.
    ahead = np.vstack([free[0], transition[0], free[:0:-1]])
    loadings = ahead[(seasons.counts - np.arange(n)) % period]
    return component(
        name,
        n,
        # A season gets an innovation in each of its steps, and the scale is that of their sum.
        loadings / np.sqrt(seasons.duration),
        initial=initial,
        scale=scale,
        transition=transition,
        shocks=free[:, :1],
        design=np.vstack([-np.ones(period - 1), free])[seasons.counts % period],
        labels=range(2, period + 1),
        seasonal=True,
    )


@platable()
def seasonal(
    name: str,
    n: int,
    period: int,
    *,
    initial: PriorLike,
    scale: PriorLike,
    season_duration: int = 1,
    dates: Any = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model a dummy seasonal pattern, (31) and (32) of Fruehwirth-Schnatter and Wagner (2010).

    The initial values are the effects of seasons 2 to `period`, where season 1 is that of the
    first observation and has minus their sum.

    Args:
        name: The component's name.
        n: The length of the series.
        period: The number of seasons.
        initial: The prior of the initial pattern.
        scale: The prior of the scale of its changes; None keeps it fixed.
        season_duration: How many steps a season lasts, such as 24 for the weekdays of hourly data.
        dates: The series' dates, oldest first. With them the seasons follow the local clock and
            skip closed times; without them they count rows.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     pattern = smss.seasonal("seasonal", 40, period=4, initial=maybe, scale=maybe)
        >>> pattern.shape, sites["seasonal_initial"]["value"].shape
        ((40,), (3,))
    """
    if not (isinstance(period, numbers.Real) and period >= 2 and period % 1 == 0):
        raise ValueError(
            f"The period of '{name}' must be a whole number from 2 up, not {period}. For other "
            "periods use smss.harmonics."
        )
    grid = None if dates is None else model_grid(name, dates, dated_at)
    (seasons,) = seasons_of(name, length(name, n), period, season_duration, grid)
    return dummy_pattern(name, seasons, initial=initial, scale=scale)


def intervention_column(n: int, at: int, end: int | None, kind: str) -> np.ndarray:
    """Return the regressor of an `intervention` with these arguments."""
    time, last = np.arange(n), (at if kind == "pulse" else n) if end is None else end
    acting = (time >= at) & (time <= last)
    return acting.cumsum() if kind == "slope" else acting


@platable()
def intervention(
    name: str,
    n: int,
    at: int,
    *,
    initial: PriorLike,
    scale: PriorLike = None,
    kind: Literal["level", "pulse", "slope"] = "level",
    end: int | None = None,
) -> Array:
    """Model the effect of an event at position `at`, counting from 0.

    See section 4.1 of Fruehwirth-Schnatter and Wagner (2010).

    Args:
        name: The component's name.
        n: The length of the series.
        at: The first time that the event affects.
        initial: The prior of its size.
        scale: The prior of the scale of that size's random walk; None keeps it fixed.
        kind: "level" is a lasting shift, "pulse" touches that time alone, and "slope" grows by
            its size at each step from then on.
        end: The last time of an event that ends, which may lie after the series. A shift or a
            pulse then lasts from `at` to `end`, and a slope keeps the height that it has reached.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     effect = smss.intervention("law", 5, at=3, initial=dist.Normal(0, 1))
        >>> (effect != 0).tolist()
        [False, False, False, True, True]
    """
    first = int(kind == "level" and end is None)
    if not (isinstance(at, numbers.Integral) and first <= at < length(name, n)):
        raise ValueError(
            f"The intervention '{name}' is at {at!r}, outside the sample. Give a position from "
            f"{first} to {n - 1}, counting from 0."
        )
    if not (end is None or (isinstance(end, numbers.Integral) and end >= at)):
        raise ValueError(f"The end of '{name}' must be a position from {at} on, not {end!r}.")
    if kind not in EVENT_KINDS:
        raise ValueError(f"The kind of '{name}' must be one of {list(EVENT_KINDS)}, not {kind!r}.")
    column = intervention_column(n, at, end, kind)
    return component(name, n, column[:, None], initial=initial, scale=scale, effect=True)
