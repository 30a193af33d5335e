"""Many series as users bring them, and the one table that they get back."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

from smss_jax.calendars.indexes import grid_of
from smss_jax.storage.journal import Rows

_FIGURES = ["probability", "mcse", "mean", "median", "lower", "upper"]
_COLUMNS = ["series", "kind", "name", "step", "time", *_FIGURES, "message"]


def _from_start(column: pd.Series) -> pd.Series:
    """A column that begins late has no gap there, unless its rows are out of order."""
    if not column.index.is_monotonic_increasing:
        dated = isinstance(column.index, pd.DatetimeIndex | pd.PeriodIndex)
        if not dated:
            return column
        column = column.sort_index()
    return column.iloc[column.notna().to_numpy().argmax() :] if len(column) else column


def read_panel(series: Any) -> dict[Hashable, Any]:
    """Each series by its key. Its values are checked later, one series at a time."""
    if isinstance(series, pd.Series) and (levels := series.index.nlevels - 1):
        keys = list(range(levels)) if levels > 1 else 0
        groups = series.groupby(level=keys, sort=False, dropna=False, observed=True)
        pairs = [(key, own.droplevel(keys)) for key, own in groups]
    elif isinstance(series, SeriesGroupBy):
        pairs = [(key, own) for key, own in series if len(own)]
        if lost := len(series.obj) - sum(len(own) for _, own in pairs):
            raise ValueError(f"{lost} rows belong to no series. Fill in their keys, or drop them.")
    elif isinstance(series, pd.DataFrame):
        pairs = [(key, _from_start(column)) for key, column in series.items()]
        if texts := [k for k, own in pairs if own.dtype.kind == "M"]:
            raise ValueError(
                f"The column {texts[0]!r} holds dates. Make it the index; and if the table has a "
                "row for each series and date, pass table.set_index([key, date])[value]."
            )
    elif isinstance(series, Mapping):
        pairs = list(series.items())
    else:
        raise TypeError(
            "Give a DataFrame with a column for each series, a mapping from keys to series, or "
            f"table.set_index([key, date])[value]; not a {type(series).__name__}."
        )
    if not pairs:
        raise ValueError("There is no series to search.")
    names = pd.Index([str(key) for key, _ in pairs])
    if names.has_duplicates:
        raise ValueError(f"Two series have the key {names[names.duplicated()][0]}. Rename one.")
    if any(np.ndim(key) == 0 and pd.isna(key) for key, _ in pairs):
        raise ValueError("Some values belong to no series. Fill in their keys, or drop them.")
    return dict(pairs)


def future_times(y: Any, steps: int) -> pd.Index:
    """Return the labels of the `steps` times after a series."""
    y = pd.Series(y) if isinstance(y, dict) else y
    labelled = isinstance(y, pd.Series | pd.DataFrame)
    return grid_of(y.index if labelled else range(len(y)))[0].following(steps)[-steps:]


def tidy_table(panel: Mapping[Hashable, Any], found: Mapping[Hashable, Rows]) -> pd.DataFrame:
    """The rows of the series that are finished, in the order of the input."""
    rows = []
    for key in (key for key in panel if key in found):
        steps = max(row.get("step", 0) for row in found[key])
        times = [None, *(future_times(panel[key], steps) if steps else ())]
        rows += [{"series": key, "time": times[row.get("step", 0)], **row} for row in found[key]]
    columns = {name: [row.get(name) for row in rows] for name in _COLUMNS}
    table = pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in columns.items()})
    table = table.astype({"step": "Int64", **dict.fromkeys(_FIGURES, float)})
    whole = pd.api.types.infer_dtype(table["time"]) == "integer"
    return table.astype({"time": "Int64"} if whole else {}).infer_objects()
