"""Which place's holidays and which recurring days a series follows, by Bayes factors.

This precedes any fit, so it uses a rough model whose cost is linear in the length. Each day or week
has a *residual*: its value less the weekly pattern and the median of its neighbours. Residuals are
independent Student t, and now and then a one-off event adds to one. A rule adds the same effect
each time that it comes round, and the holidays of a place add similar ones. Effects are summed over
a grid of sizes. Since one-off events explain any single day, only what recurs is evidence.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array
from scipy.special import expit, logit, softmax

from smss_jax._jax.order import seen_quantile
from smss_jax.calendars import candidates
from smss_jax.calendars.candidates import Places, Rules
from smss_jax.calendars.clock import MONDAY, ONE_DAY
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.recurring import is_monthly
from smss_jax.calendars.usual_week import usual_week

_FIRST_ODDS, _LATER_ODDS = 10.0, 3.0
"""The posterior odds that a first finding needs; and later ones, in a series that is then known to
follow the calendar. The prior has paid for the number of candidates."""

_MOST_RULES = 8
"""Each one costs the sampler a column and an indicator."""

_RUNNERS_UP = 3
"""So many of the likeliest countries have their regions tried."""

_SURE_OF_PLACE = 0.8
"""The probability among all countries that one needs in less than a year of values."""

_FEWEST_DAYS, _FEWEST_PERIODS = 56, 40
"""A shorter series has seen nothing come round, or has too few values to show its noise."""

_REACHES = (14, 7, 3, 2)
"""The neighbours on either side whose median may be the level. Few follow a series that wanders,
but hide a holiday of several days; so they must make the residuals smaller by `_WORTH_IT`."""
_WORTH_IT = 0.9

_DEGREES_OF_FREEDOM = 8
_VARIATION = 0.15
"""The share by which an effect differs from one time to the next. It spans the grid's steps."""

_SIZES = np.outer([-1, 1], np.geomspace(0.3, 300, 32)).ravel()
"""The grid of effects, in standard deviations of the residuals."""
_PRIOR = softmax(np.log(np.abs(_SIZES) / (1 + (_SIZES / 4) ** 2)))
"""A Cauchy of scale 4, on that grid."""

_ALIKE, _IDLE, _UNLIKE = 0.65, 0.25, 0.1
"""The prior chances that a holiday has about its place's common effect, none, or any other."""
_NEAR = softmax(
    -0.5 * ((_SIZES[:, None] / _SIZES - 1) / 0.3) ** 2 + np.log(abs(_SIZES))[:, None], 0
)
"""The law of an effect (rows) that lies within some 30% of the common one (columns)."""


class Discovery(NamedTuple):
    """What a series' dates explain."""

    place: str | None = None
    rules: tuple[str, ...] = ()


class Periods(NamedTuple):
    """A series as consecutive days or weeks, without its weekly pattern."""

    start: np.datetime64
    days: int
    """In each period."""
    values: np.ndarray
    weekdays: np.ndarray
    """All zero for weeks."""
    departures: np.ndarray
    """The usual one of each weekday from the median weekday."""

    def holding(self, days: np.ndarray) -> np.ndarray:
        """Return the positions of the periods that hold these days, which may lie outside."""
        return (days - self.start).astype(int) // self.days

    @property
    def years(self) -> tuple[int, int]:
        """The first and the last year that it touches."""
        end = self.start + (len(self.values) * self.days - 1) * ONE_DAY
        return pd.Timestamp(self.start).year, pd.Timestamp(end).year


def can_show_calendar(grid: Grid) -> bool:
    """Say whether a series on this grid is fine enough and long enough to be searched."""
    if not grid.weeks_or_finer:
        return False
    starts, stops = grid.day_ranges()
    return bool(stops[-1] - starts[0] >= _FEWEST_DAYS * ONE_DAY)


def _periods(grid: Grid, values: np.ndarray) -> Periods:
    """Return a series as days, with those that are closed as gaps; or as weeks."""
    starts = grid.day_ranges()[0]
    if (week := usual_week(grid, values)) is None:
        return Periods(starts[0], 7, values, np.zeros(len(values), int), np.zeros(1))
    days = (starts - starts[0]).astype(int)
    means = pd.Series(week.adjusted).groupby(days).mean().reindex(range(days[-1] + 1)).to_numpy()
    weekdays = ((starts[0] - MONDAY).astype(int) + np.arange(len(means))) % 7
    return Periods(starts[0], 1, means, weekdays, week.departures.mean(1))


