"""Where a chain starts: in the unrestricted model, in the units of the data.

All is in NumPy, so that nothing compiles.
"""

import numpy as np

from smss_jax.kernels.approximation import first_approximation
from smss_jax.kernels.chain import Chain, VolatilityState
from smss_jax.kernels.proposal import Pair, first_proposal
from smss_jax.kernels.shrunk import is_shrunk
from smss_jax.kernels.steps.collapsed.schedule import separable_scales
from smss_jax.ssm.system import Problem
from smss_jax.ssm.unknowns import shape_start

_FIRST_HYPERS = {"persistence": 2.5, "scale": -1.2, "initial_shape": -1.0, "scale_shape": -1.0}
"""Unconstrained. The rest start at zero."""


def _prior_path(problem: Problem) -> np.ndarray:
    layout, dynamics = problem.layout, problem.dynamics
    transitions, shocks = (
        np.broadcast_to(each.values, (layout.length, *each.values.shape[-2:]))
        for each in dynamics[:2]
    )
    rng = np.random.default_rng(0)
    states = np.zeros((layout.length + 1, layout.num_states))
    for time, push in enumerate(rng.standard_normal((layout.length, shocks.shape[2]))):
        states[time + 1] = transitions[time] @ states[time] + shocks[time] @ push
    return states


def _first_included(problem: Problem) -> np.ndarray:
    """A wide regression starts empty.

    With every coefficient varying it would fit the noise, and the slabs, which shrink with sigma,
    would then give it no reason to drop any.
    """
    layout, included = problem.layout, problem.probability > 0
    wide = layout.block_of[layout.num_initial + separable_scales(layout).scales]
    for part in layout.parts:
        if part.scale and part.scale.blocks.first in wide:
            for group in filter(None, (part.initial, part.scale)):
                included[group.blocks.at] = problem.probability[group.blocks.at] == 1
    return included


def first_chain(problem: Problem, num_warmup: int) -> Chain:
    """The start."""
    layout, seen = problem.layout, problem.weights > 0
    initial, poles = problem.fit_certain(), is_shrunk(layout)
    residuals = (np.sqrt(problem.weights) * (problem.response - problem.design @ initial))[seen]
    squares = np.sum(np.diff(residuals) ** 2) / max(2 * seen.sum() - 2, 1)
    roughness = np.sqrt(squares + problem.floor)
    sigma = roughness if layout.noise or layout.volatility else 1.0

    # Each path starts at a few times the size of the noise, or at that size behind a link.
    states = _prior_path(problem)
    paths = (problem.loadings * states[1:]) @ problem.scale_map.values
    sizes = np.sqrt(problem.weights @ paths**2 / problem.count)
    units = sigma / np.where(sizes > 0, sizes, 1)
    scales = units * (max(roughness, 1.0) if layout.family.corrected else 3)
    scales = np.where(poles[layout.num_initial :], units / 3, scales)
    scales = np.where(layout.known, problem.prior_scale[layout.num_initial :], scales)
    initial = np.where(poles[: len(initial)], problem.prior_scale[: len(initial)] / 10, initial)

    hypers = np.zeros(layout.num_hypers)
    for hyper in layout.hypers:
        level = 2 * np.log(sigma) if hyper.parameter == "mean" else 0
        hypers[hyper.coordinates.at] = _FIRST_HYPERS.get(hyper.parameter, level)
    tuning = Pair(np.array([_FIRST_HYPERS["persistence"], _FIRST_HYPERS["scale"]]), np.eye(2) / 4)
    included, unknowns = _first_included(problem), np.zeros(layout.num_unknowns)
    guess = np.asarray(layout.family.guess(problem.data).response)
    if not layout.family.corrected:
        guess = np.full(layout.length * bool(layout.volatility), 2 * np.log(sigma))
    least = np.log(units / np.sqrt(problem.count))
    return Chain(
        coefficients=np.concatenate([initial, scales]) * included[layout.block_of],
        included=included,
        started=included,
        states=states,
        sigma=np.float64(sigma if layout.noise else 1),
        noise_rate=problem.noise.shape * sigma**2,
        shape=shape_start(problem.shape_prior) if layout.shape else np.float64(1),
        pool_rates=np.full(len(layout.pools), 0.5),
        unknowns=unknowns,
        hypers=hypers,
        volatility=VolatilityState(np.zeros((layout.length + 1) * bool(layout.volatility)), tuning),
        proposal=first_proposal(np.log(scales), np.log(sigma), unknowns, least),
        acceptance=np.float64(1),
        approximation=first_approximation(guess),
        correction=np.float64(1),
        iteration=np.int32(0),
        num_warmup=np.int32(num_warmup),
    )
