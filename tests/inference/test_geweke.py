"""The batched sampler keeps the joint distribution of parameters and data.

Each of many chains starts at a draw of the NumPyro model, and makes a run of transitions given its
own data. The proposal is the same for all, so only the acceptance ratio keeps it right.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, SEEN, N, X
from kernels.test_combinations import COMPONENTS, NOISES
from marks import IN_CI
from numpyro.infer import Predictive

import smss_jax as smss
from smss_jax.inference.independence import (
    candidates,
    columns,
    events,
    fitting,
    proposal,
    sampler,
    sweep,
    transition,
)
from smss_jax.kernels import falling_moves
from smss_jax.model.priors import events as event_prior
from smss_jax.ssm import at_parameters
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.events import event_variance
from smss_jax.ssm.falling import narrow_parameters, narrow_system
from smss_jax.ssm.parameters import signal
from smss_jax.ssm.sites import with_sites
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")
CHAINS, NEARBY = 12_000, transition.Nearby


def default_priors(y=None):
    sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
    maybe = smss.SpikeSlab(sigma, df=1)
    mean = (
        smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=smss.SpikeSlab(0.3 * sigma, 0.3, df=1))
        + smss.seasonal("seasonal", N, 3, initial=smss.SpikeSlab(sigma, df=3), scale=maybe)
    )
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def data_units(y=None):
    """Narrow priors that are no multiples of sigma, beside some that are. Sigma is half-normal."""
    sigma = smss.noise("sigma", dist.HalfNormal(0.8))
    mean = smss.level("level", N, initial=dist.Normal(1, 0.6), scale=smss.SpikeSlab(0.4, df=4))
    mean += smss.slope("slope", N, initial=smss.SpikeSlab(0.3), scale=smss.SpikeSlab(0.3 * sigma))
    mean += smss.regression("beta", X[:, 0], initial=smss.SpikeSlab(sigma, df=4), scale=None)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def many_indicators(y=None):
    """Indicators that move singly, a beta-binomial prior, an unknown damping and an offset."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(0.5 * sigma, numpyro.sample("rate", dist.Beta(2.0, 3.0)), df=4)
    mean = X[:, 7] + smss.regression("beta", X[:, :7], initial=maybe, scale=None)
    mean += smss.slope("slope", N, initial=maybe, scale=maybe, damping=dist.Beta(2.0, 2.0))
    numpyro.sample("y", dist.Normal(mean, sigma * np.linspace(0.5, 2, N)).mask(SEEN), obs=y)


