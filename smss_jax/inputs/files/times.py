"""Give each row of a table its time, and put the rows in order."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from smss_jax.inputs.files import time_columns
from smss_jax.inputs.files.cells import Column, is_gap, listed, named, shown
from smss_jax.inputs.files.date_shapes import split_date
from smss_jax.inputs.files.dates import read_dates
from smss_jax.inputs.files.format import FileFormat
from smss_jax.inputs.files.frequencies import one_frequency
from smss_jax.inputs.files.repeats import repeated_time
from smss_jax.inputs.files.time_columns import companions_of, joined, role_of, whole_steps
from smss_jax.inputs.files.weeks import named_rule, proves_cdc


def _main_column(columns: list[Column], date: str | None, format: FileFormat) -> Column | None:
    """Return the column of times that `date` names or that is found, or None for row order."""
    if date is None:
        return time_columns.find_time_column(columns, format.date_format)
    return None if date.casefold() == "none" else named(columns, date, "--date")


def _without_empty_rows(columns: list[Column]) -> list[Column]:
    """Return the columns without the rows in which every cell is a gap."""
    empty = [k for k, cell in enumerate(columns[0].cells) if is_gap(cell)]
    for column in columns[1:]:
        empty = [k for k in empty if is_gap(column.cells[k])]
    if not empty:
        return columns
    kept = np.delete(np.arange(len(columns[0].cells)), empty).tolist()
    return [column.take(kept) for column in columns]


def _in_row_order(columns: list[Column], date: str | None, notes: list[str]) -> pd.Index:
    """Return the index that counts the rows of a table without dates, and note its gaps."""
    count = len(columns[0].cells)
    if date is None:
        # Formulas without their results may be the dates that were not found.
        for column in (columns[0], *filter(role_of, columns)):
            column.require_computed()
        notes.append("Found no dates, so the rows are taken in order. --date names a column.")
    rows = zip(*(column.cells for column in columns), strict=True)
    if (empty := next((k for k, row in enumerate(rows) if not any(row)), None)) is not None:
        notes.append(f"Read empty rows as gaps, the first at row {columns[0].rows[empty]}.")
    return pd.RangeIndex(count)


def _existing_times(
    dates: Column, index: pd.Index, others: list[Column], zone: str | None, notes: list[str]
) -> list[int]:
    """Return the positions of the times that exist, and refuse values in a skipped hour."""
    skipped = np.flatnonzero(index.isna()).tolist()
    dates.take(skipped).require(
        [all(is_gap(column.cells[k]) for column in others) for k in skipped],
        f"a time that the clocks of {zone} skipped. Correct it or --time-zone. Times that ignore "
        "clock changes need no zone.",
    )
    notes.append(
        f"Skipped the empty rows at times that the clocks of {zone} skipped, the first at row "
        f"{dates.rows[skipped[0]]}."
    )
    return np.flatnonzero(index.notna()).tolist()


def with_week_rule(columns: list[Column], date: str | None, format: FileFormat) -> FileFormat:
    """Return `format` with the rule for weeks that all rows prove, for use on some of them.

    Otherwise a series of a long table that lacks the telling week 53 would get other dates.
    """
    if format.weeks is not None or format.date_format is not None:
        return format
    # A fault in the dates is reported when the rows that hold it are read.
    with contextlib.suppress(ValueError):
        if (main := _main_column(columns, date, format)) is not None:
            cells = set(joined(main, companions_of(main, columns)).cells)
            last = [split_date(cell) for cell in cells if cell.endswith("53")]
            years = np.array([each.year for each in last if each and each.shape == "week"], int)
            if proves_cdc(years, np.full(len(years), 53)):
                return replace(format, weeks="cdc")
    return format


def find_times(
    columns: list[Column], date: str | None, format: FileFormat, notes: list[str]
) -> tuple[pd.Index, list[Column]]:
    """Return the index, oldest first, and the other columns with a cell for each of its labels.

    Args:
        columns: The table.
        date: The name of the column of dates, "none" for row order, or None to find it.
        format: Says how the dates are written and which of them to keep.
        notes: Gets a note on whatever is skipped or assumed.
    """
    everything, columns = columns, _without_empty_rows(columns)
    if not columns[0].cells or (main := _main_column(columns, date, format)) is None:
        return _in_row_order(everything, date, notes), everything

    parts = [main, *companions_of(main, columns)]
    dates = joined(main, parts[1:])
    others = [column for column in columns if not any(column is part for part in parts)]
    if len(parts) > 1:
        notes.append(f"Took the dates from {listed(part.name for part in parts)}.")
        format = replace(format, date_format=None) if role_of(main) == "year" else format
    elif date is None and not role_of(main) and not time_columns.holds_dates(main):
        notes.append(f"Took the times from {shown(main.name)}. If it is data, give --date none.")
    format = replace(format, weeks=format.weeks or named_rule([part.name for part in parts]))

    def has_values(position: int) -> bool:
        return not all(is_gap(column.cells[position]) for column in others)

    # A pattern with %q makes quarters of cells that look like months.
    settled = format.frequency == "quarterly" and "%q" in (format.date_format or "")
    kept = one_frequency(dates, None if settled else format.frequency, has_values, notes)
    if kept is not None:
        dates, others = dates.take(kept), [column.take(kept) for column in others]
    index = read_dates(dates, format, notes, weekly=role_of(main) == "week")
    if index.hasnans:
        kept = _existing_times(dates, index, others, format.time_zone, notes)
        index, dates, others = index[kept], dates.take(kept), [each.take(kept) for each in others]
    if index.has_duplicates:
        raise repeated_time(dates, index, others)
    # R and pandas write row numbers as a first column without a name.
    nameless = len(others) > 1 and others[0].name == columns[0].name and not others[0].named
    if nameless and others[0].cells[:1] in (["0"], ["1"]) and set(whole_steps(others[0])) == {1}:
        notes.append("Skipped the first column, which numbers the rows.")
        others = others[1:]
    if not index.is_monotonic_increasing:
        order = index.argsort()
        index, others = index[order], [column.take(order.tolist()) for column in others]
    return index.rename("date" if len(parts) > 1 or not main.named else main.name), others
