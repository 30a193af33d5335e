"""The likelihoods of a run of proposals, each by the fastest exact method that applies to it.

The Kalman filter serves any model: by blocks of times on a CPU, and as one launch on a GPU. For a
single series two other methods may be cheaper. A dense factor suits a short series with many
states. Sums over frequencies suit a long one, where the components that vary do not depend on the
time; a proposal in which any other varies, such as trading days or a regressor, takes the filter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax._jax.arrays import namespace
from smss_jax._jax.launch import launched
from smss_jax.gaussian.batched import Likelihoods, filter_batch, in_blocks, non_centred, with_part
from smss_jax.gaussian.dense import Kernels, dense_likelihoods, kernels_of
from smss_jax.gaussian.filtering import noises
from smss_jax.gaussian.one_launch import Model, filter_lanes, fits_kernel, noise_patterns
from smss_jax.gaussian.spectral import (
    Spectra,
    invariant_form,
    is_accurate,
    spectra_of,
    spectral_likelihoods,
)
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.padding import padded_length
from smss_jax.ssm.unknowns import at_unknowns

_BATCH = 16
"""Proposals that a CPU filters together: enough to fill its vectors, and few for its cache."""

_MANY_STATES = 36
"""So many fill the vectors by themselves, and a batch of them would not fit in the cache."""

_SHORT = 256
"""Up to this length the filter is as fast as the sums over frequencies."""

_DENSE_UP_TO, _SUMS_FROM = 3, 5
"""Times for each state, up to which a dense factor beats the filter on many states, and from which
the sums over frequencies do. Their work grows with the cube of the length, and of the states."""


class Sums(NamedTuple):
    """What the sums over frequencies need of one series."""

    spectra: Spectra
    covered: Values
    """The states that may vary in a proposal which they serve."""


Tables = Sums | Kernels


def _series(system: StateSpace, further: Array | None = None) -> Values:
    """Return the columns whose Gram matrix is wanted: the design, any further, the response."""
    columns = system.matrices.design, further, system.data.response
    return namespace(columns).column_stack([each for each in columns if each is not None])


def _suits_dense(layout: Layout, length: int) -> bool:
    return layout.num_states >= _MANY_STATES and length <= _DENSE_UP_TO * layout.num_states


def _suits_sums(layout: Layout, length: int) -> bool:
    is_long = length >= max(_SHORT, _SUMS_FROM * layout.num_states)
    return is_long and not layout.parts[-1].start.stop


def has_tables(system: StateSpace, length: int) -> bool:
    """Say, without making them, whether tables are likely to beat the filter on a CPU."""
    layout = system.layout
    return not layout.unknowns and (_suits_dense(layout, length) or _suits_sums(layout, length))


def tables_of(system: StateSpace, length: int) -> Tables | None:
    """Prepare a faster method for the first `length` times of one series, if there is any."""
    if not has_tables(system, length):
        return None
    matrices, weights, series = system.matrices, system.data.weights, _series(system)
    groups = np.unique(matrices.scale_map.values, axis=0, return_inverse=True)[1].ravel()
    dynamics = [np.asarray(matrix.values) for matrix in matrices.dynamics]
    if _suits_dense(system.layout, length):
        # Gaps cost as much as values here, so only a few are kept.
        loadings, weights, series = (
            x[: padded_length(length)] for x in (matrices.loadings, weights, series)
        )
        return kernels_of(dynamics, loadings, weights, series, groups, length)
    model = invariant_form(dynamics[0], dynamics[1], matrices.loadings[:length], groups)
    spectra = spectra_of(model, weights, series, length)
    return Sums(spectra, model.covered) if spectra else None


def _from_tables(tables: Tables, scales: Array) -> tuple[Likelihoods, Array]:
    """Return the likelihoods by the tables' method, and which proposals it serves."""
    if isinstance(tables, Kernels):
        results, served = dense_likelihoods(tables, scales)
    else:
        results = spectral_likelihoods(tables.spectra, scales)
        served = is_accurate(tables.spectra, scales) & (tables.covered | (scales == 0)).all(1)
    # A Cholesky factor that rounding has spoilt is NaN throughout.
    return results, served & jnp.isfinite(results.roots[:, 0, 0])


