"""The rows of a sheet of an Excel workbook."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from smss_jax.workflows.files.cells import Row, Stored, listed, shown
from smss_jax.workflows.files.date_shapes import is_date
from smss_jax.workflows.files.format import Format, check_size
from smss_jax.workflows.files.numbers import is_number

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Sheets = dict[str, Callable[[], Iterator[list[Any]]]]
"""For each sheet, a way to go through the values in its rows."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_XLSX, _XLS))


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    """The libraries raise errors of many kinds on a damaged file, and warn about styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            "The workbook cannot be read: it is damaged, has a password, or is not from Excel. "
            "Open it in a spreadsheet and save it as .xlsx or CSV."
        ) from error


def _xlsx_sheets(data: bytes) -> tuple[Sheets, set[str]]:
    """The sheets, and the names of the hidden ones."""
    import openpyxl  # type: ignore[import-untyped]

    with _parsing():
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    # zipfile unpacks no more of a member than the size that it declares.
    check_size(sum(member.file_size for member in members))
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise ValueError(
            "The file is a zip archive, or a spreadsheet other than .xlsx. Unpack it, or save it "
            "as .xlsx or CSV."
        )
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    with _parsing():
        results, formulas = (load(io.BytesIO(data), data_only=only) for only in (True, False))

    def rows(name: str) -> Iterator[list[Any]]:
        for book in (results, formulas):
            book[name].reset_dimensions()  # Some programs record a wrong extent.
        saved, done = results[name].iter_rows(), 0
        for k, row in enumerate(formulas[name].iter_rows()):
            values = [cell.value for cell in row]
            if any(cell.data_type == "f" for cell in row):
                for j, cell in enumerate(next(islice(saved, k - done, None))):
                    if cell.value is not None or cell.data_type != "n":
                        values[j] = cell.value
                    elif row[j].data_type == "f" and not isinstance(values[j], str):
                        values[j] = "=..."
                done = k + 1
            yield values

    hidden = {sheet.title for sheet in results.worksheets if sheet.sheet_state != "visible"}
    return {sheet.title: partial(rows, sheet.title) for sheet in results.worksheets}, hidden


def _xls_sheets(data: bytes) -> tuple[Sheets, set[str]]:
    import xlrd  # type: ignore[import-untyped]

    with _parsing():
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}, hidden


def _text(value: Any) -> str:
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


def _rows(values: Iterator[list[Any]]) -> Iterator[Row]:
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
        yield Row(number, cells)


def _choose(sheets: Sheets, hidden: set[str], given: str | None, notes: list[str]) -> str:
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
        rows = islice(_rows(sheets[name]()), 200)
        return sum(any(is_number(c) or is_date(c) for c in row.filled) for row in rows) >= 3

    candidates = [name for name in names if name not in hidden and holds_data(name)]
    if len(candidates) != 1:
        raise ValueError(
            f"The workbook has the sheets {listed(candidates or names)}. Choose one with --sheet."
        )
    notes.append(f"Read the sheet {shown(candidates[0])}, the only one that shows data.")
    return candidates[0]


def read_sheet(data: bytes, format: Format, notes: list[str]) -> list[Row]:
    """The rows after --skip-rows, all of the same length."""
    sheets, hidden = _xlsx_sheets(data) if data.startswith(_XLSX) else _xls_sheets(data)
    name = _choose(sheets, hidden, format.sheet, notes)
    rows = list(islice(_rows(sheets[name]()), format.skip_rows, None))
    while rows and not rows[-1].cells:
        rows.pop()
    width = max((len(row.cells) for row in rows), default=0)
    check_size(cells=width * len(rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows
