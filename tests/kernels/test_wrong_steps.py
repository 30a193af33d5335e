"""With any one step's conditional made wrong, a joint-distribution test of this suite fails."""

from dataclasses import replace

import numpy as np
import pytest
from geweke import LARGEST_Z, MANY, X, geweke
from kernels import test_geweke as normal
from kernels import test_geweke_families as families
from kernels import test_geweke_shrinkage as shrunken

import smss_jax as smss
from smss_jax.kernels.steps import auxiliary_mixture

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The initial values of")]


def given(change):
    """The step draws from its conditional in another problem."""
    return lambda step, key, chain, problem: step(key, chain, replace(problem, **change(problem)))


def scaled(field, factor):
    return given(lambda problem: {field: factor * getattr(problem, field)})


def keeping_states(factor):
    """The step sees other states, and whatever it does to them is lost."""

    def wrong(step, key, chain, problem):
        drawn = step(key, chain._replace(states=factor * chain.states), problem)
        return drawn._replace(states=chain.states)

    return wrong


WIDER, NOISIER = scaled("prior_scale", 1.3), scaled("weights", 0.8)
OTHER_SHAPE = given(lambda problem: {"data": problem.data._replace(shape=1.5 * problem.data.shape)})
OTHER_RATE = given(lambda problem: {"noise": problem.noise._replace(hyper_shape=5.5)})
FAULTS = {
    "InclusionRates": (scaled("pool_prior", np.array([1.3, 1])), normal.heavy_tailed, False),
    "Dispersion": (OTHER_SHAPE, families.student_t, True),
    "NoiseHierarchy": (OTHER_RATE, normal.structural, False),
    "IndicatorBlock": (WIDER, normal.structural, False),
    "FFBS": (NOISIER, normal.structural, False),
    "SignSwitch": (keeping_states(1), normal.structural, False),
    "CollapsedMove": (WIDER, normal.structural, True),
    "CoefficientMove": (NOISIER, shrunken.double_gamma, True),
    "ValueMove": (scaled("prior_scale", 2), shrunken.triple_gamma, True),
    "Interweave": (WIDER, shrunken.inverse_gamma, False),
    "ShrinkageHierarchy": (WIDER, shrunken.double_gamma, False),
    "StartVariance": (keeping_states(1.3), shrunken.double_gamma, False),
    "Volatility": (scaled("steady_weights", 1.2), shrunken.volatility_alone, True),
    "Stretch": (WIDER, families.poisson, True),
}


def test_every_step_has_a_fault():
    assert {*FAULTS, "AuxiliaryMixture"} == set(smss.kernels.__all__)


@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_conditional_fails(name, monkeypatch):
    (fault, model, collapsed), kind = FAULTS[name], getattr(smss.kernels, name)
    right = kind.update.fget
    monkeypatch.setattr(kind, "update", property(lambda s: lambda *args: fault(right(s), *args)))
    data = families.COUNTS if model is families.poisson else X[:, 5]
    chains = MANY if model in (normal.structural, shrunken.triple_gamma) else 10_000
    scores, _ = geweke(model, smss.SMSS(model, collapsed=collapsed), chains=chains, data=data)
    assert max(scores.values()) > LARGEST_Z


def test_auxiliary_variables_without_their_correction_fail(monkeypatch):
    right = auxiliary_mixture._correct

    def accept_all(uniform, *rest):
        return right(0 * uniform, *rest)

    monkeypatch.setattr(auxiliary_mixture, "_correct", accept_all)
    monkeypatch.setattr(auxiliary_mixture, "_update", auxiliary_mixture._update.__wrapped__)
    kernel = smss.SMSS(families.poisson)
    scores, _ = geweke(families.poisson, kernel, data=families.COUNTS)
    assert max(scores.values()) > LARGEST_Z
