"""A component in a plate is the same NumPyro model as one made in a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

import smss_jax as smss

T, N = 12, 3
SIZES = np.array([0.1, 1.0, 10.0])
X = np.random.default_rng(0).normal(size=(T, N, 2))
ALL = slice(None)

COMPONENTS = {
    "slope": lambda name, i: smss.slope(
        name,
        T,
        initial=smss.SpikeSlab(SIZES[i], np.array([0.2, 0.5, 1.0])[i], df=4),
        scale=dist.LogNormal(np.log(SIZES)[i], 0.1),
        damping=dist.Uniform(np.array([0.1, 0.4, 0.8])[i], 0.9),
    ),
    "regression": lambda name, i: smss.regression(
        name, X[:, i], initial=smss.Lasso(shrinkage=dist.Gamma(2.0, SIZES[i])), scale=SIZES[i]
    ),
    "autoregressive": lambda name, i: smss.autoregressive(
        name, T, order=2, scale=dist.InverseGamma(3.0, SIZES[i])
    ),
    "breaks": lambda name, i: smss.breaks(name, T, size=SIZES[i], max_events=3, frequency=3.0),
    "volatility": lambda name, i: smss.volatility(name, T, mean=dist.Normal(SIZES[i], 1.0)),
    "loading": lambda name, i: smss.loading(name, X[:, i, 0], initial=dist.Normal(SIZES[i], 1.0)),
}


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("kind", COMPONENTS)
def test_a_plate_has_the_density_and_the_paths_of_a_loop(kind):
    def plated():
        with plate("region", N):
            return COMPONENTS[kind]("x", ALL)

    @jax.jit
    def both(key):
        sites = handlers.trace(handlers.seed(plated, key)).get_trace()
        drawn = {k: v["value"] for k, v in sites.items() if v["type"] == "sample"}
        alone = [
            log_density(COMPONENTS[kind], ("x", i), {}, {k: v[i] for k, v in drawn.items()})
            for i in range(N)
        ]
        paths = jnp.stack([own["x"]["value"] for _, own in alone], 1)
        total = log_density(plated, (), {}, drawn)[0]
        return total, sum(density for density, _ in alone), sites["x"]["value"], paths

    total, summed, paths, expected = both(jax.random.key(1))
    assert np.isfinite(total)
    np.testing.assert_allclose(total, summed)
    np.testing.assert_allclose(paths, expected, atol=1e-12)


def test_predictive_draws_the_series_independently_from_their_own_priors():
    def model():
        with plate("region", N):
            sigma = smss.noise("sigma", dist.LogNormal(np.log(SIZES), 1e-3))
            smss.level("level", T, initial=dist.Normal(SIZES, sigma), scale=sigma)

    draws = Predictive(model, num_samples=4000)(jax.random.key(0))
    assert draws["level_states"].shape == (4000, N, T)
    last = np.asarray(draws["level"][:, -1])
    np.testing.assert_allclose(last.std(0), SIZES * np.sqrt(T + 1), rtol=0.05)
    assert np.abs(np.corrcoef(last.T) - np.eye(N)).max() < 0.06


@pytest.mark.slow
def test_nuts_keeps_each_series_inside_its_own_support():
    lows = np.array([0.1, 0.4, 0.8])

    def model():
        with plate("region", N):
            damping = dist.Uniform(lows, lows + 0.1)
            mean = smss.slope("slope", T, initial=None, scale=0.1, damping=damping)
            mean += smss.autoregressive("ar", T, order=2, scale=0.1)
            sample("y", dist.Normal(mean, 1.0), obs=X[..., 0])

    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    np.testing.assert_allclose(mcmc.get_samples()["slope_damping"].mean(0), lows + 0.05, atol=0.015)


@pytest.mark.parametrize(
    ("plates", "make", "words"),
    [
        ({"a": {}, "b": {}}, COMPONENTS["slope"], "one plate of series"),
        ({"a": {"dim": -2}}, COMPONENTS["slope"], "dim=-1"),
        ({"a": {"subsample_size": 2}}, COMPONENTS["slope"], "no subsample"),
        ({"a": {}}, lambda k, _: smss.loading(k, X[:, 0], initial=dist.Normal()), "has 3 series"),
        ({"a": {}}, lambda k, _: smss.autoregressive(k, T, scale=1, coefficients=SIZES), "3 lags"),
    ],
)
def test_what_a_plate_cannot_hold(plates, make, words):
    def model():
        make("x", 0)

    with handlers.seed(rng_seed=0):
        for dim, (name, options) in enumerate(plates.items()):
            model = plate(name, N, **{"dim": -1 - dim} | options)(model)
        with pytest.raises(ValueError, match=words):
            model()
