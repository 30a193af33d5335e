"""Find the column, or the columns, that give each row its time."""

import contextlib
import re
from itertools import pairwise

import numpy as np
import pandas as pd

from smss_jax.workflows.files.cells import Column, is_gap, listed, named, shown
from smss_jax.workflows.files.date_shapes import CLOCK, is_date, month_number
from smss_jax.workflows.files.dates import match_pattern, read_dates
from smss_jax.workflows.files.numbers import is_numeric

_ROLES = {
    name: role
    for role, names in {
        "date": "date dates datum fecha datetime timestamp ds time_period observation_date",
        "year": "year yr jahr année annee año ano anno jaar år",
        "quarter": "quarter qtr quartal trimestre kwartaal",
        "month": "month mon monat mois mes mese maand",
        "week": "week woche semaine",
        "day": "day tag jour día dia giorno dag",
        "hour": "hour stunde heure",
        "time": "time t period periode période zeit index obs step rownames",
    }.items()
    for name in names.split()
}


def names_time(name: str) -> bool:
    return name.casefold() in _ROLES


def _role(column: Column) -> str | None:
    return _ROLES.get(column.name.casefold())


def _mostly(fits: list[bool]) -> bool:
    return bool(fits) and 2 * sum(fits) >= len(fits)


def _holds_dates(column: Column) -> bool:
    return _mostly([is_date(cell) for cell in column.sample()])


def _repeats(column: Column) -> bool:
    return len(set(column.cells)) < len(column.cells)


def _steps(column: Column) -> list[int]:
    """The steps between the whole numbers of a column, if nearly all its cells are such."""
    whole = [int(cell) for cell in column.cells if re.fullmatch(r"-?\d{1,15}", cell)]
    return [b - a for a, b in pairwise(whole)] if len(whole) >= 0.9 * len(column.cells) else []


def _counts_time(column: Column, first: bool) -> bool:
    """Whether numbers are times. Without a name that says so, only their even steps can."""
    if not (first or _role(column)):
        return False
    if steps := _steps(column):
        if not (min(steps) > 0 or max(steps) < 0):
            return False
        if _role(column):
            return True
        ones = _mostly([abs(step) == 1 for step in steps]) and len(steps) > 1
        if ones and (re.fullmatch(r"1[5-9]\d\d|20\d\d", column.cells[0]) or not column.named):
            return True
        if len(steps) > 1 and set(steps) == {1} and column.cells[0] in ("0", "1"):
            return True
    if _role(column) and all(re.fullmatch(r"[12]\d{3}([.,]\d+)?", c) for c in column.sample()):
        return bool(column.sample())
    with contextlib.suppress(ValueError):
        index = read_dates(column, None, [])
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        return isinstance(index, pd.DatetimeIndex) and ordered and index.nunique() > 3
    return False


def _only(candidates: list[Column]) -> Column:
    candidates = [column for column in candidates if not _repeats(column)] or candidates
    candidates = [column for column in candidates if _role(column) == "date"] or candidates
    if len(candidates) > 1:
        raise ValueError(
            f"The dates may be in any of {listed(column.name for column in candidates)}. Choose "
            "one with --date, or use row order with --date none."
        )
    return candidates[0]


def _part(column: Column, most: int) -> list[int]:
    """A column of quarters, months, weeks or days."""
    values = []
    for position, cell in enumerate(column.cells):
        match = re.fullmatch(r"[QMW]?(\d\d?)", cell, re.IGNORECASE)
        value = int(match[1]) if match else month_number(cell) if most == 12 else None
        if value is None or not 1 <= value <= most:
            raise ValueError(
                f"{column.at(position)}, which is not a {_role(column)} from 1 to {most}. Correct "
                "it, or name another column with --date."
            )
        values.append(value)
    return values


def _companions(main: Column, columns: list[Column]) -> list[Column]:
    """The columns that complete a year, or a date that occurs more than once."""
    roles = {_role(column): column for column in columns if column is not main}
    found = []
    if _role(main) == "year" and not _holds_dates(main):
        for group in (("month", "day"), ("month",), ("quarter",), ("week",)):
            if all(role in roles for role in group):
                found = [roles[role] for role in group]
                break
        if len(found) < 2:
            return found
    if len(set(zip(main.cells, *(each.cells for each in found), strict=True))) < len(main.cells):
        for column in columns:
            clock = _mostly([bool(CLOCK.fullmatch(cell)) for cell in column.sample()])
            if column is not main and (clock or _role(column) == "hour"):
                return [*found, column]
    return found


