"""Events of a forecast that the sample has never seen, and the sizes that the user gives them.

The coefficient of such a column has only its prior, which is no forecast. So the model goes on as
if the column stayed as it was, and the user's size is applied to the forecast that comes of that.
"""

import contextlib
import numbers
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.inputs.series import Observed
from smss_jax.specification.arguments import Arguments, ObservationArguments

PLANNED = "planned"
"""The key of the sizes among a forecast's future values."""


class Planned(NamedTuple):
    """What planned events do to the series at each time: they multiply it, and then add to it."""

    factor: np.ndarray
    shift: np.ndarray


def as_realised(given: Arguments, future: dict[str, Any]) -> dict[str, Any]:
    """Return the future values of times that have come, whose new events keep their prior."""
    return {**future, PLANNED: None} if isinstance(given, ObservationArguments) else future


def _read_size(name: Hashable, size: Any) -> tuple[float, float]:
    """Return the factor and the shift for one unit of an event."""
    if isinstance(size, numbers.Real) and np.isfinite(float(size)):
        return 1.0, float(size)
    if isinstance(size, str) and size.endswith("%"):
        with contextlib.suppress(ValueError):
            if 0 <= (factor := 1 + float(size[:-1]) / 100) < np.inf:
                return factor, 0.0
    raise ValueError(
        f"The planned size of {name!r} must be a number in the series' units, or a percentage from "
        f"'-100%' up, not {size!r}."
    )


class Plans:
    """Collects the events that only the future has, while a model is made for a forecast."""

    def __init__(
        self, given: ObservationArguments, series: Observed, future: Mapping[str, Any]
    ) -> None:
        # Results of earlier editions forecast from the prior, unless they are given sizes.
        self._sizes = future.get(PLANNED, {} if given.edition >= 3 else None)
        if not isinstance(self._sizes, Mapping | None):
            raise TypeError("planned needs a size for each event, as in {'promotion': '20%'}.")
        self._series = series
        self._has_categories = given.family in ("categorical", "multinomial")
        self._names = set[str]()
        self._departures = dict[str, np.ndarray]()

    def held(
        self, frame: pd.DataFrame, name: str | None = None, unused: Collection[Any] = ()
    ) -> pd.DataFrame:
        """Return some columns, with the future of any that never varied held at its past value.

        Each is an event under its own label, or all are one event with this `name`.
        """
        seen, ahead = self._series.seen, self._series.ahead
        if self._sizes is None or not ahead:
            return frame
        values = frame.to_numpy(float, copy=True)
        events = [str(label if name is None else name) for label in frame]
        self._names.update(events)
        usual = values[seen][0]
        unseen = (values[seen] == usual).all(0) & (values[-ahead:] != usual).any(0)
        for column in np.flatnonzero(unseen & ~frame.columns.isin(unused)):
            departure = self._departures.setdefault(events[column], np.zeros(len(values)))
            departure[-ahead:] += values[-ahead:, column] - usual[column]
            values[-ahead:, column] = usual[column]
        return pd.DataFrame(values, frame.index, frame.columns) if unseen.any() else frame

    def effect(self) -> Planned | None:
        """Return what the events do, if there are any; or refuse one that has no size."""
        sizes = {str(k): _read_size(k, size) for k, size in (self._sizes or {}).items()}
        if self._series.ahead and (stray := sorted(sizes.keys() - self._names)):
            raise ValueError(
                f"planned names {stray}, but the model's regressors, interventions and own "
                f"holidays are {sorted(self._names)}."
            )
        if not self._departures:
            return None
        factor, shift = np.ones(len(self._series.values)), np.zeros(len(self._series.values))
        for name, departure in self._departures.items():
            if name not in sizes or self._has_categories:
                raise ValueError(self._refusal(name, int(np.argmax(departure != 0))))
            factor, shift = factor * sizes[name][0] ** departure, shift + sizes[name][1] * departure
        return Planned(factor, shift)

    def _refusal(self, name: str, time: int) -> str:
        """Word the error on an event that has no size, and first acts at this position."""
        remedy = (
            "Leave it out of the forecast."
            if self._has_categories
            else f"Give its size, as in planned={{{name!r}: 25}} or planned={{{name!r}: '20%'}}."
        )
        return (
            f"{name!r} changes at {self._series.grid.labels[[time]].astype(str)[0]}, but never did "
            f"where the series is observed, so the data say nothing of its effect. {remedy}"
        )
