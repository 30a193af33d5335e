"""The events of a forecast: what lasts of the past ones, and new ones.

The prior's heavy tails serve to recognise a shock, but would make a poor forecast of the next. So
new events are of two sorts. Some come from the prior, less often and with a normal size. And
each past episode comes again at half its past rate, with a random sign, but no larger than the
third largest. One or two shocks then say little of the future, and regular ones much.

The work is done for a batch of series at once, with a random generator for each.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.special import ndtri

from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.model.priors.events import EventPrior, candidates_of
from smss_jax.ssm import StateSpace

_RATE = 0.4
"""That of new events from the prior, as a share of its own."""

_MODEST = 0.25
"""The size with which any past episode may come again, as a share of the prior's scale."""

_YOUNG = 2
"""A change of slope in so many last values cannot be told from a shift, and grows no further. Or
the few draws that read a last outlier as one would blow up the interval."""

_EPISODE = 6
"""Events that follow one another within so many steps are one episode."""

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Some events, as the draw, the candidate and the size of each. Draws count on through series."""


class Futures(NamedTuple):
    """What the events of some series' forecasts depend on. Arrays have a first axis of series."""

    shapes: EventShapes
    prior: EventPrior
    origins: np.ndarray
    """The first time of each forecast."""
    steps: int
    num_draws: int
    """Those of each series."""
    rngs: Sequence[np.random.Generator]

    @property
    def scales(self) -> np.ndarray:
        """The scale of a new event's size, for each series and kind."""
        size, ahead = (x.reshape(len(x), -1) for x in (self.prior.size, self.prior.ahead))
        return self.prior._replace(size=size).scales * np.maximum(ahead, 1e-9)

    def uniforms(self, series: np.ndarray, width: int) -> np.ndarray:
        """Return `width` uniforms for each entry of the sorted `series`, from its own generator."""
        counts = np.bincount(series, minlength=len(self.rngs)).tolist()
        return np.vstack([rng.random((n, width)) for rng, n in zip(self.rngs, counts, strict=True)])


def _from_prior(futures: Futures) -> Batch:
    """Draw new events at the future times."""
    _, prior, origins, steps, count, rngs = futures
    fitted = np.arange(prior.log_rates.shape[1])[:, None] < origins[:, None, None]
    rates = _RATE * (np.exp(prior.log_rates) * fitted).sum(1).cumsum(1) / origins[:, None]
    numbers = [rng.poisson(x) for rng, x in zip(rngs, rates[:, -1] * steps * count, strict=True)]
    series = np.repeat(np.arange(len(rngs)), numbers)
    for_draw, for_time, for_kind, for_size = futures.uniforms(series, 4).T
    kind = (rates[series] <= (for_kind * rates[series, -1])[:, None]).sum(1)
    time = origins[series] + (for_time * steps).astype(int)
    sizes = futures.scales[series, kind] * ndtri(for_size)
    return series * count + (for_draw * count).astype(int), time * rates.shape[1] + kind, sizes


