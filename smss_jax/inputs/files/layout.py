"""Find the table among titles, units, totals and footnotes, and name its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from smss_jax.inputs.files.across import Across, dates_in, series_rows
from smss_jax.inputs.files.cells import Column, Row, Uncomputed, is_gap, shown
from smss_jax.inputs.files.date_shapes import YEAR, is_date
from smss_jax.inputs.files.format import FileFormat, check_size
from smss_jax.inputs.files.numbers import is_value
from smss_jax.inputs.files.rows import FileRows
from smss_jax.inputs.files.time_columns import names_time

_TOTAL = re.compile(r"(grand )?(total\w*|sum|summe|(ins)?gesamt|average|mean)\b", re.IGNORECASE)
_REMARK = re.compile(r"(sources?|notes?|quelle)\b|[*©]|# ", re.IGNORECASE)
_LONGEST_PREAMBLE = 30
_WORD = re.compile(r"[^\W\d]{3}")


class FileLayout(NamedTuple):
    """The table of a file, as it is laid out there."""

    columns: list[Column]
    """All columns, or, if the dates run across, those that label the rows."""
    across: Across | None = None
    values: tuple[Column, ...] = ()
    """The column under each date that runs across."""


def _kind(cell: str) -> str:
    """Return what a cell holds: "gap", "number", "date" or "text"."""
    if is_gap(cell):
        return "gap"
    return "number" if is_value(cell) else "date" if is_date(cell) else "text"


def _counts_up(cells: list[str]) -> bool:
    """Return whether whole numbers nearly always move one way, as years and counters do."""
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 15]
    steps = [b - a for a, b in pairwise(whole) if a != b]
    most = max(sum(step > 0 for step in steps), sum(step < 0 for step in steps))
    return len(steps) >= 2 and 2 * len(whole) >= len(cells) and most >= 0.9 * len(steps)


class _Body:
    """A profile of the rows of data, by which they are told from titles and footnotes."""

    def __init__(self, rows: FileRows) -> None:
        """Find the used columns, their kinds and the time column from a sample of `rows`."""
        filled = np.flatnonzero(rows.filled)
        sample = list(rows.take(filled[:: len(filled) // 300 + 1]))
        width = max(len(row.cells) for row in sample)
        check_size(cells=width * len(rows))
        columns = [[cell for row in sample if (cell := row.cell(k))] for k in range(width)]
        self.used = [k for k, cells in enumerate(columns) if 3 * len(cells) > len(sample)]
        self.kinds: dict[int, str] = {}
        """The columns of numbers and of dates."""
        for k, cells in enumerate(columns):
            counts = Counter(map(_kind, cells))
            kind = "date" if counts["date"] > counts["number"] else "number"
            if counts[kind] and 2 * counts[kind] >= counts["text"]:
                self.kinds[k] = kind
        keys = [k for k in self.used if self.kinds.get(k) == "date"]
        if len(self.used) > 1:
            keys += [k for k in self.used[:1] if k in self.kinds and _counts_up(columns[k])]
        self.key = keys[0] if keys else None
        """The column that seems to hold the time, and so tells data from other rows."""

    def has_values(self, row: Row) -> bool:
        """Return whether a row has a number or a date in a column of that kind."""
        fitting = [row.cell(k) for k, kind in self.kinds.items() if _kind(row.cell(k)) == kind]
        if all(isinstance(cell, Uncomputed) for cell in fitting):
            # Among names, a formula without its result is one more name.
            return bool(fitting) and all(_kind(row.cell(k)) != "text" for k in self.kinds)
        return True

    def is_data(self, row: Row) -> bool:
        """Return whether a row has a time in the key column or, without that column, any value."""
        if self.key is None:
            return self.has_values(row)
        cell = row.cell(self.key)
        return _kind(cell) in ("number", "date") or (cell[:1].isdigit() and self.has_values(row))

    def is_footer(self, row: Row, apart: bool) -> bool:
        """Return whether a row that only footers follow is a total or a remark.

        It is `apart` if an empty row precedes it.
        """
        first = row.filled[0]
        if _kind(first) != "text" or not self.kinds:
            return False
        if self.key is not None:
            if self.is_data(row):
                return False
            if _TOTAL.match(first) or not re.search(r"\d", first + row.cell(self.key)):
                return True
            return not self.has_values(row) and bool(_WORD.search(first))
        if _TOTAL.match(first) or _REMARK.match(first):
            return True
        alone = len(row.cells) == 1 < len(self.used)
        return not self.has_values(row) and (alone or (apart and " " in first))


def _first_data(rows: FileRows, body: _Body) -> int:
    """Return the position of the first row of data, or the number of rows if there is none."""
    filled = np.flatnonzero(rows.filled)
    for k, following in pairwise(chain(map(int, filled), [int(filled[-1])])):
        # A title may be a date or a year.
        title = len(rows[k].filled) == 1 < len(body.used) and not body.has_values(rows[following])
        if body.is_data(rows[k]) and not title:
            return k
    return len(rows)


def _is_title(row: Row, body: _Body) -> bool:
    """Return whether a row names the series as the UK's ONS does, above codes and units."""
    return body.key == 0 and row.cell(0).casefold() == "title" and any(row.cells[1:])


