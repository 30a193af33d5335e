"""The flags that hold dates, and times on the local clock."""

import io

import numpy as np
import pandas as pd
import pytest

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
BRIEFLY = ["--num-warmup", 30, "--num-samples", 40, "--num-chains", 1, "--format", "csv"]
DAYS = pd.date_range("2023-01-01", "2023-04-30", name="day")
NOISE = np.random.default_rng(0).normal(size=len(DAYS)).round(2)


@pytest.fixture
def table(tmp_path):
    pd.Series(NOISE, DAYS, name="sales").to_csv(path := tmp_path / "sales.csv")
    return path


@pytest.fixture
def arguments(run, table, monkeypatch):
    """The keywords that some flags give to `search`."""
    seen = []

    def search(_, **given):
        seen.append(given)
        raise ValueError("Reached.")

    def of(*words):
        done = run("search", table, *words)
        assert seen, done.err
        return seen.pop()

    monkeypatch.setattr(smss, "search", search)
    return of


def test_calendar_flags_become_the_arguments_of_search(arguments):
    words = (
        "--dated-at end --leap-year --period 24 7 --season-duration 1 24 --holiday-window 2 1 "
        "--holidays US fair=2023-02-14,2024-02-13 easter fair=2025-02-12"
    )
    fair = list(pd.to_datetime(["2023-02-14", "2024-02-13", "2025-02-12"]))
    assert arguments(*words.split()) == {
        "dated_at": "end",
        "leap_year": True,
        "period": [24, 7],
        "season_duration": [1, 24],
        "holidays": ["US", "easter", {"fair": fair}],
        "holiday_window": (2, 1),
        "progress_bar": True,
    }


def test_recurring_days_and_holidays_can_be_named_or_turned_off(arguments):
    assert arguments("--recurring", "Dec 24", "week 30")["recurring"] == ["Dec 24", "week 30"]
    without = arguments("--holidays", "none", "--recurring", "none")
    assert (without["holidays"], without["recurring"]) == ([], ())


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ("2023", ["2023-12"]),
        ("2023Q1", ["2023-03"]),
        ("Mar 2023", ["2023-03"]),
        ("2023-W10", ["2023-03-12"]),
        ("15 March 2023,pulse", ["2023-03-15", "pulse"]),
        ("2023-03-15 00:00", [pd.Timestamp("2023-03-15")]),
    ],
)
def test_an_event_lasts_through_the_whole_of_its_last_date(arguments, last, expected):
    found = arguments("--interventions", f"shut=2023-02..{last}")["interventions"]
    assert found == {"shut": (pd.Timestamp("2023-02-01"), *expected)}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--interventions", "shut=2023-02.."], "lockdown=2020-03..2020-06"),
        (["--interventions", "shut=2023-02..soon"], "In --interventions: 'soon' is not a date"),
        (["--holidays", "fair=May 14, 2023"], "a name and its days"),
        (["--holidays", "fair=2023-02-30"], "In --holidays"),
        (["--holidays", "fair=2023-02-14", "--date", "none", "--column", "sales"], "with dates"),
        (["--holiday-window", 1, 1], "does not apply without --holidays"),
        (["--period", 7, 4, "--season-duration", 1, 7, 2], "--season-duration"),
        (["--season-duration", 24], "as in --period 7 --season-duration 24"),
    ],
)
def test_bad_dates_are_named_with_their_flag(run, table, words, message):
    done = run("search", table, *words)
    assert (done.code, done.out) == (2, "")
    assert message in done.err.splitlines()[-1]


def test_a_mistyped_year_is_named(run, table):
    table.write_text(table.read_text().replace("2023-03-05", "2073-03-05"))
    done = run("forecast", table, "--steps", 1)
    assert (done.code, done.out, "2073-03-05" in done.err) == (2, "", True)


def test_own_holidays_recur_and_an_event_ends_in_the_forecast(run, tmp_path):
    fairs = ["2023-01-10", "2023-03-20", "2023-04-12", "2023-05-02"]
    y = 100 + NOISE / 2 + 30 * DAYS.isin(pd.to_datetime(fairs)) - 20 * (DAYS.month == 2)
    pd.Series(y, DAYS, name="sales").to_csv(tmp_path / "sales.csv")
    words = ["--holidays", f"fair={','.join(fairs)}", "--interventions", "shut=2023-02..2023-02"]
    words += ["--period", "none", "--steps", 3, "--median"]
    done = run("forecast", tmp_path / "sales.csv", *words, *BRIEFLY)
    found = pd.read_csv(io.StringIO(done.out))
    np.testing.assert_allclose(found["median"], [100, 130, 100], atol=2)
    assert (found["upper"] - found["lower"]).max() < 5


def test_times_are_printed_on_the_local_clock_across_its_change(run, tmp_path):
    hours = pd.date_range("2023-10-27", "2023-10-29 01:00", freq="h", name="time")
    pd.DataFrame({"a": NOISE[:50], "b": NOISE[50:100]}, hours).to_csv(tmp_path / "load.csv")
    words = ["--time-zone", "Europe/Berlin", "--period", "none", "--steps", 3, *BRIEFLY]
    expected = [f"2023-10-29 {t}" for t in ("02:00:00+02:00", "02:00:00+01:00", "03:00:00+01:00")]
    for series, count in ((["--column", "a"], 1), (["--all-columns"], 2)):
        done = run("forecast", tmp_path / "load.csv", *series, *words)
        assert list(pd.read_csv(io.StringIO(done.out))["time"].dropna()) == expected * count
