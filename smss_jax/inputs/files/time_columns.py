"""Find the column, or the columns, that give each row its time."""

import contextlib
import re
from itertools import pairwise

import pandas as pd

from smss_jax.inputs.files.cells import Column, listed
from smss_jax.inputs.files.date_shapes import CLOCK, YEAR, is_date, month_number
from smss_jax.inputs.files.dates import read_dates
from smss_jax.inputs.files.format import FileFormat
from smss_jax.inputs.files.numbers import is_numeric
from smss_jax.inputs.files.patterns import match_pattern
from smss_jax.inputs.files.repeats import grouping_columns

_ROLES = {
    name: role
    for role, names in {
        "date": "date dates datum fecha datetime timestamp ds time_period observation_date",
        "year": "year yr jahr année annee año ano anno jaar år "
        "mmwr_year mmwryear epi_year epiyear iso_year",
        "quarter": "quarter qtr quartal trimestre kwartaal",
        "month": "month mon monat mois mes mese maand",
        "week": "week woche semaine mmwr_week mmwrweek epi_week epiweek iso_week",
        "day": "day tag jour día dia giorno dag",
        "hour": "hour stunde heure",
        "time": "time t period periode période zeit index obs step rownames",
    }.items()
    for name in names.split()
}


def names_time(name: str) -> bool:
    """Return whether a column's name stands for a time or for a part of one."""
    return name.casefold().replace(" ", "_") in _ROLES


def role_of(column: Column) -> str | None:
    """Return the part of a time that the name of `column` stands for, such as "year", if any."""
    role = _ROLES.get(column.name.casefold().replace(" ", "_"))
    # The US Bureau of Labor Statistics puts a period such as M01 or Q01 beside the year.
    if role == "time" and column.cells and re.fullmatch(r"[MQ]\d\d?", column.cells[0]):
        return "month" if column.cells[0][0] == "M" else "quarter"
    return role


def _mostly(fits: list[bool]) -> bool:
    """Return whether there are any flags, and at least half of them hold."""
    return bool(fits) and 2 * sum(fits) >= len(fits)


def holds_dates(column: Column) -> bool:
    """Return whether most cells of `column` are shaped like dates."""
    cells = column.sample()
    dated = [is_date(cell) for cell in cells]
    # Years count as dates beside quarters or months, which may cover only a part of them.
    dated_or_year = (is_date(cell) or bool(YEAR.fullmatch(cell)) for cell in cells)
    return _mostly(dated) or (sum(dated) > 3 and _mostly(list(dated_or_year)))


def _repeats(column: Column) -> bool:
    """Return whether any cell of a column occurs twice."""
    return len(set(column.cells)) < len(column.cells)


def whole_steps(column: Column) -> list[int]:
    """Return the steps between a column's whole numbers, if nearly all its cells are such."""
    whole = [int(cell) for cell in column.cells if re.fullmatch(r"-?\d{1,15}", cell)]
    return [b - a for a, b in pairwise(whole)] if len(whole) >= 0.9 * len(column.cells) else []


def _counts_time(column: Column, first: bool) -> bool:
    """Return whether a column's numbers are times.

    Without a name that says so, only the `first` column can hold them, and its values must look
    like years, a counter or dates.
    """
    if not (first or role_of(column)):
        return False
    if steps := whole_steps(column):
        if not (min(steps) > 0 or max(steps) < 0):
            return False
        if role_of(column):
            return True
        ones = _mostly([abs(step) == 1 for step in steps]) and len(steps) > 1
        if ones and (re.fullmatch(r"1[5-9]\d\d|20\d\d", column.cells[0]) or not column.named):
            return True
        if len(steps) > 1 and set(steps) == {1} and column.cells[0] in ("0", "1"):
            return True
    if role_of(column) and all(re.fullmatch(r"[12]\d{3}([.,]\d+)?", c) for c in column.sample()):
        return bool(column.sample())
    with contextlib.suppress(ValueError):
        index = read_dates(column, FileFormat(), [])
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        return isinstance(index, pd.DatetimeIndex) and ordered and index.nunique() > 3
    return False


def _only(candidates: list[Column]) -> Column:
    """Return the one column of dates among `candidates`, or refuse to choose.

    A column without repeats is preferred, and then one that is named as a date.
    """
    if len(candidates) > 1:
        candidates = [column for column in candidates if not _repeats(column)] or candidates
    candidates = [column for column in candidates if role_of(column) == "date"] or candidates
    if len(candidates) > 1:
        raise ValueError(
            f"The dates may be in any of {listed(column.name for column in candidates)}. Choose "
            "one with --date, or use row order with --date none."
        )
    return candidates[0]


