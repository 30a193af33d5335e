"""The prior of events at unknown times: their number, their times and kinds, and their sizes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from scipy.special import gammaln

from smss_jax._jax import Values, namespace
from smss_jax._jax.order import seen_quantile
from smss_jax.model.distributions import Shape

SIZE_DF = 3
"""Sizes are Student t. Under a Cauchy, a jump at the very end would too often be read as a change
of slope, and ruin the forecast."""

_UNCROWDED, _CROWDING = 6, 100.0
"""Beside k events in n times, the log prior odds of one more are lower by 100 (k - 6) / n, if that
is positive. Events are exceptions: without it, they would take over from a noise that is uneven."""

_USUAL_SIZE = 8.0
"""The default scale of the sizes, in robust standard deviations of the series' noise. A smaller
one lets events stand in for a trend that varies, and so raises false alarms."""

_LARGEST_LINKED = 2.0
"""Behind a link small counts have a large noise, but a few units span all that can happen."""

_LONG_RUN, _VAST = 6, 8.0
"""The scale of a level shift in counts that have so many zeros in a row."""

_LONGEST_LAG = 24


def event_sites(name: str) -> tuple[str, str, str]:
    """Name the sites of the number of a component's events, of their places and of their sizes."""
    return f"{name}_count", f"{name}_events", f"{name}_sizes"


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
    ahead: Values = 1.0
    """For each kind, the share of its scale that future events have. It undoes any widening that
    only serves to recognise a past one."""
    distinct: Values = None
    """True bars a second event of one time and kind, which large rates would make likely."""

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
    beyond = np.maximum(np.arange(slots + 1) - _UNCROWDED, 0)
    return -_CROWDING * beyond * (beyond - 1) / 2 / times


def _differences(values: Values, lags: range) -> Values:
    """Return a row of differences for each lag, with zeros if gaps leave it next to none."""
    xp = namespace(values)
    beyond = xp.concatenate([values, np.full((*values.shape[:-1], lags.stop), np.nan)], -1)
    rows = beyond[..., np.array(lags)[:, None] + np.arange(values.shape[-1])] - values[..., None, :]
    counts = (~xp.isnan(rows)).sum(-1, keepdims=True)
    return xp.where((counts > 0) & (4 * counts >= counts.max(-2, keepdims=True)), rows, 0)


def _least(rows: Values, spreads: Values) -> Values:
    """Return the least spread among the rows that are not all zeros; infinity if there is none."""
    return namespace(rows).where((abs(rows) > 0).any(-1), spreads, np.inf).min(-1)


def robust_noise(values: Values) -> tuple[Values, Values]:
    """Measure a series' noise, whatever its trend, its season and its events.

    It is the least median absolute deviation of the changes, and of their differences at any lag
    up to a season's. Sigma would not do, since it may be near zero. A series that is mostly flat,
    or straight, has a median of zero, so there is a floor at a thirtieth of the changes' standard
    deviation. The second figure leaves their largest twentieth out of that floor.
    """
    xp, longest = namespace(values), min(max(values.shape[-1] // 4, 1), _LONGEST_LAG)
    changes = _differences(values, range(1, 2))
    lagged = _differences(changes[..., 0, :], range(1, longest + 1))
    rows = xp.concatenate([changes / np.sqrt(2), lagged / 2], -2)
    deviations, spread = xp.abs(rows - seen_quantile(rows)), xp.nanstd(values, -1)
    noise = _least(rows, 1.4826 * seen_quantile(deviations)[..., 0])
    noise, squares = xp.where(noise < np.inf, noise, spread), deviations[..., 0, :] ** 2
    trimmed = xp.minimum(squares, seen_quantile(squares, 0.95))
    first, second = (xp.maximum(noise, xp.sqrt(xp.nanmean(x, -1)) / 30) for x in (squares, trimmed))
    return xp.where(first > 0, first, spread), second


def sized_behind_link(
    values: Values, weights: Values, prior: EventPrior, kinds: tuple[str, ...]
) -> EventPrior:
    """As `sized_by`, for the predictor that each observation suggests, with its precision."""
    xp = namespace(values, weights)
    # A run of zeros looks flat, but is as noisy as any small counts are.
    noise = xp.maximum(robust_noise(values)[0], xp.nanmedian(weights) ** -0.5)
    size = xp.minimum(_USUAL_SIZE * noise, _LARGEST_LINKED)
    # Such a run beside counts that are not small is a start or an end, which is a vast shift.
    run = xp.convolve((values == xp.nanmin(values)) * 1.0, np.ones(_LONG_RUN)).max()
    vast = (run >= _LONG_RUN) & (xp.nanmax(weights) > 3) & np.equal(kinds, "level")
    wider = xp.where(vast, _VAST / size, 1)
    # The exponential of a large shift would rule a forecast's mean.
    ahead = xp.minimum(1, 0.5 / size) / wider
    return prior._replace(size=size, widths=prior.widths * wider, ahead=ahead)


def sized_by(values: Values, prior: EventPrior, kinds: tuple[str, ...]) -> EventPrior:
    """Return the prior with the sizes that suit a series, which has NaN in its gaps.

    Times lie along the last axis. The sizes have any axes before it, such as one of series.
    """
    xp, (noise, usual) = namespace(values, prior), robust_noise(values)
    size = xp.where(noise > 0, _USUAL_SIZE * noise, 1.0)
    # In a smooth series the slope changes by far more than the noise would suggest.
    longest = min(max(values.shape[-1] // 3, 1), _LONGEST_LAG)
    lags = range(-(-longest // 2), longest + 1)
    slopes = _differences(values, lags) / np.array(lags)[:, None]
    spread = xp.nan_to_num(2 * _least(slopes, xp.nanstd(slopes, -1)) / size, posinf=0)[..., None]
    widths = xp.where(np.equal(kinds, "slope"), xp.maximum(prior.widths, spread), prior.widths)
    return prior._replace(size=size, widths=widths, ahead=_USUAL_SIZE * usual / size)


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
