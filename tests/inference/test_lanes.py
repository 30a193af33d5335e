"""The batched sampler's lanes: on either device, apart from one another, and beside the sweep."""

import jax
import numpy as np
import pytest
from marks import IN_CI
from series import COAL, air_passengers, nile, unsampled

import smss_jax as smss
from smss_jax.inference import methods
from smss_jax.inference.independence import batch, effort, proposal
from smss_jax.inference.independence.lanes import Lanes
from smss_jax.inference.independence.starting import first_chains, prepared, stacked
from smss_jax.posterior.convergence import diagnose, watched_draws

SHORT = nile().iloc[15:55]
KEYS = np.random.default_rng(0).integers(2**32, size=(3, 3, 2))


def three_series(monkeypatch, **options):
    system = stacked(unsampled(monkeypatch, smss.search, SHORT, **options).traced.system)
    noise = np.random.default_rng(1).normal(0, 50, (3, system.layout.length)) * system.seen
    return system.with_data(response=system.data.response + noise)


def draws_of(systems, device, which, count=60):
    lanes = Lanes(systems, np.full(3, len(SHORT)), KEYS, 100, True, device)
    assert not lanes.adapt(which).any()
    lanes.draw(count // 2, which, count)
    return jax.device_get(lanes.draw(count, which, count))


@pytest.mark.slow
@pytest.mark.ci
def test_a_series_draws_do_not_depend_on_its_company(monkeypatch):
    systems, cpu = three_series(monkeypatch), jax.devices()[0]
    every, one = (draws_of(systems, cpu, which) for which in (np.ones(3, bool), np.arange(3) == 1))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[1], b[1]), every, one)
    assert len(np.unique(every.params.sigma[..., -1])) == 9
    assert not one.params.sigma[[0, 2]].any()


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=IN_CI),
        pytest.param({"breaks": True, "autoregressive": 1}, marks=pytest.mark.slow),
    ],
)
def test_a_gpu_takes_groups_of_lanes_and_gives_the_same_run(options, gpu, monkeypatch):
    # There is room for four of the nine lanes, so the last group of the active ones is short.
    monkeypatch.setattr(batch, "steady_lanes", lambda device, size: 4)
    series = prepared(three_series(monkeypatch, **options), np.full(3, len(SHORT)))
    chains, active = first_chains(series, KEYS), np.arange(9) % 4 > 0
    if options:
        chains = chains._replace(tuning=chains.tuning._replace(visits=1 + np.arange(9) % 3))
    assert batch.lanes_at_once(series.system.layout, 9, gpu) == 4
    runs = [jax.device_get(batch.Batch(series, 3, d).run(chains, active)) for d in jax.devices()]
    np.testing.assert_array_equal(runs[0][1].count > 0, active)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6), *runs)


@pytest.mark.slow
@pytest.mark.ci
def test_learning_in_numpy_is_the_same_as_compiled(monkeypatch):
    system = stacked(unsampled(monkeypatch, smss.search, SHORT).traced.system)
    series, outcomes = prepared(system, np.array([len(SHORT)])), []
    for largest in (batch._LARGEST_ON_HOST, 0):
        monkeypatch.setattr(batch, "_LARGEST_ON_HOST", largest)
        start, one = first_chains(series, KEYS[:1, :1]), batch.Batch(series, 1, jax.devices()[0])
        outcomes.append(jax.device_get(one.adapt(start, np.ones(1, bool), np.array(3))))
    assert 1 < outcomes[0][1].item() < 4
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7), *outcomes)


def test_a_mode_that_one_adaptation_misses_shows_in_r_hat(monkeypatch):
    adapt, calls = batch.Batch.adapt, []

    def blind(self, *given):
        """The first to finish never proposes a model in which the level is fixed."""
        chains, *rest = adapt(self, *given)
        calls.append(mixture := jax.device_get(chains.tuning.mixture))
        if mixture is calls[0]:
            level = np.arange(3) == 0
            fitted = np.where(level[mixture.order], 1, mixture.components.probabilities)
            mixture = proposal.Mixture(
                mixture.components._replace(probabilities=fitted),
                mixture.order,
                mixture.wide._replace(probability=np.where(level, 1, mixture.wide.probability)),
            )
            # A chain leaves a position without a weight at once.
            params = chains.position.params._replace(sigma=np.full(1, np.nan))
            chains = chains._replace(position=chains.position._replace(params=params))
        return chains._replace(tuning=chains.tuning._replace(mixture=mixture)), *rest

    monkeypatch.setattr(batch.Batch, "adapt", blind)
    result = smss.search(COAL, progress_bar=False)
    assert len(calls) == 2 * effort.ADAPTATIONS, "Another attempt follows."
    assert abs(result.inclusion.loc["level_varies", "probability"] - 0.3) < 0.03
    calls.clear()
    monkeypatch.setattr(effort, "ATTEMPTS", 1)
    with pytest.warns(smss.ConvergenceWarning, match="R-hat is high for .*level_varies"):
        smss.search(COAL, progress_bar=False)


def test_a_stay_counts_once_for_each_of_its_draws(monkeypatch):
    # Stays of 1, 1 and 8 draws have the mean 6.6, and those of 2, 2 and 6 have 4.4.
    moves = np.isin(range(10), [1, 2]), np.isin(range(10), [2, 4])
    layout = three_series(monkeypatch).layout
    stuck = effort.stays_long(layout, np.array(moves)[:, None], last_attempt=False)
    assert stuck.tolist() == [True, False]


AIR = air_passengers().mask(np.isin(range(144), [7, 8, 60, 143])) + 0.2 * (np.arange(144) > 99)
STRIKES = {f"strike {year}": (f"{year}-03", "pulse") for year in range(1951, 1957)}
"""So many indicators are chained."""
MODELS = {
    "a shift": (nile(), {"breaks": True}),
    "an autoregression": (COAL, {"autoregressive": 2}),
    "a cycle": (COAL, {"cycle": (6, 30)}),
    "all at once": (
        AIR,
        {"breaks": True, "autoregressive": 1, "interventions": STRIKES},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("a shift", marks=pytest.mark.ci), *[*MODELS][1:]])
def test_it_agrees_with_the_sweep(name, monkeypatch):
    (y, options), runs = MODELS[name], []
    for method in (methods.independence, methods.gibbs):
        monkeypatch.setattr(methods, "METHODS", (method,))
        draws = smss.search(y, **options, progress_bar=False)._draws
        # Forecasts start from the last states, whose sign is that of their scale.
        ends = {k: v[..., -1] * draws.parameters[f"{k}_scale"] for k, v in draws.ends.items()}
        runs.append(watched_draws(draws) | ends)
    assert runs[0].keys() == runs[1].keys()
    for quantity in runs[0]:
        both = [run[quantity] for run in runs]
        # The share above the pooled median has an error, whatever the tails are.
        above = [values > np.quantile(both, 0.5, method="lower") for values in both]
        above = above if np.any(above) else [values == np.max(both) for values in both]
        errors = [np.std(above) / np.sqrt(diagnose(values)[0]) for values in above]
        assert abs(above[0].mean() - above[1].mean()) <= 4 * np.hypot(*errors), quantity
