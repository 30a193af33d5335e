"""Split text into rows of cells."""

import contextlib
import csv
import re
from collections.abc import Iterator
from itertools import pairwise

from smss_jax.inputs.files.cells import is_gap, shown, spread
from smss_jax.inputs.files.date_shapes import is_date
from smss_jax.inputs.files.format import MAX_COLUMNS, FileFormat, check_size
from smss_jax.inputs.files.numbers import is_number, is_value, to_number
from smss_jax.inputs.files.rows import FileRows

ONE_COLUMN = "\x1f"
"""The separator of a file that has none."""


def _is_value(cell: str) -> bool:
    """Return whether a cell holds a number or a date."""
    return is_value(cell) or is_date(cell)


def _split(line: str, separator: str) -> list[str]:
    """Return the stripped cells of a line, or the whole line if it is not valid CSV."""
    with contextlib.suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    return [line]


def _commas_are_in_numbers(lines: list[str], decimal: str | None) -> bool:
    """Return whether lines such as 1960,303 are one number each, and refuse if unclear."""
    # pandas heads a Series that has no name with ",0".
    first = next((k for k, line in enumerate(lines) if is_number(line) and line != ",0"), None)
    if first is None or (first and "," in lines[first - 1]):
        return False
    split = [line for line in lines[first:] if "," in line and re.match(r"[-+]?\d", line)]
    if not split or not all(map(is_number, split)):
        return False
    if decimal:
        return all(to_number(line, decimal) is not None for line in split)
    starts = [to_number(line.split(",")[0], ".") or 0 for line in split]
    if first and len({a < b for a, b in pairwise(starts)} | {len(set(starts)) == len(starts)}) > 1:
        return True
    raise ValueError(
        f"Rows such as {shown(split[0])} may hold one number or two. Give --separator ',' for two "
        "columns, or for one column its decimal mark, with --decimal ',' or --decimal '.'."
    )


def _spaces_separate(lines: list[str], decimal: str | None) -> bool:
    """Return whether lines such as 12 345 are two cells each, and refuse if unclear."""

    def several_values(line: str) -> bool:
        cells = _split(line.replace("\t", " "), " ")
        return len(cells) > 1 and all(_is_value(cell) or is_gap(cell) for cell in cells)

    spaced = list(filter(several_values, lines))
    if 2 * len(spaced) < len(lines) or not spaced:
        return False
    if not all(map(is_number, spaced)):
        return True
    if decimal or " " not in lines[0]:
        return False
    raise ValueError(
        f"Rows such as {shown(spaced[0])} may hold one number or two. Give --separator space for "
        "two columns, or for one column its decimal mark, with --decimal ',' or --decimal '.'."
    )


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator that splits enough rows and leaves most numbers and dates whole."""
    lines = [line for line in lines if line.strip()]
    lines = [line[:10_000] for line in lines[:50] + spread(lines[50:], 100)]
    scores = {}
    for separator in "\t;|,":
        rows = [row for line in lines if len(row := _split(line, separator)) > 1]
        if 3 * len(rows) > len(lines):
            scores[separator] = sum(_is_value(cell) for row in rows for cell in row[:20]), len(rows)
    best = max(scores, key=lambda separator: scores[separator], default=ONE_COLUMN)
    lines = [line.strip() for line in lines]
    if best == "," and _commas_are_in_numbers(lines, decimal):
        best = ONE_COLUMN
    return " " if best == ONE_COLUMN and _spaces_separate(lines, decimal) else best


def _check_quotes(lines: list[str], separator: str, number: int) -> None:
    """Refuse a row of several lines that comes from a stray quotation mark.

    A cell may hold line breaks, but a stray quote must not swallow rows of data.
    """
    with contextlib.suppress(csv.Error):
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
        if not any(separator in line and _is_value(line.split(separator)[0]) for line in lines[1:]):
            return
    raise _open_quote(number)


def _open_quote(number: int) -> ValueError:
    """Return the error for a row that does not close its quotation mark."""
    return ValueError(
        f"Row {number} opens a quotation mark that it does not close, or has a very long cell. "
        "Remove the mark, or close it."
    )


def read_rows(text: str, format: FileFormat) -> tuple[FileRows, str]:
    """Return the rows after --skip-rows, and their separator. An empty line has no cells."""
    check_size(rows=text.count("\n") + (not text.endswith("\n")))
    lines = text.split("\n")
    separator, skipped = format.delimiter, format.skip_rows or 0
    if hint := re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0], re.IGNORECASE):
        separator, skipped = separator or hint[1], max(skipped, 1)
    lines = ["" if line.startswith("```") else line for line in lines[skipped:]]
    separator = separator or _find_separator(lines, format.decimal)
    if separator == " ":
        lines = [re.sub(r"[ \t]+", " ", line).strip() for line in lines]
    check_size(cells=sum(line.count(separator) + 1 for line in lines))
    return FileRows.of(_split_rows(lines, separator, skipped)), separator


def _split_rows(lines: list[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number in the file and its stripped cells."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                check_size(columns=len(cells))
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], separator, skipped + done + 1)
            empty = len(cells) < 2 and not lines[done].strip()
            yield skipped + done + 1, [] if empty else list(map(str.strip, cells))
            done = reader.line_num
    except csv.Error:
        raise _open_quote(skipped + done + 1) from None
