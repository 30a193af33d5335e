"""Regressors, seasons and events on which a sample has no information."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.results.findings import findings

pytestmark = [
    pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:The initial values of"),
]
SHORT = {"num_warmup": 50, "num_samples": 100, "num_chains": 1, "progress_bar": False}
INDEX = pd.period_range("2010", periods=40, freq="Q")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"tiny": 1e-9 * RNG.normal(size=40), "planned": 0.0, "fixed": 3.0}, INDEX)
X.iloc[-1, 1] = 1
Y = 5e9 * X["tiny"] + RNG.normal(size=40) + 10 * (INDEX >= "2015Q1")
EVENTS = {"strike": ("2012Q4", "pulse"), "late": "2019Q4", "early": "2010Q2", "law": "2014Q4"}
IDLE = ["strike", "late", "early", "regression[planned]", "regression[fixed]"]


def searched(gaps):
    y = Y.mask(gaps | (INDEX == "2010Q1"))
    return smss.search(y, regressors=X, interventions=EVENTS, **SHORT)


@pytest.fixture(scope="module")
def result():
    """No fourth quarter is observed. A shift in a gap is known from the values around it."""
    return searched(INDEX.quarter == 4)


def lines(result):
    return dict(line.split(": ", 1) for line in findings(result._draws) if ": " in line)


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


@pytest.mark.slow
@pytest.mark.ci
def test_the_finding_names_just_the_terms_without_information(result):
    found = lines(result)
    assert [name for name, words in found.items() if words == "no information"] == IDLE
    assert found["law"].startswith("present")
    assert found["regression[tiny]"].startswith("present")
    assert "no information on the season of 2010Q4, 2011Q4, 2012Q4 and others" in str(result)
    assert f"Note: The sample has no information on {', '.join(IDLE)}:" in str(result)


def test_the_tables_give_no_figure_that_is_only_the_priors(result):
    effects = result.effects()
    assert list(effects.index[effects["median"].isna()]) == IDLE
    assert list(result.verdicts()["verdict"])[1:] == ["no information"] * 2
    tables = {each.text.split()[0]: each.table for each in result._sections()}
    assert "strike_present" in result.inclusion.index
    assert "strike_present" not in tables["Inclusion"].index
    assert "law_present" in tables["Inclusion"].index


def test_the_plots_say_so(result):
    assert "strike (no information)" in titles(figure := smss.plots.components(result))
    assert "seasonal (no information at the crosses)" in titles(figure)
    assert "planned (no information)" in titles(smss.plots.coefficients(result))
    marked = ["no information" in each for each in titles(smss.plots.scales(result))]
    assert marked == [False] * 4 + [True] * 2
    assert "without 7 indicators" in titles(smss.plots.models(result))[0]
    texts = [[text.get_text() for text in ax.texts] for ax in smss.plots.inclusion(result).axes]
    assert [own.count("no information") for own in texts] == [5, 2]


@pytest.mark.slow
@pytest.mark.ci
def test_one_observed_season_says_nothing_of_a_pattern():
    assert lines(searched(INDEX.quarter != 3))["seasonal pattern"] == "no information"


def test_gaps_that_spare_every_season_cost_no_information():
    result = searched(INDEX.year == 2017)
    assert "season of" not in str(result)
    assert [k for k, words in lines(result).items() if words == "no information"] == IDLE[2::2]


def test_it_is_saved(result, tmp_path):
    result.save(tmp_path / "result.nc")
    assert str(smss.load(tmp_path / "result.nc")) == str(result)


def test_a_forecast_needs_the_size_of_what_the_sample_has_not_seen(result):
    future = {"tiny": [0, 0], "planned": [0, 1], "fixed": [3, 3]}
    with pytest.raises(ValueError, match="'late' changes at 2020Q1"):
        result.forecast(2, future, planned={"planned": 5})
