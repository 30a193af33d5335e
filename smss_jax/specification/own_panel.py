"""Run a user's model of several series for more times, with gaps there or with further values."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.conventions import Calendar
from smss_jax.specification.job import series_index
from smss_jax.specification.own_model import CallArguments, following, joined
from smss_jax.specification.panel_arguments import Argument, Use, arguments_by_row, find_use, put
from smss_jax.specification.window import Window
from smss_jax.tracing.panel.running import Runner
from smss_jax.tracing.panel.splitting import table_columns
from smss_jax.tracing.panel.traced import TracedPanel
from smss_jax.tracing.recording import Call


class Update(NamedTuple):
    """A model with further observations, and what a forecast of those needs."""

    call: Call
    steps: int
    future: dict[str, Any]


def _days(index: pd.Index) -> float:
    """Return the usual distance between dates, or NaN for other labels."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return np.nan
    return float(np.median((dates[1:] - dates[:-1]) / pd.Timedelta(days=1)))


class _Lengths:
    """The lengths of a model's grids and sites, and how they grow."""

    def __init__(self, call: Call, traced: TracedPanel) -> None:
        self.call, self.traced = call, traced
        self.sites = Runner(call)({}, 0).record.sites
        finest = max(traced.shared or traced.series, key=lambda piece: piece.traced.layout.length)
        self.finest, unit = finest.traced.layout.length, _days(series_index(finest.traced))
        self.periods = {self.finest: 1}
        """For each length, how many of the finest times one of its rows lasts."""
        self.tables: dict[int, np.ndarray] = {}
        """For the length of each long table, the time of each of its rows; -1 if it has none."""
        for number, piece in enumerate(traced.series):
            member, layout = traced.member(number), piece.traced.layout
            ratio = np.nan_to_num(_days(series_index(piece.traced)) / unit, nan=1)
            if member.links and layout.length > 1:
                ratio = np.median(np.diff(member.times))
            period = self.periods.setdefault(layout.length, max(round(ratio), 1))
            assert piece.rows is not None
            times, shape = (
                np.flatnonzero(piece.rows >= 0),
                np.shape(self.sites[layout.observed].value),
            )
            if piece.in_table:
                self.tables.setdefault(shape[0], np.full(shape[0], -1))[piece.rows[times]] = times
            elif len(times) < layout.length:
                step = np.median(np.diff(times)) if len(times) > 1 else 1
                self.periods.setdefault(len(times), period * round(step))
        for length in self.tables.keys() & self.periods.keys():
            self.periods.pop(length)

    @property
    def known(self) -> list[int]:
        return [*self.periods, *self.tables]

    def further(self, steps: int) -> dict[int, int]:
        """Return for each length of a grid the whole periods that these steps complete."""
        return {
            length: (steps + (self.finest % period) * (self.finest // period == length)) // period
            for length, period in self.periods.items()
        }

    def table_steps(self, length: int, longer: Call, count: int) -> int:
        """Return how many times a table's further rows add, by a column that holds the time."""
        times = self.tables[length]
        for column in table_columns(longer, length + count):
            codes = pd.factorize(column, sort=True)[0] if column.dtype.kind != "O" else None
            values = column.to_numpy() if column.dtype.kind in "iu" else codes
            ranks = np.unique(times[times >= 0], return_inverse=True)[1]
            if values is not None and np.array_equal(codes[:length][times >= 0], ranks):  # type: ignore[index]
                return int(values.max() - values[:length].max())
        raise ValueError(
            "The further rows of a long table need later times than it has. Pass the model the "
            "time of each row as an argument, and give its further values by that name."
        )


def _table_rows(argument: Argument, given: Any, count: int, observed: bool) -> Any:
    """Return an argument of a long table with further rows, which are matched by position."""
    past, labelled = argument.value, pd.Series | pd.DataFrame
    if isinstance(past, pd.Index):
        return past.append(pd.Index(given))
    rows = given.reset_index(drop=True) if isinstance(given, labelled) else given
    if isinstance(past, pd.DataFrame) and isinstance(rows, Mapping):
        rows = pd.DataFrame({key: np.asarray(column) for key, column in rows.items()})
    index = pd.RangeIndex(len(past) + count)
    whole = joined(argument.label, past, rows, index, observed)
    # Integers label nothing, but dates or keys may be what the model reads.
    if isinstance(past, labelled) and isinstance(given, labelled):
        return (
            whole
            if past.index.dtype.kind in "iu"
            else whole.set_axis(past.index.append(given.index))
        )
    return whole


def _count(given: Any) -> int:
    """Return the number of rows in some further values; zero for one number, or for none."""
    if isinstance(given, Mapping):
        return max(map(_count, given.values()), default=0)
    return len(given) if np.ndim(given) else 0


def _table_counts(lengths: _Lengths, found: list[Argument], future: Mapping) -> dict[int, int]:
    """Return the number of further rows of each long table."""
    counts = {}
    for length in lengths.tables:
        own = [each for each in found if len(each.value) == length]
        given = {each.label: n for each in own if (n := _count(each.given(future)))}
        if len(set(given.values())) != 1:
            raise ValueError(
                "A long table is continued by its further rows, with one for each series and time. "
                f"Of {[each.name for each in own]}, pass by name those that say which they are"
                + (f", with as many rows each, not {given}." if given else ".")
            )
        counts[length] = next(iter(given.values()))
    return counts


def _continued(
    lengths: _Lengths, steps: int, future: Mapping[str, Any], calendar: Calendar, observed: bool
) -> Call:
    """Return the call with further rows in its arguments, and with its lengths raised."""
    call, arguments = lengths.call, CallArguments(lengths.call)
    found = arguments_by_row(call, lengths.known)
    Window(future=future).check_names(list(dict.fromkeys(each.name for each in found)))
    counts, changes = lengths.further(steps) | _table_counts(lengths, found, future), {}
    for name, value in arguments.values.items():
        if isinstance(value, numbers.Integral) and int(value) in counts:
            changes[name] = int(value) + counts[int(value)]
    for argument in found:
        past, given, count = argument.value, argument.given(future), counts[len(argument.value)]
        in_table = len(past) in lengths.tables
        if not count:
            continue
        if isinstance(past, pd.Index) and given is None and not in_table:
            longer = following(past, count, calendar)
        else:
            for part in argument.missing(given):
                if find_use(call, lengths.traced, argument, part) is Use.NEEDED:
                    what = f"the column {part!r} of " * (part is not None) + repr(argument.label)
                    raise ValueError(
                        f"The further times need the values of {what}. Pass them as "
                        f"{argument.name}=."
                    )
            index = getattr(past, "index", None)
            index = index if isinstance(index, pd.Index) else pd.RangeIndex(len(past))
            if in_table:
                longer = _table_rows(argument, given, count, observed)
            else:
                longer = joined(
                    argument.label, past, given, following(index, count, calendar), observed
                )
        changes[argument.name] = put(
            changes.get(argument.name, arguments.values[argument.name]), argument, longer
        )
    return arguments.changed(changes)


def _whole_periods(
    lengths: _Lengths, steps: int, future: Mapping[str, Any], calendar: Calendar, observed: bool
) -> Call:
    """Continue a call, or refuse steps that leave the model a part of a period which it sums."""
    call, period = (
        _continued(lengths, steps, future, calendar, observed),
        math.lcm(*lengths.periods.values()),
    )
    if steps % period:
        try:
            Runner(call)({}, 0)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The model cannot run for {steps} more times, which leave a part of a period of "
                f"{period}. Use a multiple of {period}, or let it sum only whole periods."
            ) from error
    return call


def longer_call(
    call: Call, traced: TracedPanel, steps: int, future: Mapping[str, Any], calendar: Calendar
) -> Call:
    """Return the call for `steps` more of the finest times, at which the series have gaps.

    Each argument with a row for each time is continued, by its `future` values or by NaN, and each
    integer that equals a length is raised. A coarser series gets the periods that they complete.
    """
    lengths = _Lengths(call, traced)
    longer = _whole_periods(lengths, steps, future, calendar, False)
    counts = _table_counts(lengths, arguments_by_row(call, lengths.known), future)
    for length, count in counts.items():
        if (added := lengths.table_steps(length, longer, count)) != steps:
            raise ValueError(
                f"The further rows of the long table reach {added} times ahead, and the forecast "
                f"has {steps} steps. Give a row for each series and step."
            )
    return longer


def _after_overlap(argument: Argument, given: Any) -> tuple[Any, Any]:
    """Return a labelled series with late values in its gaps, and the values that follow it."""
    past, labelled = argument.value, pd.Series | pd.DataFrame
    if isinstance(past, pd.DataFrame) and isinstance(given, Mapping):
        given = pd.DataFrame(given)
    if not (isinstance(past, labelled) and isinstance(given, labelled)):
        return past, given
    if given.index.equals(pd.RangeIndex(len(given))) and len(given) <= len(past):
        return past, given
    again = given[given.index.isin(past.index)].reindex_like(past)
    if (revised := (again.notna() & past.notna() & (again != past)).to_numpy()).any():
        raise ValueError(
            f"The value of {argument.label!r} at {past.index[np.argwhere(revised)[0, 0]]} differs "
            "from the fitted one. To revise values, fit the model again."
        )
    return past.fillna(again), given[~given.index.isin(past.index)]


def update_of(
    call: Call, traced: TracedPanel, new: Any, future: Mapping[str, Any], calendar: Calendar
) -> Update:
    """Return the call with further observations, and the steps and values that forecast them.

    `new` holds the values of the one argument of data, or maps the names of several to theirs.
    """
    lengths = _Lengths(call, traced)
    found, arguments = arguments_by_row(call, lengths.known), CallArguments(call)
    uses = {
        each.label: {part: find_use(call, traced, each, part) for part in each.missing(None)}
        for each in found
    }
    data = [each for each in found if Use.DATA in uses[each.label].values()]
    names, future = list(dict.fromkeys(each.name for each in data)), dict(future)
    if isinstance(new, Mapping) and new and set(new) <= set(arguments.values):
        future |= new
    elif new is not None and len(names) == 1:
        future[names[0]] = new
    if not any(name in future for name in names):
        raise ValueError(
            f"The model's arguments of data are {names}. Pass it the series as arguments, and give "
            "the further values as a mapping from those names."
        )
    steps, filled, known = 0, dict[str, Any](), dict(future)
    for each in (each for each in data if each.given(future) is not None):
        given, length = each.given(future), len(each.value)
        if length in lengths.periods:
            past, given = _after_overlap(each, given)
            filled[each.name] = put(filled.get(each.name, arguments.values[each.name]), each, past)
            future[each.name] = put(future[each.name], each, given)
            period = lengths.periods[length]
            begun = (lengths.finest % period) * (lengths.finest // period == length)
            steps = max(steps, _count(given) * period - begun)
        others = [part for part, use in uses[each.label].items() if use is Use.NEEDED]
        known[each.name] = put(
            known[each.name], each, pd.DataFrame(given).filter(others) if others else None
        )
    lengths.call = arguments.changed(filled)
    for length, count in _table_counts(lengths, found, future).items():
        steps = max(
            steps,
            lengths.table_steps(length, _continued(lengths, 0, future, calendar, True), count),
        )
    known = {name: given for name, given in known.items() if given is not None}
    return Update(_whole_periods(lengths, steps, future, calendar, True), steps, known)
