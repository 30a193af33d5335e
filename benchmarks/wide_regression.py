"""The cost of a sweep by the number of regressors, of which 3 are constant and 2 vary.

python benchmarks/wide_regression.py [SEED OF THE DATA]
"""

import sys
from functools import partial

import common

common.use_cores(1)

import numpy as np

import smss_jax as smss


def simulate(count, seed=0, n=200):
    rng = np.random.default_rng(seed)
    x, beta = rng.normal(size=(n, count)), np.zeros((n, count))
    beta[:, :3] = [1, -0.8, 0.6]
    beta[:, 3:5] = 0.15 * rng.normal(size=(n, 2)).cumsum(0)
    return (x * beta).sum(1) + 0.5 * rng.normal(size=n), x


def by_kind(result):
    posterior = result.idata.posterior
    return [
        posterior[f"regression_{kind}"].to_numpy()[..., i]
        for kind in ("present", "varies")
        for i in range(posterior.sizes["regression_varies_dim"])
    ]


if __name__ == "__main__":
    counts, costs = [10, 20, 40, 80], []
    for count in counts:
        y, x = simulate(count, *map(int, sys.argv[1:]))
        search = partial(smss.search, y, regressors=x, num_chains=2)
        timing, draws = common.time_entry_point(search, by_kind, 0, num_samples=400, num_warmup=200)
        present, varies = np.mean(draws, axis=(1, 2)).reshape(2, count)
        costs.append(timing.seconds / timing.sweeps)
        print(f"{count} regressors: {1000 * costs[-1]:.1f} ms a sweep; {timing}")
        constant = np.flatnonzero((present > 0.5) & (varies <= 0.5))
        print(f"  varying: {np.flatnonzero(varies > 0.5)}, constant: {constant}")
    print(f"cost grows as the power {np.polyfit(np.log(counts), np.log(costs), 1)[0]:.1f}")