def _joined(main: Column, companions: list[Column]) -> Column:
    cells = main.cells
    if companions and _role(main) == "year":
        # Tables often give the year only in its first row.
        cells = pd.Series([cell or None for cell in cells], dtype=object).ffill().fillna("")
    styles = {"quarter": ("Q", 4), "month": ("M", 12), "week": ("W", 53)}
    if "day" in map(_role, companions):
        styles = {"month": ("-", 12), "day": ("-", 31)}
    for column in companions:
        if style := styles.get(_role(column) or ""):
            ends = [f"{style[0]}{value}" for value in _part(column, style[1])]
        else:
            ends = [f" {cell}" if ":" in cell else f" {cell}:00" for cell in column.cells]
        cells = [cell + end for cell, end in zip(cells, ends, strict=True)]
    return main._replace(cells=cells)


def _find(columns: list[Column], pattern: str | None) -> Column | None:
    if len(columns) == 1:
        return columns[0] if _holds_dates(columns[0]) or _role(columns[0]) == "year" else None
    dated = [column for column in columns if _holds_dates(column)]
    called = [column for column in columns if _role(column) == "date" and column.sample()]
    if dated or called:
        return _only(dated + [column for column in called if column not in dated])
    if pattern:
        for group in ([column for column in columns if _role(column)], columns[:1], columns):
            if fit := [c for c in group if _mostly([*match_pattern(c.sample(), pattern).notna()])]:
                return _only(fit)
        raise ValueError(
            f"No column fits --date-format {pattern!r}. Correct it, or name the column with --date."
        )
    years = [column for column in columns if _role(column) == "year" and column.sample()]
    if years and (_companions(years[0], columns) or not _repeats(years[0])):
        return years[0]
    counters = [column for k, column in enumerate(columns) if _counts_time(column, k == 0)]
    if counters := [column for column in counters if _role(column)] or counters:
        return _only(counters)
    # Dates in an unknown layout deserve an error: row order would lose their season and gaps.
    unknown = [
        column
        for column in columns
        if (_role(column) or column is columns[0])
        and not is_numeric(column)
        and _mostly([bool(re.search(r"\b(19|20)\d\d|\d[-/.]\d", c)) for c in column.sample()])
    ]
    return next(iter(years + unknown), None)


def find_times(
    columns: list[Column], date: str | None, pattern: str | None, notes: list[str]
) -> tuple[pd.Index, list[Column]]:
    """The index, and the other columns with a cell for each of its labels."""
    everything, count = columns, len(columns[0].cells)
    kept = [k for k in range(count) if not all(is_gap(column.cells[k]) for column in columns)]
    if len(kept) < count:
        columns = [column.take(kept) for column in columns]
    if not kept or (date is not None and date.casefold() == "none"):
        main = None
    else:
        main = _find(columns, pattern) if date is None else named(columns, date, "--date")

    if main is None:
        if date is None:
            notes.append("Found no dates, so the rows are taken in order. --date names a column.")
        if empty := [k for k in range(count) if not any(c.cells[k] for c in everything)]:
            notes.append(
                f"Read empty rows as gaps, the first at row {everything[0].rows[empty[0]]}."
            )
        return pd.RangeIndex(count), everything

    companions = _companions(main, columns)
    joined = _joined(main, companions)
    index = read_dates(joined, None if _role(main) == "year" and companions else pattern, notes)
    others = [column for column in columns if column is not main and column not in companions]
    if companions:
        notes.append(f"Took the dates from {listed(each.name for each in [main, *companions])}.")
    elif date is None and not _role(main) and not _holds_dates(main):
        notes.append(f"Took the times from {shown(main.name)}. If it is data, give --date none.")
    if index.has_duplicates:
        again = int(index.duplicated().argmax())
        first = main.rows[np.argmax(index == index[again])]
        raise ValueError(
            f"{joined.at(again)}, a duplicate of row {first}. Keep one row for each time, or give "
            "another --date column, or --date none."
        )
    # R and pandas write row numbers as a first column without a name.
    nameless = len(others) > 1 and others[0] is columns[0] and not others[0].named
    if nameless and others[0].cells[0] in ("0", "1") and set(_steps(others[0])) == {1}:
        notes.append("Skipped the first column, which numbers the rows.")
        others = others[1:]
    if not index.is_monotonic_increasing:
        order = index.argsort()
        index, others = index[order], [column.take(order) for column in others]
    return index.rename("date" if companions or not main.named else main.name), others
