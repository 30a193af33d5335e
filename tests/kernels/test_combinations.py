"""Random models, across components, priors, families, volatility, breaks, gaps and samplers.

Each passes the joint-distribution test, or is refused for a reason that is listed here.
"""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from geweke import LARGEST_Z, SEEN, N, X, geweke
from jax.scipy.special import ndtr
from numpyro.infer import MCMC

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")
DATES = pd.period_range("2008-01", periods=N, freq="M")
REFUSALS = "Scales that share states cannot be known or have an InverseGamma prior"
NARROW = 0.3
"""The size of coefficients: small enough that counts drawn from the prior stay finite."""

COMPONENTS = {
    "level": partial(smss.level, n=N),
    "slope": lambda name, **priors: 0.2 * smss.slope(name, N, **priors),
    "damped": lambda name, **priors: 0.2 * smss.slope(name, N, damping=dist.Uniform(), **priors),
    "seasonal": partial(smss.seasonal, n=N, period=3),
    "trigonometric": partial(smss.harmonics, n=N, period=4.5),
    "harmonics": partial(smss.harmonics, n=N, period=4, form="separate"),
    "contrasts": partial(smss.harmonics, n=N, period=4, form="contrasts"),
    "days": lambda name, **priors: 0.3 * smss.trading_days(name, DATES, single=True, **priors),
    "easter": partial(smss.holiday, dates=DATES, which="easter"),
    "law": partial(smss.intervention, n=N, at=4),
    "regression": partial(smss.regression, regressors=X[:, :2]),
    "started": partial(
        smss.regression, regressors=X[:, 2:4], start_variance=dist.InverseGamma(5, 4)
    ),
    "ar": lambda name, initial, scale: smss.autoregressive(
        name, N, coefficients=np.array([0.5, 0.2]), scale=scale or NARROW
    ),
    "cycle": lambda name, initial, scale: smss.cycle(
        name, N, dist.Uniform(3, 6), damping=0.7, scale=scale or NARROW
    ),
    "own": partial(
        smss.component, n=N, loadings=X[:, 4:6], transition=0.5 * X[:, 6:10].reshape(N, 2, 2)
    ),
}
PRIORS = {
    "none": lambda sigma, rate: None,
    "normal": lambda sigma, rate: dist.Normal(0, NARROW),
    "slab": lambda sigma, rate: smss.SpikeSlab(NARROW * sigma),
    "pooled": lambda sigma, rate: smss.SpikeSlab(NARROW, rate),
    "student": lambda sigma, rate: smss.SpikeSlab(NARROW * sigma, df=20),
    "double_gamma": lambda sigma, rate: smss.DoubleGamma(shape=dist.Uniform(0.3, 1), shrinkage=60),
    "lasso": lambda sigma, rate: smss.Lasso(shrinkage=dist.Uniform(30, 90)),
    "triple_gamma": lambda sigma, rate: smss.TripleGamma(shape=0.5, tail=10, shrinkage=60),
    "inverse_gamma": lambda sigma, rate: dist.InverseGamma(10.0, 10 * NARROW**2),
    "known": lambda sigma, rate: NARROW,
}
NOISES = {
    "hierarchy": lambda: smss.noise("sigma", 0.5),
    "half_cauchy": lambda: smss.noise("sigma", dist.HalfCauchy(1.0)),
    "half_normal": lambda: smss.noise("sigma", dist.HalfNormal(1.0)),
    "inverse_gamma": lambda: smss.noise("sigma", dist.InverseGamma(3.0, 1.0)),
    "known": lambda: 0.5,
    "volatility": lambda: smss.volatility("h", N, mean=dist.Normal(-1, 1)),
}


def logits(eta):
    return jnp.stack([eta, np.zeros(N), smss.level("other", N, initial=None, scale=NARROW)], -1)


