"""A file as an index and columns, which are converted only when they are asked for."""

import os
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from smss_jax.workflows.files.cells import GAPS, Column, listed, named, shown
from smss_jax.workflows.files.delimited import read_rows
from smss_jax.workflows.files.format import Format
from smss_jax.workflows.files.layout import find_columns
from smss_jax.workflows.files.numbers import is_number, is_numeric, marks_shown, read_numbers
from smss_jax.workflows.files.selection import Key, rows_by, rows_where
from smss_jax.workflows.files.source import decode, read_bytes
from smss_jax.workflows.files.times import find_times
from smss_jax.workflows.files.workbook import is_workbook, read_sheet


class Table:
    """The times of a file, oldest first, and its other columns."""

    def __init__(
        self,
        index: pd.Index,
        columns: list[Column],
        decimal: str | None,
        separator: str | None,
        notes: list[str],
    ) -> None:
        self.index = index
        self.columns = [column.name for column in columns]
        self._columns, self._notes = columns, notes
        self._decimal, self._separator = decimal, separator

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed, also in the columns that have been read so far."""
        return tuple(dict.fromkeys(self._notes))

    def numbers(self, name: str) -> pd.Series:
        """A column as floats, with NaN in its gaps."""
        column = self._named(name)
        values = read_numbers(column, self._decimal, lambda: self._mark(column), self._notes)
        return pd.Series(values, self.index, name=column.name)

    def labels(self, name: str) -> pd.Series:
        """A column as text, with NaN in its gaps."""
        column = self._named(name)
        cells = [float("nan") if cell.lower() in GAPS else str(cell) for cell in column.cells]
        return pd.Series(cells, self.index, dtype=object, name=column.name)

    def numeric_columns(self) -> list[str]:
        """Those that mostly hold numbers. Reading one reports the cells that do not."""
        return [column.name for column in self._columns if is_numeric(column)]

    def value_column(
        self, given: str | None, exclude: Collection[str] = (), text: bool = False
    ) -> str:
        """The column that --column names, or the only one of numbers (or, with `text`, at all)."""
        if given is not None:
            return self._named(given, "--column").name
        taken = {self._named(name).name for name in exclude if name != self.index.name}
        free = [each for each in self._columns if each.name not in taken and each.sample()]
        candidates = [column.name for column in free if text or is_numeric(column)]
        if len(candidates) == 1:
            if len(self._columns) > len(taken) + 1:
                self._notes.append(
                    f"Took the values from {shown(candidates[0])}, since the other columns are "
                    "empty or hold text. --column names another."
                )
            return candidates[0]
        if candidates:
            raise ValueError(
                f"The values may be in any of {listed(candidates)}. Choose one with --column."
            )
        if not free:
            raise ValueError(
                "The file has no column with values left to model. Check the file, or give "
                "--date none if its first column is data."
            )
        sample = free[0].sample()
        if sample[0].startswith("="):
            self.numbers(free[0].name)
        position = free[0].cells.index(next(cell for cell in sample if not is_number(cell)))
        raise ValueError(
            f"No column holds numbers. {free[0].at(position)}. Correct the file, or give the right "
            "--separator or --skip-rows."
        )

    def _named(self, name: str, flag: str = "") -> Column:
        if name == self.index.name and name not in self.columns:
            raise ValueError(
                f"The column {shown(name)} gives the times. To use it as data, name another with "
                "--date, or give --date none."
            )
        return named(self._columns, name, flag)

    def _mark(self, column: Column) -> str | None:
        """The decimal mark that the file implies for a column that could have either."""
        samples = (each.sample() for each in self._columns if is_numeric(each))
        marks = set().union(*map(marks_shown, samples))
        if len(marks) == 1:
            return marks.pop()
        # Where commas separate the cells, a point is a decimal point.
        if self._separator == "," and not marks and not any("," in cell for cell in column.cells):
            return "."
        return None


def _columns(
    path: str | os.PathLike[str], format: Format, where: Mapping[str, str], notes: list[str]
) -> tuple[list[Column], str | None]:
    data = read_bytes(os.fspath(path))
    if is_workbook(data):
        rows, separator = read_sheet(data, format, notes), None
    elif format.sheet is not None:
        raise ValueError("The file is not an Excel workbook, so it has no sheets. Drop --sheet.")
    else:
        rows, separator = read_rows(decode(data, format.encoding, notes), format)
    columns = find_columns(rows, format, notes)
    if where:
        kept = rows_where(columns, where)
        columns = [column.take(kept) for column in columns]
    return columns, separator


def read_file(
    path: str | os.PathLike[str],
    format: Format = Format(),  # noqa: B008
    date: str | None = None,
    *,
    where: Mapping[str, str] = {},
) -> Table:
    """Read a table from a file, or from standard input if the path is "-".

    `date` names the column of dates, and "none" takes the rows in their order. `where` keeps the
    rows that have these labels in these columns. A fault in the content or the flags is a
    ValueError, and a file that cannot be opened is an OSError.
    """
    notes: list[str] = []
    columns, separator = _columns(path, format, where, notes)
    index, columns = find_times(columns, date, format.date_format, notes)
    return Table(index, columns, format.decimal, separator, notes)


def read_groups(
    path: str | os.PathLike[str],
    format: Format = Format(),  # noqa: B008
    date: str | None = None,
    *,
    by: Sequence[str],
    where: Mapping[str, str] = {},
) -> dict[Key, Table | ValueError]:
    """Read a table for each label in the columns `by`, or the error in that group's dates."""
    notes: list[str] = []
    columns, separator = _columns(path, format, where, notes)
    keys = [named(columns, name, "--by") for name in by]
    tables: dict[Key, Table | ValueError] = {}
    for key, rows in rows_by(keys, columns).items():
        own, rest = list(notes), [each.take(rows) for each in columns if each not in keys]
        try:
            index, rest = find_times(rest, date, format.date_format, own)
            tables[key] = Table(index, rest, format.decimal, separator, own)
        except ValueError as error:
            tables[key] = error
    return tables
