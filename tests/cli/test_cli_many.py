"""Long and wide tables through the command, set against `search_many`."""

import io
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss
from smss_jax.api.many.table import Columns, tidy_table
from smss_jax.inputs.many import many_series

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 20, "num_samples": 20, "num_chains": 1, "period": None}
BRIEFLY = "--num-warmup 20 --num-samples 20 --num-chains 1 --period none --quiet".split()  # noqa: SIM905

MONTHS = pd.date_range("2020", periods=20, freq="MS", name="month")
NAMES = ["North", "=SUM(A1)", "\x1b[2JWest"]
NOISE = np.random.default_rng(0).normal(size=(20, 3)).round(2)
WIDE = pd.DataFrame((NOISE + np.array([10, 50, 90])).round(2), MONTHS, NAMES)
LONG = WIDE.melt(var_name="region", value_name="cases", ignore_index=False).sort_index(
    kind="stable"
)


@pytest.fixture
def write(tmp_path):
    def to_file(table, name="table.csv"):
        table.to_csv(tmp_path / name)
        return tmp_path / name

    return to_file


@pytest.fixture(scope="module")
def library():
    return smss.search_many(WIDE, 2, interval=0.8, progress_bar=False, **SHORT)


@pytest.fixture
def calls(monkeypatch):
    """The arguments that reach `search_many`, which answers with one row for each series."""
    seen = []

    def search_many(series, by_series, **shared):
        seen.append(SimpleNamespace(series=series, by_series=by_series, shared=shared))
        row = {"kind": "inclusion", "name": "level_varies", "probability": 0.5, "mcse": 0.0}
        return tidy_table(
            many_series(series), [Columns.from_rows({at: [row] for at in range(len(series))})]
        )

    monkeypatch.setattr(smss, "search_many", search_many)
    return seen


