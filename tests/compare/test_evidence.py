"""Evidences against published and independent figures, and against averages over the prior."""

import itertools
from functools import cache

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import references
from geweke import X
from kernels import test_geweke as normal
from kernels import test_geweke_families as families
from kernels import test_geweke_shrinkage as shrinkage
from numpyro import handlers
from scipy.special import logsumexp
from series import COAL, COAL_ARGS, QUICK, coal_model, shared_series, shared_table

import smss_jax as smss

pytestmark = [
    pytest.mark.filterwarnings("error::smss_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:The initial values of"),
]
slow = pytest.mark.slow
VAGUE = dist.InverseGamma(0.01, 1e-5)


def evidence(model, *args, **options):
    return smss.evidence(model, *args, progress_bar=False, **options)


@pytest.mark.parametrize("slab", [1, pytest.param(100, marks=slow)])
def test_table_3(slab):
    table = evidence(coal_model, *COAL_ARGS, slab=slab).models.sort_values(references.BASIC)
    np.testing.assert_allclose(table["log_evidence"], references.TABLE_3[slab], atol=0.05)
    assert table["se"].max() < 0.0125


def over_the_prior(model, y, count=1_000_000):
    """The mean likelihood under draws from the NumPyro model, with its standard error."""

    def one(key):
        site = handlers.trace(handlers.seed(model, key)).get_trace(y)["y"]
        return site["fn"].log_prob(y).sum()

    keys = jax.random.split(jax.random.key(0), count)
    logs = np.nan_to_num(jax.lax.map(one, keys, batch_size=20_000), nan=-np.inf)
    weights = np.exp(logs - logs.max())
    return logsumexp(logs) - np.log(count), weights.std() / weights.mean() / np.sqrt(count)


MODELS = [
    (families.poisson, families.COUNTS),
    *(
        pytest.param(*each, marks=slow)
        for each in [
            (normal.heavy_tailed, X[:, 5]),
            (normal.not_conjugate(dist.HalfNormal(1.0)), X[:, 5]),
            (normal.contrasts, X[:, 5]),
            (normal.unknown_dynamics, X[:, 5]),
            (normal.own_component, X[:, 5]),
            (normal.own_sites, X[:, 5]),
            (normal.dynamic_linear, X[:, 5]),
            (families.negative_binomial, families.COUNTS + 1),
            (families.bernoulli, families.COUNTS.clip(0, 1)),
            (families.probit, families.COUNTS),
            (families.student_t, np.append(X[:6, 5], 6)),
            (families.categorical, np.array([0, 1, 2, 3, 3, 0, 2])),
            (families.multinomial, np.random.default_rng(0).multinomial(6, [0.4, 0.3, 0.3], 7)),
            (shrinkage.triple_gamma, X[:, 5]),
            (shrinkage.inverse_gamma, X[:, 5]),
            (shrinkage.shrunken_counts, np.array([2, 3, 4, 3, 1, 5, 3])),
            (shrinkage.volatility_alone, X[:, 5]),
            (shrinkage.volatile_level, X[:, 5]),
        ]
    ),
]


@pytest.mark.parametrize(("model", "y"), MODELS)
def test_evidence_is_the_mean_likelihood_under_the_prior(model, y):
    found, (expected, error) = evidence(model, y), over_the_prior(model, y)
    allowed = 4 * np.hypot(found.se, error)
    assert abs(found.log_evidence - expected) < allowed < 0.2


def structural(y, varies, slope=True, period=None, prior=VAGUE):
    def priors(name):
        return {"initial": smss.Flat(), "scale": prior if name in varies else None}

    mean = smss.level("level", len(y), **priors("level"))
    if slope:
        mean += smss.slope("slope", len(y), **priors("slope"))
    if period:
        mean += smss.seasonal("seasonal", len(y), period, **priors("seasonal"))
    numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", prior)), obs=y)


def agrees(found, expected):
    """The reference figures are good to about 0.02."""
    return abs(found.log_evidence - expected) < 0.02 + 4 * found.se < 0.1


@slow
def test_coal_given_a_training_sample():
    expected = [30.72, 28.74, 40.61, 38.97, 40.70, 39.22, 39.79, 38.38]
    for bits, figure in zip(itertools.product((0, 1), repeat=3), expected, strict=True):
        varies = list(itertools.compress(["level", "slope", "seasonal"], bits))
        found = evidence(structural, COAL, varies, period=4, training=8, num_draws=40_000)
        assert agrees(found, figure), (varies, found)


@slow
def test_purse_snatchings_as_gaussian():
    y = shared_series("purse_snatchings").to_numpy()
    level = evidence(structural, y, ["level"], slope=False, training=5, num_draws=40_000)
    trend = evidence(structural, y, ["level", "slope"], training=5, num_draws=40_000)
    assert agrees(level, -221.34)
    assert agrees(trend, -223.35)


