"""Calendar effects that `auto` finds from the dates alone, and dips that count once."""

from dataclasses import replace

import holidays
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import smss_jax as smss
from smss_jax.api.auto import choices
from smss_jax.api.search import search_request
from smss_jax.inference.model import Model
from smss_jax.specification.window import Window

SHORT = {"num_warmup": 100, "num_samples": 200, "num_chains": 1, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")

DAYS = pd.date_range("2020-11-02", "2022-10-30")
WEEKS = pd.date_range("2015-01-03", periods=200, freq="W-SAT")


def noisy(values, index, seed=0):
    return pd.Series(200 + values + np.random.default_rng(seed).normal(size=len(index)), index)


def days_off(index, country, region=None):
    calendar = holidays.country_holidays(country, region, years=set(index.year))
    return np.array([day in calendar or day.weekday() in calendar.weekend for day in index.date])


def holds(weeks, month_and_day):
    days = [weeks - pd.Timedelta(days=back) for back in range(7)]
    return np.any([each.strftime("%m-%d") == month_and_day for each in days], 0)


def found(y, **given):
    chosen = choices({"y": y, **given})
    place = np.atleast_1d(chosen.get("holidays", []))
    return [*place[place != "easter"].tolist(), *chosen.get("recurring", ())]


def regressors(y, name, window=None, edition=3, **arguments):
    """The columns of one component, by date."""
    request = search_request(y, arguments, "search")
    model = Model(
        replace(request, arguments=replace(request.arguments, edition=edition)), window or Window()
    )
    definition = model.traced.record.components[name].definition
    design = np.asarray(definition.matrices.design)
    return pd.DataFrame(design, model.job.index, definition.labels["initial"])


@pytest.mark.parametrize("place", ["US", "GB-ENG", "FR", "CN", "IL", "AU-NSW"])
def test_the_country_is_found(place):
    assert found(noisy(-12 * days_off(DAYS, *place.split("-")), DAYS)) == [place]


def test_the_country_is_found_in_hours_and_in_counts():
    hours = pd.date_range("2021-01-01", "2021-12-31", freq="h")
    busy = ~days_off(hours, "JP") & (abs(hours.hour - 12) < 5)
    assert found(noisy(20 * busy, hours)) == ["JP"]
    counts = np.random.default_rng(0).poisson(np.where(days_off(DAYS, "US"), 3, 20))
    assert found(pd.Series(counts, DAYS)) == ["US"]


BUSINESS = pd.bdate_range("2023-02-01", periods=190)
SUMMERS = pd.date_range("2019-05-01", periods=900)


@pytest.mark.parametrize(
    ("index", "marked", "rule"),
    [
        (DAYS[:170], DAYS[:170].is_month_start, "first day of month"),
        (DAYS[:300], DAYS[:300].day == 15, "day 15 of month"),
        (BUSINESS, BUSINESS.is_month_end, "last workday of month"),
        (DAYS, DAYS.strftime("%m-%d") == "12-25", "Dec 25"),
        (DAYS, DAYS.isin(pd.to_datetime(["2021-04-05", "2022-04-18"])), "Easter +1"),
        (SUMMERS, (SUMMERS.month == 8) & (abs(SUMMERS.day - 8) < 4), "Aug 5 to Aug 11"),
        (WEEKS, holds(WEEKS, "02-14"), "Feb 14"),
    ],
)
def test_a_recurring_day_is_found_without_a_country(index, marked, rule):
    assert found(noisy(15 * marked + 4 * np.sin(index.day_of_year / 58.1), index)) == [rule]


def test_noise_weather_and_one_off_events_show_no_calendar():
    rng, n = np.random.default_rng(0), len(DAYS)
    weather = lfilter([1], [1, -0.8], rng.normal(size=n)) - 9 * np.cos(DAYS.day_of_year / 58.1)
    one_christmas = rng.normal(size=n) - 40 * (DAYS == "2021-12-25")
    for values in (rng.standard_t(2, n), weather, one_christmas, rng.poisson(0.3, n)):
        assert found(pd.Series(values, DAYS)) == []


def test_the_users_own_arguments_take_the_place_of_what_is_found():
    y = noisy(-12 * days_off(DAYS, "US") + 9 * DAYS.is_month_end, DAYS)
    assert found(y) == ["US", "last day of month"]
    assert found(y, recurring=()) == ["US"]
    assert found(y, holidays=()) == found(y, holidays="US") == ["last day of month"]
    assert found(y, regressors=pd.DataFrame({"billing": 1.0 * DAYS.is_month_end}, DAYS)) == ["US"]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("last workday of month", ["2023-12-29", "2024-01-31", "2024-02-29", "2024-03-29"]),
        ("day 30 of month", ["2023-12-30", "2024-01-30", "2024-02-29", "2024-03-30"]),
        ("Dec 31 to Jan 2", ["2023-12-31", "2024-01-01", "2024-01-02"]),
        ("Easter -2", ["2024-03-29"]),
        ("third Mon of Jan +1", ["2024-01-16"]),
        ("week 1", pd.date_range("2024-01-01", periods=7)),
    ],
)
def test_a_rule_gives_its_days(rule, expected):
    y = noisy(0, pd.date_range("2023-12-01", "2024-03-31"))
    column = regressors(
        y + 30 * y.index.isin(pd.to_datetime(expected)), "recurring", recurring=rule
    )
    assert list(column.index[column[rule] > 0]) == list(pd.to_datetime(expected))


