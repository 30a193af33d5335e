"""Posteriors of counts and proportions, against answers computed without the library."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import references
from marks import ON_EVERY_PYTHON
from numpyro.infer import MCMC
from references import excess
from scipy import stats
from series import shared_series, shared_table

import smss_jax as smss
from smss_jax import kernels
from smss_jax.posterior.convergence import diagnose
from smss_jax.variates import mixtures

pytestmark = pytest.mark.filterwarnings("error::smss_jax.ConvergenceWarning")


def purse(slab, **options):
    y = shared_series("purse_snatchings")
    return smss.search(y, family="poisson", slab=slab, progress_bar=False, **options)


@pytest.mark.parametrize(
    ("collapsed", "draws"), [(True, 4000), pytest.param(False, 20_000, marks=pytest.mark.slow)]
)
def test_purse_snatchings(collapsed, draws):
    result = purse(1, collapsed=collapsed, num_samples=draws)
    assert excess(result, references.PURSE_SNATCHINGS, 0.005, references.TREND) < 1


@pytest.mark.parametrize(
    ("slab", "printed"),
    [
        (1, [0.0377, 1, 0.0118]),
        (10, [0.0068, 1, 0.0011]),
        (100, [0.0040, 1, 0.0009]),
        pytest.param(smss.Fractional(1e-4), [0.0818, 1, 0.0863], marks=ON_EVERY_PYTHON),
        pytest.param(smss.Fractional(1e-5), [0.0339, 1, 0.0349], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_table_8_of_the_2010_paper(slab, printed):
    result = purse(slab, num_samples=20_000 if isinstance(slab, smss.Fractional) else 2000)
    np.testing.assert_allclose(result.inclusion.probability, printed, atol=0.03, rtol=0)


@pytest.mark.slow
def test_the_last_row_of_table_8_depends_on_the_mixture(monkeypatch):
    """The same density in components of half the variance gives the printed 0.2507 and 0.2400."""
    ours = purse(smss.Fractional(1e-3), num_samples=40_000).inclusion.iloc[[0, 2]]
    edges, (log_heights, means, sds) = mixtures._table()
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    split = (
        [log_heights + np.log(weight / np.sqrt(np.pi)) for weight in weights],
        [means + node * sds / np.sqrt(2) for node in nodes],
        [sds / np.sqrt(2)] * len(nodes),
    )
    monkeypatch.setattr(mixtures, "_table", lambda: (edges, np.stack(list(map(np.vstack, split)))))
    jax.clear_caches()
    narrow = purse(smss.Fractional(1e-3), num_samples=40_000).inclusion.iloc[[0, 2]]
    jax.clear_caches()
    np.testing.assert_allclose(narrow.probability, [0.2507, 0.2400], atol=0.03, rtol=0)
    assert (narrow.probability - ours.probability > 3 * np.hypot(narrow.mcse, ours.mcse)).all()


@pytest.mark.slow
def test_tokyo_rainfall():
    table = shared_table("tokyo_rainfall")
    result = smss.search(
        table.rainy, family="binomial", trials=table.trials, slab=1, progress_bar=False
    )
    assert excess(result, references.TOKYO_RAINFALL, 0.005, references.TREND) < 1


@pytest.mark.slow
def test_linz_children():
    table = shared_table("linz_pedestrians")
    result = smss.search(
        table.children_accidents,
        family="poisson",
        exposure=table.children_exposure,
        interventions={"law": "1994-10"},
        slab=1,
        progress_bar=False,
    )
    assert excess(result, references.LINZ_CHILDREN, 0.005, references.LINZ) < 1
    law = result.effects().loc["law"]
    assert law.measure == "rate ratio"
    np.testing.assert_allclose(np.log(law["median"]), -0.35, atol=0.015)
    np.testing.assert_allclose(np.log(law.upper / law.lower) / 3.92, 0.11, atol=0.015)
    expected = result.fitted()["mean"] @ table.children_exposure
    assert expected == pytest.approx(table.children_accidents.sum(), rel=0.01)


@pytest.mark.slow
def test_linz_chains_from_different_models_agree():
    table = shared_table("linz_pedestrians")
    n, maybe = len(table), smss.SpikeSlab(1.0)

    def model(y):
        eta = (
            smss.level("level", n, initial=smss.Flat(), scale=maybe)
            + smss.slope("slope", n, initial=maybe, scale=maybe)
            + smss.seasonal("seasonal", n, 12, initial=maybe, scale=maybe)
            + smss.intervention("law", n, 93, initial=maybe)
        )
        numpyro.sample("y", dist.Poisson(table.children_exposure.to_numpy() * jnp.exp(eta)), obs=y)

    starts = [[0] * 6, [1] * 6, [0, 1, 0, 1, 0, 1], [1, 0, 1, 0, 1, 0]]
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(smss.SMSS(model), num_warmup=1000, num_samples=2000, **options)
    first = dict(zip(references.LINZ, np.transpose(starts), strict=True))
    mcmc.run(jax.random.key(0), table.children_accidents.to_numpy(), init_params=first)
    exact = sum(p for key, p in references.LINZ_CHILDREN.items() if key[1] == "1")
    for chain in np.asarray(mcmc.get_samples(group_by_chain=True)["seasonal_present"]):
        assert abs(chain.mean() - exact) < 0.005 + 4 * chain.std() / np.sqrt(
            diagnose(chain[None])[0]
        )
        assert np.abs(np.diff(chain)).sum() > 100


SPIKED = np.array([3, 2, 4, 3, 300, 2, 3, 4, 3, 3])


def spiked(y, spread, varies):
    scale = smss.SpikeSlab(spread, varies)
    eta = smss.level("level", len(y), initial=dist.Normal(1, 1), scale=scale)
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def quadrature(spread, varies):
    """The posterior means of the absolute scale and of the last level, by filtering on a grid."""
    grid = np.linspace(-4, 8, 1201)
    scales = np.linspace(0.02, 3, 150) if varies else np.array([1e-9])
    log_weights, lasts = stats.norm.logpdf(scales, 0, spread), []
    for index, scale in enumerate(scales):
        kernel = np.exp(-(((grid[:, None] - grid) / scale) ** 2) / 2)
        density = stats.norm.pdf(grid, 1)
        for count in SPIKED:
            density = kernel @ density / scale * stats.poisson.pmf(count, np.exp(grid))
            log_weights[index] += np.log(density.sum())
            density /= density.sum()
        lasts.append(density @ grid)
    weights = np.exp(log_weights - log_weights.max())
    return np.average(np.c_[scales, lasts], axis=0, weights=weights)


def errors_from_quadrature(sites, spread, varies):
    found = np.abs(sites["level_scale"]), np.asarray(sites["level"])[..., -1]
    return max(
        abs(draws.mean() - exact) / (draws.std() / np.sqrt(diagnose(draws)[0]) + 1e-6)
        for draws, exact in zip(found, quadrature(spread, varies), strict=True)
    )


@pytest.mark.parametrize("collapsed", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("spread", "varies"), [(1.0, 0), (0.05, 1), (0.5, 1)])
def test_one_count_a_hundred_times_the_rest(spread, varies, collapsed):
    options = {"collapsed": collapsed, "num_samples": 4000 if collapsed else 40_000}
    draws = smss.fit(spiked, SPIKED, spread, varies, progress_bar=False, **options)._draws
    assert errors_from_quadrature(draws.parameters | draws.contributions.values, spread, varies) < 4


def test_without_the_correction_such_a_count_misleads():
    steps = [kernels.AuxiliaryMixture(correct=False), kernels.IndicatorBlock, kernels.FFBS]
    mcmc = MCMC(
        smss.SMSS(spiked, steps=steps), num_warmup=500, num_samples=4000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), SPIKED, 1.0, 0)
    assert errors_from_quadrature(mcmc.get_samples(group_by_chain=True), 1.0, 0) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("us_polio", "cases", {"family": "poisson"}),
        ("us_polio", "cases", {"family": "negative_binomial"}),
        ("quebec_campylobacter", "cases", {"family": "negative_binomial", "period": 13}),
        ("seatbelts", "VanKilled", {"family": "poisson", "interventions": {"law": "1983-02"}}),
        ("boat_race", "cambridge_won", {"family": "bernoulli"}),
        ("boat_race", "cambridge_won", {"family": "bernoulli", "link": "probit"}),
        ("infant_sleep_states", "state", {"family": "categorical"}),
    ],
)
def test_real_series_converge_with_defaults(name, column, options):
    table = shared_table(name)
    table = table.loc[1].set_index("t") if name == "infant_sleep_states" else table
    result = smss.search(table[column], progress_bar=False, **options)
    assert "Warning" not in result.summary()