def rows_of(done, kind):
    assert done.code == 0, done.err
    return [row for row in json.loads(done.out)["results"] if row["kind"] == kind]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (LONG, ["--by", "region"]),
        (WIDE, ["--all-columns"]),
        (WIDE, [word for name in NAMES for word in ("--column", name)]),
    ],
)
def test_long_and_wide_tables_give_the_table_of_the_library(run, write, library, table, words):
    flags = ["--steps", 2, "--interval", 0.8, "--format", "csv", *BRIEFLY]
    done = run("forecast", write(table), *words, *flags)
    assert done.code == 0, done.err
    found = pd.read_csv(io.StringIO(done.out))
    assert list(found) == list(library)
    assert list(found["series"].unique()) == ["North", "'=SUM(A1)", NAMES[2]]
    figures = ["probability", "mcse", "mean", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(found[figures], library[figures], rtol=1e-12)
    assert list(found["time"].dropna()) == ["2021-09-01", "2021-10-01"] * 3


def test_text_has_a_forecast_for_each_series_and_keeps_names_as_text(run, write, library):
    done = run("forecast", write(LONG), "--by", "region", "--steps", 2, "--interval", 0.8, *BRIEFLY)
    assert done.out.startswith("3 series, from table.csv\n\nInclusion probabilities\n")
    assert "\x1b" not in done.out + done.err
    head, first = done.out.split("Forecast of North, with 80% intervals\n")[1].splitlines()[:2]
    assert head.split() == ["median", "lower", "upper", "mean"]
    expected = library.query("series == 'North' and step == 1")[head.split()].iloc[0]
    np.testing.assert_allclose(list(map(float, first.split()[1:])), expected, atol=0.01)
    assert "Raise --num-" in done.out


def test_a_series_that_fails_leaves_the_rest(run, write, library):
    table = LONG.astype({"cases": object})
    faulty = pd.DataFrame({"region": "Typo", "cases": [*range(19), "1o"]}, MONTHS)
    repeated = pd.DataFrame({"region": "Twice", "cases": range(4)}, MONTHS[[0, 1, 1, 2]])
    path = write(pd.concat([faulty, table, repeated]))
    flags = ["--steps", 2, "--interval", 0.8, "--format", "json", *BRIEFLY]
    done = run("forecast", path, "--by", "region", *flags)
    errors = {row["series"]: row["message"] for row in rows_of(done, "error")}
    assert list(errors) == ["Typo", "Twice"]
    assert "'1o'" in errors["Typo"]
    assert "2 of 5 series failed" in done.err
    medians = [row["median"] for row in rows_of(done, "forecast")]
    assert medians == list(library["median"].dropna())


def test_where_gives_one_series_its_whole_summary(run, write, monkeypatch):
    def search(y, **_):
        pd.testing.assert_series_equal(
            y, WIDE["North"], check_names=False, check_freq=False, check_index_type=False
        )
        raise ValueError("Reached.")

    monkeypatch.setattr(smss, "search", search)
    assert run("search", write(LONG), "--where", "region=north").err.endswith(": Reached.\n")


def test_several_keys_and_columns_give_names_that_cannot_clash(run, write, calls):
    parts = [("a, b", "c", "x"), ("a", "b, c", "x"), ("a", "d", "y")]
    table = pd.concat(
        pd.DataFrame({"shop": s, "item": i, "land": land, "sold": NOISE[:, k], "lost": k}, MONTHS)
        for k, (s, i, land) in enumerate(parts)
    )
    words = ["--by", "shop", "item", "--all-columns", "--where", "land=x"]
    done = run("search", write(table), *words)
    assert done.out.startswith("4 series, from table.csv where land is x")
    series = calls[0].series
    assert list(series) == [
        '"a, b", c, sold',
        '"a, b", c, lost',
        'a, "b, c", sold',
        'a, "b, c", lost',
    ]
    np.testing.assert_array_equal(series['a, "b, c", sold'], NOISE[:, 1])


def test_rows_without_a_key_are_a_series_that_the_text_names(run, write, calls):
    done = run("search", write(LONG.replace({"region": {"North": ""}})), "--by", "region")
    assert done.out.splitlines()[4].split() == ["(empty)", "0.500"]


def test_all_columns_leaves_out_text_and_regressors_and_a_late_start_is_no_gap(run, write, calls):
    table = WIDE.assign(remark="fine", price=NOISE[:, 0], late=WIDE["North"].iloc[5:])
    done = run("search", write(table), "--all-columns", "--regressors", "price")
    assert "--all-columns left out 'remark'" in done.err
    assert list(calls[0].series) == [*NAMES, "late"]
    assert calls[0].series["late"].index[0] == MONTHS[5]
    assert list(calls[0].by_series["late"]["regressors"]) == ["price"]


def test_each_series_has_its_own_future_rows(run, write):
    price = np.tile([1.0, 2.0, 4.0, 3.0], 5)
    table = pd.concat(
        pd.DataFrame({"shop": shop, "price": price, "sold": sold}, MONTHS)
        for shop, sold in {
            "up": np.append((10 * price + NOISE[:, 0] / 10)[:18], [np.nan] * 2),
            "down": np.append((-10 * price + NOISE[:, 1] / 10)[:19], np.nan),
        }.items()
    )
    words = ["--by", "shop", "--regressors", "price", "--format", "json", *BRIEFLY]
    found = rows_of(run("forecast", write(table), *words), "forecast")
    assert [(row["series"], row["time"]) for row in found] == [
        ("up", "2021-07-01"),
        ("up", "2021-08-01"),
        ("down", "2021-08-01"),
    ]
    np.testing.assert_allclose([row["median"] for row in found], [40, 30, -30], atol=3)


def test_a_future_file_serves_all_series_or_each_its_own(run, write, calls):
    path, ahead = write(LONG.assign(price=1.0)), pd.date_range("2021-09", periods=2, freq="MS")
    words = ["forecast", path, "--by", "region", "--regressors", "price", "--format", "json"]
    shared = pd.DataFrame({"price": [5.0, 6.0]}, ahead.rename("month"))
    assert run(*words, "--future", write(shared, "shared.csv")).code == 0
    own = pd.concat([shared.assign(region="North"), (shared[:1] + 2).assign(region=NAMES[1])])
    done = run(*words, "--future", write(own, "own.csv"))
    prices = [
        {key: list(each["future"]["regressors"]["price"]) for key, each in call.by_series.items()}
        for call in calls
    ]
    assert prices == [{name: [5, 6] for name in NAMES}, {"North": [5, 6], NAMES[1]: [7]}]
    (error,) = rows_of(done, "error")
    assert (error["series"], "no row for this series" in error["message"]) == (NAMES[2], True)


def test_a_stopped_run_prints_the_series_so_far(run, write, library, monkeypatch):
    def stopped(*_, **__):
        raise smss.Interrupted("", library[library["series"] == "North"])

    monkeypatch.setattr(smss, "search_many", stopped)
    done = run("forecast", write(WIDE), "--all-columns", "--steps", 2, "--format", "json")
    assert (done.code, "the 1 of 3 series so far" in done.err) == (130, True)
    assert {row["series"] for row in json.loads(done.out)["results"]} == {"North"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("search --by regin", "'region'"),
        ("search --where region", "must be like region=North"),
        ("search --where region=Nort", "Did you mean 'North'?"),
        ("search --where region=North --where region=South", "For each value, give --by"),
        ("search --by region --save out", "--save does not apply to the many series of --by"),
        ("search --by region --column absent", "'absent'"),
        ("search --all-columns --column cases", "--column does not apply with --all-columns"),
        ("tvp --column cases --column region", "A tvp has one --column"),
        ("forecast --by region", "Say how far to forecast with --steps"),
        ("forecast --by region --steps 100000 --num-samples 100000", "Lower --steps"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(run, write, calls, words, message):
    command, *flags = words.split()
    done = run(command, write(LONG), *flags)
    assert (done.code, done.out, done.err.count("\n"), calls) == (2, "", 1, [])
    assert message in done.err
