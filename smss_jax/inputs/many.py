"""Many series as users bring them, read without a pandas object for each where that is possible."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

_NUMBERS = "fiu"
"""The kinds of dtype whose values need no check before they are made floats."""


class ManySeries(NamedTuple):
    """Series by their positions in the input. Their values are checked later."""

    keys: list[Hashable]
    series: Callable[[int], Any]
    """It returns one series as it would be given to `search`."""
    like: np.ndarray
    """For each, the position of the first that is known to have the same index."""
    numeric: np.ndarray
    """Which are one column of numbers."""
    values: Callable[[np.ndarray], np.ndarray]
    """It returns numeric series with one index as floats, with the axes (series, time)."""


def _firsts(labels: Iterable[Hashable]) -> np.ndarray:
    """Return for each label the position at which it first occurs."""
    firsts: dict[Hashable, int] = {}
    return np.fromiter((firsts.setdefault(label, at) for at, label in enumerate(labels)), int)


def _wide(frame: pd.DataFrame) -> ManySeries:
    """Read each column from its first value on, since a late start is no gap.

    Dates are sorted first. Columns with other labels that are out of order are left whole.
    """
    kinds = np.array([dtype.kind for dtype in frame.dtypes], "U1")
    if (dated := kinds == "M").any():
        raise ValueError(
            f"The column {frame.columns[dated].tolist()[0]!r} holds dates. Make it the index; and "
            "if the table has a row for each series and date, pass "
            "table.set_index([key, date])[value]."
        )
    ordered = frame.index.is_monotonic_increasing
    if not ordered and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame, ordered = frame.sort_index(), True
    starts = np.zeros(len(kinds), int)
    if ordered and frame.size:
        starts = frame.notna().to_numpy().argmax(0)

    def values(columns: np.ndarray) -> np.ndarray:
        return frame.iloc[starts[columns[0]] :, columns].to_numpy(float, na_value=np.nan).T

    return ManySeries(
        frame.columns.tolist(),
        lambda column: frame.iloc[starts[column] :, column],
        _firsts(starts.tolist()),
        np.isin(kinds, list(_NUMBERS)),
        values,
    )


def _long(table: pd.Series) -> ManySeries:
    """Read a Series whose index has the keys and then the times."""
    levels, times = list(range(table.index.nlevels - 1)), table.index.codes[-1]
    groups = (
        table.groupby(level=levels, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    )
    order, edges = np.argsort(groups, kind="stable"), np.append(0, np.bincount(groups).cumsum())

    def rows(position: int) -> np.ndarray:
        return order[edges[position] : edges[position + 1]]

    def values(positions: np.ndarray) -> np.ndarray:
        every = order[edges[positions, None] + np.arange(len(rows(positions[0])))]
        return table.array[every.ravel()].to_numpy(float, na_value=np.nan).reshape(every.shape)

    return ManySeries(
        table.index[order[edges[:-1]]].droplevel(-1).tolist(),
        lambda position: table.iloc[rows(position)].droplevel(levels),
        _firsts(times[rows(position)].tobytes() for position in range(len(edges) - 1)),
        np.full(len(edges) - 1, table.dtype.kind in _NUMBERS),
        values,
    )


def _index_key(y: Any) -> Hashable:
    """Return a key that is equal for numeric series with the same index; None for other input."""
    if type(y) in (list, tuple):
        return len(y) if {float, int} >= set(map(type, y)) and np.array(y).dtype != object else None
    if not (type(y) in (np.ndarray, pd.Series) and y.ndim == 1 and y.dtype.kind in _NUMBERS):
        return None
    if isinstance(y, np.ndarray):
        return len(y)
    index = y.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index.dtype, index.freq, index.asi8.tobytes()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in _NUMBERS:
        return index.dtype, index.to_numpy().tobytes()
    return index.dtype, index.inferred_type, tuple(index.tolist())


def _separate(pairs: Iterable[tuple[Hashable, Any]]) -> ManySeries:
    """Read series that are objects of their own already."""
    keys, every, numeric = [], [], []
    for key, y in pairs:
        keys.append(key)
        every.append(y)

    def label(position: int) -> Hashable:
        numeric.append((key := _index_key(every[position])) is not None)
        return (None, position) if key is None else key

    def floats(y: Any) -> np.ndarray:
        return y.to_numpy(float, na_value=np.nan) if isinstance(y, pd.Series) else y

    def values(positions: np.ndarray) -> np.ndarray:
        return np.array([floats(every[position]) for position in positions], float)

    like = _firsts(map(label, range(len(every))))
    return ManySeries(keys, every.__getitem__, like, np.array(numeric, bool), values)


def many_series(series: Any) -> ManySeries:
    """Read a wide table, a long one, a grouped Series or a mapping, and check the keys."""
    if isinstance(series, pd.Series) and series.index.nlevels > 1:
        many = _long(series)
    elif isinstance(series, SeriesGroupBy):
        many = _separate(pairs := [(key, own) for key, own in series if len(own)])
        if lost := len(series.obj) - sum(len(own) for _, own in pairs):
            raise ValueError(f"{lost} rows belong to no series. Fill in their keys, or drop them.")
    elif isinstance(series, pd.DataFrame):
        many = _wide(series)
    elif isinstance(series, Mapping):
        many = _separate(series.items())
    else:
        raise TypeError(
            "Give a DataFrame with a column for each series, a mapping from keys to series, or "
            f"table.set_index([key, date])[value]; not a {type(series).__name__}."
        )
    if not many.keys:
        raise ValueError("There is no series to search.")
    names = pd.Index(list(map(str, many.keys)))
    if names.has_duplicates:
        raise ValueError(f"Two series have the key {names[names.duplicated()][0]}. Rename one.")
    if pd.isna(np.fromiter(many.keys, object)).any():
        raise ValueError("Some values belong to no series. Fill in their keys, or drop them.")
    return many


def read_many(series: Any) -> dict[Hashable, Any]:
    """Return each series by its key."""
    many = many_series(series)
    return {key: many.series(position) for position, key in enumerate(many.keys)}
