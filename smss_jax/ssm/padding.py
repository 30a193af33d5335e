"""Systems padded to one of a few lengths, so that series of similar lengths share compiled code."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from smss_jax.ssm.system import StateSpace


def padded_length(length: int) -> int:
    """Round a length up: to four lengths in each doubling, which are at least 16 apart."""
    step = max(16, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def coarse_length(length: int) -> int:
    """Round a length up to two lengths in each doubling, from 64 on.

    A sweep with breaks takes so long to compile that the further gaps are the smaller cost.
    """
    step = 2 ** (length.bit_length() - 2)
    return max(64, -(-length // step) * step) if length < 1024 else padded_length(length)


def resized(values: np.ndarray, filler: float = 0, *, length: int) -> np.ndarray:
    """Cut an array short along its first axis, or fill it up."""
    found = np.full((length, *np.shape(values)[1:]), filler, np.result_type(values))
    found[: len(values)] = values[:length]
    return found


def _with_spells(system: StateSpace, length: int) -> StateSpace:
    """Add empty spells, up to about as many as a series of this length has."""
    every, priors = [], []
    for spells, prior in zip(system.matrices.outliers, system.priors.outliers, strict=True):
        count, longest = spells.times.shape
        # The first and the last day may both be partial.
        resize = partial(resized, length=max(count, -(-length // longest) + (longest > 1)))
        every.append(jax.tree.map(resize, spells)._replace(times=resize(spells.times, -1)))
        priors.append(prior._replace(possible=resize(prior.possible)))
    return system.with_matrices(outliers=tuple(every)).with_priors(outliers=tuple(priors))


def _resized(system: StateSpace, length: int) -> StateSpace:
    """Cut a system with constant dynamics short, or add gaps after its last time."""
    data, matrices, resize = system.data, system.matrices, partial(resized, length=length)
    series = "response", "weights", "steady_weights", "offset", "logits", "events", "counts"
    timed = {name: getattr(data, name) for name in (*series, "outliers")}
    names = "design", "loadings", "own_design", "own_loadings", "gains", "own_events"
    columns = {name: getattr(matrices, name) for name in names}
    system = replace(system, layout=replace(system.layout, length=length))
    system = system.with_matrices(**jax.tree.map(resize, columns))
    if system.layout.breaks:
        shapes, prior = matrices.events, system.priors.events
        shapes = shapes._replace(regressors=resize(shapes.regressors), source=resize(shapes.source))
        prior = prior._replace(log_rates=resize(prior.log_rates, -np.inf))
        system = system.with_matrices(events=shapes).with_priors(events=prior)
    system = _with_spells(system, length) if system.layout.outliers else system
    observed = jax.tree.map(lambda values: resize(values, 1), data.observed)
    return system.with_data(**jax.tree.map(resize, timed), observed=observed)


def padded_system(system: StateSpace) -> StateSpace:
    """Add gaps after the last time of a system with constant dynamics.

    A batched filter stops at the last real time, so lengths go in long steps: 256, 512, 1024, and
    then four to each doubling.
    """
    length = system.layout.length
    whole = max(256, 2 ** length.bit_length()) if length < 1024 else padded_length(length)
    return _resized(system, whole)


def slightly_padded(system: StateSpace) -> StateSpace:
    """Add a few gaps after the last time, if the dynamics are constant.

    A Gibbs sweep pays for them, so lengths go in short steps: of 8, or of about 4% if that is more.
    """
    length = system.layout.length
    if any(each is not None for each in system.matrices.dynamics.by_time):
        return system
    if system.layout.breaks and length < 1024:
        return _resized(system, coarse_length(length))
    step = max(8, 2 ** (length.bit_length() - 5))
    return _resized(system, -(-length // step) * step)
