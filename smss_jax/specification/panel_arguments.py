"""The arguments of a user's model of several series that have a row for each time."""

import enum
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.specification.own_model import CallArguments, blanked_out, has_rows
from smss_jax.tracing.panel.observed import find_sources, other_facts, read_rows
from smss_jax.tracing.panel.running import Runner
from smss_jax.tracing.panel.traced import TracedPanel
from smss_jax.tracing.recording import Call


class Use(enum.Enum):
    """What a model does with an argument, as far as its further values are concerned."""

    DATA = enum.auto()
    UNUSED = enum.auto()
    NEEDED = enum.auto()


class Argument(NamedTuple):
    """An argument with a row for each time, or such an entry of a dict or a list."""

    name: str
    key: Hashable
    """None for the argument itself."""
    value: Any

    @property
    def label(self) -> str:
        return self.name if self.key is None else f"{self.name}[{self.key!r}]"

    def given(self, future: Mapping[str, Any]) -> Any:
        """Return its further values, or None."""
        given = future.get(self.name)
        if given is None or self.key is None:
            return given
        return given.get(self.key) if isinstance(given, Mapping | pd.DataFrame) else given[self.key]

    def missing(self, given: Any) -> list[Hashable]:
        """List the columns that have no further values. None stands for a whole array."""
        if not isinstance(self.value, pd.DataFrame):
            return [None] * (given is None)
        known = () if given is None else pd.DataFrame(given).columns
        return list(self.value.columns.difference(known, sort=False))


def put(whole: Any, argument: Argument, value: Any) -> Any:
    """Return the value of an argument with the part that `argument` stands for replaced."""
    if argument.key is None:
        return value
    if isinstance(whole, Mapping | pd.DataFrame):
        return {**whole, argument.key: value}
    parts = [value if place == argument.key else each for place, each in enumerate(whole)]
    return tuple(parts) if isinstance(whole, tuple) else parts


def arguments_by_row(call: Call, lengths: Collection[int]) -> list[Argument]:
    """Return the arguments that have one of these numbers of rows."""
    found = []
    for name, value in CallArguments(call).values.items():
        parts: Any = [(None, value)]
        if isinstance(value, Mapping):
            parts = value.items()
        elif isinstance(value, list | tuple) and all(
            hasattr(x, "shape") and x.shape for x in value
        ):
            parts = enumerate(value)
        found += [Argument(name, k, x) for k, x in parts if any(has_rows(x, n) for n in lengths)]
    return found


def _numbers(call: Call, traced: TracedPanel) -> list[np.ndarray]:
    """Return the observed values, and then all other arrays that a forecast needs."""
    runner, names = Runner(call), {piece.traced.layout.observed for piece in traced.series}
    sites, rng = runner({}, 0).latent, np.random.default_rng(0)
    run = runner(sites | {k: rng.uniform(0.5, 1, x.shape) for k, x in runner.sketches.items()})
    sources = find_sources([site for name, site in run.record.sites.items() if name in names])
    with np.errstate(all="ignore"):
        eta, data = read_rows(sources, run.record)
    return [*data, eta, *other_facts(sources, run).values()]


def find_use(call: Call, traced: TracedPanel, argument: Argument, column: Hashable) -> Use:
    """Find what an argument, or one of its columns, is for, by making all its values missing."""
    arguments, past = CallArguments(call), argument.value
    if isinstance(past, pd.DataFrame):
        blank = past.copy()
        blank[column] = False if past[column].dtype == bool else np.nan
    else:
        blank = blanked_out(
            past if np.asarray(past).dtype.kind in "biuf" else np.ones(np.shape(past))
        )
    changed = arguments.changed(
        {argument.name: put(arguments.values[argument.name], argument, blank)}
    )
    try:
        given, blanked = _numbers(call, traced), _numbers(changed, traced)
    except (TypeError, ValueError, LookupError, AttributeError):
        # The model's own code may fail in any way on NaN, as when it indexes by the values.
        return Use.NEEDED
    if np.isnan(blanked[0]).sum() > np.isnan(given[0]).sum():
        return Use.DATA
    pairs = zip(given, blanked, strict=False)
    return Use.UNUSED if all(np.array_equal(*x, equal_nan=True) for x in pairs) else Use.NEEDED
