"""Geweke's (2004) joint-distribution test.

Many chains start from independent draws of the NumPyro model. Each alternates a sweep with new
data from the model, which keeps the joint distribution if and only if the sweep keeps the
posterior. The chains are independent, so the standard errors are exact.
"""

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive

N = 7
X = np.random.default_rng(0).normal(size=(N, 11))
SEEN = np.arange(N) != 2
MANY = 40_000
"""Enough chains to see a noise that is wrong by a tenth in one step."""

LARGEST_Z = 4.6
"""With up to 250 statistics, a right sampler exceeds it once in a thousand seeds."""


def misfit(site, y):
    """How far each observation lies from what the model expects."""
    fn = site["fn"].base_dist
    return abs(y - fn.loc) / fn.scale if type(fn) is dist.Normal else fn.log_prob(y)


def statistics(sites, misfits):
    """Bounded functions of everything that the model draws."""
    sigma = sites.get("sigma", np.ones(len(misfits)))[:, None]
    found = {"misfits": misfits[:, SEEN]}
    for name, value in sites.items():
        value = value.reshape(len(misfits), -1)
        value = value[:, [0, -1]] if name.endswith("states") else value
        found[name] = value
        if name.endswith(("initial", "scale", "states", "start", "effects")):
            found[f"|{name}|"] = np.abs(value) / (1 if name[-1] in "st" else sigma)
        if name.endswith(("initial", "scale", "effects")):
            found[f"log |{name}|"] = np.log(np.abs(value).clip(1e-99)) / 30
        if name.endswith("scale") and 1 < value.shape[1] < 5:
            found[f"{name} products"] = value[:, 1:] * value[:, :1]
    return {name: np.arctan(value) for name, value in found.items()}


def geweke(model, kernel, chains=10_000, rounds=5, data=X[:, 5]):
    """The z score of each statistic's change, and the share of chains in which it changed.

    The kernel reads the model on `data`, which only has to be valid.
    """
    prior_key, init_key, key = jax.random.split(jax.random.key(0), 3)
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(data)
    latent = [
        k for k, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
    ]
    sites = jax.jit(Predictive(model, num_samples=chains, return_sites=latent))(prior_key, data)
    state = kernel.init(jax.random.split(init_key, chains), 0, sites, (data,), {})

    def observed_site(key, state, y=None):
        given = handlers.substitute(model, {name: state.z[name] for name in latent})
        return handlers.trace(handlers.seed(given, key)).get_trace(y)["y"]

    @jax.jit
    @jax.vmap
    def step(key, state):
        site = observed_site(key, state)
        y = site["value"]
        state = kernel.sample(state, (y,), {})
        return state, misfit(site, y), misfit(observed_site(key, state, y), y)

    for index, round_key in enumerate(jax.random.split(key, rounds)):
        state, first, last = step(jax.random.split(round_key, chains), state)
        if index == 0:
            before = statistics(*jax.device_get((sites, first)))
    after = statistics(*jax.device_get(({name: state.z[name] for name in latent}, last)))
    scores, moved = {}, {}
    for name in before:
        change = after[name] - before[name]
        assert np.isfinite(change).all(), name
        scores[name] = np.abs(change.mean(0) / (change.std(0) + 1e-9) * np.sqrt(chains)).max()
        moved[name] = (np.abs(change) > 1e-9).mean()
    return scores, moved


def check(model, kernel, **options):
    scores, moved = geweke(model, kernel, **options)
    assert max(scores.values()) < LARGEST_Z, scores
    assert min(moved.values()) > 0.02, moved
