"""Treat SIGTERM as Ctrl-C while a run has a checkpoint to write."""

import logging
import signal
import threading
from types import FrameType
from typing import Any, Self


class Termination:
    """A context in which SIGTERM raises `KeyboardInterrupt`, once.

    It does nothing unless `wanted`, off the main thread, or where the signal is ignored. A handler
    of the user's is put back at the end, and is called then if the signal came.
    """

    def __init__(self, wanted: bool) -> None:
        self._wanted, self._received = wanted, False
        self._previous: Any = None

    def __enter__(self) -> Self:
        """Install the handler, if it is wanted and can be undone."""
        main = threading.current_thread() is threading.main_thread()
        # None stands for a handler set outside Python, which could not be put back.
        if self._wanted and main and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
            self._previous = signal.signal(signal.SIGTERM, self._handle)
        return self

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """Raise `KeyboardInterrupt` at the first signal, and ignore later ones."""
        # Schedulers often signal twice, and the second must not cut the writing short.
        if not self._received:
            self._received = True
            raise KeyboardInterrupt

    def check(self) -> None:
        """Raise `KeyboardInterrupt` again if the signal came.

        Python drops an exception that lands in a finaliser.
        """
        if self._received:
            raise KeyboardInterrupt

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        """Put the previous handler back, and pass on a signal that came."""
        if self._previous is not None:
            signal.signal(signal.SIGTERM, self._previous)
        if not self._received:
            return
        # Code that catches `Interrupted` would otherwise hide that the process was told to end.
        logging.getLogger("smss_jax").warning(
            "smss-jax: stopping on SIGTERM. Repeat the call to continue from the checkpoint."
        )
        if callable(self._previous):
            self._previous(signal.SIGTERM, None)
        if kind is None:
            raise KeyboardInterrupt
