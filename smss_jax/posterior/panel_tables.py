"""The tables of several series, joined under their names and on common rows of times."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.posterior.panel import PanelDraws

_MOST_NAMED = 5


def names_index(names: Iterable[Hashable], title: str | None = None) -> pd.Index:
    """Return names as an index of one level, also if they are tuples."""
    return pd.Index(list(names), name=title, tupleize_cols=False)


def name_text(name: Hashable) -> str:
    """Return the name of a series or of a component as a sentence has it."""
    return "/".join(map(str, name)) if isinstance(name, tuple) else str(name)


def listed(words: Sequence[str], most: int = _MOST_NAMED) -> str:
    """Join some words, as in "a, b and c", and count those beyond the `most`."""
    words = [*words[:most], f"{len(words) - most} more"] if len(words) > most + 1 else words
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def said_once(messages: Mapping[Hashable, Sequence[str]]) -> list[str]:
    """Return the series' distinct messages, each after the names of its series unless all have it.

    Of many that differ between series, the first few stand for the rest.
    """
    owners: dict[str, list[str]] = {}
    for name, own in messages.items():
        for message in dict.fromkeys(own):
            owners.setdefault(message, []).append(name_text(name))
    everywhere = [message for message, names in owners.items() if len(names) == len(messages)]
    some = [(names, message) for message, names in owners.items() if message not in everywhere]
    found = everywhere + [f"{listed(names)}: {text}" for names, text in some[:_MOST_NAMED]]
    if rest := list(dict.fromkeys(name for names, _ in some[_MOST_NAMED:] for name in names)):
        found.append(f"There are more such messages, on {listed(rest)}.")
    return found


def stacked(
    tables: Mapping[Hashable, pd.DataFrame], title: str = "series", axis: Literal[0, 1] = 0
) -> pd.DataFrame:
    """Join tables, with their names as a first level of the rows or of the columns."""
    filled = {name: table for name, table in tables.items() if table.shape[axis]}
    filled = filled or dict([next(iter(tables.items()))])
    joined = pd.concat(list(filled.values()), axis=axis, keys=range(len(filled)))
    labels = joined.axes[axis]
    # As keys, tuples would be spread over several levels.
    labels = labels.set_levels(names_index(filled), level=0).set_names(title, level=0)
    return joined.set_axis(labels, axis=axis)


class Rows(NamedTuple):
    """The times of several series together."""

    index: pd.Index
    places: list[np.ndarray]
    """For each series, the rows of its own times."""

    def spread_out(self, number: int, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table of one series on all rows, with NaN between its own."""
        own = table.set_axis(self.places[number]).reindex(range(len(self.index)))
        return own.set_axis(self.index)


def _dated(indexes: Sequence[pd.Index]) -> list[pd.Index] | None:
    """Return dates in one form, with a long period as the last short one in it; or else None."""
    if all(isinstance(each, pd.PeriodIndex) for each in indexes):
        period = pd.Timestamp("2001-01-01").to_period
        finest = min((each.freq for each in indexes), key=lambda f: period(f).end_time)
        indexes = [each.asfreq(finest, "end") for each in indexes]
    elif not all(isinstance(each, pd.DatetimeIndex) for each in indexes):
        return None
    zones = {getattr(each, "tz", None) is None for each in indexes}
    return list(indexes) if len(zones) == 1 and all(each.is_unique for each in indexes) else None


def common_rows(
    indexes: Sequence[pd.Index], times: Sequence[np.ndarray], labels: pd.Index | None
) -> Rows:
    """Put series on common rows: by their dates, or else by the `times` of the shared paths.

    `labels` are those of all such times from the first, if any are known.
    """
    if all(each.equals(indexes[0]) for each in indexes):
        return Rows(indexes[0], [np.arange(len(indexes[0]))] * len(indexes))
    if dated := _dated(indexes):
        index = max(dated, key=len)
        for each in dated:
            index = index if each.isin(index).all() else index.union(each)
        return Rows(index, [index.get_indexer(each) for each in dated])
    # A long table may have several values of one series at a time, which take a row each.
    repeats = [np.arange(len(own)) - np.searchsorted(own, own) for own in times]
    width = 1 + max(own.max(initial=0) for own in repeats)
    keys = [width * own + repeat for own, repeat in zip(times, repeats, strict=True)]
    every = np.unique(np.concatenate(keys))
    known = labels is not None and len(labels) > every[-1] // width
    index = labels[every // width] if labels is not None and known else pd.Index(every // width)
    return Rows(index, [np.searchsorted(every, own) for own in keys])


def finest_labels(indexes: Sequence[pd.Index], times: Sequence[np.ndarray]) -> pd.Index | None:
    """Return the labels of the longest series whose times are those of the shared paths."""
    each = zip(indexes, times, strict=True)
    whole = [index for index, own in each if np.array_equal(own, np.arange(len(index)))]
    return max(whole, key=len, default=None)


def past_rows(draws: PanelDraws) -> Rows:
    """Return the common rows of the series and then of the shared components."""
    indexes = [each.observed.values.index for each in draws.series.values()]
    times = list(map(draws.times.get, draws.series, [np.arange(len(x)) for x in indexes]))
    labels = finest_labels(indexes, times)
    for own in draws.shared.values():
        index = own.observed.values.index
        indexes.append(labels if labels is not None and len(labels) == len(index) else index)
        times.append(np.arange(len(index)))
    return common_rows(indexes, times, labels)


def side_by_side(tables: Mapping[Hashable, pd.DataFrame], rows: Rows) -> pd.DataFrame:
    """Join a table for each series on their common rows, under a first level of columns."""
    spread = {name: rows.spread_out(i, table) for i, (name, table) in enumerate(tables.items())}
    return stacked(spread, axis=1)
