"""The calls that `gpu.py` checks, times and compiles. They use only public names and no data file.

A case takes a seed and a `Size`, and returns its answers as tables or arrays by name.
"""

import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC

import smss_jax as smss


class Size(NamedTuple):
    """What a case may shorten where it is only compiled, or where its time is extrapolated."""

    draws: int = 100
    series: int = 10_000
    sweeps: int = 50


# The Nile's yearly flow at Aswan, 1871 to 1970 (Cobb, 1978), as in R's `datasets`.
FLOWS = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100
1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456
824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822
1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815 1020
906 901 1170 912 746 919 718 714 740
"""
NILE = pd.Series(np.array(FLOWS.split(), float), range(1871, 1971))
COAL = np.log(smss.example("uk-coal"))
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(len(COAL), 3)), COAL.index, list("abc"))
DRIFTING = X["a"] * np.linspace(0, 2, len(X)) + X["b"] + RNG.normal(size=len(X)) / 2
COUNTS = pd.Series(RNG.poisson(np.exp(COAL - COAL.mean() + 2)), COAL.index)
PANEL = pd.DataFrame({name: COAL + X[name] / 10 for name in X})[:48]


def options(seed, size):
    return {
        "num_warmup": size.draws,
        "num_samples": size.draws,
        "seed": seed,
        "progress_bar": False,
    }


@cache
def monthly(count):
    """Series of 120 months, of which half have a moving level and half a seasonal pattern."""
    times, columns = pd.period_range("2010", periods=120, freq="M"), {}
    for number in range(count):
        noise, steps = np.random.default_rng(number).normal(size=(2, len(times)))
        pattern = np.sin(times.month.to_numpy() * np.pi / 6) * (number // 2 % 2)
        columns[number] = 10 + noise + pattern + 0.3 * steps.cumsum() * (number % 2)
    return pd.DataFrame(columns, times)


def hourly(count):
    """Series of two weeks with a daily shape, a few spikes and an unusual day."""
    times, columns = pd.date_range("2024-01-01", periods=336, freq="h"), {}
    for number in range(count):
        noise, steps = np.random.default_rng(number).normal(size=(2, len(times)))
        usual = np.cos((times.hour.to_numpy() - 15) * np.pi / 12)
        odd = 10 * (np.arange(len(times)) % 97 == 50) - 6 * (times.day == 9)
        columns[number] = 50 + 8 * usual + np.exp(usual / 2) * noise + 0.1 * steps.cumsum() + odd
    return pd.DataFrame(columns, times)


def findings(result):
    return {"inclusion": result.inclusion, "forecast": result.forecast(4)}


def auto(seed, size):
    """The README's first example, at its defaults."""
    return findings(smss.auto(NILE, seed=seed, progress_bar=False))


def auto_hourly(seed, size):
    """With outliers, unusual days and falling harmonics."""
    return findings(smss.auto(hourly(1)[0], **options(seed, size)))


def search(seed, size):
    """108 quarters at the defaults."""
    return findings(smss.search(COAL, seed=seed, progress_bar=False))


def poisson(seed, size):
    return findings(smss.search(COUNTS, family="poisson", **options(seed, size)))


def published(seed, size):
    return findings(smss.search(COAL, collapsed=False, **options(seed, size)))


def dynamics(seed, size):
    parts = {"damping": True, "autoregressive": 2, "cycle": (6, 24), "family": "student_t"}
    return findings(smss.search(COAL, **parts, **options(seed, size)))


def afterwards(seed, size):
    """All that a result does. Files and ArviZ are left out where their packages are missing."""
    result = smss.search(COAL[:-2], **options(seed, size))
    answers = {
        "components": result.components(),
        "checks": result.checks(),
        "one step": result.one_step(),
        "update": result.update(COAL[-2:]).forecast(4),
        "backtest": result.backtest(2, origins=2).scores,
        "scores": result.scores(2),
        "impact": result.impact("1985-01").table,
        "dic": result.dic(min_draws=4),
    }
    if find_spec("arviz") and find_spec("h5netcdf"):
        answers["likelihood"] = result.idata.log_likelihood["y"].mean(("chain", "draw"))
        with tempfile.TemporaryDirectory() as folder:
            result.save(path := Path(folder, "result.nc"))
            answers["loaded"] = smss.load(path).forecast(4)
    return answers


def regression(**arguments):
    def case(seed, size):
        result = smss.tvp(DRIFTING, X, **arguments, **options(seed, size))
        return {"coefficients": result.coefficients()}

    return case


def tvp_var(seed, size):
    return {"forecast": smss.tvp_var(X[["a", "b"]], **options(seed, size)).forecast(4)}


