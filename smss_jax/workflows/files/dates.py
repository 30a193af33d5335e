"""A column of dates as an index. What one cell leaves open, the whole column may settle."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from smss_jax.workflows.files.cells import Column, is_gap, shown
from smss_jax.workflows.files.date_shapes import split_date
from smss_jax.workflows.files.format import Format
from smss_jax.workflows.files.numbers import to_number

_REMEDY = "Correct it, give the layout with --date-format, or use row order with --date none."
_DOTTED_MONTH = re.compile(r"(0[1-9]|1[012])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[012])")
_MONTHS_IN = {"quarter": 3, "half": 6}


def _require(column: Column, fine: np.ndarray | list[bool], problem: str) -> None:
    if not np.all(fine):
        raise ValueError(f"{column.at(int(np.argmin(fine)))}, {problem}")


def _stamps(year: np.ndarray, month: np.ndarray, day: np.ndarray | int = 1) -> pd.DatetimeIndex:
    """NaT where there is no such day."""
    months = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + (np.asarray(day, int) - 1).astype("m8[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return pd.DatetimeIndex(days.astype("M8[us]")).where(real)


def _even(stamps: pd.DatetimeIndex) -> bool:
    steps = [np.diff(stamps.asi8)]
    if stamps.day.nunique() == 1:
        steps.append(np.diff(stamps.year * 12 + stamps.month))
    return any(len(set(each)) == 1 and each[0] != 0 for each in steps)


def _pattern_like(cell: str, *fields: str) -> str:
    """A flag whose pattern has the given fields in place of the first numbers of a cell."""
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
    cell = column.cells[0]
    order = 1 if cell[:4].isdigit() else -1
    return ValueError(
        f"{column.at(0)}, which may be a month or a quarter. Give "
        f"{_pattern_like(cell, *('%Y', '%m')[::order])} for months or "
        f"{_pattern_like(cell, *('%Y', '%q')[::order])} for quarters."
    )


def _check_months(column: Column, year: np.ndarray, part: np.ndarray) -> None:
    """Numbers that stop at 4 may be quarters, unless they are the months 01 to 04 of one year."""
    padded = sum(map(str.isdigit, column.cells[0])) >= 6
    if part.max() <= 4 and len(set(part)) > 1 and (len(set(year)) > 1 or not padded):
        raise _month_or_quarter(column)


def _short_year(column: Column, position: int, shape: str) -> ValueError:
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


def _from_text(column: Column, notes: list[str]) -> pd.Index:
    split = [split_date(cell) for cell in column.cells]
    _require(column, [each is not None for each in split], f"which is not a date. {_REMEDY}")
    parts = pd.DataFrame(split)
    shapes, year, part, day, seconds, offset = (parts[name].to_numpy() for name in parts)
    if (year < 100).any():
        raise _short_year(column, k := int(np.argmax(year < 100)), shapes[k])
    shape = parts["shape"].mode()[0]
    unlike = f"unlike {shown(column.cells[np.argmax(shapes == shape)])}. Write all dates alike."
    _require(column, shapes == shape, unlike)

    clock = pd.to_timedelta(seconds, "s").round("us").as_unit("us")
    if len(set(offset)) > 1 and len(set(seconds)) > 1:
        clock -= pd.to_timedelta(offset, "s").as_unit("us")
        notes.append("Converted the times to UTC, since their offsets from it differ.")
    if shape == "part":
        if len(year) > 1 and ((part == year + 1) | (part == (year + 1) % 100)).all():
            notes.append(f"Read {shown(column.cells[0])} as the year {year[0]}, and so on.")
            return pd.Index(year)
        _check_months(column, year, part)
    if shape == "week":
        weeks = [f"{each} {week}" for each, week in zip(year, part, strict=True)]
        stamps = match_pattern(weeks, "%G %V")
    else:
        stamps = _stamps(year, (part - 1) * _MONTHS_IN.get(shape, 1) + 1, day) + clock
    if shape == "either":
        stamps = _day_or_month_first(column, stamps, _stamps(year, day, part) + clock, notes)
    _require(column, stamps.notna(), f"which is no date if read like the other rows. {_REMEDY}")
    return stamps


def _from_whole_numbers(column: Column, values: np.ndarray) -> pd.Index:
    low, high = values.min(), values.max()
    if low >= 1000_01_01 and high <= 2999_12_31:
        stamps = _stamps(values // 10000, values // 100 % 100, values % 100)
    elif low >= 1000_01 and high <= 2999_12:
        _check_months(column, values // 100, values % 100)
        stamps = _stamps(values // 100, values % 100)
    elif low > 9999:
        raise ValueError(
            f"{column.at(0)}, which may be a date written as a number. Give --date-format excel "
            "for a spreadsheet's serial days, --date-format unix for seconds since 1970, a "
            "layout such as --date-format '%Y%q', or --date none to use row order."
        )
    else:
        return pd.Index(values)
    _require(column, stamps.notna(), f"which is not a date. {_REMEDY}")
    return stamps


def _from_decimal_years(column: Column, values: np.ndarray) -> pd.Index:
    """Years whose fractions mark the start or the middle of quarters or months."""
    if values.min() >= 1000 and values.max() < 3000:
        for per_year, middle in ((4, 0), (4, 0.5), (12, 0), (12, 0.5)):
            ticks = np.round(values * per_year - middle)
            close = np.abs(values - (ticks + middle) / per_year).max() < 0.009
            if close and len(set(ticks)) == len(set(values)):
                return _stamps(ticks // per_year, ticks % per_year * 12 // per_year + 1)
        if all(re.fullmatch(r"\d{4}[.,](0?[1-9]|1[012])", cell) for cell in column.cells):
            raise _month_or_quarter(column)
    raise ValueError(
        f"{column.at(int(np.argmax(values % 1 != 0)))}, which is not a date, nor a year with the "
        "fraction of a month or quarter. Give the layout with --date-format (excel for serial "
        "days), or use row order with --date none."
    )


def _plain_numbers(cells: list[str]) -> np.ndarray:
    """NaN at whatever is not a number that could count time."""
    values = np.array([to_number(cell.replace(",", "."), ".") for cell in cells], float)
    return np.where(np.abs(values) < 1e15, values, np.nan)


def _with_century(stamps: pd.DatetimeIndex, notes: list[str]) -> pd.DatetimeIndex:
    """Keep neighbouring rows together, and end as late as possible within ten years from now."""
    year = np.unwrap(stamps.year.to_numpy(), period=100)
    year = year + (pd.Timestamp.now().year + 10 - year.max()) // 100 * 100
    notes.append(f"Read the two-digit years as {year.min()} to {year.max()}.")
    days = _stamps(year, stamps.month.to_numpy(), stamps.day.to_numpy())
    return days + (stamps - stamps.normalize())


def match_pattern(cells: list[str], pattern: str) -> pd.DatetimeIndex:
    """Dates in the layout of --date-format, with NaT at cells that do not fit it."""
    if pattern in ("excel", "unix"):
        values = _plain_numbers(cells)
        # Excel counts a 29 February 1900, so its days are right only from the 61st.
        seconds = np.where(values > 60, values - 25569, np.nan) * 86400
        seconds = np.round(seconds if pattern == "excel" else values)
        return pd.to_datetime(np.where(np.abs(seconds) < 9e9, seconds, np.nan), unit="s")
    if "%V" in pattern and "%u" not in pattern:
        return match_pattern([f"{cell} 1" for cell in cells], f"{pattern} %u")
    try:
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(
                pd.Index([str(cell) for cell in cells]),
                format=pattern.replace("%q", "%m"),
                errors="coerce",
                utc=True,
            ).tz_localize(None)
    except (ValueError, re.error) as error:
        raise ValueError(f"--date-format {pattern!r} is not a valid pattern: {error}.") from None
    if "%q" in pattern:
        year, quarter = (np.nan_to_num(each.to_numpy()) for each in (stamps.year, stamps.month))
        return _stamps(year, 3 * quarter - 2)
    return stamps


def read_dates(column: Column, pattern: str | None, notes: list[str]) -> pd.Index:
    """A DatetimeIndex, or integers for years and counters."""
    _require(
        column,
        [not is_gap(cell) for cell in column.cells],
        "where its date should be. Fill it in or delete the row, or give --date none.",
    )
    if pattern:
        index = match_pattern(column.cells, pattern)
        problem = f"which does not fit --date-format {pattern!r}. Correct the cell or the flag."
        # A workbook's date cells have no layout, and reach here as ISO dates.
        if index.isna().all() and all(re.match(r"\d{4}-\d\d-\d\d", c) for c in column.cells):
            return read_dates(column, None, notes)
        _require(column, index.notna(), problem)
        if "%y" in pattern:
            index = _with_century(index, notes)
            _require(column, index.notna(), problem)
    elif all(map(_DOTTED_MONTH.fullmatch, column.cells)):
        pairs = [sorted(map(int, cell.split("."))) for cell in column.cells]
        month, year = np.array(pairs).T
        _check_months(column, year, month)
        index = _stamps(year, month)
    elif np.isnan(_plain_numbers(column.sample())).mean() > 0.5:
        index = _from_text(column, notes)
    else:
        values = _plain_numbers(column.cells)
        _require(column, ~np.isnan(values), f"unlike the numbers in the other rows. {_REMEDY}")
        if (values % 1 == 0).all():
            index = _from_whole_numbers(column, values.astype(np.int64))
        else:
            index = _from_decimal_years(column, values)
    if isinstance(index, pd.DatetimeIndex):
        # The resolution that pandas gives to ISO dates depends on its version.
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            index = index.as_unit(pd.to_datetime(["2000-01-01"]).unit)
    return index


def parse_date(text: str, format: Format = Format()) -> pd.Timestamp | int:  # noqa: B008
    """A date typed in a flag. A year or a counter is an integer."""
    text = text.strip()
    if re.fullmatch(r"-?\d{1,4}" if format.date_format else r"-?\d{1,5}", text):
        return int(text)
    for pattern in (format.date_format, None):
        with contextlib.suppress(ValueError):
            found = read_dates(Column("", [text], [1]), pattern, [])[0]
            return found if isinstance(found, pd.Timestamp) else int(found)
    raise ValueError(
        f"{shown(text)} is not a date, or could be more than one. Write it like 1983-02-28, "
        "1983-02, 1983Q1 or 1983."
    )
