"""The command `smss-jax`. Its flags are checked before pandas or JAX is imported."""

import warnings
from collections.abc import Sequence

from smss_jax.cli import terminal
from smss_jax.cli.flags import parse

__all__ = ["main"]

_BAD_INPUT, _INTERRUPTED = 2, 130


def _run(argv: Sequence[str] | None) -> bool:
    flags = parse(argv)
    from smss_jax.cli.commands import run

    return run(flags)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the result on standard output and all else on standard error; return the exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            return 0 if _run(argv) else _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError) as error:
        terminal.say(terminal.in_flags(str(error) or type(error).__name__))
        return _BAD_INPUT
    except KeyboardInterrupt:
        terminal.say("Stopped.")
        return _INTERRUPTED
