"""Split the rows of the observed sites into series, and name them."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from smss_jax.tracing.panel.observed import Source, read_rows
from smss_jax.tracing.panel.survey import Survey
from smss_jax.tracing.recording import Call


class Rows(NamedTuple):
    """The rows of one series, in the order of time."""

    name: Hashable
    source: Source
    rows: np.ndarray
    clock: np.ndarray | None = None
    """In a long table, the time of each row; otherwise None."""
    length: int = 0
    """In a long table, the number of times."""


def given_arrays(call: Call) -> Iterator[Any]:
    """Yield the arrays and tables among a model's arguments, also from dicts and lists of them."""
    kinds = np.ndarray | jax.Array | pd.Series | pd.DataFrame | pd.Index | pd.Categorical
    for value in (*call.args, *call.kwargs.values()):
        inner = value.values() if isinstance(value, Mapping) else value
        inner = inner if isinstance(value, Mapping | list | tuple) else [value]
        yield from (each for each in inner if isinstance(each, kinds))


def table_columns(call: Call, length: int) -> Iterator[pd.Index]:
    """Yield each argument that has one axis of this length, and each column and index of tables."""
    for value in given_arrays(call):
        if np.shape(value)[:1] != (length,):
            continue
        if isinstance(value, pd.DataFrame):
            yield from (pd.Index(column) for _, column in value.items())
        elif np.ndim(value) == 1 and not isinstance(value, pd.MultiIndex):
            yield pd.Index(np.asarray(value) if isinstance(value, jax.Array) else value)
        index = value.index if isinstance(value, pd.Series | pd.DataFrame) else value
        if isinstance(index, pd.Index):
            yield from map(index.get_level_values, range(index.nlevels))


def _plain_name(source: Source) -> str:
    """Return a site's name as the user wrote it, without what `obs_mask` adds."""
    return source.name.removesuffix("_observed")


def _clock(model: Survey, source: Source) -> tuple[np.ndarray, int, list[int]]:
    """Return each row's last time in the longest paths, or -1; their length; and all its paths."""
    rows, sparsity = source.rows, model.sparsity
    inside = [(x.outputs >= source.first) & (x.outputs <= rows.max()) for x in sparsity.reaches]
    paths = [number for number, own in enumerate(inside) if own.any()]
    length = max((sparsity.paths[number].length for number in paths), default=0)
    clock = np.full(model.outputs.size, -1)
    for number in (number for number in paths if sparsity.paths[number].length == length):
        reach = sparsity.reaches[number]
        clock[reach.outputs] = np.maximum(clock[reach.outputs], reach.last)
    return clock[rows], length, paths


def _increases(clock: np.ndarray) -> bool:
    """Say whether the times that are known increase strictly."""
    return bool((np.diff(clock[clock >= 0]) > 0).all())


def _columns(model: Survey, source: Source, clock: np.ndarray) -> list[Rows]:
    """Return the series of a site with two axes: its columns, unless time runs along its rows."""
    rows, value = source.rows, model.runs[0].record.sites[source.name].value
    across = not all(map(_increases, clock.T)) and all(map(_increases, clock))
    if across and source.seen is not None:
        raise ValueError(f"The site '{source.name}' needs the axes (time, series). Transpose it.")
    rows = rows.T if across else rows
    tables = [value.T if across else value] if isinstance(value, pd.DataFrame) else []
    tables += [x for x in given_arrays(model.runner.call) if isinstance(x, pd.DataFrame)]
    labels = (x.columns for x in tables if x.shape == rows.shape and x.columns.is_unique)
    numbered = [f"{_plain_name(source)}[{column}]" for column in range(rows.shape[1])]
    return [
        Rows(*pair)
        for pair in zip(next(labels, numbered), [source] * len(numbered), rows.T, strict=True)
    ]


def _key(call: Call, clock: np.ndarray, most: int) -> tuple[np.ndarray, pd.Index] | None:
    """Find the argument that tells a long table's series apart: each has a time at most once."""
    found, timed = [], clock >= 0
    for column in table_columns(call, len(clock)):
        if column.dtype.kind in "fcmM" or isinstance(column, pd.PeriodIndex) or column.hasnans:
            continue
        try:
            codes, labels = pd.factorize(column, sort=True)
        except TypeError:
            continue
        pairs = codes[timed] * (clock.max() + 1) + clock[timed]
        if len(labels) <= most and len(np.unique(pairs)) == len(pairs):
            found.append((codes, labels))
    return min(found, key=lambda key: (len(key[1]), key[1].dtype.kind in "iub"), default=None)


