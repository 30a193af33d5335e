"""Dates as people write them are read, and ambiguous ones name the flag that settles them."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from tables import dated, lines

from smss_jax.inputs.files import FileFormat
from smss_jax.inputs.files.dates import parse_date

pytestmark = pytest.mark.filterwarnings("error")

QUARTERS = pd.date_range("1960", periods=6, freq="QS")
MONTHS = pd.date_range("1960", periods=14, freq="MS")
MONTH_ENDS = pd.date_range("1960", periods=14, freq="ME")


@pytest.mark.parametrize(
    ("index", "layout"),
    [
        *((QUARTERS, each) for each in ("%YQ#", "%Y-q#", "Q# %Y", "#Q%Y", "%d/%m/%Y", "%m/%d/%Y")),
        *((MONTHS, each) for each in ("%YM%m", "%b %Y", "%B %Y", "%Y-%m", "%m/%Y", "%Y %b")),
        *((MONTHS, each) for each in ("%Y%m", "%m.%Y", "%Y.%m", "%Y-%m-%dT00:00:00Z")),
        *((MONTH_ENDS, each) for each in ("%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y")),
        (MONTH_ENDS, "%a, %B %d, %Y"),
        (pd.date_range("2020-12-14", periods=6, freq="7D"), "%G-W%V"),
        (pd.date_range("2020-01-13 10:00", periods=20, freq="h"), "%m/%d/%Y %I:%M %p"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_dates(read, index, layout):
    cells = [day.strftime(layout).replace("#", str(day.quarter)) for day in index]
    assert list(read(dated(cells)).index) == list(index)


@pytest.mark.parametrize(
    ("content", "index"),
    [
        (dated(1960 + np.arange(6) / 4, "time"), QUARTERS),
        (dated(np.round(1960 + np.arange(14) / 12, 3), "time"), MONTHS),
        (dated([1962, 1961, 1960], "Jahr"), [1960, 1961, 1962]),
        (dated(["1960/61", "1961/62"]), [1960, 1961]),
        (dated([1, 2, 4], "t"), [1, 2, 4]),
        (
            lines("year,quarter,y", "1960,Q1,5", ",Q2,3", ",Q3,4", ",Q4,1", "1961,Q1,2"),
            QUARTERS[:5],
        ),
        (lines("year,month,y", "1960,Jan,5", "1960,Feb,3"), MONTHS[:2]),
        (lines("day,month,year,y", "31,1,1960,5", "29,2,1960,3"), MONTH_ENDS[:2]),
        (
            lines("date,time,y", "2020-01-01,09:00,5", "2020-01-01,10:00,3"),
            pd.date_range("2020-01-01 09:00", periods=2, freq="h"),
        ),
        (
            dated(["2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"]),
            pd.date_range("2020-03-29 01:00", periods=2, freq="h", tz="Europe/Berlin"),
        ),
    ],
)
def test_other_ways_to_give_the_time(read, content, index):
    table = read(content)
    assert (list(table.index), table.columns) == (list(index), ["y"])


@pytest.mark.parametrize(
    ("cells", "pattern", "index"),
    [
        (["01/01/1960", "02/01/1960", "03/01/1960"], "%m/%d/%Y", MONTHS[:3]),
        (["01/01/1960", "01/02/1960", "01/03/1960"], "%d/%m/%Y", MONTHS[:3]),
        (["1/31/60", "2/29/60"], "%m/%d/%y", MONTH_ENDS[:2]),
        (["Jan-60", "Feb-60"], "%b-%y", MONTHS[:2]),
        (["60Q1", "60Q2"], "%yQ%q", QUARTERS[:2]),
        (["1960:1", "1960:2", "1960:3"], "%Y:%q", QUARTERS[:3]),
        (["1960.3", "1960.4", "1961.1"], "%Y.%q", QUARTERS[2:5]),
        (["1960-03", "1960-04", "1961-01"], "%Y-%q", QUARTERS[2:5]),
        (["19604", "19611"], "%Y%q", QUARTERS[3:5]),
        (["196003", "196004", "196101"], "%Y%q", QUARTERS[2:5]),
        (["21916", "21947"], "excel", MONTHS[:2]),
        (["1577836800", "1577923200"], "unix", pd.date_range("2020", periods=2)),
    ],
)
def test_ambiguous_dates_name_a_flag_that_settles_them(read, cells, pattern, index):
    with pytest.raises(ValueError, match=f"--date-format '?{re.escape(pattern)}"):
        read(dated(cells))
    assert list(read(dated(cells), date_format=pattern).index) == list(index)


def test_week_numbers_by_pattern(read):
    index = read(dated(["202053", "202101"]), date_format="%G%V").index
    assert list(index) == list(pd.date_range("2020-12-28", periods=2, freq="7D"))


def test_two_digit_years_run_on_through_a_century(read):
    years = range(1913, 2021)
    table = read(dated(f"Jan-{year % 100:02}" for year in years), date_format="%b-%y")
    assert list(table.index.year % 100) == [year % 100 for year in years]
    assert set(np.diff(table.index.year)) == {1}
    assert table.index.year[-1] <= datetime.date.today().year + 10


def test_parse_date():
    for text in ("1983-04-01", "1983-4", "1983Q2", "1983M04", "Apr 1983", "01.04.1983"):
        assert parse_date(text) == pd.Timestamp("1983-04-01")
    assert [parse_date(text) for text in ("1983", " 7", "12000")] == [1983, 7, 12000]
    for text in ("04/01/1983", "1983-04"):
        assert parse_date(text, FileFormat(date_format="%m/%d/%Y")) == pd.Timestamp("1983-04-01")
    for text in ("04/01/1983", "1983-13", "soon", ""):
        with pytest.raises(ValueError, match="Write it like"):
            parse_date(text)
