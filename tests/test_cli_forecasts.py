"""What the command prints of a forecast, and the forecasts that it refuses before sampling."""

import json
import warnings
from pathlib import Path

import numpy as np

import smss_jax as smss

SAVED = Path(__file__).parent / "workflows/saved/search_1.nc"


def test_text_leads_with_the_median_and_csv_ends_with_it(run):
    expected = smss.load(SAVED).forecast(2, quantiles=[0.5]).iloc[0]
    head, first = run("forecast", SAVED, "--steps", 2).out.splitlines()[2:4]
    assert head.split() == ["median", "lower", "upper", "mean"]
    shown, width = list(map(float, first.split()[1:])), expected["upper"] - expected["lower"]
    np.testing.assert_allclose(shown, expected[[0.5, "lower", "upper", "mean"]], atol=width / 100)
    head, first = run("forecast", SAVED, "--steps", 2, "--format", "csv").out.splitlines()[:2]
    assert head == "time,mean,lower,upper,median"
    assert list(map(float, first.split(",")[1:])) == list(expected)


def test_a_warning_on_the_forecast_is_in_json_too(run, monkeypatch):
    forecast = smss.Result.forecast

    def warned(*args, **kwargs):
        warnings.warn("Use the median.", stacklevel=2)
        return forecast(*args, **kwargs)

    monkeypatch.setattr(smss.Result, "forecast", warned)
    done = run("forecast", SAVED, "--steps", 2, "--format", "json")
    assert json.loads(done.out)["warnings"][-1] == "Use the median."
    assert done.err.count("warning: Use the median.\n") == 1
