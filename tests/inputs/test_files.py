"""Files as people save them give the clean result, or a message that names the remedy."""

import csv
import datetime
import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from tables import dated, lines, rezipped, series

from smss_jax.inputs.files import read_file, read_groups
from smss_jax.inputs.files.format import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT.parent / "shared" / "data"
NAN = float("nan")
QUARTERS = pd.date_range("1960", periods=6, freq="QS")
VALUES = [1303.5, 169.25, NAN, -257.0, 12000.75, 0.5]
CLEAN = """date,Größe
1960-01-01,1303.5
1960-04-01,169.25
1960-07-01,
1960-10-01,-257
1961-01-01,12000.75
1961-04-01,0.5
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["date", "Größe"]] + [
    [day.to_pydatetime(), None if np.isnan(value) else value]
    for day, value in zip(QUARTERS, VALUES, strict=True)
]


def valued(cells):
    return lines("year\ty", *(f"{1960 + k}\t{cell}" for k, cell in enumerate(cells)))


def assert_clean(table):
    y = series(table)
    assert y.name == "Größe"
    assert list(y.index) == list(QUARTERS)
    assert_array_equal(y, VALUES)


def noted(table, text):
    return any(text in note for note in table.notes)


def xlsx(hidden=(), **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def xls(**sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    day, plain = xlwt.easyxf(num_format_str="DD/MM/YYYY"), xlwt.easyxf()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for k, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.write(k, j, value, day if isinstance(value, datetime.date) else plain)
    book.save(file)
    return file.getvalue()


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1303", "1.303").replace("12000", "12.000"),
    "thousands spaces": GERMAN.replace("1303", "1\xa0303").replace("12000", "12\xa0000"),
    "thousands commas": CLEAN.replace("1303.5", '"1,303.5"').replace("12000.75", '"12,000.75"'),
    "minus sign": CLEAN.replace("-257", "\N{MINUS SIGN}257"),
    "title": "Coal, by quarter\nUpdated,2024-01-01\n\n" + CLEAN,
    "title with a comma": "Coal, by quarter\n" + GERMAN,
    "comments": "# Coal\n# in tonnes, monthly\n" + CLEAN,
    "units": CLEAN.replace("Größe\n", "Größe\n,(tonnes)\n"),
    "total and source": CLEAN + "Total,13217\n\nSource: the ministry (2024)\n",
    "empty rows": "\n,\n" + CLEAN.replace("\n", "\n\n,\n"),
    "empty columns": re.sub(r".+", r",\g<0>,,", CLEAN),
    "row numbers": lines(*(f"{k or ''},{row}" for k, row in enumerate(CLEAN.split()))),
    "dates last": re.sub(r"(.*),(.*)", r"\2,\1", CLEAN),
    "newest first": lines(CLEAN.split()[0], *CLEAN.split()[:0:-1]),
    **{f"gap {gap}": CLEAN.replace(",\n", f",{gap}\n") for gap in ("NA", "..", "#N/A", "-", ":")},
    "xlsx": xlsx(data=ROWS),
    "xls": xls(data=ROWS),
    "xlsx with a title": xlsx(data=[["Coal"], [], *([None, *row] for row in ROWS), [], ["Source"]]),
    "xlsx of text": xlsx(data=[row.split(";") for row in GERMAN.split()]),
    "xlsx with notes": xlsx(about=[["Coal"]], data=ROWS),
    "xlsx with a hidden sheet": xlsx(["old"], data=ROWS, old=ROWS),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_result(read, name):
    assert_clean(read(SAVED[name]))


def test_a_clean_file_needs_no_notes(read):
    table = read(CLEAN)
    assert_clean(table)
    assert (table.index.name, table.columns, table.notes) == ("date", ["Größe"], ())


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("cp1252", "--encoding"),
        ("title", "Skipped rows 1 to 2"),
        ("units", "Skipped row 2"),
        ("total and source", "Skipped rows 8 to 10"),
        ("row numbers", "numbers the rows"),
        ("gap -", "not as zero"),
        ("xlsx with notes", "sheet 'data'"),
    ],
)
def test_what_is_skipped_or_assumed_is_noted(read, name, note):
    table = read(SAVED[name])
    series(table)
    assert noted(table, note)


def test_another_code_page_changes_only_names(read):
    data = CLEAN.replace("Größe", "Уголь").encode("cp1251")
    assert_array_equal(series(read(data)), VALUES)
    assert read(data, encoding="cp1251").columns == ["Уголь"]


def test_the_public_reader_imports_no_jax(tmp_path):
    (path := tmp_path / "y.csv").write_text("year,y\n2001,1\n2002,3\n")
    code = (
        "import sys, smss_jax as smss; "
        "print(smss.read_file(sys.argv[1], smss.FileFormat()).numbers('y').sum()); "
        "print({'jax', 'numpyro'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, path], cwd=ROOT, text=True)
    assert output.split() == ["4.0", "set()"]


def test_the_import_paths_of_the_first_release_work(tmp_path):
    import smss_jax.plots
    from smss_jax.workflows import files

    assert smss_jax.plots.components.__name__ == "components"
    assert (files.read_file, files.Format) == (smss_jax.read_file, smss_jax.FileFormat)
    assert {"MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS", "MAX_ROWS", "parse_date"} <= set(dir(files))
    (path := tmp_path / "y.csv").write_text("title\nday;y\n01/02/2024;1,5\n02/02/2024;2\n")
    table = files.read_file(path, files.Format(None, "utf-8", ";", ",", "%d/%m/%Y", 1, True), "day")
    assert isinstance(table, files.Table)
    assert list(table.index) == list(pd.date_range("2024-02-01", periods=2))
    assert table.numbers(table.value_column(None)).tolist() == [1.5, 2]


def test_standard_input_is_read_without_jax():
    code = (
        "import sys; from smss_jax.inputs.files import read_file; "
        "print(len(read_file('-').index), 'jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=SAVED["xlsx"], capture_output=True, cwd=ROOT, check=True
    )
    assert done.stdout.split() == [b"6", b"False"]


@pytest.mark.parametrize(
    ("content", "flag", "flags", "values"),
    [
        (valued(["1.234", "2.345"]), "--decimal ','", {"decimal": ","}, [1234, 2345]),
        (valued(["1,234", "2,345"]), "--decimal ','", {"decimal": ","}, [1.234, 2.345]),
        (valued(["1.230", "999"]), "--decimal '.'", {"decimal": "."}, [1.23, 999]),
        (lines("1,5", "2,7", "3,4"), "--separator ','", {"separator": ","}, [5, 7, 4]),
        (lines("1,5", "2,7", "3,4"), "--decimal ','", {"decimal": ","}, [1.5, 2.7, 3.4]),
        (lines("t y", "1 123", "2 101"), "--separator space", {"separator": "space"}, [123, 101]),
        (lines("net sales", "1 123", "2 101"), "--decimal", {"decimal": "."}, [1123, 2101]),
        (lines("Coal", "y", "5", "3"), "--skip-rows 1", {"skip_rows": 1}, [5, 3]),
        (lines("a,b,y", "1960Q1,1961Q1,5", "1960Q2,1961Q2,3"), "--date", {"date": "b"}, [5, 3]),
        (dated(["1960Q1", "1960Q1"]), "duplicate of row 2.*--date none", {"date": "none"}, [5, 6]),
        (xlsx(a=ROWS[:4], b=ROWS), "'a', 'b'.*--sheet", {"sheet": "B"}, VALUES),
        (xls(a=ROWS[:4], b=ROWS), "'a', 'b'.*--sheet", {"sheet": "2"}, VALUES),
    ],
    ids=lambda each: each if str(each).startswith("--") else "",
)
def test_other_ambiguities_name_a_flag_that_settles_them(read, content, flag, flags, values):
    with pytest.raises(ValueError, match=flag):
        series(read(content))
    assert_array_equal(series(read(content, **flags)), values)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (lines("t,y", "1,1.234", "2,2.345"), [1.234, 2.345]),
        (lines("t;y;x", "1;1.234;0,5", "2;2.345;1"), [1234, 2345]),
        (valued(["1,120", "963"]), [1120, 963]),
        (valued(["1.120", "963"]), [1120, 963]),
        (valued(["1,234", "1,234,567"]), [1234, 1234567]),
        (valued(["1,234", "0,125"]), [1.234, 0.125]),
        (valued(["1'234.5", "1e-9", "+.5"]), [1234.5, 1e-9, 0.5]),
        (valued(["5%", "2.5 %"]), [5, 2.5]),
        (valued(["$1,200.50", "-$3"]), [1200.5, -3]),
        (xlsx(data=[["t", "y"], [1, 1.234], [2, 2.345]]), [1.234, 2.345]),
        (lines("y", "1,5", "2,5", "1,25"), [1.5, 2.5, 1.25]),
        (lines("y", "1 123", "2 101"), [1123, 2101]),
        (lines("y", "NA", "5", "", "3"), [NAN, 5, NAN, 3]),
        (pd.Series([NAN, 5, NAN], name="y").to_csv(index=False), [NAN, 5, NAN]),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "",
)
def test_numbers(read, content, values):
    assert_array_equal(read(content).numbers("y"), values)


def test_files_without_names_or_dates(read):
    table = read(lines("0", "5", "3"))
    assert series(table).to_dict() == {0: 0, 1: 5, 2: 3}
    assert noted(table, "--header")
    assert noted(table, "in order")
    assert list(series(read(lines("0", "5", "3"), header=True))) == [5, 3]
    assert list(series(read(pd.Series([5, 7, 3, 4]).to_csv()))) == [5, 7, 3, 4]
    assert_array_equal(series(read(CLEAN.split("\n", 1)[1])), VALUES)


def test_choosing_the_values(read):
    table = read(lines("year,Net Sales,price,remark", "1960,5,1,ok", "1961,3,2,late"))
    assert table.numeric_columns() == ["Net Sales", "price"]
    with pytest.raises(ValueError, match=r"'Net Sales', 'price'.*--column"):
        table.value_column(None)
    assert table.value_column("net sales") == table.value_column(None, ["price"]) == "Net Sales"
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        table.value_column("prize")
    with pytest.raises(ValueError, match="--date none"):
        table.value_column("year")


def test_passing_over_a_spoilt_column_is_noted(read):
    table = read(lines("year,y,x", "1960,2*,1", "1961,3*,7"))
    assert table.value_column(None) == "x"
    assert noted(table, "--column")


def test_columns_of_one_name_are_told_apart(read):
    table = read(lines("year,y,y", "1960,5,1", "1961,3,2"))
    with pytest.raises(ValueError, match="More than one"):
        table.value_column("y")
    assert list(table.numbers("y (column 3)")) == [1, 2]


def test_labels(read):
    table = read(valued(["none", "NA", "=A1"]))
    assert table.labels(table.value_column(None, text=True)).dropna().to_dict() == {
        1960: "none",
        1962: "=A1",
    }
    assert noted(read(lines("wet", "dry", "wet")), "--no-header")
    assert len(read(lines("wet", "dry", "wet"), header=False).index) == 3


@pytest.mark.parametrize("name", ["<script>", "=SUM(A1)", "a/b", "$x$", "{0} %s", 'a,"b"', "NA"])
def test_names_stay_text(read, name):
    rows, file = [[name, "year"], [5, 1960], [3, 1961]], io.StringIO()
    csv.writer(file).writerows(rows)
    for content in (file.getvalue(), xlsx(data=rows), xls(data=rows)):
        y = series(read(content))
        assert (y.name, y.to_dict()) == (name, {1960: 5, 1961: 3})


def test_formulas_give_their_saved_results(read):
    book = xlsx(data=[["year", "y"], [1960, 5], [1961, "=B2*2"], [1962, 3]])
    with pytest.raises(ValueError, match=r"Row 3.*formula without its result"):
        series(read(book))
    saved = rezipped(book, lambda _, xml: re.sub(rb"<v ?/>|<v></v>", b"<v>10</v>", xml))
    assert list(series(read(saved))) == [5, 10, 3]


def test_a_workbook_that_records_a_wrong_extent_is_read_whole(read):
    assert_clean(read(rezipped(SAVED["xlsx"], lambda _, xml: xml.replace(b"A1:B7", b"A1:B3"))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,y\n", "no rows of data"),
        (lines("year", 1960, 1961), "no column with values"),
        (valued(["a", "b"]), "No column holds numbers"),
        (valued([1, "about 2", 3]), "Row 3 has 'about 2'.*not a number"),
        (valued([1, 2, "#DIV/0!"]), "Row 4.*not a number"),
        (valued([1, "inf", 3]), "Row 3.*infinite"),
        (valued([1, "1e999", 3]), "Row 3.*infinite"),
        (valued(["1.5", "2,5", "3.5"]), "Row 3.*decimal mark"),
        (valued(["5%", "0.04"]), "same unit"),
        (dated(["1960-01-31", "1960-02-31"]), "Row 3.*no date"),
        (dated(["13/01/1960", "01/14/1960"]), "Row 3.*no date"),
        (dated(["1960Q1", "1960Q2", "1960M07"]), "Row 4.*alike"),
        (dated(["1960Q1", "", "1960Q3"]), "Row 3.*where its date should be"),
        (dated(["1960 I", "1960 II"], "when"), "Row 2.*--date-format"),
        (CLEAN + CLEAN, "Row 8.*not a date"),
        (CLEAN.replace("1303", "1,303"), "Row 2 has 3 cells"),
        (lines("t,y,x", "1,5,3", "2,1,234,", "3,7,2"), "Row 3 has 4 cells"),
        (lines("t,y,x", "1,5,3", "2,4", "3,7,2"), "Row 3 has 2 cells"),
        (CLEAN.replace("169", '"169'), "Row 3 opens a quotation mark"),
        (gzip.compress(CLEAN.encode()), "compressed"),
        ("<html><table>", "HTML"),
        ('[{"y": 1}]', "JSON"),
        (bytes(range(256)), "neither text nor"),
        (SAVED["xlsx"][:900], "damaged"),
        (SAVED["xls"][:900], "damaged"),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "",
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        series(read(content))


@pytest.mark.parametrize(
    "flags",
    [
        {"sheet": "data"},
        {"encoding": "unknown"},
        {"encoding": "ascii"},
        {"separator": "::"},
        {"decimal": ";"},
        {"decimal": ","},
        {"date_format": "dd/mm/yyyy"},
        {"date_format": "%Y%Y"},
        {"skip_rows": -1},
        {"skip_rows": 99},
        {"date": "when"},
    ],
    ids=str,
)
def test_a_wrong_flag_is_named(read, flags):
    with pytest.raises(ValueError, match="--" + next(iter(flags)).replace("_", "-")):
        series(read(CLEAN, **flags))


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        read_file(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_file(tmp_path)


def test_files_beyond_the_limits_are_refused(read, tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="100 MB"):
        read_file(tmp_path / "large")
    with pytest.raises(ValueError, match="1,000,000 rows"):
        read("1\n" * (MAX_ROWS + 1))
    with pytest.raises(ValueError, match="16,384 columns"):
        read("y," * MAX_COLUMNS + "y")
    with pytest.raises(ValueError, match="10,000,000 cells"):
        read(("1;" * 100 + "\n") * (MAX_CELLS // 100))


def test_a_workbook_is_measured_unpacked(read, monkeypatch):
    monkeypatch.setattr("smss_jax.inputs.files.format.MAX_BYTES", len(SAVED["xlsx"]) + 1)
    with pytest.raises(ValueError, match="limit"):
        read(SAVED["xlsx"])


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    cents=st.lists(st.none() | st.integers(-(10**11), 10**11), min_size=3, max_size=30).filter(any),
    start=st.dates(datetime.date(1800, 1, 1), datetime.date(2100, 1, 1)),
    layout=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%YM%m", "%b %Y", "%d %B %Y", "%Y%m%d"]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    gap=st.sampled_from(["", "NA", "..", "n/a"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Coal, 1960; revised"]], [["Coal"], []]]),
)
def test_round_trip(read, cents, start, layout, separator, marks, gap, encoding, ending, title):
    index = pd.date_range(start, periods=len(cents), freq="MS")
    style = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = [gap if each is None else f"{each / 100:,.2f}".translate(style) for each in cents]
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator=ending).writerows(
        [*title, ["date", "Größe"], *zip(index.strftime(layout), cells, strict=True)]
    )
    y = series(read(file.getvalue().encode(encoding)))
    assert (y.name, list(y.index)) == ("Größe", list(index))
    assert_array_equal(y, np.array(cents, float) / 100)


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the sample files are absent")
def test_real_files_agree_with_pandas():
    for path in sorted(SAMPLES.glob("*.csv")):
        if path.stem == "infant_sleep_states":
            assert len(read_groups(path, by=["infant"])) == pd.read_csv(path)["infant"].nunique()
            continue
        table, frame = read_file(path), pd.read_csv(path, dtype=str)
        if table.index.name:
            assert list(table.index.astype(str)) == list(frame.pop(table.index.name)), path.name
        assert table.numeric_columns() == list(frame), path.name
        for name in table.columns[:3]:
            assert_array_equal(table.numbers(name), frame[name].astype(float), path.name)
