import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.inputs.series import read_regressors, read_series

N = 40
VALUES = np.arange(N) ** 2 % 17
MONTHS = pd.date_range("1999-11", periods=N, freq="MS")
INDEXES = {
    "month start": (MONTHS, 12),
    "month end": (MONTHS + pd.offsets.MonthEnd(0), 12),
    "mid-month": (MONTHS + pd.Timedelta(days=14), 12),
    "periods": (MONTHS.to_period(), 12),
    "quarters": (pd.period_range("1960Q2", periods=N, freq="Q"), 4),
    "years": (pd.date_range("1900", periods=N, freq="YE"), None),
    "weeks": (pd.date_range("2020", periods=N, freq="W"), 52.18),
    "four weeks": (pd.date_range("2020", periods=N, freq="28D"), 13.04),
    "days": (pd.date_range("2021-03-10", periods=N, tz="Europe/Vienna"), 7),
    "business days": (pd.bdate_range("2021", periods=N), 5),
    "hours": (pd.date_range("2021-03-27 12:00", periods=N, freq="h", tz="Europe/Vienna"), 24),
    "numbers": (pd.Index(np.arange(1900, 1900 + 5 * N, 5)), None),
}


@pytest.mark.parametrize("kind", INDEXES)
@given(absent=st.sets(st.integers(1, N - 2), max_size=8), backwards=st.booleans())
def test_absent_dates_become_gaps(kind, absent, backwards):
    index, period = INDEXES[kind]
    y = pd.Series(VALUES, index).drop(index[sorted(absent)])
    series = read_series(y.iloc[::-1] if backwards else y)
    np.testing.assert_array_equal(
        series.values, np.where(np.isin(range(N), list(absent)), np.nan, VALUES)
    )
    assert list(series.grid.labels) == list(index)
    assert next(iter(series.grid.periods), None) == period
    assert series.grid.locate(index[17]) == 17


@pytest.mark.parametrize(
    "make",
    [list, np.float32, pd.DataFrame, lambda v: pd.Series(v, dtype="Int64"), lambda v: v[:, None]],
)
def test_number_types(make):
    np.testing.assert_array_equal(read_series(make(VALUES)).values, VALUES)


@pytest.mark.parametrize(
    "y",
    [[1, None, 3], pd.Series([1, pd.NA, 3], dtype="Int64"), np.ma.masked_equal([1, 0, 3], 0)],
)
def test_missing_markers(y):
    np.testing.assert_array_equal(read_series(y).values, [1, np.nan, 3])


@pytest.mark.parametrize("kind", ["month start", "month end", "mid-month", "periods"])
def test_a_date_falls_in_its_month(kind):
    grid = read_series(pd.Series(VALUES, INDEXES[kind][0])).grid
    found = [grid.locate(date) for date in ("2000-02", "2000-02-29", "1999-10-31", "2003-03-01")]
    assert found == [3, 3, None, None]


def test_regressors_follow_the_rows_of_y():
    y = pd.Series(VALUES, MONTHS)[::-1]
    shuffled = y.sample(frac=1, random_state=0).rename("x")
    for regressors in (y.to_numpy(), shuffled, {"x": shuffled}):
        np.testing.assert_array_equal(
            read_regressors(regressors, read_series(y)).iloc[:, 0], VALUES
        )


WEEKS = pd.date_range("2020", periods=N, freq="W")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (np.arange(N)[::-1], "not increasing"),
        (np.linspace(2000, 1990, N), "not increasing"),
        (MONTHS.strftime("%Y%m").astype(int), "dates written as numbers"),
        (WEEKS[:-1].insert(5, WEEKS[4] + pd.Timedelta(days=1)), "not equally spaced"),
    ],
)
def test_an_ambiguous_index_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        read_series(pd.Series(VALUES, index))


@pytest.mark.parametrize(
    "index",
    [np.arange(1900.0, 1900 + N), MONTHS.strftime("%Y/%m/%d"), pd.to_timedelta(range(N), "D")],
)
def test_other_times_are_put_in_order(index):
    y = pd.Series(VALUES, index).drop(index[3])[::-1]
    np.testing.assert_array_equal(
        read_series(y).values, np.where(np.arange(N) == 3, np.nan, VALUES)
    )


@pytest.mark.parametrize("freq", ["W", "QE-JAN", "YE-JUN"])
def test_end_labels_cover_the_days_of_their_periods(freq):
    index = pd.date_range("2020", periods=N, freq=freq)
    grids = [read_series(pd.Series(VALUES, each)).grid for each in (index, index.to_period())]
    np.testing.assert_array_equal(grids[0].day_ranges(), grids[1].day_ranges())


def test_times_of_day():
    hours = read_series(pd.Series(VALUES, pd.date_range("2021", periods=N, freq="h", tz="CET")))
    assert hours.grid.locate(pd.Timestamp("2021-01-01 12:00", tz="America/New_York")) == 18
    shifts = read_series(pd.Series(VALUES, pd.date_range("2021", periods=N, freq="8h")))
    assert shifts.grid.periods == (21,)
