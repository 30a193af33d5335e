"""How far to forecast, and the regressors, exposure or trials of those times."""

import contextlib
import inspect
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.api.many.search import search_many
from smss_jax.api.search import search
from smss_jax.calendars.indexes import as_dates, grid_of
from smss_jax.cli import terminal
from smss_jax.cli.data import SIZES, Dataset, Groups, format_of, groups_of, size
from smss_jax.cli.flags import Flags, given, refuse
from smss_jax.inputs.files import FileFormat, Table, read_file
from smss_jax.results.result import Result
from smss_jax.runtime.budget import NEGLIGIBLE_BYTES
from smss_jax.runtime.limits import spare_memory
from smss_jax.specification.arguments import ObservationArguments

_MOST_STEPS = 100_000
"""That of `Result.forecast`, which would refuse more only after the fit."""

_BYTES = 96
"""The least that a forecast holds for each draw and step."""


def saved_data(result: Any, path: str) -> Dataset:
    """Return the data that a saved result was fitted to."""
    single = isinstance(result, Result)
    first = result if single else next(iter(result.equations.values()))
    arguments = first._model.request.arguments
    inputs = arguments.inputs if isinstance(arguments, ObservationArguments) else {}
    known = {"regressors" if name == "X" else name: values for name, values in inputs.items()}
    return Dataset(os.path.basename(path), first._draws.observed.values, known)


def with_next_time(index: pd.Index) -> pd.Index:
    """Return all times of a series, gaps included, and the one that follows them."""
    return grid_of(index)[0].following(1)


def _read_future(flags: Flags, format: FileFormat) -> Groups:
    """Read the tables of --future. If it lacks the columns of --by and --where, one serves all."""
    try:
        return groups_of(flags.future, format, flags)
    except ValueError as error:
        if keys := {name.casefold() for name in (*(flags.by or ()), *(flags.where or ()))}:
            with contextlib.suppress(ValueError):
                table = read_file(flags.future, format, flags.date)
                if keys.isdisjoint(map(str.casefold, table.columns)):
                    return {(): table}
        raise ValueError(f"In --future: {error}") from None


def future_tables(
    flags: Flags, notes: list[str], saved: bool = False
) -> Callable[[tuple[str, ...]], Table | None]:
    """Read --future, and return a function from a group of --by to its rows there."""
    if flags.future is None:
        return lambda _: None
    format = format_of(flags)
    if not saved:
        # The flags that say where a table lies belong to the first table that is read.
        format = replace(format, sheet=None, skip_rows=None, header=None)
    tables = _read_future(flags, format)
    said = (note for each in tables.values() if isinstance(each, Table) for note in each.notes)
    notes += [f"In --future: {note}" for note in dict.fromkeys(said)]

    def rows_of(group: tuple[str, ...]) -> Table:
        table = tables.get(group, tables.get((), "there is no row for this series. Add some."))
        if not isinstance(table, Table):
            raise ValueError(f"In --future: {table}")
        return table

    return rows_of


def future_times(times: pd.Index, index: pd.Index) -> pd.Index:
    """Return the times of --future on the series' clock. Rows without dates follow its last."""
    if times.name is None:
        return grid_of(index)[0].following(len(times))[len(index) :]
    if not (isinstance(times, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)):
        return times
    if times.tz is not None:
        return times.tz_localize(None) if index.tz is None else times.tz_convert(index.tz)
    local = times.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans:
        raise ValueError(
            f"The clock changes at {times[local.isna()][0]}. Give --time-zone, or write the times "
            "with their offsets."
        )
    return local


def from_table(table: Table, known: dict[str, Any], sizes: dict[str, str]) -> dict[str, Any]:
    """Return the future regressors, exposure or trials that a table of --future holds."""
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
    """Return the rows of an input that lie beyond the series, up to the last that is filled."""
    if not isinstance(past, pd.Series | pd.DataFrame) or not index.isin(as_dates(past.index)).any():
        return pd.DataFrame()
    frame = pd.DataFrame(past).set_axis(as_dates(past.index)).sort_index()
    frame = frame[frame.index > index[-1]]
    return frame.iloc[: np.flatnonzero(frame.notna().any(axis=1)).max(initial=-1) + 1]


