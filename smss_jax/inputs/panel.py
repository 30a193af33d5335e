"""Several related series as users bring them, on one time grid."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.indexes import DatedAt, as_dates
from smss_jax.inputs.common_grid import Rows, common_grid
from smss_jax.inputs.many import read_many
from smss_jax.inputs.series import as_frame, as_numbers


class PanelTable(NamedTuple):
    """Several series, each on its own regular grid, and the finest grid, which covers them all.

    Row r of a series covers the `span` positions of `index` that end at `first + span * r`.
    """

    series: dict[Hashable, pd.Series]
    """Floats with NaN in gaps. Those of the finest frequency are on `index` itself."""
    index: pd.Index
    spans: dict[Hashable, int]
    """How many steps of `index` each period of a series lasts."""
    firsts: dict[Hashable, int]
    """The position in `index` of the last time of each series' first period."""
    notes: tuple[str, ...] = ()
    """What was guessed about frequencies, in sentences for the summary."""
    rows: Mapping[Hashable, pd.Series] = {}
    """For each of the user's rows of a series, by label, the position of its value, or -1."""
    long: pd.DataFrame | None = None
    """The other columns of a long table, indexed by series and time."""


def _indexed(table: Any, **named: Hashable | None) -> tuple[Any, pd.DataFrame | None]:
    """Return a table indexed by the named columns, and a long table's other columns."""
    named = {argument: name for argument, name in named.items() if name is not None}
    if not named:
        return table, None
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{next(iter(named))}= names a column of a DataFrame, and the data is a "
            f"{type(table).__name__}. Leave it out."
        )
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has two columns called {twice!r}. Rename one.")
    if levels := [n for n in table.index.names if n in named.values() and n not in table]:
        table = table.reset_index(levels)
    for argument, name in named.items():
        if name not in table:
            raise ValueError(f"{argument}={name!r} is not among the columns {list(table)}.")
    if len(set(named.values())) < len(named):
        raise ValueError(f"series, time and value must name different columns, not {named}.")
    if "time" in named:
        table = table.set_index(named["time"])
        table = table.sort_index(kind="stable") if table.index.dtype.kind in "iuf" else table
    if "series" not in named:
        if "value" in named:
            raise ValueError("value= is for a long table. Name its column of keys with series=.")
        return table, None
    if "time" not in named and table.index.dtype.kind in "iu" and table.index.is_unique:
        raise ValueError("A long table needs a column of times. Name it with time=.")
    table = table.set_index(named["series"], append=True).swaplevel()
    if "value" not in named and table.shape[1] != 1:
        raise ValueError(f"Say with value= which of the columns {list(table)} holds the values.")
    value = named.get("value", table.columns[0])
    return table[value], table.drop(columns=[value])


def _columns(data: Any) -> dict[Hashable, pd.Series]:
    """Return each series by its name, with all of its rows."""
    if isinstance(data, np.ndarray | list | tuple) or hasattr(data, "__array_namespace__"):
        data = as_frame(data)
    if isinstance(data, pd.Series) and data.index.nlevels == 1:
        data = data.to_frame()
    if isinstance(data, pd.DataFrame) and data.index.nlevels > 1 and data.shape[1] == 1:
        data = data.iloc[:, 0]
    given = read_many(data)
    if len(given) < 2:
        raise ValueError(
            f"A panel needs two series or more, and there is only {next(iter(given))!r}. Use "
            "search for one series; for a long table, name its columns with series=, time= and "
            "value=."
        )
    if isinstance(data, pd.DataFrame):
        return dict(data.items())
    columns = {}
    for name, own in given.items():
        frame = as_frame(pd.Series(own) if isinstance(own, dict) or np.ndim(own) == 0 else own)
        if frame.shape[1] != 1:
            raise ValueError(f"The series {name!r} has {frame.shape[1]} columns. Pick one.")
        columns[name] = frame.iloc[:, 0]
    for name, own in given.items():
        longest = max(map(len, columns.values()))
        if not isinstance(own, pd.Series | pd.DataFrame | dict) and len(columns[name]) < longest:
            raise ValueError(
                f"The series {name!r} has no index and {len(columns[name])} values, where another "
                f"has {longest}. Pad it with NaN, or give each series an index."
            )
    return columns


