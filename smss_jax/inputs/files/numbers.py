"""Numbers with either decimal mark, thousands separators and units."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from smss_jax.inputs.files.cells import GAPS, Column, Stored, Uncomputed, is_gap, shown
from smss_jax.inputs.files.format import FileFormat

_PLAIN = str.maketrans(
    {chr(0xFF01 + k): chr(0x21 + k) for k in range(25)}  # Full-width signs and digits.
    | dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | {"\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_UNIT = re.compile(r"^([-+]?)[$€£¥₹] ?| ?[$€£¥₹%]$")
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """Return the expression for a number with the decimal `mark`, where `other` groups digits."""
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|(?:{thousands}{lakhs})(?:[{mark}]\d+)?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def to_number(cell: str, mark: str) -> float | None:
    """Return the value of a cell given the decimal mark, or None if it is not a number."""
    if isinstance(cell, Stored):
        return float(cell)
    if not _PATTERNS[mark].fullmatch(cell):
        cell = _UNIT.sub(r"\1", cell.translate(_PLAIN), count=1)
        if not _PATTERNS[mark].fullmatch(cell):
            return None
    return float(cell.translate(_TO_PYTHON[mark]))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def _is_bound(cell: str) -> bool:
    """Return whether a cell is an upper bound such as <1."""
    return cell.startswith("<") and is_number(cell[1:].lstrip())


def is_value(cell: str) -> bool:
    """Return whether a cell stands for a number, as <1 and an uncomputed formula also do."""
    return is_number(cell) or _is_bound(cell) or isinstance(cell, Uncomputed)


def is_numeric(column: Column) -> bool:
    """Return whether a column is meant to hold numbers, despite a few stray cells."""
    cells = column.sample()
    return bool(cells) and 2 * sum(map(is_value, cells)) >= len(cells)


def marks_shown(cells: list[str]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    return {
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if to_number(cell, other) is None and to_number(cell, mark) is not None
    }


def _values(column: Column, mark: str) -> np.ndarray:
    """Return a column as floats: NaN at gaps, and infinite where a cell is no finite number."""
    if mark == "." and not _NOT_PLAIN.search("".join(column.cells)):
        # Within these characters Python's numbers are ours, and it reads them much faster.
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in column.cells])
    values = (np.nan if is_gap(cell) else to_number(cell, mark) for cell in column.cells)
    return np.array([np.inf if value is None else value for value in values])


def _fault(column: Column, position: int, mark: str, given: bool) -> ValueError:
    """Return the error for a cell that is no finite number under `mark`, `given` or inferred."""
    cell = column.cells[position]
    if cell.startswith("="):
        problem = "a formula without its result. Open the file in a spreadsheet and save it again"
    elif to_number(cell, mark) is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
        problem = "which is infinite. Correct it, or leave the cell empty for a gap"
    elif not is_number(cell):
        problem = "which is not a number. Correct it, or leave the cell empty for a gap"
    elif given:
        problem = f"which is not a number with --decimal '{mark}'. Correct the cell or the flag"
    else:
        problem = f"but other rows have '{mark}' as the decimal mark. Write them all alike"
    return ValueError(f"{column.at(position)}, {problem}.")


def _check_units(column: Column, notes: list[str]) -> None:
    """Refuse a column that mixes currencies or percentages, and note a sign that is dropped."""
    text = "".join(column.cells)
    if not any(sign in text for sign in "$€£¥₹%"):
        return
    first: dict[str, int] = {}
    for position, cell in enumerate(column.cells):
        if not is_gap(cell):
            unit = _UNIT.search(cell)
            first.setdefault(unit[0].strip("+- ") if unit else "", position)
    if len(first) > 1 and ("%" in first or len(first.keys() - {""}) > 1):
        one, *_, other = first.values()
        raise ValueError(
            f"{column.at(other)}, but row {column.rows[one]} has {shown(column.cells[one])}. "
            "Write them all in the same unit."
        )
    notes += [f"Dropped the {sign} from {shown(column.name)}." for sign in first if sign]


def _mark_by_style(cells: list[str]) -> str | None:
    """Return the decimal mark that the style of the cells implies, or None.

    Whatever keeps the zero of 1,120 as a decimal would not write 963 without decimals.
    """
    padded = next(filter(None, (re.search(r"([.,])\d\d0$", cell) for cell in cells)), None)
    # 999 is a common code for a gap.
    if padded and any(re.fullmatch(r"(?!999)[1-9]\d\d", cell) for cell in cells):
        return "." if padded[1] == "," else ","
    return None


def _may_fit(column: Column, mark: str) -> bool:
    """Return whether a sample of the column's cells are all numbers under the decimal `mark`."""
    return all(to_number(cell, mark) is not None for cell in column.sample())


