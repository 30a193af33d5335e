"""Calendar regressors against a count of the days, one by one."""

import datetime
import warnings
from collections import defaultdict

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.calendars import regressors
from smss_jax.calendars.conventions import Calendar, model_grid
from smss_jax.calendars.holiday_dates import OTHER_DAYS_OFF


def trading_day_regressors(name, dates, single):
    return regressors.trading_day_regressors(name, model_grid(name, dates, None), single)


def with_cautions(dates, which, window=None, steps=0):
    grid = model_grid("x", dates, None)
    return regressors.holiday_regressors("x", grid, which, window, Calendar(steps=steps))


def holiday_regressors(name, dates, which, window):
    return with_cautions(dates, which, window)[0]


def days_of(period):
    return pd.date_range(period.start_time, period.end_time)


@given(year=st.integers(1890, 2100), month=st.integers(1, 12), freq=st.sampled_from("MQ"))
def test_trading_days(year, month, freq):
    periods = pd.period_range(f"{year}-{month}", periods=50, freq=freq)
    counts = np.array([np.bincount(days_of(period).day_of_week) for period in periods])
    starts = periods.to_timestamp()
    for dates in (periods, starts, starts + pd.Timedelta(days=14), periods.end_time.normalize()):
        six = trading_day_regressors("x", dates, single=False)
        np.testing.assert_array_equal(six, counts[:, :6] - counts[:, 6:])
    one = trading_day_regressors("x", periods, single=True)["weekdays"]
    np.testing.assert_array_equal(one, counts[:, :5].sum(1) - 2.5 * counts[:, 5:].sum(1))


def test_leap_february_has_one_extra_day():
    months = pd.period_range("2023-02", "2024-02", freq="M")
    found = trading_day_regressors("x", months, single=False).to_numpy()
    np.testing.assert_array_equal(found[[0, -1]], [[0] * 6, [0, 0, 0, 1, 0, 0]])


