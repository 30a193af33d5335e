"""The events of a forecast: what lasts of the past ones, and new ones.

The prior's heavy tails serve to recognise a shock, but would make a poor forecast of the next. So
new events are of two sorts. Some come from the prior, less often and with a normal size. And
each past episode comes again at half its past rate, with a random sign, but no larger than the
third largest. One or two shocks then say little of the future, and regular ones much.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.model.priors.events import candidates_of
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
"""Some events, as the draw, the candidate and the size of each."""


def _from_prior(
    system: StateSpace, times: np.ndarray, count: int, rng: np.random.Generator
) -> Batch:
    """Draw new events at these times, for `count` draws."""
    prior = system.priors.events
    rates = _RATE * np.exp(prior.log_rates[: times[0]]).mean(0)
    draw = np.repeat(np.arange(count), rng.poisson(rates.sum() * len(times), count))
    if not len(draw):
        return draw, draw, np.zeros(0)
    kind = rng.choice(len(rates), len(draw), p=rates / rates.sum())
    sizes = (prior.ahead * prior.scales)[kind] * rng.standard_normal(len(draw))
    return draw, rng.choice(times, len(draw)) * len(rates) + kind, sizes


def _recurring(
    system: StateSpace,
    past: Batch,
    times: np.ndarray,
    rng: np.random.Generator,
    together: int | None,
) -> Iterator[Batch]:
    """Draw the past episodes that come again at these times. `past` is sorted by draw and time."""
    (draw, candidates, sizes), prior = past, system.priors.events
    scales = np.maximum(prior.ahead, 1e-9) * prior.scales
    time, kind = np.divmod(candidates, len(scales))
    opens = (np.diff(draw, prepend=-1) > 0) | (np.diff(time, prepend=0) > _EPISODE)
    episode, firsts = opens.cumsum() - 1, np.flatnonzero(opens)
    largest = np.maximum.reduceat(np.abs(sizes) / scales[kind], firsts)
    order = np.lexsort((-largest, draw[firsts]))
    ranks = np.arange(len(order)) - np.searchsorted(draw[firsts], draw[firsts])
    limits = np.full(draw[-1] + 1, _MODEST)
    limits[draw[firsts][ranks == 2]] = np.maximum(largest[order][ranks == 2], _MODEST)
    shrunken = sizes / np.maximum(largest / limits[draw[firsts]], 1)[episode]
    # Each comes once in every span of twice the sample's length.
    for start in range(times[0], times[-1] + 1, 2 * times[0]):
        if together is None:
            waits = rng.integers(2 * times[0], size=len(firsts))
            signs = rng.choice([-1, 1], len(firsts))
        else:
            # A lot for each draw and past time, which is the same in every series.
            common = np.random.default_rng([together, start])
            lots = common.integers(4 * times[0], size=(draw[-1] + 1, times[0]))
            waits, sides = np.divmod(lots[draw[firsts], time[firsts]], 2)
            signs = 2 * sides - 1
        moved = time + (start + waits - time[firsts])[episode]
        own = moved <= times[-1]
        yield draw[own], (moved * len(scales) + kind)[own], (signs[episode] * shrunken)[own]


def event_effects(
    system: StateSpace,
    regressors: np.ndarray,
    sites: Mapping[str, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
    together: int | None = None,
) -> np.ndarray:
    """Return what events add to the predictor at the future `times`, with the axes (draw, time).

    `regressors` are the events' at those times, with a first axis of draws or of length 1. In
    series with the same seed `together`, episodes that began at one time come again at one time.
    """
    assert system.layout.breaks
    shapes: EventShapes = system.matrices.events
    places, sizes = (sites[name] for name in system.layout.breaks.event_sites[1:])
    # A refit may have put events into its hidden future, where they have only their prior.
    draw, slot = np.nonzero((places[..., 0] >= 0) & (places[..., 0] < times[0]))
    past = draw, candidates_of(places[draw, slot], shapes.num_kinds), sizes[draw, slot]
    batches = [past, _from_prior(system, times, len(places), rng)]
    batches += _recurring(system, past, times, rng, together) if len(draw) else []
    effects = np.zeros((len(places), len(times)))
    for draw, candidates, sizes in batches:
        own, profiles = shapes.profiles(candidates, times)
        age = times[0] - candidates[:, None] // shapes.num_kinds
        profiles = np.where((age > 0) & (age <= _YOUNG), np.minimum(profiles, age), profiles)
        columns = regressors[draw % len(regressors), :, own]
        np.add.at(effects, draw, sizes[:, None] * profiles * columns)
    return effects
