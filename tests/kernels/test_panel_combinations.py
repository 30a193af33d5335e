"""Random panels of the parts in `test_combinations`: some shared, and some each series' own."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, N
from geweke_panels import geweke
from kernels.test_combinations import COMPONENTS, FAMILIES, NARROW, NOISES, PRIORS, REFUSALS

import smss_jax as smss
from smss_jax.kernels.panel import plan

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")
ROTA = ["gaussian", "poisson", "gaussian", "student_t", "binomial", "negative_binomial", "probit"]


def random_panel(seed):
    """A description, and a model of two series of which the second is normal; and its data."""
    rng, family = np.random.default_rng(seed), ROTA[seed % len(ROTA)]

    def pick(choices):
        return str(rng.choice(list(choices)))

    shared, *own = (
        (pick(COMPONENTS), pick(list(PRIORS)[1:-2]), pick(list(PRIORS)[1:])) for _ in range(3)
    )
    loading = pick(list(PRIORS)[1:-2]) if seed % 2 else None
    noises = [pick(NOISES) if family in ("gaussian", "student_t") else "known", pick(NOISES)]
    breaks = seed % 3 == 2

    def model(*data):
        pooled = "pooled" in (*shared, *own[0], *own[1], loading)
        rate = numpyro.sample("rate", dist.Beta(2.0, 2.0)) if pooled else None

        def part(name, kind, priors, sigma):
            initial, scale = (PRIORS[each](sigma, rate) for each in priors)
            return COMPONENTS[kind](name, initial=initial, scale=scale)

        path = part("common", shared[0], ("normal", "known") if loading else shared[1:], 1.0)
        for number, (y, kind) in enumerate(zip(data, (family, "gaussian"), strict=True)):
            with numpyro.handlers.scope(prefix=f"series{number}"):
                sd = NOISES[noises[number]]()
                sigma = 1.0 if noises[number] in ("known", "volatility") else sd
                eta = part("own", own[number][0], own[number][1:], sigma)
                if loading:
                    eta += smss.loading("loading", path, initial=PRIORS[loading](sigma, rate))
                else:
                    eta += (1 - 1.5 * number) * path
                if breaks and not number:
                    eta += smss.breaks("breaks", N, size=NARROW / 3, period=3, max_events=3)
                numpyro.sample("y", FAMILIES[kind][0](eta, sd), obs=y)

    second = np.where(np.arange(N) == 2, np.nan, FAMILIES["gaussian"][1])
    title = f"{family}, {shared=}, {own=}, {loading=}, {noises=}, {breaks=}"
    return title, model, (FAMILIES[family][1], second)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_it_keeps_the_joint_distribution_or_is_refused_by_name(seed, monkeypatch):
    title, model, data = random_panel(seed)
    if seed % 4 > 1:
        monkeypatch.setattr(plan, "MOST_JOINT", (-1, -1))
    try:
        scores = geweke(model, data)[0]
    except ValueError as error:
        if re.search(REFUSALS, str(error)):
            return
        raise
    assert max(scores.values()) < LARGEST_Z, (title, scores)
