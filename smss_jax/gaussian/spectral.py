"""The exact likelihood of a model that does not change over time, from sums over frequencies.

It gives what `batched.filter_batch` gives, with no recursion over the times. Bend the N times into
a circle on which the states satisfy z_0 = -z_N. The series' covariance C is then diagonal in the
Fourier basis at the frequencies (2j + 1) pi / N, as in Whittle's likelihood. The true states start
at zero, so they are x_t = z_t - A^t z_0, and

    y = (the series on the circle) + U g,    subject to    g + W S z_0 = 0.

Here A is the transition, S has the scales, and U W with orthonormal U is the effect of the states
at time 0 on the signal. So g is first integrated out as the coefficients of a regression, and the
result is then conditioned on the constraint. Both steps need only the Gram matrix under C of some
fixed columns, which for a whole batch of scales is one product with a table.

- Harmonics with drifting coefficients are turned into states that rotate.
- A design column in the span of U only shifts g, and takes no part in the table.
- A gap is a further regressor, which absorbs its observation.
- The first observation stays off the circle, and the state x_1 takes the place of the zero start.
  A slope adds nothing to that observation's variance, which rounding would otherwise swamp.
- The circle fails where a pole of the spectrum falls on a frequency. It is then made a little
  shorter, and the last few observations are conditioned on, like the first, with the constraint.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values
from smss_jax.gaussian.batched import Likelihoods
from smss_jax.gaussian.cholesky import cholesky, whiten

_EXACT = 1e-10
"""The relative size of a residual that counts as rounding error."""

_NEAREST_POLE = 0.02
"""The least |1 + eigenvalue^N| of the transition. Rounding errors grow with its inverse square."""

_LONGEST_TAIL = 15
_GAP_SLOTS = 8
"""Gaps are padded to a multiple of this, so that similar series share compiled code."""

_LARGEST_VARIANCE = 1e12
"""Variances of states, in units of an innovation's, are subtracted from one another. Up to this
size they keep four digits of an innovation's. A slope's level reaches it after 14,000 times."""

_LARGEST_RATIO = 1e11
"""The signal's variance on the circle, over that of the second observation, up to which rounding
errors in a log likelihood stay below 1e-4."""

_LARGEST_TABLE = 2**25
"""The most numbers in the table."""


class Invariant(NamedTuple):
    """A model's states in coordinates where nothing depends on the time."""

    covered: np.ndarray
    """Which states have such coordinates. The others have no loadings or innovations here."""
    rotation: np.ndarray
    """Its t-th power takes the model's states at time t to these coordinates."""
    transition: np.ndarray
    covariance: np.ndarray
    """That of the states' innovations."""
    loadings: np.ndarray


class Spectra(NamedTuple):
    """All that the likelihood needs beside the scales. The columns are [U, gaps, B, series].

    B is the covariance of the signal on the circle with z_0. The *conditions* are the constraint
    and the observations off the circle, and the *targets* are those and then the last states.
    """

    powers: Values
    """With the axes (frequency, state): each state's part in the signal's spectrum."""
    counts: Values
    """How many of the N frequencies each stands for: 2, or 1 at pi, or 0 as padding."""
    table: Values
    """With the axes (pair of columns, frequency): their products."""
    unused: Values
    """For each column of U and the gaps, 1 if it is padding."""
    variance: Values
    """That of z_0."""
    on_start: Values
    """The targets' loadings on z_0."""
    noise: Values
    """Each state's part in the targets' covariance, from the innovations off the circle."""
    shares: Values
    """The coefficients of each series on U."""
    observed: Values
    """The series at the times off the circle, with zeros as gaps and padding."""
    chosen: Values
    """It maps the series that are in the table to all series."""
    rounding: Values
    """What the last states' variances gain, so that rounding leaves them positive definite."""
    excess: Values
    """For each state, its part in the test of `is_accurate`."""


def _is_rounding(residuals: np.ndarray, values: np.ndarray, axis: int | None = None) -> Values:
    """Say whether residuals are negligible beside the values that they were left from."""
    return np.abs(residuals).max(axis) <= _EXACT * np.abs(values).max(axis)


