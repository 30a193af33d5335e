"""Tables that have a column for each date and a row for each series."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smss_jax.inputs.files.cells import Column, Row, is_gap, listed, shown
from smss_jax.inputs.files.date_shapes import YEAR, is_date
from smss_jax.inputs.files.numbers import is_numeric, is_value
from smss_jax.inputs.files.rows import FileRows
from smss_jax.inputs.files.selection import telling_apart

DATES = "date"
"""The name of the column that the dates of the header become."""

_FEWEST = 4
_PERIOD_CODE = re.compile(r" \[YR\w+\]$")
"""The World Bank's DataBank heads a column with 1990 [YR1990]."""


class Across(NamedTuple):
    """A header whose cells are dates, with the positions of those cells."""

    header: Row
    positions: range
    """The positions in the header from its first date to its last."""

    @property
    def dates(self) -> list[str]:
        return [_PERIOD_CODE.sub("", self.header.cells[k]) for k in self.positions]

    def holds_values(self, row: Row) -> bool:
        """Return whether `row` has a number under any of the dates."""
        return any(map(is_value, row.cells[self.positions.start : self.positions.stop]))


def dates_in(row: Row) -> Across | None:
    """Return where `row` holds a run of dates or of ordered years, or None if it does not."""
    cells = [_PERIOD_CODE.sub("", cell) for cell in row.cells]
    found = [k for k, cell in enumerate(cells) if YEAR.fullmatch(cell) or is_date(cell)]
    if len(found) < _FEWEST:
        return None
    # A stray heading among the dates is kept, so that it is refused by name and not lost.
    positions = range(found[0], found[-1] + 1)
    if 4 * len(found) < 3 * len(positions):
        return None
    if all(YEAR.fullmatch(row.cells[k]) for k in found):
        # Values can look like years, but they seldom move one way in equal steps.
        steps = Counter(int(cells[b]) - int(cells[a]) for a, b in pairwise(found))
        step, count = steps.most_common(1)[0]
        if not 0 < abs(step) <= 10 or count < max(_FEWEST - 1, len(found) / 2):
            return None
    return Across(row, positions)


def series_rows(across: Across, below: FileRows, notes: list[str]) -> FileRows:
    """Return the rows `below` the header without units and footnotes, which go to `notes`."""
    below = below.take(below.filled)
    held = np.flatnonzero([across.holds_values(row) for row in below])
    if not len(held):
        raise ValueError(
            f"The dates run across row {across.header.number}, but no row has numbers under "
            "them. Correct the file, or give --header if those are the names of columns."
        )
    start, stop, first = int(held[0]), int(held[-1]) + 1, across.positions.start
    while start and all(map(is_gap, below[start - 1].cells[first:])):
        start -= 1
    below.between(0, start).note_skipped("below the dates", notes)
    below.between(stop).note_skipped("below the table", notes)
    rows, width = below.between(start, stop), len(across.header.cells)
    named = max(k for k, cell in enumerate(across.header.cells) if cell) + 1
    usual = int(np.bincount(below.lengths[held]).argmax())
    for row in rows:
        # Where a cell is added or lost, the values after it stand under the wrong dates.
        count = len(row.cells)
        moved = count > max(width, usual) or count < across.positions.stop or any(row.cells[named:])
        if moved and across.holds_values(row):
            raise ValueError(
                f"Row {row.number} has {count} cells, but row {across.header.number} has {named}. "
                "Put quotes round cells that hold the separator, and keep those round empty cells."
            )
    return rows


def naming_columns(labels: list[Column], groups: np.ndarray) -> list[Column]:
    """Return the columns among `labels` that tell apart the rows with the same code in `groups`."""
    worded = [column for column in labels if not is_numeric(column)]
    found = telling_apart(groups, worded or labels)[0]
    if found and not all(any(cells) for cells in zip(*(c.cells for c in found), strict=True)):
        # A province may tell the rows apart, and yet leave a whole country without a name.
        full = telling_apart(groups, [column for column in worded if all(column.cells)])[0]
        names = {column.name for column in found + full}
        return [column for column in labels if column.name in names]
    return found


def turned(
    across: Across, values: list[Column], naming: list[Column], notes: list[str]
) -> list[Column]:
    """Return a column of dates, and a column for each row.

    Args:
        across: Where the dates are.
        values: The column under each date.
        naming: The columns whose cells make up the name of each row.
        notes: Gets a note that the table was turned.
    """
    numbers, dates = values[0].rows, across.dates
    labels = ([column.cells[k] for column in naming] for k in range(len(numbers)))
    names = [" / ".join(filter(None, parts)) or "value" for parts in labels]
    counts = Counter([DATES, *names])
    source = f", named by {listed(column.name for column in naming)}" if naming else ""
    notes.append(
        f"The dates run across row {across.header.number}, so each row was read as a series"
        f"{source}. --column picks a row."
    )
    places = [f"in column {k + 1}" for k in across.positions]
    columns = [Column(DATES, dates, [across.header.number] * len(dates), places=places)]
    places = [f"under {shown(date)}" for date in dates]
    rows = zip(*(column.cells for column in values), strict=True)
    for name, number, cells in zip(names, numbers, rows, strict=True):
        name = name if counts[name] == 1 else f"{name} (row {number})"
        columns.append(Column(name, list(cells), [number] * len(dates), places=places))
    return columns
