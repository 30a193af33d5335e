"""The arguments that say how to run, as opposed to which model."""

import numbers
import os
from dataclasses import dataclass

_RANGES = {
    "num_warmup": (0, 10**9),
    "num_samples": (4, 10**15),
    "num_chains": (1, 10**6),
    "seed": (0, 10**300),
}
"""The least and the most of each option. Memory usually sets a lower limit on the draws."""


@dataclass(frozen=True)
class Options:
    """The description of a run, as every entry point takes it, with the defaults of `search`."""

    num_warmup: int = 1000
    num_samples: int = 2000
    num_chains: int = 4
    seed: int = 0
    collapsed: bool = True
    progress_bar: bool = True
    checkpoint: str | os.PathLike | None = None
    associative_scan: bool = False
    precision: float | None = None

    def __post_init__(self) -> None:
        error = self.precision
        if not (error is None or (isinstance(error, numbers.Real) and 0 < error < 0.5)):
            raise ValueError(
                f"precision is the Monte Carlo error of a probability, such as 0.01, not {error!r}."
            )
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or value < least:
                raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
            if int(value) > most:
                limit = f"{most:,}" if most <= 10**9 else f"{most:.0e}"
                raise ValueError(f"{name} can be at most {limit}. Give a smaller number.")
            # NumPy's integers would overflow in the estimate of memory.
            object.__setattr__(self, name, int(value))