def stationary(y=None):
    """An autoregression, whose states start at random and whose coefficients are unknown."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(0.5 * sigma, df=4)
    mean = smss.level("level", N, initial=dist.Normal(1, sigma), scale=maybe)
    mean += smss.autoregressive("ar", N, order=2, scale=maybe)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def with_events(y=None):
    """Every kind of event, a gain, rival scales and too few slots."""
    sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
    maybe = smss.SpikeSlab(0.5 * sigma, df=4)
    shocks = smss.breaks(
        "breaks", N, size=2.0, frequency=1.5, period=3, regressors=X[:, 0], max_events=3
    )
    mean = (
        smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=smss.SpikeSlab(0.3 * sigma))
        + np.linspace(1, 2, N) * shocks
    )
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def small_events(y=None):
    """Events that the noise hides, so that their sizes show any fault in their prior."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 3.0))
    mean = smss.level("level", N, initial=None, scale=smss.SpikeSlab(sigma, df=1))
    mean += smss.breaks("breaks", N, size=0.1, frequency=8.0, max_events=3)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def everything(y=None):
    """Events beside indicators that move singly, and an autoregression."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(0.5 * sigma, numpyro.sample("rate", dist.Beta(2.0, 3.0)), df=4)
    mean = smss.regression("beta", X[:, :7], initial=maybe, scale=None)
    mean += smss.autoregressive("ar", N, scale=maybe)
    mean += smss.breaks("breaks", N, size=2.0, frequency=2.0, max_events=4)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def falling(y=None):
    """Falling blocks that drift, beside rival and stationary parts."""
    sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
    maybe = smss.SpikeSlab(0.5 * sigma, df=4)
    pattern, always_in = smss.Falling(0.7, np.array([0.4, 0.7])), smss.Falling(1.0, None)
    mean = (
        smss.harmonics("pattern", N, (3, 6), initial=pattern, scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=None)
        + smss.stationary("swings", N, scale=maybe)
        + smss.component("lags", N, [1.0], initial=always_in, scale=None, design=X[:, :3])
    )
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def falling_with_events(y=None):
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    mean = smss.level("level", N, initial=dist.Normal(1, sigma), scale=None)
    mean += smss.harmonics("pattern", N, 6.5, initial=smss.Falling(0.7), scale=None)
    mean += smss.passing_harmonics("passing", N, 3, scale=smss.SpikeSlab(0.5 * sigma))
    mean += smss.breaks("breaks", N, size=2.0, frequency=2.0, max_events=3)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def with_outliers(y=None):
    """Outliers beside falling harmonics, and a scale that can stand in for them."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    mean = smss.level("level", N, initial=dist.Normal(1, sigma), scale=smss.SpikeSlab(sigma, df=4))
    mean += smss.harmonics("pattern", N, 4, initial=smss.Falling(0.7), scale=None)
    mean += np.linspace(1, 2, N) * smss.outliers("outliers", N, size=1.0, rate=0.3)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def outliers_or_effects(y=None):
    """Outliers beside effects at the same times, whose indicators move singly."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(sigma, df=4)
    mean = smss.level("level", N, initial=dist.Normal(1, sigma), scale=maybe)
    mean += smss.regression("days", np.eye(N)[:, -2:], initial=maybe, scale=None)
    mean += smss.outliers("outliers", N, size=1.0, rate=0.3)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def statistics(params, system):
    """Bounded functions of the parameters, and of the last residual, which needs the states."""
    params = params._replace(states=jnp.tile(params.states[-1:], (N + 1, 1)))
    system = at_parameters(system, params)
    residual = (system.data.response - signal(params, system))[-1]
    relative = jnp.append(params.coefficients, residual) / params.sigma
    rest = [
        params.included[system.layout.searched],
        jnp.log(params.sigma),
        params.unknowns,
        jnp.abs(params.unknowns),
        params.pool_rates,
        params.hypers,
        jnp.abs(params.hypers),
    ]
    if outliers := params.outliers:
        sizes = jnp.abs(outliers.effects).sum() / 4
        rest += [outliers.present, outliers.rates, (outliers.effects != 0).sum(), sizes]
        rest += [sizes / params.sigma]
    if shocks := params.events:
        kinds = shocks.candidates % system.matrices.events.num_kinds
        pulses = jnp.sum((kinds == 0) & (shocks.candidates >= 0))
        rest += [shocks.count, pulses, shocks.candidates.max() / 20, jnp.abs(shocks.sizes).sum()]
        rest += [shocks.effect, jnp.abs(shocks.effect), jnp.abs(shocks.effect) / params.sigma]
        # A size over the scale of its prior has nothing to do with sigma.
        units = jnp.sqrt(event_variance(system, shocks.candidates, 1.0))
        logs = jnp.log(jnp.abs(shocks.sizes) / units)
        sizes = jnp.where(shocks.candidates >= 0, jnp.arctan(logs + 0.4), 0).sum() / 4
        rest += [sizes, sizes**2, sizes * jnp.log(params.sigma)]
    return jnp.arctan(jnp.hstack([relative, jnp.abs(relative), *rest]))


def z_scores(model, monkeypatch):
    """The z score of each statistic's change, and the share of chains in which it changed."""
    monkeypatch.setattr(sampler, "run_size", lambda layout: 64 if sweep.has_sweeps(layout) else 8)
    # So that some events have their sizes held, and that crowding shows among so few.
    monkeypatch.setattr(events, "_INTEGRATED", 2)
    # Proposals from the mixture come last, and would mend a fault in those before them.
    monkeypatch.setattr(sweep, "_NEARBY", 15 if model is small_events else 6)
    monkeypatch.setattr(event_prior, "_UNCROWDED", 0)
    monkeypatch.setattr(event_prior, "_CROWDING", 2.0)
    first = trace_model(Call(model, (X[:, 5],), {})).system
    layout, start = first.layout, first_guess(first).params
    narrow = narrow_system(first).layout
    count, scales, size = layout.num_initial, layout.num_scales, layout.num_unknowns
    own = columns.columns_of(narrow)
    chances = np.r_[[0.6] * scales, [1] * size]
    wide = proposal.Wide(chances, -np.ones(scales + size), np.ones(scales + size))
    # The proposal is fitted to points that have nothing to do with any chain's posterior.
    rng = np.random.default_rng(0)
    points = rng.normal(-1, 1.5, (scales + size, 200)) + rng.normal(size=200)
    points[rng.random(points.shape) > chances[:, None]] = np.nan
    mixture = jax.device_put(fitting.fit(points, np.ones(200), wide, 0.5, True))
    sites = jax.jit(Predictive(model, num_samples=CHAINS))(jax.random.key(0))
    # Any reference must do, so this one leaves out every other chained block.
    included = ~np.isin(range(len(narrow.block_sizes)), own.chained_blocks[::2])
    typical = narrow_parameters(start, layout)._replace(included=included)
    reference = jax.device_put(candidates.Reference(typical, np.full(len(own.chained), 0.3)))

    def one(sites, for_slabs, key):
        system = extract(layout, Call(model, (sites["y"],), {}), {})
        params = with_sites(start, system, sites)
        params = params._replace(states=params.states[-1:])
        rest = narrow_system(system)
        variances = prior_variances(for_slabs, narrow_parameters(params, layout), rest)
        latent = jnp.log(variances / rest.priors.scale**2)[own.firsts[own.latent_blocks]]
        ratios = jnp.abs(params.coefficients[count:]) / params.sigma
        point = jnp.append(jnp.where(ratios == 0, jnp.nan, jnp.log(ratios)), params.unknowns)
        position = transition.Position(params, point, latent, variances[own.chained])
        visits = jnp.array(2) if sweep.has_sweeps(layout) else None
        chain = sampler.Chain(position, sampler.Tuning(mixture, reference, visits), key, 1)
        series = sampler.Series(system, N, 0.0, wide)
        after = sampler.run(series, chain)[0].position.params
        return statistics(after, system) - statistics(params, system)

    for_slabs = rng.random((CHAINS, *slab_uniforms(narrow)))
    keys = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    every = jax.jit(lambda given: jax.lax.map(lambda x: one(*x), given))
    change = np.asarray(every((sites, for_slabs, keys)))
    assert np.isfinite(change).all()
    scores = np.abs(change.mean(0)) / change.std(0) * np.sqrt(CHAINS)
    return scores, (np.abs(change) > 1e-9).mean(0)


