"""Intermittent, new and discontinued items; overdispersion; and true zeros under volatility."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import QUICK

import smss_jax as smss
from smss_jax.api.auto import choices
from smss_jax.api.search import search_request
from smss_jax.inference.model import Model
from smss_jax.specification.count_priors import trend_widths
from smss_jax.specification.new_items import zeros_before_start

pytestmark = [
    pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::smss_jax.DominatedMeanWarning"),
]


def dated(values, freq="MS"):
    return pd.Series(values, pd.date_range("2016", periods=len(values), freq=freq))


def lumpy(seed, n, share, size):
    rng = np.random.default_rng(seed)
    return rng.poisson(size, n) * (rng.random(n) < share)


def sales(rate, n, before=0, after=0):
    return np.pad(np.random.default_rng(n).poisson(rate, n), (before, after))


def model_of(y, edition=3, **arguments):
    request = search_request(y, arguments, "search")
    return Model(replace(request, arguments=replace(request.arguments, edition=edition)))


@pytest.mark.parametrize("seed", range(3))
def test_an_intermittent_item_is_forecast_near_its_average(seed):
    y = dated(lumpy(seed, 120, 0.15, 8), "W")
    result = smss.auto(y, progress_bar=False)
    assert result.forecast(26)["mean"].between(y.mean() / 2, 2 * y.mean()).all()
    assert "intermittent" in str(result)


@pytest.mark.parametrize(("rate", "n"), [(60, 4), (7, 14)])
def test_a_new_item_is_forecast_near_its_sales(rate, n):
    y = dated(sales(rate, n, before=70 - n))
    result = smss.search(y, family="poisson", **QUICK)
    assert result.forecast(12)["mean"].between(rate / 2, 2 * rate).all()
    assert not result.fitted()["mean"].iloc[:-n].any()
    assert f"The series begins at {y.index[-n].date()}." in str(result)


def test_a_discontinued_item_is_forecast_near_zero():
    result = smss.search(dated(sales(12, 55, after=15)), family="poisson", period=None, **QUICK)
    assert result.forecast(12)["mean"].max() < 1


def test_an_epidemic_keeps_its_growth():
    rates = np.exp(0.1 * np.arange(77))
    y = dated(np.random.default_rng(0).poisson(rates[:70]), "D")
    ahead = smss.search(y, family="poisson", period=None, **QUICK).forecast(7)
    np.testing.assert_allclose(ahead["mean"], rates[70:], rtol=0.15)


def test_only_zeros_that_later_counts_rule_out_precede_a_start():
    assert zeros_before_start(sales(20, 6, before=30) * 1.0) == 30
    assert not any(zeros_before_start(lumpy(seed, 60, 0.1, 30) * 1.0) for seed in range(500))
    # Little exposure explains them just as well.
    assert not zeros_before_start(sales(20, 6, before=30) * 1.0, np.r_[[1e-3] * 30, [1] * 6])


def test_a_start_is_left_to_an_intervention_to_the_papers_priors_and_to_older_results():
    y = dated(sales(20, 30, before=30))
    assert model_of(y, family="poisson").traced.system.seen.sum() == 30
    for kept in ({"interventions": {"launch": y.index[30]}}, {"slab": 1}, {"edition": 2}):
        assert model_of(y, family="poisson", **kept).traced.system.seen.all()


def test_an_older_result_keeps_its_slabs():
    old = model_of(dated(sales(3, 60)), edition=2, family="poisson", period=None)
    np.testing.assert_allclose(old.traced.system.priors.scale[1:], [0.1, 1, 0.1])


@given(st.integers(0, 999), st.integers(4, 400), st.floats(0.02, 0.2), st.floats(1, 100))
def test_the_mean_of_rare_sales_exists_as_far_ahead_as_the_sample_is_long(seed, n, share, size):
    counts = lumpy(seed, n, share, size) * 1.0
    if n * share > 1 and (counts > 0).mean() < 0.15:
        walk, _, bend = trend_widths(counts)
        assert (n - 1) * walk**2 < 1
        assert n**3 / 3 * bend**2 < 1


def test_auto_keeps_the_season_of_an_item_that_sells_at_one_time_of_year():
    december = dated(sales(15, 48) * (np.arange(48) % 12 == 11))
    assert "period" not in choices({"y": december})
    assert choices({"y": dated(lumpy(0, 48, 0.1, 15))})["period"] is None
    assert "period" not in choices({"y": dated(lumpy(0, 48, 0.1, 15)), "keep": ["seasonal"]})


def conversions(wobble, walk=0.0):
    rng = np.random.default_rng(0)
    trials = rng.integers(15_000, 25_000, 100)
    log_odds = -1.5 + wobble * rng.normal(size=100) + walk * rng.normal(size=100).cumsum()
    y = dated(rng.binomial(trials, 1 / (1 + np.exp(-log_odds))), "W")
    return {"y": y, "family": "binomial", "trials": trials, "period": None}


def test_auto_allows_for_overdispersion_where_there_are_several_trials():
    assert choices(conversions(0.1))["overdispersion"]
    assert "overdispersion" not in choices({"y": dated(sales(1, 40) > 0)})


@pytest.mark.slow
@pytest.mark.ci
def test_the_check_for_overdispersion_gives_advice_that_helps():
    check = smss.search(**conversions(0.1), **QUICK).checks().loc["overdispersion"]
    assert check["failed"]
    assert check["remedy"] == "overdispersion=True"
    mended = smss.search(**conversions(0.1), overdispersion=True, **QUICK)
    assert not mended.checks().loc["overdispersion", "failed"]
    assert "overdispersion: present  [" in str(mended)
    assert "level: present, fixed  [" in str(mended)


@pytest.mark.slow
@pytest.mark.ci
def test_a_rate_that_wanders_is_not_overdispersed():
    wandering = conversions(0, walk=0.05)
    assert not smss.search(**wandering, **QUICK).checks().loc["overdispersion", "failed"]
    inclusion = smss.search(**wandering, overdispersion=True, **QUICK).inclusion["probability"]
    assert inclusion["overdispersion_varies"] < 0.5 < inclusion["level_varies"]


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "negative_binomial"])
def test_overdispersion_is_refused_where_it_means_nothing(family):
    with pytest.raises(ValueError, match="overdispersion needs family"):
        smss.search([0, 1, 1, 0, 1, 0], family=family, overdispersion=True)


def rainfall():
    rng = np.random.default_rng(1)
    return dated(rng.exponential(6, 300) * (rng.random(300) < 0.35), "D")


def test_zeros_are_gaps_under_volatility_only_at_the_centre_of_the_rest():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=300) * (np.arange(300) % 10 > 0)
    series = {"rain": rainfall(), "flows": np.where(returns, returns + 1.5, 0), "returns": returns}
    series["degrees"] = rng.normal(0, 4, 300).round()
    systems = {
        k: model_of(y, period=None, volatility=True).traced.system for k, y in series.items()
    }
    assert {k: v.seen.sum() for k, v in systems.items() if not v.seen.all()} == {"returns": 270}
    older = model_of(rainfall(), edition=2, period=None, volatility=True)
    assert older.traced.system.seen.sum() == (rainfall() > 0).sum()


@pytest.mark.slow
@pytest.mark.ci
def test_rainfall_under_volatility_keeps_its_mean():
    y = rainfall()
    result = smss.search(y, period=None, volatility=True, **QUICK)
    assert abs(result.forecast(1)["mean"].iloc[0] - y.mean()) < 2 * y.sem()
    # The heaviest rain lies beyond the reach of the mixture, and must not hold the chain back.
    assert result.idata.sample_stats["correction_rate"].mean("draw").min() > 0.2