def _checked(name: Hashable, column: pd.Series) -> pd.Series:
    """Return a series as floats on distinct labels, or refuse it by name."""
    what, index = f"The series {name!r}", as_dates(column.index.to_flat_index())
    if index.hasnans:
        raise ValueError(f"{what} has a row with no time. Fill it in, or drop that row.")
    try:
        values = as_numbers(column, what)
    except ValueError as error:
        if index.has_duplicates or pd.to_numeric(column.astype(object), "coerce").isna().all():
            hint = "If the column holds times or keys, name it with time= or series=."
            raise ValueError(f"{error} {hint}") from None
        raise
    if index.has_duplicates:
        raise ValueError(
            f"{what} has two rows for {index[index.duplicated()][0]}. Keep one value for each "
            "time; if the table is long, name its columns with series=, time= and value=."
        )
    if np.isnan(values).all():
        raise ValueError(f"{what} has no values. Leave it out.")
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{what} is infinite at {index[infinite.argmax()]}. Correct the value, or mark it as "
            "missing with NaN."
        )
    return pd.Series(values, index)


def _clock(index: pd.Index) -> str:
    """Return in words what kind of times an index holds. Series must agree in it."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return "numbers for times" if index.dtype.kind in "iuf" else "labels that are not dates"
    zone = getattr(index, "tz", None)
    return "dates without a time zone" if zone is None else f"dates in the time zone {zone}"


def _check_clocks(columns: dict[Hashable, pd.Series]) -> None:
    """Refuse dated series beside undated ones, and series in different time zones."""
    (first, clock), *others = ((name, _clock(own.index)) for name, own in columns.items())
    for name, other in others:
        if other != clock:
            zones = other.startswith("dates") and clock.startswith("dates")
            remedy = "one zone, with tz_localize or tz_convert" if zones else "one kind of index"
            raise ValueError(
                f"The series {name!r} has {other}, and {first!r} has {clock}. Give them {remedy}."
            )


def read_panel(
    Y: Any,
    *,
    series: Hashable | None = None,
    time: Hashable | None = None,
    value: Hashable | None = None,
    dated_at: DatedAt = None,
    calendar: Calendar | None = None,
) -> PanelTable:
    """Read several series onto the grid of the finest of them.

    A series in a mapping has the frequency that its `PeriodIndex` or `freq` states. Any other is
    quarterly, half-yearly, yearly or weekly beside finer ones if its values are spaced so, and are
    too many for that to be an accident of gaps. Each such guess gets a note.

    Args:
        Y: A DataFrame or an array with a column for each series, a mapping from names to series,
            a long table, or `table.set_index([key, date])[value]` as for `search_many`.
        series: The column of a long table that says which series a row belongs to.
        time: The column of times, in a long or a wide table. By default the index holds them.
        value: The column of a long table that holds the values, if it has several others.
        dated_at: Whether a date is the "start" or the "end" of its period; None reads the dates.
        calendar: The rules by which dates are read.
    """
    data, long = _indexed(Y, series=series, time=time, value=value)
    columns = {name: _checked(name, own) for name, own in _columns(data).items()}
    _check_clocks(columns)
    rows = {}
    for name, own in columns.items():
        stated = isinstance(data, Mapping) and getattr(own.index, "freq", None) is not None
        rows[name] = Rows(own.index, own.notna().to_numpy(), stated)
    timeline = functools.partial((calendar or Calendar()).timeline, dated_at=dated_at)
    index, placed, notes = common_grid(rows, timeline, dated_at is None)
    on_grids = {}
    for name, own in placed.items():
        values, seen = np.full(len(own.labels), np.nan), rows[name].seen
        values[own.places[seen]] = columns[name].to_numpy()[seen]
        on_grids[name] = pd.Series(values, own.labels, name=name)
    return PanelTable(
        on_grids,
        index,
        spans={name: own.span for name, own in placed.items()},
        firsts={name: own.first for name, own in placed.items()},
        notes=tuple(notes),
        rows={name: pd.Series(own.places, rows[name].labels) for name, own in placed.items()},
        long=long,
    )


def _beside(given: Any, table: PanelTable, name: Hashable, what: str) -> Any:
    """Return one number as it is, and a value for each row on the grid of the series `name`."""
    if given is None or (np.ndim(given) == 0 and not isinstance(given, dict)):
        return given
    own, rows, what = table.series[name], table.rows[name], f"{what} of {name!r}"
    labelled = isinstance(given, pd.Series | dict)
    column = pd.Series(given if labelled else np.asarray(given))
    if not labelled and len(column) != len(rows):
        raise ValueError(
            f"{what} has {len(column)} values for {len(rows)} rows. Give one for each row, or a "
            "Series with their labels."
        )
    labels = as_dates(column.index) if labelled else rows.index
    if labels.has_duplicates:
        raise ValueError(f"{what} has two rows for {labels[labels.duplicated()][0]}. Keep one.")
    # The last entry is what a label that is not found reads.
    values = np.append(as_numbers(column, what), np.nan)
    placed, found = values[labels.get_indexer(own.index)], labels.get_indexer(rows.index)
    matched = (rows.to_numpy() >= 0) & (found >= 0)
    placed[rows.to_numpy()[matched]] = values[found[matched]]
    if (lacking := np.isnan(placed) & own.notna().to_numpy()).any():
        raise ValueError(
            f"{what} is missing at {own.index[lacking.argmax()]}, where the series has a value. "
            "Fill it in, on the labels of the series."
        )
    return pd.Series(placed, own.index)


def per_series(given: Any, table: PanelTable, what: str) -> dict[Hashable, Any]:
    """Return an argument such as `exposure` for each series, as `search` would take it.

    Args:
        given: None, one number or one series for all; a table, an array or a mapping with an entry
            for each series; or the name of a column of the long table. A series that a mapping
            leaves out gets None.
        table: The panel.
        what: The argument's name, for errors.
    """
    names = list(table.series)
    if isinstance(given, str):
        if table.long is None or given not in table.long:
            others = [] if table.long is None else list(table.long)
            raise ValueError(
                f"{what}={given!r} must name a further column of a long table, and those are "
                f"{others}. Otherwise give the values, with a column for each series."
            )
        given = table.long[given]
    if isinstance(given, pd.Series) and given.index.nlevels > 1:
        given = {name: own for name, own in read_many(given).items() if name in names}
    elif isinstance(given, pd.DataFrame):
        if lacking := [name for name in names if list(given).count(name) != 1]:
            raise ValueError(f"{what} needs exactly one column for the series {lacking[0]!r}.")
        given = {name: given[name] for name in names}
    elif not isinstance(given, Mapping) and np.ndim(given) > 1:
        if np.shape(given)[1:] != (len(names),):
            raise ValueError(
                f"{what} has shape {np.shape(given)}. Give it a row for each time and a column for "
                f"each of the {len(names)} series."
            )
        given = dict(zip(names, np.asarray(given).T, strict=True))
    if not isinstance(given, Mapping):
        given = dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{what} is given for {unknown[0]!r}, which is none of the series {names}."
        )
    return {name: _beside(given.get(name), table, name, what) for name in names}


def with_absent_dates(regressors: Any, table: PanelTable) -> Any:
    """Return labelled regressors with interpolated rows at the dates that all series lack.

    Those rows do not enter the likelihood. Regressors without labels are returned as they are.
    """
    if not isinstance(regressors, pd.Series | pd.DataFrame):
        return regressors
    frame = pd.DataFrame(regressors).set_axis(as_dates(regressors.index))
    finest = [own for name, own in table.series.items() if table.spans[name] == 1]
    absent = table.index[np.isnan(finest).all(0) & ~table.index.isin(frame.index)]
    if not len(absent) or frame.index.has_duplicates or not table.index.isin(frame.index).any():
        return regressors
    numbers = {k: as_numbers(own, f"The regressor {k!r}") for k, own in frame.items()}
    whole = pd.DataFrame(numbers, frame.index).reindex(frame.index.append(absent).sort_values())
    filled = whole.reset_index(drop=True).interpolate(limit_direction="both").set_axis(whole.index)
    whole.loc[absent] = filled.loc[absent]
    return whole
