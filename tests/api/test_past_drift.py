"""A drift that can end."""

import numpy as np
import pandas as pd
import pytest
from series import QUICK

import smss_jax as smss
from smss_jax.api.auto import choices
from smss_jax.api.search import search_request
from smss_jax.inference.model import Model
from smss_jax.specification.window import Window

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
TIME = np.arange(92)
NOISE = np.random.default_rng(0).normal(size=92)
TREND = {"trend": "semilocal", "damping": 0.5, "past_drift": True}


def system_of(y, window=None, **arguments):
    return Model(search_request(y, TREND | arguments, "search"), window).traced.system


@pytest.mark.parametrize(
    ("truth", "ended"),
    [
        (5000 / (1 + np.exp((32 - TIME) / 8)), True),
        (9000 - 100 * TIME.clip(max=50), True),
        (1000 + 60 * TIME, False),
    ],
)
def test_growth_that_has_ended_stays_ended_and_steady_growth_goes_on(truth, ended):
    result = smss.search((truth + 50 * NOISE)[:80], **TREND, **QUICK)
    # Carried on, the mean drift of any of the three would add over 700.
    assert abs(result.forecast(12)["mean"].iloc[-1] - truth[-1]) < 150
    assert f"drift that has ended: {'present' if ended else 'absent'}  [" in result.summary()
    past = result.components()["past_drift"]["mean"]
    assert past.iloc[-9] == pytest.approx(past.iloc[-1])


def test_a_refit_has_the_model_of_the_values_before_its_origin():
    hidden, alone = (
        system_of(NOISE, Window(hidden=50), breaks=True),
        system_of(NOISE[:50], breaks=True),
    )
    np.testing.assert_allclose(hidden.matrices.design[:50], alone.matrices.design)
    rates = hidden.priors.events.log_rates[:50]
    np.testing.assert_allclose(rates, alone.priors.events.log_rates)
    # The last kind is a change of slope, which needs ten values.
    assert np.flatnonzero(np.isfinite(rates[:, -1]))[-1] == 40


@pytest.mark.parametrize(("freq", "needed"), [("MS", 10), ("W", 21), ("D", 55)])
def test_a_change_of_slope_needs_more_values_the_finer_they_are(freq, needed):
    y = pd.Series(np.resize(NOISE, 120), pd.date_range("2020", periods=120, freq=freq))
    rates = system_of(y, breaks="slope").priors.events.log_rates
    assert np.flatnonzero(np.isfinite(rates[:, -1]))[-1] == 120 - needed


def test_auto_lets_the_user_hold_an_indicator_that_it_adds():
    assert choices({"y": NOISE, "hold": {"past_drift_present": 0}})["past_drift"]


def test_the_slab_of_a_drift_shrinks_with_the_step():
    def width(freq, **arguments):
        y = pd.Series(NOISE, pd.date_range("1990", periods=92, freq=freq))
        return system_of(y, period=None, **arguments).priors.scale[1]

    ratios = [width(freq) / width("MS") for freq in ("QS", "W", "D", "h")]
    np.testing.assert_allclose(ratios, np.sqrt([1, 7 / 30.44, 1 / 30.44, 1 / 730.5]), 1e-3)
    assert width("h", trend="drift", damping=False) == width("h")
    assert width("h", trend="linear") == width("MS", trend="linear")
