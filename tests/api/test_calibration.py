"""On series from the prior, probabilities are frequencies."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from references import BASIC
from scipy.stats import kstest
from series import coal_model

import smss_jax as smss

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")]
COUNT, LENGTH, STEPS = 300, 16, 4


@pytest.fixture(scope="module")
def fits():
    """The true indicators, their probabilities, and the rank of each future value."""
    prior = Predictive(coal_model, num_samples=COUNT)(jax.random.key(0), LENGTH + STEPS, 1.0)
    options = {"num_warmup": 200, "num_samples": 1000, "num_chains": 1, "progress_bar": False}
    chances, ranks = [], []
    for seed, y in enumerate(np.asarray(prior["y"])):
        result = smss.fit(coal_model, LENGTH, 1.0, y[:LENGTH], seed=seed, **options)
        chances.append(result.inclusion["probability"][BASIC])
        ranks.append(
            result.forecast(STEPS, draws=True, seed=seed).lt(y[LENGTH:], axis=0).mean(axis=1)
        )
    return np.column_stack([prior[name] for name in BASIC]), np.array(chances), np.array(ranks)


def surprise(truth, chances):
    """For each fifth of the range of probabilities, the excess of ones in standard errors."""
    excess = (truth - chances)[..., None] * (
        (5 * chances).astype(int).clip(0, 4)[..., None] == range(5)
    )
    each = excess.sum(1)  # Series are independent; their indicators are not.
    return np.abs(each.sum(0)) / np.sqrt((each**2).sum(0))


def test_inclusion_probabilities_are_calibrated(fits):
    truth, chances, _ = fits
    assert surprise(truth, chances).max() < 4
    assert surprise(truth, chances**2).max() > 4


def test_forecast_intervals_are_calibrated(fits):
    ranks = fits[2]
    for own in ranks.T:
        assert kstest(own, "uniform").pvalue > 1e-3
        for level in (0.5, 0.95):
            covered = np.mean(np.abs(own - 0.5) < level / 2)
            assert abs(covered - level) < 4 * np.sqrt(level * (1 - level) / COUNT)


def everyday(y=None, n=60):
    """The parts that `auto` gives a weekly series."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    mean = smss.level("level", n, initial=dist.Normal(0, sigma), scale=smss.SpikeSlab(0.3 * sigma))
    mean += smss.harmonics("wave", n, 26, initial=smss.Falling(0.5), scale=None)
    mean += smss.stationary("swings", n, scale=smss.SpikeSlab(sigma))
    mean += smss.outliers("outliers", n, size=3.0, rate=0.05)
    mean += smss.breaks("breaks", n, kinds=["transient", "level"], size=5.0, max_events=6)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def test_everyday_parts_outliers_and_breaks_are_calibrated():
    prior = jax.device_get(Predictive(everyday, num_samples=COUNT)(jax.random.key(0)))
    names, times = ["level_varies", "wave_present", "swings_varies", "outliers_present"], range(60)
    options = {"num_warmup": 150, "num_samples": 200, "num_chains": 2, "progress_bar": False}
    results = (smss.fit(everyday, y, seed=seed, **options) for seed, y in enumerate(prior["y"]))
    chances = [
        (
            result.inclusion["probability"][names],
            result.outliers(min_probability=0)
            .set_index("time")["probability"]
            .reindex(times, fill_value=0),
            result.breaks(by_time=True)["any"],
        )
        for result in results
    ]
    truths = (
        np.column_stack([prior[name] for name in names]),
        prior["outliers_effects"] != 0,
        (prior["breaks_events"][..., :1] == times).any(1),
    )
    for truth, stated in zip(truths, map(np.array, zip(*chances, strict=True)), strict=True):
        assert surprise(truth, stated).max() < 4
        assert surprise(truth, stated**2).max() > 4
