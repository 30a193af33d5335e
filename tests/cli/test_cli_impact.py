"""The effect of an event through the command, set against `Result.impact`."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 30, "num_samples": 40, "num_chains": 1}
DAYS = pd.date_range("2023-01-15", "2023-04-10", name="day")
NOISE = np.random.default_rng(0).normal(size=len(DAYS)).round(2)
Y = pd.Series(100 + NOISE + 20 * (DAYS >= "2023-03-01"), DAYS, name="sales")
WINDOW = ["--impact", "2023-03", "--impact-start", "2023-03-11", "--impact-end", "2023-03"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    Y.to_csv(path := tmp_path_factory.mktemp("tables") / "sales.csv")
    return path


@pytest.fixture(scope="module")
def library():
    return smss.search(Y, period=None, progress_bar=False, **SHORT)


@pytest.fixture
def fitted(library, monkeypatch):
    monkeypatch.setattr(smss, "search", lambda *_, **__: library)
    return library


def test_the_window_runs_through_the_month_that_closes_it(run, table, fitted):
    expected = fitted.impact("2023-03-01", start="2023-03-11", end="2023-03-31", interval=0.8)
    words = ["search", table, *WINDOW, "--interval", 0.8, "--format"]
    found = pd.read_csv(io.StringIO(run(*words, "csv").out), index_col="time")
    assert list(found.index) == list(pd.date_range("2023-03-11", "2023-03-31").astype(str))
    np.testing.assert_allclose(found, np.hstack([expected.table, expected.medians]))
    whole = json.loads(run(*words, "json").out)
    totals = {row["effect"]: row for row in whole["impact_totals"]}
    assert totals["average"]["median"] == pytest.approx(20, abs=2)
    assert totals["cumulative"]["upper"] == expected.totals.loc["cumulative", "upper"]
    assert (whole["impact_probability"], "inclusion" in whole) == (1, True)


def test_the_impact_follows_the_summary_in_the_text_and_the_report(run, table, fitted, tmp_path):
    done = run("search", table, *WINDOW, "--report", tmp_path / "page.html")
    finding = "From 2023-03-11 to 2023-03-31, the total was raised"
    summary = fitted.summary().replace("breaks=True", "--breaks")
    assert done.out.index(summary) < done.out.index(finding)
    assert finding in (tmp_path / "page.html").read_text("utf-8")
    assert "pointwise.median" in run("search", table, *WINDOW, "--table", "impact").out


def test_a_note_on_the_impact_goes_with_its_table(run, table, fitted, monkeypatch):
    noted = replace(fitted.impact("2023-03-01"), _notes=("There is no relative effect.",))
    monkeypatch.setattr(smss.Result, "impact", lambda *_, **__: noted)
    done = run("search", table, *WINDOW, "--table", "impact_totals", "--format", "json")
    assert json.loads(done.out)["notes"][-1] == "There is no relative effect."
    assert "note: There is no relative effect." in done.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--impact law", "a date or the name of one of --interventions"),
        ("--impact 2023-01-15", "--impact 2023-01-15 must come after the first value"),
        ("--impact 2023-05", "runs from 2023-01-15 to 2023-04-10"),
        ("--impact 2023-03 --impact-end 2024", "--impact-end 2024 must"),
        ("--impact 2023-03 --impact-end 2023-02", "--impact-end 2023-02 comes before"),
        ("--impact 2023-03 --impact-start 2023-02", "--impact-start 2023-02 comes before"),
        ("--impact-end 2023-03", "--impact-end does not apply without --impact"),
        ("--table impact", "needs --impact"),
    ],
)
def test_a_bad_window_is_refused_before_sampling(run, table, monkeypatch, words, message):
    monkeypatch.setattr(smss, "search", lambda *_, **__: pytest.fail("The series was sampled."))
    done = run("search", table, *words.split())
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
