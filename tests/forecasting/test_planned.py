"""Events of a forecast that the sample has never seen."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = [
    pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:The initial values of"),
]
SHORT = {"num_warmup": 100, "num_samples": 200, "num_chains": 1, "progress_bar": False}
DAYS = pd.date_range("2024-03-04", periods=63)
Y = pd.Series(100 + 3 * np.random.default_rng(0).normal(size=60), DAYS[:60])
QUIET = pd.DataFrame({"promo": 0.0, "price": 3.0}, DAYS)
BUSY = QUIET.assign(promo=[*[0] * 61, 1, 2], price=[*[3] * 62, 2])
SIZES = {"promo": "50%", "price": -10}


def expected(quiet):
    return quiet * [1, 1.5, 2.25] + [0, 0, 10]


@pytest.fixture(scope="module")
def result():
    return smss.search(Y, period=None, regressors=QUIET, **SHORT)


def test_an_event_without_a_size_is_refused_by_name(result):
    with pytest.raises(ValueError, match=r"'promo' changes at 2024-05-04.*planned="):
        result.forecast(3, BUSY)
    with pytest.raises(ValueError, match="'price' changes at 2024-05-05"):
        result.forecast(3, BUSY, planned={"promo": 1})


@pytest.mark.parametrize(
    ("planned", "words"),
    [({"prom": 1}, "names"), ({"promo": "much"}, "percentage"), ({"promo": "-101%"}, "percentage")],
)
def test_a_size_that_makes_no_sense_is_refused(result, planned, words):
    with pytest.raises(ValueError, match=words):
        result.forecast(3, BUSY, planned=planned)


def test_sizes_add_and_multiply(result):
    busy = result.forecast(3, BUSY, planned=SIZES)
    np.testing.assert_allclose(busy["mean"], expected(result.forecast(3)["mean"]))


@pytest.mark.parametrize(
    "arguments",
    [
        {"log": True},
        pytest.param({"family": "poisson"}, marks=[pytest.mark.slow, pytest.mark.ci]),
    ],
)
def test_sizes_are_in_the_units_of_the_series_on_any_scale(arguments):
    fitted = smss.search(Y.round(), period=None, regressors=QUIET, **arguments, **SHORT)
    busy = fitted.forecast(3, BUSY, planned=SIZES)
    # After logs the noise grows with the shift, by its relative size of 0.03 over 200 draws.
    np.testing.assert_allclose(busy["mean"], expected(fitted.forecast(3)["mean"]), atol=0.1)


def test_an_own_holiday_that_fell_in_a_gap_needs_a_size_too():
    fitted = smss.search(Y.drop(DAYS[9]), period=None, holidays={"fair": DAYS[[9, 61]]}, **SHORT)
    assert len(fitted.forecast(1)) == 1
    with pytest.raises(ValueError, match="'fair' changes at 2024-05-04"):
        fitted.forecast(3)
    means = [fitted.forecast(3, planned={"fair": size})["mean"] for size in (0, 40)]
    np.testing.assert_allclose(means[1] - means[0], [0, 40, 0], atol=1e-9)


def test_many_series_take_the_sizes_or_fail_by_name():
    own = {"sized": {"future": {"planned": SIZES}}}
    with pytest.warns(UserWarning, match="'promo' changes"):
        table = smss.search_many(
            {"sized": Y, "not": Y}, 3, period=None, regressors=BUSY, by_series=own, **SHORT
        )
    means = table.query("kind == 'forecast'")["mean"]
    np.testing.assert_allclose(means, expected(np.full(3, Y.mean())), rtol=0.03)


def test_the_command_takes_the_sizes(run, tmp_path):
    BUSY.assign(sales=Y).rename_axis("day").to_csv(path := tmp_path / "sales.csv")
    words = ["forecast", path, "--column", "sales", "--regressors", "promo", "price", "--quiet"]
    words += ["--period", "none", "--format", "csv", "--num-samples", 200]
    rows = run(*words, "--planned", "promo=50%", "price=-10").out.splitlines()[1:]
    means = [float(row.split(",")[1]) for row in rows]
    np.testing.assert_allclose(means, expected(np.full(3, Y.mean())), rtol=0.03)


@pytest.mark.slow
@pytest.mark.ci
def test_an_update_learns_the_event_and_its_estimate_then_counts(result):
    later = result.update(pd.Series([100.0, 130.0], DAYS[60:62]), BUSY, progress_bar=False)
    ahead = later.forecast(
        1, {"promo": [1.0], "price": [3.0]}, planned={"promo": 0}, quantiles=[0.5]
    )
    assert ahead[0.5].iloc[0] == pytest.approx(130, abs=10)


@pytest.mark.slow
def test_a_tvp_and_a_panel_take_the_sizes():
    varying = smss.tvp(Y, QUIET, **SHORT)
    with pytest.raises(ValueError, match="'promo' changes"):
        varying.forecast(3, BUSY)
    busy = varying.forecast(3, BUSY, planned=SIZES)
    np.testing.assert_allclose(busy["mean"], expected(varying.forecast(3)["mean"]))
    both = pd.DataFrame({"a": Y, "b": Y.to_numpy()[::-1]})
    panel = smss.search_panel(both, period=None, regressors=QUIET, common=["level"], **SHORT)
    busy = panel.forecast(3, BUSY, planned=SIZES)
    np.testing.assert_allclose(busy["b", "mean"], expected(panel.forecast(3)["b", "mean"]))
