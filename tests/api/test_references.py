"""Whole posteriors against answers that were computed without the library."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import references
from references import excess
from series import COAL, COAL_ARGS, air_passengers, coal_model, uk_gas

import smss_jax as smss
from smss_jax.posterior.convergence import diagnose

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("slab", "reference"), [(1, references.UK_COAL_SLAB_1), (100, references.UK_COAL_SLAB_100)]
)
@pytest.mark.parametrize(
    ("sampler", "collapsed", "draws"),
    [("independence", True, 10_000), ("gibbs", True, 10_000), ("gibbs", False, 30_000)],
    indirect=["sampler"],
)
def test_coal_with_published_priors(slab, reference, sampler, collapsed, draws):
    options = {"collapsed": collapsed, "num_samples": draws, "progress_bar": False}
    result = smss.fit(coal_model, *COAL_ARGS, slab=slab, **options)
    assert excess(result, reference, 0.005) < 1


@pytest.mark.slow
@pytest.mark.ci(every_python=True)
def test_reference_check_sees_a_wrong_slab():
    result = smss.fit(coal_model, *COAL_ARGS, slab=1.5, num_samples=10_000, progress_bar=False)
    assert excess(result, references.UK_COAL_SLAB_1, 0.005) > 1


@pytest.mark.parametrize(
    ("series", "reference", "sigma"),
    [
        (lambda: COAL, references.UK_COAL_DEFAULT, 0.119),
        pytest.param(
            air_passengers, references.AIR_PASSENGERS_DEFAULT, 0.014, marks=pytest.mark.slow
        ),
    ],
    ids=["coal", "air"],
)
def test_default_prior(series, reference, sigma, sampler):
    result = smss.search(series(), num_samples=3000, progress_bar=False)
    assert excess(result, reference, 0.01) < 1
    draws = result._draws.parameters["sigma"]
    assert abs(draws.mean() - sigma) < 0.0005 + 4 * draws.std() / np.sqrt(diagnose(draws)[0])


@pytest.mark.slow
def test_air_passengers_with_trading_days(sampler):
    result = smss.search(
        air_passengers(),
        seasonal="trigonometric",
        trading_days=True,
        keep=("seasonal", "trading_days"),
        slab=1,
        num_samples=2500,
        progress_bar=False,
    )
    assert excess(result, references.AIR_PASSENGERS, 0.005, references.CALENDAR) < 1


TABLE_2 = [
    (1, [0.2933, 1, 0.3712, 0.7500, 0.2223]),
    (10, [0.1716, 1, 0.3136, 0.7410, 0.0328]),
    (100, [0.0697, 1, 0.2344, 0.7836, 0.0101]),
    pytest.param(
        smss.Fractional(1e-3), [0.1827, 1, 0.2154, 0.9210, 0.0677], marks=pytest.mark.slow
    ),
    pytest.param(
        smss.Fractional(1e-4), [0.0630, 1, 0.0736, 0.9728, 0.0216], marks=pytest.mark.slow
    ),
    pytest.param(
        smss.Fractional(1e-5), [0.0219, 1, 0.0600, 0.9576, 0.0069], marks=pytest.mark.slow
    ),
]


@pytest.mark.parametrize(("slab", "printed"), TABLE_2, ids=str)
def test_table_2_of_the_2010_paper(slab, printed):
    """Within 0.05, the Monte Carlo error of the paper's own 100,000 draws."""
    draws = 100_000 if isinstance(slab, smss.Fractional) else 5000
    result = smss.search(COAL, slab=slab, num_warmup=4000, num_samples=draws, progress_bar=False)
    found = result.inclusion.probability[references.BASIC]
    np.testing.assert_allclose(found, printed, atol=0.05, rtol=0)


@pytest.mark.slow
@pytest.mark.ci
def test_uk_gas_against_bssm(sampler):
    """bssm's first state is Normal(0, 100 I) at time 1: as good as our prior at time 0."""

    def model(y):
        sigma = smss.noise("sigma", dist.HalfNormal(1.0))
        n, priors = len(y), {"initial": dist.Normal(0, 10), "scale": dist.Normal(0, 1)}
        mean = smss.level("level", n, **priors) + smss.slope("slope", n, **priors)
        numpyro.sample("y", dist.Normal(mean + smss.seasonal("s", n, 4, **priors), sigma), obs=y)

    draws = smss.fit(model, uk_gas(), num_samples=3000, progress_bar=False)._draws.parameters
    expected = {
        "sigma": (0.037272, 0.00053732),
        "level_scale": (0.011456, 0.000251),
        "slope_scale": (0.0028394, 3.1955e-05),
        "s_scale": (0.060336, 0.00019222),
    }
    for name, (mean, error) in expected.items():
        values = np.abs(draws[name])
        ours = values.std() / np.sqrt(diagnose(values)[0])
        assert abs(values.mean() - mean) < 4 * np.hypot(ours, error), name
