"""Joint-distribution tests of the sweep of a panel, for each way to share something."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z
from geweke_panels import Traced, check, geweke
from marks import IN_CI

import smss_jax as smss
from smss_jax.kernels.panel import exchange, plan, ridges, sharing, swapping, sweep
from smss_jax.model.priors.common_events import log_factors, typical_rates

T = 6
Y = np.random.default_rng(0).normal(size=(T, 4))
Y[2, 1] = np.nan
COUNTS = np.round(np.abs(3 * Y))
NORMAL = dist.Normal(0.0, 1.0)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")


def noise(name="sigma"):
    return smss.noise(name, dist.InverseGamma(4.0, 1.0))


def white(name):
    return smss.component(name, T, [1.0], transition=[[0.0]], initial=None, scale=1.0)


def searched(y):
    """The model of `search_panel`, with proper priors."""
    rate = numpyro.sample("rate", dist.Beta(1.0, 1.0))
    common = {
        "level": smss.level("trend", T, initial=None, scale=1.0),
        "slope": smss.slope("drift", T, initial=None, scale=1.0),
        "pattern": smss.seasonal("pattern", T, 4, initial=NORMAL, scale=None),
        "change": smss.seasonal("change", T, 4, initial=None, scale=1.0),
        "noise": white("white"),
    }
    with numpyro.plate("series", y.shape[1]):
        sigma = noise()
        maybe = smss.SpikeSlab(sigma, df=5)
        mean = smss.level("level", T, initial=NORMAL, scale=maybe)
        mean += smss.slope("slope", T, initial=maybe, scale=smss.SpikeSlab(0.2 * sigma, df=5))
        mean += smss.seasonal("seasonal", T, 4, initial=maybe, scale=maybe)
        for name, path in common.items():
            mean += smss.loading(f"on_{name}", path, initial=smss.SpikeSlab(sigma, rate, 5))
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def counted(y):
    """Counts that may share a trend."""
    trend = smss.level("trend", T, initial=None, scale=1.0)
    with numpyro.plate("series", y.shape[1]):
        maybe = smss.SpikeSlab(0.3)
        eta = smss.level("level", T, initial=dist.Normal(1.0, 0.5), scale=maybe)
        eta += smss.loading("loading", trend, initial=maybe)
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def two_families(survey, cases):
    """A measurement and a count of one level, which may not vary, and may have a cycle."""
    level = smss.level("level", T, initial=NORMAL, scale=smss.SpikeSlab(0.4))
    level += smss.autoregressive("ar", T, order=1, scale=smss.SpikeSlab(0.4))
    bias = smss.level("bias", T, initial=smss.SpikeSlab(1.0), scale=smss.SpikeSlab(0.3))
    numpyro.sample("survey", dist.StudentT(5.0, level + bias, noise()), obs=survey)
    numpyro.sample("cases", dist.Poisson(3 * jnp.exp(level / 2)), obs=cases)


def always_in(y):
    """A model without indicators, whose parameters all move at once."""
    trend = smss.level("trend", T, initial=None, scale=1.0)
    with numpyro.plate("series", y.shape[1]):
        sigma = noise()
        mean = smss.level("level", T, initial=NORMAL, scale=dist.Normal(0.0, 0.5))
        mean += smss.loading("loading", trend, initial=NORMAL)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def shrunken(y):
    trend = smss.level("trend", T, initial=None, scale=1.0)
    with numpyro.plate("series", y.shape[1]):
        sigma = noise()
        mean = smss.level("level", T, initial=NORMAL, scale=smss.Lasso(shrinkage=4.0))
        mean += smss.loading("loading", trend, initial=smss.Lasso(shrinkage=2.0))
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def own_loadings(y):
    """A dynamic factor model whose loadings and persistence are the model's own sites."""
    loadings = numpyro.sample("loadings", dist.Normal(0.5, 1.0).expand([y.shape[1]]).to_event(1))
    moves = numpyro.sample("persistence", dist.Uniform(0.0, 1.0)) * jnp.ones((1, 1))
    factor = smss.component("factor", T, [1.0], transition=moves, initial=NORMAL, scale=1.0)
    with numpyro.plate("series", y.shape[1]):
        level = smss.level("level", T, initial=NORMAL, scale=smss.SpikeSlab(0.5))
    numpyro.sample("y", dist.Normal(level + loadings * factor[:, None], noise()), obs=y)


