"""Several series in one model through the command, and the pictures of its report."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
BRIEFLY = ["--num-warmup", "60", "--num-samples", "40", "--num-chains", "1", "--quiet"]
MODEL = ["--period", "none", "--common", "level", *BRIEFLY]

MONTHS = pd.date_range("2020", periods=39, freq="MS", name="month")
NAMES = ["North", "=$x^$", "<b>West"]
NOISE = np.random.default_rng(0).normal(size=(39, 4))
WHOLE = pd.DataFrame(3 * NOISE[:, :1].cumsum(0) * [1, 1, 0] + NOISE[:, 1:] + 50, MONTHS, NAMES)
WIDE = WHOLE[:36].round(2)


def long(wide):
    return wide.melt(var_name="region", value_name="cases", ignore_index=False)


@pytest.fixture
def write(tmp_path):
    def to_file(table, name="table.csv"):
        table.to_csv(tmp_path / name)
        return tmp_path / name

    return to_file


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("panel")
    long(WIDE).to_csv(folder / "long.csv")
    words = ["panel", folder / "long.csv", "--by", "region", "--save", folder / "panel.nc"]
    assert main([*map(str, words), *MODEL]) == 0
    return folder / "panel.nc"


@pytest.fixture(scope="module")
def result(saved):
    return smss.load(saved)


@pytest.fixture
def calls(monkeypatch, result):
    """The arguments that reach `search_panel`, `forecast` and `update`, which sample nothing."""
    seen, ahead = {}, result.forecast(2, total=True, quantiles=[0.5])

    def recording(name, answer):
        return lambda first, **others: seen.update({name: others, "first": first}) or answer

    monkeypatch.setattr(smss, "search_panel", recording("search", result))
    monkeypatch.setattr(smss.PanelResult, "forecast", recording("forecast", ahead))
    monkeypatch.setattr(smss.PanelResult, "update", recording("update", result))
    return seen


@pytest.fixture
def search(run, write, calls):
    """Run the command on a table, and return the series and the arguments of its search."""

    def call(table, *words):
        done = run("panel", write(table), *words)
        assert done.code == 0, done.err
        return calls["search"]

    return call


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (long(WIDE).sample(frac=1, random_state=1), ["--by", "region"]),
        (WIDE, []),
        (WIDE.assign(other=1), [word for name in NAMES for word in ("--column", name)]),
    ],
)
def test_long_and_wide_files_give_the_same_series(search, calls, table, words):
    search(table, *words)
    found = pd.DataFrame(calls["first"])[NAMES]
    assert len(calls["first"]) == 3
    pd.testing.assert_frame_equal(found, WIDE, check_freq=False, check_index_type=False)


def test_flags_set_the_arguments_of_their_names(search):
    quarterly = WIDE.assign(gdp=WIDE["North"][2::3])
    words = "--common level seasonal-change --aggregate gdp=sum --hold slope_varies=0 --df 4"
    words += " --model-prior beta-binomial --cycle 8 20 --num-harmonics 2 --breaks --seed 3"
    assert search(quarterly, *words.split(), "--interventions", "law=2021-02", "--quiet") == {
        "common": ["level", "seasonal_change"],
        "aggregate": {"gdp": "sum"},
        "hold": {"slope_varies": 0},
        "df": 4,
        "model_prior": "beta_binomial",
        "cycle": (8, 20),
        "num_harmonics": 2,
        "breaks": True,
        "seed": 3,
        "interventions": {"law": (pd.Timestamp("2021-02-01"), "level")},
        "progress_bar": False,
    }


def test_empty_last_rows_hold_the_future_of_each_series(search, calls):
    table = long(WIDE.reindex(MONTHS[:38]).round()).assign(people=np.arange(1.0, 115))
    table["price"] = table.index.month
    words = "--by region --family poisson --exposure people --regressors price --forecast 2"
    assert list(search(table, *words.split())["regressors"]) == ["price"]
    assert calls["forecast"]["regressors"]["price"].tolist() == [1, 2]
    assert np.ravel(calls["forecast"]["exposure"][NAMES[1]]).tolist() == [75, 76]


@pytest.mark.parametrize(
    ("table", "words", "message"),
    [
        (WIDE[["North"]], "", "needs two series or more"),
        (long(WIDE), "", "--by region"),
        (
            WIDE.assign(North=WIDE["North"].astype(object).replace(WIDE.iloc[3, 0], "x")),
            "",
            "North",
        ),
        (WIDE, "--total", "--total does not apply without --forecast"),
        (WIDE.assign(q=WIDE["North"][::3]), "--forecast 3 --total", "'q' has a lower one"),
        (WIDE, "--aggregate sum", "all have one frequency"),
        (WIDE, "--hold 1", "--hold takes NAME=VALUE"),
        (WIDE, "--table verdicts", "invalid choice"),
        (WIDE, "--family categorical", "cannot have --family categorical"),
        (
            long(WIDE).assign(x=range(108)),
            "--by region --regressors x",
            "regressor 'x' of '=$x^$' differs",
        ),
    ],
)
def test_faults_are_named_before_any_sampling(run, write, table, words, message):
    done = run("panel", write(table), *words.split())
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_a_saved_panel_is_forecast_with_its_total(run, saved, result):
    done = run("forecast", saved, "--steps", 2, "--total", "--interval", 0.8, "--format", "csv")
    table = pd.read_csv(io.StringIO(done.out), index_col=["series", "time"])
    assert list(table.index.unique("series")) == ["North", "'=$x^$", "<b>West", "total"]
    expected = result.forecast(2, total=True, interval=0.8)["total"]
    np.testing.assert_allclose(table.loc["total"][list(expected)], expected)


def test_json_has_the_tables_of_the_library(run, write, calls, result):
    found = json.loads(run("panel", write(WIDE), "--format", "json").out)
    assert [row["loads"] for row in found["sharing"]] == result.sharing["loads"].tolist()
    assert found["common"][0]["probability"] == result.common["probability"].iloc[0]
    assert found["finding"] == result._findings


@pytest.mark.parametrize(
    ("name", "head"),
    [("components", "series,time,"), ("common_components", "time,level.mean,")],
)
def test_tables_over_time_are_flat(run, write, calls, name, head):
    assert run("panel", write(WIDE), "--table", name, "--format", "csv").out.startswith(head)


@pytest.mark.parametrize(
    ("table", "words"), [(long(WHOLE[36:]), ["--by", "region"]), (WHOLE[36:].assign(other=1), [])]
)
def test_an_update_gets_the_new_rows_of_each_series(run, write, saved, calls, table, words):
    assert run("update", saved, write(table), *words).code == 0
    np.testing.assert_allclose(pd.DataFrame(calls["update"]["new"])[NAMES], WHOLE[36:])


def test_an_update_names_a_series_that_the_fit_lacks(run, write, saved):
    done = run("update", saved, write(long(WHOLE[36:].assign(East=1))), "--by", "region")
    assert done.code == 2
    assert "and not 'East'" in done.err


@pytest.mark.slow
def test_an_update_reports_what_was_surprising(run, write, saved):
    new = WHOLE[36:37].add([0, 0, 100])
    done = run("update", saved, write(new), "--format", "csv", "--quiet")
    table = pd.read_csv(io.StringIO(done.out), index_col="series")
    # The fit's 40 draws can give no smaller probability than this.
    assert np.isclose(table["probability"], 2 / 41).tolist() == [False, False, True]


def test_the_report_has_the_pictures_and_keeps_names_as_text(run, saved, tmp_path):
    assert run("forecast", saved, "--steps", 2, "--report", tmp_path / "r.html").code == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("<img") == 4
    assert "<b>" not in page
    assert "Forecast of &lt;b&gt;West" in page


def test_pictures_show_the_tables(result):
    _, loads, own = smss.plots.sharing(result, NAMES[::-1]).axes
    assert [label.get_text() for label in loads.get_yticklabels()] == NAMES[::-1]
    for ax, column in (loads, "loads"), (own, "own"):
        np.testing.assert_array_equal(ax.images[0].get_array()[::-1, 0], result.sharing[column])
    path = smss.plots.components(result).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(path, result.common_components()["level"]["mean"])
    shades = smss.plots.inclusion(result).axes[0].images[0].get_array()
    np.testing.assert_array_equal(shades.ravel(), result.inclusion["probability"])


def test_the_forecast_shows_chosen_series_and_the_total_of_all(result):
    axes = smss.plots.forecast(result, 2, series="North", total=True).axes
    assert [ax.get_title("left") for ax in axes] == ["North", "total"]
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), WIDE.sum(axis=1))
    with pytest.raises(ValueError, match="series must be some of"):
        smss.plots.forecast(result, 2, series="East")


def test_two_hundred_series_fit_on_a_page(result):
    sources = {f"s{number}": NAMES[number % 3] for number in range(200)}
    series = {name: result._draws.series[source] for name, source in sources.items()}
    loadings = result._draws.loadings["level"]
    loadings = {"level": {name: loadings[source] for name, source in sources.items()}}
    many = smss.PanelResult(replace(result._draws, series=series, loadings=loadings), None)
    figure = smss.plots.sharing(many)
    assert figure.get_figheight() < 12
    assert len(figure.axes[1].get_yticks()) <= 36
    likely = figure.axes[1].images[0].get_array()[:, 0] > 0.5
    assert (len(likely), np.count_nonzero(np.diff(likely))) == (200, 1)


@pytest.mark.parametrize(
    "name", ["models", "scales", "residuals", "breaks", "coefficients", "volatility", "covariance"]
)
def test_other_pictures_say_which_take_a_panel(result, name):
    with pytest.raises(TypeError, match="pictures of a panel are sharing"):
        getattr(smss.plots, name)(result)
