"""Joint forecasts of several series, in each structure that changes how they are carried on."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.posterior.panel_tables import common_rows

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
RUN = {"num_warmup": 300, "num_samples": 1000, "num_chains": 2, "progress_bar": False}


def test_undated_series_meet_at_the_times_of_the_shared_paths():
    times = [np.arange(4), np.array([1, 3]), np.array([0, 2, 2])]
    rows = common_rows([pd.RangeIndex(len(own)) for own in times], times, pd.Index(list("abcd")))
    assert list(rows.index) == list("abccd")
    assert [own.tolist() for own in rows.places] == [[0, 1, 2, 4], [1, 4], [0, 2, 3]]


@pytest.mark.slow
def test_a_quarter_that_has_begun_counts_the_months_that_are_past():
    rng, months = np.random.default_rng(0), pd.period_range("2010-01", periods=123, freq="M")
    common = rng.normal(size=123)
    common[120:122] = 3
    Y = {k: pd.Series(common + 0.1 * rng.normal(size=123), months)[:122] for k in "ab"}
    sums = common.reshape(-1, 3).sum(1) + 0.1 * rng.normal(size=41)
    Y["sum"] = pd.Series(sums, pd.period_range("2010Q1", periods=41, freq="Q"))[:40]
    result = smss.search_panel(Y, period=None, common="noise", aggregate="sum", **RUN)
    table = result.forecast(5, total={"both": ["a", "b"]})
    quarters = table["sum"].dropna()
    assert list(quarters.index.astype(str)) == ["2020-03", "2020-06"]
    np.testing.assert_allclose(quarters["mean"], [6, 0], atol=0.8)
    np.testing.assert_allclose(quarters["upper"] - quarters["lower"], [3.92, 6.79], rtol=0.2)
    assert result.fitted()["sum"]["mean"].count() == 40
    assert result.idata.observed_data["y"].sel(series="sum").count() == 40
    with pytest.raises(ValueError, match="'total' adds 'sum' to 'a', which has other times"):
        result.forecast(5, total=True)

    updated = result.update(
        {k: pd.Series([0.0], months[-1:]) for k in "ab"}
        | {"sum": pd.Series([6.0], pd.PeriodIndex(["2020Q1"], freq="Q"))}
    )
    assert not updated.surprises()["surprising"].any()
    assert updated.forecast(2)["sum"].isna().all(axis=None)


@pytest.mark.slow
def test_counts_add_up_at_their_future_exposures():
    rng, people = np.random.default_rng(0), pd.DataFrame({"a": [100.0] * 80, "b": 300.0})
    walk = 0.1 * rng.normal(size=(80, 1)).cumsum(0)
    Y = pd.DataFrame(rng.poisson(people * np.exp(walk)), columns=["a", "b"])
    result = smss.search_panel(Y, family="poisson", exposure=people, common="level", **RUN)
    future = pd.DataFrame({"a": [100, 1000], "b": [300, 300]})
    table = result.forecast(2, total=True, exposure=future)
    expected = np.exp(walk[-1]) * future.sum(axis=1)
    np.testing.assert_allclose(table["total"]["mean"], expected, rtol=0.1)
    assert (table["total"][["lower", "upper"]] % 1 == 0).all(axis=None)
    paths = result.forecast(12, draws=True)
    assert np.corrcoef(paths["a"].iloc[-1], paths["b"].iloc[-1])[0, 1] > 0.8
    new = pd.DataFrame({"a": [10 * Y["a"].iloc[-1]], "b": [10 * Y["b"].iloc[-1]]}, [80])
    updated = result.update(new, exposure={"a": 1000, "b": 300})
    assert updated.surprises()["surprising"].tolist() == [False, True]


@pytest.mark.slow
def test_a_common_autoregression_fades_in_the_users_units():
    rng, path = np.random.default_rng(0), np.zeros(200)
    for t in range(1, 200):
        path[t] = 0.7 * path[t - 1] + (0.3 if t == 199 else 0.1 * rng.normal())
    Y = 100 * np.exp(path[:, None] + 0.02 * rng.normal(size=(200, 3)))
    own = {"log": True, "autoregressive": 1, "volatility": True, "hold": {"level_varies": 0}}
    table = smss.search_panel(Y, common="autoregressive", **own, **RUN).forecast(
        6, total=True, quantiles=[0.5]
    )
    np.testing.assert_allclose(
        table["total"][0.5], 300 * np.exp(path[-1] * 0.7 ** np.arange(1, 7)), rtol=0.06
    )
    spread = np.log(table["total"]["upper"] / table["total"]["lower"]).iloc[0]
    assert spread == pytest.approx(3.92 * 0.1, rel=0.15)


@pytest.mark.slow
def test_common_events_are_listed_and_recur_together():
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    Y.loc[[5, 17, 29, 41, 53], ["a", "b", "c"]] += 15
    Y.loc[35:, "d"] += 12
    result = smss.search_panel(Y, common=[], breaks=["pulse", "level"], **RUN)
    common = result.common_breaks()
    assert common["time"].tolist() == [5, 17, 29, 41, 53]
    assert set(zip(common["kind"], common["series"], strict=True)) == {("pulse", ("a", "b", "c"))}
    assert result.breaks().loc["d", ["time", "kind"]].to_numpy().tolist() == [[35, "level"]]
    assert result.breaks(by_time=True)["b"]["pulse"][17] > 0.9
    assert "common event, 17: pulse in a, b and c" in result.summary()
    assert "events of d: a rise of" in result.summary()
    assert "events of a" not in result.summary()
    paths = result.forecast(12, draws=True)
    a, b = (paths[name].to_numpy().ravel() for name in "ab")
    assert np.mean(np.abs(b[a > 10] - 15) < 6) > 0.7
