"""The independence sampler keeps the joint distribution of parameters and data.

Each of many chains starts at a draw of the NumPyro model, and makes a run of transitions given its
own data. The proposal is wide and the same for all, so only the acceptance ratio keeps it right.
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
    likelihoods,
    proposal,
    slabs,
    transition,
)
from smss_jax.ssm import at_parameters
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.parameters import signal
from smss_jax.ssm.sites import with_sites
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")
RUN, CHAINS = 8, 12_000


def default_priors(y=None):
    sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
    maybe = smss.SpikeSlab(sigma, df=1)
    mean = (
        smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=smss.SpikeSlab(0.3 * sigma, 0.3, df=1))
        + smss.seasonal("seasonal", N, 3, initial=smss.SpikeSlab(sigma, df=3), scale=maybe)
    )
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def many_indicators(y=None):
    """Indicators that move singly, a beta-binomial prior, an unknown damping and an offset."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(0.5 * sigma, numpyro.sample("rate", dist.Beta(2.0, 3.0)), df=4)
    mean = X[:, 7] + smss.regression("beta", X[:, :7], initial=maybe, scale=None)
    mean += smss.slope("slope", N, initial=maybe, scale=maybe, damping=dist.Beta(2.0, 2.0))
    numpyro.sample("y", dist.Normal(mean, sigma * np.linspace(0.5, 2, N)).mask(SEEN), obs=y)


def statistics(params, system):
    """Bounded functions of the parameters, and of the last residual, which needs the states."""
    params = params._replace(states=jnp.tile(params.states[-1:], (N + 1, 1)))
    residual = (system.data.response - signal(params, at_parameters(system, params)))[-1]
    relative = jnp.append(params.coefficients, residual) / params.sigma
    rest = (
        params.included[system.layout.searched],
        jnp.log(params.sigma),
        params.unknowns,
        params.pool_rates,
    )
    return jnp.arctan(jnp.hstack([relative, jnp.abs(relative), *rest]))


def z_scores(model):
    """The z score of each statistic's change, and the share of chains in which it changed."""
    first = trace_model(Call(model, (X[:, 5],), {})).system
    layout, start, rng = first.layout, first_guess(first).params, np.random.default_rng(0)
    assert layout.conjugate
    count, scales, size = layout.num_initial, layout.num_scales, layout.num_unknowns
    own = columns.columns_of(layout)
    chances = np.r_[[0.6] * scales, [1] * size]
    wide = proposal.Wide(chances, -np.ones(scales + size), np.ones(scales + size))
    mixture = proposal.only_wide(wide)
    sites = jax.jit(Predictive(model, num_samples=CHAINS))(jax.random.key(0))
    # Any reference must do, so this one leaves out every other chained block.
    typical = start._replace(included=~np.isin(range(len(start.included)), own.chained_blocks[::2]))
    reference = jax.device_put(candidates.Reference(typical, np.full(len(own.chained), 0.3)))

    def unpack(sites):
        system = extract(layout, Call(model, (sites["y"],), {}), {})
        return with_sites(start, system, sites), system

    def one(sites, proposals, for_slabs, uniform, normal):
        params, system = unpack(sites)
        found = likelihoods.likelihoods(system, None, N, proposals.ratios, proposals.unknowns)
        # A block that is in has its latent variance from the posterior, and one that is out from
        # the pseudo-prior.
        latent = jnp.zeros(0)
        if len(own.latent_blocks):
            variances = prior_variances(for_slabs, params, system) / system.priors.scale**2
            fitted = slabs.variance_proposal(system, found.gram[0])
            latent = jnp.where(
                params.included[own.latent_blocks],
                jnp.log(variances)[own.firsts[own.latent_blocks]],
                fitted.draw(proposals.uniform[0, :-1]),
            )
        given = (
            params._replace(states=params.states[-1:]),
            latent,
            proposals,
            found,
            uniform,
            normal,
        )
        visits = transition.run_proposals.function(system, reference, *given)[0]
        after = jax.tree.map(lambda x: x[-1], visits.params)
        return statistics(after, system) - statistics(params, system)

    present = jax.device_get(jax.jit(jax.vmap(lambda own: unpack(own)[0]))(sites))
    points = mixture.draw(rng.random((CHAINS * RUN, mixture.num_uniforms))).reshape(CHAINS, RUN, -1)
    ratios = np.nan_to_num(np.exp(points[..., :scales]))
    ratios *= rng.choice([-1, 1], ratios.shape)
    ratios[:, 0] = present.coefficients[:, count:] / present.sigma[:, None]
    points[:, 0, scales:] = present.unknowns
    points[..., :scales] = np.log(np.where(ratios == 0, np.nan, np.abs(ratios)))
    proposals = candidates.Proposals(
        ratios,
        points[..., scales:],
        mixture.log_density(np.concatenate(points)).reshape(CHAINS, RUN),
        rng.random((CHAINS, RUN, len(own.latent_blocks) + 1)),
        rng.standard_gamma(columns.sigma_shape(first), (CHAINS, RUN)),
    )
    random = (
        rng.random((CHAINS, *slab_uniforms(layout))),
        rng.random((CHAINS, RUN - 1, sum(transition.uniform_sizes(layout)))),
        rng.standard_normal((CHAINS, RUN - 1, count + layout.num_states)),
    )
    every = jax.jit(lambda given: jax.lax.map(lambda x: one(*x), given))
    change = np.asarray(every((sites, proposals, *random)))
    assert np.isfinite(change).all()
    scores = np.abs(change.mean(0)) / change.std(0) * np.sqrt(CHAINS)
    return scores, (np.abs(change) > 1e-9).mean(0)


@pytest.mark.parametrize(
    "model",
    [
        default_priors,
        pytest.param(many_indicators, marks=IN_CI),
    ],
)
def test_transitions(model):
    scores, moved = z_scores(model)
    assert scores.max() < LARGEST_Z, scores
    assert moved.min() > 0.02, moved


PRIORS = {
    "none": lambda sigma, rate: None,
    "normal": lambda sigma, rate: dist.Normal(0, 0.5 * sigma),
    "slab": lambda sigma, rate: smss.SpikeSlab(0.5 * sigma),
    "pooled": lambda sigma, rate: smss.SpikeSlab(0.5 * sigma, rate, df=4),
    "cauchy": lambda sigma, rate: smss.SpikeSlab(0.3 * sigma, 0.7, df=1),
}
STEADY = [name for name in COMPONENTS if name not in ("started", "ar", "cycle", "own")]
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
    # The sampler leaves a half-normal sigma to the sweep, and the papers' hierarchy too if a series
    # is as short as these. A half-Cauchy is a hierarchy of the same form.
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
def test_random_combinations(seed):
    title, model = random_model(seed)
    scores, moved = z_scores(model)
    assert scores.max() < LARGEST_Z, (title, scores)
    assert moved.min() > 0.02, (title, moved)


@pytest.mark.slow
def test_without_the_noises_true_prior_it_fails(monkeypatch):
    monkeypatch.setattr(transition, "noise_excess", lambda system, logs: 2 * logs)
    jax.clear_caches()
    assert z_scores(default_priors)[0].max() > LARGEST_Z
