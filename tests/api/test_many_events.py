"""The events of a batch of series, from made-up draws: no series' figures depend on the others."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.forecasting.events import Futures, batch_event_effects
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.model.priors.events import EventPrior
from smss_jax.posterior.draws import BreakSites
from smss_jax.posterior.event_tables import sample_records
from smss_jax.posterior.events import event_sample

KINDS = "pulse", "transient", "level", "slope", "seasonal", "coefficient"
SITES = BreakSites("breaks", KINDS, (None,) * 5 + ("x",), (0, 0, 0, 0, 4, 0), (None,) * 6)
TIMES, DRAWS, SLOTS = 30, 60, 6


def made_up(rng, count):
    """Each series has a few events, on which its draws differ in time, kind, sign and being."""
    of_series, shape = (count, 1, SLOTS), (count, DRAWS, SLOTS)

    def seldom():
        return rng.random(shape) < 0.6 * rng.random(of_series)

    time = rng.integers(2, TIMES - 2, of_series) + seldom() * rng.integers(-2, 3, shape)
    kind = np.where(seldom(), rng.integers(4, size=shape), rng.integers(6, size=of_series))
    absent = seldom() | (rng.random(of_series) < rng.random((count, 1, 1)))
    candidates = np.where(absent, -1, time * len(KINDS) + kind)
    sizes = rng.normal(0, 3, of_series) + rng.normal(size=shape)
    order = np.argsort(candidates % (TIMES * len(KINDS) + 1))
    return [np.take_along_axis(x, order, 2) for x in (candidates, sizes)]


@given(st.integers(0, 2**32))
def test_a_batch_has_the_findings_of_its_series(seed):
    rng, count = np.random.default_rng(seed), 8
    (candidates, sizes), made = made_up(rng, count), rng.integers(DRAWS // 2, DRAWS, count)
    candidates[np.arange(DRAWS) >= made[:, None]] = -1
    fields = candidates, sizes, made, rng.random((count, TIMES)) < 0.9

    def records(rows):
        sample = event_sample(*(field[rows] for field in fields), SITES)
        return sample_records(sample, 0.9, ["difference"] * count)

    together = records(slice(None))
    assert together
    assert [together[row] for row in range(count)] == [records([row])[0] for row in range(count)]


def futures_of(rng, origins, steps, draws, log_rate):
    count, length = len(origins), origins.max() + steps
    decay, ramp = (np.tile(x, (count, 1)) for x in ([0, 0.7, 1, 1, 1, 1], [0, 0, 0, 1, 0, 0]))
    shapes = EventShapes(None, decay, ramp, np.tile(np.arange(6), (count, length, 1)))
    rates, widths = np.full((count, length, 6), log_rate), rng.random((count, 6))
    prior = EventPrior(rates, None, widths, 1 + rng.random(count), np.ones(count))
    return Futures(shapes, prior, origins, steps, draws, None)


@given(st.integers(0, 2**32), st.sampled_from([1, 7, 90]))
def test_a_batch_has_the_future_events_of_its_series(seed, steps):
    rng, count = np.random.default_rng(seed), 4
    futures = futures_of(rng, rng.integers(10, TIMES, count), steps, DRAWS, -4.0)
    fields = futures[:3], rng.normal(size=(count, steps, 6)), *made_up(rng, count)

    def effects(rows):
        model, *events = jax.tree.map(lambda field: field[rows], fields)
        rngs = [np.random.default_rng(row) for row in rows]
        return batch_event_effects(Futures(*model, steps, DRAWS, rngs), *events)

    alone = [effects([row])[0] for row in range(count)]
    np.testing.assert_array_equal(effects([*range(count)]), alone)


@pytest.mark.parametrize("steps", [10, 60])
def test_a_past_shift_lasts_and_comes_again_at_half_its_rate_and_a_modest_size(steps):
    rng, draws = np.random.default_rng(0), 4000
    futures = futures_of(rng, np.array([20]), steps, draws, -40.0)._replace(rngs=[rng])
    shift = np.full((1, draws, 1), 5 * len(KINDS) + KINDS.index("level"))
    effects = batch_event_effects(futures, np.ones((1, steps, 6)), shift, 0 * shift + 50.0)[0]
    jumps = np.diff(effects, prepend=50) / (0.25 * futures.scales[0, 2])
    assert set(jumps.round(9).ravel()) == {-1, 0, 1}
    counts = abs(jumps).sum(1)
    assert abs(counts.mean() - steps / 40) < 4 * counts.std() / np.sqrt(draws)
