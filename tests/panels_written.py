"""Models of several series, in each way of writing one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers, plate, sample

import smss_jax as smss

T, N = 24, 3
RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01-01", periods=T, freq="MS")
WIDE = pd.DataFrame(RNG.normal(size=(T, N)).cumsum(0), DATES, list("abc"))
WIDE.iloc[[0, 5], 1] = WIDE.iloc[9] = WIDE.iloc[-2:, 2] = np.nan
COUNTS = RNG.poisson(4, (T, N)).astype(float)
X = RNG.normal(size=(T, N, 2))
LONG = WIDE.melt(ignore_index=False, var_name="region").dropna().reset_index(names="date")
LONG = LONG.sample(frac=1, random_state=0).reset_index(drop=True)
TIME, REGION = DATES.get_indexer(LONG.date), WIDE.columns.get_indexer(LONG.region)
QUARTERS = pd.Series(RNG.normal(size=T // 3), pd.date_range("2020", periods=T // 3, freq="QS"))
START, MAYBE, HALF = dist.Normal(0.0, 2.0), smss.SpikeSlab(0.3), dist.HalfNormal(1.0)


def walk(name, n=T, initial=START, scale=MAYBE):
    return smss.level(name, n, initial=initial, scale=scale)


def factor(name="trend", n=T):
    return walk(name, n, None, 1.0)


def two_sites(front, rear):
    trend, sigma = walk("trend", len(front)), smss.noise("sigma", 1.0)
    own = walk("own", len(front), scale=smss.SpikeSlab(0.2 * sigma))
    sample("front", dist.Normal(trend + own, sigma), obs=front)
    mean = 2 * jnp.exp(0.5 * trend)
    sample("rear", dist.NegativeBinomial2(mean, 1 / sample("extra", HALF)), obs=rear)


def plated(y):
    trend, rate = factor(n=len(y)), sample("rate", dist.Beta(1.0, 2.0))
    with plate("region", N):
        sigma = smss.noise("sigma", dist.HalfCauchy(np.array([1.0, 2.0, 3.0])))
        mean = walk("level", len(y), scale=smss.SpikeSlab(0.1 * sigma, rate))
        mean += smss.loading("loading", trend, initial=smss.SpikeSlab(1.0, rate))
        sample("y", dist.Normal(mean, sigma), obs=y)


def hyperprior(y):
    tau, sigma = sample("tau", HALF), sample("sigma", HALF)
    with plate("region", N):
        mean = walk("level", len(y), scale=dist.Normal(0, tau))
        mean += smss.slope("slope", len(y), initial=START, scale=MAYBE, damping=dist.Beta(2.0, 2.0))
    sample("y", dist.Normal(mean, sigma).to_event(1), obs=y)


def regressors(y, x):
    with plate("region", N):
        mean = smss.regression("beta", x, initial=smss.Horseshoe(), scale=None)
        df = sample("df", dist.Gamma(2.0, 0.1))
    mean += smss.seasonal("season", len(y), 4, initial=START, scale=MAYBE)[:, None]
    with handlers.mask(mask=~np.isnan(y)), plate("s", N), plate("t", len(y)):
        sample("y", dist.StudentT(df, mean, 0.5), obs=np.nan_to_num(y))


def looped(y):
    trend, loadings = factor(n=len(y)), sample("loadings", dist.Normal(np.zeros(N)).to_event(1))
    for number, name in enumerate(y):
        with handlers.scope(prefix=name):
            mean = walk("level", len(y)) + loadings[number] * trend
            sample("y", dist.Normal(mean, smss.noise("sigma", 1.0)), obs=y[name])


def factors(y):
    with plate("factor", 2):
        paths = factor("f", len(y))
    loadings = jnp.tril(sample("loadings", dist.Normal(np.zeros((N, 2))).to_event(2)))
    sample("y", dist.Poisson(jnp.exp(0.1 * paths @ loadings.T)), obs=y)


def long_table(time, region, y):
    n = int(time.max()) + 1
    with plate("region", N):
        level, sigma = walk("level", n), sample("sigma", HALF)
    mean = level[time, region] + walk("trend", n, None)[time]
    sample("y", dist.Normal(mean, sigma[region]), obs=y)


def long_shared(table, dates):
    time, region = dates.get_indexer(table.date), WIDE.columns.get_indexer(table.region)
    loadings = jnp.append(1.0, sample("free", dist.Normal(np.ones(N - 1)).to_event(1)))
    sigma = sample("sigma", HALF.expand([N]).to_event(1))
    mean = walk("trend", len(dates))[time] * loadings[region]
    sample("y", dist.Normal(mean, sigma[region]), obs=table.value.to_numpy())


def correlated(y):
    with plate("region", N):
        mean, sigma = walk("level", len(y)), sample("sigma", HALF)
    root = sigma[:, None] * sample("root", dist.LKJCholesky(N, 2.0))
    sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)


def mixed(monthly, quarterly):
    trend = walk("trend", len(monthly))
    sample("monthly", dist.Normal(trend, smss.noise("sigma", 1.0)), obs=monthly)
    mean = trend.reshape(-1, 3).mean(1) + walk("bias", len(quarterly))
    sample("quarterly", dist.Normal(mean, 0.2), obs=quarterly)


def mixed_loading(monthly, quarterly):
    trend = factor(n=len(monthly))
    mean = smss.loading("first", trend, initial=MAYBE)
    sample("monthly", dist.Normal(mean, 0.5), obs=monthly)
    mean = smss.loading("second", trend.reshape(-1, 3).sum(1), initial=MAYBE)
    sample("quarterly", dist.Normal(2 * mean, 0.2), obs=quarterly)


def volatile(y):
    with plate("region", N):
        sizes = smss.volatility("h", len(y))
        mean = smss.breaks("breaks", len(y), size=2.0, max_events=4)
    sample("y", dist.Normal(mean + walk("trend", len(y))[:, None], 2 * sizes), obs=y)


def binary(first, second):
    trend = walk("trend", len(first))
    sample("first", dist.Bernoulli(jax.scipy.special.ndtr(0.2 * trend)), obs=first)
    lagged = jnp.append(0.0, trend[:-1])
    sample("second", dist.Binomial(20, logits=lagged - 1), obs=second)


WAYS = {
    model.__name__: (model, args)
    for model, *args in [
        (two_sites, WIDE.b, COUNTS[:, 0]),
        (plated, WIDE),
        (hyperprior, WIDE.to_numpy()),
        (regressors, WIDE.to_numpy(), X),
        (looped, WIDE),
        (factors, COUNTS),
        (long_table, TIME, REGION, LONG.value.to_numpy()),
        (long_shared, LONG, DATES),
        (correlated, WIDE),
        (mixed, WIDE.a, QUARTERS),
        (mixed_loading, WIDE.a, QUARTERS),
        (volatile, WIDE),
        (binary, 1.0 * (COUNTS[:, 0] > 3), COUNTS[:, 1]),
    ]
}
