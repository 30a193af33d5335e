"""Searches and users' models on clocks and calendars, against the values that made the data."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.inputs.series import read_series
from smss_jax.specification.seasonal_terms import automatic_periods

SHORT = {"num_warmup": 100, "num_samples": 200, "num_chains": 1, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")


def noisy(values, index, seed=0):
    return pd.Series(values + np.random.default_rng(seed).normal(size=len(index)), index)


def assert_forecasts(ahead, truth):
    """The noise has a standard deviation of 1, and every mean rests on several values."""
    np.testing.assert_allclose(ahead["mean"], truth, atol=2.5)


@pytest.mark.slow
@pytest.mark.ci
def test_a_saved_search_of_opening_hours_crosses_a_clock_change(tmp_path):
    def truth(index):
        return 50 + 20 * (index.hour == 11) - 30 * index.strftime("%F").isin(days)

    days = ["2024-09-27", "2024-10-02", "2024-10-08"]
    hours = pd.date_range("2024-09-24", "2024-10-10", freq="h", tz="Australia/Adelaide")
    hours = hours[(hours.hour > 8) & (hours.hour < 13)]
    result = smss.search(noisy(truth(hours), hours)[:44], 24, holidays={"fair": days}, **SHORT)
    assert "only at 09:00 to 12:00" in str(result)
    result.save(tmp_path / "hours.nc")
    ahead = smss.load(tmp_path / "hours.nc").forecast(20)
    assert list(ahead.index) == list(hours[44:])
    assert_forecasts(ahead, truth(hours[44:]))


@pytest.mark.slow
@pytest.mark.ci
def test_a_dummy_pattern_follows_the_clock_and_leaves_empty_hours_empty():
    hours = pd.date_range("2024-03-01", periods=24 * 11, freq="h", tz="America/New_York")
    truth = 100 + 40 * (hours.hour == 8)
    y = noisy(truth, hours).mask(hours.hour == 20)
    ahead = smss.search(y[:-24], **SHORT).forecast(24)
    assert_forecasts(ahead, np.where(hours.hour == 20, np.nan, truth)[-24:])


@pytest.mark.parametrize("wandering", [0, 1])
def test_weekday_levels_are_added_only_where_the_series_has_them(wandering):
    hours = pd.date_range("2024-01-03 05:00", periods=24 * 21, freq="h")
    smooth = 10 * np.sin(np.arange(len(hours)) * 2 * np.pi / np.c_[[24, 168]]).sum(0)
    for seed in range(10):
        y = noisy(smooth + wandering * noisy(0, hours, 100 + seed).cumsum(), hours, seed)
        assert automatic_periods(read_series(y), False, []) == ([24, 168], [1, 1])
        stepped = read_series(y - 10 * (hours.day_of_week >= 5))
        assert automatic_periods(stepped, False, []) == ([24, 168, 7], [1, 1, 24])


def test_leap_years_and_events_that_end():
    months = pd.period_range("2012-01", "2024-12", freq="M")
    shut, works = (
        (months >= "2020-04") & (months <= "2021-03"),
        (months >= "2023-07") & (months <= "2024-04"),
    )
    truth = 30 * months.days_in_month.to_numpy() - 60 * shut - 20 * works
    events = {"shut": ("2020-04", "2021-03"), "works": ("2023-07", "2024-04", "level")}
    result = smss.search(noisy(truth, months)[:-12], leap_year=True, interventions=events, **SHORT)
    np.testing.assert_allclose(result.effects()["median"], [30, -60, -20], atol=2)
    assert_forecasts(result.forecast(12), truth[-12:])
    assert result.impact("shut").table.index.equals(months[shut])


def weekday_model(dates, y, dated=True):
    sigma = smss.noise("sigma", 1.0)
    seasons = {"season_duration": 2, "dates": dates if dated else None}
    signal = smss.level("level", len(y), initial=smss.Flat(), scale=None)
    signal += smss.seasonal(
        "week", len(y), 7, initial=smss.Flat(), scale=dist.Normal(0, 0.1), **seasons
    )
    signal += smss.intervention("shut", len(y), 30, end=39, initial=smss.Flat())
    numpyro.sample("y", dist.Normal(signal, sigma), obs=y)


def test_long_seasons_in_a_users_model():
    halves = pd.date_range("2024-01-02 12:00", periods=98, freq="12h")
    truth = 10.0 * halves.day_of_week.to_numpy() - 25 * np.isin(range(98), range(30, 40))
    result = smss.fit(weekday_model, halves[:84], noisy(truth, halves)[:84], **SHORT)
    assert_forecasts(result.forecast(14), truth[84:])


def test_a_users_seasonal_without_dates_is_warned_of_a_slip():
    halves = pd.date_range("2024-01-01", periods=85, freq="12h").delete(50)
    with pytest.warns(UserWarning, match="seasons of 'week' count rows"):
        smss.fit(weekday_model, halves, noisy(0, halves), dated=False, **SHORT)


WEEKS = noisy(0, pd.date_range("2016-01-03", periods=120, freq="W-SUN"))


@pytest.mark.slow
@pytest.mark.ci
def test_the_summary_and_impact_follow_dated_at():
    arguments = {"period": None, "interventions": {"tax": "2017-03-15"}, **SHORT}
    guessed, told = (
        smss.search(WEEKS, **arguments),
        smss.search(WEEKS, dated_at="start", **arguments),
    )
    assert "stands for 2015-12-28 to 2016-01-03" in " ".join(str(guessed).split())
    assert "stands for" not in str(told)
    for result, week in ((guessed, "2017-03-19"), (told, "2017-03-12")):
        assert result.impact("2017-03-15").table.index[0] == pd.Timestamp(week)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dated_at": "middle"}, "dated_at must be"),
        ({"leap_year": True}, "needs monthly or quarterly"),
        ({"season_duration": 4}, "needs a period"),
        ({"period": (4, 13), "season_duration": 4}, "each of its 2 periods"),
        ({"period": 13, "season_duration": 5}, "too short for a period of 13x5"),
        ({"holiday_window": (1, 1)}, "needs holidays"),
        ({"holidays": "US", "holiday_window": (1, -1)}, "from 0 to 300"),
        ({"holidays": ["2016-05-01"]}, "dates by name"),
        ({"interventions": {"a": ("2017-03", "2016-03")}}, "covers no time"),
        ({"interventions": {"a": ("2017-03", "ramp")}}, "followed by a kind"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smss.search(WEEKS, **arguments)
