"""Where a search of the posterior starts: in the unrestricted model, in the units of the data.

All is in NumPy, so that nothing compiles.
"""

from typing import NamedTuple

import numpy as np

from smss_jax.gaussian.recursion import run_states
from smss_jax.ssm.parameters import Events, Parameters
from smss_jax.ssm.separable import separable_scales
from smss_jax.ssm.system import StateSpace
from smss_jax.ssm.unknowns import dispersion_start

FIRST_HYPERS = {"persistence": 2.5, "scale": -1.2, "initial_shape": -1.0, "scale_shape": -1.0}
"""The unconstrained values at which hyperparameters start. Most others start at zero."""


def _first_included(system: StateSpace) -> np.ndarray:
    """Choose the blocks that start in the model: all but those of a wide regression.

    With every coefficient varying it would fit the noise, and the slabs, which shrink with sigma,
    would then give it no reason to drop any.
    """
    layout, included = system.layout, system.priors.probability > 0
    wide = layout.block_of[layout.num_initial + separable_scales(layout).scales]
    for part in layout.parts:
        if part.scale and part.scale.blocks.first in wide:
            for group in filter(None, (part.initial, part.scale)):
                included[group.blocks.at] = system.priors.probability[group.blocks.at] == 1
    return included


class Guess(NamedTuple):
    """Parameters to start from, and the orders of size behind them."""

    params: Parameters
    log_scales: np.ndarray
    """A guess for every scale, whether or not it starts in the model."""
    log_negligible: np.ndarray
    """For each scale, the log of a size that the data cannot tell from zero."""
    sigma: float
    """The size of the noise, also where it is a volatility."""


def first_guess(system: StateSpace) -> Guess:
    """Guess the parameters from a least squares fit and the roughness of its residuals."""
    layout, seen = system.layout, system.seen
    initial, poles = system.fit_certain(), layout.traits.shrinks
    errors = system.data.response - system.matrices.design @ initial
    residuals = (np.sqrt(system.data.weights) * errors)[seen]
    squares = np.sum(np.diff(residuals) ** 2) / max(2 * seen.sum() - 2, 1)
    roughness = np.sqrt(squares + system.data.floor)
    sigma = roughness if layout.noise or layout.volatility else 1.0

    # Each path starts at a few times the size of the noise, or at that size behind a link.
    transition, shocks = (each.values for each in system.matrices.dynamics[:2])
    normals = np.random.default_rng(0).standard_normal((layout.length, shocks.shape[-1]))
    origin = np.zeros(layout.num_states)
    states = np.vstack([origin, run_states(transition, shocks, origin, normals)])
    paths = (system.matrices.loadings * states[1:]) @ system.matrices.scale_map.values
    sizes = np.sqrt(system.data.weights @ paths**2 / system.data.num_observed)
    units = sigma / np.where(sizes > 0, sizes, 1)
    scales = units * (max(roughness, 1.0) if layout.family.corrected else 3)
    scales = np.where(poles[layout.num_initial :], units / 3, scales)
    scales = np.where(layout.known, system.priors.scale[layout.num_initial :], scales)
    initial = np.where(poles[: len(initial)], system.priors.scale[: len(initial)] / 10, initial)

    hypers = np.zeros(layout.num_hypers)
    for hyper in layout.hypers:
        level = 2 * np.log(sigma) if hyper.parameter == "mean" else 0
        hypers[hyper.coordinates.at] = FIRST_HYPERS.get(hyper.parameter, level)
    included = _first_included(system)
    params = Parameters(
        coefficients=np.concatenate([initial, scales]) * included[layout.block_of],
        included=included,
        states=states,
        sigma=np.float64(sigma if layout.noise else 1),
        noise_rate=system.priors.noise.shape * sigma**2,
        dispersion=dispersion_start(system.priors.dispersion)
        if layout.dispersion
        else np.float64(1),
        pool_rates=np.full(len(layout.pools), 0.5),
        unknowns=np.zeros(layout.num_unknowns),
        hypers=hypers,
        volatility=np.zeros((layout.length + 1) * bool(layout.volatility)),
    )
    if layout.breaks:
        slots = len(system.priors.events.log_crowding) - 1
        none = Events(np.full(slots, -1), np.zeros(slots), np.zeros(layout.length))
        params = params._replace(events=none)
    return Guess(params, np.log(scales), np.log(units / np.sqrt(system.data.num_observed)), sigma)
