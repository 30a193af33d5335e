"""Read series and regressors as users bring them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.modelling.arrays import as_float
from smss_jax.modelling.dates import Grid, as_dates, grid_of


class Observed(NamedTuple):
    """A series on its grid, with NaN at missing values and absent dates."""

    values: np.ndarray
    grid: Grid
    places: np.ndarray
    """Where on the grid each of the user's rows lies."""
    labelled: bool
    """Whether it came with an index."""


def _numbers(column: pd.Series, what: str) -> np.ndarray:
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        raise TypeError(f"{what} must hold real numbers, not {column.dtype}.")
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype == "category" else column, errors="coerce"
    )
    if (bad := (numbers.isna() & column.notna()).to_numpy()).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{what} is not a number at {column.index[row]}: {column.iloc[row]!r}. "
            "Correct the value, or mark it as missing with NaN."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def _frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series | pd.DataFrame | dict):
        return pd.DataFrame(data)
    values = as_float(data) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    if values.ndim not in (1, 2):
        raise ValueError(f"Expected a row for each time, but the data has shape {values.shape}.")
    return pd.DataFrame(values)


def read_series(y: Any) -> Observed:
    """A Series, a one-column DataFrame, an array or a list."""
    y = pd.Series(y) if isinstance(y, dict) else y
    frame = _frame(y)
    if not len(frame):
        raise ValueError("y is empty. Give it some data.")
    if frame.shape[1] != 1:
        raise ValueError(f"y must be one series, but has {frame.shape[1]} columns. Pick one.")
    grid, places = grid_of(frame.index)
    values = np.full(len(grid.labels), np.nan)
    values[places] = _numbers(frame.iloc[:, 0], "y")
    return Observed(values, grid, places, isinstance(y, pd.Series | pd.DataFrame))


def read_regressors(regressors: Any, series: Observed) -> pd.DataFrame:
    """Regressors on the grid of a series: matched by label if both have labels, else by row.

    They are zero at dates that are absent from both, where they meet no data.
    """
    frame, labels = _frame(regressors), series.grid.labels
    if not frame.shape[1] or frame.columns.map(str).has_duplicates:
        raise ValueError(f"The regressors need columns with distinct names, not {list(frame)}.")
    rows = np.full(len(labels), -1)
    pandas = pd.Series | pd.DataFrame
    labelled = isinstance(regressors, pandas) or (
        isinstance(regressors, dict)
        and any(isinstance(each, pandas) for each in regressors.values())
    )
    if series.labelled and labelled:
        index = as_dates(frame.index)
        if index.has_duplicates:
            raise ValueError(f"The regressors have two rows for {index[index.duplicated()][0]}.")
        rows = index.get_indexer(labels)
        if (lacking := np.sort(series.places[rows[series.places] < 0])).size:
            raise ValueError(
                f"The regressors {list(frame)} are on another index than y: they have no row for "
                f"{labels[lacking[0]]}. Align them with y, or pass an array to match by position."
            )
    elif len(frame) == len(series.places):
        rows[series.places] = np.arange(len(frame))
    else:
        raise ValueError(
            f"The regressors have {len(frame)} rows and y has {len(series.places)}. Give one row "
            "for each value of y."
        )
    columns = {}
    for name, column in frame.iloc[rows].items():
        values = np.where(rows < 0, 0, _numbers(column, f"The regressor {name!r}"))
        if not np.isfinite(values).all():
            raise ValueError(
                f"The regressor {name!r} is missing or infinite at row "
                f"{labels[np.isfinite(values).argmin()]}. Fill it in; only y may have gaps."
            )
        columns[name] = values
    return pd.DataFrame(columns)