def _recurring(futures: Futures, past: Batch, together: int | None) -> Iterator[Batch]:
    """Draw the past episodes that come again. `past` is sorted by draw and time."""
    (draw, candidates, sizes), (*_, origins, steps, count, _) = past, futures
    scales, series = futures.scales, draw // count
    kinds = scales.shape[1]
    time, kind = np.divmod(candidates, kinds)
    opens_draw = np.diff(draw, prepend=-1) > 0
    opens = opens_draw | (np.diff(time, prepend=0) > _EPISODE)
    episode, firsts = opens.cumsum() - 1, np.flatnonzero(opens)
    largest = np.maximum.reduceat(np.abs(sizes) / scales[series, kind], firsts)
    # Each draw's episodes stand in a row, beside at least three modest ones.
    row = opens_draw[firsts].cumsum() - 1
    place = np.arange(len(firsts)) - episode[opens_draw][row]
    table = np.full((row[-1] + 1, place.max() + 4), _MODEST)
    table[row, place] = largest
    excess = np.maximum(largest / np.sort(table)[row, -3], 1)
    # Each comes once in every span of twice the sample's length.
    origin = origins[series[firsts]]
    for span in range(-(-steps // (2 * origins.min()))):
        if together is None:
            uniform = futures.uniforms(series[firsts], 1)[:, 0]
        else:
            # A lot for each draw and past time, which is the same in every series.
            lots = np.random.default_rng([together, span]).random((count, origins.max()))
            uniform = lots[draw[firsts] % count, time[firsts]]
        waits, sides = np.divmod((4 * origin * uniform).astype(int), 2)
        delays = (2 * span + 1) * origin + waits - time[firsts]
        again = np.flatnonzero(time + delays[episode] < origins[series] + steps)
        of = episode[again]
        signed = (2 * sides[of] - 1) * sizes[again] / excess[of]
        yield draw[again], candidates[again] + delays[of] * kinds, signed


def _added_up(futures: Futures, regressors: np.ndarray, events: Batch) -> np.ndarray:
    """Return the events' effects with the axes (draw, step)."""
    (draw, candidates, sizes), (shapes, _, origins, steps, count, _) = events, futures
    (number, length, kinds), width = shapes.source.shape, shapes.decay.shape[1]
    # Many draws have the same event, whose effect at a size of 1 is worked out once.
    sharing = number * count // len(regressors)
    which, distinct = pd.factorize(draw // sharing * (length * kinds) + candidates)
    rows, candidates = np.divmod(distinct, length * kinds)
    series = rows * sharing // count
    # The series' shapes are put end to end, as if they were those of one long series.
    source = (shapes.source + width * np.arange(number)[:, None, None]).reshape(-1, kinds)
    joined = EventShapes(None, shapes.decay.ravel(), shapes.ramp.ravel(), source)
    times = (series * length + origins[series])[:, None] + np.arange(steps)
    columns, profiles = joined.profiles(series * length * kinds + candidates, times)
    age = (origins[series] - candidates // kinds)[:, None]
    profiles = np.where((age > 0) & (age <= _YOUNG), np.minimum(profiles, age), profiles)
    weights = coo_array((sizes, (draw, which)), shape=(number * count, len(distinct)))
    return weights @ (profiles * regressors[rows, :, columns % width])


def batch_event_effects(
    futures: Futures,
    regressors: np.ndarray,
    candidates: np.ndarray,
    sizes: np.ndarray,
    together: int | None = None,
) -> np.ndarray:
    """Return what events add to the predictors, with the axes (series, draw, step).

    Args:
        futures: The series' forecasts.
        regressors: The events' at the future times, with a first axis of series or of all draws.
        candidates: The past events, with the axes (series, draw, slot).
        sizes: Theirs.
        together: In series with this seed, episodes that began at one time come again at one time.
    """
    # A refit may have put events into its hidden future, where they have only their prior.
    ends = futures.origins[:, None, None] * futures.shapes.source.shape[2]
    taken = (candidates >= 0) & (candidates < ends)
    past = np.flatnonzero(taken) // max(taken.shape[2], 1), candidates[taken], sizes[taken]
    batches = [past, _from_prior(futures)]
    batches += _recurring(futures, past, together) if taken.any() else []
    draw, candidates, sizes = map(np.concatenate, zip(*batches, strict=True))
    return _added_up(futures, regressors, (draw, candidates, sizes)).reshape(*taken.shape[:2], -1)


def event_effects(
    system: StateSpace,
    regressors: np.ndarray,
    sites: Mapping[str, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
    together: int | None = None,
) -> np.ndarray:
    """Return the same for one series at the future `times`, with the axes (draw, time).

    `regressors` have a first axis of draws or of length 1.
    """
    assert system.layout.breaks
    model = system.matrices.events, system.priors.events
    shapes, prior = jax.tree.map(lambda leaf: np.asarray(leaf)[None], model)
    places, sizes = (sites[name][None] for name in system.layout.breaks.event_sites[1:])
    futures = Futures(shapes, prior, times[:1], len(times), sizes.shape[1], [rng])
    candidates = candidates_of(places, system.matrices.events.num_kinds)
    return batch_event_effects(futures, regressors, candidates, sizes, together)[0]
