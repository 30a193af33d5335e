"""A model that is ready to run, and how to label what comes out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smss_jax.model.transform import LEVELS, Transform
from smss_jax.specification.planned import Planned
from smss_jax.tracing.probing import PlainForm
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call


@dataclass(frozen=True)
class Job:
    """A model, and how to label what comes out."""

    call: Call
    index: pd.Index | None = None
    notes: tuple[str, ...] = ()
    categories: pd.Index | None = None
    exposure: np.ndarray | float = 1.0
    centring: tuple = ()
    """For a `tvp`, the last fields of its `Regressors`."""
    transform: Transform = LEVELS
    zeros: tuple = ()
    """For a `tvp`, the labels of the coefficients that the user holds at zero."""
    closed: np.ndarray | None = None
    """Which times lie in a season that is never observed, and so get no forecast."""
    shut: np.ndarray | None = None
    """Which times are closed and written as 0, and so are forecast as 0."""
    plain: PlainForm | None = None
    """The model's form, if that is plain."""
    planned: Planned | None = None
    """The effect of any future events that the sample has never seen."""

    def closures(self, times: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return `closed` and `shut` at some times."""
        closed, shut = (None if mask is None else mask[times] for mask in (self.closed, self.shut))
        return closed, shut


def series_index(traced: TracedModel) -> pd.Index:
    """Return the labels of the observed series, or of an argument as long, or else positions."""
    layout, call = traced.layout, traced.call
    observed = traced.record.sites[layout.observed].value
    for candidate in (observed, *call.args, *call.kwargs.values()):
        index = candidate.index if isinstance(candidate, pd.Series | pd.DataFrame) else candidate
        if isinstance(index, pd.Index) and len(index) == layout.length:
            return index
    return pd.RangeIndex(layout.length)