def _less_neighbours(values: np.ndarray, reach: int, stride: int = 1) -> np.ndarray:
    """Return each value less the median of `reach` others on either side, `stride` apart."""
    padded = np.pad(values, reach * stride, constant_values=np.nan)
    windows = sliding_window_view(padded, 2 * reach * stride + 1)[:, ::stride]
    return values - seen_quantile(np.delete(windows, reach, axis=1))[:, 0]


def _spread(residuals: np.ndarray) -> float:
    """Return a standard deviation that the largest fifth of the residuals do not affect."""
    # The 80% quantile of a normal's absolute value is 1.28. The median would waste more data.
    return float(seen_quantile(np.abs(residuals), 0.8)[0] / 1.28)


def _residuals(periods: Periods) -> np.ndarray:
    """Return the values less a local level, and less a local weekly pattern if that changes."""
    best = _less_neighbours(periods.values, _REACHES[0])
    for reach in _REACHES[1:]:
        closer = _less_neighbours(periods.values, reach)
        best = closer if _spread(closer) < _WORTH_IT * _spread(best) else best
    local = _less_neighbours(best, 4, 7) if periods.days == 1 else best
    return local if _spread(local) < _spread(best) else best


def _log_density(errors: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
    """Return that of a Student t, up to a constant."""
    df = _DEGREES_OF_FREEDOM
    return -(np.log(variances) + (df + 1) * np.log1p(errors**2 / (df * variances))) / 2


class Evidence:
    """What each period says of an effect of each size.

    Attributes:
        log_ratios: Of the likelihood with an effect to that without, with the axes (period, size).
            Either allows for a one-off event.
        seen: Whether each period has a residual.
    """

    def __init__(self, periods: Periods) -> None:
        self.periods, residuals = periods, _residuals(periods)
        self.seen = ~np.isnan(residuals)
        # The floors give a unit to a series without noise, whose residuals are mostly zero.
        steps, largest = _spread(np.diff(periods.values)), np.nanmax(np.abs(residuals))
        unit = np.nanmax([_spread(residuals), steps / 2, largest / _SIZES.max(), 1e-300])
        # A weekday may be noisier than the rest, as a quiet one is after logs.
        spreads = [
            _spread(residuals[periods.weekdays == day]) for day in np.unique(periods.weekdays)
        ]
        variances = (np.fmax(spreads, unit)[periods.weekdays, None] / unit) ** 2
        # As in `UsualWeek.counted_once`, a day of rest has only what is left of an effect.
        done = (np.sign(_SIZES) * periods.departures[:, None] / unit).clip(0)
        effects = (_SIZES * (1 - done / np.maximum(done.max(0), abs(_SIZES))))[periods.weekdays]
        errors = np.nan_to_num(residuals / unit)[:, None]
        with_effect = _log_density(errors - effects, variances + (_VARIATION * effects) ** 2)
        self._plain = (with_effect - _log_density(errors, variances)) * self.seen[:, None]
        self._clipped = (errors / np.sqrt(variances))[:, 0].clip(-3, 3)
        self._one_off = self._chance_of_one_off()
        self.log_ratios = _beyond_events(self._plain, self._one_off)
        # A gap or a day of rest can show little of a holiday.
        rest = np.abs(periods.departures) / max(np.abs(periods.departures).max(), unit)
        self._telling = self.seen & (rest[periods.weekdays] < 0.5)

    def _chance_of_one_off(self) -> float:
        """Estimate the share of periods with an event of their own, by EM, as if one had been."""
        log_factors, chance = _log_mean(self._plain[self.seen]), 0.02
        for _ in range(20):
            chance = (expit(log_factors + logit(chance)).sum() + 1) / (len(log_factors) + 2)
        return chance

    def _inflation(self, length: int) -> float:
        """Return by how much the correlation of neighbours adds to the variance of their sum."""
        sums = np.convolve(self._clipped, np.ones(length), "valid")
        return max(np.mean(sums**2) / (length * np.mean(self._clipped**2) + 1e-300), 1)

    def _extents(self, firsts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first period of each run of days, and the one after its last."""
        periods, count = self.periods, len(self.seen)
        if periods.days > 1:
            # A rule of one day or of seven marks one week: that of its middle.
            firsts, length = firsts + length // 2 * ONE_DAY, 1
        begins = periods.holding(firsts)
        return begins.clip(0, count), (begins + length).clip(0, count)

    def covered(self, rules: Rules, which: int) -> np.ndarray:
        """Return the periods of one rule."""
        begins, ends = self._extents(rules.firsts[which], rules.length)
        return np.concatenate([np.arange(*each) for each in zip(begins, ends, strict=True)])

    def of_rules(self, rules: Rules, least_odds: float) -> np.ndarray:
        """Return the log posterior odds of the rules that recur; and minus infinity for others.

        A rule recurs if it is observed twice, and has the `least_odds` even though a whole run of
        days may be one event. Those odds hardly depend on where a run ends, so the ones that are
        returned take events day by day.
        """
        begins, ends = self._extents(rules.firsts, rules.length)
        # Rules share their occurrences, so each distinct one is weighed once.
        runs, which = np.unique(begins * (len(self.seen) + 1) + ends, return_inverse=True)
        begins, ends = np.divmod(runs, len(self.seen) + 1)
        which, length = which.reshape(rules.firsts.shape), max((ends - begins).max(), 1)

        def totals(values: np.ndarray) -> np.ndarray:
            sums = np.insert(values.cumsum(0), 0, 0, axis=0)
            return sums[ends] - sums[begins]

        inflation = self._inflation(length)
        whole = _beyond_events(totals(self._plain) / inflation, self._one_off / length)
        recurs = _log_mean(whole[which].sum(1)) + rules.log_prior > np.log(least_odds)
        recurs &= (totals(self.seen * 1) > 0)[which].sum(1) > 1
        odds = np.full(len(which), -np.inf)
        daily = totals(self.log_ratios)[which[recurs]].sum(1) / inflation
        odds[recurs] = _log_mean(daily) + rules.log_prior
        return odds

    def of_places(self, places: Places) -> tuple[np.ndarray, csr_array]:
        """Return each place's log posterior odds, and a matrix of its periods with holidays."""
        count, at = len(self.seen), self.periods.holding(places.days)
        inside = (at >= 0) & (at < count)
        at, holidays = at[inside], places.holiday_of[inside]
        # Neighbouring periods of one place may be a single episode, so they count for less.
        keys = places.place_of[holidays] * (count + 1) + at
        distinct, inverse, repeats = np.unique(keys, return_inverse=True, return_counts=True)
        telling = self._telling[distinct % (count + 1)]
        runs = np.cumsum((np.diff(distinct, prepend=-2) > 1) | ~telling)
        lengths = np.bincount(runs, telling).clip(1)[runs]
        shares = 1 / (repeats * np.sqrt(lengths))[inverse]
        own = csr_array((shares, (holidays, at)), (len(places.place_of), count)) @ self.log_ratios
        top = own.max(1, keepdims=True, initial=0)
        ratios = np.exp(own - top)
        mixed = (
            _ALIKE * ratios @ _NEAR + _UNLIKE * (ratios @ _PRIOR)[:, None] + _IDLE * np.exp(-top)
        )
        common = np.zeros((len(places.names), len(_SIZES)))
        np.add.at(common, places.place_of, np.log(mixed) + top)
        marked = csr_array(
            (np.ones(len(at)), (places.place_of[holidays], at)), (len(common), count)
        )
        return _log_mean(common) + places.log_priors, marked


def _log_mean(log_ratios: np.ndarray) -> np.ndarray:
    """Return log Bayes factors, from log likelihood ratios whose last axis is that of the sizes."""
    top = log_ratios.max(-1)
    return np.log(np.exp(log_ratios - top[..., None]) @ _PRIOR) + top


def _beyond_events(log_ratios: np.ndarray, chance: float) -> np.ndarray:
    """Return log likelihood ratios of occurrences that have a one-off event with this chance."""
    one_off = (logit(chance) + _log_mean(log_ratios))[..., None]
    return np.logaddexp(log_ratios, one_off) - np.logaddexp(0, one_off)


class Finding(NamedTuple):
    """A place or a rule, and the positions of the periods that it marks."""

    name: str
    log_odds: float
    periods: np.ndarray

    def lies_within(self, other: "Finding") -> bool:
        """Say whether the other marks most of its periods too."""
        return bool(np.isin(self.periods, other.periods).mean() > 0.5)


def _likely_rules(evidence: Evidence, yearly: bool, least_odds: float) -> Iterator[Finding]:
    """Yield the rules that have these odds and share no period, the likeliest first."""
    periods, likely = evidence.periods, []
    first, last = periods.years
    for rules in candidates.candidate_rules(first - 1, last):
        # In weekly data a run of dates is its weeks, which are found one by one.
        fits = periods.days == 1 or rules.length == 1 or rules.names[0].startswith("week")
        if fits and (yearly or is_monthly(rules.names[0])):
            odds = evidence.of_rules(rules, least_odds)
            # Neighbouring dates may mark the same weeks. The middle one is likeliest to go on so.
            for value in np.unique(odds[odds > 0]):
                tied = np.flatnonzero(odds == value)
                which = int(tied[len(tied) // 2])
                likely.append(Finding(rules.names[which], value, evidence.covered(rules, which)))
    taken = np.zeros(len(evidence.seen), bool)
    for finding in sorted(likely, key=lambda finding: -finding.log_odds):
        if not (taken & evidence.seen)[finding.periods].any():
            taken[finding.periods] = True
            yield finding


def _likely_place(evidence: Evidence, rules: list[Finding]) -> Finding | None:
    """Return the place whose holidays the series follows, if it is clear and beats the `rules`."""
    years = evidence.periods.years
    countries = candidates.candidate_countries(*years)
    odds = evidence.of_places(countries)[0]
    best, log_odds = None, np.log(_FIRST_ODDS)
    # A country's own list may lack what its regions keep, so the runners-up get a chance too.
    for country in np.argsort(-odds)[:_RUNNERS_UP] if odds.max() > 0 else ():
        regions = candidates.candidate_regions(countries.names[country], *years)
        local, marked = evidence.of_places(regions)
        local += countries.log_priors[country]
        odds[country] = local.max()
        if local.max() > log_odds:
            log_odds, region = local.max(), int(local.argmax())
            best = Finding(regions.names[region], log_odds, marked[[region]].indices)
    # Within its first year a series would be forecast with holidays that it has never shown.
    whole_year = evidence.seen.size * evidence.periods.days >= 365
    if best is None or not (whole_year or softmax(odds).max() > _SURE_OF_PLACE):
        return None
    # A few days, such as Christmas alone, are better told by their rules than by any country.
    rivals = (rule.log_odds for rule in rules if rule.lies_within(best))
    return best if best.log_odds > sum(rivals) else None


def discover(
    grid: Grid, values: np.ndarray, *, place: bool, yearly: bool, monthly: bool
) -> Discovery:
    """Return the place and the rules that `evened` values follow, of the kinds that are sought.

    They are taken one at a time, the likeliest first. The periods of each then become gaps, so that
    no other explains them again, and so that they no longer disturb their neighbours' residuals.
    """
    periods, named, rules = _periods(grid, values), None, list[Finding]()
    while np.isfinite(_less_neighbours(periods.values, min(_REACHES))).sum() >= _FEWEST_PERIODS:
        evidence, least = Evidence(periods), _LATER_ODDS if named or rules else _FIRST_ODDS
        likely = list(_likely_rules(evidence, yearly, least)) if monthly else []
        finding = _likely_place(evidence, likely) if place and not named else None
        if finding and not (likely and likely[0].log_odds > finding.log_odds):
            named, rules = finding.name, [rule for rule in rules if not rule.lies_within(finding)]
        elif likely and len(rules) < _MOST_RULES:
            rules.append(finding := likely[0])
        else:
            break
        taken = np.isin(np.arange(len(periods.values)), finding.periods)
        periods = periods._replace(values=np.where(taken, np.nan, periods.values))
    return Discovery(named, tuple(rule.name for rule in rules))
