"""However a file is damaged, it is read or refused by the reader's own error, and quickly.

SMSS_FUZZ_SEEDS=first:last runs other seeds than the usual few.
"""

import gzip
import os
import random
import re
import time
import traceback
from pathlib import Path

import pandas as pd
import pytest
from tables import lines, numbered, rezipped, saved, xls_with_results, xlsx, xlsx_with_results

from smss_jax.cli import main
from smss_jax.inputs import files

pytestmark = pytest.mark.filterwarnings("error")

SEEDS = range(*map(int, os.environ.get("SMSS_FUZZ_SEEDS", "0:100").split(":")))
MONTHS = pd.date_range("2018", periods=8, freq="MS")
HOURS = pd.date_range("2023-11-04 22:00", periods=8, freq="h", tz="America/New_York")
CELLS = [["date", "y"], *([43101 + k, k + 0.5] for k in range(6)), [43107, "=B7+1"]]
LONG = lines("g,date,y", *(f"{g},{day:%F},{day.month}" for day in MONTHS[:4] for g in "ab"))
SAMPLES = {
    "csv": (numbered(MONTHS.strftime("%F")), {}),
    "tsv": (lines("Title", "", "t\ty", *(f"{k}\t1.23{k},5" for k in range(1, 7)), "Total\t9"), {}),
    "column": (lines("y", 1.5, 2, "", 4, "NA", 7), {}),
    "utf-16": (numbered(MONTHS.strftime("%d.%m.%Y")).replace(",", ";").encode("utf-16"), {}),
    "decimal years": (numbered(2001 + k / 4 for k in range(8)), {}),
    "pattern": (numbered(HOURS.strftime("%d/%m/%y %H:%M%z")), {"date_format": "%d/%m/%y %H:%M%z"}),
    "offsets": (numbered(HOURS), {}),
    "zone": (numbered(HOURS.tz_localize(None)), {"time_zone": "America/New_York"}),
    "weeks": (numbered(["2014,51", "2014,52", "2014,53", "2015,1"], "year,week,y"), {}),
    "mixed": (numbered([2018, "2018 Q1", "2018 Q2", *MONTHS.strftime("%Y %b")], "Title,y"), {}),
    "long": (LONG, {}),
    "across": (lines("g,c,2001,2002,2003,2004", "a,x,1,2,,4", "b,y,5,6,7,8", "Source: us"), {}),
    "bounds": (lines("Month,y", "2018-01,<1", "2018-02,3", "2018-03,<1"), {"less_than": "half"}),
    "gz": (gzip.compress(LONG.encode(), mtime=0), {}),
    "xlsx": (xlsx_with_results(CELLS, [6.5], computed=True), {"date_format": "excel"}),
    "xlsx of dates": (xlsx([["date", "y"], *([day.to_pydatetime(), 1] for day in MONTHS)]), {}),
    "xls": (xls_with_results(CELLS, [6.5], computed=False), {"date_format": "excel"}),
}
WORDS = [
    *(bytes([each]) for each in b"\",;\t\n\r -:./<=%0\x00\xff"),
    *(
        each.encode()
        for each in (
            "", "NA", "1e999", "-1", "53", "99", "0000", "1000", "2999", "9999", "9" * 30,
            "²", "٢٠١٨", "2018Q5",
            "2018-W00", "24:00", "99:99", "+99:99", "Z", "<1", "Total", "date", "year",
            "hour", "2999-12-31 23:00-23:00", "1000-01-01 00:30+14:00", "2018/19", "\n\n",
        )
    ),
]  # fmt: skip
OTHER_FLAGS = [
    {"header": True},
    {"header": False},
    {"skip_rows": 1},
    {"separator": "space"},
    {"decimal": ","},
    {"time_zone": "Australia/Lord_Howe"},
    {"frequency": "yearly"},
    {"weeks": "cdc"},
    *({"date_format": each} for each in ("excel", "unix", "%Y", "%G%V", "%y-%q", "%Y-%m-%d")),
]


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        # Whole lines and words reach further into the reader than single bytes do.
        parts = re.findall(rng.choice([rb"[^\n]*\n?", rb"\w+|\W", rb"[^,\n]+|.", rb"(?s)."]), data)
        parts = parts if b"".join(parts) == data and parts else re.split(rb"([,\n])", data)
        k, j = (rng.randrange(len(parts)) for _ in range(2))
        match rng.randrange(8):
            case 0:
                del parts[k]
            case 1:
                parts.insert(k, parts[j])
            case 2:
                parts[k], parts[j] = parts[j], parts[k]
            case 3:
                parts = parts[:k]
            case 4:
                parts[k] = rng.randbytes(len(parts[k]))
            case 5:
                parts.insert(k, rng.choice(WORDS))
            case _:
                parts[k] = rng.choice(WORDS)
        data = b"".join(parts)
    return data


