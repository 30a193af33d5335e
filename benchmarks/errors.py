"""Does the stated Monte Carlo error match the spread over seeds, on hard series?

python benchmarks/errors.py [SEEDS]

The exact probabilities come from `evidence`, which uses no Markov chain.
"""

import sys
import warnings

import common
import numpy as np
import pandas as pd

import smss_jax as smss


def hard_series():
    coal, rng = np.log(smss.example("uk-coal")[:"1982"]), np.random.default_rng(0)
    pattern = np.tile([1.0, -0.5, 0.3, -0.8], 23)
    walk = rng.normal(size=92).cumsum() + 3 * pattern + 1e-4 * rng.normal(size=92)
    return {
        "Near-zero noise": pd.Series(walk, coal.index),
        "Two rival models (UK coal)": coal,
        "30% gaps": coal.mask(rng.random(92) < 0.3),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, seeds = [], int(sys.argv[1]) if sys.argv[1:] else 50
    for name, y in hard_series().items():
        runs = [smss.search(y, precision=0.015, seed=k, progress_bar=False) for k in range(seeds)]
        found, stated = (
            pd.DataFrame([r.inclusion[k] for r in runs]) for k in ("probability", "mcse")
        )
        table, open_ = runs[0].evidence(num_draws=40_000), found.mean().between(0.02, 0.98)
        exact = table["probability"] @ table[found.columns]
        ratios = (found.std() / np.sqrt((stated**2).mean()))[open_]
        rows.append(
            {
                "Series": name,
                "Spread over stated error": f"{ratios.min():.2f} to {ratios.max():.2f}",
                "Largest bias": f"{(found.mean() - exact).abs().max():.4f}",
            }
        )
    print(common.markdown(rows))
