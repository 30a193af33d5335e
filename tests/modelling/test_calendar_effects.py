"""Calendar regressors against a count of the days, one by one."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.modelling.calendar_effects import holiday_regressors, trading_day_regressors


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


def test_a_holiday_of_one_year_is_a_pulse():
    months = pd.period_range("2019-01", "2023-12", freq="M")
    jubilee = holiday_regressors("x", months, "GB", None).filter(like="Jubilee").iloc[:, 0]
    np.testing.assert_array_equal(jubilee, months == "2022-06")
