"""Which times a model covers and sees, and the future values that a forecast needs."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.indexes import as_dates
from smss_jax.inputs.series import as_frame, as_numbers, check_observed, read_regressors
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.planned import PLANNED
from smss_jax.tracing.hiding import with_gaps_from
from smss_jax.tracing.reader import TracedModel


def future_rows(given: Any, labels: pd.Index, what: str) -> pd.DataFrame:
    """Return a row for each future time: by label if they are all there, else by position."""
    frame = as_frame(given)
    index = as_dates(frame.index)
    if isinstance(labels, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        index = index.to_period(labels.freq)
    if not index.has_duplicates and ((rows := index.get_indexer(labels)) >= 0).all():
        pandas = pd.Series | pd.DataFrame | dict
        if isinstance(given, pandas):
            return frame.iloc[rows].set_axis(labels)
    if not index.equals(pd.RangeIndex(len(index))):
        lacking = labels[~labels.isin(index)]
        fault = f"no row for {lacking[0]}" if len(lacking) else "two rows with one label"
        raise ValueError(
            f"The future {what} have {fault}. Label them {labels[0]} to {labels[-1]}, or drop "
            "their index with reset_index(drop=True)."
        )
    if len(frame) != len(labels):
        raise ValueError(
            f"The future {what} have {len(frame)} rows, and the forecast has {len(labels)} steps. "
            "Give a row for each step."
        )
    return frame.set_axis(labels)


def future_regressors(given: Any, columns: pd.Index, labels: pd.Index) -> pd.DataFrame:
    """Return the regressors' future values by name, or refuse any that are missing."""
    frame = future_rows(given, labels, "regressors")
    if len(columns) == 1 and list(frame) == [0]:
        frame = frame.set_axis(columns, axis=1)
    unnamed = not isinstance(given, pd.DataFrame | dict) and frame.shape[1] != len(columns)
    if unnamed or frame.columns.has_duplicates or not columns.isin(frame.columns).all():
        raise ValueError(
            f"The future regressors are matched by name, and need one column for each of "
            f"{list(columns)}, but have {list(frame)}."
        )
    values = {k: as_numbers(frame[k], f"The future regressor {k!r}") for k in columns}
    for name, column in values.items():
        if not (fine := np.isfinite(column)).all():
            raise ValueError(
                f"The future regressor {name!r} is missing or infinite at {labels[fine.argmin()]}."
            )
    return pd.DataFrame(values)


class Window(NamedTuple):
    """The times that a model covers and sees; by default, those of the series as it was given."""

    steps: int = 0
    """Times added after the last."""
    future: Mapping[str, Any] = {}
    """What is known of them, by the name of an argument."""
    hidden: int | None = None
    """The position from which the series counts as missing."""
    traced: TracedModel | None = None
    """The traced model of the series as it was given."""
    padding: int = 0
    """Further times after the steps, which only fill up a shape."""
    calendar: Calendar = Calendar()
    """The calendar of the fit, which `Request.job` fills in."""

    def check_names(self, known: Collection[str], *others: str) -> None:
        """Refuse future values that the model does not take, which would be lost in silence."""
        if stray := [name for name in self.future if name not in (*known, *others)]:
            raise TypeError(
                f"This model takes no future values of {stray}"
                + (f", only of {list(known)}." if known else ". Leave them out.")
            )

    def _sizes(self, likelihood: Likelihood, name: str, labels: pd.Index) -> np.ndarray:
        """Return the exposure or the trials at the past times and then the future ones.

        If none are given, a constant size carries on, and a multinomial has one trial.
        """
        size = np.broadcast_to(likelihood.size, len(likelihood.series.values))
        given = self.future.get(name)
        if given is None and likelihood.categories is not None:
            given = 1
        elif given is None and np.ptp(size[likelihood.series.seen]):
            raise ValueError(f"The series' {name} changes, so give its future values as {name}=.")
        given = size[likelihood.series.seen][0] if given is None else given
        frame = future_rows([given] * len(labels) if np.ndim(given) == 0 else given, labels, name)
        values = as_numbers(frame.iloc[:, 0], f"The future {name}")
        with np.errstate(invalid="ignore"):
            fine = np.isfinite(values) & (values >= 0) & ((values % 1 == 0) | (name != "trials"))
        if frame.shape[1] > 1 or not fine.all():
            whole = "whole " * (name == "trials")
            raise ValueError(f"The future {name} must be one series of {whole}numbers from 0 up.")
        return np.append(size, values)

    def _regressors(self, past: pd.DataFrame, original: Any, labels: pd.Index) -> pd.DataFrame:
        """Return the regressors with their future rows: those given, or else the `original`'s."""
        given = self.future.get("regressors", self.future.get("X"))
        if given is None:
            labelled = isinstance(original, pd.Series | pd.DataFrame)
            if not (labelled and labels.isin(as_dates(original.index)).all()):
                raise ValueError(
                    f"The forecast needs the values of {list(past)} from {labels[0]} to "
                    f"{labels[-1]}. Pass them as regressors=."
                )
            given = original
        future = future_regressors(given, past.columns, labels)
        return pd.concat([past, future], ignore_index=True)

    def apply(
        self, likelihood: Likelihood, regressors: Any
    ) -> tuple[Likelihood, pd.DataFrame | None]:
        """Return the likelihood and any regressors over the window's times.

        Times that are hidden, in the future or padding are gaps in the series.
        """
        series = likelihood.series
        frame = None if regressors is None else read_regressors(regressors, series)
        values, grid, size = series.values, series.grid, likelihood.size
        if self.hidden is not None:
            values = with_gaps_from(values, self.hidden)
            check_observed(series._replace(values=values), likelihood.has_noise)
        if self.steps:
            name = likelihood.size_name
            known = ([name] if name else []) + ["regressors", "X"] * (frame is not None)
            self.check_names(known, PLANNED)
            grid = grid.extended(self.steps)
            labels = grid.labels[-self.steps :]
            values = np.concatenate([values, np.full((self.steps, *values.shape[1:]), np.nan)])
            size = self._sizes(likelihood, name, labels) if name else size
            frame = None if frame is None else self._regressors(frame, regressors, labels)
        if self.padding:
            rows = np.arange(len(values) + self.padding).clip(max=len(values) - 1)
            size = size[rows] if np.ndim(size) else size
            frame = None if frame is None else frame.iloc[rows].reset_index(drop=True)
            values = np.concatenate([values, np.nan * values[rows[-self.padding :]]])
            grid = grid.extended(self.padding)
        series = series._replace(values=values, grid=grid, ahead=self.steps + self.padding)
        return replace(likelihood, series=series, size=size), frame
