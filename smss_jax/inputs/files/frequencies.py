"""Choose one frequency from a column that mixes years, quarters, months, weeks and days."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from smss_jax.inputs.files.cells import Column
from smss_jax.inputs.files.date_shapes import split_date
from smss_jax.inputs.files.format import FREQUENCIES

_OF_SHAPE = {
    "day": "daily",
    "either": "daily",
    "week": "weekly",
    "month": "monthly",
    "part": "monthly",
    "quarter": "quarterly",
    "half": "half-yearly",
}
_FINEST_FIRST = [*dict.fromkeys(_OF_SHAPE.values()), "yearly"]
_ONES = str.maketrans("023456789", "1" * 9)


def _frequency(outline: str) -> str:
    """Return the frequency of a date whose digits are all 1, or "" if it is no date."""
    if outline == "1111":
        return "yearly"
    return _OF_SHAPE[parts.shape] if (parts := split_date(outline)) else ""


def _rows_of_each(column: Column) -> dict[str, np.ndarray]:
    """Return the positions of the cells of each frequency that occurs, finest first."""
    # Cells that differ only in their digits have one shape, so few of them need to be parsed.
    kinds = {each: _frequency(each) for each in {cell.translate(_ONES) for cell in column.cells}}
    present = [name for name in _FINEST_FIRST if name in kinds.values()]
    if len(present) < 2:
        return {name: np.arange(len(column.cells)) for name in present}
    names = np.array([kinds[cell.translate(_ONES)] for cell in column.cells], object)
    return {name: np.flatnonzero(names == name) for name in present}


def _summarise_each_other(column: Column, rows: dict[str, np.ndarray]) -> bool:
    """Return whether the coarser rows cover years of the finest, and are not slips of the pen."""

    def years(positions: np.ndarray) -> Counter[int]:
        cells = [column.cells[k] for k in positions]
        dated = [parts.year for parts in map(split_date, cells) if parts]
        return Counter(dated + [int(cell) for cell in cells if cell.isdecimal()])

    finest, *coarser = map(years, rows.values())
    for each in coarser:
        shared = each.keys() & finest.keys()
        if not shared or (each.total() == 1 and len(finest) > 2):
            return False
        if sum(finest[year] for year in shared) < 2 * sum(each[year] for year in shared):
            return False
    return True


def one_frequency(
    column: Column, wanted: str | None, has_values: Callable[[int], bool], notes: list[str]
) -> list[int] | None:
    """Return the positions of the rows to keep, or None to keep all.

    Args:
        column: The dates.
        wanted: The frequency that --frequency names. With None it is the finest that has values.
        has_values: Says whether the row at a position holds anything besides its date.
        notes: Gets a note that names the frequencies.
    """
    rows = _rows_of_each(column)
    found = ", ".join(f"{len(positions):,} {name}" for name, positions in rows.items())
    # A full date may label a month or a year as well as a day.
    if wanted and wanted not in rows and rows.keys() - {"daily"}:
        raise ValueError(
            f"No row fits --frequency {wanted}: the file has {found} rows. Choose among them."
        )
    if len(rows) < 2:
        if wanted and wanted not in rows:
            notes.append("Kept every row: --frequency only chooses among dates of several kinds.")
        return None
    if wanted is None and not _summarise_each_other(column, rows):
        return None
    chosen = wanted or next((k for k in rows if any(map(has_values, rows[k]))), next(iter(rows)))
    others = " or ".join(name for name in rows if name != chosen and name in FREQUENCIES)
    notes.append(
        f"The file mixes {found} rows. Took the {chosen} ones."
        + (f" --frequency {others} takes others." if others else "")
    )
    # Cells of no frequency are kept, so that they are refused by name.
    kept = np.ones(len(column.cells), bool)
    for name in rows.keys() - {chosen}:
        kept[rows[name]] = False
    return np.flatnonzero(kept).tolist()
