"""The one table that a search of many series returns."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from smss_jax.calendars.indexes import grid_of
from smss_jax.storage.journal import Rows

_FIGURES = ["probability", "mcse", "mean", "median", "lower", "upper"]


_COLUMNS = ["series", "kind", "name", "step", "time", *_FIGURES, "message"]


def future_times(y: Any, steps: int) -> pd.Index:
    """Return the labels of the `steps` times after a series."""
    y = pd.Series(y) if isinstance(y, dict) else y
    labelled = isinstance(y, pd.Series | pd.DataFrame)
    return grid_of(y.index if labelled else range(len(y)))[0].following(steps)[-steps:]


def tidy_table(
    series_by_key: Mapping[Hashable, Any], found: Mapping[Hashable, Rows]
) -> pd.DataFrame:
    """Return the table of the series that are finished, in the order of the input."""
    rows = []
    for key in (key for key in series_by_key if key in found):
        steps = max(row.get("step", 0) for row in found[key])
        times = [None, *(future_times(series_by_key[key], steps) if steps else ())]
        rows += [{"series": key, "time": times[row.get("step", 0)], **row} for row in found[key]]
    columns = {name: [row.get(name) for row in rows] for name in _COLUMNS}
    table = pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in columns.items()})
    table = table.astype({"step": "Int64", **dict.fromkeys(_FIGURES, float)})
    whole = pd.api.types.infer_dtype(table["time"]) == "integer"
    return table.astype({"time": "Int64"} if whole else {}).infer_objects()
