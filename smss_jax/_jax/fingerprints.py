"""Digests of all that a compiled program depends on, which are the same in every process."""

import contextlib
import dataclasses
import hashlib
import os
import platform
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from smss_jax._jax.graphs import Graph
from smss_jax._jax.release import release

_VERSIONED = ("builtins", "collections", "jax", "numpy", "numpyro", "smss_jax")
"""The libraries whose code a version stands for."""


class ForeignCode(Exception):
    """A value involves code that may change without a trace, such as a user's own class."""


def _name(code: Any) -> str:
    """Return the name of a function or a class of those libraries, which must be no closure."""
    name = f"{code.__module__}.{code.__qualname__}"
    if name.split(".")[0] not in _VERSIONED or "<" in name:
        raise ForeignCode(name)
    return name


def _spelt(value: Any) -> Any:
    """Return all that a static value holds, as plain values. Its `repr` may leave some out."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, jax.core.ShapedArray):
        return value.shape, str(value.dtype), value.weak_type
    if isinstance(value, Graph):
        if not value.is_portable:
            raise ForeignCode(value)
        return repr(value)
    if hasattr(value, "__qualname__") and not hasattr(value, "__self__"):
        return _name(value)
    if isinstance(value, partial):
        return _spelt((value.func, value.args, value.keywords))
    if isinstance(value, jax.tree_util.PyTreeDef):
        # NumPyro flattens a distribution in an order that changes from process to process.
        if (node := value.node_data()) and issubclass(node[0], Distribution):
            raise ForeignCode(node[0])
        return _spelt((node, value.children()))
    if isinstance(value, set | frozenset):
        return sorted(repr(_spelt(each)) for each in value)
    if isinstance(value, tuple | list | dict):
        parts = value.items() if isinstance(value, dict) else value
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif type(value).__module__.startswith(("numpyro.", "smss_jax.")):
        parts = sorted(vars(value).items())
    else:
        raise ForeignCode(type(value))
    return [_name(type(value)), *map(_spelt, parts)]


@cache
def _build() -> list:
    """Describe the code, the compiler and the processor."""
    processor = platform.processor()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        processor = repr(sorted(set(re.findall(r"(?m)^(?:flags|Features).*", text))))
    versions = [library.__version__ for library in (jax, jaxlib, np, numpyro)]
    machine = platform.python_version(), platform.machine(), processor
    return [release(), *versions, *machine, os.environ.get("XLA_FLAGS")]


def fingerprint(*values: Any) -> str:
    """Return a digest of static values and of the build, or raise `ForeignCode`."""
    return hashlib.sha256(repr((_spelt(values), _build())).encode()).hexdigest()
