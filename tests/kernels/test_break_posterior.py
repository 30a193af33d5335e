"""The posterior of events against an enumeration of all times and kinds, and from rival starts."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats
from series import nile

import smss_jax as smss
from smss_jax.posterior.convergence import diagnose

Y, SIZE = np.array([0.3, -0.8, 4.1, 0.9, 3.2, 3.9, 2.4]), 3.0
N = len(Y)


def model(y):
    mean = smss.level("level", N, initial=dist.Normal(0, 2), scale=smss.SpikeSlab(1.0))
    mean += smss.breaks("breaks", N, size=SIZE, max_events=2)
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def enumeration():
    """The probability of each time and kind, and that of a varying level, by dense algebra."""
    lag = np.arange(N) - np.arange(N)[:, None]
    shapes = (lag >= 0)[:, None] * np.stack([lag == 0, 0.7**lag, lag * 0 + 1, 0.1 * (lag + 1)], 1)
    rates = np.tile([0.25, 0.15, 0.4, 0.2], (N, 1)) / N
    rates[0, 2] = rates[:2, 3] = 0
    # A Student t size is normal given a multiple of its variance, here on a grid of its log.
    multiples = np.exp(np.linspace(-3, 7.5, 16))
    masses = stats.invgamma.pdf(multiples, 1.5, scale=1.5) * multiples
    masses /= masses.sum()
    scales, weights = np.polynomial.hermite_e.hermegauss(24)
    scales, weights = np.append(0, scales[12:]), np.append(1, 2 * weights[12:] / weights.sum())
    walk = np.minimum.outer(*[np.arange(1, N + 1)] * 2)
    plain = np.eye(N) + 4 + scales[:, None, None] ** 2 * walk
    each, varies, total = np.zeros((N, 4)), 0, 0
    candidates = list(zip(*np.nonzero(rates), strict=True))
    for count in range(3):
        for events in itertools.combinations_with_replacement(candidates, count):
            covariance, prior = plain, weights / (2 if len(set(events)) < count else 1)
            for at in events:
                own = SIZE**2 * multiples[:, None, None] * np.outer(shapes[at], shapes[at])
                covariance = covariance[..., None, :, :] + own
                prior = prior[..., None] * masses * rates[at]
            squares = np.linalg.solve(covariance, Y[:, None])[..., 0] @ Y
            mass = prior * np.exp(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
            total, varies = total + mass.sum(), varies + mass[1:].sum()
            for at in set(events):
                each[at] += mass.sum()
    return each / total, varies / total


def error(draws):
    return draws.std() / np.sqrt(diagnose(draws)[0])


@pytest.mark.slow
@pytest.mark.ci
def test_probabilities_are_those_of_an_enumeration_and_full_slots_are_named():
    with pytest.warns(smss.ConvergenceWarning, match="All 2 slots for events were taken"):
        result = smss.fit(model, Y, num_warmup=200, num_samples=10_000, progress_bar=False)
    (each, varies), posterior = enumeration(), result.idata.posterior
    drawn = posterior["breaks_events"].to_numpy()
    for at, expected in np.ndenumerate(each):
        found = (drawn == at).all(-1).any(-1)
        assert abs(found.mean() - expected) <= 4 * error(found), at
    found = posterior["level_varies"].to_numpy()
    assert abs(found.mean() - varies) < 4 * error(found)
    assert error(found) < 0.005 < 0.1 < each.max()


@pytest.mark.slow
def test_chains_agree_on_the_nile_from_a_fixed_and_from_a_varying_level():
    def river(y):
        sigma = smss.noise("sigma", dist.HalfCauchy(170.0))
        mean = smss.level("level", 100, initial=smss.Flat(), scale=smss.SpikeSlab(sigma, df=1))
        numpyro.sample("y", dist.Normal(mean + smss.breaks("breaks", 100), sigma), obs=y)

    starts = np.repeat([0, 1], 2)
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(smss.SMSS(river), num_warmup=0, num_samples=2000, **options)
    given = {"level_varies": starts, "level_scale": 40.0 * starts}
    mcmc.run(jax.random.key(0), nile().to_numpy(), init_params=given)
    fixed, varying = np.split(np.asarray(mcmc.get_samples(True)["level_varies"])[:, 100:], 2)
    assert abs(fixed.mean() - varying.mean()) < 4 * np.hypot(error(fixed), error(varying)) < 0.1
    assert varying.mean() < 0.5
