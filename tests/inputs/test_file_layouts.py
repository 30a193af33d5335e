"""Long and wide tables, bounds and formulas, as offices and programs publish them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from tables import (
    lines,
    notes,
    read,
    saved,
    series,
    xls,
    xls_with_results,
    xlsx,
    xlsx_with_results,
)

from smss_jax.inputs.files import read_groups

pytestmark = pytest.mark.filterwarnings("error")

NAN = float("nan")
MONTHS = pd.date_range("2018", periods=4, freq="MS")
STATCAN = lines(
    '"Consumer Price Index, monthly"',
    '"Frequency: Monthly"',
    '"Release date: 2024-01-16"',
    "",
    '"Geography","Canada",,,',
    '"Products","January 2018","February 2018","March 2018","April 2018"',
    ',"2002=100",,,',
    '"Food","129.6","131.0","..","1,132.6"',
    '"Shelter","149.5","150.6","150.5","150.1"',
    "",
    "Footnotes:",
    '1,"The index is not a cost-of-living index."',
)
WORLD_BANK = lines(
    '"Data Source","World Development Indicators",',
    "",
    '"Last Updated Date","2024-06-28",',
    "",
    '"Country Name","Country Code","Indicator Name","1960","1961","1962","1963",',
    '"Aruba","ABW","GDP","","","","",',
    '"Korea, Rep.","KOR","GDP","","2.5","3.5","4.5",',
    '"Chad","TCD","GDP","1","2","3","5",',
)


def test_dates_across_as_statistics_canada_publishes(tmp_path):
    table = read(tmp_path, STATCAN)
    assert (list(table.index), table.columns) == (list(MONTHS), ["Food", "Shelter"])
    assert_array_equal(series(table, "food"), [129.6, 131, NAN, 1132.6])
    assert "across row 6" in notes(table)
    with pytest.raises(ValueError, match=r"'Food', 'Shelter'.*--column"):
        series(table)


def test_dates_across_as_the_world_bank_publishes(tmp_path):
    table = read(tmp_path, WORLD_BANK)
    assert table.columns == ["Aruba", "Korea, Rep.", "Chad"]
    assert_array_equal(series(table, "Korea, Rep."), [NAN, 2.5, 3.5, 4.5])
    chad = {1960: 1, 1961: 2, 1962: 3, 1963: 5}
    assert series(read(tmp_path, WORLD_BANK, where={"Country Code": "TCD"})).to_dict() == chad
    groups = read_groups(saved(tmp_path, WORLD_BANK), by=["Country Code"])
    assert series(groups["TCD"]).to_dict() == chad


@pytest.mark.parametrize(
    ("content", "name", "index"),
    [
        (
            lines("a,1990 [YR1990],1998 [YR1998],2000 [YR2000],2005 [YR2005]", "b,1,2,3,5"),
            "b",
            [1990, 1998, 2000, 2005],
        ),
        (lines("a;2018M04;2018M03;2018M02;2018M01;Total", "b;5,0;3,0;2,0;1,0;11"), "b", MONTHS),
        (lines("2018-01,2018-02,2018-03,2018-04", "1,2,3,5"), "value", MONTHS),
        (
            lines("shop,2018-01,2018-02,2018-03,2018-04", *(f"{k},1,2,3,5" for k in (1, 2, 3))),
            "2",
            MONTHS,
        ),
        (
            lines("a,b,2001,2002,2003,2004", "x,u,0,0,0,0", "x,v,1,2,3,5", "y,u,0,0,0,0"),
            "x / v",
            range(2001, 2005),
        ),
        (
            lines("a,2018Q1,2018Q2,2018Q3,2018Q4,2018", "b,1,2,3,5,11"),
            "b",
            pd.date_range("2018", periods=4, freq="QS"),
        ),
        (xlsx([["item", *MONTHS.to_pydatetime()], ["b", 1, 2, 3, 5]]), "b", MONTHS),
    ],
    ids=["databank", "newest first", "no labels", "numbered", "two labels", "mixed", "xlsx"],
)
def test_other_tables_with_dates_across(tmp_path, content, name, index):
    assert series(read(tmp_path, content), name).to_dict() == dict(
        zip(index, [1, 2, 3, 5], strict=True)
    )


def test_a_row_without_a_province_is_named_by_its_country(tmp_path):
    rows = [f"{labels},1,2,3,4" for labels in (",Chad", "Anhui,China", "Hubei,China")]
    table = read(tmp_path, lines("province,country,2001,2002,2003,2004", *rows))
    assert table.columns == ["Chad", "Anhui / China", "Hubei / China"]


def test_values_that_look_like_years_are_no_header(tmp_path):
    table = read(tmp_path, lines("a,b,c,d", "2001,2002,2003,2004", "5,6,7,8", "9,2,3,4"))
    assert list(series(table, "b")) == [2002, 6, 2]


def test_a_period_beside_the_year_names_no_series(tmp_path):
    rows = (f"2018,M{day:%m},5" for day in MONTHS)
    assert list(read(tmp_path, lines("Year,Period,Value", *rows)).index) == list(MONTHS)


def test_a_few_hours_of_a_long_table_are_no_clock_change(tmp_path):
    rows = (f"2023-11-05 0{hour}:00,{site},5" for hour in range(3) for site in "ab")
    with pytest.raises(ValueError, match="--by site"):
        read(tmp_path, lines("time,site,y", *rows))


def test_a_column_for_each_year_beside_the_weeks_is_upright(tmp_path):
    content = lines("week,2001,2002,2003,2004", *(f"{k},5,{k + 6},7,8" for k in (1, 2, 3)))
    assert series(read(tmp_path, content), "2002").to_dict() == {1: 7, 2: 8, 3: 9}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"131.0"', "n.k.", "Row 8 has 'n.k.' under 'February 2018'"),
        ('"131.0",', "", "Row 8 has 4 cells"),
        ('"Food"', "Food, fresh", "Row 8 has 6 cells"),
        ("March", "February", "Row 6.*column 4, a duplicate of that in column 3"),
    ],
)
def test_faults_across_are_named_by_their_place_in_the_file(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        series(read(tmp_path, STATCAN.replace(old, new)), "Food")


@pytest.mark.parametrize("times", [MONTHS.strftime("%F"), range(2001, 2005), range(1, 5)], ids=str)
def test_a_long_table_names_its_grouping_column(tmp_path, times):
    rows = [f"n,{name},{time},{k}.5" for k, time in enumerate(times) for name in ("Far North", "S")]
    content = lines("unit,region,period,y", *rows)
    with pytest.raises(ValueError, match=r"--by region .*--where 'region=Far North'"):
        read(tmp_path, content)
    assert list(series(read(tmp_path, content, where={"region": "S"}))) == [0.5, 1.5, 2.5, 3.5]


def test_several_and_numbered_grouping_columns(tmp_path):
    rows = [
        f"{day:%F},{shop},{item},{k}"
        for k, day in enumerate(MONTHS)
        for shop in (7, 9)
        for item in "ab"
    ]
    with pytest.raises(ValueError, match=r"--by shop item .*--where shop=7 --where item=a"):
        read(tmp_path, lines("date,shop,item,y", *rows))


def test_one_repeated_row_is_no_long_table(tmp_path):
    with pytest.raises(ValueError, match=r"duplicate of row 3\. Keep one row"):
        read(tmp_path, lines("date,y", "2020-01,1", "2020-02,2", "2020-02,3"))


TRENDS = lines(
    "Category: All", "", "Month,topic", "2018-01,<1", "2018-02,<1", "2018-03,< 4", "2018-04,8"
)


@pytest.mark.parametrize(
    ("rule", "values"),
    [("half", [0.5, 0.5, 2, 8]), ("gap", [NAN, NAN, NAN, 8]), ("0.25", [0.25, 0.25, 0.25, 8])],
)
def test_bounds_count_as_the_flag_says(tmp_path, rule, values):
    table = read(tmp_path, TRENDS, less_than=rule)
    assert_array_equal(series(table), values)
    assert "3 in all" in notes(table)


def test_bounds_are_refused_without_a_fitting_flag(tmp_path):
    for rule in (None, "2"):
        with pytest.raises(ValueError, match=r"Row 4 has '<1'.*--less-than"):
            series(read(tmp_path, TRENDS, less_than=rule))
    table = read(tmp_path, lines("year;y", "2001;<0,5%", "2002;1,5%"), less_than="half")
    assert list(series(table)) == [0.25, 1.5]


SUMS = [["year", "y"], [2001, 5], [2002, 6], [2003, "=B3-6"], [2004, "=B4*2"]]
WRITERS = [xlsx_with_results, xls_with_results]


@pytest.mark.parametrize(
    "content",
    [xlsx(SUMS), xls(SUMS), *(write(SUMS, [0, 0], computed=False) for write in WRITERS)],
    ids=["openpyxl", "xlwt", "xlsx of zeros", "xls of zeros"],
)
def test_formulas_that_were_never_computed_are_refused(tmp_path, content):
    with pytest.raises(ValueError, match="cell B4 was never computed"):
        series(read(tmp_path, content))


@pytest.mark.parametrize("write", WRITERS)
def test_computed_formulas_are_read(tmp_path, write):
    table = read(tmp_path, write(SUMS, [0, 0], computed=True))
    assert (list(series(table)), table.notes) == ([5, 6, 0, 0], ())
    table = read(tmp_path, write(SUMS, [7, 8], computed=False))
    assert (list(series(table)), table.notes) == ([5, 6, 7, 8], ())
    table = read(tmp_path, write(SUMS, [7, 0], computed=False))
    assert (list(series(table)), "cell B5" in notes(table)) == ([5, 6, 7, 0], True)


def test_computed_empty_text_is_a_gap(tmp_path):
    table = read(tmp_path, xls_with_results(SUMS, [None, None], computed=True))
    assert_array_equal(series(table), [5, 6, np.nan, np.nan])


@pytest.mark.parametrize("write", [xlsx, xls])
def test_only_the_formulas_that_are_needed_are_refused(tmp_path, write):
    rows = [["year", "y", "twice"], *([2001 + k, k, f"=B{k + 2}*2"] for k in range(4))]
    table = read(tmp_path, write([*rows, ["Total", "=SUM(B2:B5)"]]))
    assert list(series(table, "y")) == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="cell C2"):
        series(table, "twice")
    for name in ("year", "when"):
        rows = [[name, "y"], [2001, 5], *([f"=A{k}+1", 6] for k in (2, 3, 4))]
        with pytest.raises(ValueError, match="cell A3"):
            read(tmp_path, write(rows))


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize(("from_1904", "origin"), [(True, "1904-01-01"), (False, "1899-12-30")])
def test_serial_days_count_from_the_workbooks_origin(tmp_path, write, from_1904, origin):
    rows = [["date", "y"], *([(day - pd.Timestamp(origin)).days, 5] for day in MONTHS)]
    assert list(read(tmp_path, write(rows, from_1904), date_format="excel").index) == list(MONTHS)
