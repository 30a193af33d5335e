"""Run a user's model for more times than it was fitted to, or on a part of its data."""

import contextlib
import inspect
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from smss_jax._jax import as_float
from smss_jax.calendars.conventions import Calendar
from smss_jax.specification.job import Job, series_index
from smss_jax.specification.window import Window, future_rows
from smss_jax.tracing.hiding import hide_future
from smss_jax.tracing.outcome import read_predictors, read_raw_data
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call, record_model


def following(index: pd.Index, steps: int, calendar: Calendar) -> pd.Index:
    """Return an index with `steps` more labels; or positions, if it cannot be continued."""
    try:
        grid, places = calendar.timeline(index)
    except ValueError:
        return pd.RangeIndex(len(index) + steps)
    if (np.diff(places) <= 0).any():
        return pd.RangeIndex(len(index) + steps)
    labels = grid.following(steps)
    return labels if len(index) == len(grid.labels) else index.append(labels[-steps:])


def has_rows(value: Any, n: int) -> bool:
    """Return whether an argument is an array, a table or a list with `n` rows."""
    arrays = np.ndarray | jax.Array | pd.Series | pd.DataFrame | pd.Index | list
    return isinstance(value, arrays) and np.shape(value)[:1] == (n,)


def joined(name: str, past: Any, given: Any, index: pd.Index, observed: Any) -> Any:
    """Return an argument with its future values, or with NaN for any that are not given."""
    labels = index[len(past) :]
    if isinstance(past, pd.DataFrame):
        frame = pd.DataFrame(index=labels) if given is None else future_rows(given, labels, name)
        if given is not None and not frame.columns.isin(past.columns).any():
            raise ValueError(f"The future {name} are matched by name, to some of {list(past)}.")
        return pd.concat([past, frame.reindex(columns=past.columns)]).set_axis(index)
    if given is None and np.asarray(past).dtype == bool:
        # It is a mask, which says that the series is observed wherever it has a value.
        given = observed
    values = np.asarray(past) if given is not None else as_float(past)
    shape = (len(labels), *values.shape[1:])
    if given is None or np.ndim(given) == 0:
        later = np.full(shape, np.nan if given is None else given)
    else:
        later = np.asarray(given) if len(shape) > 2 else future_rows(given, labels, name).to_numpy()
        later = later[:, 0] if later.shape == (*shape, 1) else later
    if later.shape != shape:
        raise ValueError(f"The future {name} need the shape {shape}, not {later.shape}.")
    values = np.concatenate([values, later])
    if isinstance(past, pd.Series):
        return pd.Series(values, index, name=past.name)
    return jax.numpy.asarray(values) if isinstance(past, jax.Array) else values


class CallArguments:
    """The arguments of a call by name, whether they were passed by position or by keyword."""

    def __init__(self, call: Call) -> None:
        self.call, parameters = call, inspect.signature(call.model).parameters.values()
        names = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
        self.positional = [*names, *(f"arg{i}" for i in range(len(names), len(call.args)))]
        self.values = dict(zip(self.positional, call.args, strict=False)) | dict(call.kwargs)

    def changed(self, changes: dict[str, Any]) -> Call:
        """Return the call with new values for some arguments, each passed as it was before."""
        values = self.values | changes
        args = tuple(values[name] for name in self.positional[: len(self.call.args)])
        return self.call._replace(
            args=args, kwargs={name: values[name] for name in self.call.kwargs}
        )


def _numbers(call: Call, traced: TracedModel) -> list[Any]:
    """Return the series, and then all other arrays that a forecast takes from the model."""
    outcome, length = traced.layout.outcome, traced.layout.length
    ones = dict.fromkeys(traced.record.additive, np.ones(length))
    record = record_model(call._replace(compiled=traced.call.compiled), traced.user_sites | ones)
    matrices = (x for each in record.components.values() for x in each.definition.matrices)
    return [*read_raw_data(outcome, record), read_predictors(outcome, record), *matrices]


def _may_be_unknown(call: Call, blanked: Call, traced: TracedModel) -> bool:
    """Return whether the NaN in the call `blanked` make gaps of the series, or change nothing."""
    given, blank = _numbers(call, traced), _numbers(blanked, traced)
    same = all(np.array_equal(a, b, equal_nan=True) for a, b in zip(given, blank, strict=True))
    return same or bool(np.isnan(blank[0]).all(0).any())