def hierarchical(y):
    """Series that share only hyperparameters: of their priors, and of their noise."""
    centre, spread = numpyro.sample("centre", NORMAL), numpyro.sample("spread", dist.Gamma(4, 8))
    rate = numpyro.sample("rate", dist.Beta(1.0, 2.0))
    with numpyro.plate("series", y.shape[1]):
        mean = smss.level(
            "level", T, initial=dist.Normal(centre, 1), scale=smss.SpikeSlab(spread, rate)
        )
    numpyro.sample("y", dist.Normal(mean, noise()), obs=y)


def hierarchical_counts(y):
    spread = numpyro.sample("spread", dist.Gamma(4.0, 10.0))
    weight = numpyro.sample("weight", dist.Normal(0.5, 0.3))
    trend = smss.level("trend", T, initial=None, scale=0.4)
    with numpyro.plate("series", y.shape[1]):
        eta = smss.level("level", T, initial=dist.Normal(1.0, spread), scale=smss.SpikeSlab(spread))
    numpyro.sample("y", dist.Poisson(jnp.exp(eta + weight * trend[:, None])), obs=y)


def mixed_frequencies(monthly, quarterly):
    trend = smss.level("trend", T, initial=NORMAL, scale=smss.SpikeSlab(1.0))
    trend += smss.breaks("shifts", T, kinds=["pulse", "level"], size=1.0, max_events=3)
    own = smss.level("own", T, initial=None, scale=smss.SpikeSlab(0.5))
    coarse = smss.level("coarse", T // 3, initial=NORMAL, scale=smss.SpikeSlab(0.5))
    numpyro.sample("monthly", dist.Normal(trend + own, noise()), obs=monthly)
    total = trend.reshape(-1, 3).sum(1) + coarse
    numpyro.sample("quarterly", dist.Normal(total, noise("error")), obs=quarterly)


@pytest.fixture
def large(monkeypatch):
    """Have a panel drawn as if it were too large for one filter."""
    monkeypatch.setattr(plan, "MOST_JOINT", (-1, -1))


@slow
@pytest.mark.ci
def test_the_search_for_common_components():
    found = check(searched, (Y,))
    assert {each.propose.__name__ for each in found.exchanges} == set(EXCHANGES)
    assert [len(kinds) for kinds in found.trends] == [2]
    assert found.swaps
    assert not found.joint
    assert all(each.free for each in found.shared)


@slow
@pytest.mark.ci
def test_counts_that_may_share_a_trend(large):
    assert check(counted, (COUNTS[:, :3],), chains=4000).trends


@slow
@pytest.mark.parametrize("model", [two_families, mixed_frequencies, shrunken])
@pytest.mark.parametrize("joint", [True, False])
def test_shared_components_under_the_ordinary_steps(model, joint, request):
    data = {two_families: (Y[:, 1], COUNTS[:, 0]), mixed_frequencies: (Y[:, 1], Y[:2, 0])}
    if not joint:
        request.getfixturevalue("large")
    assert check(model, data.get(model, (Y[:, :3],))).joint == joint


@pytest.mark.parametrize(
    ("model", "joint", "integrated"),
    [
        pytest.param(always_in, True, "all", marks=IN_CI),
        pytest.param(own_loadings, True, "all", marks=slow),
        pytest.param(own_loadings, False, "shared", marks=slow),
        pytest.param(hierarchical, True, "own", marks=slow),
        pytest.param(hierarchical_counts, True, "none", marks=slow),
    ],
)
def test_the_models_own_sites(model, joint, integrated, request):
    if not joint:
        request.getfixturevalue("large")
    data = COUNTS if model is hierarchical_counts else Y
    assert check(model, (data[:, :2],)).walker.integrated == integrated


def with_events(y):
    with numpyro.plate("series", y.shape[1]):
        mean = smss.level("level", T, initial=NORMAL, scale=smss.SpikeSlab(0.5))
        mean += smss.breaks("breaks", T, kinds=["pulse", "level"], size=2.0, max_events=4)
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@slow
def test_events_that_fall_together():
    data = (Y[:, [0, 2]],)
    log_rates = typical_rates(Traced(with_events, data).panel.cohorts[0].system.priors.events[0])

    def coupled(sites, count):
        """Thin independent series to the joint prior, by rejection."""
        time, kind = np.moveaxis(np.asarray(sites["breaks_events"]), -1, 0)
        each = ((2 * time + kind)[..., None] == np.arange(2 * T)).sum(2)
        weights = np.exp(log_factors(each.sum(1).clip(max=2), 2, log_rates).sum(1))
        weights *= each.max((1, 2)) < 2
        # The few draws with a larger weight are taken several times, side by side.
        cuts = (np.arange(count) + 0.5) / count * weights.sum()
        return jax.tree.map(lambda x: x[np.searchsorted(weights.cumsum(), cuts)], sites)

    check(with_events, data, plan=lambda own: replace(own, coupled=(0,)), resample=coupled)
    # Without the coupling, the sweep leads away from that prior.
    assert geweke(with_events, data, resample=coupled)[0]["series 0 coincide"] > LARGEST_Z


def alone(kind):
    """Return a sweep of only one kind of move, whose faults the other moves would dilute."""

    def one(state, numbers):
        chain, own, (key, *keys) = state.chain, state.plan, jax.random.split(state.rng_key, 12)
        panel = numbers.at(state.free)[0]
        moves = [*sweep.normal_moves(own, numbers, True), *own.exchanges]
        moves += [lambda *x, k=k: sweep.rescale(k, *x) for k in range(5)] * (kind == "rescale")
        for move in moves:
            name = (getattr(move, "func", None) or getattr(move, "propose", move)).__name__
            if name == kind or (name == "<lambda>" and kind == "rescale"):
                chain = move(keys.pop(), chain, panel)
        return state._replace(chain=chain, rng_key=key)

    return one


ALONE = {"chains": 10_000, "rounds": 8}
MOVES = ("share_trends", "swap_trends", "absorb", "move_waves", "step_shared", "rescale")
EXCHANGES = ("rotate_states", "rotate_noise", "slide_noise", "divide_pattern")


@slow
@pytest.mark.parametrize("kind", [*MOVES, *EXCHANGES])
def test_each_move_alone(kind):
    scores, moved, _ = geweke(searched, (Y,), **ALONE, sweep=alone(kind))
    assert max(scores.values()) < LARGEST_Z, scores
    assert max(moved[name] for name in moved if "shared" in name) > 0.2


@slow
@pytest.mark.parametrize(
    ("kind", "module", "name", "wrong"),
    [
        ("share_trends", sharing, "log_turn_weight", lambda scale, loading: 0 * scale),
        ("rotate_states", exchange, "log_turn_weight", lambda scale, loading: 0 * scale),
        (
            "share_trends",
            sharing,
            "_swapped",
            lambda *x, right=sharing._swapped: (right(*x)[0], 0.0),
        ),
        ("swap_trends", swapping, "log_slabs", lambda chain, _: 0 * chain.params.sigma),
        ("absorb", ridges, "pool", lambda *_: (jnp.zeros(T), jnp.zeros(T))),
    ],
)
def test_a_wrong_move_fails(kind, module, name, wrong, monkeypatch):
    monkeypatch.setattr(module, name, wrong)
    assert max(geweke(searched, (Y,), **ALONE, sweep=alone(kind))[0].values()) > LARGEST_Z
