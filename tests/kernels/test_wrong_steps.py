"""With any one step's conditional made wrong, a joint-distribution test of this suite fails."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from geweke import LARGEST_Z, MANY, X, geweke
from kernels import test_coefficient_move as coefficients
from kernels import test_geweke as normal
from kernels import test_geweke_breaks as breaks
from kernels import test_geweke_falling as falling
from kernels import test_geweke_families as families
from kernels import test_geweke_outliers as outliers
from kernels import test_geweke_shrinkage as shrunken

import smss_jax as smss
from smss_jax.kernels import augmentation

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The initial values of")]


def given(part, change):
    """The step draws from its conditional in a system with other data or priors."""

    def wrong(step, key, chain, system):
        own = getattr(system, part)
        return step(key, chain, replace(system, **{part: own._replace(**change(own))}))

    return wrong


def scaled(part, field, factor):
    return given(part, lambda own: {field: factor * getattr(own, field)})


def keeping_states(factor):
    """The step sees other states, and whatever it does to them is lost."""

    def wrong(step, key, chain, system):
        states = chain.params.states
        return step(key, chain.with_params(states=factor * states), system).with_params(
            states=states
        )

    return wrong


WIDER, NOISIER = scaled("priors", "scale", 1.3), scaled("data", "weights", 0.8)
OTHER_SHAPE = given(
    "data",
    lambda own: {"observed": own.observed._replace(dispersion=1.5 * own.observed.dispersion)},
)
OTHER_RATE = given("priors", lambda own: {"noise": own.noise._replace(hyper_shape=5.5)})
MORE_EVENTS = given(
    "priors", lambda own: {"events": own.events._replace(log_rates=own.events.log_rates + 0.2)}
)
LARGER_OUTLIERS = given(
    "priors", lambda own: {"outliers": tuple(x._replace(sizes=1.3 * x.sizes) for x in own.outliers)}
)
FAULTS = {
    "InclusionRates": (scaled("priors", "pools", np.array([1.3, 1])), normal.heavy_tailed, False),
    "Dispersion": (OTHER_SHAPE, families.student_t, True),
    "NoiseHierarchy": (OTHER_RATE, normal.structural, False),
    "IndicatorBlock": (WIDER, normal.structural, False),
    "FFBS": (NOISIER, normal.structural, False),
    "SignSwitch": (keeping_states(1), normal.structural, False),
    "CollapsedMove": (WIDER, normal.structural, True),
    "CoefficientMove": (NOISIER, coefficients.normal, None),
    "ValueMove": (scaled("priors", "scale", 2), shrunken.triple_gamma, True),
    "Interweave": (WIDER, shrunken.inverse_gamma, False),
    "ShrinkageHierarchy": (WIDER, shrunken.double_gamma, False),
    "StartVariance": (keeping_states(1.3), shrunken.double_gamma, False),
    "Volatility": (scaled("data", "steady_weights", 1.2), shrunken.volatility_alone, True),
    "FallingMove": (scaled("data", "weights", 0.7), falling.normal, True),
    "BreakMove": (MORE_EVENTS, breaks.no_states, True),
    "OutlierScan": (LARGER_OUTLIERS, outliers.normal, None),
    "OutlierMove": (LARGER_OUTLIERS, outliers.counts, None),
    "Stretch": (WIDER, families.poisson, True),
}
"""For each step: its fault, a model, and whether the sweep is collapsed, or None to run alone."""


def test_every_step_has_a_fault():
    assert {*FAULTS, "AuxiliaryMixture"} == set(smss.kernels.__all__)


def faulty(right, fault):
    return lambda step, *args: fault(partial(right, step), *args)


@pytest.fixture(autouse=True)
def _forget_patched_programs():
    """A patched step is equal to the right one, so their compiled sweeps must not meet."""
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_conditional_fails(name, monkeypatch):
    (fault, model, collapsed), kind = FAULTS[name], getattr(smss.kernels, name)
    monkeypatch.setattr(kind, "update", faulty(kind.update, fault))
    data = families.COUNTS if model in (families.poisson, outliers.counts) else X[:, 5]
    chains = MANY if model in (normal.structural, shrunken.triple_gamma) else 10_000
    kernel = kind(model) if collapsed is None else smss.SMSS(model, collapsed=collapsed)
    scores, _ = geweke(model, kernel, chains=chains, data=data)
    assert max(scores.values()) > LARGEST_Z


def test_auxiliary_variables_without_their_correction_fail(monkeypatch):
    right = augmentation._correct

    def accept_all(uniform, *rest):
        return right(0 * uniform, *rest)

    monkeypatch.setattr(augmentation, "_correct", accept_all)
    kernel = smss.SMSS(families.poisson)
    scores, _ = geweke(families.poisson, kernel, data=families.COUNTS)
    assert max(scores.values()) > LARGEST_Z


def test_trades_of_shifts_and_outliers_under_a_wrong_prior_fail(monkeypatch):
    kind, model = smss.kernels.OutlierScan, outliers.traded
    monkeypatch.setattr(kind, "update", faulty(kind.update, MORE_EVENTS))
    scores, _ = geweke(model, kind(model), chains=MANY, rounds=10)
    assert max(scores.values()) > LARGEST_Z
