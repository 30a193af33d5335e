"""The move of one coefficient at a time, with its initial value integrated out."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, SEEN, N, X, check, geweke

import smss_jax as smss
from smss_jax.kernels import CoefficientMove
from smss_jax.kernels.steps import coefficient_move

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")


def every_partner():
    """Initial values with a Student t slab, with a mean, with a shrinkage prior, and none."""
    maybe = smss.SpikeSlab(0.3, 0.3)
    initials = smss.SpikeSlab(1.0, 0.3, df=3), dist.Normal(0.5, 0.7), smss.Lasso(shrinkage=2.0)
    return sum(
        smss.regression(f"beta{k}", 0.5 * X[:, 2 * k : 2 * k + 3], initial=initial, scale=maybe)
        for k, initial in enumerate([*initials, None])
    )


def normal(y=None):
    numpyro.sample("y", dist.Normal(every_partner(), 0.7).mask(SEEN), obs=y)


def counts(y=None):
    """With the slope, the collapsed move filters in blocks."""
    maybe = smss.SpikeSlab(0.1)
    eta = every_partner() + smss.slope("slope", N, initial=maybe, scale=maybe)
    numpyro.sample("y", dist.Binomial(6, logits=eta).mask(SEEN), obs=y)


@pytest.mark.slow
@pytest.mark.ci
def test_the_step_alone():
    """In a sweep the collapsed move draws the initial values again, which would hide a fault."""
    check(normal, CoefficientMove(normal))


@pytest.mark.slow
def test_a_sweep_with_another_family():
    check(counts, smss.SMSS(counts), chains=5000, data=np.arange(N))


@pytest.mark.slow
def test_wrong_odds_of_an_initial_value_fail(monkeypatch):
    def model(y=None):
        maybe, prior = smss.SpikeSlab(1.0), smss.Lasso(shrinkage=8.0)
        eta = smss.regression("beta", X[:, :1], initial=maybe, scale=prior)
        numpyro.sample("y", dist.Normal(eta, 0.7).mask(SEEN), obs=y)

    def wrong(*given, right=coefficient_move._partners):
        partner = right(*given)
        return partner._replace(log_weights=partner.log_weights + np.array([0, 0.3]))

    monkeypatch.setattr(coefficient_move, "_partners", wrong)
    assert max(geweke(model, CoefficientMove(model))[0].values()) > LARGEST_Z


def test_a_flat_prior_is_the_limit_of_wide_ones():
    partner = coefficient_move.Partner(*[None] * 3, jnp.array([np.inf, 1e14]), jnp.zeros(2))
    gains, posterior = partner.weigh(jnp.array([0.5, 3.0]), jnp.array([2.0, -1.0]))
    np.testing.assert_allclose(gains[0], gains[1] + np.log(1e14) / 2)
    np.testing.assert_allclose(*posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
def test_a_path_that_stands_in_for_an_initial_value_comes_and_goes():
    """The first coefficient is 1, or else starts lower and drifts there. Given its initial value,
    its indicator took from 25 to 170 sweeps for each effective draw."""
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(200, 20)), np.zeros((200, 20))
    beta[:, :3] = [1, -0.8, 0.6]
    beta[:, 3:5] = 0.15 * rng.normal(size=(200, 2)).cumsum(0)
    y = (x * beta).sum(1) + 0.5 * rng.normal(size=200)
    options = {"num_chains": 2, "num_warmup": 200, "num_samples": 1000, "progress_bar": False}
    posterior = smss.search(y, regressors=x, **options).idata.posterior
    varies = posterior["regression_varies"].to_numpy()[..., 0].astype(float)
    assert 0.2 < varies.mean() < 0.6
    assert varies.size / float(az.ess(varies)) < 12
