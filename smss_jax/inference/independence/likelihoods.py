"""The likelihoods of a run of proposals, each by the fastest exact method that applies to it.

Sums over frequencies serve where the components that vary do not depend on the time. A proposal in
which any other varies, such as trading days or a regressor, takes the batched Kalman filter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax._jax.arrays import namespace
from smss_jax._jax.programs import Program
from smss_jax.gaussian.batched import Blocks, Likelihoods, block_spans, filter_batch, in_blocks
from smss_jax.gaussian.spectral import (
    Spectra,
    invariant_form,
    is_accurate,
    spectra_of,
    spectral_likelihoods,
)
from smss_jax.ssm import StateSpace
from smss_jax.ssm.unknowns import at_unknowns

_BATCH = 16
"""Proposals that a CPU filters together: enough to fill its vectors, and few for its cache."""

_MANY_STATES = 36
"""So many fill the vectors by themselves, and a batch of them would not fit in the cache."""

_SHORT = 256
"""Up to this length the filter is as fast as the sums over frequencies."""


class Tables(NamedTuple):
    """What the sums over frequencies need of one series."""

    spectra: Spectra
    covered: Values
    """The states that may vary in a proposal which they serve."""


def _series(system: StateSpace, further: Array | None = None) -> Values:
    """Return the columns whose Gram matrix is wanted: the design, any further, the response."""
    columns = system.matrices.design, further, system.data.response
    return namespace(columns).column_stack([each for each in columns if each is not None])


def has_tables(system: StateSpace, length: int) -> bool:
    """Say, without making them, whether tables are likely to beat the filter on a CPU."""
    layout = system.layout
    return length >= _SHORT and not layout.unknowns and not layout.parts[-1].start.stop


def tables_of(system: StateSpace, length: int) -> Tables | None:
    """Prepare a faster method for the first `length` times of one series, if there is any."""
    if not has_tables(system, length):
        return None
    matrices = system.matrices
    groups = np.unique(matrices.scale_map.values, axis=0, return_inverse=True)[1].ravel()
    transition, shocks, _ = (np.asarray(each.values) for each in matrices.dynamics)
    model = invariant_form(transition, shocks, matrices.loadings[:length], groups)
    spectra = spectra_of(model, system.data.weights, _series(system), length)
    return Tables(spectra, model.covered) if spectra else None


def _filtered(
    system: StateSpace,
    length: Values,
    scales: Array,
    unknowns: Array,
    further: Array | None,
    wanted: Array,
    found: Likelihoods,
) -> Likelihoods:
    """Filter the `wanted` proposals, and write them into `found`."""
    layout = system.layout
    batch = min(_BATCH if layout.num_states < _MANY_STATES else 1, len(scales))
    rows = jnp.flatnonzero(wanted, size=-(-len(scales) // batch) * batch, fill_value=len(scales))

    def blocks_at(coordinates: Array) -> Blocks:
        known = at_unknowns(system, coordinates)
        transition, shocks, start = (each.values for each in known.matrices.dynamics)
        data = known.matrices.loadings, known.data.weights, _series(known, further)
        return in_blocks(transition, shocks, start, *data, length)

    if not layout.unknowns:
        shared = jax.tree.map(lambda x: jnp.asarray(x)[..., None], blocks_at(unknowns[0]))

    def advance(index: Array, found: Likelihoods) -> Likelihoods:
        taken = lax.dynamic_slice_in_dim(rows, index * batch, batch)
        blocks = jax.vmap(blocks_at, out_axes=-1)(unknowns[taken]) if layout.unknowns else shared
        spans = block_spans(layout.patterns.transition)
        filtered = filter_batch(spans, blocks, scales[taken].T, length)
        return jax.tree.map(lambda a, b: a.at[taken].set(jnp.moveaxis(b, -1, 0)), found, filtered)

    return lax.fori_loop(0, -(-wanted.sum() // batch), advance, found)


def likelihoods(
    system: StateSpace,
    tables: Tables | None,
    length: Values,
    ratios: Array,
    unknowns: Array,
    further: Array | None = None,
) -> Likelihoods:
    """Return the likelihoods of one chain's proposals, which are the first axis of the result.

    Args:
        system: One series, with only gaps after `length`.
        tables: What `tables_of` gave for it, or None for the filter alone.
        length: The number of times. The states in the result are those at the last.
        ratios: The scales over sigma, with the axes (proposal, scale).
        unknowns: The coordinates of unknown dynamics, with the axes (proposal, coordinate).
        further: More columns, between the design and the response. Tables do not hold them.
    """
    scales = jnp.asarray(ratios) @ system.matrices.scale_map.values.T
    size, states = scales.shape
    if tables is None or further is not None:
        columns = _series(system, further).shape[1]
        shapes = (columns, columns), (), (states, columns), (states, states)
        found = Likelihoods._make(jnp.zeros((size, *shape)) for shape in shapes)
        served = jnp.zeros(size, bool)
    else:
        found = spectral_likelihoods(tables.spectra, scales)
        served = is_accurate(tables.spectra, scales) & (tables.covered | (scales == 0)).all(1)
        # A Cholesky factor that rounding has spoilt is NaN throughout.
        served &= jnp.isfinite(found.roots[:, 0, 0])
    return _filtered(system, length, scales, jnp.asarray(unknowns), further, ~served, found)


_likelihoods = Program(likelihoods)


class BatchedLikelihood:
    """The likelihood of the first `length` times of a system, for a run of proposals."""

    def __init__(self, system: StateSpace, length: int) -> None:
        with jax.enable_x64(True):
            self._given = jax.device_put((system, tables_of(system, length), length))

    def __call__(self, ratios: np.ndarray, unknowns: np.ndarray) -> Likelihoods:
        """Return the likelihoods at these ratios of the scales to sigma, with the batch first."""
        return _likelihoods(*self._given, ratios, unknowns)
