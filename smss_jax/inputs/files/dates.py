"""A column of dates as an index. What one cell leaves open, the whole column may settle."""

import contextlib
import re
from collections import Counter

import numpy as np
import pandas as pd

from smss_jax.inputs.files import patterns
from smss_jax.inputs.files.cells import Column, is_gap, shown
from smss_jax.inputs.files.clocks import on_local_clock
from smss_jax.inputs.files.date_shapes import split_dates
from smss_jax.inputs.files.format import FileFormat
from smss_jax.inputs.files.patterns import as_stamps, match_pattern, plain_numbers, with_century
from smss_jax.inputs.files.weeks import week_dates

_REMEDY = "Correct it, give the layout with --date-format, or use row order with --date none."
_DOTTED_MONTH = re.compile(r"(0[1-9]|1[012])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[012])")
_MONTHS_IN = {"quarter": 3, "half": 6}


def _even(stamps: pd.DatetimeIndex) -> bool:
    """Return whether the dates are equally spaced, in elapsed time or in months."""
    steps = [np.diff(stamps.asi8)]
    if stamps.day.nunique() == 1:
        steps.append(np.diff(stamps.year * 12 + stamps.month))
    return any(len(set(each)) == 1 and each[0] != 0 for each in steps)


def _pattern_like(cell: str, *fields: str) -> str:
    """Return a --date-format flag that has `fields` in place of a cell's first numbers."""
    date, *clock = cell.split(" ", 1) if cell.count(" ") and ":" in cell else [cell]
    rest = iter(fields)
    pattern = re.sub(r"[A-Za-z]{3,}", lambda name: "%b" if len(name[0]) == 3 else "%B", date)
    pattern = re.sub(r"^\d{4}|\d+", lambda number: next(rest, number[0]), pattern)
    for time in clock:
        hour, half = ("%I", " %p") if time.upper().endswith("M") else ("%H", "")
        pattern += " " + ":".join([hour, "%M", "%S"][: time.count(":") + 1]) + half
    return f"--date-format '{pattern}'"


def _day_or_month_first(
    column: Column, day_first: pd.DatetimeIndex, month_first: pd.DatetimeIndex, notes: list[str]
) -> pd.DatetimeIndex:
    """Return the reading of dates such as 1/2/2020 that the column supports, or refuse them.

    The reading with fewer impossible dates wins, and then an evenly spaced one. Failing both, dates
    with dots have the day first.
    """
    if day_first.hasnans or month_first.hasnans or day_first.equals(month_first):
        return min(day_first, month_first, key=lambda stamps: stamps.isna().sum())
    k = int(np.argmax(day_first != month_first))
    if _even(day_first) != _even(month_first):
        chosen = day_first if _even(day_first) else month_first
        notes.append(
            f"Read {shown(column.cells[k])} as {chosen[k].day} {chosen[k]:%B %Y}, which spaces the "
            "dates evenly. If that is wrong, give --date-format."
        )
        return chosen
    if re.match(r"\d+\.", column.cells[k]):
        return day_first
    raise ValueError(
        f"{column.at(k)}, which may have the day or the month first. Give "
        f"{_pattern_like(column.cells[k], '%d', '%m', '%Y')} or "
        f"{_pattern_like(column.cells[k], '%m', '%d', '%Y')}."
    )


def _month_or_quarter(column: Column) -> ValueError:
    """Return the error for dates whose second number may be a month or a quarter."""
    cell = column.cells[0]
    order = 1 if cell[:4].isdigit() else -1
    return ValueError(
        f"{column.at(0)}, which may be a month or a quarter. Give "
        f"{_pattern_like(cell, *('%Y', '%m')[::order])} for months or "
        f"{_pattern_like(cell, *('%Y', '%q')[::order])} for quarters."
    )


def _check_months(column: Column, year: np.ndarray, part: np.ndarray) -> None:
    """Refuse months that may be quarters.

    Numbers that stop at 4 may be quarters, unless they are the months 01 to 04 of one year.
    """
    padded = sum(map(str.isdigit, column.cells[0])) >= 6
    if part.max() <= 4 and len(set(part)) > 1 and (len(set(year)) > 1 or not padded):
        raise _month_or_quarter(column)


