"""Several series are read onto one grid, from every form of table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smss_jax.calendars.indexes import grid_of
from smss_jax.inputs.panel import per_series, read_panel, with_absent_dates

LONG = {"series": "key", "time": "date", "value": "y"}


def dated(start, count, freq, tz=None):
    index = pd.date_range(start, periods=count, freq=freq, tz=tz)
    return pd.Series(np.arange(1.0, count + 1), index)


def periods(start, count, freq):
    return pd.Series(np.arange(1.0, count + 1), pd.period_range(start, periods=count, freq=freq))


def as_long(columns):
    stacked = pd.concat({name: own.dropna() for name, own in columns.items()})
    return stacked.rename_axis(["key", "date"]).rename("y").reset_index()


def bare(series):
    return series.set_axis(pd.Index(list(series.index)))


def assert_nested(table, name):
    """Each row of a series starts and ends with the fine periods that it is said to cover."""
    starts, stops = grid_of(table.index).grid.day_ranges()
    opens, closes = grid_of(table.series[name].index).grid.day_ranges()
    span = table.spans[name]
    lasts = table.firsts[name] + span * np.arange(len(opens))
    np.testing.assert_array_equal(closes, stops[lasts])
    np.testing.assert_array_equal(opens, starts[lasts - span + 1])
    assert span - 1 <= lasts[0] < 2 * span - 1
    assert len(starts) - span <= lasts[-1]


@settings(max_examples=25, deadline=None)
@given(
    st.sampled_from(["MS", "ME", "QS", "W-WED", "D"]),
    st.lists(st.tuples(st.integers(0, 8), st.integers(20, 30)), min_size=2, max_size=4),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_form_gives_the_same_table(freq, extents, sparse, seed):
    rng, index = np.random.default_rng(seed), pd.date_range("2001-02-01", periods=30, freq=freq)
    wide = pd.DataFrame(np.nan, index, [f"s{each}" for each in range(len(extents))])
    for column, (start, stop) in enumerate([(0, 30), *extents[1:]]):
        wide.iloc[start:stop, column] = rng.normal(size=stop - start)
    wide.iloc[rng.integers(9, 19, 2)] = np.nan
    expected = wide.copy()
    if sparse := sparse and freq in ("MS", "ME"):
        wide["q"] = np.where(index.month % 3 == seed % 2, rng.normal(size=30), np.nan)
    long = as_long(wide)
    first = read_panel(wide)
    for name, column in expected.items():
        assert first.series[name].dropna().to_dict() == column.dropna().to_dict()
    if sparse:
        assert first.spans["q"] == 3
        assert_nested(first, "q")
    for table in [
        read_panel(wide.sample(frac=1, random_state=seed)),
        read_panel(wide.rename_axis("date").reset_index(), time="date"),
        read_panel(long, **LONG),
        read_panel(long.sample(frac=1, random_state=seed), series="key", time="date"),
        read_panel(long.set_index(["key", "date"])["y"]),
        read_panel({name: bare(own.dropna()) for name, own in wide.items()}),
    ]:
        assert list(table.index) == list(first.index)
        assert (table.spans, table.firsts) == (first.spans, first.firsts)
        for name, own in first.series.items():
            pd.testing.assert_series_equal(
                table.series[name], own, check_freq=False, check_names=False
            )


def test_an_array_has_a_column_for_each_series():
    values = np.arange(12.0).reshape(6, 2)
    table = read_panel(values)
    assert list(table.index) == list(range(6))
    np.testing.assert_array_equal(table.series[1], values[:, 1])


def test_years_as_numbers_keep_their_gaps():
    long = pd.DataFrame(
        {"key": list("aaabb"), "date": [2004, 2001, 2002, 2005, 2004], "y": range(5)}
    )
    table = read_panel(long, **LONG)
    assert list(table.index) == [2001, 2002, 2003, 2004, 2005]
    np.testing.assert_array_equal(table.series["a"], [1, 2, np.nan, 0, np.nan])


@pytest.mark.parametrize(
    "other",
    [dated("2020-03-01", 12, "ME"), periods("2020-03", 12, "M"), dated("2020-03", 12, "BME")],
)
def test_months_match_however_they_are_dated(other):
    table = read_panel({"a": dated("2020-01-01", 12, "MS"), "b": other})
    assert list(table.index) == list(pd.date_range("2020-01-01", periods=14, freq="MS"))
    assert table.series["b"]["2020-03-01"] == 1


@pytest.mark.parametrize(
    ("fine", "coarse", "span", "start", "count"),
    [
        (dated("2020-02-01", 30, "MS"), dated("2020-01-01", 4, "QS"), 3, "2020-01-01", 31),
        (dated("2020-02-01", 30, "ME"), dated("2021-01-01", 8, "QE"), 3, "2020-02-29", 35),
        (dated("2020-02-01", 30, "MS"), dated("2020-06-01", 4, "QS-MAR"), 3, "2020-02-01", 30),
        (bare(dated("2020-02-01", 30, "MS")), periods("2019", 3, "Y"), 12, "2019-01-01", 43),
        (dated("2020-04-01", 20, "QS"), bare(dated("2020", 5, "YE")), 4, "2020-01-01", 21),
        (periods("2020-02", 30, "M"), periods("2020Q1", 4, "Q"), 3, "2020-01", 31),
        (dated("2020-01-01", 60, "D"), dated("2020-01-05", 5, "W-SUN"), 7, "2019-12-30", 62),
        (
            dated("2020-02-01", 30, "MS", "Europe/Rome"),
            dated("2020-01-01", 4, "QS", "Europe/Rome"),
            *(3, "2020-01-01", 31),
        ),
    ],
)
def test_a_coarser_series_keeps_its_own_grid(fine, coarse, span, start, count):
    table = read_panel({"coarse": coarse, "fine": fine})
    assert table.spans == {"coarse": span, "fine": 1}
    assert (str(table.index[0])[: len(start)], len(table.index)) == (start, count)
    assert_nested(table, "coarse")
    for name, own in [("coarse", coarse), ("fine", fine)]:
        assert table.series[name].dropna().to_dict() == own.to_dict()


def test_a_week_has_five_business_days():
    table = read_panel({"day": dated("2020-01-01", 40, "B"), "week": dated("2020-01", 6, "W-FRI")})
    assert (table.spans["week"], table.firsts["week"]) == (5, 4)
    assert table.index[0] == pd.Timestamp("2019-12-30")


@pytest.mark.parametrize("make", [dated, periods])
@pytest.mark.parametrize(("freq", "span"), [("M", 3), ("M", 12), ("Q", 4)])
@pytest.mark.parametrize("last", [False, True])
def test_a_sparse_column_is_read_as_calendar_periods(make, freq, span, last):
    fine = make("2010-01-01", 8 * span, freq + "S" * (make is dated))
    wide = pd.DataFrame({"fine": fine, "coarse": fine.iloc[last * (span - 1) :: span]})
    table = read_panel(wide)
    assert (table.spans["coarse"], table.firsts["coarse"]) == (span, span - 1)
    assert len(table.index) == len(wide)
    assert_nested(table, "coarse")
    np.testing.assert_array_equal(table.series["coarse"], wide["coarse"].dropna())
    assert "stands for 2010-01-01 to" in table.notes[0]


def test_few_values_or_a_stated_frequency_leave_gaps_as_gaps():
    fine = dated("2020-01-01", 36, "MS")
    few = read_panel(pd.DataFrame({"a": fine, "b": fine.iloc[:9:3]}))
    assert few.spans["b"] == 1
    assert "read as monthly with gaps" in few.notes[0]
    stated = read_panel({"a": fine, "b": fine.where(fine % 3 == 0)})
    assert (stated.spans["b"], stated.notes) == (1, ())


MONTHS, WEEKS = dated("2020-01-01", 24, "MS"), dated("2020-01-01", 60, "W-MON")


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (WEEKS, dated("2020-01-01", 60, "W-WED"), "'b' is on another calendar"),
        (WEEKS, MONTHS, "'b' is monthly and 'a' is weekly"),
        (dated("2020-01-01", 800, "D"), MONTHS, "'b' is monthly and 'a' is daily"),
        (dated("2020", 12, "QS"), dated("2020", 12, "QS-FEB"), "'b' is on another calendar"),
        (dated("2020", 20, "QS"), dated("2020", 4, "YS-FEB"), "'b' is yearly"),
        (MONTHS, MONTHS.tz_localize("UTC"), "'b' has dates in the time zone UTC"),
        (MONTHS, MONTHS.reset_index(drop=True), "'b' has numbers"),
        (MONTHS, pd.concat([MONTHS, MONTHS.iloc[:1]]), "'b' has two rows for 2020-01-01"),
        (MONTHS, MONTHS * np.nan, "'b' has no values"),
        (MONTHS, MONTHS.replace(2.0, np.inf), "'b' is infinite at 2020-02-01"),
        (MONTHS, MONTHS.astype(object).replace(2.0, "n/a"), "'b' is not a number at 2020-02-01"),
        (np.ones(9), np.ones(8), "'b' has no index and 8 values"),
    ],
)
def test_a_series_that_does_not_fit_is_named(a, b, message):
    with pytest.raises(ValueError, match=message):
        read_panel({"a": a, "b": b})


def test_joined_weeks_on_two_weekdays_are_refused():
    with pytest.raises(ValueError, match="'b' is on another calendar"):
        read_panel(pd.DataFrame({"a": WEEKS, "b": dated("2020-01-01", 60, "W-WED")}))


def test_tables_that_are_no_panel_are_refused():
    long = as_long({"a": MONTHS, "b": MONTHS})
    for data, arguments, message in [
        (MONTHS.rename("a"), {}, "only 'a'"),
        (pd.concat([MONTHS, MONTHS], axis=1, keys=["a", "a"]), {}, "Two series have the key a"),
        (long.set_index("date"), {}, "series="),
        (long, {**LONG, "value": "z"}, "value='z' is not among"),
        (long, {"series": "key", "value": "y"}, "time="),
        (long.assign(z=1), {"series": "key", "time": "date"}, "value="),
    ]:
        with pytest.raises(ValueError, match=message):
            read_panel(data, **arguments)


def test_sizes_follow_each_series_onto_its_grid():
    columns = {"a": MONTHS, "b": dated("2020-03-01", 12, "ME")}
    long = as_long(columns).assign(n=lambda rows: 10 * rows["y"]).sample(frac=1, random_state=0)
    table = read_panel(long, **LONG)
    for sizes in ["n", {name: 10 * own for name, own in columns.items()}]:
        for name, own in per_series(sizes, table, "trials").items():
            np.testing.assert_array_equal(own, 10 * table.series[name])
    assert per_series(5, table, "trials") == {"a": 5, "b": 5}
    assert per_series({"b": 5}, table, "trials") == {"a": None, "b": 5}


def test_an_array_of_sizes_follows_the_rows_as_they_were_given():
    wide = pd.DataFrame({"a": MONTHS, "b": -MONTHS}).iloc[::-1]
    sizes = per_series(2 * wide.to_numpy(), read_panel(wide), "exposure")
    np.testing.assert_array_equal(sizes["b"], -2 * MONTHS)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ("n", "column of a long table"),
        ({"c": 1}, "given for 'c'"),
        (MONTHS.to_frame("a"), "column for the series 'b'"),
        (MONTHS.iloc[1:], "exposure of 'a' is missing at 2020-01-01"),
        (np.ones(3), "3 values for 24 rows"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(sizes, message):
    with pytest.raises(ValueError, match=message):
        per_series(sizes, read_panel({"a": MONTHS, "b": MONTHS}), "exposure")


def test_regressors_are_interpolated_only_at_dates_that_all_series_lack():
    lacking = MONTHS.drop(MONTHS.index[5])
    table = read_panel({"a": lacking, "b": lacking.drop(MONTHS.index[9])})
    filled = with_absent_dates(lacking.drop(MONTHS.index[9]).to_frame("x"), table)
    assert filled["x"].to_dict() == MONTHS.drop(MONTHS.index[9]).to_dict()
