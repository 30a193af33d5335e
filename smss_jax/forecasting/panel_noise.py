"""The noise of a user's model of several series, at draws of its own sites.

The systems of a panel do not hold it all. They have harmless sizes in their gaps, and so at every
future time; and a series with correlated noise is modelled given the series before it.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.batches import in_batches
from smss_jax._jax.closures import Closure
from smss_jax._jax.devices import computing
from smss_jax.model.families.base import Data
from smss_jax.posterior.panel import GIVEN_EARLIER, PanelDraws
from smss_jax.tracing.panel.observed import covariances, read_rows
from smss_jax.tracing.panel.pieces import PieceModel
from smss_jax.tracing.panel.traced import Piece, TracedPanel
from smss_jax.tracing.recording import TRACING_LOCK, Record

_CHUNK = 200
"""Draws whose covariances are held at once."""


def _model(piece: Piece) -> PieceModel:
    """Return the model of a piece that was traced from a user's function."""
    model = piece.traced.call.model
    assert isinstance(model, PieceModel)
    return model


def _record(traced: TracedPanel, coordinates: Array) -> Record:
    """Run the user's model at the coordinates of its own sites."""
    piece, own = _model(traced.series[0]), traced.own.values(coordinates) if traced.own else {}
    return piece.model.runner(piece.numbers.run.latent | own).record


def data_rows(piece: Piece) -> np.ndarray:
    """Return the position of each of a series' times among the rows of `sizes_by_row`."""
    return np.asarray(_model(piece).indices.places.rows)


def sizes_by_row(traced: TracedPanel) -> Closure:
    """Trace the function from the own sites' coordinates to the `Data`, without its values."""
    assert traced.own
    sources = _model(traced.series[0]).model.sources

    def at(coordinates: Array) -> Data:
        return read_rows(sources, _record(traced, coordinates))[1]._replace(values=None)

    with TRACING_LOCK, computing():
        return Closure.of(at, traced.own.start)


def _rows_of(coordinates: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray]:
    """Return some draws of the coordinates, as the arguments of one batch."""
    return (coordinates[rows],)


def _at_rows(shared: tuple[Closure, np.ndarray], coordinates: Array) -> Data:
    """Return the sizes and dispersions of some rows at one draw."""
    return jax.tree.map(lambda values: jnp.asarray(values)[shared[1]], shared[0](coordinates))


def past_sizes(traced: TracedPanel, times: list[np.ndarray], coordinates: np.ndarray) -> list[Data]:
    """Return each series' sizes and dispersions at some of its `times`, as (chain, draw, time)."""
    rows = [data_rows(piece)[own] for piece, own in zip(traced.series, times, strict=True)]
    flat, shared = np.concatenate(coordinates), (sizes_by_row(traced), np.concatenate(rows))
    found = in_batches(_at_rows, shared, partial(_rows_of, flat), len(flat))
    edges = np.cumsum([len(own) for own in rows])[:-1]
    each = (np.split(x.reshape(*coordinates.shape[:2], -1), edges, 2) for x in found[1:])
    return [Data(None, *both) for both in zip(*each, strict=True)]


def _unconditional(covariance: np.ndarray, values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the means of correlated series, from those `given` the earlier ones that are seen.

    The axes of `covariance` are (draw, time, series, series), and it may have one time for all.
    """
    seen, means = ~np.isnan(values), given.copy()
    patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        times = np.flatnonzero(pattern_of.ravel() == number)
        own = covariance if covariance.shape[1] == 1 else covariance[:, times]
        root = np.linalg.cholesky(np.where(np.outer(pattern, pattern), own, np.eye(len(pattern))))
        # Each series has a share of the standardised innovations of those before it.
        shares = np.tril(np.linalg.solve(root, own * pattern[:, None]).mT, -1)
        errors = np.where(pattern, values[times] - given[:, times], 0)
        standard = errors / np.diagonal(root, axis1=-2, axis2=-1)
        means[:, times] -= (shares @ standard[..., None])[..., 0]
    return means


def _applied(function: Closure, coordinates: Array) -> Array:
    """Apply a traced function at one draw."""
    return jnp.asarray(function(coordinates))


def with_own_signals(traced: TracedPanel, draws: PanelDraws) -> PanelDraws:
    """Take out of each series' signal what the correlated noise of the earlier series added."""
    series, names = dict(draws.series), list(draws.series)
    for group in traced.correlated:
        every = [series[names[number]] for number in group.series]
        site, values = every[0].observed.site, np.column_stack([x.observed.values for x in every])
        given = np.stack([own.effects["signal"] for own in every], -1)
        flat, means = np.concatenate(draws.coordinates[:, :: every[0].contributions.stride]), []

        def at(coordinates: Array, site: str = site) -> Array:
            return covariances(_record(traced, coordinates).sites[site])

        with TRACING_LOCK, computing():
            function = Closure.of(at, flat[0])
        chunks = -(-len(flat) // _CHUNK)
        both = (np.array_split(x, chunks) for x in (flat, np.concatenate(given)))
        for own, signals in zip(*both, strict=True):
            covariance = in_batches(_applied, function, partial(_rows_of, own), len(own))
            means.append(_unconditional(covariance, values, signals))
        found = np.concatenate(means).reshape(given.shape)
        for place, (number, own) in enumerate(zip(group.series, every, strict=True)):
            signals = {"signal": found[..., place], GIVEN_EARLIER: own.effects["signal"]}
            series[names[number]] = replace(own, effects={**own.effects, **signals})
    return replace(draws, series=series)