def _part(column: Column, most: int) -> list[int]:
    """Read a column of quarters, months, weeks or days as numbers from 1 to `most`."""
    values = []
    for position, cell in enumerate(column.cells):
        match = re.fullmatch(r"[QMW]?(\d\d?)", cell, re.IGNORECASE)
        value = int(match[1]) if match else month_number(cell) if most == 12 else None
        if value is None or not 1 <= value <= most:
            raise ValueError(
                f"{column.at(position)}, which is not a {role_of(column)} from 1 to {most}. "
                "Correct it, or name another column with --date."
            )
        values.append(value)
    return values


def companions_of(main: Column, columns: list[Column]) -> list[Column]:
    """Return the `columns` that complete the year in `main`, or its date if that repeats."""
    roles = {role_of(column): column for column in columns if column is not main}
    found = []
    if role_of(main) == "year" and not holds_dates(main):
        for group in (("month", "day"), ("month",), ("quarter",), ("week",)):
            if all(role in roles for role in group):
                found = [roles[role] for role in group]
                break
        if len(found) < 2:
            return found
    for column in columns:
        clock = _mostly([bool(CLOCK.fullmatch(cell)) for cell in column.sample()])
        if column is not main and (clock or role_of(column) == "hour"):
            days = set(zip(main.cells, *(each.cells for each in found), strict=True))
            return [*found, column] if len(days) < len(main.cells) else found
    return found


def joined(main: Column, companions: list[Column]) -> Column:
    """Return the column `main` with the parts in its `companions` written into each cell."""
    for column in (main, *companions):
        column.require_computed()
    cells = main.cells
    if companions and role_of(main) == "year":
        # Tables often give the year only in its first row.
        cells = pd.Series([cell or None for cell in cells], dtype=object).ffill().fillna("")
    styles = {"quarter": ("Q", 4), "month": ("M", 12), "week": ("W", 53)}
    if "day" in map(role_of, companions):
        styles = {"month": ("-", 12), "day": ("-", 31)}
    for column in companions:
        if style := styles.get(role_of(column) or ""):
            ends = [f"{style[0]}{value}" for value in _part(column, style[1])]
        else:
            ends = [f" {cell}" if ":" in cell else f" {cell}:00" for cell in column.cells]
        cells = [cell + end for cell, end in zip(cells, ends, strict=True)]
    return main._replace(cells=cells)


def _shared_counter(columns: list[Column]) -> Column | None:
    """Return a counter that runs once for each series of a long table, or None.

    Row order would join those series into one.
    """
    for column in columns:
        if role_of(column) and _repeats(column) and whole_steps(column):
            codes, distinct = pd.factorize(pd.Index(column.cells, dtype=object))
            labels = [each for each in columns if each is not column and not role_of(each)]
            once = column._replace(cells=list(distinct))
            if _counts_time(once, False) and grouping_columns(codes, labels):
                return column
    return None


def find_time_column(columns: list[Column], pattern: str | None) -> Column | None:
    """Return the column that holds the times or fits --date-format `pattern`, or None."""
    if len(columns) == 1:
        return columns[0] if holds_dates(columns[0]) or role_of(columns[0]) == "year" else None
    dated = [column for column in columns if holds_dates(column)]
    called = [column for column in columns if role_of(column) == "date" and column.sample()]
    if dated or called:
        return _only(dated + [column for column in called if column not in dated])
    if pattern:
        for group in ([column for column in columns if role_of(column)], columns[:1], columns):
            if fit := [c for c in group if _mostly([*match_pattern(c.sample(), pattern).notna()])]:
                return _only(fit)
        raise ValueError(
            f"No column fits --date-format {pattern!r}. Correct it, or name the column with --date."
        )
    years = [column for column in columns if role_of(column) == "year" and column.sample()]
    if years and (companions_of(years[0], columns) or not _repeats(years[0])):
        return years[0]
    counters = [column for k, column in enumerate(columns) if _counts_time(column, k == 0)]
    if counters := [column for column in counters if role_of(column)] or counters:
        return _only(counters)
    if not years and (shared := _shared_counter(columns)):
        return shared
    # Dates in an unknown layout deserve an error: row order would lose their season and gaps.
    unknown = [
        column
        for column in columns
        if (role_of(column) or column is columns[0])
        and not is_numeric(column)
        and _mostly([bool(re.search(r"\b(19|20)\d\d|\d[-/.]\d", c)) for c in column.sample()])
    ]
    return next(iter(years + unknown), None)
