"""The request of a search of several series, with further observations."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.inputs.many import read_many
from smss_jax.inputs.panel import PanelTable, per_series
from smss_jax.inputs.series import as_numbers
from smss_jax.specification.arguments import PanelArguments
from smss_jax.specification.extension import Extension, labels_like, longer_input
from smss_jax.specification.panel_search import table_of
from smss_jax.specification.request import Request

Columns = dict[Hashable, pd.Series]


def _as_given(table: PanelTable) -> Columns:
    """Return each series under the labels that the user gave it."""
    # An empty row has the position -1.
    padded = {name: np.append(own.to_numpy(), np.nan) for name, own in table.series.items()}
    return {k: pd.Series(padded[k][rows.to_numpy()], rows.index) for k, rows in table.rows.items()}


def _by_position(new: Any, table: PanelTable, request: Request[PanelArguments]) -> pd.DataFrame:
    """Label the rows of an array with the times that follow the panel's."""
    values, names = np.atleast_2d(np.array(new, object)), list(table.series)
    if values.ndim > 2 or values.shape[1] != len(names) or max(table.spans.values()) > 1:
        raise ValueError(
            f"An array of new values needs a column for each of the {len(names)} series, which "
            f"must have one frequency; it has the shape {np.shape(new)}. Otherwise give a table "
            "with names and dates."
        )
    grid = request.calendar.timeline(table.index, request.arguments.dated_at).grid
    labels = grid.following(len(values))[len(table.index) :]
    return pd.DataFrame(values, labels, pd.Index(names, tupleize_cols=False))


def _read_new(
    new: Any, table: PanelTable, request: Request[PanelArguments]
) -> tuple[Mapping[Hashable, Any], pd.DataFrame | None]:
    """Return the new values by series, and the further columns of a long table."""
    series, time, value = request.arguments.series, request.arguments.time, request.arguments.value
    if isinstance(new, pd.Series) and all(name in table.series for name in new.index):
        # It is one row of a wide table.
        row = new.to_frame().T
        new = row if new.name is not None else row.reindex(columns=list(table.series)).to_numpy()
    if not isinstance(new, pd.DataFrame | pd.Series | Mapping):
        new = _by_position(new, table, request)
    if isinstance(new, pd.DataFrame):
        named = [key for key in (series, time) if key is not None]
        new = new.reset_index([k for k in named if k in new.index.names and k not in new])
        new = new.set_index(time) if time is not None and time in new else new
        if series is not None and series in new:
            new = new.set_index(series, append=True).swaplevel()
        if new.index.nlevels > 1:
            value = new.columns[0] if value is None and new.shape[1] == 1 else value
            if value not in new:
                raise ValueError(f"The new rows need one column of values, but have {list(new)}.")
            return read_many(new[value]), new.drop(columns=[value])
    return read_many(new), None


def _new_column(name: Hashable, given: Any, old: pd.Series) -> pd.Series:
    """Return the values of a series that are new, or refuse any that contradict the old ones."""
    what = f"The new values of {name!r}"
    if not isinstance(given, pd.Series | dict):
        raise TypeError(f"{what} need their times. Give them as a Series.")
    given = pd.Series(given)
    column = pd.Series(as_numbers(given, what), labels_like(given.index, old.index)).dropna()
    if not len(column):
        return old[:0]
    if column.index.has_duplicates:
        raise ValueError(f"{what} have two rows for {column.index[column.index.duplicated()][0]}.")
    kinds = (
        each.dtype if isinstance(each, pd.PeriodIndex) else each.dtype.kind in "M"
        for each in (column.index, old.index)
    )
    if len(set(kinds)) > 1:
        raise ValueError(
            f"{what} have labels such as {column.index[0]!r}, and the series has "
            f"{old.index[-1]!r}. Label them as the series is."
        )
    before = old.reindex(column.index)
    if (differs := before.notna() & ~np.isclose(before, column, 1e-9, 0)).any():
        raise ValueError(
            f"{what} have {differs.idxmax()}, where the result was fitted to another. An update "
            "only adds values: after a revision, fit again."
        )
    return column[before.isna()]


def _joined(name: Hashable, old: pd.Series, new: pd.Series, stated: bool) -> pd.Series:
    """Return a series with its new values. A frequency that its index `stated` stays."""
    if not len(new):
        return old
    both = pd.concat([old[~old.index.isin(new.index)], new])
    if isinstance(both.index, pd.DatetimeIndex | pd.PeriodIndex) or both.index.dtype.kind in "iuf":
        both = both.sort_index()
    if isinstance(old.index, pd.DatetimeIndex) and old.index.freq is not None:
        ruled = both.asfreq(old.index.freq)
        if stated and len(stray := new.index.difference(ruled.index)):
            raise ValueError(f"The new value of {name!r} at {stray[0]} is at none of its times.")
        both = ruled if new.index.isin(ruled.index).all() else both
    return both


