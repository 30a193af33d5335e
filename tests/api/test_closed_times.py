"""Times that are closed and written as 0."""

import numpy as np
import pandas as pd
import pytest
from series import QUICK

import smss_jax as smss
from smss_jax.api.auto import choices

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::smss_jax.ConvergenceWarning")
RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2010-03", periods=96, freq="M")
SEASON = np.array([0, 0, 0.4, 0.7, 1, 1.4, 2, 2.2, 1.2, 0.8, 0, 0.5])
TRUTH = pd.Series(900 * 0.97 ** np.arange(96) * SEASON[MONTHS.month - 1], MONTHS)
TAKINGS = TRUTH[:84] * np.exp(0.05 * RNG.normal(size=84))
DAYS = pd.date_range("2022-01-03", periods=280)
HOURS = pd.date_range("2022-01-03", periods=672, freq="h")


@pytest.fixture(scope="module")
def result():
    return smss.search(TAKINGS, log="auto", closed=True, **QUICK)


def test_closed_months_are_forecast_as_zero_and_bar_no_logs(result):
    ahead, truth = result.forecast(12, interval=0.999), TRUTH[84:]
    assert (ahead[truth == 0] == 0).all(axis=None)
    assert (result.forecast(12, draws=True)[truth == 0] == 0).all(axis=None)
    assert truth.between(ahead["lower"], ahead["upper"]).all()
    assert (ahead["upper"] <= 1.5 * truth).all()
    assert result.scale_choice["probability"].idxmax() == "logs"
    assert "is 0 in Jan to Feb and Nov" in result.summary()
    assert result.summary().startswith("63 observations and 21 closed;")
    assert "no information" not in result.summary()
    assert (result.fitted()[TAKINGS == 0] == 0).all(axis=None)
    parts = result.components().xs("mean", axis=1, level=1)
    np.testing.assert_allclose(parts.drop(columns="signal").prod(axis=1), TRUTH[:84], 0.2)


def test_closed_times_survive_saving_updates_and_backtests(result, tmp_path):
    result.save(tmp_path / "shop.nc")
    loaded = smss.load(tmp_path / "shop.nc")
    assert loaded.fitted().equals(result.fitted())
    assert loaded.update(TRUTH[84:86]).forecast(9)["upper"].iloc[-3:].tolist()[::2] == [0, 0]
    past = loaded.backtest(4, origins=1).forecasts
    assert (past["upper"] == 0).tolist() == [True, False, True, True]


def values_at(index, is_open, size=500.0):
    return pd.Series(RNG.gamma(20, size / 20, len(index)).round() * is_open, index)


SUNDAYS, ROWS = DAYS.day_of_week == 6, np.arange(280)


@pytest.mark.parametrize(
    ("y", "closed"),
    [
        (values_at(DAYS, ~SUNDAYS), True),
        (values_at(DAYS, ~SUNDAYS | np.isin(ROWS, [69, 279])), True),
        (values_at(DAYS, ~SUNDAYS & (ROWS % 29 > 0)).mask(ROWS % 31 == 0), True),
        (values_at(HOURS, (HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 6)), True),
        # It has opened on Sundays; is open on every second one; or is a rare count.
        (values_at(DAYS, ~SUNDAYS | (ROWS > 265)), False),
        (values_at(DAYS, ROWS % 14 != 6), False),
        (pd.Series(RNG.poisson(0.05, 280), DAYS), False),
        (pd.Series(RNG.poisson(np.where(HOURS.hour < 6, 0.7, 400)), HOURS), False),
    ],
)
def test_which_zeros_are_closures(y, closed):
    chosen = choices({"y": y, "holidays": (), "recurring": ()})
    assert chosen.get("closed", False) == closed
    assert not (closed and "family" in chosen)


def test_a_period_gives_the_slots_of_a_series_without_dates():
    assert choices({"y": TAKINGS.to_numpy(), "period": 12})["closed"]


@pytest.mark.slow
@pytest.mark.ci
def test_many_series_panels_and_counts_have_closed_times_too():
    table = pd.DataFrame({"a": TAKINGS, "b": TAKINGS.round().where(TAKINGS > 0, 40)})
    expected = np.column_stack([TRUTH[84:] == 0, np.zeros(12, bool)])
    rows = smss.search_many(table, 12, auto=True, breaks=False, progress_bar=False)
    upper = rows.query("kind == 'forecast'")["upper"].to_numpy().reshape(2, 12).T
    assert np.array_equal(upper == 0, expected)
    panel = smss.search_panel(table, closed=True, power=0.5, common=["level"], **QUICK)
    assert np.array_equal(panel.forecast(12).xs("upper", axis=1, level=1) == 0, expected)
    counts = smss.search(TAKINGS.round(), family="poisson", closed=True, **QUICK).forecast(12)
    assert np.array_equal(counts.sum(axis=1) == 0, expected[:, 0])


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("error:The initial values")
def test_an_item_that_sells_in_one_month_has_no_pattern():
    months = pd.date_range("2005", periods=180, freq="MS")
    sales = (500 + 20 * np.random.default_rng(0).normal(size=180)) * (months.month == 12)
    result = smss.auto(pd.Series(sales, months), breaks=False, progress_bar=False)
    means = result.forecast(12)["mean"]
    assert (means.iloc[:11] == 0).all()
    assert means.iloc[11] == pytest.approx(500, abs=30)
    assert "seasonal_present" not in result.inclusion.index
    assert (result.components()["signal"]["mean"][months.month != 12] == 0).all()
