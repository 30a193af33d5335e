"""Forecasts, against closed forms and against a second route: the same times as gaps."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.stats import kstest, norm
from series import COAL, QUICK, nile

import smss_jax as smss
from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.indexes import grid_of
from smss_jax.calendars.regressors import holiday_regressors, trading_day_regressors
from smss_jax.posterior.convergence import diagnose
from smss_jax.posterior.predictive import in_sample
from smss_jax.results.backtest import crps
from smss_jax.runtime import limits

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
slow = pytest.mark.slow
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(64, 2)), pd.date_range("2001", periods=64, freq="QS"), ["a", "b"])
ETA = 0.08 * RNG.normal(size=64).cumsum() + 0.3 * X["a"] + np.tile([0.3, 0, -0.3, 0], 16)
Y = ETA + 0.1 * RNG.normal(size=64)


@pytest.fixture(scope="module")
def coal():
    return smss.search(np.exp(COAL), log=True, **QUICK)


@pytest.fixture(scope="module")
def regression():
    return smss.tvp(Y[:60], X[:60], **QUICK)


def known_level(n, y):
    level = smss.level("level", n, initial=smss.Flat(), scale=1469.1**0.5)
    numpyro.sample("y", dist.Normal(level, 15099**0.5), obs=y)


@pytest.fixture(scope="module")
def river():
    return smss.fit(known_level, 100, nile(), **QUICK | {"num_samples": 10_000})


def test_a_local_level_has_the_textbook_forecast(river):
    paths = river.forecast(5, draws=True)
    assert list(paths.index) == list(range(1971, 1976))
    # The last level has the variance 4032.158, and the paths share their shocks.
    steps = np.arange(1, 6)
    covariance = 4032.158 + 1469.1 * np.minimum.outer(steps, steps) + 15099 * np.eye(5)
    standard = np.linalg.solve(np.linalg.cholesky(covariance), paths - 798.370293)
    assert np.abs(standard.mean(1)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.cov(standard) - np.eye(5)).max() < 4 / np.sqrt(10_000)
    table = river.forecast(5, interval=0.8, quantiles=[0.5])
    assert list(table) == ["mean", "lower", "upper", 0.5]
    shares = norm.cdf(table.T, 798.370293, np.sqrt(np.diag(covariance))).T
    np.testing.assert_allclose(shares, [[0.5, 0.1, 0.9, 0.5]] * 5, atol=4 * 0.5 / np.sqrt(20_000))


def test_a_backtest_forecasts_from_the_past_alone(river, compilations):
    found = river.backtest(2, [1899, 1950], num_samples=5000)
    assert compilations == []
    mean, variance, filtered = nile().iloc[0], 15099, {}
    for year, value in nile().iloc[1:].items():
        filtered[year], variance = (mean, variance + 1469.1 + 15099), variance + 1469.1
        mean += variance / (variance + 15099) * (value - mean)
        variance *= 15099 / (variance + 15099)
    for (origin, step), row in found.forecasts.iterrows():
        mean, sd = filtered[origin][0], np.sqrt(filtered[origin][1] + 1469.1 * (step - 1))
        z = (row["value"] - mean) / sd
        exact = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        assert row["value"] == nile()[origin + step - 1]
        assert row[["mean", "crps"]].tolist() == pytest.approx([mean, exact], abs=4 * sd / 100)
        lower, upper = row["lower"], row["upper"]
        assert [lower, upper] == pytest.approx(mean + [-1.96, 1.96] * sd[None], abs=4 * 0.027 * sd)
        outside = max(lower - row["value"], row["value"] - upper, 0)
        assert row["coverage"] == (outside == 0)
        assert row["interval_score"] == pytest.approx(upper - lower + 40 * outside)
    assert 0 < found.scores.loc["all", "coverage"] == found.forecasts["coverage"].mean() < 1


def test_crps_is_its_definition():
    paths, value = RNG.normal(size=(50, 1)), 0.3
    expected = np.abs(paths - value).mean() - np.abs(paths - paths.T).mean() / 2
    assert crps(paths, np.array([value]))[0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.ci
def test_impact_finds_a_known_effect(regression):
    shifted = Y[:60] + 1.0 * (np.arange(60) >= 52)
    shifted.iloc[55] = np.nan
    found = smss.tvp(shifted, X[:60], **QUICK).impact("2014")
    assert found.table.index.equals(X.index[52:60])
    total = found.totals.loc["cumulative"]
    assert 2 < total["lower"] < 7 < total["upper"]
    assert total["mean"] == pytest.approx(found.table["pointwise"]["mean"].sum())
    assert "raised with probability" in repr(found)
    # The counterfactual has seen nothing of what followed.
    assert found.table["counterfactual"].equals(regression.impact("2014").table["counterfactual"])


@slow
def test_an_event_in_the_model_is_no_part_of_its_counterfactual():
    after = pd.Series(np.arange(64) >= 52, X.index, float)
    options = {"interventions": {"law": "2014"}, "regressors": X.assign(b=after), **QUICK}
    with pytest.warns(UserWarning, match="collinear"):
        found = smss.search(Y + after, **options).impact("law").totals.loc["average"]
    assert 0.3 < found["lower"] < 1 < found["upper"] < 1.7


def test_logs_are_reported_in_the_original_units(coal):
    logs = smss.search(COAL, **QUICK)
    paths = coal.forecast(4, draws=True)
    assert paths.index.equals(pd.date_range("1983", periods=4, freq="QS"))
    errors = np.log(paths).mean(axis=1) - logs.forecast(4)["mean"]
    assert errors.abs().max() < 4 * 0.2 * np.sqrt(2 / 1000)
    np.testing.assert_allclose(coal.forecast(4)["mean"], paths.mean(axis=1), rtol=0.002)
    np.testing.assert_allclose(coal.fitted()["mean"], np.exp(logs.fitted()["mean"]), rtol=0.03)
    np.testing.assert_allclose(coal.idata.observed_data["y"], np.exp(COAL))
    ratios = coal.seasonally_adjusted()["mean"] * coal.components()["seasonal"]["mean"]
    np.testing.assert_allclose(ratios, np.exp(COAL), rtol=0.01)
    with pytest.raises(ValueError, match=r"y is 0 at 1960-07-01.* no log"):
        smss.search(COAL.mask(COAL.index == "1960-07-01", 0), log=True)


@slow
def test_logs_and_levels_are_compared_as_densities_of_the_same_values(coal):
    options = {"training": 8, "num_draws": 1000, "progress_bar": False}
    logs = smss.search(COAL, **QUICK)
    gap = smss.evidence(logs, **options).log_evidence - smss.evidence(coal, **options).log_evidence
    assert gap == pytest.approx(COAL[8:].sum(), abs=0.1)


def test_posterior_predictive_draws_scatter_as_the_noise(coal):
    new = np.log(coal.idata.posterior_predictive["y"].to_numpy())
    errors = (new - coal._draws.effects["signal"]) / coal._draws.parameters["sigma"][..., None]
    assert kstest(errors.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    "whole",
    [
        *(
            pd.date_range("2020-01-15", periods=30, freq=freq)
            for freq in ("MS", "ME", "QS-FEB", "QE", "YE", "W", "D", "B", "h", "15min")
        ),
        pd.date_range("2020-03-01", periods=30, tz="Europe/Rome"),
        pd.date_range("2020", periods=30, freq="MS") + pd.Timedelta(days=14),
        *(pd.period_range("2020", periods=30, freq=freq) for freq in ("M", "Q", "Y", "W", "h")),
        pd.Index(range(1900, 2050, 5)),
        pd.Index(1949 + np.arange(30) / 4),
        pd.to_timedelta(np.arange(30), "h"),
    ],
    ids=lambda index: str(getattr(index, "freqstr", index.dtype)),
)
def test_labels_continue_as_they_were_given(whole):
    for given in (whole[:24], whole[:24].delete(5), whole[:24][::-1]):
        if whole.dtype.kind != "f" and (whole.dtype.kind != "i" or given[0] == 1900):
            assert list(grid_of(given)[0].following(6)) == list(whole)
    assert list(grid_of(whole[:24])[0].following(6)) == list(whole)


def test_gaps_at_the_end_and_newest_first(coal):
    backwards = smss.search(np.exp(COAL)[::-1], log=True, **QUICK)
    assert backwards.forecast(2).equals(coal.forecast(2))
    gappy = smss.search(COAL.mask(COAL.index.year == 1982), **QUICK).forecast(1)
    assert gappy.index[0] == pd.Timestamp("1983")


def test_future_regressors_are_matched_by_name_and_date(regression):
    found = regression.forecast(4, X[60:])
    assert ((found["lower"] < Y[60:]) & (Y[60:] < found["upper"])).all()
    for same in (X[["b", "a"]][::-1].assign(c="text"), X[60:].reset_index(drop=True)):
        assert regression.forecast(4, X=same).equals(found)
    assert smss.tvp(Y[:60], X, **QUICK).forecast(4).equals(found)


def test_scenarios_share_their_start_and_their_shocks(regression):
    one = regression.forecast(4, X[60:], draws=True)
    other = regression.forecast(4, X[60:] + np.outer([0, 0, 1, 0], [1, 0]), draws=True)
    assert ((one == other).all(axis=1) == [True, True, False, True]).all()
    assert (other - one).iloc[2].mean() == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"needs the values of \['a', 'b'\]"),
        ({"regressors": X[60:63]}, "no row for 2016-10-01"),
        ({"regressors": X[60:63].reset_index(drop=True)}, "3 rows, and the forecast has 4"),
        ({"regressors": X[60:].to_numpy()}, "matched by name"),
        ({"regressors": X[["a"]]}, "matched by name"),
        ({"regressors": X.mask(X["b"].iloc[62] == X)}, "'b' is missing or infinite at 2016-07"),
        ({"regressors": X, "exposure": 3}, r"no future values of \['exposure'\]"),
        ({"regressors": X, "interval": 95}, "probability such as"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_futures_are_named(regression, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regression.forecast(**{"steps": 4} | arguments)


@slow
def test_calendar_effects_are_extended_unasked():
    dates = pd.date_range("2000", periods=132, freq="MS")
    grid = grid_of(dates).grid
    days = trading_day_regressors("t", grid, False).to_numpy() @ [1, 0, 0, 0, 2, -1]
    easter = holiday_regressors("e", grid, "easter", None, Calendar())[0]["easter"].to_numpy()
    truth = pd.Series(days + 5 * easter, dates)
    y = truth[:96] + 0.01 * RNG.normal(size=96)
    result = smss.search(y, trading_days=True, holidays=["easter"], **QUICK)
    np.testing.assert_allclose(result.forecast(36)["mean"], truth[96:], atol=0.05)


@slow
@pytest.mark.parametrize("length", [364, 365])
def test_a_weekly_pattern_keeps_its_phase(length):
    truth = pd.Series(np.resize([0, 1, 5, 2, 8, 3, 4], 380), pd.date_range("2023", periods=380))
    found = smss.search(truth[:length] + 1e-3 * RNG.normal(size=length), **QUICK).forecast(14)
    np.testing.assert_allclose(found["mean"], truth[found.index], atol=0.01)


def assert_same_distribution(forecast, as_gaps):
    """Draws with the axes (chain, draw, time) have the same distribution function."""
    for time in range(forecast.shape[-1]):
        for edge in np.quantile(as_gaps[..., time], [0.05, 0.5, 0.95]):
            below = [each[..., time] <= edge for each in (forecast, as_gaps)]
            error = np.linalg.norm([x.std() / np.sqrt(diagnose(x)[0]) for x in below])
            assert abs(below[0].mean() - below[1].mean()) <= 4 * error, (time, edge)


LONG = QUICK | {"num_samples": 3000}
SIZES = pd.Series(RNG.integers(5, 30, 64), X.index)
COUNTS = pd.Series(RNG.poisson(SIZES * np.exp(ETA)), X.index)
SUCCESSES = pd.Series(RNG.binomial(SIZES, norm.cdf(ETA)), X.index)


@slow
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"damping": True, "autoregressive": 2, "regressors": X}),
        (Y, {"family": "student_t", "volatility": True, "period": None}),
        (COUNTS, {"family": "negative_binomial", "exposure": SIZES}),
        (SUCCESSES, {"family": "binomial", "trials": SIZES, "link": "probit", "period": None}),
        (SUCCESSES % 3, {"family": "categorical", "period": None, "baseline": 1}),
    ],
    ids=["dynamics", "volatility", "counts", "proportions", "categories"],
)
def test_a_forecast_is_what_the_sampler_imputes(y, options):
    future = {k: v[60:] for k, v in options.items() if k in ("exposure", "trials")}
    paths = smss.search(y[:60], **options, **LONG).forecast(4, draws=True, **future)
    imputed = in_sample(smss.search(y[:60].reindex(y.index), **options, **LONG)._draws)
    assert_same_distribution(paths.to_numpy().T.reshape(2, -1, 4), imputed.simulate(RNG)[..., 60:])


def own_model(frame, weights):
    rate = numpyro.sample("rate", dist.LogNormal(0, 0.5))
    sigma = numpyro.sample("sigma", dist.Exponential(5.0))
    level = smss.level("level", len(frame), initial=smss.Flat(), scale=dist.Normal(0, 0.2))
    mean = level + 0.3 * jnp.tanh(rate * frame["a"].to_numpy())
    numpyro.sample("y", dist.Normal(mean, sigma * weights), obs=frame["y"].to_numpy())


@slow
def test_a_model_with_sites_of_its_own():
    frame, weights = X.assign(y=Y, note="unused"), np.linspace(0.5, 1.5, 64)
    result = smss.fit(own_model, frame[:60], weights[:60], **LONG)
    paths = result.forecast(4, frame=X[["a"]], weights=weights[60:], draws=True)
    imputed = smss.fit(own_model, frame.assign(y=Y[:60]), weights, **LONG).idata
    assert_same_distribution(
        paths.to_numpy().T.reshape(2, -1, 4), imputed.posterior_predictive["y"].to_numpy()[..., 60:]
    )
    with pytest.raises(ValueError, match="future values of 'weights'"):
        result.forecast(4, frame=X)
    with pytest.raises(ValueError, match="future values of the column 'a' of 'frame'"):
        result.forecast(4, weights=1)
    assert result.backtest(1, 1, num_samples=200).forecasts["coverage"].tolist() == [1]


def test_a_model_that_cannot_run_longer_is_refused(river):
    values = nile().to_numpy()
    with pytest.raises(ValueError, match="must take the series"):
        smss.fit(lambda: known_level(100, values), **QUICK).forecast(1)

    def centred_inside(y):
        known_level(len(y), y - np.arange(len(y)).mean())

    with pytest.raises(ValueError, match="past numbers change"):
        smss.fit(centred_inside, values, **QUICK).forecast(1)


@slow
def test_shares_and_sizes():
    table = pd.DataFrame(RNG.multinomial(50, [0.2, 0.3, 0.5], 40), columns=["a", "b", "c"])
    result = smss.search(table, family="multinomial", **QUICK)
    shares = result.forecast(2).xs("mean", axis=1, level=1)
    np.testing.assert_allclose(shares, [[0.2, 0.3, 0.5]] * 2, atol=0.05)
    counts = result.forecast(2, trials=[10, 70], draws=True)
    assert ((counts["a"] + counts["b"] + counts["c"]).T == [10, 70]).all(axis=None)
    rates = smss.search(COUNTS, family="poisson", exposure=SIZES, **QUICK)
    with pytest.raises(ValueError, match="exposure changes"):
        rates.forecast(2)
    assert rates.forecast(2, exposure=[0, 1])["upper"].iloc[0] == 0


@slow
def test_a_var_is_forecast_jointly(tmp_path):
    slopes, impact = np.array([[0.6, 0.2], [0.0, 0.7]]), np.array([[1.0, 0], [0.8, 0.6]])
    values = np.zeros((400, 2))
    for time in range(1, 400):
        values[time] = 1 + slopes @ values[time - 1] + impact @ RNG.normal(size=2)
    values[-2], values[-1] = [7, 8], np.nan
    result = smss.tvp_var(pd.DataFrame(values, columns=["$x$", "a/b"]), **QUICK)
    paths = result.forecast(1, draws=True)
    first = np.vstack([paths["$x$"].loc[400], paths["a/b"].loc[400]])
    # Two steps on from the last full row. Slopes from 400 values have errors of about 0.04.
    np.testing.assert_allclose(first.mean(1), 1 + slopes @ (1 + slopes @ [7, 8]), atol=0.9)
    noise = impact @ impact.T
    np.testing.assert_allclose(np.cov(first), noise + slopes @ noise @ slopes.T, rtol=0.3)
    result.save(tmp_path / "var.nc")
    loaded = smss.load(tmp_path / "var.nc")
    assert loaded.forecast(3).equals(result.forecast(3))
    assert loaded.summary() == result.summary()
    assert result.equations["$x$"].one_step()["residual"].std() == pytest.approx(1, abs=0.15)


@slow
def test_a_long_series_with_many_states_is_thinned_and_forecast():
    time = np.arange(5024)
    truth = np.sin(2 * np.pi * time / 50.5)
    y = truth[:5000] + 0.1 * RNG.normal(size=5000)
    options = {"num_warmup": 30, "num_samples": 200, "num_chains": 2, "progress_bar": False}
    result = smss.search(y, period=50.5, num_harmonics=24, **options)
    assert result._draws.states.stride > 1
    np.testing.assert_allclose(result.forecast(24)["mean"], truth[5000:], atol=0.1)


def test_a_request_beyond_memory_is_refused_with_its_size(coal, compilations):
    draws = limits.physical_memory() // 100
    with pytest.raises(MemoryError, match=r"need about [\d.]+ GB"):
        smss.search(COAL, num_samples=draws)
    with pytest.raises(ValueError, match="at most 100,000 steps"):
        coal.forecast(10**9)
    assert compilations == []
