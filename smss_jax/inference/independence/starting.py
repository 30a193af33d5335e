"""Prepare a batch of series for the sampler, and start its chains. All is NumPy on whole batches.

Every array of a batch has a first axis of series, or of length 1 if they all share it.
"""

import jax
import numpy as np

from smss_jax.inference.independence.candidates import Reference
from smss_jax.inference.independence.columns import columns_of
from smss_jax.inference.independence.held import holds
from smss_jax.inference.independence.proposal import Wide, only_wide
from smss_jax.inference.independence.sampler import Chain, Series, Tuning
from smss_jax.inference.independence.sweep import has_sweeps
from smss_jax.inference.independence.transition import Position
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.falling import narrow_parameters, narrow_system
from smss_jax.ssm.padding import padded_system, slightly_padded
from smss_jax.ssm.parameters import Events
from smss_jax.ssm.starting import no_outliers

_FIRST_CHANCE = 0.65
"""That with which the first proposal includes a scale. Larger models have more to explore."""

_SETTLING_ROUNDS = 2


def stacked(system: StateSpace) -> StateSpace:
    """Return a traced system as a batch of one, padded so that many lengths share a program."""
    # The filter stops at a series' last time, but the other passes of a sweep do not.
    padded = slightly_padded(system) if has_sweeps(system.layout) else padded_system(system)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], padded)


def _centred(systems: StateSpace) -> tuple[StateSpace, np.ndarray]:
    """Do what `ssm.likelihood.centred` does, and return the fit for all coefficients."""
    layout, data = systems.layout, systems.data
    certain = systems.priors.probability[:, layout.block_of[: layout.num_initial]] == 1
    certain &= ~layout.traits.falls[: layout.num_initial]
    used = np.flatnonzero(certain.any(0))
    columns = (systems.matrices.design[..., used] * certain[:, None, used]).mT.copy()
    root = np.sqrt(data.weights)[:, None]
    norms = np.linalg.norm(root * columns, axis=2, keepdims=True).clip(1e-300)
    projection = np.linalg.pinv(root * columns / norms).mT * root / norms
    # A library's product would round each series' fit in a way that depends on its company.
    fit = np.multiply(projection, data.response[:, None], order="C").sum(2)
    shift = np.zeros((len(fit), len(layout.block_of)))
    shift[:, used] = fit
    response = (data.response - (columns * fit[..., None]).sum(1)) * systems.seen
    return systems.with_data(response=response).with_priors(mean=systems.priors.mean - shift), shift


def _log_negligible(systems: StateSpace, lengths: np.ndarray) -> np.ndarray:
    """Return for each scale the log of a ratio to sigma that the data cannot tell from zero.

    There its path adds as much to the sum of squares as one value's noise does. The states count
    with their variances at about the middle of the series, which come by doubling the time.
    """
    matrices, doublings = systems.matrices, np.rint(np.log2(lengths)) - 1
    power, shocks, start = (field.values for field in matrices.dynamics)
    covariance, variances = shocks @ shocks.mT, np.zeros((len(lengths), power.shape[-1]))
    for doubling in range(int(doublings.max()) + 1):
        diagonal = np.diagonal(covariance, 0, 1, 2) + ((power @ start) ** 2).sum(2)
        variances = np.where((doublings == doubling)[:, None], diagonal, variances)
        covariance, power = covariance + power @ covariance @ power.mT, power @ power
    squares = variances * (systems.data.weights[..., None] * matrices.loadings**2).sum(1)
    squares = (squares[..., None] * matrices.scale_map.values**2).sum(1)
    return -np.log(np.where(squares > 0, squares, 1)) / 2


def prepared(systems: StateSpace, lengths: np.ndarray) -> Series:
    """Return a batch of systems as the sampler takes it."""
    layout, (systems, shift) = systems.layout, _centred(systems)
    chance = systems.priors.probability[:, layout.block_of[layout.num_initial :]]
    # A scale that matters lies between one that the data cannot tell from zero and the noise.
    least = np.minimum(_log_negligible(systems, lengths), -2)
    chance = np.broadcast_to(np.where(chance % 1 > 0, _FIRST_CHANCE, chance), least.shape)
    scales, dynamics = (chance, 0.6 * least, 0.8 - 0.12 * least), (1, 0, 1)
    margins = (0, 0), (0, layout.num_unknowns)
    wide = (np.pad(a, margins, constant_values=b) for a, b in zip(scales, dynamics, strict=True))
    return Series(systems, np.asarray(lengths, int), shift, Wide._make(wide))


def first_chains(series: Series, keys: np.ndarray) -> Chain:
    """Start a chain for each of the keys, which have the axes (series, chain, 2).

    The chains lie along one first axis, those of a series side by side.
    """
    systems, layout, (count, chains, _) = series.system, series.system.layout, keys.shape
    narrow, priors, wide = narrow_system(systems), systems.priors, series.wide
    columns = columns_of(narrow.layout)
    squares = (systems.data.weights * systems.data.response**2).sum(1) + systems.data.floor
    sigma = np.sqrt(squares / systems.data.num_observed)
    point = np.where(wide.probability > 0, wide.centre, np.nan)
    scales = np.nan_to_num(np.exp(point[:, : layout.num_scales])) * sigma[:, None]
    params = Parameters(
        coefficients=np.pad(scales, ((0, 0), (layout.num_initial, 0))),
        included=priors.probability > 0,
        states=np.zeros((1, 1, layout.num_states)),
        sigma=sigma,
        noise_rate=np.ones(1),
        dispersion=np.ones(1),
        pool_rates=np.full((1, len(layout.pools)), 0.5),
        unknowns=point[:, layout.num_scales :],
        hypers=np.zeros((1, layout.num_hypers)),
        volatility=np.zeros((1, 0)),
    )
    variances = narrow.priors.scale[:, columns.chained] ** 2
    reference = Reference(narrow_parameters(params, layout), variances)
    params = params._replace(outliers=jax.tree.map(lambda x: x[None], no_outliers(layout)))
    if layout.breaks:
        slots = 1, priors.events.log_crowding.shape[1] - 1
        none = Events(np.full(slots, -1), np.zeros(slots), np.zeros((1, layout.length)))
        params = params._replace(events=none)
    position = Position(params, point, np.zeros((1, len(columns.latent_blocks))), variances)
    visits = np.full(1, -_SETTLING_ROUNDS * holds(layout)) if has_sweeps(layout) else None
    first = Chain(position, Tuning(only_wide(wide), reference, visits), None, np.ones(1, int))
    lanes = jax.tree.map(lambda x: x.repeat(chains * count // len(x), 0), first)
    return lanes._replace(key=keys.reshape(-1, 2).astype(np.uint32))