def read_numbers(
    column: Column, format: FileFormat, elsewhere: Callable[[], str | None], notes: list[str]
) -> np.ndarray:
    """Read a column as floats, with NaN at gaps.

    Args:
        column: The cells to read.
        format: Its `decimal` and `less_than` say how.
        elsewhere: Gives the decimal mark of the rest of the file.
        notes: Gets a note on whatever is assumed.
    """
    column.require_computed()
    bounds = [k for k, cell in enumerate(column.cells) if "<" in cell and _is_bound(cell)]
    if not bounds:
        return _read_exact(column, format.decimal, elsewhere, notes)
    if (rule := format.less_than) is None:
        raise ValueError(
            f"{column.at(bounds[0])}, which is a bound and not a number. Say what such cells count "
            "as: --less-than half for half the bound, a number such as --less-than 0, or "
            "--less-than gap."
        )
    cells = list(column.cells)
    for k in bounds:
        cells[k] = cells[k][1:].lstrip()
    values = _read_exact(column._replace(cells=cells), format.decimal, elsewhere, notes)
    if rule == "half":
        values[bounds], meaning = values[bounds] / 2, "half the bound"
    elif rule == "gap":
        values[bounds], meaning = np.nan, "a gap"
    else:
        column.take(bounds).require(
            values[bounds] >= float(rule),
            f"so it cannot be {rule}. Give --less-than a smaller number, or half or gap.",
        )
        values[bounds], meaning = float(rule), str(rule)
    notes.append(
        f"Read each cell such as {shown(column.cells[bounds[0]])} in {shown(column.name)} as "
        f"{meaning} ({len(bounds):,} in all)."
    )
    return values


def _read_exact(
    column: Column, decimal: str | None, elsewhere: Callable[[], str | None], notes: list[str]
) -> np.ndarray:
    """Read a column that has no bounds such as <1, and settle its decimal mark."""
    marks = decimal or ".,"
    readings = {mark: _values(column, mark) for mark in marks if _may_fit(column, mark)}
    fitting = [mark for mark, values in readings.items() if not np.isinf(values).any()]
    if not fitting:
        readings = {mark: _values(column, mark) for mark in marks}
        mark = min(readings, key=lambda mark: int(np.isinf(readings[mark]).sum()))
        raise _fault(column, int(np.isinf(readings[mark]).argmax()), mark, bool(decimal))
    mark = fitting[0]
    if len(fitting) == 2 and (differ := np.abs(readings["."] - readings[","]) > 0).any():
        k = int(differ.argmax())
        if (usual := elsewhere() or _mark_by_style(column.cells)) is None:
            raise ValueError(
                f"{column.at(k)}, which may be {readings['.'][k]:g} or {readings[','][k]:g}. Give "
                "--decimal '.' for the first or --decimal ',' for the second."
            )
        mark = usual
        if mark not in column.cells[k] or mark == ",":
            notes.append(
                f"Read {shown(column.cells[k])} in {shown(column.name)} as {readings[mark][k]:g}, "
                "as the rest of the file suggests. If that is wrong, give --decimal."
            )
    _check_units(column, notes)
    for sign in sorted({column.cells[k] for k in np.flatnonzero(np.isnan(readings[mark]))}):
        if sign.lower() not in GAPS:
            notes.append(f"Read {shown(sign)} in {shown(column.name)} as a gap, not as zero.")
    return readings[mark]
