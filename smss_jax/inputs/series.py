"""Read series and regressors as users bring them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax._jax import as_float
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.indexes import as_dates, grid_of
from smss_jax.calendars.timeline import Timeline
from smss_jax.tracing.checks import check_series

_FEWEST_VALUES = 4

ReadIndex = Callable[[pd.Index], Timeline]
"""`grid_of`, under the conventions of a fit."""


class Observed(NamedTuple):
    """A series on its grid, with NaN at missing values and absent dates."""

    values: np.ndarray
    grid: Grid
    places: np.ndarray
    """Where on the grid each of the user's rows lies."""
    labelled: bool
    """Whether it came with an index."""
    ahead: int = 0
    """How many of its last times lie in the future."""

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values).reshape(len(self.values), -1).all(1)


def check_observed(series: Observed, varied: bool) -> None:
    """Refuse a series with too few finite values or, if `varied`, with all of them equal."""
    values = np.fmax.reduce(series.values.reshape(len(series.values), -1), axis=1)
    check_series("y", values, series.grid.labels, _FEWEST_VALUES, varied)


def as_numbers(column: pd.Series, what: str) -> np.ndarray:
    """Return a column as floats with NaN in gaps, and refuse the first text in it."""
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        raise TypeError(f"{what} must hold real numbers, not {column.dtype}.")
    plain = column.astype(object) if column.dtype == "category" else column
    numbers = pd.to_numeric(plain, errors="coerce")
    if (bad := (numbers.isna() & column.notna()).to_numpy()).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{what} is not a number at {column.index[row]}: {column.iloc[row]!r}. "
            "Correct the value, or mark it as missing with NaN."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def as_frame(data: Any) -> pd.DataFrame:
    """Return anything that has a row for each time as a DataFrame."""
    if isinstance(data, pd.Series | pd.DataFrame | dict):
        return pd.DataFrame(data)
    values = as_float(data) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    if values.ndim not in (1, 2):
        raise ValueError(f"Expected a row for each time, but the data has shape {values.shape}.")
    return pd.DataFrame(values)


def _on_grid(y: Any, frame: pd.DataFrame, columns: np.ndarray, timeline: ReadIndex) -> Observed:
    """Put `columns`, the values of `y`, on the grid of the index of its `frame`."""
    grid, places = timeline(frame.index)
    values = np.full((len(grid.labels), *columns.shape[1:]), np.nan)
    values[places] = columns
    return Observed(values, grid, places, isinstance(y, pd.Series | pd.DataFrame))


def _one_column(y: Any) -> tuple[Any, pd.DataFrame]:
    """Return `y`, with a dict made a Series, and its frame, which must have one column."""
    y = pd.Series(y) if isinstance(y, dict) else y
    frame = as_frame(y)
    if not len(frame):
        raise ValueError("y is empty. Give it some data.")
    if frame.shape[1] != 1:
        raise ValueError(f"y must be one series, but has {frame.shape[1]} columns. Pick one.")
    return y, frame


def read_series(y: Any, timeline: ReadIndex = grid_of) -> Observed:
    """Read a Series, a one-column DataFrame, an array or a list onto its grid."""
    y, frame = _one_column(y)
    return _on_grid(y, frame, as_numbers(frame.iloc[:, 0], "y"), timeline)


def read_categories(y: Any, timeline: ReadIndex = grid_of) -> tuple[Observed, pd.Index]:
    """Return a series of labels as positions among its categories, and those categories."""
    # NumPy would turn a NaN among texts into the text "nan".
    y, frame = _one_column(np.array(y, object) if isinstance(y, list | tuple) else y)
    labels = pd.Categorical(frame.iloc[:, 0].infer_objects()).remove_unused_categories()
    names = labels.categories
    if names.dtype.kind == "f":
        if (odd := (frame.iloc[:, 0].astype(float).fillna(0) % 1 != 0).to_numpy()).any():
            raise ValueError(
                f"y is not a whole number at {frame.index[odd.argmax()]}, so it does not look like "
                "a category. Give the categories as text or as whole numbers."
            )
        names = names.astype(int)
    return _on_grid(y, frame, np.where(labels.codes < 0, np.nan, labels.codes), timeline), names


