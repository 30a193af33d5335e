"""The outliers of a forecast: new ones at each draw's rate and sizes, and the rest of a day.

The largest size is there to recognise a wild value. As a forecast of the next it would rule the
mean after logs, and it would give as many spikes to a series that has only ever had dips. So a
future effect goes no further, in either direction, than the third furthest past value of its draw;
or than the smallest size usually does, if that is more.
"""

from collections.abc import Mapping

import numpy as np

from smss_jax.gaussian.spells import Spells
from smss_jax.model.priors.outliers import OutlierSites, log_size_densities
from smss_jax.ssm import StateSpace

_RANK = 3
"""One or two wild values say little of the future."""


def _drawn_sizes(
    log_weights: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw one of the `sizes` by the log weights along a last axis."""
    return sizes[(log_weights + rng.gumbel(size=log_weights.shape)).argmax(-1)]


def _continued(
    shapes: np.ndarray,
    seen: np.ndarray,
    shares: np.ndarray,
    sizes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the coefficients of a spell that has begun, given each draw's effects `seen` so far."""
    begun = Spells.of(np.zeros(seen.shape[1]), shapes[: seen.shape[1]])
    to_coefficients = begun.shapes[0] @ begun.inverse_gram[0]
    known = seen @ to_coefficients
    size = _drawn_sizes(log_size_densities(known, begun.ranks, sizes) + np.log(shares), sizes, rng)
    fresh = (known.any(1) * size)[:, None] * rng.standard_normal(known.shape)
    return known + fresh - fresh @ begun.shapes[0].T @ to_coefficients


def _future_effects(
    spells: Spells,
    sizes: np.ndarray,
    draws: tuple[np.ndarray, ...],
    times: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return one component's effects at the `times`, from `draws` of its rate, shares and past."""
    rates, shares, past = draws
    ahead = np.isin(spells.times, times)
    rows, width = np.flatnonzero(ahead.any(1)), spells.shapes.shape[2]
    unusual = rng.random((len(rates), len(rows))) < rates[:, None]
    size = unusual * _drawn_sizes(np.log(shares)[:, None].repeat(len(rows), 1), sizes, rng)
    coefficients = size[..., None] * rng.standard_normal((*size.shape, width))
    # A day that has begun stays as usual or unusual as it has been.
    if (first := spells.times[rows[0], 0]) < times[0]:
        coefficients[:, 0] = _continued(spells.shapes[rows[0]], past[:, first:], shares, sizes, rng)
    effects = np.einsum("dsk,stk->dst", coefficients, spells.shapes[rows])[:, ahead[rows]]
    # That is about the largest of so many normals.
    least, rank = sizes[0] * np.sqrt(2 * np.log(2 + width)), min(_RANK, past.shape[1])
    ordered = np.partition(past, [rank - 1, -rank], 1)
    lowest, highest = ordered[:, [rank - 1]], ordered[:, [-rank]]
    return effects.clip(np.minimum(lowest, -least), np.maximum(highest, least))


def outlier_effects(
    system: StateSpace,
    gains: np.ndarray,
    sites: Mapping[str, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return what outliers add to the predictor at the future `times`, with axes (draw, time).

    `gains` are what the model multiplies them by, with the axes (draw, time, component).
    """
    effects = []
    each = system.layout.outliers, system.matrices.outliers, system.priors.outliers
    for part, spells, prior in zip(*each, strict=True):
        names = OutlierSites.of(part.name)
        # A refit may have put effects into its hidden future, where they have only their prior.
        draws = sites[names.rate], sites[names.shares], sites[names.effects][:, : times[0]]
        spells = Spells(*map(np.asarray, spells))
        effects.append(_future_effects(spells, np.asarray(prior.sizes), draws, times, rng))
    return (gains * np.stack(effects, -1)).sum(-1)
