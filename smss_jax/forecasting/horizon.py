"""Refuse a forecast that is too long for the memory."""

from smss_jax.forecasting.projection import CHUNK
from smss_jax.posterior.draws import Draws
from smss_jax.results.backtest import check_steps
from smss_jax.runtime.budget import NEGLIGIBLE_BYTES, largest
from smss_jax.runtime.limits import gigabytes, spare_memory, tightest_limit
from smss_jax.tracing.reader import Reading

_MOST_STEPS = 100_000


def check_most_steps(steps: int) -> None:
    """Refuse a number of steps that no forecast can have."""
    check_steps(steps)
    if steps > _MOST_STEPS:
        raise ValueError(f"A forecast has at most {_MOST_STEPS:,} steps, not {steps:,}.")


def check_horizon(draws: Draws, reading: Reading, steps: int, stride: int) -> None:
    """Refuse a forecast from every `stride`-th draw that does not fit in the memory."""
    check_most_steps(steps)
    count = draws.stats["acceptance_rate"][:, ::stride].size
    each = 8 * (12 * count * len(reading.problems) + 3 * CHUNK * reading.layouts[0].num_states)
    if (needed := int(steps) * each) > (room := max(spare_memory(), NEGLIGIBLE_BYTES)):
        most = largest(lambda n: n * each <= 0.85 * room, 1, steps)
        raise MemoryError(
            f"A forecast of {steps:,} steps needs {gigabytes(needed)}, but {tightest_limit()} "
            f"leaves it {gigabytes(room)}. "
            + (f"Lower steps to {most} or less." if most else "Fit with a lower num_samples.")
        )
