"""The parts of the independence sampler's transition, each against a plainer way to the same."""

import jax
import numpy as np
import pytest
from scipy.stats import invgamma
from series import COAL, air_passengers, unsampled

import smss_jax as smss
from smss_jax.inference.independence import slabs, transition
from smss_jax.inference.independence.columns import sigma_shape
from smss_jax.inference.independence.likelihoods import likelihoods
from smss_jax.inference.independence.starting import first_chains, prepared, stacked


def series_and_chain(monkeypatch, y):
    series = prepared(stacked(unsampled(monkeypatch, smss.search, y).traced.system), [len(y)])
    chain = first_chains(series, np.zeros((1, 1, 2), int))
    return jax.tree.map(lambda x: x[0], (series, chain))


def test_the_walk_under_fixed_weights_is_that_of_the_general_transition(monkeypatch):
    (series, chain), size = series_and_chain(monkeypatch, COAL[:24]), 200
    system, position, (mixture, reference, _) = series.system, chain.position, chain.tuning
    rng = np.random.default_rng(0)
    shapes = transition.uniform_shapes(system.layout, mixture, size)
    for_proposals, for_walk = map(rng.random, shapes)

    @jax.jit
    def both_ways(system, reference, nearby):
        given = position.point[:, None]
        proposals = transition.propose(system, mixture, position, for_proposals, given)[1]
        filtered = likelihoods(system, None, series.length, *proposals[:2])
        weighed = transition.weigh(system, reference, position, proposals, *filtered[:2])
        common = weighed.log_common, weighed.rest, weighed.included
        offers = transition._Offer(np.arange(size), *common, proposals.gamma, nearby)
        params, _, at = transition._visits(system, position, offers, for_walk, for_walk[:, :0])
        fast = transition._visited(weighed.log_weight, nearby, for_walk[:, 0])
        return fast, at, weighed.log_sigma[fast], params.sigma

    paths = []
    for share in (0, 0.5):
        nearby = transition.Nearby(rng.random(size) < share, rng.normal(0, 2, size))
        fast, general, log_sigma, sigma = both_ways(system, reference, nearby)
        np.testing.assert_array_equal(fast, general)
        np.testing.assert_allclose(np.exp(log_sigma), sigma, 1e-10)
        assert 10 < len(np.unique(fast)) < size - 10
        paths.append(fast)
    assert (paths[0] != paths[1]).any()


@pytest.mark.parametrize("ratios", [(1.3, 0.1, 3.7), (1.4, 0, 4), (0, 3, 1.9), (2.6, 0, 1)])
def test_the_proposal_of_a_slabs_variance_suits_a_pattern_that_varies_much(ratios, monkeypatch):
    """These are posterior draws for the air passengers in levels, whose pattern grows fourfold."""
    series = series_and_chain(monkeypatch, np.exp(air_passengers()))[0]
    system, logs = series.system, np.arange(-5, 15, 0.1)
    given = system, None, series.length, np.array([ratios], float), np.zeros((1, 0))
    gram = np.asarray(jax.jit(likelihoods)(*given).gram[0])
    # The columns are the level, the slope and the pattern. The first two are left flat.
    matrices = gram[:-1, :-1] + np.exp(-logs)[:, None, None] * np.diag(np.arange(13) > 1)
    squares = gram[-1, -1] - np.linalg.solve(matrices, gram[:-1, -1]) @ gram[:-1, -1]
    exact = invgamma(0.5, scale=0.5).logpdf(np.exp(logs)) + logs - 11 * logs / 2
    exact -= np.linalg.slogdet(matrices)[1] / 2 + sigma_shape(system) * np.log(squares)
    exact = np.exp(exact - exact.max())
    exact /= np.trapezoid(exact, logs)
    proposed = np.exp(jax.jit(slabs.variance_proposal)(system, gram).log_density(logs[:, None]))
    # The mean square of the weights is the factor by which they waste proposals.
    assert np.trapezoid(exact**2 / proposed[:, -1], logs) < 1.5
