"""The studies of Bitto and Fruehwirth-Schnatter (2019), on simulated data and on ours.

python benchmarks/tvp_study.py [table1] [table3] [scores] [cholesky]
"""

import sys
import time
import warnings

import arviz as az
import common
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from tvp_models import regression, regression_data

import smss_jax as smss
from smss_jax.kernels import default_steps

PRIORS = {"double gamma": smss.DoubleGamma(), "lasso": smss.Lasso()}
START = dist.InverseGamma(20.0, 19.0)


def table1():
    """Mean squared errors over 100 series, as in the paper's section 6."""
    truth, n = np.array([1.5, -0.3, 0, np.sqrt(0.02), 0, 0]), 200
    options = {"num_warmup": 400, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
    for name, prior in PRIORS.items():
        rows = []
        for seed in range(100):
            rng = np.random.default_rng(seed)
            x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
            y = x @ truth[:3] + truth[3] * rng.normal(size=n + 1).cumsum()[1:] + rng.normal(size=n)
            sites = smss.fit(regression, y, x, False, prior, START, **options)._draws.parameters
            draws = np.concatenate([sites["beta_initial"], np.abs(sites["beta_scale"])], axis=2)
            variance, bias = draws.var((0, 1)), (draws.mean((0, 1)) - truth) ** 2
            rows.append([variance + bias, variance, bias, draws.mean((0, 1)) - truth])
        print(name)
        for label, each in zip(
            ("MSE", "variance", "squared bias", "bias"), np.swapaxes(rows, 0, 1), strict=True
        ):
            cells = (
                f"{a:.2e} ({b / 10:.1e})" for a, b in zip(each.mean(0), each.std(0), strict=True)
            )
            print(f"| {label} | {' | '.join(cells)} |", flush=True)


def table3():
    """Inefficiency factors on `tvp_wide`: the median and the worst over the 37 coefficients."""
    data, interweave = regression_data("wide")[1], default_steps.Interweave
    schemes = [
        ("no interweaving", False, 12_000),
        ("interweaving", False, 12_000),
        ("default", True, 1500),
    ]
    for name, prior in PRIORS.items():
        for label, collapsed, count in schemes:
            default_steps.Interweave = (
                default_steps.SignSwitch if label == "no interweaving" else interweave
            )
            options = {"num_warmup": count // 4, "num_samples": count, "num_chains": 2}
            result = smss.fit(
                regression,
                *data,
                False,
                prior,
                START,
                collapsed=collapsed,
                progress_bar=False,
                **options,
            )
            sites, cells = result._draws.parameters, []
            for draws in (sites["beta_initial"], np.abs(sites["beta_scale"])):
                factors = [2 * count / float(az.ess(each)) for each in np.moveaxis(draws, 2, 0)]
                cells.append(f"{np.median(factors):.1f} / {max(factors):.0f}")
            print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)


def scores():
    """Inflation on four lags of all three US series, over the last 40 quarters."""
    table = common.table("us_macro")
    x = pd.concat([table.shift(k).add_suffix(f".l{k}") for k in range(1, 5)], axis=1).iloc[4:]
    options = {"num_warmup": 200, "num_samples": 500, "progress_bar": False}
    for name, prior in (PRIORS | {"inverse gamma": dist.InverseGamma(0.1, 0.001)}).items():
        found = smss.tvp(table["inf"].iloc[4:], x, prior, num_chains=1, **options).scores(40)
        print(
            f"| {name} | {found.score.sum():.1f} | {np.linalg.norm(found.mcse):.1f} |", flush=True
        )


def cholesky(num_samples=100):
    """26 stocks and 2,500 days. More draws would be thinned to the same memory."""
    parts = [
        common.table(f"dax_stocks_{years}") for years in ("2000_2004", "2005_2009", "2010_2013")
    ]
    returns = np.log(pd.concat(parts)).iloc[-2500:].reset_index(drop=True)
    start = time.time()
    system = smss.cholesky_sv(returns, num_warmup=100, num_samples=num_samples, progress_bar=False)
    print(system.verdicts().verdict.value_counts().to_dict(), system.correlation().shape)
    print(f"{time.time() - start:.0f} s, at most {common.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {each.__name__: each for each in (table1, table3, scores, cholesky)}
    for name in sys.argv[1:] or studies:
        print(name)
        studies[name]()
