"""`search_panel` finds what is shared and nothing else, and names a series that it refuses."""

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
RUN = {"num_warmup": 300, "num_samples": 1500, "num_chains": 2, "progress_bar": False}
MONTHS = pd.period_range("2010", periods=96, freq="M")
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(96, 2)), MONTHS, ["north", "south"])


def panel(shared, own):
    """Series with these loadings on one walk, these scales of their own walks, and unit noise."""
    rng = np.random.default_rng(1)
    walks = rng.normal(size=(120, 1 + len(own))).cumsum(0)
    return pd.DataFrame(walks[:, :1] * shared + walks[:, 1:] * own + rng.normal(size=(120, 4)))


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (Y.assign(south=np.nan), {}, "south"),
        (Y.assign(south=3.0), {}, "'south'.*constant"),
        (Y.assign(south=np.inf), {}, "south"),
        (Y.assign(north=Y.north.abs()), {"log": True}, "'south'.*has no log"),
        (Y.assign(north=np.arange(96)), {"family": "poisson"}, "'south'"),
        (Y[["north"]], {}, "two"),
        (Y, {"common": "cycle"}, "common must name"),
        (Y, {"aggregate": {"east": "sum"}}, "east"),
        (Y, {"aggregate": "median"}, "aggregate must be"),
        (Y, {"family": "categorical"}, "Use search"),
        (Y, {"log": "auto"}, "True or False"),
        (Y, {"slab": smss.Fractional(0.01)}, "fractional"),
    ],
)
def test_bad_input_is_named_before_any_sampling(table, options, words, monkeypatch):
    monkeypatch.delattr("smss_jax.inference.panel.run_chains")
    with pytest.raises(ValueError, match=words):
        smss.search_panel(table, **options)


@pytest.mark.slow
def test_it_finds_who_shares_a_trend_in_any_units():
    table, units = panel([0.5, -0.5, 0.7, 0], [0, 0, 0, 0.5]), np.array([1e9, 1e-9, 1, 1e3])
    plain, scaled = (smss.search_panel(x, common="level", **RUN) for x in (table, table * units))
    found = plain.sharing.loc["level"]
    assert list(found["loads"] > 0.5) == [True, True, True, False]
    assert list(found["own"] > 0.5) == [False, False, False, True]
    assert list(np.sign(found["loading"][:3])) == [1, -1, 1]
    errors = np.hypot(plain.inclusion["mcse"], scaled.inclusion["mcse"]).clip(lower=0.002)
    assert (abs(plain.inclusion - scaled.inclusion)["probability"] < 4.5 * errors).all()
    rescaled = (scaled.sharing.loc["level", "loading"] / units)[:3]
    assert rescaled.between(found["lower"][:3], found["upper"][:3]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"common": []}, {"common": "level", "hold": {"common_level_present": 0}}]
)
def test_series_that_cannot_share_get_the_posterior_of_separate_searches(options):
    table = panel(0, [0.5, 0.1, 0.05, 0])
    together = smss.search_panel(table, **options, **RUN).inclusion
    for name in table:
        alone = smss.search(table[name], **RUN).inclusion
        own = together.loc[name].loc[alone.index]
        errors = np.hypot(own["mcse"], alone["mcse"]).clip(lower=0.002)
        assert (abs(own - alone)["probability"] < 4.5 * errors).all()
