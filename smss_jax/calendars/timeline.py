"""Where the rows of an index lie on their grid, and which row a date belongs to."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.grid import Grid


def label_text(labels: pd.Index, position: int) -> str:
    """Return a label as pandas prints it among the others, without a midnight that all share."""
    return str(labels[[position, 0, len(labels) // 2, -1]].astype(str)[0])


class Timeline(NamedTuple):
    """The grid of an index, and the position on it of each row."""

    grid: Grid
    places: np.ndarray

    def _outside(self, label: Any) -> ValueError:
        """Return the error for a label outside the sample."""
        first, last = (label_text(self.grid.labels, each) for each in (0, -1))
        return ValueError(f"{label} is outside the sample, {first} to {last}.")

    def rows(self, times: Any) -> np.ndarray:
        """Return the distinct rows that hold one or several labels or dates, in order."""
        labels = [times] if np.ndim(times) == 0 else list(times)
        found = list(map(self.grid.locate, labels))
        if None in found:
            raise self._outside(labels[found.index(None)])
        return np.unique(np.searchsorted(self.places, np.array(found)))

    def last_row(self, time: Any) -> int:
        """Return the last row within a date, such as "2021-03", that the sample reaches into."""
        found = self.grid.locate_last(time)
        if found is None or self.grid.ends_before(time):
            raise self._outside(time)
        return int(np.searchsorted(self.places, found, "right")) - 1
