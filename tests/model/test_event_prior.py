"""The prior of events, and the bookkeeping of their slots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import Predictive

import smss_jax as smss
from smss_jax.model.components.breaks import usual_events
from smss_jax.model.priors.events import candidates_of, places_of, sized_by
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.search_job import search_job
from smss_jax.specification.window import Window
from smss_jax.ssm.events import in_order
from smss_jax.tracing.recording import record_model

EVENTS = usual_events(np.ones(80, bool))
SLOTS = st.lists(st.integers(-1, 30), min_size=6, max_size=6).map(np.array)


def scales(y):
    return sized_by(y, EVENTS.prior, EVENTS.kinds).scales


@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-100, 100))
def test_sizes_follow_the_units(seed, power, origin):
    y = np.random.default_rng(seed).normal(size=80).cumsum()
    y[seed % 80] = np.nan
    np.testing.assert_allclose(scales(10**power * (y + origin)), 10**power * scales(y), 1e-8)


def test_sizes_see_through_a_trend_a_season_and_a_shock():
    t, noise = np.arange(80), np.random.default_rng(0).normal(size=80)
    busy = noise + 3 * t + 50 * np.sin(np.pi * t / 6) + 60 * (t >= 30)
    assert scales(busy)[0] == pytest.approx(8, rel=0.3)


@given(SLOTS)
def test_sorting_keeps_each_size_with_its_event(candidates):
    ordered, sizes = in_order(jnp.asarray(candidates), jnp.asarray(candidates + 0.5))
    used = np.sort(candidates[candidates >= 0])
    np.testing.assert_array_equal(ordered, np.pad(used, (0, 6 - len(used)), constant_values=-1))
    np.testing.assert_array_equal(sizes, np.pad(used + 0.5, (0, 6 - len(used))))
    np.testing.assert_array_equal(candidates_of(places_of(candidates, 4), 4), candidates)


def test_a_series_is_expected_to_have_about_one_event_and_only_where_allowed():
    def model():
        smss.breaks("breaks", 200, size=1.0, allowed=np.arange(200) >= 100, max_events=8)

    drawn = Predictive(model, num_samples=4000)(jax.random.key(0))
    assert drawn["breaks_count"].mean() == pytest.approx(1, abs=4 / np.sqrt(4000))
    assert not drawn["breaks"][:, :100].any()


@pytest.mark.parametrize(("edition", "firsts"), [(3, [7, 21]), (2, [4, 4])])
def test_a_pattern_or_a_coefficient_changes_only_once_it_has_been_seen(edition, firsts):
    y = np.where(np.arange(40) < 3, np.nan, np.random.default_rng(0).normal(size=40))
    given = {"period": 4, "regressors": 1.0 * (np.arange(40) >= 20), "breaks": True}
    job = search_job(SearchArguments(y=y, edition=edition, **given), Window())
    events = record_model(job.call, {}).components["breaks"].definition.breaks
    first = np.isfinite(events.prior.log_rates).argmax(0)
    assert [first[events.kinds.index(kind)] for kind in ("seasonal", "coefficient")] == firsts
