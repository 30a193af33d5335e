"""The entry points, as a user meets them."""

import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import references
from scipy.special import betaln
from series import COAL, COAL_ARGS, QUICK, air_passengers, shared_series

import smss_jax as smss
from smss_jax.runtime import budget

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(92, 2)), COAL.index, ["a", "b"])


@pytest.fixture(scope="module")
def coal():
    return smss.search(COAL, **QUICK)


def assert_same_inclusion(one, other):
    error = np.hypot(one.inclusion.mcse, other.inclusion.mcse)
    assert ((one.inclusion.probability - other.inclusion.probability).abs() <= 4 * error).all()


def test_a_second_series_compiles_nothing(coal, compilations):
    y = pd.Series(np.random.default_rng(0).normal(size=92), COAL.index)
    y.iloc[5] = np.nan
    noise = smss.search(y, **{**QUICK, "num_samples": 321, "num_chains": 3})
    assert compilations == []
    assert noise.inclusion.probability["seasonal_present"] < 0.5
    assert coal.inclusion.probability["seasonal_present"] == 1


def test_the_seed_fixes_the_draws(coal):
    same, other = (smss.search(COAL, seed=seed, **QUICK) for seed in (0, 1))
    pd.testing.assert_frame_equal(same.components(), coal.components(), check_exact=True)
    assert not other.components().equals(coal.components())


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_do_not_matter(coal, factor, shift):
    moved = smss.search(COAL * factor + shift, **QUICK)
    assert_same_inclusion(moved, coal)
    signal = (moved.components()["signal"]["mean"] - shift) / factor
    np.testing.assert_allclose(signal, coal.components()["signal"]["mean"], atol=0.02)


def test_gaps_are_imputed(coal):
    y = COAL.mask(np.random.default_rng(0).random(92) < 0.3)
    y.iloc[[0, -1]] = np.nan
    filled = smss.search(y, **QUICK).components()["signal"]["mean"]
    assert (filled - COAL)[y.isna()].abs().mean() < 0.2


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    "values",
    [
        3 + 0.1 * np.arange(96),
        np.tile([1.0, 5, 2, 3], 24),
        np.append(walk := np.random.default_rng(0).normal(size=92).cumsum(), [walk[-1]] * 4),
    ],
    ids=["line", "pattern", "walk"],
)
def test_series_without_noise(values):
    result = smss.search(pd.Series(values[:92], COAL.index), **QUICK)
    assert "noise: negligible" in result.summary()
    found = pd.concat([result.components()["signal"], result.forecast(4)])
    np.testing.assert_allclose(found["mean"], values, atol=0.1 * values.std())
    assert ((found["lower"] - 1e-6 < values) & (values < found["upper"] + 1e-6)).all()


def test_one_odd_value():
    result = smss.search(pd.Series(np.arange(92) == 50, COAL.index), **QUICK)
    assert np.isfinite(result.components().to_numpy()).all()
    assert result.forecast(4)["mean"].abs().max() < 0.05


def test_held_indicators():
    result = smss.search(COAL, hold={"slope_varies": 0, "seasonal_varies": 1}, **QUICK)
    assert list(result.inclusion.probability[["slope_varies", "seasonal_varies"]]) == [0, 1]


@pytest.mark.parametrize(
    "prior",
    [pytest.param("beta_binomial", marks=pytest.mark.slow), 0.2, {"slope_varies": 0.1}],
    ids=str,
)
def test_priors_over_models_reweight_the_reference(prior):
    bits = np.array([list(map(int, key)) for key in references.UK_COAL_DEFAULT])
    if prior == "beta_binomial":
        ins = bits[:, :2].sum(1), bits[:, 2:].sum(1)
        weights = np.exp(betaln(1 + ins[0], 3 - ins[0]) + betaln(1 + ins[1], 4 - ins[1]))
    else:
        chances = np.array([0.5, 0.5, 0.5, 0.1, 0.5]) if isinstance(prior, dict) else prior
        weights = np.where(bits, chances, 1 - chances).prod(1)
    weights *= list(references.UK_COAL_DEFAULT.values())
    found = smss.search(COAL, model_prior=prior, num_samples=5000, progress_bar=False).inclusion
    assert (
        np.abs(found.probability - weights @ bits / weights.sum()) < 4 * found.mcse + 0.01
    ).all()


