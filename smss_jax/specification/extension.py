"""The request of a fit, with further observations after its last."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.indexes import as_dates
from smss_jax.calendars.timeline import Timeline
from smss_jax.inputs.series import as_frame
from smss_jax.specification.arguments import FitArguments, SeriesArguments
from smss_jax.specification.own_model import extended, following, series_argument
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window, future_regressors, future_rows
from smss_jax.tracing.reader import TracedModel

_LONGEST_GAP = 100_000


class Extension(NamedTuple):
    """A longer request, and what a forecast of its further times needs."""

    request: Request
    steps: int
    future: dict[str, Any]


def labels_like(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Return the labels of new values in the form of a series' own."""
    labels = as_dates(labels)
    if isinstance(index, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        return labels.to_period(index.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex):
        return labels.tz_convert(index.tz) if index.tz and labels.tz else labels
    return labels


def _unchanged(old: pd.DataFrame, repeated: pd.DataFrame) -> None:
    """Refuse new values that repeat the times of old ones with other values."""
    before = old.reindex(repeated.index).to_numpy()
    now = repeated.to_numpy()
    with np.errstate(invalid="ignore"):
        numeric = before.dtype.kind in "fiub" and now.dtype.kind in "fiub"
        same = np.isclose(before, now, 1e-9, 0) if numeric else before == now
    if (differs := ~(same | (pd.isna(before) & pd.isna(now))).all(1)).any():
        raise ValueError(
            f"The new values have {repeated.index[differs.argmax()]}, where the result was "
            "fitted to another. An update only adds later values: after a revision, fit again. To "
            "add values by position, pass an array."
        )


def _later(
    new: Any, old: pd.DataFrame, index: pd.Index, more: Any
) -> tuple[pd.DataFrame, pd.Index]:
    """Return the new rows under their labels, and all labels of the series up to the last of them.

    `old` has the series' rows, `index` its grid, and `more(steps)` that grid with further labels.
    """
    new = pd.Series(new) if isinstance(new, dict) else new
    if np.ndim(new) < old.ndim - (old.shape[1] == 1):
        new = [new]
    frame = as_frame(
        np.array(new, object) if isinstance(new, list | tuple) else new
    ).infer_objects()
    if old.shape[1] > 1 and isinstance(new, pd.DataFrame) and old.columns.isin(frame.columns).all():
        frame = frame[old.columns]
    elif frame.shape[1] != old.shape[1] or (old.shape[1] > 1 and isinstance(new, pd.DataFrame)):
        raise ValueError(f"The new values need the columns {list(old)}, but have {list(frame)}.")
    frame = frame.set_axis(old.columns, axis=1)
    if not isinstance(new, pd.Series | pd.DataFrame) and len(frame):
        labels = more(len(frame))
        return frame.set_axis(labels[len(index) :]), labels
    frame = frame.set_axis(labels_like(frame.index, index))
    if frame.index.has_duplicates:
        raise ValueError(
            f"The new values have two rows for {frame.index[frame.index.duplicated()][0]}."
        )
    _unchanged(old, frame[frame.index.isin(index)])
    if not len(frame := frame[~frame.index.isin(index)].sort_index()):
        raise ValueError(f"There is no new value after {index[-1]}, so there is nothing to update.")
    steps = len(frame)
    while (places := (labels := more(steps)).get_indexer(frame.index)).min() < 0:
        try:
            beyond = labels[-1] < frame.index[-1]
        except TypeError:
            beyond = False
        if not beyond or (steps := 2 * steps) > _LONGEST_GAP:
            raise ValueError(
                f"The new value at {frame.index[places.argmin()]} is at none of the times that "
                f"follow the series, which go on with {labels[len(index)]}. Label it as the series "
                "is, or pass an array to add values by position."
            )
    return frame, labels[: places.max() + 1]


def longer_input(
    name: str, past: Any, given: Any, old: pd.Index, new: pd.Index, by_label: bool
) -> Any:
    """Return regressors, an exposure or trials, with rows for the `new` times after the `old`."""
    labelled = by_label and isinstance(past, pd.Series | pd.DataFrame | dict)
    if given is None and (np.ndim(past) == 0 and not isinstance(past, dict)):
        return past
    frame = as_frame(np.full(len(old), past) if np.isscalar(past) else past)
    frame = frame.set_axis(labels_like(frame.index, old) if labelled else old)
    if given is None and new.isin(frame.index).all():
        return past
    if given is None and (name in ("regressors", "X") or frame.nunique().max() > 1):
        argument = "regressors" if name == "X" else name
        raise ValueError(
            f"The update needs the {argument} of the new times. Pass them as {argument}=."
        )
    if name in ("regressors", "X"):
        rows = future_regressors(given, frame.columns, new).set_axis(new)
    else:
        given = frame.dropna().iloc[0, 0] if given is None else given
        rows = future_rows([given] * len(new) if np.ndim(given) == 0 else given, new, name)
        rows = rows.set_axis(frame.columns, axis=1)
    return pd.concat([frame[~frame.index.isin(new)], rows])


def joined(past: Any, timeline: Timeline, new: Any) -> tuple[pd.DataFrame, pd.Index]:
    """Return the `past` rows with the `new` ones after them, and all times that are added.

    Those times include any that the new rows skip.
    """
    grid, places = timeline
    old = as_frame(np.array(past, object) if isinstance(past, list | tuple) else past)
    old = old.infer_objects().set_axis(grid.labels[places])
    rows, labels = _later(new, old, grid.labels, grid.following)
    index = labels[np.append(places, labels.get_indexer(rows.index))]
    return pd.concat([old, rows]).set_axis(index), labels[len(grid.labels) :]


def extend_series(
    request: Request[SeriesArguments], timeline: Timeline, new: Any, future: Mapping[str, Any]
) -> Extension:
    """Extend a request of `search` or `tvp`, whose series has this timeline."""
    arguments, inputs = request.arguments, request.arguments.inputs
    y = pd.Series(arguments.y) if isinstance(arguments.y, dict) else arguments.y
    whole, ahead = joined(y, timeline, new)
    old, rows = whole.iloc[: len(timeline.places)], whole.iloc[len(timeline.places) :]
    index = whole.index
    if old.shape[1] == 1:
        whole = whole.iloc[:, 0].rename(getattr(y, "name", None))
    given = {("X" if k == "regressors" and "X" in inputs else k): v for k, v in future.items()}
    if stray := [name for name in given if name not in inputs]:
        raise TypeError(f"This model takes no new values of {stray}. Leave them out.")
    known, longer = {}, {}
    for name, past in inputs.items():
        own = old.index, rows.index, isinstance(y, pd.Series | pd.DataFrame)
        longer[name] = values = longer_input(name, past, given.get(name), *own)
        if not np.isscalar(values):
            # The times between the new values are gaps, at which any value will do.
            frame = as_frame(values)
            known[name] = (
                frame.set_axis(labels_like(frame.index, index)).reindex(ahead).bfill().ffill()
            )
    if arguments.family == "multinomial":
        known["trials"] = rows.sum(axis=1).reindex(ahead, fill_value=1)
    arguments = replace(arguments, y=whole, **longer)
    return Extension(replace(request, arguments=arguments), len(ahead), known)


def extend_own_model(
    request: Request[FitArguments],
    traced: TracedModel,
    index: pd.Index,
    new: Any,
    future: Mapping[str, Any],
) -> Extension:
    """Extend a request of `fit`, whose series has this index."""
    call = request.arguments.call
    name, past = series_argument(call, traced)
    old = as_frame(past).set_axis(index)
    rows, labels = _later(new, old, index, lambda steps: following(index, steps, request.calendar))
    values = rows.reindex(labels[len(index) :])
    observed = values.notna().any(axis=1).to_numpy()
    values = values if isinstance(past, pd.DataFrame) else values.to_numpy()
    window = Window(len(values), {**future, name: values}, calendar=request.calendar)
    longer = extended(call, window, traced, observed).call
    arguments = replace(request.arguments, args=longer.args, kwargs=longer.kwargs)
    return Extension(replace(request, arguments=arguments), len(values), dict(future))
