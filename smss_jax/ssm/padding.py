"""Systems padded to one of a few lengths, so that series of similar lengths share compiled code."""

from dataclasses import replace

import jax
import numpy as np

from smss_jax.ssm.system import StateSpace


def padded_length(length: int) -> int:
    """Round a length up: to four lengths in each doubling, which are at least 16 apart."""
    step = max(16, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def padded_system(system: StateSpace) -> StateSpace:
    """Add gaps after the last time of a system with constant dynamics.

    A batched filter stops at the last real time, so lengths go in long steps: 256, 512, 1024, and
    then four to each doubling.
    """
    length, data, matrices = system.layout.length, system.data, system.matrices
    whole = max(256, 2 ** length.bit_length()) if length < 1024 else padded_length(length)

    def pad(values: np.ndarray, filler: float = 0) -> np.ndarray:
        margins = [(0, whole - length)] + [(0, 0)] * (np.ndim(values) - 1)
        return np.pad(values, margins, constant_values=filler)

    timed = {k: getattr(data, k) for k in ("response", "weights", "steady_weights", "offset")}
    columns = "design", "loadings", "own_design", "own_loadings", "gains"
    system = replace(system, layout=replace(system.layout, length=whole))
    system = system.with_matrices(**jax.tree.map(pad, {k: getattr(matrices, k) for k in columns}))
    observed = jax.tree.map(lambda values: pad(values, 1), data.observed)
    return system.with_data(**jax.tree.map(pad, timed), observed=observed)
