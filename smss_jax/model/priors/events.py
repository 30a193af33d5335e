"""The prior of events at unknown times: how many there are, when and of what kind, and how large."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from scipy.special import gammaln

from smss_jax._jax import Values, namespace
from smss_jax.model.distributions import Shape

SIZE_DF = 3
"""Sizes are Student t. Under a Cauchy, a jump at the very end would too often be read as a change
of slope, and ruin the forecast."""

_CROWDING = 100.0
"""Beside k events in n times, the log prior odds of one more are lower by this times k / n. Events
are exceptions: without it, they would take over from the noise wherever that is uneven."""

_USUAL_SIZE = 4.0
"""The default scale of the sizes, in robust standard deviations of the series' noise."""

_LONGEST_LAG = 24


class EventPrior(NamedTuple):
    """The numbers of the prior. A set of k events has the weight crowding[k] * prod(rates)."""

    log_rates: Values
    """The log of the expected number of events at each time and of each kind, without crowding."""
    log_crowding: Values
    """It has an entry for each number of events, from none to as many as there are slots."""
    widths: Values
    """The scale of each kind's size, as a multiple of `size`."""
    size: Values
    """It is None until the tracer takes it from the series, if the model gives none."""

    @property
    def scales(self) -> Values:
        """The scale of each kind's size."""
        return self.size * self.widths

    @property
    def count_logits(self) -> np.ndarray:
        """The log prior of the number of events, up to a constant."""
        counts, xp = np.arange(len(self.log_crowding)), namespace(self.log_rates)
        log_expected = xp.log(xp.exp(self.log_rates).sum())
        return self.log_crowding + counts * log_expected - gammaln(counts + 1)


def log_crowding(slots: int, times: Values) -> Values:
    """Return the field of that name, for so many slots and times at which an event may happen."""
    counts = np.arange(slots + 1)
    return -_CROWDING * counts * (counts - 1) / 2 / times


def default_size(values: Values, linked: bool) -> Values:
    """Return the default scale of the sizes, from a series with NaN in its gaps.

    The noise is measured by the median absolute deviation of the changes, or of their differences
    at any lag up to a season's if those are smaller. It cannot be sigma, which may be near zero.
    """
    xp, changes = namespace(values), values[1:] - values[:-1]
    lags = range(1, min(len(values) // 4, _LONGEST_LAG) + 1)
    rows = [xp.append(changes[lag:] - changes[:-lag], np.full(lag, np.nan)) / 2 for lag in lags]
    rows = xp.stack([changes / np.sqrt(2), *rows])
    # A lag that the gaps leave under half of the values cannot be the smallest.
    counts = (~xp.isnan(rows)).sum(1, keepdims=True)
    rows = xp.where((counts > 0) & (2 * counts >= counts[0]), rows, 0)
    deviations = xp.abs(rows - xp.nanmedian(rows, axis=1, keepdims=True))
    noises = xp.where(xp.nansum(xp.abs(rows), 1) > 0, 1.4826 * xp.nanmedian(deviations, 1), np.inf)
    # A series that is mostly flat, or straight, has a median of zero.
    least = xp.sqrt(xp.nanmean(deviations[0] ** 2)) / 30
    noise = xp.maximum(noises.min(), least)
    noise = xp.where((noise > 0) & (noise < np.inf), noise, xp.nanstd(values))
    # Behind a link, small counts have a large noise, but a few units span all that can happen.
    return xp.where(noise > 0, _USUAL_SIZE * noise, 2).clip(max=2 if linked else None)


class Places(dist.Distribution):
    """The times and kinds of `count` independent events, in order; and -1 in the other slots."""

    pytree_data_fields = ("log_rates", "count")
    support = constraints.independent(constraints.integer_greater_than(-2), 2)

    def __init__(self, log_rates: Values, count: Values, slots: int) -> None:
        self.log_rates, self.count = log_rates, count
        super().__init__((), (slots, 2))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        slots, kinds = self.event_shape[0], self.log_rates.shape[1]
        drawn = jax.random.categorical(key, self.log_rates.ravel(), shape=(*sample_shape, slots))
        used = np.arange(slots) < self.count
        ordered = jnp.sort(jnp.where(used, drawn, self.log_rates.size))
        return places_of(jnp.where(used, ordered, -1), kinds)

    def log_prob(self, value: Values) -> Array:
        # The factor for the events' order is left out, since it depends on no other site.
        candidates, logits = candidates_of(value, self.log_rates.shape[1]), self.log_rates.ravel()
        return jnp.where(candidates >= 0, jax.nn.log_softmax(logits)[candidates], 0).sum(-1)


def places_of(candidates: Values, kinds: int) -> Values:
    """Return the time and the kind of each candidate, on a last axis; both are -1 for none."""
    xp = namespace(candidates)
    return xp.where(candidates[..., None] < 0, -1, xp.stack(divmod(candidates, kinds), -1))


def candidates_of(places: Values, kinds: int) -> Values:
    """Undo `places_of`."""
    xp = namespace(places)
    places = xp.asarray(places).astype(int)
    return xp.maximum(places[..., 0] * kinds + places[..., 1], -1)
