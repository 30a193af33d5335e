"""The dispersion of a model that has both a component and hand-written normal sites."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import smss_jax as smss

N = 40
X = np.random.default_rng(0).normal(size=(N, 3))


@pytest.mark.parametrize("power", [0, 1])
def test_the_engine_draws_it_unless_it_also_scales_the_regressors(power):
    def model(y):
        k = sample("k", dist.Gamma(4, 1))
        eta = smss.level("level", N, initial=dist.Normal(0, 1), scale=dist.Normal(0, 0.1))
        eta += sample("offset", dist.Uniform(-1, 1))
        eta += X @ sample("b", dist.Normal(0, 1).expand([3])) / (1 + k) ** power
        sample("y", dist.NegativeBinomial2(jnp.exp(eta), k), obs=y)

    layout = smss.SMSS(model).trace((np.arange(N) % 4,), {}, written=True).layout
    assert set(layout.user_sites) == ({"offset", "k"} if power else {"offset"})