def damaged(name, seed):
    rng = random.Random(f"{name} {seed}")
    content, flags = SAMPLES[name]
    data = content.encode() if isinstance(content, str) else content
    if name.startswith("xlsx") and rng.random() < 0.8:
        # Damage to the archive fails its checksum, so most goes to the XML within.
        part = rng.choice(["sheet1", "sheet1", "sheet1", "workbook", "styles", "Strings"])
        data = rezipped(data, lambda own, xml: mutated(xml, rng) if part in own else xml)
    elif name == "xls" and rng.random() < 0.8:
        # Records lie at fixed offsets, so most damage keeps the length.
        data, used = bytearray(data), len(data.rstrip(b"\0\xff"))
        for _ in range(rng.choice([1, 2, 8])):
            data[rng.randrange(used)] = rng.choice([0, 1, 255, rng.randrange(256)])
    else:
        data = mutated(data, rng)
    return bytes(data), flags | (rng.choice(OTHER_FLAGS) if rng.random() < 0.3 else {})


def assert_is_the_readers(error):
    """A ValueError that a library let slip would also end the command, but says nothing useful."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    assert type(error) is ValueError, repr(error)
    assert Path(frame.filename).parent == Path(files.__file__).parent, repr(error)
    assert frame.line.startswith("raise "), repr(error)


def outcomes(path, format):
    """The series and the errors that the ways of reading a file give."""

    def attempt(function, *arguments, **keywords):
        try:
            return function(*arguments, **keywords)
        except ValueError as error:
            return error

    tables = [attempt(files.read_file, path, format)]
    if path.read_bytes().startswith(b"g,"):
        tables.append(attempt(files.read_file, path, format, where={"g": "a"}))
        groups = attempt(files.read_groups, path, format, by=["g"])
        tables += groups.values() if isinstance(groups, dict) else [groups]
    for table in tables:
        if isinstance(table, ValueError):
            yield table
            continue
        if isinstance(chosen := attempt(table.value_column, None), ValueError):
            yield chosen
        yield from (attempt(table.numbers, name) for name in table.columns[:3])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    read = refused = 0
    for seed in SEEDS:
        data, flags = damaged(name, seed)
        started = time.process_time()
        try:
            for outcome in outcomes(saved(tmp_path, data), files.FileFormat(**flags)):
                if isinstance(outcome, ValueError):
                    assert_is_the_readers(outcome)
                    refused += 1
                else:
                    assert outcome.index.is_unique
                    assert outcome.index.is_monotonic_increasing
                    read += 1
            assert time.process_time() - started < 5
        except BaseException as error:
            error.add_note(f"Seed {seed}, with {flags}: {data[:600]!r}")
            raise
    assert refused
    assert read or name == "gz"


@pytest.mark.parametrize("name", ["csv", "gz", "xlsx", "xls"])
def test_the_command_refuses_with_exit_code_2(tmp_path, capsys, name):
    refused = 0
    for seed in range(10):
        path = saved(tmp_path, damaged(name, seed)[0])
        try:
            files.read_file(path)
        except ValueError:
            refused += 1
            assert main(["search", str(path)]) == 2
            printed = capsys.readouterr()
            assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert refused
