"""The cost of evidences, and the power study of Fruehwirth-Schnatter (1993, Table 5).

python benchmarks/evidence.py [cost] [power] [--series N] [--length T]
"""

import argparse
import time
import warnings

import common

common.use_cores(1)

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import smss_jax as smss
from smss_jax.inputs.examples import uk_coal

VAGUE = dist.InverseGamma(0.01, 1e-5)
PRIORS = {
    "training sample of 5": (VAGUE, 5),
    "InverseGamma(0.01, 1e-5)": (VAGUE, 0),
    "InverseGamma(1, 0.01)": (dist.InverseGamma(1.0, 0.01), 0),
}


def cost():
    """Both are timed on their second call, which compiles nothing."""
    seconds = {}
    for _ in range(2):
        start = time.process_time()
        result = smss.search(uk_coal(), slab=1, num_samples=24_000, progress_bar=False)
        seconds["96,000 draws"] = time.process_time() - start
        start = time.process_time()
        table = result.evidence()
        seconds[f"{len(table)} evidences"] = time.process_time() - start
    search, evidences = seconds.values()
    print("; ".join(f"{name}: {value:.1f} CPU s" for name, value in seconds.items()))
    print(f"ratio {evidences / search:.2f}; largest standard error {table['se'].max():.3f}")


def trend(y, prior, varies):
    level = smss.level("level", len(y), initial=smss.Flat(), scale=prior if varies else None)
    slope = smss.slope("slope", len(y), initial=smss.Flat(), scale=None)
    numpyro.sample("y", dist.Normal(level + slope, smss.noise("sigma", prior)), obs=y)


def finds_a_walk(y, prior, training):
    options = {"training": training, "num_draws": 1000, "progress_bar": False}
    both = {varies: smss.evidence(trend, y, prior, varies, **options) for varies in (False, True)}
    return smss.compare_models(both).decision


def power(count, length):
    rng, shares = np.random.default_rng(0), {}
    for variance in (0, 0.01, 0.1, 0.5):
        steps, noise = rng.normal(size=(2, count, length))
        series = 100 + (3 + np.sqrt(variance) * steps).cumsum(1) + noise
        shares[variance] = {
            name: np.mean([finds_a_walk(y, *prior) for y in series])
            for name, prior in PRIORS.items()
        }
    print(pd.DataFrame(shares).rename_axis(columns="variance of the level"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["cost", "power"])
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--length", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("once")
    if "cost" in arguments.parts:
        cost()
    if "power" in arguments.parts:
        power(arguments.series, arguments.length)
