"""Find the table among titles, units, totals and footnotes, and name its columns."""

import re
from collections import Counter
from itertools import pairwise

from smss_jax.workflows.files.cells import Column, Row, is_gap, shown, spread
from smss_jax.workflows.files.date_shapes import is_date
from smss_jax.workflows.files.format import Format, check_size
from smss_jax.workflows.files.numbers import is_number
from smss_jax.workflows.files.times import names_time

_TOTAL = re.compile(r"(grand )?(total\w*|sum|summe|(ins)?gesamt|average|mean)\b", re.IGNORECASE)
_REMARK = re.compile(r"(sources?|notes?|quelle)\b|[*©]|# ", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]{3}")


def _kind(cell: str) -> str:
    if is_gap(cell):
        return "gap"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def _counts_up(cells: list[str]) -> bool:
    """Whether whole numbers nearly always move one way, as years and counters do."""
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 15]
    steps = [b - a for a, b in pairwise(whole) if a != b]
    most = max(sum(step > 0 for step in steps), sum(step < 0 for step in steps))
    return len(steps) >= 2 and 2 * len(whole) >= len(cells) and most >= 0.9 * len(steps)


class _Body:
    """What the rows of data look like."""

    def __init__(self, rows: list[Row]) -> None:
        sample = spread([row for row in rows if any(row.cells)])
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
        return any(_kind(row.cell(k)) == kind for k, kind in self.kinds.items())

    def is_data(self, row: Row) -> bool:
        if self.key is None:
            return self.has_values(row)
        cell = row.cell(self.key)
        return _kind(cell) in ("number", "date") or (cell[:1].isdigit() and self.has_values(row))

    def is_footer(self, row: Row, apart: bool) -> bool:
        """For a row that only other footers follow. It is `apart` if an empty row precedes it."""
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


def _first_data(rows: list[Row], body: _Body) -> int:
    filled = [k for k, row in enumerate(rows) if any(row.cells)]
    for k, following in pairwise([*filled, filled[-1]]):
        # A title may be a date or a year.
        title = len(rows[k].filled) == 1 < len(body.used) and not body.has_values(rows[following])
        if body.is_data(rows[k]) and not title:
            return k
    return len(rows)


def _header(above: list[Row], body: _Body) -> int | None:
    """Which of the rows above the data names the columns."""
    worded = [k for k, row in enumerate(above) if not all(map(is_gap, row.cells))]
    if not worded:
        return None
    block = [worded.pop()]
    while worded and worded[-1] == block[-1] - 1:
        block.append(worded.pop())

    def score(k: int) -> tuple[int, ...]:
        row = above[k]
        return (
            not row.filled[0].startswith("# ") or len(block) == 1,
            sum(bool(row.cell(j)) for j in body.used if j != body.key),
            any(map(names_time, row.filled)) and not any(map(is_date, row.filled)),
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


def _note_skipped(rows: list[Row], where: str, notes: list[str]) -> None:
    if rows := [row for row in rows if any(row.cells)]:
        first, last = rows[0].number, rows[-1].number
        which = f"row {first}" if first == last else f"rows {first} to {last}"
        notes.append(f"Skipped {which} {where}: {shown(' '.join(rows[0].filled))}.")


def _check_upright(row: Row) -> None:
    cells = row.filled[-4:]
    years = [int(cell) for cell in cells if re.fullmatch(r"(18|19|20)\d\d", cell)]
    consecutive = len(years) == 4 and {b - a for a, b in pairwise(years)} == {1}
    if consecutive or (len(cells) == 4 and all(map(is_date, cells))):
        raise ValueError(
            f"The dates run across row {row.number}. Transpose the table, so that it has a row "
            "for each date and a column for each series."
        )


def _check_widths(header: Row | None, data: list[Row], body: _Body) -> int:
    """The number of columns. Where a cell is added or lost, those after it may have moved."""
    usual = Counter(len(row.cells) for row in data if any(row.cells)).most_common(1)[0][0]
    model = header or next(row for row in data if len(row.cells) == usual and any(row.cells))
    width = len(model.cells)
    named = max(k for k, cell in enumerate(model.cells) if cell) + 1 if header else width
    needed = min(max(body.kinds, default=0) + 1, width)
    for row in data:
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


def _columns(header: Row | None, data: list[Row], width: int) -> list[Column]:
    titles = [header.cell(k).replace("\n", " ") if header else "" for k in range(width)]
    counts, numbers = Counter(titles), [row.number for row in data]
    columns = []
    for k, title in enumerate(titles):
        cells = [row.cell(k) for row in data]
        name = title if counts[title] == 1 else f"{title} (column {k + 1})"
        if title or any(cells):
            columns.append(
                Column(name if title else f"column {k + 1}", cells, numbers, title != "")
            )
    return columns


def find_columns(rows: list[Row], format: Format, notes: list[str]) -> list[Column]:
    """The columns of the table. They keep the empty rows within it that may be gaps."""
    filled = [k for k, row in enumerate(rows) if any(row.cells)]
    if not filled:
        after = f" after --skip-rows {format.skip_rows}" if format.skip_rows else ""
        raise ValueError(f"The file is empty{after}. Give a table with a row for each time.")
    body = _Body(rows)
    if body.key is None and format.header is None:
        for k in filled[:10]:
            if not is_number(rows[k].cell(0)):
                _check_upright(rows[k])

    start, top = _first_data(rows, body), filled[0]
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
        at = _header(rows[:start], body)

    header = None if at is None else rows[at]
    _note_skipped(rows[: start if at is None else at], "above the table", notes)
    if at is None:
        if format.header is None:
            notes.append("The first row holds data. If it names the columns, give --header.")
        while start > top and any(cells := rows[start - 1].cells) and all(map(is_gap, cells)):
            start -= 1
    else:
        below, start = rows[at + 1 : start], at + 1
        units = [row for row in below if not (body.has_values(row) or all(map(is_gap, row.cells)))]
        if len(body.used) > 1 and units and units == below[: len(units)]:
            _note_skipped(units, "below the column names", notes)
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
    _note_skipped(rows[stop:], "below the table", notes)

    data = [row for row in rows[start:stop] if row.cells or single]
    if not any(any(row.cells) for row in data):
        raise ValueError("The file has no rows of data. Give a table with a row for each time.")
    return _columns(header, data, _check_widths(header, data, body))
