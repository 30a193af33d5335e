"""Effective draws per CPU second on one core, beside a peer in the same run.

python benchmarks/speed.py [coal] [gas] [air] [purse] [linz] [tokyo] [purse_nuts] [--repeats N]
"""

import argparse
import time
from functools import partial

import common

common.use_one_core()

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts_peer

import smss_jax as smss
from smss_jax.workflows.examples import uk_coal


def against_published(search, ours, published, seed):
    run = partial(common.time_front_door, pick=common.indicators, seed=seed)
    return run(search, num_samples=ours), run(
        partial(search, collapsed=False), num_samples=published, num_warmup=4000
    )


def coal(seed):
    return against_published(partial(smss.search, uk_coal(), slab=1), 10_000, 25_000, seed)


def air(seed):
    search = partial(
        smss.search,
        np.log(common.rdataset("AirPassengers", "1949", "MS")),
        seasonal="harmonics",
        trading_days=True,
        keep=("seasonal", "trading_days"),
        slab=1,
    )
    return against_published(search, 2500, 60_000, seed)


def gas_model(y):
    sigma = smss.noise("sigma", dist.HalfNormal(1.0))
    n, priors = len(y), {"initial": dist.Normal(0, 10), "scale": dist.Normal(0, 1)}
    mean = smss.level("level", n, **priors) + smss.slope("slope", n, **priors)
    numpyro.sample("y", dist.Normal(mean + smss.seasonal("seasonal", n, 4, **priors), sigma), obs=y)


def gas(seed):
    y = np.log(common.rdataset("UKgas", "1960", "QS").to_numpy())
    names = ["sigma", "level_scale", "slope_scale", "seasonal_scale"]
    return against_nuts(gas_model, names, nuts_peer.sample, y, seed)


def against_nuts(model, names, sample, y, seed):
    ours = common.time_front_door(
        partial(smss.fit, model, y),
        lambda result: [result.idata.posterior[name].to_numpy() for name in names],
        seed,
        num_samples=10_000,
    )
    key = jax.random.key(seed)
    compiled = jax.jit(partial(sample, num_samples=2000)).lower(key, y).compile()
    start = time.process_time()
    draws = list(np.asarray(compiled(key, y)).T[:, None])
    return ours, (common.timing(time.process_time() - start, 1000, draws), draws)


def purse(seed):
    y = common.table("purse_snatchings")["count"]
    return against_published(partial(smss.search, y, family="poisson", slab=1), 5000, 25_000, seed)


def linz(seed):
    table = common.table("linz_pedestrians")
    search = partial(
        smss.search,
        table.children_accidents,
        family="poisson",
        exposure=table.children_exposure,
        interventions={"law": "1994-10"},
        slab=1,
    )
    return against_published(search, 2500, 15_000, seed)


def tokyo(seed):
    table = common.table("tokyo_rainfall")
    search = partial(smss.search, table.rainy, family="binomial", trials=table.trials, slab=1)
    return against_published(search, 2500, 15_000, seed)


def purse_model(y):
    priors = {"initial": dist.Normal(0, np.sqrt(10)), "scale": dist.Normal(0, 1)}
    eta = smss.level("level", len(y), **priors) + smss.slope("slope", len(y), **priors)
    numpyro.sample("y", dist.Poisson(jax.numpy.exp(eta)), obs=y)


def purse_nuts(seed):
    y = common.table("purse_snatchings")["count"].to_numpy()
    names = ["level_initial", "slope_initial", "level_scale", "slope_scale"]
    return against_nuts(purse_model, names, nuts_peer.sample_counts, y, seed)


if __name__ == "__main__":
    cases = {"coal": coal, "gas": gas, "air": air}
    cases |= {"purse": purse, "linz": linz, "tokyo": tokyo, "purse_nuts": purse_nuts}
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    numpyro.enable_x64()
    print(f"JAX {jax.__version__}")
    for name in arguments.cases:
        for seed in range(arguments.repeats):
            (ours, our_draws), (peer, peer_draws) = cases[name](seed)
            print(f"{name}\n  ours: {ours}\n  peer: {peer}")
            gap = common.disagreement(our_draws, peer_draws)
            print(
                f"  ratio {ours.rate / peer.rate:,.0f}; means within {gap:.1f} errors", flush=True
            )