def _in_blocks(
    system: StateSpace, length: Values, further: Array | None
) -> Callable[[Array, Array], Likelihoods]:
    """Return the batched filter, as a function of some proposals' scales and unknowns."""
    layout, loadings = system.layout, jnp.asarray(system.matrices.loadings)
    known = [jnp.asarray(matrix.values)[..., None] for matrix in system.matrices.dynamics]
    shared = in_blocks(known, loadings, length)
    rebuilt = [part for part in layout.parts if part.build]
    states = np.array([state for part in rebuilt for state in range(*part.states)], int)

    def at(coordinates: Array) -> tuple[list[Array], Array]:
        """Return the dynamics of the states that depend on the unknowns, and all the columns."""
        moved = at_unknowns(system, coordinates)
        transition, shocks, start = (matrix.values[states] for matrix in moved.matrices.dynamics)
        return [transition[:, states], shocks, start], _series(moved, further)

    def filtered(scales: Array, unknowns: Array) -> Likelihoods:
        blocks, series = shared, jnp.asarray(_series(system, further))[..., None]
        if rebuilt:
            dynamics, moved = jax.vmap(at, out_axes=-1)(unknowns)
            blocks = with_part(shared, states, in_blocks(dynamics, loadings[:, states], length))
            series = moved if any(part.initial for part in rebuilt) else series
        spans, weights = layout.patterns.across_block, system.data.weights
        return filter_batch(spans, blocks, weights, series, scales, length)

    return filtered


def _all_at_once(
    system: StateSpace, length: Values, further: Array | None, scales: Array, unknowns: Array
) -> Likelihoods:
    """Filter all proposals as one batch, as suits a GPU that cannot run the kernel."""
    return _in_blocks(system, length, further)(scales, unknowns)


def _in_one_launch(
    systems: StateSpace, lengths: Array, further: Array | None, scales: Array, unknowns: Array
) -> Likelihoods:
    """Filter the proposals of a first axis of chains, with a lane for each proposal of each."""
    layout, (chains, size, states) = systems.layout, scales.shape

    def model_of(
        system: StateSpace, length: Array, further: Any, scales: Array, unknowns: Array
    ) -> Model:
        """Arrange one chain. The first axis is of proposals, or of length 1 if they share it."""

        def at(coordinates: Values) -> tuple:
            known = at_unknowns(system, coordinates)
            dynamics = known.matrices.dynamics
            return dynamics.transition, noises(dynamics), _series(known, further)

        transition, covariances, series = jax.vmap(at)(unknowns[: size if layout.unknowns else 1])
        noise, opening = (x * scales[:, :, None] * scales[:, None] for x in covariances)
        # The gaps at the end go round to the front.
        begins = layout.length - length
        by_time = system.matrices.loadings[None], system.data.weights[None], series
        loadings, weights, series = (jnp.roll(x, begins, 1) for x in by_time)
        return Model(transition, noise, opening, loadings, weights, series, None, begins[None])

    models = jax.vmap(model_of)(systems, lengths, further, scales, unknowns)
    model = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), models)
    passed = filter_lanes(noise_patterns(*systems.matrices.dynamics), model)
    centred = Likelihoods(passed.gram, passed.log_det, passed.last_means, passed.last_roots)
    results = non_centred(centred, scales.reshape(-1, states))
    return Likelihoods._make(x.reshape(chains, size, *x.shape[1:]) for x in results)


def _refilled(
    filtered: Callable, batch: int, wanted: Array, results: Likelihoods, *proposals: Array
) -> Likelihoods:
    """Filter the `wanted` proposals a batch at a time, and write them into `results`."""
    rows = jnp.flatnonzero(wanted, size=-(-len(wanted) // batch) * batch, fill_value=len(wanted))

    def advance(index: Array, results: Likelihoods) -> Likelihoods:
        taken = lax.dynamic_slice_in_dim(rows, index * batch, batch)
        new = filtered(*(x[taken] for x in proposals))
        return jax.tree.map(lambda a, b: a.at[taken].set(b), results, new)

    return lax.fori_loop(0, -(-wanted.sum() // batch), advance, results)


def _in_batches(filtered: Callable, batch: int, *proposals: Array) -> Likelihoods:
    """Filter all proposals, a batch at a time."""
    size = len(proposals[0])
    if size <= batch:
        return filtered(*proposals)
    count = -(-size // batch)
    padded = (jnp.pad(x, ((0, -size % batch), (0, 0))) for x in proposals)
    batches = [x.reshape(count, batch, x.shape[1]) for x in padded]
    results = lax.map(lambda given: filtered(*given), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)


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
    filtered, proposals = _in_blocks(system, length, further), (scales, jnp.asarray(unknowns))
    batch = _BATCH if system.layout.num_states < _MANY_STATES else 1
    if tables is None or further is not None:
        launch = _in_one_launch if fits_kernel(*system.matrices.dynamics[:2]) else None
        results = _in_batches(filtered, batch, *proposals)
        return launched(results, _all_at_once, launch, system, length, further, *proposals)
    results, served = _from_tables(tables, scales)
    return _refilled(filtered, batch, ~served, results, *proposals)