def cholesky_sv(seed, size):
    return {"covariance": smss.cholesky_sv(X[["a", "b"]], **options(seed, size)).covariance()}


def panel(seed, size):
    result = smss.search_panel(PANEL, **options(seed, size))
    return {"forecast": result.forecast(4, total=True)}


def many(count=None, made=monthly, **arguments):
    def case(seed, size):
        series = made(min(count or size.series, size.series))
        table = smss.search_many(series, steps=12, seed=seed, progress_bar=False, **arguments)
        if len(errors := table[table["kind"] == "error"]):
            raise RuntimeError(errors["message"].iloc[0])
        # The large case has fewer series on a CPU, so only the first are compared.
        first = table[table["series"] < 16]
        return {
            "inclusion": first.loc[first["name"] == "level_varies", "probability"],
            "forecast": first.loc[first["kind"] == "forecast", "mean"],
        }

    return case


def local_level(y):
    vague = dist.InverseGamma(0.01, 1e-5)
    mean = smss.level("level", len(y), initial=smss.Flat(), scale=vague)
    numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", vague)), obs=y)


def evidence(seed, size):
    estimate = smss.evidence(
        local_level, NILE.to_numpy(), training=5, seed=seed, progress_bar=False
    )
    return {"log evidence": estimate.log_evidence}


def augmentation(seed, size):
    given = {"schedule": [(10, 100)], "seed": seed, "progress_bar": False}
    return {"variances": smss.data_augmentation(local_level, NILE.to_numpy(), **given).variances()}


def written(y):
    """A model as for NUTS, whose own sites take further moves."""
    scale, sigma = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("scale", "sigma"))
    steps = numpyro.sample("steps", dist.Normal().expand([len(y)]))
    start = numpyro.sample("start", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(start + scale * steps.cumsum(), sigma), obs=y)


def fit(seed, size):
    return {"fitted": smss.fit(written, COAL.to_numpy(), **options(seed, size)).fitted()}


def readme_model(n, guess, y=None):
    sigma = smss.noise("sigma", guess)
    maybe = smss.SpikeSlab(sigma)
    mean = (
        smss.level("level", n, initial=dist.Normal(0, 100 * sigma), scale=maybe)
        + smss.slope("slope", n, initial=maybe, scale=maybe)
        + smss.seasonal("seasonal", n, period=4, initial=maybe, scale=maybe)
    )
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


README_ARGS = 92, 0.75 * COAL[:92].var(ddof=1), COAL[:92].to_numpy()


def run_mcmc(seed, draws, chains, method="vectorized"):
    lengths = {"num_warmup": draws, "num_samples": draws, "num_chains": chains}
    run = MCMC(smss.SMSS(readme_model), **lengths, chain_method=method, progress_bar=False)
    run.run(jax.random.key(seed), *README_ARGS)
    return run


def mcmc(chains, method):
    def case(seed, size):
        with jax.enable_x64(True):
            draws = run_mcmc(seed, size.draws, chains, method).get_samples()
            return {name: np.asarray(draws[name]).mean(0) for name in ("level", "seasonal")}

    return case


@cache
def warmed_up(seed, sweeps):
    """The state of 1,024 chains after `MCMC`, and a program that makes further sweeps."""
    run = run_mcmc(seed, sweeps // 2, 1024)

    def sweep(_, state):
        return run.sampler.sample(state, README_ARGS, {})

    return run.last_state, jax.jit(lambda state: jax.lax.fori_loop(0, sweeps, sweep, state))


def chains(seed, size):
    """`MCMC` compiles anew at each run, so a second call makes only its kernel's sweeps."""
    with jax.enable_x64(True):
        state, further = warmed_up(seed, size.sweeps)
        draws = further(state).z
        return {name: np.asarray(draws[name]).mean(0) for name in ("level", "seasonal")}


ONE_SERIES = {
    "auto": auto,
    "auto_hourly": auto_hourly,
    "search": search,
    "poisson": poisson,
    "published": published,
    "dynamics": dynamics,
    "afterwards": afterwards,
    "fit": fit,
    "tvp": regression(),
    "volatility": regression(volatility=True),
    "associative": regression(associative_scan=True),
    "evidence": evidence,
    "augmentation": augmentation,
    "mcmc": mcmc(4, "vectorized"),
    "sequential": mcmc(2, "sequential"),
}
CASES = ONE_SERIES | {
    "tvp_var": tvp_var,
    "cholesky_sv": cholesky_sv,
    "panel": panel,
    "many": many(64),
    "many_auto": many(16, auto=True),
    "many_hourly": many(4, hourly, auto=True),
    "many_breaks": many(16, breaks=True),
    "many_sweeps": many(16, collapsed=False, precision=0.05),
    "thousands": many(),
    "chains": chains,
}
