"""The models and data of the shrinkage benchmarks."""

import common
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import smss_jax as smss


def regression(y, x, volatile, prior=None, start_variance=1.0):
    prior = prior or smss.DoubleGamma(shape=dist.Gamma(5.0, 50.0))
    noise = smss.volatility("h", len(y)) if volatile else smss.noise("sigma", 1.0)
    mean = smss.regression("beta", x, initial=prior, scale=prior, start_variance=start_variance)
    numpyro.sample("y", dist.Normal(mean, noise), obs=y)


def returns(y):
    numpyro.sample("y", dist.Normal(0, smss.volatility("h", len(y))), obs=y)


def regression_data(name):
    table = pd.read_csv(common.DATA.parent / "reference" / f"tvp_{name}_data.csv")
    return table, (table.y.to_numpy(), np.column_stack([np.ones(len(table)), table.iloc[:, 1:]]))
