"""A `cached_property` that is safe beside other locks, on every Python.

That of Python 3.11 computes under one lock for all instances of a class. Threads that fit different
series would wait for each other, and for ever if one holds the tracing lock that the other needs.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __init__(self, function: Callable) -> None:
            super().__init__(function)
            self.lock = contextlib.nullcontext()
