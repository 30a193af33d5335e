"""Tell the results that a spreadsheet computed from the placeholders that other programs save.

A library that writes a formula cannot work it out. It saves no result (openpyxl), 0 (XlsxWriter) or
empty text (xlwt), and leaves the rest to the spreadsheet that opens the file.
"""

import io
import re
import struct
from collections import defaultdict
from typing import Any, NamedTuple

from smss_jax.inputs.files.cells import Row, Uncomputed

_PENDING = re.compile(
    rb"""(fullCalcOnLoad|forceFullCalc)=["'](1|true)|calc(Completed|Id)=["'](0|false)["']"""
)
# The types of records in an .xls file, from Microsoft's specification [MS-XLS].
_FORMULA, _BOUNDSHEET, _RECALC_ID = 0x0006, 0x0085, 0x01C1


class Formula(NamedTuple):
    """A formula whose saved result is absent or may be a placeholder."""

    text: str
    result: Any
    """None if the file holds no result."""


def xlsx_was_computed(workbook_xml: bytes) -> bool:
    """Return whether `workbook_xml` has the settings that a spreadsheet leaves after computing."""
    settings = re.search(rb"<(\w+:)?calcPr\b[^>]*>", workbook_xml)
    return settings is not None and not _PENDING.search(settings[0])


def xls_doubtful_cells(data: bytes) -> list[set[tuple[int, int]]]:
    """Return the row and column of each doubtful formula, for each sheet of an .xls file.

    xlrd gives a formula's result like any other value, so the records are read here. A spreadsheet
    records which engine computed the workbook, and then no formula is in doubt.
    """
    from xlrd.compdoc import CompDoc  # type: ignore[import-untyped]

    document = CompDoc(data, logfile=io.StringIO())
    stream = document.get_named_stream("Workbook") or document.get_named_stream("Book")
    sheets: dict[int, set[tuple[int, int]]] = {}
    cells: set[tuple[int, int]] = set()
    position, computed = 0, False
    while position + 10 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, position)
        cells = sheets.get(position, cells)
        if kind == _BOUNDSHEET:
            start, _, sheet_type = struct.unpack_from("<IBB", stream, position + 4)
            if sheet_type == 0:
                sheets[start] = set()
        elif kind == _FORMULA and not computed:
            cells.add(struct.unpack_from("<HH", stream, position + 4))
        computed = computed or kind == _RECALC_ID
        position += 4 + length
    return list(sheets.values())


def _reference(row: Row, position: int) -> str:
    """Return a cell's name in a spreadsheet, such as B12."""
    letters, rest = "", position + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row.number}"


def mark_uncomputed(formulas: list[tuple[Row, int, Formula]], notes: list[str]) -> None:
    """Put `Uncomputed` in the cells of formulas that have no true result.

    A 0 or empty text is a placeholder unless another formula of its column has some other result.

    Args:
        formulas: Each formula in doubt, after its row and its position in that row.
        notes: Gets a note where such a 0 or empty text is taken to be true.
    """
    worked: defaultdict[int, bool] = defaultdict(bool)
    for _, position, formula in formulas:
        worked[position] |= bool(formula.result)
    trusted = []
    for row, position, formula in formulas:
        if formula.result is None or not worked[position]:
            cell = Uncomputed(formula.text)
            cell.reference = _reference(row, position)
            row.cells.extend([""] * (position + 1 - len(row.cells)))
            row.cells[position] = cell
        elif not formula.result:
            trusted.append(_reference(row, position))
    if trusted:
        more = f" and {len(trusted) - 1} more" if len(trusted) > 1 else ""
        notes.append(
            f"Took the saved 0 or empty result of the formula in cell {trusted[0]}{more} as true, "
            "though no spreadsheet has computed this workbook. If it is not, recalculate and save."
        )
