"""Several series as one scalar series, whose rows are their observations one after another.

This is the univariate treatment of Koopman and Durbin (2000). The shared states move on at the
first row of each time, and a series' own states at each of its rows; otherwise they stand still.
Where a series sums a shared component over recent times, further states hold its last values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.sparse import Spans, Sparse
from smss_jax.model.components.matrices import block_diagonal
from smss_jax.ssm.panel import Member, Panel


class Rows(NamedTuple):
    """The order in which the filter takes the observations."""

    order: np.ndarray
    """The observation in each row, counted series by series. Empty rows come after them all."""
    shared: np.ndarray
    """The row at which the shared states reach each time."""
    own: tuple[np.ndarray, ...]
    """For each cohort, the row of each series and time."""


def rows_of(panel: Panel) -> Rows:
    """Put the observations in the order of time, with an empty row for a time that has none."""
    each = [np.asarray(cohort.times) for cohort in panel.cohorts]
    times = np.concatenate([own.ravel() for own in each])
    every = np.arange(panel.shared[0].layout.length if panel.shared else 0)
    times = np.append(times, np.setdiff1d(every, times))
    order = np.argsort(times, kind="stable")
    places = np.split(np.argsort(order), np.cumsum([own.size for own in each]))
    own = tuple(rows.reshape(like.shape) for rows, like in zip(places, each, strict=False))
    return Rows(order, np.searchsorted(times[order], every), own)


def waiting(dynamics: Dynamics, moves_at: Values, count: int) -> Dynamics:
    """Return dynamics for `count` rows, which move at the given ones and stand still otherwise."""
    time = jnp.searchsorted(moves_at, np.arange(count), method="compare_all")
    time = time.clip(max=len(moves_at) - 1)
    moving = (jnp.asarray(moves_at)[time] == np.arange(count))[:, None, None]
    transition, shocks = (
        x.values if x.by_time is None else jnp.asarray(x.values)[time] for x in dynamics[:2]
    )
    spans = tuple(
        (min(first, row), max(stop, row + 1)) if stop > first else (row, row + 1)
        for row, (first, stop) in enumerate(dynamics.transition.spans)
    )
    return Dynamics(
        Sparse(jnp.where(moving, transition, np.eye(len(spans))), spans),
        Sparse(jnp.where(moving, shocks, 0), dynamics.shocks.spans),
        dynamics.start,
    )


def _with_lags(model: LinearModel, count: int) -> Dynamics:
    """Add states that hold the last `count` values of the states' effect."""
    (transition, shocks, start), (length, size) = model.dynamics, model.loadings.shape
    if not count:
        return model.dynamics
    values = jnp.pad(
        jnp.broadcast_to(transition.values, (length, size, size)), ((0, 0), (0, count), (0, count))
    )
    values = values.at[1:, size, :size].set(model.loadings[:-1])
    values = values.at[:, size + 1 :, size:-1].set(np.eye(count - 1))
    spans = ((0, size), *((size + lag, size + lag + 1) for lag in range(count - 1)))

    def padded(matrix: Sparse) -> Sparse:
        margins = [(0, 0)] * (matrix.ndim - 2) + [(0, count), (0, 0)]
        return Sparse(jnp.pad(matrix.values, margins), matrix.spans + ((0, 0),) * count)

    return Dynamics(Sparse(values, transition.spans + spans), padded(shocks), padded(start))


def joined(blocks: Sequence[Sparse]) -> Sparse:
    """Join sparse matrices along the diagonal."""
    spans: Spans = ()
    left = 0
    for block in blocks:
        spans += tuple((a + left, b + left) if b > a else (0, 0) for a, b in block.spans)
        left += block.values.shape[-1]
    return Sparse(block_diagonal([block.values for block in blocks]), spans)


def reach(member: Member, weights: Array, source: int, columns: Array) -> Array:
    """Return what columns of a shared path add to a series, given its weights `with_loadings`."""
    return (weights_on(member, weights, source)[..., None] * member.lagged(columns)).sum(1)


def weights_on(member: Member, weights: Array, source: int) -> Array:
    """Add up a series' weights on one shared component, with the axes (time, lag)."""
    return weights[np.flatnonzero([link.source == source for link in member.links])].sum(0)


def own_columns(member: Member) -> np.ndarray:
    """Return the positions of a series' initial values that are no loadings."""
    loadings = [member.column(link) for link in member.links if link.part is not None]
    return np.setdiff1d(np.arange(member.layout.num_initial), loadings)


