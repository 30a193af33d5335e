"""Many series in one call. The quick tests share one compiled program."""

import json
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import COAL, air_passengers, nile

import smss_jax as smss
from smss_jax._jax import devices
from smss_jax.api.many import job
from smss_jax.api.many.fallbacks import constant_rows
from smss_jax.api.search import search_request
from smss_jax.inputs.many import many_series, read_many
from smss_jax.runtime import placement
from smss_jax.ssm.padding import padded_length

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 50, "num_samples": 100, "progress_bar": False}
PANEL = {"a": nile().iloc[:29], "=b": nile().iloc[30:50], 3: nile().iloc[60:85] / 1000}


def run(series=PANEL, **options):
    return smss.search_many(series, **{"steps": 3, **SHORT, **options})


def of(table, key, kind=None):
    rows = table[(table["series"] == key) & ((table["kind"] == kind) | (kind is None))]
    return rows.drop(columns="series").reset_index(drop=True)


def assert_same(one, other, **tolerance):
    for key in other["series"].unique():
        exact = {"check_exact": not tolerance, "check_dtype": False}
        pd.testing.assert_frame_equal(of(one, key), of(other, key), **exact, **tolerance)


@pytest.fixture(scope="module")
def table():
    return run()


@pytest.fixture
def sampled(monkeypatch):
    """The first values of the series that reach a batch. None of `PANEL` is searched alone."""
    seen, together = [], job.run_together

    def counting(parts, *args):
        seen.extend(first for part in parts for first in part.values[:, 0])
        return together(parts, *args)

    monkeypatch.setattr(job, "run_together", counting)
    monkeypatch.setattr(job, "run_alone", None)
    return seen


def test_the_table_is_tidy(table):
    assert list(table["series"].unique()) == list(PANEL)
    assert list(of(table, "a", "inclusion")["name"]) == [
        "slope_present",
        "level_varies",
        "slope_varies",
    ]
    for key, y in PANEL.items():
        ahead = of(table, key, "forecast")
        assert list(ahead["time"] - y.index[-1]) == list(ahead["step"]) == [1, 2, 3]
        assert ((ahead["lower"] < y.iloc[-8:].mean()) & (y.iloc[-8:].mean() < ahead["upper"])).all()
        assert "no dates" in of(table, key, "note")["message"].item()


def test_order_and_company_do_not_matter_and_nothing_compiles(table, compilations):
    assert_same(table, run({3: PANEL[3], "a": PANEL["a"]}))
    assert not compilations


def test_the_key_and_the_seed_choose_the_draws(table):
    for other in (run({"c": PANEL["a"]}), run({"a": PANEL["a"]}, seed=1)):
        assert (other["mean"].dropna().to_numpy() != of(table, "a")["mean"].dropna()).all()


def test_wide_long_and_grouped_tables_are_the_same_series():
    long = pd.concat(PANEL, names=["key", "year"]).rename("value")
    for given_as in (long, long.reset_index("key").groupby("key", sort=False)["value"]):
        assert all(own.equals(PANEL[key]) for key, own in read_many(given_as).items())
    wide = read_many(pd.DataFrame(PANEL).sort_index())
    assert [own.index[0] for own in wide.values()] == [y.index[0] for y in PANEL.values()]
    assert all(wide[key].dropna().equals(y) for key, y in PANEL.items())


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(3, 4)), min_size=1, max_size=6), st.data())
def test_series_are_alike_only_if_their_indexes_are(spans, data):
    dates = pd.date_range("2020", periods=7, freq="MS")
    panel = {
        key: pd.Series(key + np.arange(size), dates[first : first + size])
        for key, (first, size) in enumerate(spans)
    }
    long = pd.concat(panel).sample(frac=1, random_state=0).sort_index(level=1, sort_remaining=False)
    given_as = data.draw(st.sampled_from([panel, long, pd.DataFrame(panel).astype("Int64")]))
    many = many_series(given_as)
    assert many.numeric.all()
    for position, key in enumerate(many.keys):
        own, alike = many.series(position), np.flatnonzero(many.like == many.like[position])
        assert own.dropna().to_dict() == panel[key].to_dict()
        assert list(alike) == [
            at for at in range(len(spans)) if many.series(at).index.equals(own.index)
        ]
        values = many.values(alike)[list(alike).index(position)]
        np.testing.assert_array_equal(values, own.to_numpy(float, na_value=np.nan))


