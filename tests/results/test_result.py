import pickle
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import references
from scipy import stats
from series import COAL

import smss_jax as smss
from smss_jax.posterior.convergence import convergence_warnings, diagnose, probability_table

pytestmark = pytest.mark.filterwarnings("error::smss_jax.ConvergenceWarning")


@pytest.fixture(scope="module")
def coal():
    return smss.search(COAL.to_period("Q"), slab=1, progress_bar=False)


def test_tables(coal):
    assert list(coal.inclusion.index) == references.BASIC
    assert list(coal.inclusion) == ["probability", "mcse", "ess"]
    assert list(coal.models.iloc[0, :5]) == [0, 1, 0, 1, 0]
    assert coal.models.probability.is_monotonic_decreasing
    np.testing.assert_allclose(
        coal.models.probability @ coal.models[references.BASIC], coal.inclusion.probability
    )


def test_finding_in_words(coal):
    assert "seasonal pattern: present, fixed  [present 1.00" in coal.summary()
    assert "slope: present, varies" in repr(coal)
    assert "negligible" not in repr(coal)
    assert pickle.loads(pickle.dumps(coal)).summary() == coal.summary()


def test_components_add_up(coal):
    wide, narrow = coal.components(), coal.components(0.5)
    assert wide.index.equals(COAL.index.to_period("Q"))
    means = wide.xs("mean", axis=1, level=1)
    np.testing.assert_allclose(means[["level", "slope", "seasonal"]].sum(axis=1), means["signal"])
    assert (wide["signal"]["lower"] < narrow["signal"]["lower"]).all()


def test_idata_has_dates_and_agrees_with_arviz(coal):
    idata = coal.idata
    assert pd.Index(idata.posterior["time"]).equals(COAL.index)
    np.testing.assert_array_equal(idata.observed_data["y"], COAL)
    assert idata.sample_stats["acceptance_rate"].shape == (4, 2000)
    table = az.summary(idata, var_names=["sigma", "slope_varies"])
    for name in table.index:
        ours = diagnose(idata.posterior[name].to_numpy())[0]
        assert ours == pytest.approx(float(table["ess_bulk"][name]), rel=0.05)


def test_two_stated_errors_cover_a_rare_models_probability_nineteen_times_in_twenty():
    """The chains visit it seldom and stay a while. The plain binomial error misses 10% of runs."""
    rng, runs, chance = np.random.default_rng(0), 1500, 0.05
    fresh, stays = rng.random((runs, 4, 250)) < chance, rng.random((runs, 4, 250)) < 0.7
    draws = np.take_along_axis(fresh, np.maximum.accumulate(np.arange(250) * ~stays, 2), 2)
    table = probability_table(dict(enumerate(draws)))
    missed = (abs(table["probability"] - chance) > 2 * table["mcse"]).mean()
    assert abs(missed - 0.05) < 4 * np.sqrt(0.05 * 0.95 / runs)


def test_stuck_chains_warn_and_a_constant_does_not(coal):
    draws = coal._draws
    assert (draws.parameters["seasonal_present"] == 1).all()
    assert convergence_warnings(draws) == []
    stuck = np.repeat([[0], [1], [1], [1]], 2000, axis=1)
    (warning,) = convergence_warnings(
        replace(draws, parameters={**draws.parameters, "level_varies": stuck})
    )
    assert "chains disagree" in warning
    assert "level_varies" in warning


def test_a_short_run_warns(capsys):
    with pytest.warns(smss.ConvergenceWarning):
        result = smss.search(COAL, slab=1, num_warmup=0, num_samples=10)
    assert "Warning:" in result.summary()
    assert "sweep" in capsys.readouterr().err


def test_refit_holds_the_model(coal):
    refitted = coal.refit(1, num_samples=500)
    assert len(refitted.models) == 1
    assert list(refitted.models.iloc[0, :5]) == list(coal.models.iloc[1, :5])
    assert coal.refit({"seasonal_varies": 1}, num_samples=500).inclusion.probability.tolist() == [
        0,
        1,
        0,
        1,
        1,
    ]


def test_dic_matches_a_dense_likelihood(coal):
    """The best model has a fixed seasonal pattern and a varying slope."""
    draws, time = coal._draws.parameters, np.arange(92)
    own = np.all([draws[k] == v for k, v in zip(references.BASIC, [0, 1, 0, 1, 0], strict=True)], 0)
    sums = np.maximum(time[:, None] - time, 0)
    values, vectors = np.linalg.eigh(sums @ sums.T)

    def deviance(level, season, scale, sigma):
        residuals = COAL.to_numpy() - level - np.append(-season.sum(), season)[time % 4]
        return (
            -2
            * stats.norm.logpdf(residuals @ vectors, 0, np.sqrt(scale**2 * values + sigma**2)).sum()
        )

    points = [draws[k][own] for k in ("level_initial", "seasonal_initial", "slope_scale", "sigma")]
    points[2] = np.abs(points[2])
    average = np.mean([deviance(*point) for point in zip(*points, strict=True)])
    penalty = average - deviance(*(each.mean(0) for each in points))
    best = coal.dic().iloc[0]
    assert (best.dic, best.effective_parameters) == pytest.approx((average + penalty, penalty))
