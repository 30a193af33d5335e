"""Searches of counts, proportions, categories and series with outliers."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from series import QUICK

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")

N = 60
YEARS = pd.date_range("1950", periods=N, freq="YS")
STATIC = {"slope_present": 0, "level_varies": 0, "slope_varies": 0}
GAPS = np.isin(np.arange(N) % 10, (0, 5, 9))
"""30%, with the first and the last."""


def with_gaps(values):
    table = pd.Series(values, YEARS) if np.ndim(values) == 1 else pd.DataFrame(values, YEARS)
    table = table.astype(object if table.to_numpy().dtype.kind in "OU" else float)
    table[GAPS] = np.nan
    return table


def assert_matches(band, exact):
    """Within four errors of a 2.5% quantile from 1,000 effective draws."""
    expected = [exact.mean(), *exact.interval(0.95)]
    np.testing.assert_allclose(band.iloc[-1], expected, atol=0.35 * exact.std(), rtol=0)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("rate", [0.01, 3, 1e6, 3e9])
def test_a_constant_rate_has_a_gamma_posterior(rate, compilations):
    rng = np.random.default_rng(0)
    exposure = pd.Series(rng.uniform(0.5, 2, N), YEARS)
    y = with_gaps(rng.poisson(rate * exposure) if rate > 1 else np.arange(N) == 31)
    options = QUICK | {"num_samples": 3000}
    result = smss.search(y, family="poisson", exposure=exposure[::-1], hold=STATIC, **options)
    assert_matches(result.fitted(), stats.gamma(y.sum(), scale=1 / exposure[~GAPS].sum()))
    assert result.idata.sample_stats["correction_rate"].mean() > 0.3
    compilations.clear()
    smss.search(2 * y, family="poisson", exposure=3 * exposure, **QUICK)
    assert not compilations


def test_huge_counts_that_wander():
    rng = np.random.default_rng(0)
    rates = 3e9 * np.exp(0.05 * rng.normal(size=N).cumsum())
    result = smss.search(pd.Series(rng.poisson(rates), YEARS), family="poisson", **QUICK)
    assert result.inclusion.probability["level_varies"] == 1
    assert 0.6 < np.std((result.fitted()["mean"] - rates) / np.sqrt(rates)) < 1.4


@pytest.mark.parametrize("trials", [1, 3e9])
@pytest.mark.slow
def test_a_constant_probability_has_a_beta_posterior(trials):
    y = with_gaps(np.random.default_rng(0).binomial(int(trials), 0.7, N))
    options = QUICK | {"num_samples": 2000}
    result = smss.search(y, family="binomial", trials=trials, hold=STATIC, **options)
    assert_matches(result.fitted(), stats.beta(y.sum(), y.count() * trials - y.sum()))


@pytest.mark.slow
def test_constant_shares_have_a_dirichlet_posterior():
    counts = np.random.default_rng(0).multinomial(20, [0.2, 0.5, 0.3], N)
    y = with_gaps(counts).set_axis(["a", "b", "<c>"], axis=1)
    result = smss.search(y, family="multinomial", hold=STATIC, **QUICK | {"num_samples": 2000})
    for name, total in y.sum().items():
        assert_matches(result.fitted()[name], stats.beta(total, y.sum().sum() - total))
    assert "against the category b" in result.summary()
    assert list(result.idata.observed_data["category"]) == list(y)


@pytest.mark.slow
def test_categories_find_the_one_that_shifts():
    rng, after = np.random.default_rng(0), np.arange(N) >= 30
    chances = softmax(np.c_[np.zeros(N), 6 * after - 3, np.zeros(N)], axis=1)
    y = with_gaps([rng.choice(["dry", "rain", "snow"], p=row) for row in chances])
    result = smss.search(
        y,
        family="categorical",
        baseline="dry",
        interventions={"move": "1980"},
        hold={**STATIC, "snow.move_present": 0},
        **QUICK,
    )
    assert list(result.effects().index) == ["rain.move"]
    assert result.effects().lower["rain.move"] > 1
    np.testing.assert_allclose(result.fitted().xs("mean", axis=1, level=1).sum(axis=1), 1)
    assert (result.components()["dry.signal"] == 0).all(axis=None)


@pytest.mark.slow
def test_overdispersion_is_measured():
    y = np.random.default_rng(0).negative_binomial(2, 2 / 52, N)
    result = smss.search(with_gaps(y), family="negative_binomial", **QUICK)
    low, high = np.quantile(result.idata.posterior["dispersion"], [0.005, 0.995])
    assert 0.1 < low < 0.5 < high < 1.5
    assert "dispersion: " in result.summary()
    with pytest.raises(ValueError, match="Student t"):
        result.outliers()
    with pytest.raises(ValueError, match="normal observations"):
        result.dic()


@pytest.mark.slow
@pytest.mark.ci
def test_outliers_are_named_and_leave_the_level_alone():
    y = np.random.default_rng(0).uniform(-1.5, 1.5, N)
    y[[13, 41]] = 30, -1e4
    result = smss.search(with_gaps(y), family="student_t", df=4, **QUICK)
    assert list(result.outliers().index) == list(YEARS[[13, 41]])
    assert (result.outliers().weight < 0.02).all()
    assert "outliers: 1963-01-01, 1991-01-01\n" in result.summary()
    assert result.fitted()["mean"].abs().max() < 0.5


@pytest.mark.slow
def test_own_sites_beside_counts_with_gaps():
    x = np.random.default_rng(0).normal(size=N)
    y = with_gaps(np.random.default_rng(1).poisson(20 * np.exp(0.3 * x)))

    def model(y):
        effect = numpyro.sample("effect", dist.Normal(0, 1))
        level = smss.level("level", N, initial=smss.Flat(), scale=None)
        numpyro.sample("y", dist.Poisson(jnp.exp(level + effect * x)), obs=y)

    draws = smss.fit(model, y.to_numpy(), **QUICK).idata.posterior["effect"]
    assert abs(draws.mean() - 0.3) < 4 * draws.std() < 0.2


COUNTS = pd.Series(np.arange(N) % 3, YEARS)


def in_1960(value, series=COUNTS):
    return series.where(YEARS.year != 1960, value)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (in_1960(-1), {"family": "poisson"}, "1960-01-01.* is negative"),
        (in_1960(1.5), {"family": "negative_binomial"}, "1960-01-01.* is fractional"),
        (
            in_1960(3),
            {"family": "binomial", "trials": 2},
            "1960-01-01.* above its number of trials",
        ),
        (COUNTS, {"family": "bernoulli"}, "1952-01-01.* above its number of trials"),
        (COUNTS, {"family": "poisson", "exposure": in_1960(0)}, "1960-01-01.* exposure is zero"),
        (COUNTS, {"family": "poisson", "exposure": dict(in_1960(-1))}, "exposure is -1.0 at 1960"),
        (COUNTS, {"family": "poisson", "exposure": in_1960(np.nan)}, "exposure is nan at 1960"),
        (COUNTS, {"family": "poisson", "exposure": COUNTS[1:]}, "another index"),
        (COUNTS, {"family": "binomial", "trials": [2, 2]}, "2 rows and y has 60"),
        (0 * COUNTS, {"family": "poisson"}, "no bound on the initial values of 'level'"),
        (COUNTS, {"family": "poisson", "period": 3, "keep": "seasonal"}, "no bound.*'seasonal'"),
        (COUNTS, {"exposure": 2}, "exposure does not apply to family='gaussian'"),
        (COUNTS, {"family": "poisson", "trials": 2}, "trials does not apply"),
        (COUNTS, {"family": "poisson", "link": "probit"}, "link of 'poisson'"),
        (COUNTS, {"family": "student_t", "df": 0}, "df must be a positive number"),
        (COUNTS, {"family": "gamma"}, "family must be one of"),
        (COUNTS, {"family": "categorical", "baseline": 7}, "baseline must be one of"),
        (in_1960(0.5), {"family": "categorical"}, "not a whole number at 1960"),
        (["a"] * 9, {"family": "categorical"}, "from 2 to 30 categories"),
        (COUNTS, {"family": "multinomial"}, "a column for each category"),
        (pd.DataFrame({"a": COUNTS, "b": 0}), {"family": "multinomial"}, r"\['b'\] never occur"),
        (pd.DataFrame({"a": in_1960(-1), "b": 2}), {"family": "multinomial"}, "1960.* is negative"),
    ],
)
def test_refusals(y, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        smss.search(y, **options)
    assert not [name for name in compilations if "state" in name or "advance" in name]