def invariant_form(
    transition: np.ndarray, shocks: np.ndarray, loadings: np.ndarray, groups: np.ndarray
) -> Invariant:
    """Find which groups of states have constant loadings, or loadings that only rotate.

    `groups` labels the states. Those of one group share their scale, and are tied to no others.
    """
    size, covariance = len(transition), shocks @ shocks.T
    covered, rotation, first = np.zeros(size, bool), np.eye(size), np.zeros(size)
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        columns, both, turn = loadings[:, own], np.ix_(own, own), np.eye(len(own))
        if np.ptp(columns, axis=0).any():
            if not np.array_equal(transition[both], turn):
                continue
            turn = np.linalg.lstsq(columns[:-1], columns[1:])[0]
            changes = turn @ covariance[both] @ turn.T - covariance[both]
            steady = _is_rounding(changes, covariance[both]) and abs(np.linalg.det(turn)) > 0.5
            if not (steady and _is_rounding(columns[:-1] @ turn - columns[1:], columns)):
                continue
        covered[own], rotation[both], first[own] = True, turn, np.linalg.solve(turn.T, columns[0])
    kept = np.outer(covered, covered)
    return Invariant(covered, rotation, kept * (rotation @ transition), kept * covariance, first)


def _circle(transition: np.ndarray, length: int, room: int) -> tuple[int, int]:
    """Return the circle's length, and the most times that follow it for any length up to `room`."""
    lengths, roots = np.arange(room + 1), np.linalg.eigvals(transition)
    roots = roots[(np.abs(roots) > 0.5) & (roots.imag >= 0)].astype(complex)
    with np.errstate(over="ignore", invalid="ignore"):
        near = np.abs(1 + np.exp(np.log(roots)[:, None] * lengths)) < _NEAREST_POLE
    best = np.maximum.accumulate(np.where(near.any(0), 0, lengths))
    return int(best[length]), int((lengths - best).max())


def _responses(model: Invariant, count: int) -> np.ndarray:
    """Return the effect of the states at time 0 on the signal at the times 1 to `count`."""
    rows, power = model.loadings[None] @ model.transition, model.transition
    while len(rows) < count:
        rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows[:count]