def blanked_out(past: Any) -> Any:
    """Return an argument with all its values missing: NaN, or False in a mask."""
    like = past if isinstance(past, pd.Series | pd.DataFrame) else np.asarray(past)
    return like & False if np.asarray(past).dtype == bool else np.nan * like


def series_argument(call: Call, traced: TracedModel) -> tuple[str, Any]:
    """Return the name and the value of the argument that holds the observed series."""
    arguments, found = CallArguments(call), []
    for name, value in arguments.values.items():
        if has_rows(value, traced.layout.length) and np.asarray(value).dtype != bool:
            with contextlib.suppress(TypeError, ValueError, IndexError):
                blanked = _numbers(arguments.changed({name: blanked_out(value)}), traced)
                found += [(name, value)] * bool(np.isnan(blanked[0]).all())
    if len(found) != 1:
        raise ValueError(
            "An update needs one argument of the model that holds the series, but "
            f"{[name for name, _ in found] or 'none'} do. Pass the series itself as an argument."
        )
    return found[0]


def _check_given(arguments: CallArguments, traced: TracedModel, name: str, given: Any) -> None:
    """Refuse a forecast without future values that the model uses, other than the series'."""
    past, blanks = arguments.values[name], {}
    if isinstance(past, pd.DataFrame):
        known = () if given is None else pd.DataFrame(given).columns
        for column in past.columns.difference(known, sort=False):
            blanks[f"the column {column!r} of {name!r}"] = blank = past.copy()
            blank[column] = np.nan
    elif given is None:
        numeric = np.asarray(past).dtype.kind in "biuf"
        blanks[repr(name)] = blanked_out(past if numeric else np.ones(np.shape(past)))
    for what, blank in blanks.items():
        # The model's own code may fail in any way on NaN, as when it indexes by the values.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            if _may_be_unknown(arguments.call, arguments.changed({name: blank}), traced):
                continue
        raise ValueError(f"The forecast needs the future values of {what}. Pass them as {name}=.")


def extended(call: Call, window: Window, traced: TracedModel, observed: Any = False) -> Job:
    """Return the job of a user's model for the window's further steps.

    Each argument with a row for each time is continued, and each integer that equals the series'
    length is raised. A mask says that the further times are `observed`.
    """
    n, arguments = traced.layout.length, CallArguments(call)
    index, changes = following(series_index(traced), window.steps, window.calendar), {}
    series = [name for name, value in arguments.values.items() if has_rows(value, n)]
    window.check_names(series)
    for name, value in arguments.values.items():
        given = window.future.get(name)
        if isinstance(value, numbers.Integral) and value == n:
            changes[name] = len(index)
        elif name in series and isinstance(value, pd.Index) and given is None:
            changes[name] = following(value, window.steps, window.calendar)
        elif name in series:
            _check_given(arguments, traced, name, given)
            changes[name] = joined(name, value, given, index, observed)
    return Job(arguments.changed(changes), index)


def check_clock(call: Call, index: pd.Index, user_sites: Mapping, calendar: Calendar) -> None:
    """Warn of a seasonal component that counts rows where the calendar skips or repeats a time."""
    if not isinstance(index, pd.DatetimeIndex):
        return
    try:
        grid, places = calendar.timeline(index)
    except ValueError:
        return
    if not (jumps := np.flatnonzero(np.diff(grid.ticks()[0][places]) != 1)).size:
        return
    lags = [int(each) for each in grid.periods if each % 1 == 0 and each < len(index) - 1]
    for name, (definition, *_) in record_model(call, user_sites).components.items():
        design = definition.matrices.design
        repeats = any(np.allclose(design[lag:], design[:-lag]) for lag in lags)
        if definition.seasonal and not definition.effect and design.size and repeats:
            warnings.warn(
                f"The seasons of '{name}' count rows, so they slip where the dates go from "
                f"{index[jumps[0]]} to {index[jumps[0] + 1]}. Give the component dates=, with a "
                "row for every open time.",
                stacklevel=2,
            )


def in_window(call: Call, window: Window) -> Job:
    """Return the job of a user's model: as given, extended, or with its later data hidden."""
    if (traced := window.traced) is None:
        return Job(call)
    if window.hidden is None:
        return extended(call, window, traced)
    return Job(hide_future(call, traced.layout.observed, window.hidden), series_index(traced))