def read_table(data: Any, name: str, what: str, timeline: ReadIndex) -> tuple[Observed, pd.Index]:
    """Return two or more columns of numbers on their grid, and the columns' names."""
    frame = as_frame(data)
    if not len(frame) or frame.shape[1] < 2:
        raise ValueError(f"{name} needs a row for each time, and a column for each {what}.")
    columns = [as_numbers(each, f"The column {label!r} of {name}") for label, each in frame.items()]
    return _on_grid(data, frame, np.column_stack(columns), timeline), frame.columns


def _rows(given: Any, frame: pd.DataFrame, series: Observed, what: str) -> np.ndarray:
    """Return the row of `frame` for each time of a series, or -1 where it has none.

    Rows are matched by label if both have labels, and otherwise by position.
    """
    labels, parts = series.grid.labels, given.values() if isinstance(given, dict) else [given]
    if series.labelled and any(isinstance(part, pd.Series | pd.DataFrame) for part in parts):
        index = as_dates(frame.index)
        if index.has_duplicates:
            raise ValueError(f"{what} have two rows for {index[index.duplicated()][0]}.")
        rows = index.get_indexer(labels)
        if (lacking := np.sort(series.places[rows[series.places] < 0])).size:
            raise ValueError(
                f"{what} are on another index than y: they have no row for {labels[lacking[0]]}. "
                "Align them with y, or pass an array to match by position."
            )
        return rows
    if len(frame) != len(series.places):
        raise ValueError(
            f"{what} have {len(frame)} rows and y has {len(series.places)}. Give one row for each "
            "value of y."
        )
    rows = np.full(len(labels), -1)
    rows[series.places] = np.arange(len(frame))
    return rows


def read_sizes(sizes: Any, series: Observed, what: str) -> np.ndarray:
    """Put exposures or trials, one number or one for each row, on the grid of a series.

    They may be missing where the series is, and are then 1.
    """
    sizes = pd.Series(sizes) if isinstance(sizes, dict) else sizes
    frame = as_frame(np.full(len(series.places), sizes) if np.ndim(sizes) == 0 else sizes)
    if frame.shape[1] != 1:
        raise ValueError(f"{what} must be one series, but has {frame.shape[1]} columns.")
    rows = _rows(sizes, frame, series, f"The values of {what}")
    values = np.where(rows < 0, np.nan, as_numbers(frame.iloc[rows, 0], what))
    values[np.isnan(values) & np.isnan(series.values)] = 1
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"{what} is {values[bad.argmax()]} at {series.grid.labels[bad.argmax()]}. It must be "
            "finite and not negative, and may be missing only where y is."
        )
    return values


def read_regressors(regressors: Any, series: Observed) -> pd.DataFrame:
    """Put regressors on a series' grid, by label if both have labels and otherwise by row.

    At dates that are absent from both they do not enter the likelihood, and are interpolated.
    """
    frame, labels = as_frame(regressors), series.grid.labels
    if not frame.shape[1] or frame.columns.map(str).has_duplicates:
        raise ValueError(f"The regressors need columns with distinct names, not {list(frame)}.")
    rows = _rows(regressors, frame, series, f"The regressors {list(frame)}")
    columns = {}
    for name, column in frame.iloc[rows].items():
        values = np.where(rows < 0, np.nan, as_numbers(column, f"The regressor {name!r}"))
        if not (fine := np.isfinite(values) | (rows < 0)).all():
            raise ValueError(
                f"The regressor {name!r} is missing or infinite at row "
                f"{labels[fine.argmin()]}. Fill it in; only y may have gaps."
            )
        columns[name] = values
    return pd.DataFrame(columns).interpolate()


def rows_of(values: Any) -> int:
    """Return the length of anything that may be a series, and otherwise 0."""
    try:
        return len(values)
    except TypeError:
        return 0