def _targets(
    model: Invariant, constraint: np.ndarray, seen: np.ndarray, count: int, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `on_start` and `noise` of `Spectra`, for a circle of `count` times.

    `constraint` is W. The rows are those, the first signal, `slots` later ones and the last states.
    """
    rank, size = constraint.shape
    noise = np.zeros((size, *[rank + 1 + slots + size] * 2))

    def add_innovations(loadings: np.ndarray) -> None:
        noise[:] += (loadings @ model.covariance).T[..., None] * loadings.T[:, None]

    # The last states go back to the model's own coordinates. Going back from the last time, `rows`
    # holds the targets' loadings on the states at each time.
    back = np.linalg.matrix_power(np.linalg.inv(model.rotation), len(seen))
    rows = np.vstack([np.zeros((rank + 1 + slots, size)), model.covered[:, None] * back])
    for time in range(len(seen) - 1, count, -1):
        rows[rank + time - count] = seen[time] * model.loadings
        add_innovations(rows)
        rows = rows @ model.transition
    # At the circle's end the states are A^N (x_1 - z_0) - z_0.
    on_first = rows @ np.linalg.matrix_power(model.transition, count)
    on_first[:rank] = -constraint
    on_start = -rows - on_first
    on_first[rank] = seen[0] * model.loadings
    add_innovations(on_first)
    return on_start, noise


def _basis(responses: np.ndarray, gaps: np.ndarray) -> np.ndarray | None:
    """Return U, unless the states are hard to tell from one another or from the gaps."""
    norms = np.linalg.norm(responses, axis=0)
    if not (norms.any() and np.isfinite(norms).all()):
        return None
    basis, values, _ = np.linalg.svd(responses / np.where(norms > 0, norms, 1), full_matrices=False)
    basis, values = basis[:, values > _EXACT], values[values > _EXACT]
    hidden = np.linalg.eigvalsh(basis[gaps].T @ basis[gaps]).max()
    return basis if values.min() > 1e-4 and hidden < 0.999 else None


def _on_circle(model: Invariant, regressors: np.ndarray, series: np.ndarray, room: int) -> tuple:
    """Return the powers, counts, table and variance of `Spectra`, with `room` for frequencies."""
    count, size = len(series), len(model.transition)
    odd = np.arange(1, count + 1, 2)
    counts, shifts = np.where(odd == count, 1.0, 2.0), np.exp(-1j * np.pi * odd / count)
    transfer = np.linalg.inv(np.eye(size) - shifts[:, None, None] * model.transition)
    density = transfer @ model.covariance @ transfer.conj().mT
    crosses = model.loadings @ density

    def transform(columns: np.ndarray) -> np.ndarray:
        """Our frequencies are the odd ones of a series of twice the length."""
        return shifts[:, None] * np.fft.rfft(columns, 2 * count, axis=0)[odd]

    spectrum = np.hstack([transform(regressors), crosses, transform(series)]).T
    spectrum = np.ascontiguousarray(spectrum * np.sqrt(counts / count))
    table, margin = np.zeros((math.comb(len(spectrum) + 1, 2), room)), (0, room - len(odd))
    for k, own in enumerate(spectrum, 1):
        table[math.comb(k, 2) : math.comb(k + 1, 2), : len(odd)] = (own.conj() * spectrum[:k]).real
    powers = np.pad(crosses.real * model.loadings, (margin, (0, 0)))
    return powers, np.pad(counts, margin), table, np.tensordot(counts / count, density.real, 1)


def spectra_of(
    model: Invariant, weights: np.ndarray, series: np.ndarray, length: int
) -> Spectra | None:
    """Tabulate the first `length` times, or return None if a Kalman filter would serve better.

    The result's shapes depend on the length only through that of the arrays, which may be padded.
    """
    room, size, seen = len(weights), len(model.transition), weights[:length] > 0
    count, slots = _circle(model.transition, length - 1, room)
    if np.ptp(weights[:length][seen]) or slots > _LONGEST_TAIL or count <= 2 * size:
        return None
    root = np.sqrt(weights.max())
    model, series = model._replace(loadings=root * model.loadings), root * series[:length]
    circle = slice(1, count + 1)
    responses, gaps = _responses(model, count), np.flatnonzero(~seen[circle])
    if (basis := _basis(responses, gaps)) is None:
        return None
    rank, spare = basis.shape[1], -len(gaps) % _GAP_SLOTS
    shares = basis.T @ series[circle]
    left = series[circle] - basis @ shares
    # The response and any column of zeros stay in the table, so that its shape does not change.
    carried = _is_rounding(left, series[circle], 0) & shares.any(0)
    carried[-1] = False
    width = rank + len(gaps) + spare + size + (~carried).sum()
    entries, frequencies = width * (width + 1) // 2, -(-room // 2)
    # A filter takes 5 m^2 multiplications for each time, and does them a quarter as fast.
    if entries * frequencies > _LARGEST_TABLE or entries > 20 * (size**2 + 8):
        return None

    pulses = np.arange(count)[:, None] == np.pad(gaps, (0, spare), constant_values=-1)
    columns = np.hstack([basis, pulses]), left[:, ~carried]
    powers, counts, table, variance = _on_circle(model, *columns, frequencies)
    on_start, noise = _targets(model, basis.T @ responses, seen, count, slots)
    ends, through = on_start[-size:], model.loadings @ model.transition
    last = np.einsum("ij,jk,ik->i", ends, variance, ends)
    if last.max() > _LARGEST_VARIANCE * model.covariance.max():
        return None
    observed = np.delete(seen[:, None] * series, circle, 0)
    second = sum(each @ model.covariance * each for each in (model.loadings, through))
    return Spectra(
        powers,
        counts,
        table,
        unused=np.repeat([0.0, 1.0], [rank + len(gaps), spare]),
        variance=variance,
        on_start=on_start,
        noise=noise,
        shares=shares,
        observed=np.pad(observed, ((0, 1 + slots - len(observed)), (0, 0))),
        chosen=np.eye(len(carried))[~carried],
        rounding=np.where(last > 0, 1e-14 * last, 1),
        excess=counts @ powers / count / _LARGEST_RATIO - second,
    )


def is_accurate(spectra: Spectra, scales: Values) -> Values:
    """Say for each row of scales whether rounding errors are negligible.

    They are not where innovations that take several steps to reach the signal dwarf the noise.
    """
    return scales**2 @ spectra.excess <= 1


def _regress(spectra: Spectra, scales: Array, spectrum: Array) -> tuple[Array, Array, Array, Array]:
    """Integrate out the coefficients of U and of the gaps, without the constraint.

    Returns the Gram matrix of the table's series, the log determinant, and the mean given each of
    those series and the covariance of (g, z_0).
    """
    (batch, size), count = scales.shape, len(spectra.unused)
    rank, width = len(spectra.shares), len(spectra.chosen)
    places = np.arange(count + size + width)
    high, low = np.maximum.outer(places, places), np.minimum.outer(places, places)
    gram = ((1 / spectrum) @ spectra.table.T)[:, high * (high + 1) // 2 + low]
    units = jnp.pad(scales, ((0, 0), (count, width)), constant_values=1)
    gram *= units[:, :, None] * units[:, None]
    # Whitening unit columns beside the others gives the moments of g.
    picks = jnp.broadcast_to(np.eye(count, rank), (batch, count, rank))
    found = whiten(
        gram[:, :count, :count] + jnp.diag(spectra.unused),
        jnp.concatenate([gram[:, :count, count:], picks], 2),
    )
    start, series, shift = slice(size), slice(size, size + width), slice(size + width, None)
    products = found.products
    left = gram[:, count:, count:] - products[:, : series.stop, : series.stop]
    means = jnp.concatenate([products[:, shift, series], left[:, start, series]], 1)
    covariance = [
        [products[:, shift, shift], -products[:, shift, start]],
        [-products[:, start, shift], spectra.variance - left[:, start, start]],
    ]
    return left[:, series, series], found.log_det, means, jnp.block(covariance)


def spectral_likelihoods(spectra: Spectra, scales: Array) -> Likelihoods:
    """Return the likelihoods at `scales` with the axes (batch, state). The batch stays first."""
    spectrum, (batch, size) = 1 + scales**2 @ spectra.powers.T, scales.shape
    gram, log_det, means, covariance = _regress(spectra, scales, spectrum)
    rank, targets = len(spectra.shares), len(spectra.on_start)
    count, offsets = targets - size, jnp.vstack([spectra.shares, -spectra.observed])

    # The conditions are in the data's units, and so carry the scales. The last states do not.
    is_condition = np.arange(targets)[:, None] < count
    on_shift = jnp.broadcast_to(np.eye(targets, rank), (batch, targets, rank))
    on_start = spectra.on_start * jnp.where(is_condition, scales[:, None], 1)
    loadings = jnp.concatenate([on_shift, on_start], 2)
    means = loadings @ means @ spectra.chosen + jnp.pad(offsets, ((0, size), (0, 0)))
    covariance = loadings @ covariance @ loadings.mT
    own = jnp.append(np.arange(count) >= rank, spectra.rounding)
    powers = is_condition + is_condition.T.astype(int)
    by_power = jnp.concatenate([spectra.noise * (powers == k) for k in range(3)])
    covariance += jnp.diag(own) + jnp.tensordot(
        jnp.hstack([scales**k for k in range(3)]), by_power, 1
    )

    given = jnp.concatenate([covariance[:, :count, count:], means[:, :count]], 2)
    found = whiten(covariance[:, :count, :count], given)
    products = found.products
    rest = covariance[:, count:, count:] - products[:, :size, :size]
    return Likelihoods(
        spectra.chosen.T @ gram @ spectra.chosen + products[:, size:, size:],
        jnp.log(spectrum) @ spectra.counts + log_det + found.log_det,
        means[:, count:] - products[:, :size, size:],
        cholesky(rest).mT,
    )