def _short_year(column: Column, position: int, shape: str) -> ValueError:
    """Return the error for a year of two digits, with the patterns that would read it."""
    cell = column.cells[position]
    layouts = {
        "either": ["%d %m %y", "%m %d %y"],
        "day": ["%d %y"],
        "quarter": ["%y %q" if cell[:2].isdigit() else "%q %y"],
    }.get(shape, ["%y"])
    flags = " or ".join(_pattern_like(cell, *layout.split()) for layout in layouts)
    return ValueError(
        f"{column.at(position)}, which has no four-digit year. Write the years in full, or give "
        f"the layout, such as {flags}."
    )


def _from_text(
    column: Column, weeks: str | None, weekly: bool, notes: list[str]
) -> tuple[pd.Index, np.ndarray | None]:
    """Return the times that text of a known shape gives, and their offsets from UTC."""
    shapes, year, part, day, seconds, offsets = split_dates(column.cells)
    column.require(shapes != "", f"which is not a date. {_REMEDY}")
    if (year < 100).any():
        raise _short_year(column, k := int(np.argmax(year < 100)), shapes[k])
    shape = Counter(shapes).most_common(1)[0][0]
    column.require(
        shapes == shape,
        f"unlike {shown(column.cells[np.argmax(shapes == shape)])}. Write all dates alike, or "
        "choose among years, quarters and months with --frequency.",
    )
    if shape == "week" or (shape == "part" and weekly):
        return week_dates(column, year, part, weeks, notes), None
    clock = np.round(seconds * 1e6).astype("m8[us]")
    if shape == "part":
        if len(year) > 1 and ((part == year + 1) | (part == (year + 1) % 100)).all():
            notes.append(f"Read {shown(column.cells[0])} as the year {year[0]}, and so on.")
            return pd.Index(year), None
        _check_months(column, year, part)
    stamps = as_stamps(year, (part - 1) * _MONTHS_IN.get(shape, 1) + 1, day) + clock
    if shape == "either":
        stamps = _day_or_month_first(column, stamps, as_stamps(year, day, part) + clock, notes)
    column.require(stamps.notna(), f"which is no date if read like the other rows. {_REMEDY}")
    return stamps, offsets


