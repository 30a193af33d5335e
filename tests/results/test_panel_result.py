"""The result of several series: its tables, its joint forecasts, its file and its updates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from marks import ON_EVERY_PYTHON
from scipy.stats import norm

import smss_jax as smss
from smss_jax.posterior.panel_convergence import panel_warnings
from smss_jax.results.panel import PanelResult
from smss_jax.runtime.running import Stopped

# The panel that these tests share takes a minute to compile.
pytestmark = [*ON_EVERY_PYTHON, pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")]
RUN = {"num_warmup": 200, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
NAMES = ["north", 7, ("south", "east"), "contrary", "apart"]
LOADINGS = np.array([1.0, 1.0, 1.0, -0.7, 0.0])
NOISE = 0.3


def simulated(n=203):
    """Constant levels under a strong common noise; the last series has a walk and a law instead."""
    rng = np.random.default_rng(1)
    values = 10 + rng.normal(size=(n, 1)) * LOADINGS + NOISE * rng.normal(size=(n, 5))
    values[:, 4] += 0.2 * rng.normal(size=n).cumsum() + 4 * (np.arange(n) >= 100)
    index = pd.period_range("2000-01", periods=n, freq="M")
    return pd.DataFrame(values, index, pd.Index(NAMES, tupleize_cols=False))


WHOLE = simulated()
Y = WHOLE[:200].copy()
Y.iloc[-2:, 0] = np.nan


@pytest.fixture(scope="module")
def result():
    law = {"law": str(Y.index[100])}
    return smss.search_panel(Y, period=None, common=["level", "noise"], interventions=law, **RUN)


def under(table, name):
    """The columns of one series, whatever the type of its name."""
    return table.loc[:, [each == name for each in table.columns.get_level_values(0)]].droplevel(
        0, axis=1
    )


def test_the_tables_say_what_is_common_and_what_is_own(result):
    assert result.common.loc["noise", "probability"] > 0.99
    assert result.common.loc["level", "probability"] < 0.25
    noise, level = result.sharing.loc["noise"], result.sharing.loc["level"]
    assert list(noise.index) == NAMES
    assert list(noise["loads"] > 0.9) == list(LOADINGS != 0)
    np.testing.assert_allclose(noise["loading"][:4], LOADINGS[:4], atol=0.15)
    assert (noise["lower"] < noise["loading"])[:4].all()
    assert noise["own"].isna().all()
    assert list(level["own"] > 0.5) == [False] * 4 + [True]
    assert result.inclusion.loc[(7, "common_noise_present"), "probability"] > 0.99
    effects = result.effects().xs("law", level="effect")
    assert list(effects["probability"] > 0.9) == [False] * 4 + [True]


def test_a_series_that_loads_alone_has_the_component_as_its_own(result):
    """Of four draws, one has no loading, one has only the first series', and two have two."""
    loads = {"north": [0, 1, 1, 1], 7: [0, 0, 1, 1]}
    series = {}
    for name, own in result._draws.series.items():
        pattern = np.resize(loads.get(name, 0), own.sample_shape)
        sites = {"common_level_initial": 2.0 * pattern, "level_varies": 0 * pattern}
        series[name] = replace(own, parameters=own.parameters | sites)
    forged = PanelResult(replace(result._draws, series=series), result._model)
    assert forged.common.loc["level", "probability"] == 0.5
    table = forged.sharing.loc["level"]
    assert table["loads"].tolist() == [0.5, 0.5, 0, 0, 0]
    assert table["own"].tolist() == [0.25, 0, 0, 0, 0]
    assert table["loading"].fillna(0).tolist() == [2, 2, 0, 0, 0]