@pytest.mark.parametrize(
    "model",
    [
        default_priors,
        pytest.param(data_units, marks=IN_CI),
        pytest.param(many_indicators, marks=IN_CI),
        pytest.param(stationary, marks=IN_CI),
        pytest.param(with_events, marks=IN_CI),
        pytest.param(falling, marks=IN_CI),
        pytest.param(with_outliers, marks=IN_CI),
        pytest.param(outliers_or_effects, marks=pytest.mark.slow),
        pytest.param(falling_with_events, marks=pytest.mark.slow),
        pytest.param(small_events, marks=pytest.mark.slow),
        pytest.param(everything, marks=pytest.mark.slow),
    ],
)
def test_transitions(model, monkeypatch):
    scores, moved = z_scores(model, monkeypatch)
    assert scores.max() < LARGEST_Z, scores
    assert moved.min() > 0.02, moved


PRIORS = {
    "none": lambda sigma, rate: None,
    "normal": lambda sigma, rate: dist.Normal(0, 0.5 * sigma),
    "slab": lambda sigma, rate: smss.SpikeSlab(0.5 * sigma),
    "pooled": lambda sigma, rate: smss.SpikeSlab(0.5 * sigma, rate, df=4),
    "cauchy": lambda sigma, rate: smss.SpikeSlab(0.3 * sigma, 0.7, df=1),
}
STEADY = [name for name in COMPONENTS if name not in ("started", "own")]
"""The components that this sampler takes. The rest go to the sweep."""


def random_model(seed):
    """A description, and a model of two components. Each of them leads in turn, and varies."""
    rng = np.random.default_rng(seed)
    first = STEADY[seed % len(STEADY)]
    second = str(rng.choice([name for name in STEADY if name != first]))
    parts = {
        name: (str(rng.choice(list(PRIORS))), str(rng.choice(list(PRIORS)[1:])))
        for name in (first, second)
    }
    # Beside pools the sampler leaves a half-normal sigma to the sweep, and the papers' hierarchy
    # too if a series is as short as these. A half-Cauchy is a hierarchy of the same form.
    noise, gaps = str(rng.choice(["half_cauchy", "inverse_gamma"])), bool(rng.random() < 0.7)

    def model(y=None):
        sigma, pooled = NOISES[noise](), any("pooled" in pair for pair in parts.values())
        rate = numpyro.sample("rate", dist.Beta(2.0, 2.0)) if pooled else None
        mean = np.zeros(N)
        for name, pair in parts.items():
            initial, scale = (PRIORS[each](sigma, rate) for each in pair)
            mean += COMPONENTS[name](name, initial=initial, scale=scale)
        numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN | (not gaps)), obs=y)

    return f"{parts}, {noise=}, {gaps=}", model


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(STEADY)))
def test_random_combinations(seed, monkeypatch):
    title, model = random_model(seed)
    scores, moved = z_scores(model, monkeypatch)
    assert scores.max() < LARGEST_Z, (title, scores)
    assert moved.min() > 0.02, (title, moved)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "module", "name", "wrong"),
    [
        (default_priors, candidates, "noise_excess", lambda system, logs: 2 * logs),
        # As if the priors were multiples of sigma.
        (data_units, candidates, "in_data_units", lambda layout: np.zeros(1, bool)),
        # Without the prior of the sizes' variances, which depends on sigma.
        (small_events, events, "SIZE_DF", 0),
        # As if a Langevin step were symmetric.
        (falling, falling_moves, "_log_step_density", lambda *_: 0.0),
        # As if the nearby proposals came from the mixture.
        (small_events, transition, "Nearby", lambda near, ratio: NEARBY(near, 0 * ratio)),
    ],
)
def test_a_wrong_target_fails(model, module, name, wrong, monkeypatch):
    monkeypatch.setattr(module, name, wrong)
    jax.clear_caches()
    assert z_scores(model, monkeypatch)[0].max() > LARGEST_Z