def _from_whole_numbers(column: Column, values: np.ndarray) -> pd.Index:
    """Return dates for numbers such as 19830228 or 198302, and years or counters unchanged."""
    low, high = values.min(), values.max()
    if low >= 1000_01_01 and high <= 2999_12_31:
        stamps = as_stamps(values // 10000, values // 100 % 100, values % 100)
    elif low >= 1000_01 and high <= 2999_12:
        _check_months(column, values // 100, values % 100)
        stamps = as_stamps(values // 100, values % 100)
    elif low > 9999:
        raise ValueError(
            f"{column.at(0)}, which may be a date written as a number. Give --date-format excel "
            "for a spreadsheet's serial days, --date-format unix for seconds since 1970, a "
            "layout such as --date-format '%Y%q', or --date none to use row order."
        )
    else:
        return pd.Index(values)
    column.require(stamps.notna(), f"which is not a date. {_REMEDY}")
    return stamps


def _from_decimal_years(column: Column, values: np.ndarray) -> pd.Index:
    """Return dates for years whose fractions mark the start or middle of quarters or months."""
    if values.min() >= 1000 and values.max() < 3000:
        for per_year, middle in ((4, 0), (4, 0.5), (12, 0), (12, 0.5)):
            ticks = np.round(values * per_year - middle)
            close = np.abs(values - (ticks + middle) / per_year).max() < 0.009
            if close and len(set(ticks)) == len(set(values)):
                return as_stamps(ticks // per_year, ticks % per_year * 12 // per_year + 1)
        if all(re.fullmatch(r"\d{4}[.,](0?[1-9]|1[012])", cell) for cell in column.cells):
            raise _month_or_quarter(column)
    raise ValueError(
        f"{column.at(int(np.argmax(values % 1 != 0)))}, which is not a date, nor a year with the "
        "fraction of a month or quarter. Give the layout with --date-format (excel for serial "
        "days), or use row order with --date none."
    )


def _from_pattern(
    column: Column, pattern: str, weeks: str | None, notes: list[str]
) -> tuple[pd.Index, np.ndarray | None]:
    """Return the times as written in the layout of --date-format, and their offsets from UTC."""
    problem = f"which does not fit --date-format {pattern!r}. Correct the cell or the flag."
    numbered = patterns.weeks_by_pattern(column.cells, pattern)
    if numbered is not None and numbered[0].any():
        column.require(numbered[0] > 0, problem)
        return week_dates(column, *numbered, weeks, notes), None
    index = match_pattern(column.cells, pattern)
    # A workbook's date cells have no layout, and reach here as ISO dates.
    if index.isna().all() and all(re.match(r"\d{4}-\d\d-\d\d", c) for c in column.cells):
        return _from_text(column, weeks, False, notes)
    column.require(index.notna(), problem)
    if (offsets := patterns.offsets_by_pattern(column.cells, pattern)) is not None:
        index += offsets.astype("m8[s]")
    if "%y" in pattern:
        index = with_century(index, notes)
        column.require(index.notna(), problem)
    return index, offsets


def _from_numbers(column: Column, weeks: str | None, weekly: bool, notes: list[str]) -> pd.Index:
    """Return the index for a column of numbers: decimal years, weeks, dates or counters."""
    values = plain_numbers(column.cells)
    column.require(~np.isnan(values), f"unlike the numbers in the other rows. {_REMEDY}")
    if (values % 1 != 0).any():
        return _from_decimal_years(column, values)
    if weekly and values.min() >= 1000_01 and values.max() <= 2999_53:
        return week_dates(column, values // 100, values % 100, weeks, notes)
    return _from_whole_numbers(column, values.astype(np.int64))


def read_dates(
    column: Column, format: FileFormat, notes: list[str], weekly: bool = False
) -> pd.Index:
    """Read a column as a DatetimeIndex, or as integers if it holds years or a counter.

    Times that the clocks skip are NaT.

    Args:
        column: The cells to read.
        format: Its `date_format`, `weeks` and `time_zone` say how.
        notes: Gets a note on whatever is assumed.
        weekly: Whether 202005 and 2020-05 are known to be weeks and not months.
    """
    column.require_computed()
    column.require(
        [not is_gap(cell) for cell in column.cells],
        "where its date should be. Fill it in or delete the row, or give --date none.",
    )
    weekly, offsets = weekly or format.weeks is not None, None
    if format.date_format:
        index, offsets = _from_pattern(column, format.date_format, format.weeks, notes)
    elif all(map(_DOTTED_MONTH.fullmatch, column.cells)):
        pairs = [sorted(map(int, cell.split("."))) for cell in column.cells]
        month, year = np.array(pairs).T
        _check_months(column, year, month)
        index = as_stamps(year, month)
    elif np.isnan(plain_numbers(column.sample())).mean() > 0.5:
        index, offsets = _from_text(column, format.weeks, weekly, notes)
    else:
        index = _from_numbers(column, format.weeks, weekly, notes)
    if isinstance(index, pd.DatetimeIndex):
        index = on_local_clock(column, index, offsets, format.time_zone, notes)
        # The resolution that pandas gives to ISO dates depends on its version.
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            index = index.as_unit(pd.to_datetime(["2000-01-01"]).unit)
    return index


def parse_date(text: str, format: FileFormat = FileFormat()) -> pd.Timestamp | int:  # noqa: B008
    """Return the start of a date typed in a flag, or an integer for a year or a counter.

    The `date_format` and `weeks` of `format` apply to it as they do to the file.
    """
    text = text.strip()
    if re.fullmatch(r"-?\d{1,4}" if format.date_format else r"-?\d{1,5}", text):
        return int(text)
    for pattern in (format.date_format, None):
        with contextlib.suppress(ValueError):
            # The rule for weeks must not make a week of the month 1983-02.
            week = "%V" in pattern if pattern else bool(re.search(r"W\d", text, re.IGNORECASE))
            own = FileFormat(date_format=pattern, weeks=format.weeks if week else None)
            found = read_dates(Column("", [text], [1]), own, [])[0]
            if week and isinstance(found, pd.Timestamp) and found.day_name() == "Saturday":
                # The CDC's weeks are labelled by their last day, unless the pattern names a day.
                found -= pd.Timedelta(days=0 if "%u" in (pattern or "") else 6)
            return found if isinstance(found, pd.Timestamp) else int(found)
    raise ValueError(
        f"{shown(text)} is not a date, or could be more than one. Write it like 1983-02-28, "
        "1983-02, 1983Q1 or 1983."
    )