def test_paths_add_up_and_fill_a_ragged_end(result):
    parts = under(result.components(), "north").xs("mean", axis=1, level=1)
    np.testing.assert_allclose(parts.drop(columns="signal").sum(axis=1), parts["signal"])
    fitted = under(result.fitted(), "north")["mean"]
    np.testing.assert_allclose(fitted, parts["signal"])
    # The other series tell the common noise of the two months that are missing.
    assert np.abs(fitted - WHOLE["north"][:200]).iloc[-2:].max() < 3.5 * NOISE
    path = result.common_components()["noise"]["mean"]
    assert path.index.equals(Y.index)
    assert np.corrcoef(path, Y[7])[0, 1] > 0.9


def test_the_summary_says_it_in_words(result):
    text = result.summary()
    assert text.startswith("5 series, 998 observations and 2 missing; 2 chains of 1000 draws")
    assert "common level: absent" in text
    (line,) = (line for line in text.splitlines() if line.startswith("common noise: present"))
    assert all(word in line for word in ("north (", "7 (", "south/east (", "contrary (-0."))
    assert "apart (" not in line
    assert "own level: varies in apart" in text
    assert "<table" in result._repr_html_()


def test_the_summary_of_many_series_stays_short_and_says_a_note_once(result):
    draws = result._draws
    series = {
        f"{name}{k}": replace(own, notes=("A note on all.", f"A note on number {k}."))
        for k in range(40)
        for name, own in draws.series.items()
    }
    loadings = {c: dict.fromkeys(series, own["north"]) for c, own in draws.loadings.items()}
    text = PanelResult(replace(draws, series=series, loadings=loadings), result._model).summary()
    assert len(text.splitlines()) < 60
    assert max(map(len, text.splitlines())) < 400
    assert text.count("A note on all.") == 1
    assert "160 series (north0, 70, " in text
    assert "negatively 40 series (contrary0, " in text


def test_a_chain_that_is_stuck_is_named(result):
    draws = result._draws
    own = draws.series[7]
    stuck = replace(
        own, parameters=own.parameters | {"sigma": own.parameters["sigma"] + [[0], [1]]}
    )
    found = panel_warnings(replace(draws, series=draws.series | {7: stuck}))
    assert "R-hat is high for sigma of 7 (" in found[0]


def test_a_total_has_the_true_interval_and_independent_draws_do_not(result):
    three = NAMES[:3]
    table = result.forecast(6, total={"three": three, "hedged": ["north", "contrary"]})
    assert list(table.index) == list(pd.period_range(Y.index[-1] + 1, periods=6))
    widths = {k: (table[k]["upper"] - table[k]["lower"]).mean() for k in ("three", "hedged")}
    np.testing.assert_allclose(table["three"]["mean"], 30, atol=0.6)
    z = 2 * norm.ppf(0.975)
    # 200 values tell a standard deviation to 5%, and the sample's own is nearer still.
    assert widths["three"] == pytest.approx(z * np.sqrt(9 + 3 * NOISE**2), rel=0.12)
    assert widths["three"] == pytest.approx(z * Y.iloc[:-2, :3].sum(axis=1).std(), rel=0.04)
    assert widths["hedged"] == pytest.approx(z * np.sqrt(0.3**2 + 2 * NOISE**2), rel=0.12)
    np.testing.assert_allclose(table["three"]["mean"], sum(under(table, k)["mean"] for k in three))

    paths, rng = result.forecast(6, total={"three": three}, draws=True), np.random.default_rng(0)
    each = [under(paths, name).to_numpy() for name in three]
    np.testing.assert_allclose(paths["three"], sum(each))
    apart = np.quantile(sum(rng.permuted(x, axis=1) for x in each), [0.025, 0.975], axis=1)
    assert np.diff(apart, axis=0).mean() < 0.65 * widths["three"]


@pytest.mark.parametrize(
    ("total", "error", "message"),
    [
        ({"north": [7, "apart"]}, ValueError, "A series is called 'north'"),
        ({"some": ["west"]}, ValueError, "'some' has 'west', which is none"),
        ({"some": [7, 7]}, ValueError, "has 7 twice"),
        ({"some": "north"}, ValueError, "needs a list of series"),
        (["north", 7], TypeError, "total is True, False, or"),
    ],
)
def test_bad_totals_are_refused_by_name(result, total, error, message):
    with pytest.raises(error, match=message):
        result.forecast(1, total=total)


