"""Outliers and unusual days, from the search to its forecast, its update and its file."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")]

RUN = {"num_warmup": 100, "num_samples": 300, "num_chains": 2, "progress_bar": False}
SPIKE, ODD_DAY, LAST_DAY = 100, slice(196, 220), slice(460, None)


def hours():
    """Twenty days with one spike, one day that is halved, and a last one that begins doubled."""
    rng, index = np.random.default_rng(0), pd.date_range("2024-03-04", periods=470, freq="h")
    logs = 5 + 0.5 * np.sin(2 * np.pi * index.hour / 24).to_numpy() + 0.04 * rng.normal(size=470)
    logs[SPIKE] += 1.0
    logs[ODD_DAY] -= 0.7 * np.sin(np.pi * (np.arange(24) + 0.5) / 24)
    logs[LAST_DAY] += 0.7 * np.sin(np.pi * (np.arange(10) + 0.5) / 20)
    return pd.Series(np.exp(logs), index)


@pytest.fixture(scope="module")
def result():
    held = {"slope_present": 0, "slope_varies": 0}
    parts = {"outliers": True, "unusual_days": True, "period": 24, "num_harmonics": 1}
    return smss.search(hours(), seasonal="trigonometric", log=True, hold=held, **parts, **RUN)


@pytest.mark.ci
def test_a_spike_and_an_unusual_day_are_told_apart(result):
    table, index = result.outliers(min_probability=0.95), hours().index
    assert table["time"].tolist() == list(index[[SPIKE, ODD_DAY.start, LAST_DAY.start]])
    assert table["kind"].tolist() == ["value", "day", "day"]
    assert (table["lower"] < [np.e, 0.5, 2.0]).all()
    assert (table["upper"] > [np.e, 0.45, 2.0]).all()
    assert "unusual days: present, about" in str(result)
    assert result.inclusion.loc["outliers_present", "probability"] > 0.95
    assert result.idata.posterior["sigma"].median() < 0.05


@pytest.mark.ci
def test_a_day_that_has_begun_fades_and_the_next_is_usual(result):
    ahead = result.forecast(48, quantiles=[0.5])
    usual = np.exp(5 + 0.5 * np.sin(2 * np.pi * ahead.index.hour / 24).to_numpy())
    assert ahead[0.5].iloc[0] / usual[0] > 1.2
    np.testing.assert_allclose(ahead["mean"][24:], usual[24:], rtol=0.1)


@pytest.mark.ci
def test_a_file_keeps_them(result, tmp_path):
    result.save(tmp_path / "hours.nc")
    loaded = smss.load(tmp_path / "hours.nc")
    pd.testing.assert_frame_equal(loaded.outliers(), result.outliers())
    pd.testing.assert_frame_equal(loaded.forecast(3), result.forecast(3))


def test_an_update_and_a_backtest_keep_them(result):
    updated = result.update(result.forecast(2, quantiles=[0.5])[0.5])
    assert updated.outliers(min_probability=0.95)["kind"].tolist() == ["value", "day", "day"]
    assert "afresh" not in str(updated)
    assert "unusual_days" in updated.components()
    assert not result.checks()["failed"].any()
    assert result.backtest(3, 1) is not None


def test_the_prior_has_the_sizes_that_were_taken_from_the_series(result):
    effects = result.to_arviz(prior_draws=200).prior["outliers_effects"].to_numpy()
    # The noise is 0.04, and half of the outliers are of the smallest size, which is three times it.
    assert 0.08 < np.median(abs(effects[effects != 0])) < 0.3


def test_evidence_and_days_without_hours_are_refused(result):
    with pytest.raises(ValueError, match="times of outliers"):
        result.evidence()
    with pytest.raises(ValueError, match="several times in a day"):
        smss.search(np.random.default_rng(0).normal(size=30), unusual_days=True)


def test_counts_find_a_spike_and_forecast_their_usual_mean():
    y = np.random.default_rng(1).poisson(6, 120)
    y[[40, 119]] = 90
    result = smss.search(y, family="poisson", outliers=True, **RUN)
    assert result.outliers(min_probability=0.9)["time"].tolist() == [40, 119]
    assert "too early to tell" in str(result)
    np.testing.assert_allclose(result.forecast(3)["mean"], 6, rtol=0.2)


def test_they_take_the_place_of_pulses_and_can_be_held_out():
    y = np.random.default_rng(2).normal(size=100) + 8 * (np.arange(100) >= 60)
    y[[10, 30, 80]] -= 12
    result = smss.search(y, outliers=True, breaks=True, **RUN)
    assert result.outliers(min_probability=0.9)["time"].tolist() == [10, 30, 80]
    assert result.breaks()["time"].tolist() == [60]
    assert "pulse" not in result.breaks(by_time=True)
    held = smss.search(y, outliers=True, breaks=True, hold={"outliers_present": 0}, **RUN)
    assert held.outliers(min_probability=0).empty


def test_each_series_of_a_panel_has_its_own():
    e = np.random.default_rng(3).normal(size=(60, 3))
    table = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
    table.loc[25, "south"] += 20
    result = smss.search_panel(table, common=["level"], outliers=True, **RUN)
    found = result.outliers(0.9)
    assert (found.index.get_level_values(0).tolist(), found["time"].tolist()) == (["south"], [25])
    assert "own outliers" in str(result)
    assert np.isfinite(result.forecast(2).to_numpy()).all()


@pytest.mark.parametrize("seed", range(3))
def test_they_do_not_take_the_first_values_of_a_transient(seed):
    lags = np.arange(100) - 40.0
    y = np.random.default_rng(seed).normal(size=100) + 30 * (lags >= 0) * 0.7**lags
    result = smss.search(y, outliers=True, breaks=True, **RUN)
    assert result.breaks()[["time", "kind"]].to_numpy().tolist() == [[40, "transient"]]
    assert result.outliers().empty


def test_they_do_not_hide_a_shift_in_the_last_values():
    y = np.random.default_rng(4).normal(size=100) + 25 * (np.arange(100) >= 97)
    assert smss.search(y, outliers=True, **RUN).checks().loc["outliers and breaks", "failed"]
    result = smss.search(y, outliers=True, breaks=True, **RUN)
    assert result.breaks()[["time", "kind"]].to_numpy().tolist() == [[97, "level"]]
    assert result.outliers().empty
