"""Searches with outliers and breaks. The quick ones have one shape, and so compile once."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from series import QUICK, nile, shared_series

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
T = np.arange(100)
NOISE = np.random.default_rng(0).normal(size=100)


def searched(y, **options):
    return smss.search(y, breaks=True, **QUICK | options)


def events(result, *columns):
    return result.breaks()[["time", "kind", *columns]].to_numpy().tolist()


@pytest.fixture(scope="module")
def river():
    return searched(nile())


def test_the_nile_has_one_drop_and_an_otherwise_fixed_level(river):
    assert events(river) == [[1899, "level"]]
    (row,) = river.breaks().itertuples()
    assert row.lower < nile().loc[1899:].mean() - nile().loc[:1898].mean() < row.upper < -150
    assert river.inclusion.loc["level_varies", "probability"] < 0.5
    assert "level: present, fixed, apart from a drop of 2" in river.summary()
    assert "outliers and breaks" not in river.checks().index


def test_the_probability_at_each_time_counts_the_draws(river):
    table, drawn = river.breaks(by_time=True), river.idata.posterior["breaks_events"].to_numpy()
    assert list(table) == ["any", "pulse", "transient", "level", "slope"]
    assert table.loc[1899, "any"] == (drawn[..., 0] == 28).any(-1).mean() > 0.5
    assert table.loc[1899, "level"] == (drawn == [28, 2]).all(-1).any(-1).mean()


def test_a_saved_result_has_its_events_and_its_forecast(river, tmp_path):
    river.save(tmp_path / "nile.nc")
    loaded = smss.load(tmp_path / "nile.nc")
    assert loaded.summary() == river.summary()
    assert loaded.forecast(3).equals(river.forecast(3))


def test_plots_mark_the_event(river):
    for figure in (smss.plots.breaks(river), smss.plots.components(river)):
        assert [1899, 1899] in [list(line.get_xdata()) for line in figure.axes[0].lines]


def test_a_refit_forecasts_from_the_new_level(river):
    before = river.impact(1910, end=1912).table
    assert abs(before.iloc[0, 1] - nile().loc[1899:1909].mean()) < 100


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (0 * T, []),
        (9 * (T == 40), [[40, "pulse", 40]]),
        (15 * (T >= 40) * 0.7 ** (T - 40.0), [[40, "transient", 40]]),
        (-12 * (T == 40) - 25 * (T == 41) + 9 * (T >= 70), [[40, "pulse", 41], [70, "level", 70]]),
    ],
)
def test_planted_events_are_found_and_leave_sigma_alone(effect, expected):
    result = searched(NOISE + effect)
    assert events(result, "end") == expected
    # The standard error of a standard deviation from 100 values is 7%.
    assert result.idata.posterior["sigma"].median() == pytest.approx(NOISE.std(), rel=0.07)


def test_a_change_of_slope_goes_on_in_the_forecast():
    result = searched(NOISE + 0.8 * (T - 59).clip(0))
    ((time, kind),) = events(result)
    assert (kind, time) == ("slope", pytest.approx(60, abs=2))
    assert result.forecast(10)["mean"].iloc[-1] == pytest.approx(0.8 * 50, abs=1.5)


def test_an_event_in_a_gap_is_dated_at_the_next_value():
    y = np.where(abs(T - 50) <= 2, np.nan, NOISE + 8 * (T >= 49))
    assert events(searched(y)) == [[53, "level"]]


@pytest.mark.parametrize("size", [30, 1e6])
def test_one_past_shock_does_not_widen_the_forecast(size):
    # The widths' ratio is about 1.05. From 1,000 draws its error would be 0.07; from these, 0.03.
    fits = (searched(NOISE + each * (T == 40), num_samples=3000) for each in (0, size))
    calm, shocked = (fit.forecast(12) for fit in fits)
    assert (shocked["upper"] - shocked["lower"] < 1.25 * (calm["upper"] - calm["lower"])).all()
    assert (shocked["mean"] - calm["mean"]).abs().max() < 0.5


def test_nor_is_an_outlier_at_the_very_end_continued_as_a_slope():
    paths = searched(NOISE + 8 * (T == 99)).forecast(12, draws=True).iloc[-1]
    assert paths.quantile(0.99) < 25


def test_regular_shocks_do_widen_it():
    shocks = 12 * np.isin(T, [8, 21, 37, 46, 60, 73, 88]) * (-1) ** T
    paths = searched(NOISE + shocks).forecast(12, draws=True).to_numpy()
    assert 0.01 < (abs(paths) > 8).mean() < 0.07


@pytest.mark.parametrize(
    ("y", "following"), [((T >= 50) + 0.5, 1.5), (T + 20.0 * (T == 40), 100), (abs(T - 33.0), 67)]
)
def test_a_series_without_noise_is_continued_exactly(y, following):
    for result in (searched(y, seed=seed) for seed in range(8)):
        np.testing.assert_allclose(result.forecast(1), following, atol=0.02)
        assert result.idata.posterior["breaks_count"].max() < 10


def test_a_value_that_hides_the_noise_gets_a_warning():
    with pytest.warns(smss.ConvergenceWarning, match="dwarf the rest"):
        searched(NOISE + 1e12 * (T == 30))


def test_the_command_prints_reports_and_tabulates_events(run, tmp_path):
    nile().rename_axis("year").rename("flow").to_csv(path := tmp_path / "nile.csv")
    words = ["search", path, "--breaks", "--num-warmup", 300, "--num-samples", 300, "--quiet"]
    whole = json.loads(run(*words, "--format", "json", "--report", tmp_path / "nile.html").out)
    assert [(row["time"], row["kind"]) for row in whole["breaks"]] == [(1899, "level")]
    assert "the probability of one at each time" in (tmp_path / "nile.html").read_text("utf-8")
    table = pd.read_csv(io.StringIO(run(*words, "--table", "breaks", "--format", "csv").out))
    assert table["median"].tolist() == pytest.approx([whole["breaks"][0]["median"]])


def test_many_series_have_a_row_for_each_event():
    series = {"a": NOISE, "b": NOISE + 8 * (T >= 30), "coded": NOISE + 1e8 * (T == 9)}
    table = smss.search_many(series, breaks=True, **QUICK)
    events = table.query("kind == 'event'")[["series", "name", "time"]].to_numpy().tolist()
    assert events == [["b", "level", 30], ["coded", "pulse", 9]]
    assert table.loc[table["message"].str.contains("dwarf", na=False), "series"].tolist() == [
        "coded"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": "spike"}, "must be some of"),
        ({"breaks": []}, "must be some of"),
        ({"breaks": "seasonal"}, "need a period"),
        ({"breaks": "coefficient"}, "need regressors"),
        ({"breaks": True, "max_events": 0}, "max_events"),
        ({"breaks": True, "slab": smss.Fractional(0.01)}, "(?i)fractional"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        smss.search(NOISE, **options)


def test_what_needs_a_marginal_likelihood_is_refused(river):
    for method in (river.evidence, river.dic):
        with pytest.raises(ValueError, match="events"):
            method()


@pytest.mark.slow
def test_a_new_item_is_forecast_near_its_sales_and_a_discontinued_one_near_zero():
    sales = np.r_[np.zeros(52), 8, 4, 5, 3, 10, 6, 5, 10]
    ended = np.r_[np.random.default_rng(0).poisson(6, 52), np.zeros(8)]
    new, old = (
        searched(pd.Series(y, pd.period_range("2019", periods=60, freq="M")), family="poisson")
        for y in (sales, ended)
    )
    assert new.forecast(6, quantiles=[0.5])[0.5].between(5, 8).all()
    assert old.forecast(6)["mean"].max() < 0.3


@pytest.mark.slow
def test_a_jump_is_told_from_a_drift():
    rng, t = np.random.default_rng(0), np.arange(150)
    X = pd.DataFrame(rng.normal(size=(150, 3)), columns=["jumps", "drifts", "stays"])
    y = (X * np.column_stack([1 + 1.5 * (t >= 70), 1.5 * np.sin(t / 20), t**0])).sum(axis=1)
    result = smss.tvp(y + 0.5 * rng.normal(size=150), X, breaks=True, **QUICK)
    assert list(result.verdicts()["verdict"][1:]) == ["jumping", "varying", "constant"]
    # The regressor is near zero from 70 to 72, so the data cannot tell those times from 73.
    assert events(result, "term") in ([[time, "coefficient", "jumps"]] for time in range(70, 74))
    ahead = result.forecast(1, {"jumps": [4.0], "drifts": [0.0], "stays": [0.0]})
    assert ahead["mean"].item() == pytest.approx(10, abs=0.8)


@pytest.mark.slow
def test_adjustment_keeps_a_shift_and_removes_a_changed_pattern():
    pattern = np.array([3, -1, 2, -4])[T % 4] + (T >= 60) * np.array([9, -3, -3, -3])[T % 4]
    rest = NOISE + 10 * (T >= 30) - 12 * (T == 85)
    result = searched(rest + pattern, period=4)
    assert [kind for _, kind in events(result)] == ["level", "seasonal", "pulse"]
    assert (result.seasonally_adjusted()["mean"] - rest).std() < 0.5
    assert result.inclusion.loc["seasonal_varies", "probability"] < 0.5


@pytest.mark.slow
def test_retail_sales_through_2020():
    y = shared_series("us_retail_sales_nsa")["2008":"2022"]
    found = searched(y, log=True, trading_days="fixed", leap_year=True).breaks()
    for first, last in (("2008-09", "2008-12"), ("2020-03", "2020-04"), ("2021-03", "2021-03")):
        assert found["time"].between(first, last).any()


def test_a_wild_last_value_is_too_early_to_tell():
    y = 50 + NOISE - 40 * (T == 99)
    result = searched(y)
    assert events(result) == [[99, "too early to tell"]]
    assert "at 99 (too early to tell whether it lasts)" in result.summary()
    assert "apart from" not in result.summary()
    assert len(smss.plots.breaks(result).axes) == 2
    # Two more values settle it.
    assert events(searched(50 + NOISE - 40 * (T == 97))) == [[97, "pulse"]]


@pytest.mark.slow
def test_a_fixed_season_beside_a_late_shift_is_no_break():
    t = np.arange(42)
    y = 20 + 4 * np.cos(2 * np.pi * t / 7) - 15 * (t >= 37) + NOISE[:42]
    result = searched(y, period=7)
    assert events(result) == [[37, "level"]]
    assert result.inclusion.loc["seasonal_present", "probability"] > 0.9
