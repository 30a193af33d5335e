"""Many series as users bring them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy


def _from_start(column: pd.Series) -> pd.Series:
    """Return a column from its first value on, since a late start is no gap.

    Dates are sorted first. A column with other labels that are out of order is left whole.
    """
    if not column.index.is_monotonic_increasing:
        if not isinstance(column.index, pd.DatetimeIndex | pd.PeriodIndex):
            return column
        column = column.sort_index()
    return column.iloc[column.notna().to_numpy().argmax() :] if len(column) else column


def read_many(series: Any) -> dict[Hashable, Any]:
    """Return each series by its key. Its values are checked later, one series at a time."""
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
