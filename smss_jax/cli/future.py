"""How far to forecast, and the regressors, exposure or trials of those times."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.cli.data import SIZES, Data, format_of, noting, size
from smss_jax.cli.flags import Flags, given, refuse
from smss_jax.modelling.dates import as_dates, grid_of
from smss_jax.results.result import Result
from smss_jax.workflows.files import Table, read_file

_MOST_STEPS = 100_000
"""That of `Result.forecast`, which would refuse more only after the fit."""


def saved_data(result: Any, path: str) -> Data:
    """What a saved result was fitted to."""
    single = isinstance(result, Result)
    first = result if single else next(iter(result.equations.values()))
    arguments = first._source.request.arguments if single else {}
    known = {name: arguments.get(name) for name in (*SIZES, "regressors")}
    known["regressors"] = arguments.get("X", known["regressors"])
    known = {name: values for name, values in known.items() if values is not None}
    return Data(os.path.basename(path), first._draws.observed.values, known)


def _second_file(flags: Flags, saved: bool) -> Table:
    """The flags that say where a table lies belong to the first table that is read."""
    format = format_of(flags)
    if not saved:
        format = replace(format, sheet=None, skip_rows=None, header=None)
    return read_file(flags.future, format, flags.date)


def _from_table(table: Table, known: dict[str, Any], sizes: dict[str, str]) -> dict[str, Any]:
    found: dict[str, Any] = {name: size(table, text) for name, text in sizes.items()}
    for name, past in known.items():
        if name == "regressors":
            columns = pd.DataFrame(past).columns
            found[name] = pd.DataFrame({label: table.numbers(str(label)) for label in columns})
        elif name not in found and np.ndim(past):
            with_name = str(getattr(past, "name", None) or name)
            # The past one goes on if it is constant.
            if with_name in table.columns or "regressors" not in known:
                found[name] = table.numbers(with_name)
    return found


def _later_rows(past: Any, index: pd.Index) -> pd.DataFrame:
    """The rows of an input that lie beyond the series, up to the last that is filled."""
    if not isinstance(past, pd.Series | pd.DataFrame) or not index.isin(as_dates(past.index)).any():
        return pd.DataFrame()
    frame = pd.DataFrame(past).set_axis(as_dates(past.index)).sort_index()
    frame = frame[frame.index > index[-1]]
    return frame.iloc[: np.flatnonzero(frame.notna().any(axis=1)).max(initial=-1) + 1]


def _at(rows: pd.DataFrame, labels: pd.Index, name: str) -> pd.DataFrame:
    if isinstance(labels, pd.PeriodIndex) and isinstance(rows.index, pd.DatetimeIndex):
        rows = rows.to_period(labels.freq)
    found = rows.reindex(labels)
    if not (fine := found.notna().to_numpy()).all() or not fine.size:
        row, column = np.argwhere(~fine)[0] if fine.size else (0, None)
        what = f"the {name}" if column is None else repr(found.columns[column])
        first, lacking, last = labels[[0, row, -1]].astype(str)
        raise ValueError(
            f"The forecast from {first} to {last} lacks {what} at {lacking}. Give future values in "
            "rows with no value at the end of the data, or in a file named by --future."
        )
    return found


def plan(flags: Flags, data: Data, saved: bool) -> dict[str, Any]:
    """The arguments of `forecast`, checked before any sampling."""
    grid, sizes = grid_of(data.y.index)[0], given(flags, SIZES) if saved else {}
    index = grid.labels
    if not (data.known or sizes):
        refuse(flags, ["future"], "to a model without regressors, exposure or trials")
    found = {k: rows for k, v in data.known.items() if len(rows := _later_rows(v, index))}
    if flags.future is None:
        found |= {name: size(None, text) for name, text in sizes.items()}
    else:
        try:
            with noting(table := _second_file(flags, saved), "In --future: "):
                if table.index.name is None:
                    table.index = grid.following(len(table.index))[len(index) :]
                found |= _from_table(table, data.known, sizes)
        except ValueError as error:
            raise ValueError(f"In --future: {error}") from None
    frames = {name: pd.DataFrame(values) for name, values in found.items() if np.ndim(values)}
    counts = [_count(frame.index, index) for frame in frames.values()]
    steps = flags.steps or max(counts, default=0)
    if not 0 < steps <= _MOST_STEPS:
        raise ValueError(f"Say how far to forecast with --steps, from 1 to {_MOST_STEPS:,}.")
    for name, past in data.known.items():
        changing = name == "regressors" or (
            np.ndim(past) and pd.DataFrame(past).nunique().max() > 1
        )
        if changing and name not in found:
            frames[name] = pd.DataFrame()
    labels = grid.following(steps)[len(index) :]
    found |= {name: _at(frame, labels, name) for name, frame in frames.items()}
    return {"steps": steps, **found}


def _count(rows: pd.Index, index: pd.Index) -> int:
    """A second file may repeat past times. If it has no later one, `_at` is to say so."""
    if isinstance(index, pd.PeriodIndex) and isinstance(rows, pd.DatetimeIndex):
        rows = rows.to_period(index.freq)
    return max(int((~rows.isin(index)).sum()), 1)
