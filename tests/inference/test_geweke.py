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
from geweke import IN_CI, LARGEST_Z, SEEN, N, X
from numpyro.infer import Predictive

import smss_jax as smss
from smss_jax.gaussian.batched import block_spans
from smss_jax.inference.independence import proposal, regression, transition
from smss_jax.ssm import at_parameters
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.likelihood import linear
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
    count, scales, size = layout.num_initial, layout.num_scales, layout.num_unknowns
    spans = block_spans(np.abs(first.matrices.dynamics.transition.values))
    widths = transition.uniform_sizes(layout)
    firsts = np.searchsorted(layout.block_of, np.arange(widths[0]))
    wide = proposal.Wide(
        np.r_[[0.6] * scales, [1] * size], *np.ones((2, scales + size)) * [[-1], [1]]
    )
    mixture = proposal.only_wide(wide)
    sites = jax.jit(Predictive(model, num_samples=CHAINS))(jax.random.key(0))

    def unpack(sites):
        system = extract(layout, Call(model, (sites["y"],), {}), {})
        return with_sites(start, system, sites), system

    def one(sites, proposals, for_slabs):
        params, system = unpack(sites)
        # A block that is in has its latent variance from the posterior, and one that is out from
        # the pseudo-prior.
        variances = prior_variances(for_slabs, params, system, count)[:count]
        logs = jnp.log(variances / system.priors.scale[:count] ** 2)[firsts]
        unit = params._replace(sigma=1.0, coefficients=params.coefficients / params.sigma)
        gram = linear(unit, at_parameters(system, params), variances).filter().gram
        pseudo = regression.variance_proposal(system, gram).draw(proposals.uniform[0, : widths[0]])
        latent = jnp.where(params.included[: widths[0]], logs, pseudo)
        last = params._replace(states=params.states[-1:])
        frozen = transition.Frozen(False, last, variances)
        blocks = jax.tree.map(lambda x: x[..., None], transition.blocks_of(system, N))
        given = system, None if size else blocks, N, last, latent, frozen, proposals, RUN
        visits = transition.run_proposals(spans, RUN, *given)[0]
        after = jax.tree.map(lambda x: x[-1], visits.params)
        return statistics(after, system) - statistics(params, system)

    present = jax.device_get(jax.jit(jax.vmap(lambda own: unpack(own)[0]))(sites))
    points = mixture.draw(rng.random((CHAINS * RUN, mixture.num_uniforms))).reshape(CHAINS, RUN, -1)
    ratios = np.nan_to_num(np.exp(points[..., :scales])) * rng.choice(
        [-1, 1], (CHAINS, RUN, scales)
    )
    ratios[:, 0], points[:, 0, scales:] = (
        present.coefficients[:, count:] / present.sigma[:, None],
        present.unknowns,
    )
    points[..., :scales] = np.log(np.where(ratios == 0, np.nan, np.abs(ratios)))
    densities = mixture.log_density(np.concatenate(points)).reshape(CHAINS, RUN)
    uniform = rng.random((CHAINS, RUN, sum(widths)))
    proposals = transition.Proposals(ratios, points[..., scales:], densities, uniform)
    for_slabs = rng.random((CHAINS, *slab_uniforms(layout, count)))
    change = np.asarray(
        jax.jit(lambda *given: jax.lax.map(lambda x: one(*x), given))(sites, proposals, for_slabs)
    )
    assert np.isfinite(change).all()
    return np.abs(change.mean(0)) / change.std(0) * np.sqrt(CHAINS), (np.abs(change) > 1e-9).mean(0)


@pytest.mark.parametrize(
    "model",
    [default_priors, pytest.param(many_indicators, marks=IN_CI)],
)
def test_transitions(model):
    scores, moved = z_scores(model)
    assert scores.max() < LARGEST_Z, scores
    assert moved.min() > 0.02, moved


@pytest.mark.slow
def test_without_the_noises_true_prior_it_fails(monkeypatch):
    monkeypatch.setattr(transition, "noise_excess", lambda system, logs: 2 * logs)
    jax.clear_caches()
    assert z_scores(default_priors)[0].max() > LARGEST_Z
