"""The clocks, weeks and frequencies of files, against pandas and the standard library."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from tables import lines, notes, numbered, read, saved, series

from smss_jax.inputs.files import FileFormat, read_groups
from smss_jax.inputs.files.dates import parse_date

pytestmark = pytest.mark.filterwarnings("error")

AUTUMNS = {
    "America/New_York": "2023-11-05",
    "Europe/Dublin": "2021-10-31",
    "Australia/Adelaide": "2022-04-03",
    "Australia/Lord_Howe": "2022-04-03",
    "America/Santiago": "2019-04-07",
}


def around(zone, freq, days=2):
    change, reach = pd.Timestamp(AUTUMNS[zone], tz="UTC"), pd.Timedelta(days=days)
    return pd.date_range(change - reach, change + reach, freq=freq).tz_convert(zone)


def assert_same_times(index, expected):
    assert list(index) == list(expected)
    assert list(index.tz_localize(None)) == list(expected.tz_localize(None))


@pytest.mark.parametrize("zone", AUTUMNS)
@pytest.mark.parametrize(
    "pattern", [None, "%d/%m/%Y %H:%M%z", "%a %b %d %H:%M:%S %z %Y"], ids=["iso", "end", "middle"]
)
def test_offsets_keep_the_local_clock(tmp_path, zone, pattern):
    times = around(zone, "3h", days=200)
    table = read(tmp_path, numbered(times.strftime(pattern or "%FT%T%z")), date_format=pattern)
    assert_same_times(table.index, times)
    assert "--time-zone" in notes(table)


@pytest.mark.parametrize("zone", AUTUMNS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_repeated_hour_needs_its_zone(tmp_path, zone, order):
    times = around(zone, "15min")
    content = numbered(times.tz_localize(None)[::order])
    with pytest.raises(ValueError, match=r"duplicate.*--time-zone"):
        read(tmp_path, content)
    y = series(read(tmp_path, content, time_zone=zone))
    assert_same_times(y.index, times)
    assert list(y) == list(range(len(times)))[::order]


@pytest.mark.parametrize("lost", ["01:00:00-05:00", "01:30:00-04:00", "01:30:00-05:00"])
def test_a_gap_in_the_repeated_hour_moves_no_other_row(tmp_path, lost):
    times = around("America/New_York", "15min")
    times = times[times != pd.Timestamp(f"2023-11-05 {lost}")]
    table = read(tmp_path, numbered(times.tz_localize(None)), time_zone="America/New_York")
    assert_same_times(table.index, times)


def test_shuffled_rows_cannot_settle_a_repeated_hour(tmp_path):
    times = around("America/New_York", "h").tz_localize(None)
    content = numbered(times[np.random.default_rng(0).permutation(len(times))])
    with pytest.raises(ValueError, match="in order of time"):
        read(tmp_path, content, time_zone="America/New_York")


def test_the_lost_hour_of_spring(tmp_path):
    times = pd.date_range("2023-03-26", periods=5, freq="h", tz="Europe/Berlin")
    content = numbered(times.tz_localize(None))
    assert_same_times(read(tmp_path, content, time_zone="europe/berlin").index, times)
    table = read(tmp_path, content + "2023-03-26 02:00:00,\n", time_zone="Europe/Berlin")
    assert_same_times(table.index, times)
    assert "row 7" in notes(table)
    with pytest.raises(ValueError, match=r"Row 7.*skipped"):
        read(tmp_path, content + "2023-03-26 02:00:00,9\n", time_zone="Europe/Berlin")


def test_instants_are_converted_to_the_named_zone(tmp_path):
    times = around("Australia/Adelaide", "h")
    flags = {"time_zone": "Australia/Adelaide"}
    content = numbered(times.tz_convert("UTC").strftime("%FT%TZ"))
    assert_same_times(read(tmp_path, content, **flags).index, times)
    content = numbered(int(time.timestamp()) for time in times)
    assert_same_times(read(tmp_path, content, date_format="unix", **flags).index, times)


def test_days_stay_days(tmp_path):
    days = pd.date_range("2023-03-20", periods=14)
    local = days.tz_localize("Europe/Berlin")
    assert list(read(tmp_path, numbered(local)).index) == list(days)
    table = read(tmp_path, numbered(local), date_format="%Y-%m-%d %H:%M:%S%z")
    assert list(table.index) == list(days)
    for each in (days, local.tz_convert("UTC")):
        assert list(read(tmp_path, numbered(each), time_zone="Europe/Berlin").index) == list(days)


def test_offsets_that_name_no_zone(tmp_path):
    table = read(tmp_path, numbered(["2020-01-01T01:00+05:30", "2020-01-01T02:00+05:30"]))
    assert list(table.index.hour) == [1, 2]
    table = read(tmp_path, numbered(["2020-01-01T05:00+01:00", "2020-01-01T12:00+07:00"]))
    assert (list(table.index.hour), "to UTC" in notes(table)) == ([4, 5], True)
    with pytest.raises(ValueError, match=r"Row 3.*no offset"):
        read(tmp_path, numbered(["2020-01-01T01:00+01:00", "2020-01-01T02:00"]))


def cdc_weeks(first, count):
    """A week of the CDC belongs to the year of its Wednesday."""
    saturdays = pd.date_range(first, periods=count, freq="7D")
    wednesdays = saturdays - pd.Timedelta(days=3)
    return saturdays, [(day.year, (day.day_of_year + 6) // 7) for day in wednesdays]


@pytest.mark.parametrize("first", ["2013-01-05", "2002-01-05", "2024-01-06"])
@pytest.mark.parametrize(
    ("header", "layout", "flags"),
    [
        ("YEAR,WEEK,y", "{},{}", {}),
        ("when,y", "{}-W{:02}", {}),
        ("week,y", "{}{:02}", {}),
        ("when,y", "{}_{}", {"date_format": "%G_%V"}),
    ],
)
def test_a_week_53_proves_epidemiological_weeks(tmp_path, first, header, layout, flags):
    saturdays, weeks = cdc_weeks(first, 157)
    content = numbered((layout.format(*week) for week in weeks), header)
    table = read(tmp_path, content, **flags)
    assert list(table.index) == list(saturdays)
    assert "Saturday" in notes(table)
    with pytest.raises(ValueError, match=r"no week 53.*--weeks cdc"):
        read(tmp_path, content, weeks="iso", **flags)


def test_weeks_that_either_rule_could_number(tmp_path):
    saturdays, weeks = cdc_weeks("2015-06-06", 60)
    cells = [f"{year},{week}" for year, week in weeks]
    table = read(tmp_path, numbered(cells, "year,week,y"))
    assert list(table.index) == [datetime.datetime.fromisocalendar(*week, 1) for week in weeks]
    assert "--weeks cdc" in notes(table)
    assert list(read(tmp_path, numbered(cells, "year,week,y"), weeks="cdc").index) == [*saturdays]
    assert list(read(tmp_path, numbered(cells, "MMWR Year,MMWR Week,y")).index) == [*saturdays]
    assert parse_date("2015-W22", FileFormat(weeks="cdc")) == pd.Timestamp("2015-05-31")
    assert parse_date("2015-06", FileFormat(weeks="cdc")) == pd.Timestamp("2015-06-01")
    with pytest.raises(ValueError, match="2016 has no week 53"):
        read(tmp_path, numbered(["2016,52", "2016,53"], "year,week,y"))


def test_all_series_of_a_long_table_share_the_rule_for_weeks(tmp_path):
    saturdays, weeks = cdc_weeks("2014-12-06", 9)
    rows = [f"{k},{y},{w},5" for k, n in (("a", 9), ("b", 3)) for y, w in weeks[:n]]
    content = lines("state,year,week,y", *rows)
    assert list(read_groups(saved(tmp_path, content), by=["state"])["b"].index) == [*saturdays[:3]]
    assert list(read(tmp_path, content, where={"state": "b"}).index) == [*saturdays[:3]]


MONTHS = pd.date_range("2019", periods=24, freq="MS")
QUARTERS = pd.date_range("2017", periods=16, freq="QS")


def ons(years, months=MONTHS):
    return lines(
        '"Title","Vacancies"',
        '"CDID","AP2Y"',
        '"PreUnit",""',
        '"Unit","000"',
        '"Release date","21-01-2023"',
        '"Important notes",',
        *(f'"{year}","1.5"' for year in years),
        *(f'"{day.year} Q{day.quarter}","4.5"' for day in QUARTERS),
        *(f'"{day:%Y %b}","12.5"'.upper() for day in months),
    )


@pytest.mark.parametrize("years", [range(2017, 2021), range(1900, 2021)])
def test_mixed_frequencies(tmp_path, years):
    table = read(tmp_path, ons(years))
    assert series(table, "Vacancies").to_dict() == dict.fromkeys(MONTHS, 12.5)
    assert f"24 monthly, 16 quarterly, {len(years)} yearly" in notes(table)
    assert "--frequency" in notes(table)
    for name, index, value in (("quarterly", QUARTERS, 4.5), ("yearly", years, 1.5)):
        y = series(read(tmp_path, ons(years), frequency=name))
        assert y.to_dict() == dict.fromkeys(index, value)
    assert list(read(tmp_path, ons(years, months=[])).index) == list(QUARTERS)
    with pytest.raises(ValueError, match=r"--frequency weekly.*24 monthly"):
        read(tmp_path, ons(years), frequency="weekly")


@pytest.mark.parametrize("slip", ["2020-03-01", "2020", "2020 Mra"])
def test_a_slip_is_not_taken_for_another_frequency(tmp_path, slip):
    cells = list(pd.date_range("2019", periods=36, freq="MS").strftime("%Y %b"))
    cells[14] = slip
    with pytest.raises(ValueError, match="Row 16"):
        read(tmp_path, numbered(cells))


def test_a_long_file_is_read_in_little_memory(tmp_path):
    times = pd.date_range("2000", periods=50_000, freq="h")
    content = pd.Series(np.arange(len(times)) / 8, times, name="y").to_csv().encode()
    tracemalloc.start()
    try:
        y = series(read(tmp_path, content))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (y.index == times).all()
    assert y.iloc[-1] == 49_999 / 8
    assert peak < 400 * len(times)
