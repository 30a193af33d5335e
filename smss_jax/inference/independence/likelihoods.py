"""The likelihoods of a run of proposals, each by the fastest exact method that applies to it.

Sums over frequencies serve where the components that vary do not depend on the time. A proposal in
which any other varies, such as trading days or a regressor, takes the batched Kalman filter.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax._jax.arrays import namespace
from smss_jax._jax.cached import cached_property
from smss_jax._jax.programs import Program
from smss_jax.gaussian.batched import Blocks, Likelihoods, block_spans, filter_batch, in_blocks
from smss_jax.gaussian.sparse import Spans
from smss_jax.gaussian.spectral import invariant_form, is_accurate, spectra_of, spectral_likelihoods
from smss_jax.runtime.placement import accelerators
from smss_jax.ssm import StateSpace
from smss_jax.ssm.unknowns import at_unknowns

_BATCH = 16
"""Proposals that a CPU filters together: enough to fill its vectors, and few for its cache."""

_MANY_STATES = 36
"""So many fill the vectors by themselves, and a batch of them would not fit in the cache."""

_SHORT = 256
"""Up to this padded length the filter is as fast as the sums over frequencies."""

_spectral = Program(spectral_likelihoods, batched=True)


def _series(system: StateSpace) -> Values:
    """Return the columns whose Gram matrix is wanted: the design, and then the response."""
    return namespace(system).column_stack([system.matrices.design, system.data.response])


def _blocks_of(system: StateSpace, length: Values) -> Blocks:
    """Arrange the first `length` times of a system for the filter."""
    transition, shocks, _ = (each.values for each in system.matrices.dynamics)
    loadings, weights = system.matrices.loadings, system.data.weights
    return in_blocks(transition, shocks, loadings, weights, _series(system), length)


@partial(Program, static=2)
def _filtered(
    spans: Spans,
    batch: int,
    model: Blocks | StateSpace,
    length: Values,
    scales: Array,
    unknowns: Array,
    rows: Array,
    count: Values,
    found: Likelihoods,
) -> Likelihoods:
    """Filter the proposals in the first `count` of `rows`, and write them into `found`.

    The model is the system itself where its blocks depend on unknown dynamics.
    """

    def advance(index: Array, found: Likelihoods) -> Likelihoods:
        own = lax.dynamic_slice_in_dim(rows, index * batch, batch)
        if isinstance(model, StateSpace):
            at_each = jax.vmap(lambda x: _blocks_of(at_unknowns(model, x), length), out_axes=-1)
            blocks = at_each(unknowns[own])
        else:
            blocks = model
        filtered = filter_batch(spans, blocks, scales[own].T, length)
        return jax.tree.map(lambda a, b: a.at[own].set(jnp.moveaxis(b, -1, 0)), found, filtered)

    return lax.fori_loop(0, -(-count // batch), advance, found)


class BatchedLikelihood:
    """The likelihood of the first `length` times of a system, for a run of proposals."""

    def __init__(self, system: StateSpace, length: int) -> None:
        self._system, self._length, matrices = system, length, system.matrices
        self._spectra, self._covered = None, np.zeros(system.layout.num_states, bool)
        if system.layout.length > _SHORT and not system.layout.unknowns:
            groups = np.unique(matrices.scale_map.values, axis=0, return_inverse=True)[1].ravel()
            transition, shocks, _ = (np.asarray(each.values) for each in matrices.dynamics)
            model = invariant_form(transition, shocks, matrices.loadings[:length], groups)
            if spectra := spectra_of(model, system.data.weights, _series(system), length):
                with jax.enable_x64(True):
                    self._spectra, self._covered = jax.device_put(spectra), model.covered

    @cached_property
    def _filter(self) -> tuple[Spans, Blocks | StateSpace]:
        """The pattern of the transition across a block, and the model as `_filtered` takes it."""
        system = self._system
        transition = np.asarray(system.matrices.dynamics.transition.values)
        if system.layout.unknowns:
            # An unknown damping may be anything, so no entries of its powers may cancel.
            return block_spans(np.abs(transition)), jax.device_put(system)
        blocks = jax.tree.map(lambda x: x[..., None], _blocks_of(system, self._length))
        return block_spans(transition), jax.device_put(blocks)

    def __call__(self, ratios: np.ndarray, unknowns: np.ndarray) -> Likelihoods:
        """Return the likelihoods at these ratios of the scales to sigma, with the batch first."""
        scales, layout = ratios @ self._system.matrices.scale_map.values.T, self._system.layout
        size, states, columns = len(ratios), layout.num_states, layout.num_initial + 1
        if self._spectra is None:
            shapes = (columns, columns), (), (states, columns), (states, states)
            found, rows = Likelihoods._make(np.zeros((size, *x)) for x in shapes), np.arange(size)
        else:
            found = _spectral(self._spectra, scales)
            served = is_accurate(self._spectra, scales) & ~scales[:, ~self._covered].any(1)
            # A Cholesky factor that rounding has spoilt is NaN throughout.
            served &= np.isfinite(np.asarray(found.roots)[:, 0, 0])
            rows = np.flatnonzero(~served)
        if not len(rows):
            return found
        batch = size if accelerators() else _BATCH if states < _MANY_STATES else 1
        (spans, model), every = self._filter, np.resize(rows, size)
        return _filtered(
            spans, batch, model, self._length, scales, unknowns, every, len(rows), found
        )
