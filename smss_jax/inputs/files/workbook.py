"""The rows of a sheet of an Excel workbook."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from smss_jax.inputs.files.cells import Row, Stored, listed, shown
from smss_jax.inputs.files.date_shapes import is_date
from smss_jax.inputs.files.format import FileFormat, check_size
from smss_jax.inputs.files.formulas import (
    Formula,
    mark_uncomputed,
    xls_doubtful_cells,
    xlsx_was_computed,
)
from smss_jax.inputs.files.numbers import is_value
from smss_jax.inputs.files.rows import FileRows

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Sheets = dict[str, Callable[[], Iterator[list[Any]]]]
"""For each sheet, a way to go through the values in its rows."""


class _Book(NamedTuple):
    """A workbook of either Excel format, with the names of its hidden sheets."""

    sheets: Sheets
    hidden: set[str]
    from_1904: bool
    """Whether serial days count from 1904, as in workbooks from older Macs."""


def is_workbook(data: bytes) -> bool:
    """Return whether a file starts as an .xlsx or an .xls file does."""
    return data.startswith((_XLSX, _XLS))


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    """Turn any error of a workbook library into one ValueError, and hide its warnings.

    The libraries raise errors of many kinds on a damaged file, and warn about styles.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            "The workbook cannot be read: it is damaged, has a password, or is not from Excel. "
            "Open it in a spreadsheet and save it as .xlsx or CSV."
        ) from error


def _xlsx_book(data: bytes) -> _Book:
    """Open an .xlsx file.

    It is loaded twice, since openpyxl gives either the formulas or their saved results.
    """
    import openpyxl  # type: ignore[import-untyped]

    with _parsing():
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    # zipfile unpacks no more of a member than the size that it declares.
    check_size(sum(member.file_size for member in members))
    if not (settings := [each for each in members if each.filename.endswith("workbook.xml")]):
        raise ValueError(
            "The file is a zip archive, or a spreadsheet other than .xlsx. Unpack it, or save it "
            "as .xlsx or CSV."
        )
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    with _parsing():
        results, formulas = (load(io.BytesIO(data), data_only=only) for only in (True, False))
        computed = xlsx_was_computed(archive.read(settings[0]))

    def rows(name: str) -> Iterator[list[Any]]:
        for book in (results, formulas):
            book[name].reset_dimensions()  # Some programs record a wrong extent.
        saved, done = results[name].iter_rows(), 0
        for k, row in enumerate(formulas[name].iter_rows()):
            values = [cell.value for cell in row]
            if any(cell.data_type == "f" for cell in row):
                for j, cell in enumerate(next(islice(saved, k - done, None))):
                    if row[j].data_type != "f":
                        continue
                    text = values[j] if isinstance(values[j], str) else "=..."
                    # Empty text is a result, and is told from none by the type of its cell.
                    result = "" if cell.value is None and cell.data_type != "n" else cell.value
                    values[j] = result if computed and result is not None else Formula(text, result)
                done = k + 1
            yield values

    hidden = {sheet.title for sheet in results.worksheets if sheet.sheet_state != "visible"}
    sheets: Sheets = {sheet.title: partial(rows, sheet.title) for sheet in results.worksheets}
    return _Book(sheets, hidden, results.epoch.year == 1904)


def _xls_book(data: bytes) -> _Book:
    """Open an .xls file, with a `Formula` in each cell whose result is in doubt."""
    import xlrd  # type: ignore[import-untyped]

    with _parsing():
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        doubtful = dict(zip(book.sheet_names(), xls_doubtful_cells(data), strict=True))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        formulas = doubtful[sheet.name]
        for k, row in enumerate(sheet.get_rows()):
            yield [
                Formula("=...", cell.value and value(cell)) if (k, j) in formulas else value(cell)
                for j, cell in enumerate(row)
            ]

    hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
    sheets: Sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    return _Book(sheets, hidden, book.datemode == 1)


def _text(value: Any) -> str:
    """Return a cell's value as text. A number is marked as `Stored`."""
    if isinstance(value, Formula):
        return _text(value.result)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        # Times are stored as fractions of a day, and sums of those drift.
        near = value + datetime.timedelta(milliseconds=5)
        near = near.replace(microsecond=near.microsecond // 10_000 * 10_000)
        return str(near).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _rows(values: Iterator[list[Any]], formulas: list[tuple[Row, int, Formula]]) -> Iterator[Row]:
    """Yield the rows as text, and add to `formulas` those that may lack a result."""
    number = count = 0
    while True:
        with _parsing():
            if (row := next(values, None)) is None:
                return
            cells = [_text(value) for value in row]
        number, count = number + 1, count + len(cells)
        while cells and not cells[-1]:
            cells.pop()
        # Formatting alone can stretch a sheet to Excel's last row, 2**20.
        check_size(rows=number if cells or number > 2**20 else 0, cells=count)
        own = Row(number, cells)
        formulas += [(own, k, each) for k, each in enumerate(row) if isinstance(each, Formula)]
        yield own


def _choose(sheets: Sheets, hidden: set[str], given: str | None, notes: list[str]) -> str:
    """Return the name of the sheet that --sheet gives, or else of the only one with data."""
    names = list(sheets)
    if given is not None:
        aliases = {str(k): name for k, name in enumerate(names, 1)}
        aliases |= {name.casefold(): name for name in names}
        if str(given).casefold() not in aliases:
            raise ValueError(f"There is no --sheet {shown(given)}. The sheets are {listed(names)}.")
        return aliases[str(given).casefold()]
    if len(names) == 1:
        return names[0]

    def holds_data(name: str) -> bool:
        formulas: list[tuple[Row, int, Formula]] = []
        rows = list(islice(_rows(sheets[name](), formulas), 200))
        mark_uncomputed(formulas, [])
        return sum(any(is_value(c) or is_date(c) for c in row.filled) for row in rows) >= 3

    candidates = [name for name in names if name not in hidden and holds_data(name)]
    if len(candidates) != 1:
        raise ValueError(
            f"The workbook has the sheets {listed(candidates or names)}. Choose one with --sheet."
        )
    notes.append(f"Read the sheet {shown(candidates[0])}, the only one that shows data.")
    return candidates[0]


def read_sheet(data: bytes, format: FileFormat, notes: list[str]) -> tuple[FileRows, bool]:
    """Return the rows after --skip-rows, all of one length, and whether days count from 1904."""
    book = _xlsx_book(data) if data.startswith(_XLSX) else _xls_book(data)
    name = _choose(book.sheets, book.hidden, format.sheet, notes)
    formulas: list[tuple[Row, int, Formula]] = []
    rows = list(_rows(book.sheets[name](), formulas))[format.skip_rows :]
    mark_uncomputed(formulas, notes)
    while rows and not rows[-1].cells:
        rows.pop()
    width = max((len(row.cells) for row in rows), default=0)
    check_size(cells=width * len(rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return FileRows.of(rows), book.from_1904
