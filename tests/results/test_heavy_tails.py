"""Means that a few draws dominate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smss_jax as smss
from smss_jax.posterior.heavy_tails import dominated

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 150, "num_samples": 400, "num_chains": 1, "progress_bar": False}
COUNTS = {"family": "poisson", "period": None, **SHORT}
MONTHS = pd.date_range("2019", periods=60, freq="MS")
NEW = pd.Series(np.r_[np.zeros(52), 8, 4, 5, 3, 10, 6, 5, 10], MONTHS)
WIDE = COUNTS | {"slab": 1, "hold": {"slope_varies": 0}}
"""Under the papers' priors, a new item's forecast has no mean."""
STEADY = pd.Series(np.random.default_rng(0).poisson(6, 60), MONTHS)
LEVELS = (np.arange(4000)[:, None] + 0.5) / 4000


@pytest.mark.parametrize(
    ("logs", "expected"),
    [
        (stats.norm(0, 0.1), False),
        (stats.norm(20, 1.5), False),
        (stats.norm(0, 3), True),
        (stats.norm(-20, 3), True),
        (stats.t(10, 0, 0.3), False),
        (stats.t(2, 0, 0.3), True),
    ],
)
def test_only_a_heavy_tail_dominates(logs, expected):
    assert dominated(np.exp(logs.ppf(LEVELS))).item() is expected


def test_a_rate_too_small_to_give_a_count_is_not_dominated():
    assert not dominated(np.exp(stats.norm(-12, 3).ppf(LEVELS)), counts=True).item()


@pytest.mark.parametrize(("excess", "expected"), [(1e-5, False), (1e-2, True)])
def test_among_equal_draws_a_move_counts_from_a_millionth_of_the_median(excess, expected):
    values = np.r_[np.ones(199), 1 + excess][:, None]
    assert dominated(values).item() is expected


@pytest.mark.slow
@pytest.mark.ci
def test_a_forecast_without_a_mean_is_warned_of_and_drawn_by_its_median():
    result = smss.search(NEW, **WIDE)
    with pytest.warns(smss.DominatedMeanWarning, match=r"Use the median; quantiles=") as caught:
        assert list(result.forecast(12)) == ["mean", "lower", "upper"]
    with warnings.catch_warnings(action="ignore"):
        table = result.forecast(12, quantiles=[0.5])
    assert caught[0].filename == __file__
    assert f"the median {table[0.5].iloc[-1]:.3g}." in str(caught[0].message)
    with warnings.catch_warnings(action="error", category=smss.DominatedMeanWarning):
        (ax,) = smss.plots.forecast(result, 12).axes
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table[0.5])
    assert table[0.5].max() < ax.get_ylim()[1] < table["upper"].max()
    assert "interval cut off" in ax.get_title("left")


def test_a_steady_item_gets_no_warning():
    result = smss.search(STEADY, **COUNTS)
    with warnings.catch_warnings(action="error", category=smss.DominatedMeanWarning):
        result.forecast(12), result.fitted(), result.components(), result.seasonally_adjusted()


@pytest.mark.slow
@pytest.mark.ci
def test_a_table_of_many_series_has_the_warning_in_a_row():
    with pytest.warns(UserWarning, match="have a warning"):
        table = smss.search_many({"new": NEW, "steady": STEADY}, 12, **WIDE)
    rows = table[table["message"].str.contains("Use the median", na=False)]
    assert rows[["series", "kind"]].to_numpy().tolist() == [["new", "warning"]]


@pytest.mark.slow
@pytest.mark.ci
def test_logs_under_student_t_noise_have_a_mean_near_the_series():
    rng = np.random.default_rng(0)
    y = pd.Series(200 * np.exp(0.05 * rng.normal(size=60)), MONTHS)
    y.iloc[5::9] = 0.1
    result = smss.search(y, log=True, family="student_t", period=None, **SHORT)
    with warnings.catch_warnings(action="error", category=smss.DominatedMeanWarning):
        assert result.forecast(12)["mean"].between(0.75 * y.mean(), 1.25 * y.median()).all()
