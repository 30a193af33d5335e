"""Times that are always absent from a series, such as nights, weekends or a winter's months.

A week is a table of slots, with a row for each weekday and a column for each time of day. A year of
monthly data is a table with a row for each month and one column. Slots are counted on through time,
so that a count modulo the size of the table is a place in it.
"""

import numpy as np
import pandas as pd

WEEKDAYS = np.arange(7)[:, None] < 5
"""The table of a series of business days."""

_FALSE_ALARM = 0.01
"""Slots count as closed if values missing at random would empty them less often than this."""

_RARE = 0.1
"""A slot that is written as 0 may open on this share of its days, such as before Christmas."""

_MOSTLY = 0.75
"""The least share of an open series' values that are positive. Else its zeros are small counts."""


def _always_absent(slots: np.ndarray, present: np.ndarray, size: int) -> np.ndarray:
    """Return which slots are empty after two rounds or more, too often for that to be chance."""
    passed, filled = np.bincount(slots, minlength=size), np.bincount(slots[present], minlength=size)
    empty, others = (filled == 0) & (passed >= 2), passed[filled > 0].sum()
    # Laplace's rule gives the chance of a gap in the other slots.
    gap = (others - filled.sum() + 1) / (others + 2)
    log_chance = empty.sum() * np.log(size) + passed[empty].sum() * np.log(gap)
    return empty & (log_chance < np.log(_FALSE_ALARM))


def open_slots(counts: np.ndarray, present: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the table of the slots that are open.

    Args:
        counts: The slot of every time from the first value to the last.
        present: Which of those times have a value.
        shape: The numbers of rows and columns in the table.
    """
    (rows, columns), table = shape, np.ones(shape, bool)
    # Whole columns and whole rows come round more often than single slots, so they go first.
    table[:, _always_absent(counts % columns, present, columns)] = False
    # One outage empties all the hours of a day, so each day counts once.
    days = np.unique(counts // columns)
    table[_always_absent(days % rows, np.isin(days, counts[present] // columns), rows)] = False
    slots = counts % table.size
    kept = table.ravel()[slots]
    return table & ~_always_absent(slots[kept], present[kept], table.size).reshape(shape)


def open_beside_zeros(counts: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the table of the slots that are open, in a series that is 0 when it is closed.

    Args:
        counts: The slot of every time that has a value.
        values: Those values.
        shape: The numbers of rows and columns in the table.
    """
    active, slots = values != 0, counts % (shape[0] * shape[1])
    in_slot, in_column = (pd.Series(active).groupby(by) for by in (slots, counts % shape[1]))
    share = in_slot.transform("mean")
    # A time of day comes round on every day, and so shows sooner that it is rarely open.
    rare = (share <= _RARE) | ((in_column.transform("mean") <= _RARE) & (share < 0.5))
    # A slot that was open on its last two turns has opened for good.
    reopened = in_slot.tail(2).groupby(slots[in_slot.tail(2).index]).all().reindex(slots)
    table = open_slots(counts, active & (~rare.to_numpy() | reopened.to_numpy()), shape)
    kept = values[table.ravel()[slots]]
    # Most zeros must be closures. Otherwise they are the low end of the values, as at night.
    explained = 2 * (kept == 0).sum() <= (~active).sum()
    is_clear = len(np.unique(kept)) > 1 and (kept > 0).mean() >= _MOSTLY and explained
    return table if is_clear else np.ones(shape, bool)


def open_shape(table: np.ndarray) -> tuple[int, int]:
    """Return how many rows and how many columns have an open slot."""
    return int(table.any(1).sum()), int(table.any(0).sum())


def open_counts(counts: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Count the slots again, without the rows and columns that are wholly closed.

    A short Saturday then skips some counts, and each time of day keeps its place in the day.
    """
    rows, columns = open_shape(table)
    cycle, slot = np.divmod(counts, table.size)
    row, column = np.divmod(slot, table.shape[1])
    row, column = table.any(1).cumsum()[row] - 1, table.any(0).cumsum()[column] - 1
    return (cycle * rows + row) * columns + column