def _header(above: FileRows, body: _Body) -> int | None:
    """Return which of the rows above the data names the columns."""
    worded = [k for k, row in enumerate(above) if not all(map(is_gap, row.cells))]
    if not worded:
        return None
    block = [worded.pop()]
    while worded and worded[-1] == block[-1] - 1:
        block.append(worded.pop())

    def score(k: int) -> tuple[int, ...]:
        """Rank a row as a header, by criteria in order of importance."""
        row = above[k]
        return (
            not row.filled[0].startswith("# ") or len(block) == 1,
            sum(bool(row.cell(j)) for j in body.used if j != body.key),
            any(map(names_time, row.filled)) and not any(map(is_date, row.filled)),
            _is_title(row, body),
            not body.has_values(row),
            not all(cell[0] in "([" for cell in row.filled),
            len(row.filled),
        )

    best = max(block, key=score)
    if body.key is None and (rivals := [k for k in block if k < best and score(k) == score(best)]):
        one, other = above[rivals[0]], above[best]
        raise ValueError(
            f"The column names may be in row {one.number} ({shown(one.filled[0])}) or in row "
            f"{other.number} ({shown(other.filled[0])}). Give --skip-rows {one.number - 1} or "
            f"--skip-rows {other.number - 1}."
        )
    return best


def _dates_across(rows: FileRows, body: _Body) -> tuple[int, Across] | None:
    """Return the position of a header that holds dates, and where they are in it."""
    if body.key is not None and body.kinds[body.key] == "date":
        return None
    for at in map(int, np.flatnonzero(rows.filled)[:_LONGEST_PREAMBLE]):
        if (across := dates_in(rows[at])) is None:
            continue
        # A row below numbers, or below a name for each column, is itself data.
        for row in rows.between(0, at):
            cells = [cell for k in across.positions if (cell := row.cell(k))]
            if 2 * max(sum(map(is_value, cells)), len(set(cells)) - 1) > len(across.positions):
                return None
        if body.key is not None and body.key not in across.positions:
            # Numbers that count up beside the dates may be the times, or may number the series.
            name, last = across.header.cell(body.key), rows.take(rows.filled)[-1].cell(body.key)
            if not name or names_time(name) or is_value(name) or YEAR.fullmatch(last):
                return None
        return at, across
    return None


def _check_widths(header: Row | None, data: FileRows, body: _Body) -> int:
    """Return the number of columns, and refuse a row whose cells may have moved.

    Where a cell is added or lost, those after it stand in the wrong columns.
    """
    filled = data.take(data.filled)
    counts = np.bincount(filled.lengths)[filled.lengths]
    typical = filled[int(counts.argmax())]
    usual, model = len(typical.cells), header or typical
    width = len(model.cells)
    named = max(k for k, cell in enumerate(model.cells) if cell) + 1 if header else width
    needed = min(max(body.kinds, default=0) + 1, width)
    for row in data.take((data.lengths > width) | (data.lengths < needed)):
        count = len(row.cells)
        # In a row that is longer than the rest, the cell pushed out may have been a gap.
        pushed = count > usual and named > 2 and any(row.cells)
        if count > width and (pushed or any(row.cells[named:])):
            remedy = "Put quotes round cells that hold the separator"
        elif count < needed and any(row.cells) and not (count == 1 and body.key == 0):
            remedy = "Keep the separators round empty cells"
        else:
            continue
        raise ValueError(
            f"Row {row.number} has {count} cell{'s' * (count > 1)}, but row {model.number} has "
            f"{width}. {remedy}, or give the right --separator or --skip-rows."
        )
    return width


