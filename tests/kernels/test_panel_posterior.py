"""A panel with known variances, against a dense Gaussian and against statsmodels."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from marks import ON_EVERY_PYTHON
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import smss_jax as smss
from smss_jax.kernels.own_sites.targets import log_evidence
from smss_jax.kernels.panel import plan
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.panel.jointly import joint_of
from smss_jax.kernels.panel.sweep import begin
from smss_jax.posterior.convergence import diagnose_each
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.recording import Call

T = 12
LOADINGS, NOISE = np.array([1.0, -0.6, 1.7]), np.array([0.5, 0.8, 0.3])
PERSISTENCE, OWN = 0.7, np.array([0.2, 0.5, 0.4])
Y = np.random.default_rng(0).normal(size=(T, 3)).cumsum(0)
Y[:4, 0] = Y[-2:, 1] = Y[6] = np.nan
QUARTERS = np.array([0.3, np.nan, -2.0, 1.1])
LAGS = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))
FACTOR = PERSISTENCE**LAGS / (1 - PERSISTENCE**2)
WALK = np.minimum.outer(np.arange(1, T + 1), np.arange(1, T + 1))
CORRELATED = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]]) * np.outer(NOISE, NOISE)


def factor():
    return smss.autoregressive("factor", T, order=1, coefficients=[PERSISTENCE], scale=1.0)


def factor_model(y):
    numpyro.sample("y", dist.Normal(factor()[:, None] * LOADINGS, NOISE), obs=y)


def _means():
    common = factor()
    with numpyro.plate("series", 3):
        own = smss.level("level", T, initial=dist.Normal(0.0, 2.0), scale=OWN)
    return common, own + common[:, None] * LOADINGS


def mixed(y, quarters):
    common, means = _means()
    numpyro.sample("y", dist.Normal(means, NOISE), obs=y)
    numpyro.sample("quarters", dist.Normal(common.reshape(-1, 3).sum(1), 0.4), obs=quarters)


def correlated(y):
    numpyro.sample("y", dist.MultivariateNormal(_means()[1], CORRELATED), obs=y)


def dense(model):
    """The log likelihood, and the factor's posterior mean and covariance."""
    view, values = np.kron(LOADINGS[:, None], np.eye(T)), Y.T.ravel()
    rest = np.kron(CORRELATED if model is correlated else np.diag(NOISE**2), np.eye(T))
    if model is not factor_model:
        rest += block_diag(*(4 + scale**2 * WALK for scale in OWN))
    if model is mixed:
        view = np.vstack([view, np.kron(np.eye(4), np.ones(3))])
        values, rest = np.append(values, QUARTERS), block_diag(rest, 0.16 * np.eye(4))
    seen = ~np.isnan(values)
    view, covariance = view[seen], (view @ FACTOR @ view.T + rest)[seen][:, seen]
    gain = FACTOR @ view.T @ np.linalg.inv(covariance)
    likelihood = multivariate_normal(cov=covariance).logpdf(values[seen])
    return likelihood, gain @ values[seen], FACTOR - gain @ view @ FACTOR


def arguments(model):
    return (Y, QUARTERS) if model is mixed else (Y,)


def filtered(model):
    """The same three by the filter. A draw is affine in its normals, so its moments are exact."""
    traced = trace_panel(Call(model, arguments(model), {}))
    state, numbers = begin(traced, plan.panel_plan(traced, True), None, 0)
    source = [piece.name for piece in traced.shared].index("factor")

    @jax.jit
    def moments(chain, numbers):
        zeros = (
            [
                0 * own.params.coefficients[..., : m.layout.num_initial]
                for own, m in zip(*each, strict=True)
            ]
            for each in zip(chain, numbers.panel, strict=True)
        )
        joint, _ = joint_of(chain, numbers.panel, numbers.rows, PanelChain(*zeros), own=True)
        linear = joint.model()

        def path(normals):
            states = joint.split(*linear.draw(normals, linear.marginal())[:2])[0][source][1]
            return (joint.shared[source].loadings * states[1:]).sum(1)

        paths = jax.lax.map(path, np.eye(linear.num_normals + 1)[:, 1:])
        return log_evidence(linear, False), paths[0], (paths - paths[0]).T @ (paths - paths[0])

    return moments(state.chain, numbers)


@pytest.mark.parametrize("model", [mixed, pytest.param(correlated, marks=pytest.mark.slow)])
def test_the_likelihood_and_the_smoothed_states_are_those_of_a_dense_gaussian(model):
    for found, expected in zip(filtered(model), dense(model), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_a_dynamic_factor_model_with_gaps_agrees_with_statsmodels():
    peer = pytest.importorskip("statsmodels.tsa.statespace.dynamic_factor")
    smoothed = peer.DynamicFactor(Y, 1, 1).smooth([*LOADINGS, *NOISE**2, PERSISTENCE])
    likelihood, mean, covariance = filtered(factor_model)
    np.testing.assert_allclose(likelihood, smoothed.llf, rtol=1e-8)
    np.testing.assert_allclose(mean, smoothed.smoothed_state[0], rtol=1e-8)
    np.testing.assert_allclose(np.diag(covariance), smoothed.smoothed_state_cov[0, 0], rtol=1e-8)


@pytest.mark.parametrize(
    "joint",
    [pytest.param(True, marks=pytest.mark.slow), pytest.param(False, marks=ON_EVERY_PYTHON)],
)
def test_numpyros_mcmc_finds_that_posterior_by_either_path(joint, monkeypatch):
    if not joint:
        monkeypatch.setattr(plan, "MOST_JOINT", (-1, -1))
    mcmc = numpyro.infer.MCMC(
        smss.SMSS(mixed), num_warmup=100, num_samples=8000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), Y, QUARTERS)
    draws = mcmc.get_samples()
    assert draws["level"].shape == (8000, T, 3)
    np.testing.assert_allclose(
        draws["level"],
        draws["level_initial"][:, None] + OWN * np.swapaxes(draws["level_states"], 1, 2),
        atol=1e-12,
    )
    _, mean, covariance = dense(mixed)
    errors = (np.asarray(draws["factor"]) - mean) / np.sqrt(np.diag(covariance))
    for each in (*errors.T, *(errors.T**2 - 1)):
        effective = diagnose_each([each[None]])[0][0]
        assert effective > 300
        assert abs(each.mean()) < 4.5 * each.std() / np.sqrt(effective)


def test_the_kernel_refuses_what_a_panel_cannot_take():
    with pytest.raises(ValueError, match="Leave out init_params and steps"):
        smss.SMSS(mixed, steps=[smss.kernels.FFBS()]).init(
            jax.random.key(0), 1, None, (Y, QUARTERS), {}
        )
