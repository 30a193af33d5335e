"""Time-varying regressions and systems of them."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from series import QUICK

import smss_jax as smss
from smss_jax.posterior.convergence import convergence_warnings, diagnose

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")

N = 150
DATES = pd.date_range("1980", periods=N, freq="QS")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(3, 2, (N, 3)), DATES, ["drifts", "steady", "idle"])
DRIFT = np.sin(np.arange(N) / 25)
NOISE = RNG.normal(size=N)
Y = 10 + DRIFT * (X.drifts - 3) + 0.8 * X.steady + NOISE
VERDICTS = ["constant", "varying", "constant", "zero"]


@pytest.fixture(scope="module")
def result():
    return smss.tvp(Y, X, **QUICK)


def test_verdicts_and_paths(result):
    assert list(result.verdicts().verdict) == VERDICTS
    assert (
        "beta, varying: drifts\nbeta, constant: intercept, steady\nbeta, zero: idle"
        in result.summary()
    )
    paths = result.coefficients()
    assert ((paths.drifts.lower < DRIFT) & (paths.drifts.upper > DRIFT)).mean() > 0.85
    means = paths.xs("mean", axis=1, level=1)
    np.testing.assert_allclose((means * X.assign(intercept=1)).sum(axis=1), result.fitted()["mean"])
    assert list(result.idata.posterior["beta_scale_dim"]) == ["intercept", *X]


@pytest.mark.parametrize(("factor", "shift", "stretch"), [(1e9, 0, 1), (1e-9, 0, 1), (1, 1e9, 1e9)])
def test_units_change_nothing(result, factor, shift, stretch, compilations):
    other = smss.tvp(factor * Y + shift, X.assign(steady=stretch * X.steady), **QUICK)
    assert not [name for name in compilations if "advance" in name]
    assert list(other.verdicts().verdict) == VERDICTS
    ours, theirs = (each._draws.parameters["beta_initial"][..., 2] for each in (result, other))
    error = ours.std() * np.sqrt(2 / diagnose(ours)[0])
    assert abs(theirs.mean() * stretch / factor - ours.mean()) < 4 * error


def test_gaps_and_structural_zeros(result):
    gaps = np.isin(np.arange(N) % 10, (0, 5, 9))
    other = smss.tvp(Y.mask(gaps), X, zeros="steady", constant=["drifts"], **QUICK)
    paths = other.coefficients()
    assert (paths.steady == 0).all(axis=None)
    assert paths.drifts["mean"].nunique() == 1
    assert np.isfinite(other.fitted()).all(axis=None)


def test_a_column_without_information_differs_from_one_held_at_zero():
    with pytest.warns(UserWarning, match="never observed"):
        found = smss.tvp(Y, X.assign(steady=2.0), zeros="idle", **QUICK).verdicts()
    assert list(found.verdict[["steady", "idle"]]) == ["no information", "zero"]


def test_absent_dates_and_a_constant_intercept(result):
    other = smss.tvp(
        Y.drop(DATES[70]), X.drop(DATES[70]) + 100, constant="intercept", zeros=None, **QUICK
    )
    assert abs(other.fitted()["mean"].iloc[70] - Y.mean()) < 3 * Y.std()
    assert other.effects().empty


def test_collinear_columns_are_named_and_share_their_effect(result):
    with pytest.warns(UserWarning, match=r"'beta\[steady\]', 'beta\[idle\]' are collinear"):
        found = smss.tvp(Y, X.assign(idle=X.steady), **QUICK).verdicts().average
    assert found.steady + found.idle == pytest.approx(result.verdicts().average.steady, abs=0.03)
    assert min(found.steady, found.idle) > 0.2


@pytest.mark.slow
def test_no_effects_at_all_over_twenty_seeds():
    noise = pd.Series(NOISE, DATES)
    runs = [smss.tvp(noise, X, **QUICK | {"seed": seed}) for seed in (*range(20), 0)]
    assert all(list(run.verdicts().verdict) == ["constant", *["zero"] * 3] for run in runs)
    sigmas = np.array([run._draws.parameters["sigma"] for run in runs])
    np.testing.assert_array_equal(sigmas[0], sigmas[-1])
    assert diagnose(np.concatenate(sigmas[:-1]))[1] < 1.01


@pytest.mark.slow
def test_more_regressors_than_rows():
    x = np.random.default_rng(1).normal(size=(25, 30))
    with pytest.warns(UserWarning, match="collinear"):
        found = smss.tvp(3 * x[:, 4] + 0.3 * NOISE[:25], x, progress_bar=False).verdicts()
    assert found.average[4] == pytest.approx(3, abs=0.3)
    assert found.average.drop(4).abs().max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        smss.Lasso(),
        smss.TripleGamma(),
        smss.Horseshoe(),
        smss.SpikeSlab(0.3),
        dist.InverseGamma(0.1, 1e-5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_every_prior_finds_the_drift(prior):
    other = smss.tvp(Y, X, prior, zeros="idle", progress_bar=False)
    assert "Warning" not in other.summary()
    assert list(other.verdicts().verdict[["drifts", "idle"]]) == ["varying", "zero"]
    assert np.corrcoef(other.coefficients().drifts["mean"], DRIFT)[0, 1] > 0.95


@pytest.mark.slow
def test_counts():
    counts = np.random.default_rng(1).poisson(200 * np.exp(0.1 * (Y - 10)))
    other = smss.tvp(counts, X, family="poisson", exposure=100, **QUICK)
    assert other.verdicts().verdict.drifts == "varying"
    assert other.verdicts().average.steady == pytest.approx(0.08, abs=0.02)


SDS = np.exp(np.sin(np.arange(400) / 40))
RETURNS = np.random.default_rng(2).normal(size=(400, 3))
RETURNS[:, 0] *= SDS
RETURNS[:, 1] += np.linspace(-1, 1, 400) * RETURNS[:, 0]


def returns_model(y):
    numpyro.sample("y", dist.Normal(0, smss.volatility("h", len(y))), obs=y)


def test_exact_zeros_are_gaps_in_any_units():
    y = RETURNS[:, 0] * (np.arange(400) % 10 > 0)
    zeros, gaps, small = (
        smss.fit(returns_model, each, **QUICK) for each in (y, np.where(y, y, np.nan), 1e-4 * y)
    )
    assert "40 values are exactly zero" in zeros.summary()
    pd.testing.assert_frame_equal(zeros.components(), gaps.components())
    paths = [np.log(each.components()["h"]["mean"]) for each in (zeros, small)]
    assert np.corrcoef(paths[0], np.log(SDS))[0, 1] > 0.9
    assert np.abs(paths[1] - np.log(1e-4) - paths[0]).max() < 0.06


@pytest.mark.slow
def test_volatility_in_a_search():
    found = smss.search(
        RETURNS[:, 0] + 5 * (np.arange(400) >= 200),
        interventions={"law": 200},
        volatility=True,
        **QUICK,
    )
    assert found.effects().lower["law"] < 5 < found.effects().upper["law"]
    assert np.corrcoef(found.components()["volatility"]["mean"], SDS)[0, 1] > 0.85


@pytest.mark.slow
def test_cholesky_sv_follows_a_changing_correlation(compilations):
    table = pd.DataFrame(1e-2 * RETURNS, columns=["a", "b", "<c>"])
    table.iloc[7, 0], table.iloc[9, 0] = np.nan, 0
    system = smss.cholesky_sv(table, **QUICK)
    assert compilations.count("jit(_advance)") == 1
    slopes = np.linspace(-1, 1, 400)
    truth = slopes * SDS / np.hypot(slopes * SDS, 1)
    assert np.abs(system.correlation()["a"].xs("b", level=1) - truth).mean() < 0.12
    np.testing.assert_allclose(system.covariance(at=63), system.covariance().loc[63])
    assert system.covariance(at=63).loc["a", "a"] == pytest.approx(1e-4 * SDS[63] ** 2, rel=0.5)
    assert list(system.verdicts().verdict) == ["varying", "zero", "zero"]
    assert "Note on a: 1 values are exactly zero" in system.summary()
    assert "Note on b: 1 values are left out" in system.summary()
    assert system.equations["b"].idata.posterior["beta_states"].shape[-1] == 1
    for name, matters in {"a": False, "b": True}.items():
        draws = system.equations[name]._draws
        stuck = {"beta_initial_shrinkage": np.arange(2.0).repeat(50).reshape(2, 50)}
        assert bool(convergence_warnings(replace(draws, parameters=stuck))) == matters


@pytest.mark.slow
def test_var_recovers_impulse_responses():
    transition, impact = np.array([[0.6, 0.0], [0.4, 0.5]]), np.array([[1.0, 0], [0.5, 2]])
    values = np.zeros((400, 2))
    for time, shock in enumerate(np.random.default_rng(3).normal(size=(399, 2))):
        values[time + 1] = 1 + transition @ values[time] + impact @ shock
    system = smss.tvp_var(
        pd.DataFrame(values, columns=["x", "z"]), lags=2, zeros={"x": ["z.l1", "z.l2"]}, **QUICK
    )
    found = system.impulse_responses(4, interval=0.999)
    exact = np.array([np.linalg.matrix_power(transition, k) @ impact for k in range(5)])
    lower, upper = (
        found.xs(k, axis=1, level=2).to_numpy().reshape(5, 2, 2) for k in ("lower", "upper")
    )
    assert ((lower <= exact.swapaxes(1, 2)) & (exact.swapaxes(1, 2) <= upper)).all()
    assert (upper - lower).max() < exact.max()
    assert (found["z"]["x"] == 0).all(axis=None)
    scores = system.scores(3, num_warmup=100, num_samples=200).score
    errors = np.linalg.solve(impact, (values[-3:] - 1 - values[-4:-1] @ transition.T).T)
    np.testing.assert_allclose(scores, -np.log(4 * np.pi) - (errors**2).sum(0) / 2, atol=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smss.tvp(Y, X, prior="lasso"), "A prior of tvp must be"),
        (lambda: smss.tvp(Y, X, prior=smss.DoubleGamma(shape=0)), "shape of 'beta' must lie"),
        (lambda: smss.tvp(Y, X, prior=smss.Lasso(shrinkage=dist.Normal())), "all its mass"),
        (lambda: smss.tvp(Y, X, prior=smss.DoubleGamma(shape=1e4)), "use dist.Normal"),
        (lambda: smss.tvp(Y, X.to_numpy(), zeros=7), r"\[7\] are not among"),
        (lambda: smss.tvp(Y, X, zeros=["price"]), r"\['price'\] are not among"),
        (lambda: smss.tvp(Y, X.assign(intercept=1)), "intercept=False"),
        (lambda: smss.tvp(Y, None, intercept=False), "no regressor"),
        (lambda: smss.tvp(Y, X.where(X > -1)), "missing or infinite at row"),
        (lambda: smss.tvp(Y > 12, X, volatility=True, family="bernoulli"), "needs family"),
        (lambda: smss.tvp_var(X, lags=0), "lags must be"),
        (lambda: smss.tvp_var(X, zeros={"idle": ["idle.l2"]}), "equation of 'idle'.*not among"),
        (lambda: smss.cholesky_sv(Y), "a column for each series"),
        (lambda: smss.cholesky_sv(X.assign(idle=0)), "equation of 'idle'.*constant"),
        (
            lambda: smss.fit(
                lambda y: numpyro.sample("y", dist.Normal(0, smss.volatility("h", N) ** 2), obs=y),
                NOISE,
            ),
            "must be the standard deviation",
        ),
        (lambda: smss.volatility("h", N, mean=0, persistence=1), "persistence of 'h' must lie"),
    ],
)
def test_refusals(call, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not [name for name in compilations if "state" in name or "advance" in name]
