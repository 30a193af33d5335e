"""Forecasts, files and updates of users' models of several series."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")]
RUN = {"num_warmup": 300, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
MONTHS = pd.date_range("2000-01-01", periods=153, freq="MS")
SIZES, CORRELATION, STEP, GAIN = np.array([3.0, 5.0]), 0.9, 0.5, 2.0


def width(table):
    return (table["upper"] - table["lower"]).to_numpy()


def two_measures(Y, x):
    """An own site is a loading, others set the noise's sizes and correlation, and one an offset."""
    trend = smss.level("trend", len(Y), initial=smss.Flat(), scale=STEP)
    gain = numpyro.sample("gain", dist.Normal(GAIN, 0.1))
    effect = numpyro.sample("effect", dist.HalfNormal(20.0))
    sizes = numpyro.sample("sizes", dist.HalfNormal(10.0).expand([2]).to_event(1))
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    covariance = jnp.outer(sizes, sizes) * (rho + (1 - rho) * jnp.eye(2))
    mean = jnp.stack([trend + effect * x, gain * trend], 1)
    numpyro.sample("y", dist.MultivariateNormal(mean, covariance), obs=Y.to_numpy())


@pytest.fixture(scope="module")
def measured():
    rng = np.random.default_rng(0)
    x, trend = rng.normal(size=153), STEP * rng.normal(size=153).cumsum()
    noise = rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], 153) * SIZES
    whole = pd.DataFrame({"a": trend + 10 * x, "b": GAIN * trend}, MONTHS) + noise
    Y = whole[:150].copy()
    Y.iloc[-1, 1] = np.nan
    return smss.fit(two_measures, Y, x[:150], **RUN), whole, x


@pytest.mark.ci
def test_own_sites_and_correlated_noise_reach_the_forecast(measured):
    result, _, _ = measured
    paths = result.forecast(2, x=[0.0, 3.0], total=True, draws=True)
    assert list(paths.index) == list(MONTHS[150:152])
    a, b, posterior = paths["a"].iloc[0], paths["b"].iloc[0], result.idata.posterior
    assert (paths["a"].iloc[1] - a).mean() == pytest.approx(
        3 * posterior["effect"].values.mean(), abs=0.4
    )
    # The law of total variance, from the draws of the last state and of the sites.
    last, gain = (np.ravel(x) for x in (posterior["trend"][..., -1], posterior["gain"]))
    sizes, rho = np.concatenate(posterior["sizes"].values), np.ravel(posterior["rho"])
    noise = np.mean((sizes**2).sum(1) + 2 * rho * sizes.prod(1))
    variance = np.var((1 + gain) * last) + STEP**2 * np.mean((1 + gain) ** 2) + noise
    assert paths["total"].iloc[0].std() == pytest.approx(np.sqrt(variance), rel=0.05)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(CORRELATION, abs=0.05)
    assert result.common.loc["trend", "probability"] == 1
    assert "common trend: present; it is in a and b" in result.summary()
    assert "sizes[1]" in result.summary()
    with pytest.raises(ValueError, match="Pass them as x="):
        result.forecast(2)


@pytest.mark.ci
def test_the_fit_of_a_series_leaves_out_the_noise_of_the_other(measured):
    result, _, _ = measured
    posterior = result.idata.posterior
    expected = (posterior["gain"] * posterior["trend"]).mean(["chain", "draw"])
    np.testing.assert_allclose(result.fitted()["b"]["mean"], expected, atol=1e-8)


@pytest.mark.ci
def test_a_loaded_fit_forecasts_once_it_has_its_model(measured, tmp_path):
    result, whole, x = measured
    result.save(path := tmp_path / "panel.nc")
    assert smss.load(path).summary() == result.summary()
    with pytest.raises(ValueError, match=r"smss.load\(path, model\)"):
        smss.load(path).forecast(2, x=[0, 0])
    with pytest.raises(ValueError, match="In 'b': The model has other data"):
        smss.load(path, two_measures, whole[:150] * [1, 2], x[:150])
    again = smss.load(path, two_measures).forecast(2, x=[0, 0])
    pd.testing.assert_frame_equal(again, result.forecast(2, x=[0, 0]))


def test_an_update_judges_a_late_value_by_the_noise_given_the_other_series(measured):
    result, whole, x = measured
    table = result.update(whole[149:], x=x[150:]).surprises()
    assert [len(table.loc[name]) for name in "ab"] == [3, 4]
    late, ahead = width(table.loc["b"])[:2] / (2 * 2.576)
    assert late == pytest.approx(SIZES[1] * np.sqrt(1 - CORRELATION**2), rel=0.3)
    assert ahead == pytest.approx(SIZES[1], rel=0.3)


def regions(count, region, time):
    """A long table of counts, with a level for each region about a shared trend."""
    n = int(time.max()) + 1
    trend = smss.level("trend", n, initial=None, scale=dist.HalfNormal(0.2))
    with numpyro.plate("region", 3):
        level = smss.level("level", n, initial=dist.Normal(5.0, 3.0), scale=None)
    numpyro.sample("y", dist.Poisson(jnp.exp(trend[time] + level[time, region])), obs=count)


def test_a_long_table_is_forecast_at_the_rows_that_are_given():
    rng, (time, region) = np.random.default_rng(0), np.divmod(np.arange(180), 3)
    rates = np.array([100, 300, 900]) * np.exp(0.05 * rng.normal(size=(60, 1)).cumsum(0))
    result = smss.fit(regions, rng.poisson(rates).ravel() * 1.0, region, time, **RUN)
    assert result.idata.posterior["level"].dims == ("chain", "draw", "time", "region")
    rows = {"region": [0, 1, 2, 0, 1], "time": [60, 60, 60, 61, 61]}
    table = result.forecast(2, total={"two": ["y[0]", "y[1]"]}, **rows)
    means = table.xs("mean", axis=1, level=1)
    np.testing.assert_allclose(means.iloc[0], [*rates[-1], rates[-1, :2].sum()], rtol=0.1)
    assert means.iloc[1].isna().tolist() == [False, False, True, False]
    with pytest.raises(ValueError, match=r"adds 'y\[2\]' to 'y\[0\]'"):
        result.forecast(2, total=True, **rows)


def growing(Y):
    trend = smss.level("trend", len(Y), initial=smss.Flat(), scale=1.0)
    sizes = numpyro.sample("sizes", dist.LogNormal(0.0, 0.1).expand([len(Y)]).to_event(1))
    numpyro.sample("y", dist.Normal(trend[:, None], sizes[:, None]), obs=Y)


def test_own_sites_that_grow_with_time_are_refused_by_name():
    Y = np.random.default_rng(0).normal(size=(8, 2))
    result = smss.fit(growing, Y, **RUN | {"num_warmup": 10, "num_samples": 10})
    with pytest.raises(ValueError, match=r"\['sizes'\] grow with time"):
        result.forecast(2)
