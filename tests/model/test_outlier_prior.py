"""The spells of outliers, their sizes and their density."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smss_jax as smss
from smss_jax.calendars.conventions import model_grid
from smss_jax.model.components.outliers import day_spells
from smss_jax.model.priors.outliers import SpellEffects, outlier_sizes


def days(index):
    return day_spells("days", model_grid("days", index, "start"), len(index))


@given(st.sampled_from(["5min", "30min", "h", "90min", "6h"]), st.integers(0, 23))
def test_days_begin_at_four_by_the_local_clock(step, hour):
    index = pd.date_range(f"2024-10-24 {hour}:00", "2024-10-30", freq=step, tz="Europe/Vienna")
    spells = days(index)
    np.testing.assert_array_equal(spells.times[spells.times >= 0], np.arange(len(index)))
    dates = (index.tz_localize(None) - pd.Timedelta(hours=4)).day
    np.testing.assert_array_equal(spells.times[1:, 0], 1 + np.flatnonzero(np.diff(dates)))
    assert spells.shapes.shape[2] <= 25
    variances = (spells.shapes**2).sum(2)[spells.times >= 0]
    assert 0.88 < variances.min() <= variances.max() < 1 + 1e-9


@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-100, 100))
def test_sizes_follow_the_units_and_only_the_largest_a_wild_value(seed, power, origin):
    y = np.random.default_rng(seed).normal(size=200)
    sizes = outlier_sizes(y, "value")
    np.testing.assert_allclose(outlier_sizes(10**power * (y + origin), "value"), 10**power * sizes)
    wild = outlier_sizes(y + 1e4 * (np.arange(200) == seed), "value")
    assert wild[0] < 1.2 * sizes[0] < 1000 < wild[-1]


def test_the_density_of_a_day_is_that_of_a_mixture_of_autoregressions():
    spells = days(pd.date_range("2024-01-01 04:00", periods=30, freq="h"))
    chances, sizes = np.array([[0.2, 0.1]] * 2), np.array([1.0, 3.0])
    effects = np.append(np.random.default_rng(0).normal(size=24), np.zeros(6))
    correlation = np.exp(-abs(np.arange(24) - np.arange(24)[:, None]) / 4)
    each = [stats.multivariate_normal(cov=s**2 * correlation).pdf(effects[:24]) for s in sizes]
    # The density is that of the coefficients.
    expected = np.log(chances[0] @ each * 0.7) + np.linalg.slogdet(correlation)[1] / 2
    density = jax.jit(SpellEffects.log_prob)(SpellEffects(spells, chances, sizes, 30), effects)
    assert density == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spell": "week"}, "'value' or 'day'"),
        ({"spell": "day"}, "several times in a day"),
        ({"spell": "day", "dates": pd.date_range("2024", periods=9)}, "several times in a day"),
        ({"rate": 0.9}, "at most 0.5"),
        ({"size": -1.0}, "one positive number"),
        ({"probability": 2}, "from 0 to 1"),
        ({"allowed": [True]}, "9 truth values"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message), numpyro.handlers.seed(rng_seed=0):
        smss.outliers("odd", 9, **arguments)