def test_interventions_and_regressors_in_the_users_units():
    time = np.arange(92)
    y = (
        0.1 * np.random.default_rng(1).normal(size=92)
        + (time >= 40)
        - 1.5 * (time == 60)
        + 0.3 * X["a"]
    )
    events = {"law": "1970-02-15", "strike": ("1975Q1", "pulse"), "turn": ("1978", "slope")}
    result = smss.search(y, interventions=events, regressors=X * [1e9, 1], **QUICK)
    found, posterior = result.inclusion.probability, result.idata.posterior
    assert (found[["law_present", "strike_present", "regression_present[a]"]] > 0.95).all()
    assert (found[["regression_present[b]", "regression_varies[a]"]] < 0.5).all()
    slope = posterior["regression_initial"].sel(regression_initial_dim="a") * 1e9
    for draws, truth in (
        (slope, 0.3),
        (posterior["law_initial"], 1),
        (posterior["strike_initial"], -1.5),
    ):
        assert abs(draws.mean() - truth) < 3 * draws.std()


@pytest.mark.slow
def test_forty_regressors():
    rng = np.random.default_rng(1)
    x, beta = rng.normal(size=(200, 40)), np.zeros((200, 40))
    beta[:, :3] = [1, -0.8, 0.6]
    beta[:, 3:5] = 0.15 * rng.normal(size=(200, 2)).cumsum(0)
    result = smss.search((x * beta).sum(1) + 0.5 * rng.normal(size=200), regressors=x, **QUICK)
    found = result.inclusion.probability
    present, varies = (
        found.filter(like=f"regression_{k}").to_numpy() for k in ("present", "varies")
    )
    assert list(np.flatnonzero(varies > 0.5)) == [3, 4]
    assert (present[:3] > 0.95).all()
    assert (present[5:] < 0.95).all()
    assert present[5:].mean() < 0.25


@pytest.mark.slow
def test_unknown_cycle_and_damping_are_recovered():
    rng, state, cycle = np.random.default_rng(0), 0j, []
    for _ in range(200):
        state = 0.93 * np.exp(2j * np.pi / 17) * state + rng.normal() + 1j * rng.normal()
        cycle.append(state.real)
    result = smss.search(cycle + rng.normal(size=200), cycle=(5, 40), damping=True, **QUICK)
    assert "cycle: present" in result.summary()
    for name, truth in (("cycle_period", 17), ("cycle_damping", 0.93)):
        draws = result.idata.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < truth / 2


@pytest.mark.parametrize("collapsed", [True, False])
@pytest.mark.slow
def test_unknown_autoregression_with_gaps(collapsed):
    rng, y = np.random.default_rng(0), np.zeros(120)
    for time in range(1, 120):
        y[time] = -0.7 * y[time - 1] + rng.normal()
    y[[3, 50]] = np.nan
    result = smss.search(y, autoregressive=1, collapsed=collapsed, **QUICK)
    draws = result.idata.posterior["autoregressive_coefficients"]
    assert abs(draws.mean() + 0.7) < 3 * draws.std() < 0.5
    assert result.dic().effective_parameters.notna().all()


@pytest.mark.slow
def test_calendar_effects_are_found_and_adjusted_for():
    y = air_passengers()
    result = smss.search(
        y, seasonal="harmonics", trading_days="single", holidays=["easter"], **QUICK
    )
    assert (
        result.inclusion.probability[["trading_days_present", "seasonal_varies[1]"]] > 0.5
    ).all()
    parts = result.components().xs("mean", axis=1, level=1)
    expected = y - parts[["seasonal", "trading_days", "easter"]].sum(axis=1)
    np.testing.assert_allclose(result.seasonally_adjusted()["mean"], expected)


@pytest.mark.slow
def test_weekly_and_yearly_periods_together():
    time = np.arange(1, 801)
    truth = np.sin(2 * np.pi * time / 365.25) + np.array([0, 1, 0, -2, 0, 1, 0])[time % 7]
    noise = 0.05 * np.random.default_rng(0).normal(size=800)
    y = pd.Series(truth + noise, pd.date_range("2020", periods=800))
    result = smss.search(y, num_harmonics=(3, 2), **{**QUICK, "num_samples": 100})
    assert list(
        result.inclusion.probability[["seasonal_present[7]", "seasonal_present[365.25]"]]
    ) == [1, 1]
    np.testing.assert_allclose(result.components()["seasonal"]["mean"], truth, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "states"), [("us_gasoline_weekly", 20), ("blog_pageviews_daily", 6)]
)
def test_weekly_and_daily_series_run_with_defaults(name, states):
    with warnings.catch_warnings():
        warnings.simplefilter("error", smss.ConvergenceWarning)
        result = smss.search(shared_series(name), progress_bar=False)
    assert "seasonal pattern: present" in result.summary()
    assert result._draws.parameters["seasonal_initial"].shape[-1] == states