def _columns(header: Row | None, data: FileRows, positions: Sequence[int]) -> list[Column]:
    """Return the columns at `positions` under distinct names, without wholly empty ones."""
    titles = [header.cell(k).replace("\n", " ") if header else "" for k in positions]
    counts, numbers = Counter(titles), data.numbers.tolist()
    columns = []
    for k, title in zip(positions, titles, strict=True):
        cells = data.column(k)
        name = title if counts[title] == 1 else f"{title} (column {k + 1})"
        name = name if title else f"column {k + 1}"
        if title or any(cells):
            columns.append(Column(name, cells, numbers, title != ""))
    return columns


def _layout_across(rows: FileRows, at: int, across: Across, notes: list[str]) -> FileLayout:
    """Return the layout of a table whose dates run across the row at position `at`."""
    rows.between(0, at).note_skipped("above the table", notes)
    data = series_rows(across, rows.between(at + 1), notes)
    check_size(cells=len(data) * len(across.header.cells))
    numbers = data.numbers.tolist()
    values = tuple(Column("", data.column(k), numbers) for k in across.positions)
    labels = [k for k in range(len(across.header.cells)) if k not in across.positions]
    return FileLayout(_columns(across.header, data, labels), across, values)


def find_layout(rows: FileRows, format: FileFormat, notes: list[str]) -> FileLayout:
    """Find the table among `rows`. Its columns keep the empty rows that may be gaps."""
    filled = np.flatnonzero(rows.filled)
    if not len(filled):
        after = f" after --skip-rows {format.skip_rows}" if format.skip_rows else ""
        raise ValueError(f"The file is empty{after}. Give a table with a row for each time.")
    body = _Body(rows)
    if format.header is None and (found := _dates_across(rows, body)):
        return _layout_across(rows, *found, notes)

    start, top = _first_data(rows, body), int(filled[0])
    at: int | None
    if format.header is False:
        at, start = None, top if format.skip_rows is not None or not body.kinds else start
    elif not body.kinds or (format.header and (start == top or format.skip_rows is not None)):
        at, start = top, top + 1
        if format.header is None and format.skip_rows is None and len(filled) > 1:
            notes.append(
                f"Took the column names from row {rows[top].number}. If that is wrong, give "
                "--skip-rows or --no-header."
            )
    elif format.skip_rows is not None and start > top:
        at = top
    else:
        at = _header(rows.between(0, start), body)

    header = None if at is None else rows[at]
    rows.between(0, start if at is None else at).note_skipped("above the table", notes)
    if at is None:
        if format.header is None:
            notes.append("The first row holds data. If it names the columns, give --header.")
        while start > top and any(cells := rows[start - 1].cells) and all(map(is_gap, cells)):
            start -= 1
    else:
        below, start = list(rows.between(at + 1, start)), at + 1
        units = [row for row in below if not (body.has_values(row) or all(map(is_gap, row.cells)))]
        units = below if _is_title(rows[at], body) else units
        if len(body.used) > 1 and units and units == below[: len(units)]:
            rows.between(start, start + len(units)).note_skipped("below the column names", notes)
            start += len(units)

    stop, single = len(rows), len(body.used) < 2
    while stop > start:
        row = rows[stop - 1]
        if any(row.cells):
            if not body.is_footer(row, apart=not any(rows[stop - 2].cells)):
                break
        # pandas writes a gap in a single column as "", which is a row with one empty cell.
        elif single and row.cells == [""] and stop > filled[-1]:
            break
        stop -= 1
    rows.between(stop).note_skipped("below the table", notes)

    data = rows.between(start, stop)
    data = data if single else data.take(data.lengths > 0)
    if not data.filled.any():
        raise ValueError("The file has no rows of data. Give a table with a row for each time.")
    return FileLayout(_columns(header, data, range(_check_widths(header, data, body))))