def _at(rows: pd.DataFrame, labels: pd.Index, name: str) -> pd.DataFrame:
    """Return the rows of an input at the forecast's `labels`, and refuse a missing value."""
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


def _check_steps(flags: Flags, steps: int, saved: bool) -> None:
    """Refuse now a forecast that the library would refuse only once the fit is done."""
    if not 0 < steps <= _MOST_STEPS:
        raise ValueError(f"Say how far to forecast with --steps, from 1 to {_MOST_STEPS:,}.")
    usual = inspect.signature(search_many if flags.many else search).parameters
    draws = math.prod(getattr(flags, k) or usual[k].default for k in ("num_chains", "num_samples"))
    needed, room = _BYTES * draws * steps, max(spare_memory(), NEGLIGIBLE_BYTES)
    # A saved result has its own number of draws, and is refused without a wait.
    if needed > room and not saved:
        most = room // (_BYTES * draws)
        raise MemoryError(
            f"A forecast of {steps:,} steps from {draws:,} draws needs {needed / 1e9:,.1f} GB, "
            f"and {room / 1e9:.1f} GB can be spared. Lower "
            + (f"--steps to under {most:,}, or lower " if most > 1 else "")
            + "--num-samples or --num-chains."
        )


def plan(flags: Flags, data: Dataset, table: Table | None, saved: bool = False) -> dict[str, Any]:
    """Return the steps and the future values of a forecast, checked before any sampling.

    Args:
        flags: The command's flags.
        data: The series, whose known inputs may run on beyond it.
        table: The series' rows of --future.
        saved: Whether the result is a saved one, so that --exposure and --trials speak of the
            future alone.
    """
    grid, sizes = grid_of(data.y.index)[0], given(flags, SIZES) if saved else {}
    index = grid.labels
    if not (data.known or sizes):
        refuse(flags, ["future"], "to a model without regressors, exposure or trials")
    found = {k: rows for k, v in data.known.items() if len(rows := _later_rows(v, index))}
    if table is None:
        found |= {name: size(None, text) for name, text in sizes.items()}
    else:
        try:
            times = future_times(table.index, index)
            for name, values in from_table(table, data.known, sizes).items():
                found[name] = values.set_axis(times) if np.ndim(values) else values
        except ValueError as error:
            raise ValueError(f"In --future: {error}") from None
    frames = {name: pd.DataFrame(values) for name, values in found.items() if np.ndim(values)}
    counts = [_count(frame.index, index) for frame in frames.values()]
    steps = flags.steps or max(counts, default=0)
    _check_steps(flags, steps, saved)
    for name, past in data.known.items():
        needed = name == "regressors" or (np.ndim(past) and pd.DataFrame(past).nunique().max() > 1)
        if needed and name not in found:
            frames[name] = pd.DataFrame()
    try:
        labels = grid.following(steps)[len(index) :]
    except (OverflowError, ValueError) as error:
        raise ValueError(
            f"The dates cannot go on for {steps:,} steps: {str(error).rstrip('.')}. Lower --steps."
        ) from None
    found |= {name: _at(frame, labels, name) for name, frame in frames.items()}
    return {"steps": steps, **found} | ({"planned": dict(flags.planned)} if flags.planned else {})


def plan_one(flags: Flags, data: Dataset, saved: bool) -> dict[str, Any]:
    """Return the arguments of `forecast` for the only series, and print notes on --future."""
    table = future_tables(flags, [], saved)(())
    ahead = plan(flags, data, table, saved)
    for note in table.notes if table else ():
        terminal.note(f"In --future: {note}")
    return ahead


def _count(rows: pd.Index, index: pd.Index) -> int:
    """Count the rows at times that the series lacks, as at least 1.

    A second file may repeat past times. If it has no later one, `_at` is to say so.
    """
    if isinstance(index, pd.PeriodIndex) and isinstance(rows, pd.DatetimeIndex):
        rows = rows.to_period(index.freq)
    return max(int((~rows.isin(index)).sum()), 1)