@pytest.mark.parametrize(
    ("index", "recurring", "message"),
    [
        (DAYS, "Feb 30", "no rule"),
        (DAYS, True, "needs rules"),
        (pd.date_range("2020", periods=40, freq="MS"), "Dec 24", "weeks, days or shorter"),
    ],
)
def test_bad_rules_are_refused(index, recurring, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smss.search(noisy(0, index), recurring=recurring)


def test_a_holiday_does_only_what_the_weekday_has_left_undone():
    """Christmas is on a Friday, a Saturday and then a Sunday. The noise moves a median by 0.2."""
    christmas, dates = DAYS.strftime("%m-%d") == "12-25", ["2020-12-25", "2021-12-25", "2022-12-25"]
    week = np.array([0, 0, 0, 0, 0, -10, -20])[DAYS.day_of_week]

    def shares(values, **arguments):
        columns = regressors(noisy(values, DAYS), "US", Window(60), holidays="US", **arguments)
        return columns.loc[dates, "Christmas Day"]

    resting = np.where(days_off(DAYS, "US") & (week == 0) | christmas, -20, week)
    np.testing.assert_allclose(shares(resting), [1, 0.5, 0], atol=0.1)
    np.testing.assert_allclose(shares(resting + 60 * christmas), 1, atol=0.1)
    np.testing.assert_allclose(shares(-20 * christmas), 1, atol=0.1)
    np.testing.assert_array_equal(shares(resting, edition=2), 1)


def test_a_holiday_in_hours_takes_the_shape_of_the_day_of_rest():
    hours = pd.date_range("2021-05-03", "2021-07-31", freq="h")
    busy = abs(hours.hour - 12) < 5
    columns = regressors(noisy(40 * busy * ~days_off(hours, "US"), hours), "US", holidays="US")
    memorial = columns.loc["2021-05-31", "any holiday"]
    np.testing.assert_allclose(memorial / memorial.max(), busy[:24], atol=0.15)


def test_hidden_values_have_no_say_in_the_regressors():
    y = noisy(-12 * days_off(DAYS, "US"), DAYS)
    other = y.where(np.arange(len(y)) < 300, y[::-1].to_numpy() - 500)
    pair = [regressors(each, "US", Window(hidden=300), holidays="US") for each in (y, other)]
    pd.testing.assert_frame_equal(*pair)


@pytest.mark.slow
@pytest.mark.ci
def test_unseen_holidays_borrow_and_one_on_a_weekend_counts_once(tmp_path):
    """The sample ends before Labor Day, and Christmas falls on a Sunday. The noise is 1."""
    year = pd.date_range("2022-01-03", "2022-12-31")
    truth = pd.Series(200.0 - 30 * days_off(year, "US"), year)
    y = noisy(truth - 200, year)[:"2022-08-31"]
    smss.search(y, holidays="US", **SHORT).save(tmp_path / "us.nc")
    result = smss.load(tmp_path / "us.nc")
    np.testing.assert_allclose(result.forecast(122)["mean"], truth["2022-09":], atol=3)
    effects = result.effects().loc[["US[Memorial Day]", "US[Thanksgiving Day]"], "median"]
    np.testing.assert_allclose(effects, -30, atol=3)
    assert "no information" not in str(result)


@pytest.mark.slow
@pytest.mark.ci
def test_each_of_many_series_gets_what_auto_finds_in_it():
    index, ahead = DAYS[:300], DAYS[300:335]
    effects = {
        "first": lambda days: 25 * days.is_month_start,
        "US": lambda days: -25 * days_off(days, "US"),
        "plain": lambda days: np.zeros(len(days)),
    }
    series = {name: noisy(effect(index), index) for name, effect in effects.items()}
    arguments = {"auto": True, "breaks": False, "log": False, "progress_bar": False}
    table = smss.search_many(series, len(ahead), **arguments)
    for name, effect in effects.items():
        forecast = table.loc[(table["series"] == name) & (table["kind"] == "forecast"), "mean"]
        np.testing.assert_allclose(forecast, 200 + effect(ahead), atol=3)


@pytest.mark.slow
def test_auto_names_and_forecasts_the_same_week_every_year():
    weeks = pd.date_range(WEEKS[0], periods=230, freq="W-SAT")
    y = noisy(60 * holds(weeks, "02-14"), weeks)
    result = smss.auto(y[:200], progress_bar=False)
    assert "recurring[Feb 14]: present" in str(result)
    assert "recurring=('Feb 14',)" in str(result)
    np.testing.assert_allclose(
        result.forecast(30)["mean"], 200 + 60 * holds(weeks, "02-14")[200:], atol=4
    )
