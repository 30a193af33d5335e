"""Heavy tails as sparse events: single values, or whole days, that are unusual."""

import numbers
from typing import Any, Literal

import numpy as np
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values, as_float, is_traced, namespace
from smss_jax.calendars.clock import DAY
from smss_jax.calendars.conventions import model_grid
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import DatedAt
from smss_jax.gaussian.spells import Spells
from smss_jax.model.components.general import Definition, Outliers, declare, length
from smss_jax.model.components.matrices import empty_matrices
from smss_jax.model.components.plates import emit, platable
from smss_jax.model.priors.coefficients import sample_site
from smss_jax.model.priors.outliers import (
    SHARE_COUNTS,
    SIZE_STEPS,
    OutlierPrior,
    Rate,
    SpellEffects,
)

_RATES = {"value": 0.02, "day": 0.1}
"""The share of such spells that is expected to be unusual, if any are."""

_HOUR = DAY // 24

_DAWN = 4 * _HOUR
"""A day begins at this local time, so that a late evening belongs to the day before it."""

_MEMORY = 4 * _HOUR
"""Over this time the correlation of an unusual day's effects falls by a factor of e."""


def has_days(grid: Grid) -> bool:
    """Say whether a grid has several times in a day."""
    return grid.unit == "microsecond" and 2 * grid.step <= DAY


def day_spells(name: str, grid: Grid | None, n: int) -> Spells:
    """Cut a grid into local days, whose effects are an autoregression in the time of day.

    Below an hour's step they are that at the full hours, and straight between those. So a day
    never has more than 25 coefficients.
    """
    if grid is None or not has_days(grid):
        raise ValueError(f"'{name}' needs dates with several times in a day, such as hours.")
    if len(grid.labels) != n:
        raise ValueError(f"'{name}' has length {n}, but {len(grid.labels)} dates. Give one each.")
    whole, rest = grid.slots(grid.labels)
    day, clock = np.divmod(whole * grid.step + (rest * grid.step).round().astype(int) - _DAWN, DAY)
    spacing = max(grid.step, _HOUR)
    places = clock // spacing if spacing == grid.step else clock / spacing
    knots = np.arange(-(-DAY // spacing) + (spacing > grid.step))
    root = np.linalg.cholesky(np.exp(-abs(knots[:, None] - knots) * spacing / _MEMORY))
    nearness = np.maximum(1 - abs(places[:, None] - knots), 0)
    # A clock that is set back may cross the dawn twice.
    return Spells.of(np.maximum.accumulate(day), nearness @ root)


def value_spells(n: int) -> Spells:
    """Make each of `n` times a spell."""
    return Spells(np.arange(n)[:, None], np.ones((n, 1, 1)), np.ones((n, 1, 1)))


@platable("size", "allowed")
def outlier_component(
    name: str,
    n: int,
    *,
    spell: str,
    spells: Spells,
    size: Values = None,
    rate: float | None = None,
    probability: float = 0.5,
    allowed: Values = None,
) -> Array:
    """Make the component of `outliers`, for spells that have been laid over the series."""
    rate = _RATES[spell] if rate is None else rate
    if not (isinstance(rate, numbers.Real) and 0 < rate <= 0.5):
        raise ValueError(f"The rate of '{name}' must be above 0 and at most 0.5, not {rate!r}.")
    if not (isinstance(probability, numbers.Real) and 0 <= probability <= 1):
        raise ValueError(f"The probability of '{name}' must be from 0 to 1, not {probability!r}.")
    size = None if size is None else as_float(size)
    if size is not None and (size.ndim or not (is_traced(size) or 0 < size < np.inf)):
        raise ValueError(f"The size of '{name}' must be one positive number, not {size}.")
    allowed = np.ones(n, bool) if allowed is None else namespace(allowed).asarray(allowed)
    if allowed.shape != (n,) or allowed.dtype != bool:
        raise ValueError(f"'{name}' needs `allowed` as {n} truth values.")
    prior = OutlierPrior(
        as_float(probability),
        as_float(1 / rate - 1),
        spells.by_spell(allowed).any(1),
        None if size is None else size * SIZE_STEPS,
    )
    present = sample_site(name, "present", dist.Bernoulli(prior.probability))
    drawn_rate = sample_site(name, "rate", Rate(present, prior.usual_count))
    shares = sample_site(name, "shares", dist.Dirichlet(SHARE_COUNTS))
    chances = prior.possible[:, None] * drawn_rate * shares
    effects = sample_site(name, "effects", SpellEffects(spells, chances, prior.sizes, n))
    described = Outliers(spell, spells, prior)
    taken = declare(Definition(empty_matrices(np.zeros((n, 0))), outliers=described))
    return emit(name, None if taken else effects)


@platable("size", "allowed")
def outliers(
    name: str,
    n: int,
    *,
    spell: Literal["value", "day"] = "value",
    size: float | None = None,
    rate: float | None = None,
    probability: float = 0.5,
    allowed: Values = None,
    dates: Any = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model values, or whole days, of which a small share is unusual.

    An unusual spell adds a normal effect, whose standard deviation is 1, 2.5, 6.25 or 15.6 times
    `size`. Unlike the pulses of `breaks`, they cost the same however many there are, and their
    rate is learnt. The sites are `name_present`, which is 0 if there are none at all; `name_rate`;
    `name_shares`, of the four sizes; and `name_effects`. `Result.outliers` reads them.

    Args:
        name: The component's name.
        n: The length of the series.
        spell: "value", or "day" for data with several times in a day. A day begins at 04:00 by the
            local clock, and its effect is an autoregression with a memory of four hours.
        size: The smallest standard deviation, in the units of the linear predictor. None takes
            three robust standard deviations of the series' noise, or two for days, and widens the
            largest size to suit the wildest value. The model then cannot be simulated from.
        rate: The prior mean of the share of unusual spells, if there are any; by default 0.02 of
            values and 0.1 of days. The share is Beta(1, 1 / rate - 1).
        probability: The prior probability that there are any.
        allowed: For each time, whether its spell may be unusual; by default always.
        dates: The series' dates, which days need.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     spikes = smss.outliers("spikes", 50, size=3.0)
        >>> list(sites)
        ['spikes_present', 'spikes_rate', 'spikes_shares', 'spikes_effects', 'spikes']
    """
    n, grid = length(name, n), None if dates is None else model_grid(name, dates, dated_at)
    if not (isinstance(spell, str) and spell in _RATES):
        raise ValueError(f"The spell of '{name}' must be 'value' or 'day', not {spell!r}.")
    return outlier_component(
        name,
        n,
        spell=spell,
        spells=day_spells(name, grid, n) if spell == "day" else value_spells(n),
        size=size,
        rate=rate,
        probability=probability,
        allowed=allowed,
    )