BINARY = np.arange(N) % 2
FAMILIES = {
    "gaussian": (dist.Normal, X[:, 5]),
    "poisson": (lambda eta, sd: dist.Poisson(3 * jnp.exp(eta)), BINARY),
    "student_t": (lambda eta, sd: dist.StudentT(shape("df"), eta, sd), X[:, 5]),
    "binomial": (lambda eta, sd: dist.Binomial(9, logits=eta), BINARY),
    "negative_binomial": (lambda eta, sd: dist.NegativeBinomial2(jnp.exp(eta), shape("k")), BINARY),
    "probit": (lambda eta, sd: dist.Bernoulli(ndtr(0.5 * eta)), BINARY),
    "categorical": (lambda eta, sd: dist.Categorical(logits=logits(eta)), np.arange(N) % 3),
    "multinomial": (
        lambda eta, sd: dist.Multinomial(6, logits=logits(eta)),
        np.tile([1, 2, 3], (N, 1)),
    ),
}
ROTA = [*FAMILIES, "gaussian", "student_t", "gaussian", "gaussian"]


def shape(name):
    return numpyro.sample(name, dist.Uniform(2, 8))


def random_case(seed):
    """A description, the model, valid data and the kernel."""
    rng, family = np.random.default_rng(seed), ROTA[seed % len(ROTA)]
    parts = {
        str(name): (str(rng.choice(list(PRIORS)[:-2])), str(rng.choice(list(PRIORS)[not i :])))
        for i, name in enumerate(rng.choice(list(COMPONENTS), rng.integers(1, 4), replace=False))
    }
    noisy = family in ("gaussian", "student_t")
    noise = str(rng.choice([*NOISES, "volatility"])) if noisy else "known"
    gaps, collapsed = bool(rng.random() < 0.7), bool(rng.random() < 0.7)
    breaks, outliers = seed % 5 in (1, 2), seed % 5 in (2, 3)

    def model(y=None):
        sd, eta = NOISES[noise](), np.zeros(N)
        sigma = 1.0 if noise in ("known", "volatility") else sd
        pooled = any("pooled" in pair for pair in parts.values())
        rate = numpyro.sample("rate", dist.Beta(2.0, 2.0)) if pooled else None
        for name, pair in parts.items():
            initial, scale = (PRIORS[each](sigma, rate) for each in pair)
            eta += COMPONENTS[name](name, initial=initial, scale=scale)
        if breaks:
            eta += smss.breaks("breaks", N, size=NARROW / 3, period=3, max_events=3)
        if outliers:
            eta += smss.outliers("outliers", N, size=NARROW / 3, rate=0.25)
        numpyro.sample("y", FAMILIES[family][0](eta, sd).mask(SEEN | (not gaps)), obs=y)

    title = f"{family}, {noise=}, {parts}, {gaps=}, {collapsed=}, {breaks=}, {outliers=}"
    return title, model, FAMILIES[family][1], smss.SMSS(model, collapsed=collapsed)


def refused(kernel, data):
    try:
        kernel.trace((data,), {})
    except ValueError as error:
        if re.match(REFUSALS, str(error)):
            return True
        raise
    return False


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_it_keeps_the_joint_distribution_or_is_refused_by_name(seed):
    title, model, data, kernel = random_case(seed)
    if not refused(kernel, data):
        scores, moved = geweke(model, kernel, chains=6000, data=data)
        assert max(scores.values()) < LARGEST_Z, (title, scores)
        assert min(moved.values()) > 0.02, (title, moved)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(0, "parallel"), (1, "sequential"), (6, "parallel")])
def test_chain_methods_give_the_draws_of_the_one_that_is_tested(seed, method):
    _, _, data, kernel = random_case(seed)
    found = []
    for each in ("vectorized", method):
        options = {"num_chains": 2, "chain_method": each, "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=4, num_samples=4, **options)
        mcmc.run(jax.random.key(0), data)
        found.append(mcmc.get_samples())
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9), *found)
