"""What the command prints of a forecast, and the forecasts that it refuses before sampling."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

SAVED = Path(__file__).parents[1] / "storage/saved/search_1.nc"


@pytest.fixture
def unsampled(monkeypatch):
    monkeypatch.setattr(smss, "search", lambda *_, **__: pytest.fail("The series was sampled."))


def test_text_leads_with_the_median_and_csv_has_it_on_request(run):
    expected = smss.load(SAVED).forecast(2, quantiles=[0.5]).iloc[0]
    head, first = run("forecast", SAVED, "--steps", 2).out.splitlines()[2:4]
    assert head.split() == ["median", "lower", "upper", "mean"]
    shown, width = list(map(float, first.split()[1:])), expected["upper"] - expected["lower"]
    np.testing.assert_allclose(shown, expected[[0.5, "lower", "upper", "mean"]], atol=width / 100)
    words = ["forecast", SAVED, "--steps", 2, "--format"]
    # These are the first release's columns, which programs rely on.
    assert run(*words, "csv").out.splitlines()[0] == "time,mean,lower,upper"
    row = json.loads(run(*words, "json").out)["forecast"][0]
    assert list(row) == ["time", "mean", "lower", "upper"]
    head, first = run(*words, "csv", "--median").out.splitlines()[:2]
    assert head == "time,mean,lower,upper,median"
    assert list(map(float, first.split(",")[1:])) == list(expected)


def test_a_warning_on_the_forecast_is_in_json_too(run, monkeypatch):
    forecast = smss.Result.forecast

    def warned(*args, **kwargs):
        warnings.warn("Use the median.", stacklevel=2)
        return forecast(*args, **kwargs)

    monkeypatch.setattr(smss.Result, "forecast", warned)
    done = run("forecast", SAVED, "--steps", 2, "--format", "json")
    assert json.loads(done.out)["warnings"][-1] == "Use the median; --median adds it."
    assert done.err.count("warning: Use the median; --median adds it.\n") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--steps 100000 --num-samples 100000", "Lower --steps to under"),
        ("--steps 100001", "with --steps, from 1 to 100,000"),
        ("--steps 1 --num-warmup 1000000000000", "--num-warmup: must be a whole number from 0 up"),
    ],
)
def test_a_run_too_large_is_refused_by_its_flag(run, unsampled, words, message):
    done = run("forecast", "--example", "uk-coal", *words.split())
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert message in done.err


def test_a_saved_result_names_the_flag_of_a_forecast_too_large(run, monkeypatch):
    def refuse(*_, **__):
        raise MemoryError("Lower steps to 900 or less.")

    monkeypatch.setattr(smss.Result, "forecast", refuse)
    done = run("forecast", SAVED, "--steps", 1000)
    assert (done.code, done.err) == (2, "smss-jax: Lower --steps to 900 or less.\n")


def test_a_forecast_past_the_last_possible_date_names_its_flag(run, unsampled, tmp_path):
    decades = pd.date_range("1900", periods=12, freq="10YS", name="date")
    pd.Series(np.arange(12.0) % 5, decades, name="y").to_csv(tmp_path / "y.csv")
    done = run("forecast", tmp_path / "y.csv", "--steps", 100_000, "--num-samples", 4)
    assert (done.code, "100,000 steps" in done.err, "--steps" in done.err) == (2, True, True)
