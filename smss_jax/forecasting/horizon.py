"""Refuse a forecast that is too long for the memory."""

import numbers

from smss_jax.posterior.draws import Draws
from smss_jax.runtime.budget import NEGLIGIBLE_BYTES, largest_that_fits
from smss_jax.runtime.limits import gigabytes, spare_memory, tightest_limit
from smss_jax.tracing.reader import TracedModel

_MOST_STEPS = 100_000


def check_steps(steps: int) -> None:
    """Refuse a number of steps that is not a whole number from 1 to `_MOST_STEPS`."""
    if isinstance(steps, bool) or not (isinstance(steps, numbers.Integral) and steps > 0):
        raise ValueError(f"steps must be a whole number from 1 up, not {steps!r}.")
    if steps > _MOST_STEPS:
        raise ValueError(f"A forecast has at most {_MOST_STEPS:,} steps, not {steps:,}.")


CHUNK = 1000
"""Draws whose matrices are held at once."""


def check_horizon(
    draws: Draws, traced: TracedModel, steps: int, stride: int, others: int = 0
) -> None:
    """Refuse a forecast from every `stride`-th draw that does not fit in the memory.

    The draws of so many `others` series are held beside it.
    """
    check_steps(steps)
    count = draws.sample_shape[0] * -(-draws.sample_shape[1] // stride)
    arrays = 12 * len(traced.systems) + 5 * others
    each = 8 * (arrays * count + 3 * CHUNK * traced.layout.num_states)
    if (needed := int(steps) * each) > (room := max(spare_memory(), NEGLIGIBLE_BYTES)):
        most = largest_that_fits(lambda n: n * each <= 0.85 * room, 1, steps)
        raise MemoryError(
            f"A forecast of {steps:,} steps needs {gigabytes(needed)}, but {tightest_limit()} "
            f"leaves it {gigabytes(room)}. "
            + (f"Lower steps to {most} or less." if most else "Fit with a lower num_samples.")
        )