def test_bad_series_are_reported_and_the_rest_finish(table):
    bad = {"few": [1, 2, 3], "text": pd.Series(["1", "x", "3", "4"]), "none": None, "empty": []}
    bad |= {"infinite": PANEL["a"].mask(PANEL["a"] > 1300, np.inf), "gaps": PANEL["a"] * np.nan}
    with pytest.warns(UserWarning, match="6 of 9 series failed"):
        found = run({**bad, **PANEL})
    assert_same(found, table)
    assert all(list(of(found, key)["kind"]) == ["error"] for key in bad)
    assert "'x'" in of(found, "text")["message"].item()


def test_an_event_in_the_padding_is_refused():
    with pytest.raises(ValueError, match=r"No series could be searched.*outside the sample"):
        run({"a": PANEL["a"]}, interventions={"dam": 1901})


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (PANEL["a"], {}, "a column for each series"),
        ({}, {}, "no series"),
        ({1: [1], "1": [2]}, {}, "Two series have the key 1"),
        (COAL.reset_index(), {}, "holds dates"),
        (COAL.groupby(np.where(COAL > 5, "high", None)), {}, "belong to no series"),
        (PANEL, {"perod": 4}, "perod"),
        (PANEL, {"steps": -1}, "steps must be"),
        (PANEL, {"interval": 95}, "interval"),
        (PANEL, {"batch_size": 0}, "batch_size"),
        (PANEL, {"by_series": {"z": {}}}, "keys of the series"),
        (PANEL, {"by_series": {"a": {"num_chains": 1}}}, "all series share"),
        (PANEL, {"steps": 0, "future": {"exposure": 1}}, "future needs steps"),
        (PANEL, {"client": "localhost"}, "distributed.Client"),
    ],
)
def test_bad_arguments_are_refused_at_once(series, options, message, sampled):
    with pytest.raises((TypeError, ValueError), match=message):
        run(series, **options)
    assert not sampled


def test_a_checkpoint_skips_what_is_finished_and_unchanged(table, tmp_path, sampled):
    path = tmp_path / "job.jsonl"
    run(checkpoint=path)
    whole, torn = path.read_bytes(), json.loads(path.read_bytes().splitlines()[-1])["series"]
    path.write_bytes(whole[:-20])
    sampled.clear()
    for _ in range(2):
        pd.testing.assert_frame_equal(run(checkpoint=path), table, check_exact=True)
    assert sampled == [y.iloc[0] for key, y in PANEL.items() if str(key) == torn]
    sampled.clear()
    changed = run({**PANEL, "a": PANEL["a"] + 1}, checkpoint=path)
    assert sampled == [PANEL["a"].iloc[0] + 1]
    np.testing.assert_allclose(of(changed, "a")["mean"], of(table, "a")["mean"] + 1, 1e-6)
    run(checkpoint=path, interval=0.5)
    assert len(sampled) == 4


def test_another_file_is_no_checkpoint(tmp_path):
    (path := tmp_path / "sales.csv").write_text("date,sales\n")
    with pytest.raises(ValueError, match="no checkpoint"):
        run(checkpoint=path)
    assert path.read_text() == "date,sales\n"


def test_ctrl_c_keeps_the_finished_series(table, monkeypatch):
    together, portions = job.run_together, job.Job._portions

    def stopping(*args):
        if args[-1]:
            raise KeyboardInterrupt
        return together(*args)

    monkeypatch.setattr(job, "run_together", stopping)
    monkeypatch.setattr(job, "cores", lambda: 1)
    monkeypatch.setattr(job.Job, "_portions", lambda job, which, _: portions(job, which, 1))
    with pytest.raises(smss.Interrupted) as stop:
        run()
    assert set(stop.value.result["series"]) == {"a"}
    assert_same(table, stop.value.result)


@given(st.integers(1, 10**6))
def test_padding_is_small_and_has_few_lengths(length):
    padded = padded_length(length)
    assert length <= padded <= max(length + 15, 1.25 * length)
    assert padded % 16 == 0
    assert padded.bit_count() <= 3


@pytest.mark.slow
def test_the_batch_size_does_not_matter(table):
    for size in (1, 256):
        assert_same(run(batch_size=size), table)


@pytest.mark.slow
def test_several_devices_give_the_same_draws(table, monkeypatch):
    options = {"num_chains": 3, **SHORT}
    alone = smss.search(PANEL["a"], **options)
    monkeypatch.setattr(devices, "gpus", jax.devices)
    monkeypatch.setattr(devices, "_LANES_THAT_PAY", 1)
    monkeypatch.setattr(devices, "chosen_devices", jax.devices)
    teams = placement.place(3).teams([np.zeros(1)] * 3)
    assert [(list(t.chains), t.operand.device.id) for t in teams] == [([0, 1], 0), ([2], 1)]
    spread = smss.search(PANEL["a"], **options)
    pd.testing.assert_frame_equal(spread.components(), alone.components(), rtol=1e-6)
    assert_same(run(batch_size=2), table, rtol=1e-6)


