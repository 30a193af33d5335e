"""Rows and columns of text, how flags name them and how messages quote them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

GAPS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "..", "...", "…"})
"""In lower case."""
SIGNS_FOR_GAPS = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", ":", "?", "none", "missing"})
"""Gaps among numbers, but possible categories."""


class Stored(str):
    """A number that a workbook holds as a number, so that its point is a decimal point."""


class Uncomputed(str):
    """A formula of a workbook that no spreadsheet has worked out."""

    reference: str
    """Its cell, such as B12."""


class Row(NamedTuple):
    """A row of a file, with its cells as text."""

    number: int
    """From 1, as in an editor or a spreadsheet."""
    cells: list[str]

    def cell(self, position: int) -> str:
        """Return the cell at a position, which is empty beyond the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Column(NamedTuple):
    """A column of a file, with its cells as text and the number of each one's row."""

    name: str
    cells: list[str]
    rows: list[int]
    named: bool = True
    """Whether the name comes from the file."""
    places: list[str] | None = None
    """Where each cell lies in its row, if the column was a row of the file."""

    def at(self, position: int) -> str:
        """Return the start of a message about the cell at a position."""
        cell = shown(self.cells[position]) if self.cells[position] else "nothing"
        place = self.places[position] if self.places else f"in the column {shown(self.name)}"
        return f"Row {self.rows[position]} has {cell} {place}"

    def require(self, fine: np.ndarray | list[bool], problem: str) -> None:
        """Refuse the first cell that is not `fine`, with a message that ends in `problem`."""
        if not np.all(fine):
            raise ValueError(f"{self.at(int(np.argmin(fine)))}, {problem}")

    def require_computed(self) -> None:
        """Refuse a column that holds a formula without its result."""
        # Scanning the types first is much faster on a long column that has no such cell.
        if Uncomputed in set(map(type, self.cells)):
            k, cell = next((k, c) for k, c in enumerate(self.cells) if isinstance(c, Uncomputed))
            raise ValueError(
                f"{self.at(k)}, a formula without its result: cell {cell.reference} was never "
                "computed. Open the file in a spreadsheet, recalculate it and save it again."
            )

    def sample(self) -> list[str]:
        """Return some cells that are not gaps."""
        # A long column is searched whole only if it is mostly gaps.
        cells = [cell for cell in spread(self.cells, 3000) if not is_gap(cell)]
        if len(cells) < 300 and len(self.cells) >= 3000:
            cells = [cell for cell in self.cells if not is_gap(cell)]
        return spread(cells)

    def take(self, positions: Sequence[int]) -> "Column":
        """Return the column with only the cells at `positions`."""
        cells, rows = [self.cells[k] for k in positions], [self.rows[k] for k in positions]
        places = self.places and [self.places[k] for k in positions]
        return self._replace(cells=cells, rows=rows, places=places)


def is_gap(cell: str) -> bool:
    """Return whether a cell is empty or holds a sign for a missing value."""
    return (lower := cell.lower()) in GAPS or lower in SIGNS_FOR_GAPS


def spread(items: list[T], most: int = 300) -> list[T]:
    """Return at most `most` items, taken at equal steps along a list."""
    return items[:: len(items) // most + 1]


def shown(text: str) -> str:
    """Return a text in quotes for a message, cut to 50 characters."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listed(names: Iterable[str], most: int = 20) -> str:
    """Return the first `most` names in quotes for a message, and a count of the rest."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + rest


def folded(name: str) -> str:
    """Return a name without the differences of case and spacing that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def named(columns: Sequence[Column], name: str, flag: str = "") -> Column:
    """Return the column of that name, or else the only one that nearly has it.

    Case, spaces and the number that tells equal names apart are overlooked. An error names `flag`
    as the source of the name.
    """

    def fits(title: str) -> bool:
        return folded(name) in map(folded, (title, re.sub(r" \((column|row) \d+\)$", "", title)))

    found = [c for c in columns if c.name == name] or [c for c in columns if fits(c.name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"More than one column is called {shown(name)}. Give one of "
            f"{listed(column.name for column in found)}{flag and f' with {flag}'}."
        )
    names = [column.name for column in columns]
    close = difflib.get_close_matches(name, names, 1)
    raise ValueError(
        f"There is no column {shown(name)}{flag and f' for {flag}'}. "
        + (f"Did you mean {shown(close[0])}? " if close else "")
        + f"The columns are {listed(names) or 'only the dates'}."
    )