def test_arviz_stacks_the_series(result, tmp_path):
    posterior, draws = result.idata.posterior, result._draws
    assert posterior["level"].dims == ("chain", "draw", "time", "series")
    assert list(posterior["series"].values) == list(map(str, NAMES))
    apart = draws.series["apart"]
    np.testing.assert_array_equal(posterior["sigma"].sel(series="apart"), apart.parameters["sigma"])
    np.testing.assert_array_equal(posterior["level"][..., 4], apart.contributions.values["level"])
    shared = draws.shared["level"].contributions.values["level"]
    np.testing.assert_array_equal(posterior["shared_level"], shared)
    np.testing.assert_array_equal(result.idata.observed_data["y"], Y)
    short = result.to_arviz(paths=False)
    assert "time" not in short.posterior.dims
    short.to_netcdf(tmp_path / "idata.nc")


def test_arviz_1_gets_a_tree(result, monkeypatch):
    monkeypatch.setattr("arviz.__version__", "1.0.0")
    tree = result.to_arviz()
    assert isinstance(tree, xr.DataTree)
    assert tree["posterior_predictive"]["y"].dims == ("chain", "draw", "time", "series")


def test_ctrl_c_gives_the_draws_so_far(result, monkeypatch):
    def stop(model):
        raise Stopped(result._draws, 1000)

    monkeypatch.setattr("smss_jax.results.panel.sample_panel", stop)
    with pytest.raises(smss.Interrupted, match="after 1000 draws") as caught:
        smss.search_panel(Y, period=None, common=["level", "noise"])
    pd.testing.assert_frame_equal(caught.value.result.common, result.common)


def test_a_saved_panel_is_the_same(result, tmp_path):
    result.save(tmp_path / "panel.nc")
    loaded = smss.load(tmp_path / "panel.nc")
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.sharing, result.sharing)
    pd.testing.assert_frame_equal(loaded.components(), result.components())
    pd.testing.assert_frame_equal(loaded.forecast(3, total=True), result.forecast(3, total=True))
    with pytest.raises(TypeError, match="search_panel, which takes no model"):
        smss.load(tmp_path / "panel.nc", print)


def test_late_values_fill_a_ragged_end_and_are_judged_by_the_other_series(result):
    late = WHOLE["north"][198:200] + np.array([0, 6 * NOISE])
    updated = result.update({"north": late})
    table = updated.surprises().loc["north"]
    assert list(table.index) == list(late.index)
    assert table["surprising"].tolist() == [False, True]
    assert updated.summary().startswith("5 series, 1000 observations;")
    assert f"north, {late.index[1]}" in updated.summary()
    with pytest.raises(ValueError, match="Only a result of update"):
        result.surprises()


def test_a_loaded_panel_is_updated_as_a_fresh_fit_would_be(result, tmp_path):
    result.save(tmp_path / "panel.nc")
    new = WHOLE[197:].copy()
    new.iloc[-1, 1], new.iloc[-1, 3] = np.nan, 30
    updated = smss.load(tmp_path / "panel.nc").update(new)
    table = updated.surprises()
    assert len(table) == 2 + 14
    assert table["probability"].idxmin() == ("contrary", WHOLE.index[-1])
    law, both = {"law": str(Y.index[100])}, pd.concat([WHOLE[:197], new])
    fresh = smss.search_panel(
        both, period=None, common=["level", "noise"], interventions=law, **RUN
    )
    pd.testing.assert_frame_equal(updated.sharing, fresh.sharing)


def test_a_panel_without_breaks_says_so(result):
    with pytest.raises(ValueError, match="breaks=True"):
        result.breaks()
    with pytest.raises(ValueError, match="no common events"):
        result.common_breaks()
