"""The kernels under NumPyro's own MCMC."""

import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive
from numpyro.infer.util import log_density
from series import COAL_ARGS, coal_model

import smss_jax as smss
from smss_jax import kernels
from smss_jax.posterior.convergence import diagnose

KEY = jax.random.key(0)
N = 20
Y = np.cumsum(np.random.default_rng(0).normal(size=N)) + np.random.default_rng(1).normal(size=N)
GAPPY = np.where(np.isin(np.arange(N), [0, 7, 8, N - 1]), np.nan, Y)


def local_level(y):
    sigma = smss.noise("sigma", 1.0)
    maybe = smss.SpikeSlab(sigma)
    level = smss.level("level", len(y), initial=smss.Flat(), scale=maybe)
    numpyro.deterministic("twice", 2 * level)
    numpyro.sample("y", dist.Normal(level, sigma), obs=y)


def make(kernel, **options):
    return MCMC(kernel, **{"num_warmup": 40, "num_samples": 60, "progress_bar": False, **options})


def sample(kernel, *args, init_params=None, **options):
    mcmc = make(kernel, **options)
    mcmc.run(KEY, *args, init_params=init_params)
    return mcmc.get_samples(group_by_chain=True)


def assert_same_means(one, other, names):
    for name in names:
        values = [np.abs(np.asarray(draws[name])) for draws in (one, other)]
        values = [each if each.ndim == 2 else each[..., 7] for each in values]
        error = np.hypot(*(each.std() / np.sqrt(diagnose(each)[0]) for each in values))
        assert abs(values[0].mean() - values[1].mean()) < 4 * error, name


@pytest.fixture(scope="module")
def coal():
    mcmc = make(
        smss.SMSS(coal_model),
        num_warmup=200,
        num_samples=300,
        num_chains=4,
        chain_method="vectorized",
    )
    mcmc.run(KEY, *COAL_ARGS)
    return mcmc


def test_arviz_reads_the_run(coal):
    idata = az.from_numpyro(coal)
    table = az.summary(idata, var_names=["level_varies", "slope_varies", "sigma"])
    assert float(table["mean"]["sigma"]) == pytest.approx(0.13, abs=0.01)
    assert idata.posterior["level"].dims == ("chain", "draw", "time")
    assert idata.posterior["seasonal_initial"].dims[2:] == ("seasonal_initial_dim",)
    assert 0 < float(idata.sample_stats["acceptance_rate"].mean()) < 1


def test_the_model_replays_the_draws(coal):
    draws = coal.get_samples()
    names = ["level", "slope", "seasonal"]
    replayed = Predictive(coal_model, draws, return_sites=[*names, "y"])(KEY, *COAL_ARGS[:2])
    for name in names:
        np.testing.assert_allclose(replayed[name], draws[name], atol=1e-9)
    errors = (replayed["y"] - sum(draws[name] for name in names)) / draws["sigma"][:, None]
    assert errors.std() == pytest.approx(1, abs=0.01)
    last = {name: value[-1] for name, value in draws.items() if name not in names}
    assert np.isfinite(log_density(coal_model, COAL_ARGS, {}, last)[0])
    for scale in ("level", "slope", "seasonal"):
        np.testing.assert_array_equal(draws[f"{scale}_scale"] != 0, draws[f"{scale}_varies"])


def test_kernel_pickles_after_a_run(coal):
    assert pickle.loads(pickle.dumps(coal.sampler)).model is coal_model


