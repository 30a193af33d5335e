"""What `auto` makes of weeks, days and hours."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.api.auto import choices
from smss_jax.api.search import search_request
from smss_jax.inference.model import Model

PASSING = {"stationary", "outliers", "noise_by_size", "passing", "unusual_days"}


def noise(n, freq):
    values = 100 + np.random.default_rng(0).normal(size=n)
    return pd.Series(values, pd.date_range("2021-03-01", periods=n, freq=freq))


@pytest.mark.parametrize(
    ("n", "freq", "parts"),
    [
        (120, "MS", set()),
        (40, "W", set()),
        (120, "W", {"stationary", "outliers"}),
        (90, "B", {"stationary", "outliers", "noise_by_size"}),
        (72, "h", {"stationary", "outliers", "passing"}),
        (700, "30min", PASSING),
    ],
)
def test_the_finer_a_series_the_more_parts_that_pass(n, freq, parts):
    chosen = choices({"y": noise(n, freq)})
    assert chosen.keys() & PASSING == parts
    assert chosen["trend"] == ("drift" if parts else "semilocal")


def test_only_the_shortest_of_several_patterns_may_drift():
    assert choices({"y": noise(400, "h"), "period": (168, 24)})["hold"] == {
        "seasonal_varies[168]": 0
    }
    assert "hold" not in choices({"y": noise(120, "W")})


def test_a_user_who_names_the_slope_keeps_one_that_varies():
    chosen = choices({"y": noise(120, "W"), "hold": {"slope_varies": 1}, "autoregressive": 2})
    assert (chosen["trend"], "stationary" in chosen) == ("semilocal", False)


@pytest.mark.parametrize(("freq", "family"), [("MS", "negative_binomial"), ("W", None)])
def test_counts_of_twenty_are_continuous_only_in_a_fine_series(freq, family):
    counts = noise(120, freq) * 0 + np.random.default_rng(1).poisson(20, 120)
    assert choices({"y": counts}).get("family") == family


def noise_multiples(y):
    model = Model(search_request(y, {"noise_by_size": True}, "search"))
    return model.traced.system.data.weights**-0.5


@pytest.mark.parametrize("slope", [-1.0, 0.0, 0.7])
def test_the_noise_follows_the_usual_size_of_the_hour_only_where_it_does(slope):
    y = noise(1008, "h")
    usual = np.sqrt(2) * np.cos(2 * np.pi * y.index.hour.to_numpy() / 24)
    sizes = np.exp(slope * usual / 2)
    walk = 0.3 * np.random.default_rng(2).normal(size=len(y)).cumsum()
    estimated = noise_multiples(20 * usual + walk + (y - 100) * sizes)
    # The slope's standard error is about 0.07, which is 5% at the quietest hour.
    np.testing.assert_allclose(estimated, sizes, rtol=0.15 * bool(slope))


@pytest.mark.slow
@pytest.mark.ci
def test_a_yearly_wave_under_slow_noise_is_present_and_its_band_stays_narrow():
    rng, weeks = np.random.default_rng(0), pd.date_range("2011-05-01", periods=364, freq="W")
    wave = 0.15 * np.cos(2 * np.pi * (weeks.day_of_year.to_numpy() - 200) / 365.25)
    slow = np.convolve(0.035 * rng.normal(size=351), 0.75 ** np.arange(40), "valid")
    y = pd.Series(530 * np.exp(wave[:312] + slow + 0.02 * rng.normal(size=312)), weeks[:312])
    result = smss.auto(y, progress_bar=False)
    chances, ahead = result.inclusion["probability"], result.forecast(52, quantiles=[0.5])
    assert min(chances["seasonal_present"], chances["stationary_varies"]) > 0.9
    # The noise has the standard deviation 0.057, so the true band spans a factor of 1.25.
    assert 1.2 < ahead["upper"].iloc[-1] / ahead["lower"].iloc[-1] < 1.45
    assert np.abs(np.log(ahead[0.5] / 530) - wave[312:])[8:].mean() < 0.035


@pytest.mark.slow
def test_weekends_keep_their_shape_and_an_odd_day_bends_no_forecast():
    hours = pd.date_range("2022-09-07", periods=24 * 30, freq="h")
    clock, past = hours.hour.to_numpy(), slice(24 * 23)

    def bump(centre, width):
        return np.exp(-0.5 * ((clock - centre) / width) ** 2)

    workday = 900 * bump(7, 1.2) + 700 * bump(18, 1.5)
    mean = 300 + np.where(hours.day_of_week < 5, workday, 500 * bump(14, 2.5))
    y = pd.Series(mean + 20 * np.random.default_rng(3).normal(size=len(mean)), hours)
    y["2022-09-20"] -= 0.7 * workday[:24]
    result = smss.auto(y[past], progress_bar=False)
    assert result.inclusion.loc["day_types_present[weekend]", "probability"] > 0.95
    assert "2022-09-20" in str(result).partition("unusual")[2]
    misses = result.forecast(168, quantiles=[0.5])[0.5] - mean[past.stop :]
    assert misses.abs().max() < 3 * 20
