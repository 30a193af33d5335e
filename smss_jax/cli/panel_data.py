"""From a wide or a long file, or a saved result, to the series of a panel and their inputs."""

import copy
import os
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.cli import terminal
from smss_jax.cli.data import SIZES, Dataset, format_of, groups_of, source_of
from smss_jax.cli.flags import Flags, given
from smss_jax.cli.future import from_table, future_tables, future_times, plan
from smss_jax.cli.many import Group, key_parts, read_members, series_key
from smss_jax.inputs.files import Table
from smss_jax.inputs.files.cells import listed
from smss_jax.inputs.panel import PanelTable, per_series, read_panel
from smss_jax.results.panel import PanelResult
from smss_jax.specification.arguments import PanelArguments
from smss_jax.specification.panel_search import table_of


class PanelData(NamedTuple):
    """The series of a panel, with their known inputs and the notes on reading them."""

    title: str
    series: dict[Hashable, Dataset]
    table: PanelTable | None
    """The series on their grids; None for a saved model of the user's own."""
    notes: tuple[str, ...] = ()


def _common_regressors(frames: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Return the rows of all series' regressors together, which must agree where they overlap."""
    first, *others = frames
    joined = frames[first]
    for name in others:
        before, own = joined.align(frames[name], "inner")
        if (differs := ((before != own) & before.notna() & own.notna()).to_numpy()).any():
            row, column = np.argwhere(differs)[0]
            raise ValueError(
                f"The regressor {own.columns[column]!r} of {name!r} differs from that of an "
                f"earlier series at {own.index[row]}. A panel's regressors are the same for all "
                "series; 'smss-jax search' with --by gives each its own."
            )
        joined = joined.combine_first(frames[name])[joined.columns]
    return joined


def known_arguments(known: Mapping[Hashable, Mapping[str, Any]]) -> dict[str, Any]:
    """Return the `regressors`, `exposure` and `trials` of a panel, from those of each series."""
    found: dict[str, Any] = {}
    for name, own in known.items():
        for what, values in own.items():
            found.setdefault(what, {})[name] = values
    if "regressors" in found:
        found["regressors"] = _common_regressors(found["regressors"])
    return found


def read_panel_data(flags: Flags) -> PanelData:
    """Read the series of the file, and print its notes. A fault in one series stops them all."""
    members, notes = read_members(flags)
    if len(members) < 2:
        raise ValueError(
            f"A panel needs two series or more, and {source_of(flags)} gives one. Name the column "
            "that tells them apart with --by, or each one with --column; or use 'smss-jax search'."
        )
    series: dict[Hashable, Dataset] = {}
    for name, (_, data) in members.items():
        if isinstance(data, ValueError):
            raise ValueError(f"In the series {name!r}: {data}")
        # A file states no frequency, so that of each series is read from its values.
        y = data.y.set_axis(pd.Index(list(data.y.index), name=data.y.index.name))
        series[name] = data._replace(y=y)
        # One series' last rows are no future while others go on.
        notes += [f"In {name}: {note}" for note in data.notes if not note.endswith("the future.")]
    for note in notes:
        terminal.note(note)
    table = read_panel({name: own.y for name, own in series.items()}, dated_at=flags.dated_at)
    return PanelData(f"{listed(members, 5)}, from {source_of(flags)}", series, table, tuple(notes))


def saved_panel_data(result: PanelResult, path: str) -> PanelData:
    """Return the data that a saved panel was fitted to."""
    title, request = os.path.basename(path), result._model.request
    if request.entry_point.name != "search_panel":
        return PanelData(title, {}, None)
    searched = request.narrowed(PanelArguments)
    table, arguments, series = table_of(searched), searched.arguments, {}
    sizes = {what: per_series(whole, table, what) for what, whole in arguments.sizes.items()}
    for name, y in table.series.items():
        known = {} if arguments.regressors is None else {"regressors": arguments.regressors}
        for what, each in sizes.items():
            whole = arguments.sizes[what]
            own = whole.get(name) if isinstance(whole, Mapping | pd.DataFrame) else whole
            # A series as it was given has its column's name, and any rows of the future.
            plain = isinstance(own, pd.Series) and own.index.nlevels == 1
            known[what] = own if plain else each[name]
            if isinstance(whole, str):
                known[what] = known[what].rename(whole)
        series[name] = Dataset(title, y, {k: v for k, v in known.items() if v is not None})
    return PanelData(title, series, table)


def plan_panel(flags: Flags, data: PanelData, saved: bool) -> dict[str, Any]:
    """Return the arguments of `PanelResult.forecast`, checked before any sampling."""
    table, options = data.table, given(flags, ["total", "interval", "seed"])
    if table is None:
        return {"steps": flags.steps, **options}
    if flags.total and (coarse := [name for name, span in table.spans.items() if span > 1]):
        raise ValueError(f"--total needs one frequency, and {coarse[0]!r} has a lower one.")
    if flags.total and "total" in data.series:
        raise ValueError("A series is called 'total', so --total cannot be. Rename it.")
    notes, flags, ahead = list[str](), copy.copy(flags), {}
    rows_of, steps = future_tables(flags, notes, saved), flags.steps
    for name in sorted(data.series, key=table.spans.__getitem__):
        own, span = data.series[name]._replace(y=table.series[name]), table.spans[name]
        flags.steps = steps
        if span > 1:
            flags.steps = len(range(table.firsts[name], len(table.index) + steps, span))
            flags.steps = max(flags.steps - len(own.y), 1)
        try:
            ahead[name] = plan(flags, own, rows_of(_group_of(name, flags)), saved)
        except ValueError as error:
            whose = f"In the series {name!r}: " * bool(own.known.keys() & SIZES)
            raise ValueError(f"{whose}{error}") from None
        own_steps = ahead[name].pop("steps")
        if planned_sizes := ahead[name].pop("planned", None):
            options = options | {"planned": planned_sizes}
        steps = steps or own_steps
    # If one series has future sizes, those of the others go on from their last.
    for what in {what for own in ahead.values() for what in own} & set(SIZES):
        for name, planned in ahead.items():
            past = data.series[name].known.get(what, 1.0)
            planned.setdefault(what, pd.Series(past).dropna().iloc[-1])
    for note in notes:
        terminal.note(note)
    return {"steps": steps, **known_arguments(ahead), **options}


def _group_of(name: Hashable, flags: Flags) -> Group:
    """Return the values in the columns of --by with which the name of a series begins."""
    if not flags.by or (len(flags.by) == 1 and not (flags.all_columns or (flags.column or [])[1:])):
        return (str(name),) * bool(flags.by)
    return key_parts(str(name))[: len(flags.by)]


def _columns_of(
    group: Group, table: Table, flags: Flags, data: PanelData
) -> dict[Hashable, str | None]:
    """Return the saved series that a table of new rows has, each with its column or None."""
    names = {str(name): name for name in data.series}
    if group and series_key(group) in names:
        return {names[series_key(group)]: flags.column[0] if flags.column else None}
    columns = [table.value_column(each) for each in flags.column or ()] or table.columns
    keys = {series_key((*group, column)): column for column in columns}
    strays = [key for key in keys if key not in names]
    if len(strays) == len(keys) or (strays and flags.column):
        what = repr(series_key(group)) if group else listed(strays)
        raise ValueError(
            f"The saved panel has the series {listed(names)}, and not {what}. Name the columns as "
            "they were, and give a long table the --by of its fit. A new series needs a new fit."
        )
    return {names[key]: column for key, column in keys.items() if key in names}


def new_rows(flags: Flags, data: PanelData) -> dict[str, Any]:
    """Return the arguments of `PanelResult.update` that the file NEW holds."""
    new, known, notes = {}, {}, list[str]()
    for group, table in groups_of(flags.new, format_of(flags), flags).items():
        if not isinstance(table, Table):
            raise ValueError(f"In the series {series_key(group)!r}: {table}")
        for name, column in _columns_of(group, table, flags, data).items():
            past = data.series[name]
            times = future_times(table.index, past.y.index)
            own = from_table(table, past.known, given(flags, SIZES))
            taken = [str(k) for each in own.values() if np.ndim(each) for k in pd.DataFrame(each)]
            new[name] = table.numbers(table.value_column(column, taken)).set_axis(times)
            known[name] = {k: v.set_axis(times) if np.ndim(v) else v for k, v in own.items()}
        notes += table.notes
    for note in dict.fromkeys(notes):
        terminal.note(note)
    return {"new": new, **known_arguments(known)}