@pytest.mark.slow
def test_chain_methods_agree_and_thin():
    runs = [
        sample(smss.SMSS(local_level), GAPPY, num_chains=2, thinning=3, chain_method=method)
        for method in ("sequential", "vectorized", "parallel", jax.vmap)
    ]
    assert runs[0]["level"].shape == (2, 20, N)
    assert np.isfinite(runs[0]["level"]).all()
    assert not np.allclose(*runs[0]["sigma"])
    np.testing.assert_allclose(runs[0]["twice"], 2 * runs[0]["level"])
    for other in runs[1:]:
        np.testing.assert_allclose(other["level"], runs[0]["level"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("jit_model_args", [False, True])
def test_a_continued_run_is_frozen_and_follows_new_data(jit_model_args):
    mcmc = make(smss.SMSS(local_level), jit_model_args=jit_model_args)
    mcmc.warmup(KEY, Y)
    tuned = mcmc.post_warmup_state.chains[0].adaptation.proposal
    mcmc.run(jax.random.key(1), Y + 100)
    jax.tree.map(
        np.testing.assert_array_equal, mcmc.last_state.chains[0].adaptation.proposal, tuned
    )
    assert abs(mcmc.get_samples()["level"].mean() - Y.mean() - 100) < 1
    with pytest.raises(ValueError, match="another shape"):
        mcmc.run(KEY, Y[:-1])


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("collapsed", [True, False])
def test_warm_up_starts_unrestricted(collapsed):
    mcmc = make(smss.SMSS(local_level, collapsed=collapsed), num_warmup=400)
    mcmc.warmup(KEY, np.tile([1.0, -1.0], 10), collect_warmup=True)
    varies = mcmc.get_samples()["level_varies"]
    assert varies[:100].all()
    assert varies[100:].mean() < 0.5


def test_conditioning_scope_and_mask():
    def masked(y):
        sigma = smss.noise("sigma", 1.0)
        level = smss.level("level", N, initial=smss.Flat(), scale=smss.SpikeSlab(sigma))
        with handlers.mask(mask=~np.isnan(GAPPY)), numpyro.plate("time", N):
            numpyro.sample("y", dist.Normal(level, sigma), obs=y)

    def held(model):
        return smss.SMSS(handlers.scope(handlers.condition(model, {"level_varies": 0}), "a"))

    one, other = (
        sample(held(masked), np.nan_to_num(GAPPY, nan=1e6)),
        sample(held(local_level), GAPPY),
    )
    assert "a/level_varies" not in one
    assert not one["a/level_scale"].any()
    np.testing.assert_allclose(one["a/level"], other["a/level"])


def test_a_step_alone_leaves_the_rest_as_given():
    given = {"sigma": 0.01, "level_scale": 5.0, "level_initial": 0.0}
    draws = sample(kernels.FFBS(local_level), Y, init_params=given)
    assert (draws["level_scale"] == 5).all()
    assert np.abs(draws["level"] - Y).max() < 0.06


def test_steps_that_leave_something_out_are_refused():
    with pytest.raises(ValueError, match=r"noise rate.*Add NoiseHierarchy"):
        sample(smss.SMSS(local_level, steps=[kernels.IndicatorBlock, kernels.FFBS]), Y)


@pytest.mark.slow
def test_nuts_agrees_where_there_are_no_indicators():
    def model(y):
        sigma = smss.noise("sigma", 1.0)
        small = dist.Normal(0, 0.3 * sigma)
        mean = smss.level("level", N, initial=dist.Normal(0, 3), scale=small)
        mean += smss.seasonal("seasonal", N, 4, initial=small, scale=dist.Normal(0, 0.2))
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)

    ours = sample(smss.SMSS(model), Y, num_warmup=500, num_samples=10_000)
    nuts = sample(NUTS(model, target_accept_prob=0.95), Y, num_warmup=1000, num_samples=4000)
    names = ["sigma", "level_initial", "level_scale", "seasonal_scale", "level", "seasonal"]
    assert_same_means(ours, nuts, names)


@pytest.mark.slow
def test_a_gibbs_of_the_users_own_matches_the_conjugate_answer():
    x = np.random.default_rng(2).normal(size=N)

    def model(y, own):
        sigma = smss.noise("sigma", 1.0)
        mean = smss.level("level", N, initial=smss.Flat(), scale=smss.SpikeSlab(sigma))
        if own:
            mean += x * numpyro.sample("beta_initial", dist.Normal(0, 1))
        else:
            mean += x * smss.level("beta", N, initial=dist.Normal(0, 1), scale=None)
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)

    gibbs = Gibbs([(NUTS(model), ["beta_initial"]), (smss.SMSS(model), None)])
    options = {"num_warmup": 300, "num_samples": 3000}
    exact = sample(smss.SMSS(model), Y + x, False, **options)
    assert_same_means(sample(gibbs, Y + x, True, **options), exact, ["beta_initial", "sigma"])


@pytest.mark.slow
def test_known_and_conditioned_sites_go_with_sites_for_nuts():
    def model(y):
        mean = smss.level("level", N, initial=dist.Normal(0, 1), scale=0.3)
        mean += smss.slope("slope", N, initial=None, scale=smss.SpikeSlab(0.1))
        mean += np.cos(np.arange(N)) * numpyro.sample("own", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 1.0)), obs=y)

    draws = sample(smss.SMSS(numpyro.handlers.condition(model, {"slope_varies": 1})), Y)
    np.testing.assert_allclose(np.abs(draws["level_scale"]), 0.3)
    assert np.all(draws["slope_scale"] != 0)
    assert draws["own"].std() > 0.01


def test_float32_warns_and_stays_finite():
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"numpyro.enable_x64\(\)"):
        draws = sample(smss.SMSS(local_level), jnp.asarray(GAPPY))
    assert draws["sigma"].dtype == np.float32
    assert np.isfinite(draws["level"]).all()