def _check_grids(old: PanelTable, now: PanelTable) -> None:
    """Refuse new values that change the times which the series had."""
    for name in sorted(old.series, key=lambda name: old.spans[name] == now.spans[name]):
        before, after = old.series[name].index, now.series[name].index
        if old.spans[name] != now.spans[name] or not before.equals(after[: len(before)]):
            raise ValueError(
                f"With the new values, {name!r} has other times than it was fitted to, {before[0]} "
                f"to {before[-1]}. An update takes values on the same grid, and none before its "
                "start. Correct their dates, or fit again."
            )


def _longer_sizes(what: str, past: Any, given: Any, old: PanelTable, fresh: PanelTable) -> dict:
    """Return each series' exposure or trials, on a grid that has the `fresh` values."""
    before, later = per_series(past, old, what), per_series(given, fresh, what)
    if given is None and isinstance(past, str | pd.Series | pd.DataFrame | Mapping):
        # The fit's own argument may reach beyond its data, or name a column of the new rows too.
        with contextlib.suppress(ValueError):
            later = per_series(past, fresh, what)
    found = {}
    for name, own in before.items():
        new, values = later[name], fresh.series[name]
        if own is None and new is not None and given is not None and np.ndim(given) > 0:
            raise ValueError(f"The series {name!r} was fitted without {what}. Leave it out.")
        if own is None or (np.ndim(own) == 0 and np.ndim(new) == 0 and new in (None, own)):
            found[name] = own
            continue
        own = pd.Series(own, old.series[name].index, float)
        if new is None and values.notna().any():
            if (known := own[old.series[name].notna()]).nunique() > 1:
                raise ValueError(
                    f"The update needs the {what} of {name!r} at its new times. Pass them as "
                    f"{what}=."
                )
            new = known.iloc[0]
        own = own.reindex(values.index).mask(values.notna(), np.nan if new is None else new)
        # Any value will do in a gap, but a forecast needs one.
        found[name] = own.ffill().bfill()
    return found


def extend_panel_search(
    request: Request[PanelArguments], new: Any, future: Mapping[str, Any]
) -> Extension:
    """Extend a request of `search_panel`. It has no steps if the new values only fill gaps."""
    arguments, old = request.arguments, table_of(request)
    (given, long), columns = _read_new(new, old, request), _as_given(old)
    if unknown := [name for name in given if name not in columns]:
        raise ValueError(
            f"The new values have the series {unknown[0]!r}, which the fit lacks. To add a series, "
            "fit again; a long table needs the columns that the fit had."
        )
    added = {name: _new_column(name, own, columns[name]) for name, own in given.items()}
    if not any(map(len, added.values())):
        raise ValueError("All the values are in the fit already, so there is nothing to update.")
    stated = isinstance(arguments.Y, Mapping)
    columns |= {name: _joined(name, columns[name], own, stated) for name, own in added.items()}
    # In a mapping, the index of each series would state a frequency for it.
    wide = not stated and len({type(own.index.dtype) for own in columns.values()}) == 1
    Y: Any = columns
    if wide:
        frame = pd.DataFrame(dict(enumerate(columns.values())))
        Y = frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)
    arguments = replace(arguments, Y=Y, series=None, time=None, value=None)
    _check_grids(old, now := table_of(replace(request, arguments=arguments)))

    if stray := [name for name in future if name not in arguments.inputs]:
        raise TypeError(f"This model takes no new values of {stray}. Leave them out.")
    only_new = {
        k: own.mask(old.series[k].reindex(own.index).notna()) for k, own in now.series.items()
    }
    rows = {
        k: own.reindex(added[k].index) if k in added else own[:0] for k, own in now.rows.items()
    }
    fresh, ahead = now._replace(series=only_new, rows=rows, long=long), now.index[len(old.index) :]
    known: dict[str, Any] = {}
    longer: dict[str, Any] = {}
    for what, past in arguments.inputs.items():
        values = future.get(what)
        if what != "regressors":
            longer[what] = sizes = _longer_sizes(what, past, values, old, fresh)
            known[what] = {
                name: own.iloc[len(old.series[name]) :] if np.ndim(own) else own
                for name, own in sizes.items()
            }
        elif len(ahead):
            longer[what] = known[what] = longer_input(what, past, values, old.index, ahead, True)
    return Extension(replace(request, arguments=replace(arguments, **longer)), len(ahead), known)
