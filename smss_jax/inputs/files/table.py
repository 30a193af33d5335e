"""A file as an index and columns, which are converted only when they are asked for."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.inputs.files.across import DATES, naming_columns, turned
from smss_jax.inputs.files.cells import GAPS, Column, listed, named, shown
from smss_jax.inputs.files.delimited import read_rows
from smss_jax.inputs.files.format import FileFormat
from smss_jax.inputs.files.layout import FileLayout, find_layout
from smss_jax.inputs.files.numbers import is_number, is_numeric, marks_shown, read_numbers
from smss_jax.inputs.files.selection import Key, rows_by, rows_where
from smss_jax.inputs.files.source import decode, read_bytes
from smss_jax.inputs.files.times import find_times, with_week_rule
from smss_jax.inputs.files.workbook import is_workbook, read_sheet


class Table:
    """The times of a file, and its other columns, which are converted when they are asked for.

    Attributes:
        index: The times, oldest first: dates, whole numbers, or positions if there are no dates.
        columns: The names of the other columns.
    """

    def __init__(
        self,
        index: pd.Index,
        columns: list[Column],
        format: FileFormat,
        separator: str | None,
        notes: list[str],
    ) -> None:
        self.index = index
        self.columns = [column.name for column in columns]
        self._by_name = {column.name: column for column in columns}
        self._columns, self._notes = columns, notes
        self._format, self._separator = format, separator

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed, also in the columns that have been read so far."""
        return tuple(dict.fromkeys(self._notes))

    def numbers(self, name: str) -> pd.Series:
        """Read a column as numbers.

        Args:
            name: The column's name. Case and spacing may differ if only one column then fits.

        Returns:
            Floats on the table's index, with NaN in gaps.

        Raises:
            ValueError: There is no such column, or a cell is not a finite number.
        """
        column = self._named(name)
        values = read_numbers(column, self._format, lambda: self._mark(column), self._notes)
        return pd.Series(values, self.index, name=column.name)

    def labels(self, name: str) -> pd.Series:
        """Read a column as text, such as the labels of categories.

        Args:
            name: The column's name. Case and spacing may differ if only one column then fits.

        Returns:
            Text on the table's index, with NaN in gaps.
        """
        column = self._named(name)
        column.require_computed()
        cells = [float("nan") if cell.lower() in GAPS else str(cell) for cell in column.cells]
        return pd.Series(cells, self.index, dtype=object, name=column.name)

    def numeric_columns(self) -> list[str]:
        """Return the names of the columns that mostly hold numbers."""
        return [column.name for column in self._columns if is_numeric(column)]

    def value_column(
        self, given: str | None, exclude: Collection[str] = (), text: bool = False
    ) -> str:
        """Choose the column that holds the series.

        Args:
            given: A column's name, or None to take the only column of numbers.
            exclude: Columns that are not to be chosen unless `given`, such as regressors.
            text: Whether a column of text may be chosen too.

        Returns:
            The column's name as `columns` spells it.

        Raises:
            ValueError: No column fits, or several do.
        """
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
            turn = "The dates run across, so each row is a series. " if free[0].places else ""
            raise ValueError(
                f"{turn}The values may be in any of {listed(candidates)}. Choose one with --column."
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
        """Return the column that `name` stands for, and refuse the column of the times."""
        if name == self.index.name and name not in self.columns:
            raise ValueError(
                f"The column {shown(name)} gives the times. To use it as data, name another with "
                "--date, or give --date none."
            )
        if name in self._by_name and len(self._by_name) == len(self._columns):
            return self._by_name[name]
        return named(self._columns, name, flag)

    def _mark(self, column: Column) -> str | None:
        """Return the decimal mark that the file implies for a column that could have either."""
        samples = (each.sample() for each in self._columns if is_numeric(each))
        marks = set().union(*map(marks_shown, samples))
        if len(marks) == 1:
            return marks.pop()
        # Where commas separate the cells, a point is a decimal point.
        if self._separator == "," and not marks and not any("," in cell for cell in column.cells):
            return "."
        return None


class _File(NamedTuple):
    """A file whose table has been found, before any rows are chosen or dates are read."""

    layout: FileLayout
    format: FileFormat
    """What the user gave, and what the whole file has settled since."""
    separator: str | None
    notes: list[str]

    def rows(self, where: Mapping[str, str]) -> "_File":
        """Return the file with only the rows that have the labels `where`."""
        return self.take(rows_where(self.layout.columns, where)) if where else self

    def take(self, positions: list[int]) -> "_File":
        """Return the file with only the rows at `positions`."""
        columns = [column.take(positions) for column in self.layout.columns]
        values = tuple(column.take(positions) for column in self.layout.values)
        return self._replace(layout=FileLayout(columns, self.layout.across, values))

    def table(self, date: str | None, kept: list[int]) -> Table:
        """Return the table of the columns at `kept`. If dates run across, those name its rows."""
        notes, columns = list(self.notes), [self.layout.columns[k] for k in kept]
        if self.layout.across:
            columns = turned(self.layout.across, list(self.layout.values), columns, notes)
            if date is not None and date.casefold() == "none":
                columns = columns[1:]
            else:
                date = DATES
        if not columns:
            raise ValueError("--by names every column, so none is left for the values.")
        index, columns = find_times(columns, date, self.format, notes)
        return Table(index, columns, self.format, self.separator, notes)


def _open(path: str | os.PathLike, format: FileFormat, date: str | None, parted: bool) -> _File:
    """Find the table of a file. It is `parted` if only some rows at a time will be read."""
    notes: list[str] = []
    data, separator = read_bytes(os.fspath(path)), None
    if is_workbook(data):
        rows, from_1904 = read_sheet(data, format, notes)
        if from_1904 and format.date_format == "excel":
            notes.append("Counted the serial days from 1904, as the workbook does.")
            format = replace(format, date_format="excel1904")
    elif format.sheet is not None:
        raise ValueError("The file is not an Excel workbook, so it has no sheets. Drop --sheet.")
    else:
        rows, separator = read_rows(decode(data, format.encoding, notes), format)
    layout = find_layout(rows, format, notes)
    if parted and not layout.across:
        format = with_week_rule(layout.columns, date, format)
    return _File(layout, format, separator, notes)


def _positions(chosen: list[Column], columns: list[Column]) -> list[int]:
    """Return where the `chosen` columns lie among `columns`, by identity."""
    return [k for k, column in enumerate(columns) if any(column is each for each in chosen)]


def read_file(
    path: str | os.PathLike[str],
    format: FileFormat = FileFormat(),  # noqa: B008
    date: str | None = None,
    *,
    where: Mapping[str, str] = {},
) -> Table:
    """Read a table from a CSV, TSV or Excel file, as the command does.

    The separator, the decimal mark, the header and the dates are found from the file, and titles
    and footnotes are skipped. This does not import JAX.

    Args:
        path: The file, or "-" for standard input.
        format: A `FileFormat` with whatever the file leaves open about how it is written.
        date: The name of the column of dates, "none" to take the rows in their order, or None to
            find the column.
        where: A label for each of some columns. Only the rows that have them all are kept.

    Returns:
        A `Table`, whose `index` has the times, oldest first, and whose `columns` names the other
        columns. `numbers(name)` reads one as a Series of floats, and `labels(name)` as text, both
        with NaN in gaps. `numeric_columns()` names those that mostly hold numbers, and
        `value_column(None)` the only such column. `notes` says what was skipped or assumed.

    Raises:
        ValueError: The content cannot be read, or can be read in more than one way. The message
            names the command's flags, such as --date-format for `FileFormat.date_format`.
        OSError: The file cannot be opened.

    Examples:
        >>> sales = pd.DataFrame({"quarter": ["2024Q1", "2024Q2", "2024Q3"], "sales": [3, None, 5]})
        >>> sales.to_csv("sales.csv", index=False)
        >>> table = smss.read_file("sales.csv")
        >>> table.columns, table.index.month.tolist()
        (['sales'], [1, 4, 7])
        >>> table.numbers(table.value_column(None)).tolist()
        [3.0, nan, 5.0]
    """
    file = _open(path, format, date, bool(where)).rows(where)
    columns = file.layout.columns
    if not file.layout.across:
        return file.table(date, list(range(len(columns))))
    naming = naming_columns(columns, np.zeros(len(file.layout.values[0].cells), int))
    return file.table(date, _positions(naming or columns[:1], columns))


def read_groups(
    path: str | os.PathLike[str],
    format: FileFormat = FileFormat(),  # noqa: B008
    date: str | None = None,
    *,
    by: Sequence[str],
    where: Mapping[str, str] = {},
) -> dict[Key, Table | ValueError]:
    """Read a table for each series of a long table, or the error in that series' dates.

    Args:
        path: The file, or "-" for standard input.
        format: Whatever the file leaves open about how it is written.
        date: The name of the column of dates, or "none" to take the rows in their order.
        by: The columns whose labels tell the series apart, and are the keys of the result.
        where: Keeps only the rows that have these labels in these columns.
    """
    file = _open(path, format, date, True).rows(where)
    columns = file.layout.columns
    keys = [named(columns, name, "--by") for name in by]
    groups = rows_by(keys, [*columns, *file.layout.values])
    rest = [column for column in columns if not any(column is key for key in keys)]
    if file.layout.across:
        # The same columns name the rows of every group, so that --column fits them all.
        codes = np.full(len(file.layout.values[0].cells), -1)
        for code, rows in enumerate(groups.values()):
            codes[rows] = code
        rest = naming_columns(rest, codes)
    kept = _positions(rest, columns)
    tables: dict[Key, Table | ValueError] = {}
    for key, rows in groups.items():
        try:
            tables[key] = file.take(rows).table(date, kept)
        except ValueError as error:
            tables[key] = error
    return tables