def _signatures(model: Survey, source: Source, clock: np.ndarray, paths: list[int]) -> dict:
    """Group the rows of a long table by the paths that they depend on.

    Where a component is multiplied by zero, a row lacks it. Such rows join the one group that has
    all their paths and none of their times.
    """
    touching: list[list[int]] = [[] for _ in clock]
    for number in paths:
        rows = model.sparsity.reaches[number].outputs - source.first
        for row in rows[(rows >= 0) & (rows < len(clock))]:
            touching[row].append(number)
    groups: dict[frozenset[int], list[int]] = {}
    for row in np.flatnonzero(clock >= 0).tolist():
        groups.setdefault(frozenset(touching[row]), []).append(row)
    for own in sorted(groups, key=len, reverse=True):
        wider = [
            k for k in groups if own < k and set(clock[groups[k]]).isdisjoint(clock[groups[own]])
        ]
        if len(wider) == 1:
            groups[wider[0]] += groups.pop(own)
    return {own: np.sort(groups[own]) for own in sorted(groups, key=sorted)}


def _layers(model: Survey, source: Source, clock: np.ndarray, groups: dict) -> list[np.ndarray]:
    """Split each group by how often a time has come before, or refuse a series that repeats one."""
    uses = np.bincount([number for own in groups for number in own])
    private = [[number for number in sorted(own) if uses[number] == 1] for own in groups]
    found = []
    for rows, own in zip(groups.values(), private, strict=True):
        layer = pd.Series(clock[rows]).groupby(clock[rows]).cumcount().to_numpy()
        if layer.any() and len(groups) > 1 and all(private):
            twins = rows[clock[rows] == clock[rows[layer.argmax()]]]
            raise ValueError(
                f"The rows {twins[0]} and {twins[1]} of '{source.name}' are both time "
                f"{clock[twins[0]]} of the series that has '{model.sparsity.paths[own[0]].name}'. "
                "Drop one, or pass the model an argument that tells their series apart."
            )
        found += [rows[layer == each] for each in range(layer.max() + 1)]
    return found


def _table(
    model: Survey, source: Source, clock: np.ndarray, length: int, paths: list
) -> list[Rows]:
    """Return the series of a long table."""
    groups, name = _signatures(model, source, clock, paths), _plain_name(source)
    most = max(2 * int(np.bincount(clock[clock >= 0]).max()), len(groups))
    if key := _key(model.runner.call, clock, most):
        codes, labels = key
        parts = {
            f"{name}[{label}]" if labels.dtype.kind in "iub" else label: rows
            for code, label in enumerate(labels)
            if len(rows := np.flatnonzero((codes == code) & (clock >= 0)))
        }
    else:
        layers = _layers(model, source, clock, groups)
        parts = {f"{name}[{number}]": rows for number, rows in enumerate(layers)}
    found = []
    for label, rows in parts.items():
        ordered = rows[np.argsort(clock[rows])]
        own = label if len(parts) > 1 else name
        found.append(Rows(own, source, source.first + ordered, clock[ordered], length))
    eta, data = read_rows(model.sources, model.runs[0].record)
    eta, values = eta[source.rows], data.values[source.rows]
    rest = (clock < 0) & ~np.isnan(values) & ~((eta == -np.inf) & (values == 0))
    return found + [Rows(f"{name}[rest]", source, source.rows[rest])] * bool(rest.any())


def split(model: Survey) -> list[Rows]:
    """Return the series of all observed sites, each with a name of its own."""
    found = []
    for source in model.sources:
        clock, length, paths = _clock(model, source)
        if clock.ndim == 2:
            found += _columns(model, source, clock)
        elif _increases(clock):
            found.append(Rows(_plain_name(source), source, source.rows))
        else:
            found += _table(model, source, clock, length, paths)
    if len({each.name for each in found}) == len(found):
        return found
    alone = [sum(other.source is each.source for other in found) == 1 for each in found]
    return [
        each if single else each._replace(name=f"{_plain_name(each.source)}[{each.name}]")
        for each, single in zip(found, alone, strict=True)
    ]
