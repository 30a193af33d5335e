"""Does the stated Monte Carlo error match the spread over seeds, on hard series?

python benchmarks/errors.py [SEEDS]

The exact probabilities come from `evidence`, which uses no Markov chain; with breaks, which it
does not take, from a long run of the Gibbs sweep.
"""

import sys
import warnings
from unittest import mock

import common
import numpy as np
import pandas as pd

import smss_jax as smss
from smss_jax.inference import methods


def hard_series():
    coal, rng = np.log(smss.example("uk-coal")[:"1982"]), np.random.default_rng(0)
    pattern = np.tile([1.0, -0.5, 0.3, -0.8], 23)
    walk = rng.normal(size=92).cumsum() + 3 * pattern + 1e-4 * rng.normal(size=92)
    shifted = coal + 0.3 * (np.arange(92) > 50) + 0.4 * (np.arange(92) == 20)
    return {
        "Near-zero noise": (pd.Series(walk, coal.index), {}),
        "Two rival models (UK coal)": (coal, {}),
        "30% gaps": (coal.mask(rng.random(92) < 0.3), {}),
        "An autoregression that rivals the level": (coal, {"autoregressive": 1}),
        "A shift that rivals the level": (common.rdataset("Nile", "1871", "YS"), {"breaks": True}),
        "A doubtful shift and outlier": (shifted, {"breaks": True}),
    }


def exact_probabilities(y, options, result):
    if options.get("breaks"):
        with mock.patch.object(methods, "METHODS", (methods.gibbs,)):
            long = smss.search(y, **options, num_samples=40_000, progress_bar=False)
        return long.inclusion["probability"]
    table = result.evidence(num_draws=40_000)
    return table["probability"] @ table[result.inclusion.index]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, seeds = [], int(sys.argv[1]) if sys.argv[1:] else 50
    for name, (y, options) in hard_series().items():
        length = {"precision": 0.015, "num_samples": 5000, "progress_bar": False}
        runs = [smss.search(y, **options, **length, seed=k) for k in range(seeds)]
        found, stated = (
            pd.DataFrame([r.inclusion[k] for r in runs]) for k in ("probability", "mcse")
        )
        exact, open_ = exact_probabilities(y, options, runs[0]), found.mean().between(0.02, 0.98)
        ratios = (found.std() / np.sqrt((stated**2).mean()))[open_]
        rows.append(
            {
                "Series": name,
                "Spread over stated error": f"{ratios.min():.2f} to {ratios.max():.2f}",
                "Largest bias": f"{(found.mean() - exact).abs().max():.4f}",
            }
        )
    print(common.markdown(rows))