@slow
def test_purse_snatchings_by_evidence_and_by_search():
    y, names = shared_series("purse_snatchings"), references.TREND
    result = smss.search(y, family="poisson", slab=1, progress_bar=False)
    assert references.excess(result, references.PURSE_SNATCHINGS, 0.005, names) < 1
    found = result.evidence().set_index(names).sort_index()
    expected = shared_table("purse_snatchings", "reference").reset_index().set_index(names)
    gaps = found["log_evidence"] - expected["log_evidence"]
    assert ((gaps - gaps.mean()).abs() < 0.03 + 4 * found["se"]).all()
    assert (found["probability"] - expected["probability"]).abs().max() < 0.005


def counts(y):
    eta = smss.level("level", len(y), initial=dist.Normal(0, 3), scale=dist.Normal(0, 1))
    eta += smss.slope("slope", len(y), initial=dist.Normal(0, 0.1), scale=dist.Normal(0, 0.1))
    numpyro.sample("y", dist.Poisson(jax.numpy.exp(eta)), obs=y)


@slow
@pytest.mark.parametrize(
    "call",
    [
        (structural, COAL, ["level", "slope", "seasonal"], True, 4),
        (counts, np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(70) / 8)))),
    ],
    ids=["normal", "poisson"],
)
def test_standard_error_matches_the_spread_over_seeds(call):
    found = [evidence(*call, seed=seed) for seed in range(50)]
    spread = np.std([each.log_evidence for each in found], ddof=1)
    stated = np.sqrt(np.mean([each.se**2 for each in found]))
    # A standard deviation from 50 values has a relative error of 0.1.
    assert abs(np.log(spread / stated)) < 0.35


@cache
def on_coal(slope, training=0, length=40):
    y = COAL[:length]
    return evidence(structural, y, ["level"], slope, training=training, num_draws=2000)


def test_comparison_gives_factors_probabilities_and_a_decision():
    both = {"level": on_coal(False, 6), "trend": on_coal(True, 6)}
    factor = np.exp(both["level"].log_evidence - both["trend"].log_evidence)
    found = smss.compare_models(both, prior={"trend": 3, "level": 1})
    assert found.bayes_factors.loc["level", "trend"] == pytest.approx(factor)
    chance = factor / (factor + 3)
    assert found.table.loc["level", "probability"] == pytest.approx(chance)
    assert found.decision == ("level" if chance > 0.5 else "trend")
    for cost, decision in ((0.9, "act"), (1.1, "wait")):
        loss = {"trend": [cost * chance / (1 - chance), 0], "level": [0, 1]}
        loss = pd.DataFrame(loss, ["act", "wait"])
        assert smss.compare_models(both, [1, 3], loss).decision == decision


def test_training_evidence_is_a_ratio_of_two():
    whole, first = on_coal(False), on_coal(False, length=6)
    given = on_coal(False, 6)
    error = np.linalg.norm([each.se for each in (whole, first, given)])
    assert abs(given.log_evidence - (whole.log_evidence - first.log_evidence)) < 4 * error


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(ValueError, match=r"flat priors .* do not cancel"):
        smss.compare_models({"level": on_coal(False), "trend": on_coal(True)})
    with pytest.raises(ValueError, match="different data"):
        smss.compare_models({"long": on_coal(False), "short": on_coal(False, length=6)})
    with pytest.raises(ValueError, match="training samples of 0 and 6"):
        smss.compare_models({"plain": on_coal(False), "trained": on_coal(False, 6)})
    with pytest.raises(ValueError, match="training must be"):
        on_coal(True, 2)

    def fractional(y):
        level = smss.level("level", len(y), initial=smss.Flat(), scale=smss.Fractional(1e-3))
        numpyro.sample("y", dist.Normal(level, smss.noise("sigma", 1.0)), obs=y)

    with pytest.raises(ValueError, match="Fractional prior is made from the data"):
        evidence(fractional, COAL)


def test_flat_priors_on_the_same_means_cancel():
    fixed = evidence(structural, COAL[:40], [], False, num_draws=2000)
    assert smss.compare_models({"fixed": fixed, "walk": on_coal(False)}).table.shape == (2, 4)


def test_dominant_weights_are_reported(monkeypatch):
    from smss_jax.compare import importance

    assert not importance.estimate(8 * np.random.default_rng(0).normal(size=10_000)).reliable
    monkeypatch.setattr(importance, "_MOST_ROUNDS", 0)
    with pytest.warns(smss.ConvergenceWarning, match="weights dominate"):
        assert not evidence(structural, 1e3 * COAL[:40], ["level"], False, num_draws=1000).reliable


@slow
def test_sensitivity_gives_table_2():
    table = smss.sensitivity(COAL, [1, 10, 100], **QUICK | {"num_samples": 10_000})
    assert list(table.index) == ["B0 = 1", "B0 = 10", "B0 = 100"]
    printed = [
        [0.2933, 1, 0.3712, 0.75, 0.2223],
        [0.1716, 1, 0.3136, 0.741, 0.0328],
        [0.0697, 1, 0.2344, 0.7836, 0.0101],
    ]
    # The paper's 100,000 draws have an inefficiency of up to 790, and so an error of 0.04.
    np.testing.assert_allclose(table[references.BASIC], printed, atol=0.08)
    assert table["mcse"].max() < 0.01
