"""The window over which an effect is counted, and the relative effect."""

import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import smss_jax as smss
from smss_jax.calendars.indexes import grid_of
from smss_jax.results import event_window, impact
from smss_jax.results.event_window import NamedEvent

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 100, "num_samples": 200, "num_chains": 1, "progress_bar": False}
MONTHS = pd.date_range("2015", periods=60, freq="MS")
NOISE = pd.Series(np.random.default_rng(0).normal(size=60), MONTHS)


def searched(baseline):
    """The series rises by 10 during 2019. All baselines share one compilation."""
    y = baseline + NOISE + 10 * (MONTHS.year == 2019)
    return smss.search(y, period=None, interventions={"deal": "2019-01"}, **SHORT)


@pytest.fixture(scope="module")
def loss():
    return searched(-50)


def test_a_window_is_a_part_of_the_whole_impact(loss):
    whole, part = loss.impact("deal"), loss.impact("deal", start="2019-04", end="2019Q3")
    pointwise = whole.table["pointwise"]["2019-04":"2019-09"]
    pd.testing.assert_frame_equal(part.table["pointwise"], pointwise)
    assert part.totals.loc["cumulative", "mean"] == pytest.approx(pointwise["mean"].sum())
    assert part.totals.loc["average", "mean"] == pytest.approx(pointwise["mean"].mean())
    assert "From 2019-04-01 to 2019-09-01" in str(part)
    for figure in (smss.plots.impact(part, loss), smss.plots.impact(part)):
        ax = figure.axes[1]
        assert_allclose(ax.lines[0].get_ydata(), part.medians["pointwise"])
        assert date2num(ax.lines[1].get_xdata()[0]) == date2num(MONTHS[48])


def test_a_loss_that_shrinks_is_a_gain(loss):
    found = loss.impact("2019-01")
    relative = found.totals.loc["relative"]
    assert 0 < relative["lower"] < 0.2 < relative["upper"] < 0.3
    baseline = found.table["counterfactual"]["mean"].sum()
    assert relative["mean"] == pytest.approx(found.totals.loc["cumulative", "mean"] / -baseline)
    assert list(found.totals) == ["mean", "lower", "upper"]
    assert str(found).splitlines()[1].split()[0] == "median"


def test_a_baseline_of_unsure_sign_has_no_relative_effect():
    found = searched(-NOISE[:48].mean()).impact("deal", interval=0.2)
    assert found.totals.loc["relative"].isna().all()
    assert found.totals.loc["average", "lower"] > 8
    assert "its sign is unsure" in str(found)


def test_a_baseline_of_counts_that_may_be_zero_has_no_relative_effect():
    shares, (note,) = impact._relative(5.0, np.arange(100.0) // 10, 0.95)
    assert np.isnan(shares).all()
    assert "it may be zero" in note


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"start": "2018-12"}, "start, 2018-12-01, is before the event"),
        ({"end": "2018"}, "end, 2018-12-01, is before the event"),
        ({"start": "2019-06", "end": "2019-05"}, "is after end"),
        ({"end": "2031"}, "end must be one of the series' times"),
        ({"end": "soon"}, "end must be one of the series' times"),
        ({"start": ["2019-02", "2019-03"]}, "start must be one time"),
    ],
)
def test_a_wrong_window_is_named(loss, window, message):
    with pytest.raises((ValueError, TypeError), match=message):
        loss.impact("2019-01", **window)


DAYS = pd.date_range("2020-03-10", "2020-09-10")
HOURS = pd.date_range("2020-10-20", "2020-11-02", freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("index", "end", "last"),
    [
        (DAYS, "2020-06", "2020-06-30"),
        (DAYS, "2020Q2", "2020-06-30"),
        (DAYS, "2020", "2020-09-10"),
        (DAYS, pd.Period("2020-06"), "2020-06-30"),
        (DAYS, pd.Timestamp("2020-06-01"), "2020-06-01"),
        (DAYS.to_period(), "2020-06", "2020-06-30"),
        (pd.bdate_range("2020-03", "2020-09"), "2020-08-01", "2020-07-31"),
        (HOURS, "2020-10-25", "2020-10-25 23:00:00+01:00"),
        (HOURS, datetime.date(2020, 10, 25), "2020-10-25 23:00:00+01:00"),
        (HOURS, "2020-10-25 08:00", "2020-10-25 08:00:00+01:00"),
        (HOURS, pd.Timestamp("2020-10-25 08:00", tz="UTC"), "2020-10-25 09:00:00+01:00"),
        (pd.date_range("2019", periods=30, freq="ME"), "2020-06-15", "2020-06-30"),
        (pd.date_range("2019", periods=30, freq="MS"), "2020-06-15", "2020-06-01"),
        (pd.period_range("2019", periods=12, freq="Q"), "2020", "2020Q4"),
        (pd.period_range("2019", periods=12, freq="Q-MAR"), "2020Q2", "2020Q2"),
        (pd.RangeIndex(1900, 1950), 1920, "1920"),
    ],
)
def test_an_end_reaches_through_its_month_or_day(index, end, last):
    assert index[[grid_of(index).last_row(end)]].astype(str)[0] == last


@pytest.mark.parametrize(
    ("acting", "end", "last"),
    [([4, 5, 6], None, 6), ([4], 4, 4), ([4], None, 9), ([4, 7], None, 9)],
)
def test_a_named_event_is_counted_until_it_ends(acting, end, last):
    assert event_window._named("event", NamedEvent(np.array(acting), end), 10) == (4, last)
