"""The one table that a search of many series returns, and its rows before they have labels."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import grid_of
from smss_jax.inputs.many import ManySeries
from smss_jax.storage.journal import Rows

_FIGURES = ["probability", "mcse", "mean", "median", "lower", "upper"]

_EMPTY = {
    "name": None,
    "step": 0,
    "place": -1,
    **dict.fromkeys(_FIGURES, math.nan),
    "message": None,
}
"""What a column holds in a row to which it does not apply."""

_TYPES = {"series": np.int32, "step": np.int32, "place": np.int32, **dict.fromkeys(_FIGURES, float)}


class Columns(NamedTuple):
    """Rows of the table, in the order that each series is to have them."""

    series: np.ndarray
    """The position of the row's series in the input."""
    kind: np.ndarray
    name: np.ndarray
    step: np.ndarray
    place: np.ndarray
    """An event's position among its series' times."""
    probability: np.ndarray
    mcse: np.ndarray
    mean: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    message: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, kind: Any, **cells: Any) -> "Columns":
        """Make rows of one kind, from cells that broadcast to the axes (series, row)."""
        cells = {"series": positions[:, None], "kind": kind} | _EMPTY | cells
        arrays = [np.asarray(cells[name], _TYPES.get(name, object)) for name in cls._fields]
        return cls(*(column.flatten() for column in np.broadcast_arrays(*arrays)))

    @classmethod
    def messages(cls, positions: np.ndarray, kind: str, messages: Sequence[str]) -> "Columns":
        """Make a row for each message, which is that of the series beside it."""
        return cls.of(positions, kind, message=np.array(messages, object)[:, None])

    @classmethod
    def from_rows(cls, by_position: Mapping[int, Rows]) -> "Columns":
        """Gather the rows of some series."""
        rows = [_EMPTY | row | {"series": at} for at, own in by_position.items() for row in own]
        return cls(
            *(np.array([row[k] for row in rows], _TYPES.get(k, object)) for k in cls._fields)
        )

    @classmethod
    def joined(cls, parts: Sequence["Columns"]) -> "Columns":
        """Put rows one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else cls.from_rows({})

    def to_rows(self) -> dict[int, Rows]:
        """Undo `from_rows`."""
        by_position: dict[int, Rows] = defaultdict(list)
        for position, *cells in zip(*(column.tolist() for column in self), strict=True):
            named = zip(self._fields[1:], cells, strict=True)
            by_position[position].append({k: x for k, x in named if x == x and x != _EMPTY.get(k)})
        return by_position


def _grid(y: Any) -> Grid:
    """Return the time grid of a series."""
    y = pd.Series(y) if isinstance(y, dict) else y
    return grid_of(y.index if isinstance(y, pd.Series | pd.DataFrame) else range(len(y)))[0]


def future_times(y: Any, steps: int) -> pd.Index:
    """Return the labels of the `steps` times after a series."""
    return _grid(y).following(steps)[-steps:]


def _inferred(values: Sequence[Any], codes: np.ndarray) -> Any:
    """Return the column of the values with these codes, in the type that they share."""
    distinct = pd.Series(values, dtype=object)
    whole = pd.api.types.infer_dtype(distinct) == "integer" and distinct.isna().any()
    return (distinct.astype("Int64") if whole else distinct.infer_objects()).array.take(codes)


def _times(many: ManySeries, series: np.ndarray, step: np.ndarray, place: np.ndarray) -> Any:
    """Return the column of times. Each label is found once for all series with the same index."""
    # One number stands for the series that gives the index, and for a step or a place in it.
    timed, span = (step > 0) | (place >= 0), int(max(step.max(initial=0), place.max(initial=0))) + 1
    numbers = 2 * span * many.like[series] + np.where(step > 0, span + step, place)
    codes, distinct = pd.factorize(np.where(timed, numbers, -1), sort=True)
    labels: list[Any] = [None] * int(not timed.all())
    sources, offsets = np.divmod(distinct[len(labels) :], 2 * span)
    starts = np.flatnonzero(np.diff(sources, prepend=-1))
    for source, own in zip(sources[starts], np.split(offsets, starts[1:]), strict=False):
        grid, steps = _grid(many.series(source)), own[own > span] - span
        labels += list(grid.labels[own[own < span]])
        if len(steps):
            labels += list(grid.following(int(steps[-1]))[len(grid.labels) + steps - 1])
    column = _inferred(labels, codes)
    return pd.array(column, "Int64") if column.dtype.kind == "i" else column


def tidy_table(many: ManySeries, parts: list[Columns]) -> pd.DataFrame:
    """Return the table of these rows, in the order of the input. It empties the list."""
    pieces = dict(zip(Columns._fields, zip(Columns.joined([]), *parts, strict=True), strict=True))
    parts.clear()
    order = np.argsort(np.concatenate(pieces["series"]), kind="stable")
    # Each column's pieces are let go as it is made, so the rows are never held twice.
    columns = {name: np.concatenate(pieces.pop(name))[order] for name in Columns._fields}
    series, step = columns["series"], columns["step"]
    codes, present = pd.factorize(series)
    columns |= {
        "series": _inferred([many.keys[position] for position in present], codes),
        "step": pd.arrays.IntegerArray(step.astype(int), step == 0),
        "time": _times(many, series, step, columns.pop("place")),
    }
    for name in ("kind", "name", "message"):
        codes, distinct = pd.factorize(columns[name])
        columns[name] = _inferred(
            [*distinct, *[None] * int((codes < 0).any())], codes % (len(distinct) + 1)
        )
    names = ["series", "kind", "name", "step", "time", *_FIGURES, "message"]
    return pd.DataFrame(
        {k: pd.Series(columns[k], dtype=columns[k].dtype, copy=False) for k in names}, copy=False
    )
