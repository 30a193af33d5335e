"""The one table that a search of many series returns."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import grid_of
from smss_jax.storage.journal import Rows

_FIGURES = ["probability", "mcse", "mean", "median", "lower", "upper"]


_COLUMNS = ["series", "kind", "name", "step", "time", *_FIGURES, "message"]


def _grid(y: Any) -> Grid:
    """Return the time grid of a series."""
    y = pd.Series(y) if isinstance(y, dict) else y
    return grid_of(y.index if isinstance(y, pd.Series | pd.DataFrame) else range(len(y)))[0]


def future_times(y: Any, steps: int) -> pd.Index:
    """Return the labels of the `steps` times after a series."""
    return _grid(y).following(steps)[-steps:]


def tidy_table(
    series_by_key: Mapping[Hashable, Any], found: Mapping[Hashable, Rows]
) -> pd.DataFrame:
    """Return the table of the series that are finished, in the order of the input."""
    rows = []
    for key in (key for key in series_by_key if key in found):
        steps = max(row.get("step", 0) for row in found[key])
        times = [None, *(future_times(series_by_key[key], steps) if steps else ())]
        for row in found[key]:
            # An event has its position among the series' own times.
            past = _grid(series_by_key[key]).labels[row["place"]] if "place" in row else None
            rows.append(
                {"series": key, "time": times[row["step"]] if "step" in row else past, **row}
            )
    columns = {name: [row.get(name) for row in rows] for name in _COLUMNS}
    table = pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in columns.items()})
    table = table.astype({"step": "Int64", **dict.fromkeys(_FIGURES, float)})
    whole = pd.api.types.infer_dtype(table["time"]) == "integer"
    return table.astype({"time": "Int64"} if whole else {}).infer_objects()
