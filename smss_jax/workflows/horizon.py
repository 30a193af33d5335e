"""Refuse a forecast that is too long for the memory or for the calendar."""

import contextlib
import re
from collections.abc import Iterator

import pandas as pd

from smss_jax.modelling.reader import Reading
from smss_jax.results.draws import Draws
from smss_jax.results.hindsight import check_steps
from smss_jax.workflows.budget import NEGLIGIBLE_BYTES, largest
from smss_jax.workflows.limits import gigabytes, spare_memory, tightest_limit
from smss_jax.workflows.projection import CHUNK

_MOST_STEPS = 100_000
_LAST_YEAR = 9999
_OVERFLOW = re.compile(r"year (-?\d+ is out of range|must be in)|out of bounds \w+ timestamp", re.I)


def check_most_steps(steps: int) -> None:
    """Refuse a number of steps that no forecast can have."""
    check_steps(steps)
    if steps > _MOST_STEPS:
        raise ValueError(f"A forecast has at most {_MOST_STEPS:,} steps, not {steps:,}.")


def _steps_with_dates(index: pd.Index) -> int:
    """Return about how many more dates there are before the calendar ends."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return _MOST_STEPS
    first, last = index[0].toordinal(), index[-1].toordinal()
    left = 365.25 * (_LAST_YEAR + 1 - index[-1].year)
    return min(int(left * (len(index) - 1) / max(last - first, 1)), _MOST_STEPS)


@contextlib.contextmanager
def within_calendar(index: pd.Index | None, steps: int) -> Iterator[None]:
    """Name `steps` if the dates that follow `index` cannot be made within the context."""
    fault = f"A forecast of {steps:,} steps runs past the last date that pandas can hold."
    if index is not None and steps > (most := _steps_with_dates(index)):
        raise ValueError(f"{fault} Lower steps to {int(0.9 * most)} or less.")
    try:
        yield
    except (ValueError, OverflowError) as error:
        # Where exactly dates end depends on their resolution, and on the release of pandas.
        known = isinstance(error, OverflowError | pd.errors.OutOfBoundsDatetime)
        if not (known or _OVERFLOW.search(str(error))):
            raise
        raise ValueError(f"{fault} Lower steps.") from error


def horizon(
    draws: Draws, reading: Reading, steps: int, stride: int
) -> contextlib.AbstractContextManager:
    """Check the memory of a forecast, and return the context in which to make its dates."""
    check_most_steps(steps)
    count, index = draws.stats["acceptance_rate"][:, ::stride].size, draws.observed.values.index
    each = 8 * (12 * count * len(reading.problems) + 3 * CHUNK * reading.layouts[0].num_states)
    if (needed := int(steps) * each) > (room := max(spare_memory(), NEGLIGIBLE_BYTES)):
        most = largest(lambda n: n * each <= 0.85 * room, 1, int(0.9 * _steps_with_dates(index)))
        raise MemoryError(
            f"A forecast of {steps:,} steps needs {gigabytes(needed)}, but {tightest_limit()} "
            f"leaves it {gigabytes(room)}. "
            + (f"Lower steps to {most} or less." if most else "Fit with a lower num_samples.")
        )
    return within_calendar(index, int(steps))
