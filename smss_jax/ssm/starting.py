"""Where a search of the posterior starts: in the unrestricted model, in the units of the data.

Known values stay in NumPy, so that nothing compiles.
"""

from typing import NamedTuple

import numpy as np

from smss_jax._jax import Values, as_float, namespace
from smss_jax.gaussian.recursion import run_states
from smss_jax.model.priors.arbitrary import plausible
from smss_jax.model.priors.outliers import SHARE_COUNTS
from smss_jax.ssm.layout import Layout
from smss_jax.ssm.parameters import Events, OutlierDraw, Parameters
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
    out = np.zeros(len(included), bool)
    for part in layout.parts:
        if part.scale and part.scale.blocks.first in wide:
            for group in filter(None, (part.initial, part.scale)):
                out[group.blocks.at] = True
    return (included & ~out) | (system.priors.probability == 1)


def _roughness(system: StateSpace, initial: Values) -> Values:
    """Return the size of the noise that the changes of a fit's residuals suggest."""
    seen, xp = system.seen, namespace(system)
    errors = system.data.response - system.matrices.design @ initial
    # The observed times come first, in their order.
    residuals = (xp.sqrt(system.data.weights) * errors)[xp.argsort(~seen, stable=True)]
    changes = xp.diff(residuals) * (np.arange(1, len(seen)) < seen.sum())
    return xp.sqrt(xp.sum(changes**2) / xp.maximum(2 * seen.sum() - 2, 1) + system.data.floor)


def _within_priors(system: StateSpace, scales: Values) -> Values:
    """Replace the guesses of scales that their arbitrary priors make implausible."""
    for group, prior in system.arbitrary_priors:
        first, stop = (each - system.layout.num_initial for each in group.columns)
        own = as_float(plausible(prior.expand((stop - first,)), scales[first:stop]))
        xp = namespace(own, scales)
        own = xp.where(own == 0, scales[first:stop] / 10, abs(own))
        scales = xp.concatenate([scales[:first], own, scales[stop:]])
    return scales


def no_outliers(layout: Layout) -> OutlierDraw | None:
    """Return the outliers that a chain starts from: none yet. Their steps draw the rate first."""
    if not (count := len(layout.outliers)):
        return None
    shares = np.tile(SHARE_COUNTS / SHARE_COUNTS.sum(), (count, 1))
    effects = np.zeros((count, layout.length))
    return OutlierDraw(np.zeros(count, bool), np.zeros(count), shares, effects)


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
    layout, xp = system.layout, namespace(system)
    initial, poles = system.fit_certain(), layout.traits.shrinks
    roughness = _roughness(system, initial)
    sigma = roughness if layout.noise or layout.volatility else 1.0
    if (prior := system.priors.noise.distribution) is not None:
        sigma = as_float(plausible(prior, sigma))

    # Each path starts at a few times the size of the noise, or at that size behind a link.
    transition, shocks = (each.values for each in system.matrices.dynamics[:2])
    normals = np.random.default_rng(0).standard_normal((layout.length, shocks.shape[-1]))
    origin = np.zeros(layout.num_states)
    states = xp.vstack([origin, run_states(transition, shocks, origin, normals)])
    paths = (system.matrices.loadings * states[1:]) @ system.matrices.scale_map.values
    sizes = xp.sqrt(system.data.weights @ paths**2 / system.data.num_observed)
    units = sigma / xp.where(sizes > 0, sizes, 1)
    scales = units * (xp.maximum(roughness, 1.0) if layout.family.corrected else 3)
    scales = xp.where(poles[layout.num_initial :], units / 3, scales)
    scales = xp.where(layout.known, system.priors.scale[layout.num_initial :], scales)
    scales = _within_priors(system, scales)
    initial = xp.where(poles[: len(initial)], system.priors.scale[: len(initial)] / 10, initial)

    hypers = np.zeros(layout.num_hypers)
    for hyper in layout.hypers:
        level = 2 * xp.log(sigma) if hyper.parameter == "mean" else 0
        own = np.isin(range(len(hypers)), range(*hyper.coordinates))
        hypers = xp.where(own, FIRST_HYPERS.get(hyper.parameter, level), hypers)
    included = _first_included(system)
    params = Parameters(
        coefficients=xp.concatenate([initial, scales]) * included[layout.block_of],
        included=included,
        states=states,
        sigma=as_float(sigma if layout.noise else 1),
        noise_rate=system.priors.noise.shape * sigma**2,
        dispersion=dispersion_start(system.priors.dispersion)
        if layout.dispersion
        else np.float64(1),
        pool_rates=np.full(len(layout.pools), 0.5),
        unknowns=np.zeros(layout.num_unknowns),
        hypers=hypers,
        volatility=np.zeros((layout.length + 1) * bool(layout.volatility)),
        outliers=no_outliers(layout),
    )
    if layout.breaks:
        slots = len(system.priors.events.log_crowding) - 1
        none = Events(np.full(slots, -1), np.zeros(slots), np.zeros(layout.length))
        params = params._replace(events=none)
    return Guess(params, xp.log(scales), xp.log(units / xp.sqrt(system.data.num_observed)), sigma)