class Joint(NamedTuple):
    """The linear Gaussian model of all series, given their loadings.

    Each model in it is measured from its present initial values. A series' response leaves out the
    shared components' initial values, but not their states.
    """

    panel: Panel
    rows: Rows
    series: tuple[LinearModel, ...]
    """For each cohort. A model without states and regressors holds a series' own as they are."""
    weights: tuple[Array, ...]
    """For each cohort, its weights `with_loadings`."""
    shared: tuple[LinearModel, ...]

    def _lags(self, source: int) -> int:
        """Count the earlier values of a shared component's states that some series needs."""
        widths = [self.weights[cohort].shape[-1] for cohort, _ in self.panel.links_to(source)]
        return max([1, *widths]) - 1 if self.shared[source].loadings.shape[1] else 0

    def _shared_columns(self, member: Member, weights: Array) -> tuple[Array, Array]:
        """Return a series' loadings on all shared states, and its design for the shared values."""
        length = member.layout.length
        loadings, design = [jnp.zeros((length, 0))], [jnp.zeros((length, 0))]
        for source, model in enumerate(self.shared):
            own, lags = weights_on(member, weights, source), self._lags(source)
            loadings.append(own[:, :1] * member.lagged(model.loadings)[:, 0])
            loadings.append(jnp.pad(own[:, 1:], ((0, 0), (0, lags)))[:, :lags])
            design.append(reach(member, weights, source, model.design))
        return jnp.hstack(loadings), jnp.hstack(design)

    def _in_rows(self, each: Sequence[Array]) -> Array:
        """Put the cohorts' arrays, with the axes (series, time, ...), in the filter's order."""
        flat = jnp.concatenate([x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in each])
        margins = [(0, len(self.rows.order) - len(flat))] + [(0, 0)] * (flat.ndim - 1)
        return jnp.pad(flat, margins)[self.rows.order]

    def _side_by_side(self, shared: Sequence[Array], own: Sequence[Array]) -> Array:
        """Return the rows' columns: the shared ones, and then each series' own, zero elsewhere."""
        widths = np.cumsum([0, *(len(x) * x.shape[2] for x in own)])
        spread = []
        for left, stop, values in zip(widths, widths[1:], own, strict=False):
            apart = np.eye(len(values))[:, None, :, None] * values[:, :, None]
            apart = apart.reshape(*values.shape[:2], stop - left)
            spread.append(jnp.pad(apart, ((0, 0), (0, 0), (left, widths[-1] - stop))))
        return jnp.hstack([self._in_rows(shared), self._in_rows(spread)])

    def model(self) -> LinearModel:
        """Return the model of the one scalar series."""
        count = len(self.rows.order)
        blocks = [
            waiting(_with_lags(model, self._lags(source)), self.rows.shared, count)
            for source, model in enumerate(self.shared)
        ]
        for model, rows in zip(self.series, self.rows.own, strict=True):
            for position in range(len(rows) if model.loadings.shape[2] else 0):
                own = jax.tree.map(lambda leaf, at=position: leaf[at], model.dynamics)
                blocks.append(waiting(own, rows[position], count))
        nothing = Sparse(np.zeros((0, 0)), ())
        dynamics = Dynamics(*(joined([nothing, *(x[k] for x in blocks)]) for k in range(3)))
        pairs = zip(self.panel.cohorts, self.weights, strict=True)
        loadings, design = zip(*(jax.vmap(self._shared_columns)(*x) for x in pairs), strict=True)
        priors = zip(*(model[5:] for model in (*self.shared, *self.series)), strict=True)
        return LinearModel(
            dynamics,
            self._side_by_side(loadings, [model.loadings for model in self.series]),
            self._in_rows([model.weights for model in self.series]),
            self._side_by_side(design, [model.design for model in self.series]),
            self._in_rows([model.response for model in self.series]),
            *(jnp.concatenate([jnp.ravel(own) for own in each]) for each in priors),
        )

    def split(self, change: Array, states: Array) -> tuple[list[tuple], list[tuple]]:
        """Cut a draw into the change of the initial values and the states, by shared and cohort."""
        every, left, shared, series = [*self.shared, *self.series], 0, [], []
        changes = iter(jnp.split(change, np.cumsum([model.mean.size for model in every])))
        for source, model in enumerate(self.shared):
            own = states[jnp.pad(self.rows.shared + 1, (1, 0)), left:]
            shared.append((next(changes), own[:, : model.loadings.shape[1]]))
            left += model.loadings.shape[1] + self._lags(source)
        for model, rows in zip(self.series, self.rows.own, strict=True):
            count, _, size = model.loadings.shape
            columns = left + np.arange(count * size).reshape(count, 1, size)
            own = states[jnp.pad(rows + 1, ((0, 0), (1, 0)))[..., None], columns]
            series.append((next(changes).reshape(model.mean.shape), own))
            left += count * size
        return shared, series
