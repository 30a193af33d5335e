"""The outliers of a forecast: new ones at each draw's rate and sizes, and the rest of a day.

The largest size is there to recognise a wild value. As a forecast of the next it would rule the
mean after logs, and it would give as many spikes to a series that has only ever had dips. So a
future effect goes no further, in either direction, than the third furthest past value of its draw;
or than the smallest size usually does, if that is more.

The arithmetic is NumPy's for a single forecast, and is compiled for a batch of series.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smss_jax._jax import Values, namespace
from smss_jax.gaussian.spells import Spells
from smss_jax.model.priors.outliers import OutlierSites, log_size_densities
from smss_jax.ssm import StateSpace

_RANK = 3
"""One or two wild values say little of the future."""


class SpellsAhead(NamedTuple):
    """The spells of one component that a forecast reaches. They depend on the times alone."""

    shapes: Values
    """As those of `Spells`."""
    places: Values
    """Where each step of the forecast lies, among the times of all these spells in a row."""
    begun: Spells
    """The first spell alone, with shapes of zero from the forecast's first time on."""

    @classmethod
    def of(cls, spells: Spells, times: np.ndarray) -> "SpellsAhead":
        """Pick them from all spells, for these future times."""
        spells = Spells(*map(np.asarray, spells))
        ahead = np.isin(spells.times, times)
        rows = np.flatnonzero(ahead.any(1))
        first = spells.times[rows[0]]
        begun = Spells.of(0 * first, spells.shapes[rows[0]] * (first < times[0])[:, None])
        places = np.flatnonzero(ahead[rows])
        return cls(spells.shapes[rows], places, begun._replace(times=first[None]))


class Past(NamedTuple):
    """What draws of one component bring to a forecast, along a first axis."""

    rates: Values
    shares: Values
    lowest: Values
    highest: Values
    """The third furthest effect in either direction, or zero if there are fewer."""
    begun: Values
    """The coefficients of the first spell ahead, as far as the past shows them."""

    @classmethod
    def of(
        cls, ahead: SpellsAhead, origin: Values, rates: Values, shares: Values, effects: Values
    ) -> "Past":
        """Gather it from the draws of the sites, for a forecast that starts at `origin`."""
        xp, begun = namespace(ahead, origin, effects), ahead.begun
        # Effects from the origin on, as in a refit's hidden future, have only their prior.
        effects = xp.where(np.arange(effects.shape[1]) < origin, effects, 0)
        so_far = xp.take(effects, begun.times[0], 1, mode="clip")
        known = so_far @ (begun.shapes[0] @ begun.inverse_gram[0])
        return cls(rates, shares, -_usual_peak(-effects), _usual_peak(effects), known)


def _usual_peak(effects: Values) -> Values:
    """Return the positive effect of rank `_RANK` in each row. A sort would be slow in XLA."""
    xp, times = namespace(effects), np.arange(effects.shape[1])
    for _ in range(_RANK - 1):
        effects = xp.where(times == effects.argmax(1)[:, None], 0, effects)
    return effects.max(1, keepdims=True)


def _drawn_sizes(log_weights: Values, sizes: Values, rng: Any) -> Values:
    """Draw one of the `sizes` by the log weights along a last axis."""
    return sizes[(log_weights + rng.gumbel(size=log_weights.shape)).argmax(-1)]


def _continued(begun: Spells, past: Past, sizes: Values, rng: Any) -> Values:
    """Draw all coefficients of a spell that has begun."""
    known, log_shares = past.begun, namespace(past).log(past.shares)
    size = _drawn_sizes(log_size_densities(known, begun.ranks, sizes) + log_shares, sizes, rng)
    fresh = (known.any(1) * size)[:, None] * rng.standard_normal(known.shape)
    return known + fresh - fresh @ begun.shapes[0].T @ (begun.shapes[0] @ begun.inverse_gram[0])


def _future_effects(ahead: SpellsAhead, sizes: Values, past: Past, rng: Any) -> Values:
    """Return one component's effects, with the axes (draw, step)."""
    xp, (count, longest, width) = namespace(ahead, past), ahead.shapes.shape
    unusual = rng.random((len(past.rates), count)) < past.rates[:, None]
    size = unusual * _drawn_sizes(xp.log(past.shares)[:, None].repeat(count, 1), sizes, rng)
    coefficients = size[..., None] * rng.standard_normal((*size.shape, width))
    if longest > 1:
        # A day that has begun stays as usual or unusual as it has been.
        has_begun = (np.arange(count) == 0)[:, None] & (ahead.places[0] > 0)
        continued = _continued(ahead.begun, past, sizes, rng)
        coefficients = xp.where(has_begun, continued[:, None], coefficients)
    effects = xp.einsum("dsk,stk->dst", coefficients, ahead.shapes).reshape(len(size), -1)
    # That is about the largest of so many normals.
    least = sizes[0] * np.sqrt(2 * np.log(2 + width))
    bounds = xp.minimum(past.lowest, -least), xp.maximum(past.highest, least)
    return effects[:, ahead.places].clip(*bounds)


def future_outliers(
    system: StateSpace,
    gains: Values,
    spells: Sequence[SpellsAhead],
    pasts: Sequence[Past],
    rng: Any,
) -> Values:
    """Return what outliers add to the predictor, with the axes (draw, step).

    Args:
        system: That of the fit.
        gains: What the model multiplies them by, with the axes (draw, step, component).
        spells: Those of each component.
        pasts: Each component's.
        rng: NumPy's generator, or in compiled code a `Stream`.
    """
    effects = [
        _future_effects(ahead, namespace(past).asarray(prior.sizes), past, rng)
        for ahead, prior, past in zip(spells, system.priors.outliers, pasts, strict=True)
    ]
    return (gains * namespace(effects).stack(effects, -1)).sum(-1)


def outlier_effects(
    system: StateSpace,
    gains: np.ndarray,
    sites: Mapping[str, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the same at the future `times`, from the draws of the sites."""
    spells = [SpellsAhead.of(every, times) for every in system.matrices.outliers]
    names = (OutlierSites.of(part.name) for part in system.layout.outliers)
    pasts = [
        Past.of(ahead, times[0], sites[site.rate], sites[site.shares], sites[site.effects])
        for ahead, site in zip(spells, names, strict=True)
    ]
    return future_outliers(system, gains, spells, pasts, rng)
