"""The command `smss-jax`. Its flags are checked before pandas or JAX is imported."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from smss_jax.cli import terminal
from smss_jax.cli.combinations import settled
from smss_jax.cli.flags import parse

__all__ = ["main"]

_BAD_INPUT, _INTERRUPTED = 2, 130


def _interrupt(*_: object) -> None:
    """Handle a signal by raising `KeyboardInterrupt`, unless one is being handled."""
    # A checkpointed run takes the signal itself and passes it on. A new exception then would
    # replace the one that carries the draws so far.
    if not isinstance(sys.exception(), KeyboardInterrupt):
        raise KeyboardInterrupt


@contextlib.contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """Let SIGTERM, with which schedulers and containers stop a job, act as Ctrl-C does."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the result on standard output and all else on standard error; return the exit code."""
    try:
        with terminal.closed_pipes_ignored(), _sigterm_as_ctrl_c(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            flags = settled(parse(argv))
            from smss_jax.cli.commands import run  # Slow to import, and --help needs none of it.

            return 0 if run(flags) else _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError) as error:
        terminal.say(terminal.in_flags(str(error) or type(error).__name__))
        return _BAD_INPUT
    except KeyboardInterrupt:
        terminal.say("Stopped.")
        return _INTERRUPTED
