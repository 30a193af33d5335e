"""Each check fails on the fault that it is for, and its remedy mends it."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from series import QUICK, air_passengers, nile

import smss_jax as smss
from smss_jax.posterior import residual_tests

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
T = np.arange(200)
NOISE = np.random.default_rng(0).normal(size=200)
MONTHS = pd.date_range("2000", periods=200, freq="MS")
SATURDAYS = np.array(
    [(pd.date_range(m, periods=m.days_in_month).day_of_week == 5).sum() for m in MONTHS]
)


def failures(y, **options):
    return smss.search(y, **QUICK, **options).checks().query("failed")["remedy"].to_dict()


def test_noise_passes_all():
    result = smss.search(NOISE + 50, **QUICK)
    assert (len(result.checks()), result.checks()["failed"].any()) == (5, False)
    assert "Checks that fail" not in result.summary()
    with pytest.raises(ValueError, match="breaks=True"):
        result.breaks()


def test_a_plain_search_of_the_nile_keeps_its_model_and_names_the_break():
    result = smss.search(nile(), **QUICK)
    assert list(result.inclusion.index) == ["slope_present", "level_varies", "slope_varies"]
    assert "a level shift is likely at 1899. Try breaks=True" in result.summary()


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (NOISE + 7 * (T == 90), {"outliers and breaks": "breaks=True"}),
        (NOISE * np.where(T < 100, 1, 2), {"changing variance": "volatility=True"}),
        (lfilter([1], [1, 0.6], NOISE), {"autocorrelation": "autoregressive=2"}),
        (NOISE + 1.5 * np.sin(2 * np.pi * T / 7), {"season": "period=7"}),
    ],
)
def test_a_fault_fails_its_own_check(y, expected):
    assert expected.items() <= failures(y).items()


@pytest.mark.slow
@pytest.mark.ci
def test_swings_that_grow_ask_for_logs():
    passengers = np.exp(air_passengers())
    assert failures(passengers)["swings and level"] == "log=True"
    assert "swings and level" not in failures(passengers, log=True)


@pytest.mark.slow
@pytest.mark.ci
def test_trading_days_are_missed_until_they_are_in():
    y = pd.Series(NOISE + 2 * SATURDAYS, MONTHS)
    assert failures(y, period=None)["trading days"] == "trading_days=True"
    assert failures(y, period=None, trading_days="fixed") == {}


@pytest.mark.parametrize(
    ("gain", "fault", "small", "large"),
    [
        (residual_tests.autocorrelation_gain, lambda e, a: lfilter([1], [1, -a], e), 0.12, 0.35),
        (
            lambda errors: residual_tests.season_gain(errors, 7),
            lambda e, a: e + a * np.sin(2 * np.pi * np.arange(len(e)) / 7),
            0.15,
            0.5,
        ),
        (
            residual_tests.changing_size_gain,
            lambda e, a: e * a ** (np.arange(len(e)) // 4000),
            1.2,
            2,
        ),
    ],
)
def test_a_fault_matters_by_its_size_and_not_by_the_length(gain, fault, small, large):
    noise = np.random.default_rng(0).normal(size=8000)
    assert min(p_values(fault(noise, small))[:3]) < 0.001
    assert gain(fault(noise, small)) < 0.02 < 0.04 < gain(fault(noise, large))


@pytest.mark.slow
def test_a_long_series_fails_no_check_for_a_small_fault():
    y = lfilter([1], [1, 0.13], np.random.default_rng(0).normal(size=3000))
    checks = smss.search(y, **QUICK).checks()
    assert "too little to matter" in checks.loc["autocorrelation", "finding"]
    assert not checks["failed"].any()


@pytest.mark.slow
@pytest.mark.ci
def test_a_longer_period_takes_the_place_of_one_that_divides_it():
    y = NOISE + np.resize([3, 0, -1, 0, -1, 0, 2, -3], 200)
    assert failures(y, period=4)["season"] == "period=8"
    assert "season" not in failures(y, period=8)


def test_the_command_gives_remedies_as_flags(run, tmp_path):
    nile().rename_axis("year").rename("flow").to_csv(path := tmp_path / "nile.csv")
    words = ["search", path, "--num-samples", 200, "--quiet"]
    assert "Try --breaks" in run(*words).out
    assert "Try --breaks" in json.loads(run(*words, "--format", "json").out)["failed_checks"][0]
    assert ",'--breaks" in run(*words, "--table", "checks", "--format", "csv").out


def p_values(errors):
    return [
        residual_tests.autocorrelation(errors)[0],
        residual_tests.season(errors)[0],
        residual_tests.changing_size(errors),
        residual_tests.size_with(errors, np.arange(len(errors)) % 17.0)[0],
        residual_tests.overdispersion(errors)[0],
    ]


def test_the_tests_hold_their_level_on_white_noise_with_gaps():
    rng = np.random.default_rng(0)
    every = np.where(rng.random((1000, 120)) < 0.1, np.nan, rng.normal(size=(1000, 120)))
    shares = (np.array([p_values(errors) for errors in every]) < 0.01).mean(0)
    assert shares.max() < 0.01 + 3 * np.sqrt(0.01 / 1000)


@given(st.integers(0, 99), st.integers(12, 90), st.floats(-5, 5))
def test_p_values_do_not_depend_on_the_unit(seed, length, power):
    errors = np.random.default_rng(seed).standard_t(3, length)
    found = np.array(p_values(errors)[:4])
    assert ((found >= 0) & (found <= 1)).all()
    np.testing.assert_allclose(p_values(errors * 10**power)[:4], found, atol=1e-8)