def test_large_paths_are_thinned(coal, monkeypatch):
    monkeypatch.setattr(budget, "_PATH_BYTES", 2**20)
    result = smss.search(COAL, **QUICK)
    assert result.forecast(3).equals(coal.forecast(3))
    thinned = result.idata
    assert "level" not in thinned.posterior
    level = thinned.thinned_components["level"]
    np.testing.assert_array_equal(level, coal.idata.posterior["level"].sel(draw=level.draw))
    assert 1 < len(level.draw) < 500


def test_a_model_without_states_has_the_textbook_posterior():
    def model(y):
        mean = smss.regression("beta", X, initial=smss.Flat(), scale=None)
        numpyro.sample("y", dist.Normal(mean, 0.5), obs=y)

    result = smss.fit(model, COAL, **QUICK)
    draws = result.idata.posterior["beta_initial"].to_numpy().reshape(-1, 2)
    root = np.linalg.cholesky(X.T @ X) / 0.5
    standard = (draws - np.linalg.lstsq(X, COAL)[0]) @ root
    assert np.abs(standard.mean(0)).max() < 4 / np.sqrt(1000)
    assert np.abs(standard.std(0) - 1).max() < 4 / np.sqrt(2000)
    assert result.components().index.equals(COAL.index)
    assert result.inclusion.empty
    assert list(result.models.probability) == [1]
    assert "beta: present" in result.summary()


@pytest.mark.slow
@pytest.mark.ci
def test_collinear_regressors_warn():
    with pytest.warns(UserWarning, match=r"'regression\[a\]', 'regression\[b\]' are collinear"):
        result = smss.search(COAL, regressors=X.assign(b=2 * X["a"]), **QUICK)
    assert np.isfinite(result.components().to_numpy()).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "empty"),
        ([np.nan] * 9, {}, "missing"),
        ([3] * 9, {}, "constant"),
        (COAL.mask(COAL.index == "1961-04", np.inf), {}, "infinite at 1961-04-01"),
        ([1, 2], {}, "too short"),
        (COAL[:7], {}, "too short for a period of 4"),
        (["1", "2", "x", "4"], {}, "not a number at 2"),
        (X, {}, "2 columns"),
        (pd.concat([COAL, COAL[3:4]]), {}, "duplicate labels: 1960-10-01"),
        (
            pd.Series(
                range(4), pd.to_datetime(["2020-01-01", "2020-01-04", "2020-01-09", "2020-01-16"])
            ),
            {},
            "not equally",
        ),
        (COAL, {"period": 1}, "from 2 up"),
        (COAL, {"period": (4, 2)}, "frequency twice"),
        (COAL, {"seasonal": "fourier"}, "seasonal must be"),
        (COAL_ARGS[2], {"trading_days": True}, "no dates"),
        (COAL_ARGS[2], {"holidays": ["easter"]}, "no dates"),
        (COAL, {"interventions": {"law": "1990"}}, "'law' at 1990 is outside the sample"),
        (COAL, {"interventions": {"level": "1970"}}, "two sites"),
        (COAL, {"regressors": X.shift(1, "D")}, r"\['a', 'b'\] are on another index.*1960-01-01"),
        (COAL, {"regressors": X.to_numpy()[1:]}, "91 rows"),
        (COAL, {"regressors": X.assign(b=X["b"].shift())}, "'b' is missing.*1960-01-01"),
        (
            COAL,
            {"regressors": X.assign(b=1.0), "keep": ["regression"]},
            r"'level', 'regression\[b\]'",
        ),
        (COAL, {"keep": ["sesonal"]}, "sesonal"),
        (COAL, {"hold": {"slope": 1}}, "not among the indicators"),
        (COAL, {"slab": -1}, "slab must be"),
        (COAL, {"model_prior": 2}, "between 0 and 1"),
        (COAL, {"family": "gamma"}, "family"),
        (COAL, {"num_chains": 0}, "num_chains"),
        (COAL, {"num_samples": 10**12}, "GB"),
    ],
)
def test_bad_input_is_named_before_compiling(y, options, message, compilations):
    with pytest.raises((ValueError, MemoryError), match=message):
        smss.search(y, **options)
    assert not [name for name in compilations if "state" in name or "advance" in name]
