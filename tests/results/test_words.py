"""The words of a summary are plain, and agree with its figures."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import QUICK

import smss_jax as smss
from smss_jax.results.part_words import duration_words, estimate_words, part_title

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
NOISE = np.random.default_rng(0).normal(size=200)


def dates(freq):
    return pd.date_range("2020", periods=800, freq=freq)


@pytest.mark.parametrize(
    ("index", "period", "title"),
    [
        (dates("30min"), "48", "daily pattern"),
        (dates("bh"), "40", "weekly pattern"),
        (dates("B"), "260.89", "yearly pattern"),
        (dates("D").to_period(), "7", "weekly pattern"),
        (dates("h"), "7x24", "level of each weekday"),
        (dates("D"), "30", "seasonal pattern[30]"),
        (pd.RangeIndex(800), "7", "seasonal pattern[7]"),
    ],
)
def test_patterns_are_named_by_the_time_that_they_span(index, period, title):
    assert part_title(index, "seasonal", f"[{period}]") == title


@pytest.mark.parametrize(
    ("index", "steps", "words"),
    [
        (dates("W"), 6.2, "6 weeks"),
        (dates("W"), 0.6, "1 week"),
        (dates("MS"), 1.2, "1 month"),
        (dates("30min"), 3, "90 minutes"),
        (dates("h"), 75, "3 days"),
        (pd.RangeIndex(9), 4, "4 steps"),
    ],
)
def test_durations_have_a_unit_that_suits_them(index, steps, words):
    assert duration_words(index, steps) == words


@given(st.floats(-9, 12), st.floats(-5, 0), st.sampled_from([-1, 1]))
def test_an_estimate_is_printed_apart_from_the_ends_of_its_interval(size, spread, sign):
    middle, reach = sign * 10**size, 10 ** (size + spread)
    words = estimate_words(middle - reach, middle, middle + reach)
    centre, low, high = map(float, re.fullmatch(r"(\S+) .* (\S+) to (\S+)\)", words).groups())
    assert low < centre < high
    assert abs(centre - middle) <= 0.1 * reach


def test_a_slope_that_is_present_only_by_varying_is_told_apart_from_its_start():
    slope = np.sin(np.arange(200) / 15) ** 3
    summary = smss.search(slope.cumsum() + NOISE, **QUICK).summary()
    assert "slope: present, varies  [present 1.00" in summary
    assert float(re.search(r"slope_present at the start +(\S+)", summary)[1]) < 0.7


def test_noise_is_negligible_only_beside_larger_changes():
    assert "noise: negligible, with under" in smss.search(NOISE.cumsum(), **QUICK).summary()
    assert "negligible" not in smss.search(NOISE.cumsum() + NOISE[::-1], **QUICK).summary()
