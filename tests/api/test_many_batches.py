"""Batches of series, against the same series searched one at a time."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ks_2samp
from series import air_passengers, nile

import smss_jax as smss
from smss_jax.api.many import job
from smss_jax.api.many.cohorts import Cohort
from smss_jax.api.many.plans import Plan
from smss_jax.api.many.task import task_of
from smss_jax.forecasting.many import Paths, summarise_many
from smss_jax.forecasting.outliers import Past, SpellsAhead, future_outliers
from smss_jax.inference.independence.lanes import stacked
from smss_jax.inference.model import Model
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.model.transform import LEVELS, LOGS, Transform
from smss_jax.posterior.diagnosis import diagnosis_of
from smss_jax.posterior.draws import Draws, Observations
from smss_jax.posterior.predictive import Predictive
from smss_jax.specification.noise_profile import NoiseSeasons
from smss_jax.variates.stream import Stream

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
AIR, NILE = np.exp(air_passengers()), nile()
FIGURES = ["probability", "mcse", "mean", "median", "lower", "upper"]


def task_for(steps=0, auto=False, **arguments):
    shared = {"steps": steps, "future": None, "interval": 0.9, "auto": auto, "precision": None}
    return task_of(shared, arguments)


def with_gaps(y, *rows):
    return y.mask(np.isin(np.arange(len(y)), rows))


@pytest.mark.parametrize(
    ("index", "arguments"),
    [
        (AIR.index[:70], {"trading_days": True, "damping": True}),
        (AIR.index[:70], {"log": True, "breaks": True}),
        (AIR.index[:72].delete([7, 30]), {"slab": 2.0, "breaks": "level"}),
        (pd.RangeIndex(70), {"autoregressive": 1, "hold": {"slope_varies": 0}}),
    ],
)
def test_a_batch_has_the_systems_that_its_series_have_alone(index, arguments):
    every = [AIR[:70], with_gaps(AIR[50:120] * 1e6, 3, 40, 41), with_gaps(NILE[:70], 68)]
    assert_same_systems(np.array(every), index, arguments)


def assert_same_systems(values, index, arguments):
    task = task_for(**arguments)
    [(plan, rows, on_grid)] = Cohort(task, index).planned(values)
    on_grid = np.log(on_grid) if arguments.get("log") else on_grid
    systems = plan.template.systems(on_grid, plan.template.noise_sizes(on_grid).by_time)
    assert list(rows) == [0, 1, 2]
    for row in rows:
        own = stacked(Model(task.of(pd.Series(values[row], index), 0).request).traced.system)
        assert jax.tree.structure(own) == jax.tree.structure(systems)
        for (path, alone), batch in zip(
            jax.tree.leaves_with_path(own), jax.tree.leaves(systems), strict=True
        ):
            # Padding differs where nothing reads it: in the values of gaps.
            seen = own.seen[0] if "observed.values" in jax.tree_util.keystr(path) else ...
            ours = batch[row % len(batch)]
            np.testing.assert_allclose(ours[seen], alone[0][seen], 1e-10, err_msg=str(path))
    return systems


def through_the_day(seed, slope=0.0, length=260):
    """Values every three hours up to a noon, whose log variance has this slope on the usual one."""
    rng, times = np.random.default_rng(seed), pd.date_range("2024-01-01 03:00", None, length, "3h")
    usual = np.sqrt(2) * np.cos(2 * np.pi * (times.hour.to_numpy() - 15) / 24)
    noise = np.exp(slope * usual / 2) * rng.normal(size=length)
    return pd.Series(50 + 8 * usual + 0.1 * rng.normal(size=length).cumsum() + noise, times)


EVERYDAY = dict.fromkeys(["outliers", "unusual_days", "noise_by_size", "past_drift"], True)


@pytest.mark.parametrize("breaks", [False, True])
def test_each_series_of_a_batch_has_its_own_outliers_noise_and_falling_priors(breaks):
    every = through_the_day(0), 1e4 * through_the_day(1, 1.5), through_the_day(2, -1.5)
    values = np.array([*every[:2], with_gaps(every[2], 5, 90, 91)])
    arguments = EVERYDAY | {"trend": "drift", "period": 8, "seasonal": "falling", "breaks": breaks}
    systems = assert_same_systems(values, every[0].index, arguments)
    assert list(np.ptp(systems.data.observed.size, 1) > 0) == [False, True, True]


def shop(seed, closed=(6,)):
    """Daily sales that are 0 on these weekdays, and noisier on the busier ones."""
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=55)
    usual = 300 + 40 * days.day_of_week.to_numpy()
    sales = usual + (usual / 200) ** 4 * rng.normal(size=len(days))
    return pd.Series(sales * ~days.day_of_week.isin(closed), days)


@pytest.mark.parametrize("arguments", [{"log": True}, {"noise_by_size": True}])
def test_shops_that_close_on_the_same_days_share_a_model(arguments):
    values, index = np.array([shop(seed) for seed in range(3)]), shop(0).index
    assert_same_systems(values, index, arguments | {"closed": True})
    every = np.array([*values, shop(3, (5, 6)), shop(4, ()), 50.0 * (values[0] > 0)])
    plans = Cohort(task_for(auto=True), index).planned(every)
    assert [list(rows) for _, rows, _ in plans] == [[0, 1, 2], [3], [4]]


@given(st.permutations(range(4)), st.integers(1, 3))
def test_the_noise_of_a_series_is_the_same_in_any_company(order, count):
    values = np.array([with_gaps(through_the_day(k, k - 1.5, 120), k, 40) for k in range(4)])
    seasons, rows = NoiseSeasons(np.arange(125) % 8, 56), order[:count]
    np.testing.assert_equal(seasons.sizes(values[rows]), seasons.sizes(values).at(rows))


@pytest.mark.parametrize("origin", [257, 260])
def test_compiled_outliers_ahead_are_those_of_a_single_forecast(origin):
    """The first origin is a dawn, and at the second a day has begun."""
    y, count, rng = through_the_day(0, length=origin), 20_000, np.random.default_rng(0)
    template = Plan(task_for(12, period=None, outliers=True, unusual_days=True).of(y, 0)).template
    system, times = template.model.traced.system, origin + np.arange(12)
    draws = np.full(count, 0.2), np.tile([0.4, 0.3, 0.2, 0.1], (count, 1))
    draws += (np.tile(np.linspace(-40, 90, origin + 12), (count, 1)),)
    spells = [SpellsAhead.of(every, times) for every in system.matrices.outliers]

    def effects(draws, rng):
        pasts = [Past.of(ahead, origin, *draws) for ahead in spells]
        return future_outliers(system, np.ones(2), spells, pasts, rng)

    with jax.enable_x64(True):
        compiled = jax.jit(lambda draws, key: effects(draws, Stream(key)))(draws, jax.random.key(0))
    single = effects(draws, rng)
    assert ks_2samp(np.asarray(compiled), single).pvalue.min() > 1e-3 / 12
    assert (single[:, 0] != 0).all() == (origin == 260)


GAPS = st.one_of(
    st.sets(st.integers(0, 71), max_size=6),
    st.builds(
        lambda first, size: range(first, first + size), st.integers(0, 60), st.integers(9, 14)
    ),
    st.builds(
        lambda first, step: range(first, 72, step), st.integers(1, 6), st.sampled_from([2, 12])
    ),
)


@given(GAPS, st.sampled_from([{"auto": True}, {"period": None}, {"num_harmonics": 1}]))
def test_gaps_share_a_template_only_if_they_change_no_note_or_choice(gaps, arguments):
    y, task = with_gaps(AIR[:72] + 0.5, *gaps), task_for(3, **arguments)
    [(shared, _, _)] = Cohort(task, y.index).planned(y.to_numpy()[None])
    own = Plan(task.of(y, 2**64), {})

    def words(plan):
        template, seeds = plan.template, np.array([7])
        closed = np.any(template.model.job.closed)
        return (
            template.model.job.notes,
            template.notes(LOGS),
            template.said,
            template.names,
            closed,
            plan.choice_notes(seeds, False),
        )

    assert words(shared) == words(own)


def test_series_that_need_a_single_searchs_checks_or_the_sweep_get_no_plan():
    walk = 30.5 + np.random.default_rng(0).normal(size=40).cumsum()
    odd = [walk * 0 + 1, np.append(walk[1:], np.inf), walk * np.nan, walk * 1e200, 1e15 + walk]
    values = np.array([*odd, walk - 30, np.arange(40) * 7 % 11 + 1, walk])

    def planned(**arguments):
        plans = Cohort(task_for(**arguments), 40).planned(values)
        return [row for _, rows, _ in plans for row in rows]

    assert (planned(), planned(log=True), planned(auto=True)) == ([5, 6, 7], [6, 7], [5, 7])
    assert not planned(slab=smss.Fractional(0.01)) + planned(log="yes") + planned(trend="none")


def test_a_partly_filled_buffer_is_diagnosed_as_its_draws_are():
    rng, compiled = np.random.default_rng(0), jax.jit(diagnosis_of)
    noise = rng.normal(size=(3, 120))
    values = np.array([noise, -noise.cumsum(1), noise > 1, noise * (noise > 0), 0 * noise])
    values = np.append(values, [np.arange(3)[:, None] + 0 * noise], 0)
    for count in (4, 7, 100, 120):
        buffer = np.where(np.arange(120) < count, values, np.nan)
        np.testing.assert_allclose(
            compiled(buffer, count), diagnosis_of(values[..., :count]), 1e-9, 1e-12
        )


def test_a_batchs_figures_are_those_of_a_single_forecast():
    rng = np.random.default_rng(0)
    transforms = [LOGS, LEVELS, Transform(1.0, 0.0, True), Transform(0.5, 2.0, True)]
    # The last step's logs are so spread that a few draws dominate its mean.
    values = rng.normal(2, [0.1, 1, 4], (4, 2001, 3))
    paths, every = (
        Paths(values, values.mean(1)),
        Transform(*map(np.array, zip(*transforms, strict=True))),
    )
    found = summarise_many(paths, every, 0.9, False, jax.devices()[0], np.ones(4, bool))
    for row, transform in enumerate(transforms):
        observed = Observations("y", None, Gaussian(), 0, 1, transform=transform)
        draws = Draws(*[None] * 9, observed, {}, {})
        single = Predictive(draws, pd.RangeIndex(3), values[[row]], np.zeros(1), np.ones(1))
        table, cautions = single.table(rng, 0.9, [0.5])
        figures = np.array(found[:4])[:, row].T
        np.testing.assert_allclose(figures, table[["mean", 0.5, "lower", "upper"]], 1e-12)
        assert found.dominated[row].any() == bool(cautions)
    assert list(found.dominated[0]) == [False, False, True]


@pytest.fixture
def both_ways(monkeypatch):
    """Search in batches only, and then one series at a time."""

    def search(series, **options):
        tables = []
        for way, stand_in in (("run_alone", None), ("run_together", lambda *_: None)):
            with monkeypatch.context() as patch:
                patch.setattr(job, way, stand_in)
                tables.append(smss.search_many(series, 4, progress_bar=False, **options))
        return tables

    return search


def assert_agree(batch, alone, effective):
    """The words are the same, and the figures agree as so many `effective` draws let them."""
    batch, alone = (t[t["kind"] != "warning"].reset_index(drop=True) for t in (batch, alone))
    pd.testing.assert_frame_equal(batch.drop(columns=FIGURES), alone.drop(columns=FIGURES))
    gaps = (batch[FIGURES] - alone[FIGURES]).abs()
    assert not (gaps["probability"] > 4 * (0.5 / effective) ** 0.5).any()
    # A normal's 97.5% point has a standard error of 0.68 / sqrt(n) of the interval's width.
    most = 4 * 0.68 * (2 / effective) ** 0.5 * (alone["upper"] - alone["lower"])
    assert not gaps[FIGURES[2:]].gt(most, axis=0).any(axis=None)


@pytest.mark.parametrize(("precision", "missed"), [(0.035, 0), (0.005, 4)])
def test_a_batch_stops_where_each_series_would_and_says_the_same(precision, missed, both_ways):
    panel = pd.DataFrame({k: NILE.shift(-12 * k)[:40] for k in range(4)})
    panel.iloc[[9, 20], 1] = panel.iloc[:5, 2] = np.nan
    batch, alone = both_ways(panel, precision=precision, num_samples=500, batch_size=4)
    assert_agree(batch, alone, 200)
    # Both ways run the same chains, so that all but the forecasts' own noise is equal.
    batch, alone = (table[table["kind"] != "forecast"] for table in (batch, alone))
    pd.testing.assert_frame_equal(batch, alone, rtol=1e-6)
    assert batch["message"].str.contains("reached num_samples").sum() == missed


SHIFTED = NILE[30:] + 900.0 * (NILE.index[30:] > 1940)
CASES = {
    "auto": (
        {
            "break": SHIFTED,
            "calm": NILE[30:],
            "logs": (NILE[30:] / 900) ** 9,
            "signs": NILE[30:] - 900,
        },
        {"auto": True, "precision": 0.02, "num_samples": 512, "batch_size": 4},
    ),
    "unknown dynamics": (
        {"a": AIR[:60], "b": with_gaps(AIR[60:120], 9)},
        {"log": "auto", "damping": True, "autoregressive": 1, "num_samples": 3000},
    ),
    "closed": (
        {"a": AIR[:96].mask(AIR.index[:96].month == 2)},
        {"log": True, "num_samples": 3000},
    ),
    "closed and written as 0": (
        {"a": shop(0), "b": shop(1, (5, 6))},
        {"closed": True, "log": "auto", "num_samples": 3000},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("auto", marks=pytest.mark.ci), *list(CASES)[1:]])
def test_batches_agree_with_single_searches(name, both_ways):
    batch, alone = both_ways(CASES[name][0], **CASES[name][1])
    assert_agree(batch, alone, 300)
    pd.testing.assert_frame_equal(batch[FIGURES].isna(), alone[FIGURES].isna())
    if name == "auto":
        events = batch.query("kind == 'event'").set_index("series")["time"]
        assert events["break"] == 1941
        assert batch["message"].str.contains("no breaks").any()


def everyday_series():
    times, rng = np.arange(260), np.random.default_rng(0)
    spikes = rng.choice([-20.0, 0, 20.0], 260, p=[0.1, 0.8, 0.1])
    return {
        "uneven": through_the_day(0, 1.5),
        # So many spikes that they decide the ends of the interval.
        "spiky": with_gaps(through_the_day(1) + spikes, 30, 31),
        # Two earlier days were as unusual as the one that has begun.
        "odd day": through_the_day(2) - 9.0 * np.isin((times - 1) // 8, [7, 19, 32]),
        "shifted": through_the_day(3) + 12.0 * (times >= 150),
    }


@pytest.mark.slow
@pytest.mark.ci
def test_a_batch_of_auto_through_the_day_agrees_with_single_searches(both_ways):
    options = {"auto": True, "precision": 0.02, "num_samples": 700, "batch_size": 4}
    batch, alone = both_ways(everyday_series(), **options)
    assert_agree(batch, alone, 300)
    assert batch.query("kind == 'event'")["series"].tolist() == ["shifted"]
    assert batch["message"].str.contains("The noise follows").any()


@pytest.mark.slow
def test_rows_with_outliers_and_uneven_noise_are_the_same_in_any_company(monkeypatch):
    monkeypatch.setattr(job, "run_alone", None)
    alike, options = everyday_series(), {"batch_size": 4, "progress_bar": False, **EVERYDAY}
    others = {"x": through_the_day(4, -1, 259), "y": through_the_day(5, 0, 260)[1:]}
    companies = alike, others | {"uneven": alike["uneven"]}
    tables = (smss.search_many(series, 4, trend="drift", **options) for series in companies)
    np.testing.assert_array_equal(*(t[t["series"] == "uneven"][FIGURES] for t in tables))


@pytest.mark.slow
@pytest.mark.ci
def test_rows_are_the_same_in_a_batch_of_one_cohort_and_in_a_mixed_one():
    alike = {key: NILE[:50] + 30.0 * np.sin(key * np.arange(50)) for key in range(4)}
    options = {"log": "auto", "batch_size": 4, "progress_bar": False}
    among = smss.search_many({"x": NILE[:30], 2: alike[2], "y": NILE[20:90]}, 3, **options)
    rows = (t[t["series"] == 2][FIGURES] for t in (smss.search_many(alike, 3, **options), among))
    np.testing.assert_array_equal(*rows)


@pytest.mark.slow
@pytest.mark.ci
def test_the_programs_of_a_gpu_give_the_rows_of_a_cpu(gpu, monkeypatch):
    panel, options = CASES["auto"]
    monkeypatch.setattr(job, "run_alone", None)
    on_cpu = smss.search_many(panel, 4, progress_bar=False, **options)
    with jax.default_device(gpu):
        assert_agree(smss.search_many(panel, 4, progress_bar=False, **options), on_cpu, 300)
