"""The scale on which a series is fitted: its levels, its logs, or a power between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smss_jax._jax import Values, namespace

_NAMES = {1.0: "levels", 0.5: "square roots", 0.25: "fourth roots", 0.0: "logs"}


def scale_name(power: float) -> str:
    """Return what the values are called at this power, as in "square roots"."""
    return _NAMES.get(power, f"powers of {power:g}")


def _either(condition: Any, yes: Callable[[], Values], no: Callable[[], Values]) -> Values:
    """Choose as `where` does, but work out only one side of a condition that is a truth value."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        if isinstance(condition, bool | np.bool_):
            return yes() if condition else no()
        return namespace(condition).where(condition, yes(), no())


class Transform(NamedTuple):
    """The fitted value z = (y + shift)^power, or log(y + shift) at the power 0.

    This is Box and Cox's (1964) but for its origin and unit, on which no search depends. For many
    series the fields are arrays that broadcast against the values.
    """

    power: Any = 1.0
    shift: Any = 0.0
    nonnegative: Any = False
    """Whether y cannot be negative, so that any z below that of zero stands for zero. Only plain
    levels are without it."""

    @property
    def logged(self) -> bool:
        """Whether z is the log of y itself, so that what adds to z multiplies y."""
        return bool(self.power == 0 and self.shift == 0)

    @property
    def curved(self) -> Any:
        """Whether the user's units are convex in z, so that draws in them are skewed."""
        return self.power < 1

    @property
    def name(self) -> str:
        """What the fitted values are called, as in "square roots of the series plus 1"."""
        return scale_name(self.power) + f" of the series plus {self.shift:g}" * bool(self.shift)

    def of(self, values: Values) -> Values:
        """Return z for values in the user's units."""
        shifted = values + self.shift
        # The operator ** would round a series by itself otherwise than one among others.
        return _either(
            self.power == 0, lambda: np.log(shifted), lambda: np.float_power(shifted, self.power)
        )

    def inverse(self, values: Any) -> Any:
        """Return y for values on the fitted scale."""
        xp = namespace(values)

        def shifted() -> Values:
            return _either(
                self.power == 0,
                lambda: xp.exp(values),
                lambda: xp.maximum(values, 0) ** (1 / self.power),
            )

        return _either(
            self.nonnegative, lambda: xp.maximum(shifted() - self.shift, 0), lambda: values
        )

    def log_jacobian(self, values: Any) -> Any:
        """Return log dz/dy at fitted values. It turns a density of z into one of y."""
        if not self.curved:
            return 0 * values
        if self.power == 0:
            return -values
        with np.errstate(divide="ignore"):
            return np.log(self.power) + (1 - 1 / self.power) * np.log(np.maximum(values, 0))

    def secant(self, start: Values, end: Values) -> np.ndarray:
        """Return the change of y for each unit by which z goes from `start` to `end`."""
        close = abs(end - start) <= 1e-8 * abs(start)
        rise = (self.inverse(end) - self.inverse(start)) / np.where(close, 1, end - start)
        return np.where(close, np.exp(-self.log_jacobian(start)), rise)


LEVELS, LOGS = Transform(), Transform(0.0, 0.0, True)