AIR = np.exp(air_passengers())
PRICE = pd.DataFrame({"price": np.sin(np.arange(len(AIR)))}, AIR.index)
MODELS = {
    "calendar": (AIR[:60], {"log": True, "holidays": ["easter"], "regressors": PRICE}, {}),
    "counts": (AIR[:30].round() // 20, {"family": "poisson", "period": None}, {"exposure": 3}),
    "volatility": (nile()[:50], {"volatility": True, "damping": True}, {}),
    "categories": (
        (nile()[:40] > 1000).map({True: "wet", False: "dry"}),
        {"family": "categorical"},
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_padding_leaves_the_posterior_as_it_is(name):
    y, own, future = MODELS[name]
    length = {"num_warmup": 500, "num_samples": 4000, "num_chains": 2, "progress_bar": False}
    found = smss.search_many({name: y}, 4, by_series={name: {**own, "future": future}}, **length)
    alone, inclusion = smss.search(y, **own, **length), of(found, name, "inclusion")
    gap = inclusion["probability"].to_numpy() - alone.inclusion["probability"]
    assert list(inclusion["name"]) == list(gap.index)
    assert (
        gap.abs() <= 4 * np.hypot(inclusion["mcse"].to_numpy(), alone.inclusion["mcse"]) + 1e-3
    ).all()
    ahead, expected = of(found, name, "forecast"), alone.forecast(4, **future)
    if name == "categories":
        ahead, expected = ahead[ahead["name"] == "wet"], expected["wet"]
    assert list(ahead["time"]) == list(expected.index)
    # Each side has over 500 effective draws, whose 97.5% point is known to 3% of the width.
    width = (expected["upper"] - expected["lower"]).to_numpy()[:, None]
    assert (np.abs(ahead[list(expected)].to_numpy() - expected) <= 4 * 0.03 * 2**0.5 * width).all(
        axis=None
    )


JOB = """
import sys, numpy as np, smss_jax as smss
panel = dict(enumerate(np.random.default_rng(0).normal(size=(30, 25))))
table = smss.search_many(panel, 3, checkpoint=sys.argv[1], batch_size=2, progress_bar=False)
table.to_csv(sys.argv[2])
"""


@pytest.mark.slow
def test_a_killed_job_resumes(tmp_path):
    def command(name):
        return [sys.executable, "-c", JOB, tmp_path / name, tmp_path / f"{name}.csv"]

    path = tmp_path / "killed"
    with subprocess.Popen(command("killed")) as process:
        while process.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 5):
            time.sleep(0.02)
        process.kill()
    assert not path.with_suffix(".csv").exists()
    for name in ("killed", "whole"):
        subprocess.run(command(name), check=True)
    assert path.with_suffix(".csv").read_text() == (tmp_path / "whole.csv").read_text()
    assert path.read_bytes().count(b'"identity"') == 30


MONTHS = pd.date_range(end="2023-12-01", periods=20, freq="MS")


def test_an_automatic_period_that_is_too_long_is_dropped():
    young = {"young": nile().iloc[:20].set_axis(MONTHS)}
    found, plain = run(young, hold={"seasonal_varies": 0}), run(young, period=None)
    assert "no seasonal pattern" in of(found, "young", "note")["message"].item()
    assert_same(found[found["kind"] != "note"], plain)
    with pytest.raises(ValueError, match="too short for a period of 12"):
        run(young, period=12)


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        (-2.5, {}, [-2.5] * 3),
        (0, {"log": True}, [0] * 3),
        (0, {"family": "negative_binomial"}, [0] * 3),
        (1, {"family": "bernoulli"}, [1] * 3),
        (5, {"family": "binomial", "trials": 5, "future": {"trials": [6, 7, 8]}}, [6, 7, 8]),
        ("dry", {"family": "categorical"}, [1] * 3),
    ],
)
def test_a_constant_is_forecast_as_itself(value, options, expected):
    found = run({"flat": pd.Series(value, MONTHS).mask(MONTHS.month == 5)}, **options)
    ahead = of(found, "flat", "forecast")
    assert list(ahead["time"]) == list(pd.date_range("2024", periods=3, freq="MS"))
    assert all(list(ahead[name]) == expected for name in ("mean", "median", "lower", "upper"))
    assert "as itself" in of(found, "flat", "note")["message"].item()


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "binomial", "trials": 9}])
def test_constant_counts_that_have_a_posterior_are_fitted(options):
    assert not constant_rows(search_request([5] * 20, options, "").arguments, 3, {})