def easter(year):
    return (pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date()


def labor_day(year):
    return next(d for k in range(1, 8) if (d := datetime.date(year, 9, k)).weekday() == 0)


def shares(day):
    months = [(day - datetime.timedelta(back)).month - 1 for back in range(1, 8)]
    return np.bincount(months, minlength=12) / 7


@pytest.mark.parametrize("freq", ["M", "Q"])
@pytest.mark.parametrize("rule", [easter, labor_day])
def test_the_papers_holidays(rule, freq):
    long_run = np.mean([shares(rule(year)) for year in range(1583, 1983)], axis=0)
    expected = np.concatenate([shares(rule(year)) - long_run for year in range(2004, 2025)])
    periods = pd.period_range("2004-01", "2024-12", freq=freq)
    if rule is labor_day and freq == "Q":
        with pytest.raises(ValueError, match="same month or quarter"):
            holiday_regressors("x", periods, "labor_day", None)
        return
    found = holiday_regressors("x", periods, rule.__name__, None).iloc[:, 0]
    np.testing.assert_allclose(found, expected.reshape(len(periods), -1).sum(1), atol=1e-12)


def test_a_march_easter():
    """Easter fell on 23 March 2008, 12 April 2009 and 4 April 2010."""
    months = pd.period_range("2008-01", "2010-12", freq="M")
    march = holiday_regressors("x", months, "easter", None)["easter"].to_numpy()[2::12]
    np.testing.assert_allclose(march - march[1], [1, 0, 4 / 7], atol=1e-12)


def test_a_countrys_holidays():
    days = pd.date_range("2021", "2022-12-31")
    daily = holiday_regressors("x", days, "US", None)
    assert list(days[daily["Thanksgiving Day"] == 1].strftime("%F")) == ["2021-11-25", "2022-11-24"]
    assert list(holiday_regressors("x", days, "US:Christmas Day", None)) == ["Christmas Day"]
    monthly = holiday_regressors("x", pd.period_range("2012", "2022-12", freq="M"), "IT", None)
    assert "Easter Monday" in monthly
    assert not [name for name in monthly if "Christmas" in name]


@pytest.mark.parametrize(
    ("dates", "which", "message"),
    [
        (pd.RangeIndex(30), "easter", "no dates"),
        (pd.date_range("2000", periods=30, freq="MS")[::-1], "easter", "oldest first"),
        (pd.date_range("2000", periods=30, freq="MS"), "Atlantis", "not known"),
        (pd.date_range("2000", periods=30, freq="MS"), "US:Pancake Day", "no holiday"),
    ],
)
def test_refusals(dates, which, message):
    with pytest.raises(ValueError, match=message):
        holiday_regressors("x", dates, which, None)


def test_holidays_of_one_year_share_a_regressor():
    """The Platinum Jubilee, a state funeral and a coronation."""
    months = pd.period_range("2019-01", "2023-12", freq="M")
    other = holiday_regressors("x", months, "GB", None)[OTHER_DAYS_OFF]
    assert list(months[other > 0].astype(str)) == ["2022-06", "2022-09", "2023-05"]


def test_a_renamed_holiday_stays_one_and_has_the_samples_name():
    days = pd.date_range("2018", "2024-12-31")
    frame, said = with_cautions(days, "NZ", steps=len(days) - 1461)
    assert frame["Queen's Birthday"].sum() == 7
    assert "Matariki" in said[0]
    assert "King" not in said[0]


COUNTRIES = sorted(k for k in holidays.list_supported_countries() if len(k) == 2)


@pytest.mark.parametrize(
    "countries",
    [[*COUNTRIES[::8], "CN", "HU", "RU"], pytest.param(COUNTRIES, marks=pytest.mark.slow)],
)
def test_countries_have_recurring_regressors_that_reach_into_next_year(countries):
    days, months = (pd.date_range("2012", "2025-12-31", freq=f) for f in ("D", "MS"))
    for country in countries:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            known = holidays.country_holidays(country, years=range(1950, 2101), language="en_US")
        if not any(day.year == 2024 for day in known):
            continue
        years = defaultdict(set)
        for day in known:
            for title in known.get_list(day):
                years[title.partition(" (")[0]].add(day.year)
        daily, said = with_cautions(days, country, steps=365)
        for day in known["2025-01-01":"2026-01-01"]:
            assert daily.iloc[days.get_loc(str(day))].any() or "sample lacks" in said[-1], country
        try:
            monthly = with_cautions(months, country, steps=12)[0]
        except ValueError as error:
            if "same month" not in str(error):
                raise
            monthly = pd.DataFrame()
        for title in {*daily, *monthly} - {OTHER_DAYS_OFF}:
            # A renamed holiday may bear its last name for one year only.
            recurs = title in daily and len(set(days.year[daily[title] > 0])) > 1
            assert len(years.get(title.partition(" (")[0], "12")) > 1 or recurs, (country, title)


def test_years_before_a_calendar_begins():
    months = pd.date_range("1980", periods=240, freq="MS")
    frame, (said,) = with_cautions(months, "DE")
    assert "known from 1991" in said
    assert not frame[:132].any(axis=None)
    assert "Christmas Day" not in frame


@pytest.mark.parametrize(
    "make",
    [
        list,
        pd.to_datetime,
        lambda d: pd.Series(pd.to_datetime(d).date),
        lambda d: np.array(d, "M8[D]"),
    ],
)
def test_own_dates_with_a_day_on_either_side(make):
    days = pd.date_range("2021", "2022-12-31")
    frame = holiday_regressors("x", days, make(["2022-02-01", "2021-02-12"]), (1, 2))
    assert list(frame) == ["x -1", "x", "x +1", "x +2"]
    assert list(days[frame["x +2"] == 1].astype(str)) == ["2021-02-14", "2022-02-03"]


def test_a_window_is_shared_among_months():
    months = pd.period_range("2022-01", "2022-12", freq="M")
    frame = holiday_regressors("x", months, ["2022-02-01"], (1, 2))
    np.testing.assert_array_equal(frame["x"][:3], [0.25, 0.75, 0])


def test_neighbouring_holidays_do_not_repeat_a_day():
    frame = holiday_regressors("x", pd.date_range("2021", "2023-12-31"), "DE", (1, 1))
    assert "Second Day of Christmas" in frame
    assert "Christmas Day +1" not in frame
    assert np.linalg.matrix_rank(frame) == frame.shape[1]


def test_a_forecast_past_the_last_own_date_is_flagged():
    days = pd.date_range("2021", "2023-03-01")
    assert "2022-02-01" in with_cautions(days, ["2021-02-12", "2022-02-01"], steps=90)[1][0]
    assert not with_cautions(days, ["2021-02-12", "2022-02-01", "2023-01-22"], steps=90)[1]


@pytest.mark.parametrize("days", [["01/02/2021"], ["2021-02"], [], [20210201], ["2021-02-30"]])
def test_unclear_own_dates_are_refused(days):
    with pytest.raises(ValueError, match="needs its days"):
        holiday_regressors("x", pd.date_range("2021", periods=99), days, None)


@pytest.mark.parametrize("freq", ["M", "Q", "Q-JAN", "Y-JUN"])
def test_the_leap_year_regressor_is_the_length_less_its_mean(freq):
    periods = pd.period_range("2001-07", periods=48, freq=freq)
    lengths = pd.Series([len(days_of(each)) for each in periods])
    expected = lengths - lengths.groupby(periods.month).transform("mean")
    found = regressors.leap_year_regressor("x", model_grid("x", periods, None))
    np.testing.assert_allclose(found, expected)
