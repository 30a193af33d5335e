"""Readers for the values of flags, which argparse calls."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any


def number(wanted: str, fits: Callable[[float], bool], kind: type = float) -> Callable:
    """Return a reader of numbers that `fits` accepts, and that an error describes as `wanted`."""

    def read(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if fits(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return read


def whole(least: int) -> Callable:
    """Return a reader of whole numbers from `least` up."""
    return number(f"a whole number from {least} up", lambda x: x >= least, int)


def count(least: int) -> Callable:
    """Return a reader of a number of sweeps or chains, of which no run could finish a billion."""
    return number(f"a whole number from {least} up to a billion", lambda x: least <= x <= 1e9, int)


positive = number("a positive number", lambda x: 0 < x < math.inf)
fraction = number("above 0 and at most 1", lambda x: 0 < x <= 1)
probability = number("a probability such as 0.95", lambda x: 0 < x < 1)


def period(text: str) -> Any:
    """Read a seasonal period, or the word auto or none."""
    if text.lower() in ("auto", "none"):
        return text.lower()
    return number("auto, none or a number from 2 up", lambda x: 2 <= x < math.inf)(text)


def word(text: str) -> str:
    """Read a choice, in which case and hyphens do not matter."""
    return text.lower().replace("-", "_")


def named(read: Callable[[str], Any], example: str) -> Callable:
    """Return a reader of NAME=VALUE or of a bare VALUE, whose name is then None."""

    def pair(text: str) -> tuple[str | None, Any]:
        name, equals, value = text.rpartition("=")
        with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
            return name.strip() if equals else None, read(value.strip())
        raise argparse.ArgumentTypeError(f"must be like {example}, not {text!r}")

    return pair


def one_of(*choices: str) -> Callable[[str], str]:
    """Return a reader of one of some words."""
    return lambda text: choices[choices.index(word(text))]


def condition(text: str) -> tuple[str, str]:
    """Read COLUMN=VALUE. The value may hold further equals signs."""
    column, equals, value = text.partition("=")
    if not (column.strip() and equals):
        raise argparse.ArgumentTypeError(f"must be like region=North, not {text!r}")
    return column.strip(), value.strip()


def model_prior(text: str) -> str | float:
    """Read the name of a prior over models, or an inclusion probability."""
    return word(text) if word(text) in ("uniform", "beta_binomial") else probability(text)
