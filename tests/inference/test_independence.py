"""The independence sampler as searches use it: its choice, its error, its paths and its limits."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from series import COAL, unsampled

import smss_jax as smss
from smss_jax.inference import methods
from smss_jax.inference.independence import batch, fitting, likelihoods, method, proposal
from smss_jax.inference.model import Model
from smss_jax.posterior.convergence import diagnose
from smss_jax.ssm.padding import padded_system
from smss_jax.tracing.reader import trace_model

QUIET = {"progress_bar": False}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(len(COAL), 2)), COAL.index, ["a", "b"])


@pytest.fixture
def no_gibbs(monkeypatch):
    monkeypatch.setattr(methods, "METHODS", (method.independence, lambda *_: pytest.fail("Gibbs")))


@pytest.fixture(scope="module")
def coal():
    return smss.search(COAL, **QUIET)


def model_of(monkeypatch, *args, **options):
    return unsampled(monkeypatch, smss.search, *args, **options)


def test_the_proposal_draws_from_its_density():
    """The weights of another normalised density average to 1, overall and in each model."""
    first = proposal.Wide(np.array([0.5, 0.5, 1]), np.zeros(3), np.ones(3))
    target = proposal.Wide(np.array([0.8, 0.3, 1]), np.array([1.0, -1, 0]), np.full(3, 0.4))

    @jax.jit
    def weighed(few, many):
        points = proposal.only_wide(target).draw(few)
        # The coordinates move together, so that a model's density depends on which are out.
        mixture = fitting.fit(points + 0.3 * points[2], np.ones(500), first, 0.5, True)
        points = mixture.draw(many)
        return points, target.densities(points).prod(0) / jax.numpy.exp(mixture.log_density(points))

    count = proposal.only_wide(target).num_uniforms
    points, weights = jax.device_get(weighed(RNG.random((count, 500)), RNG.random((count, 40_000))))
    for own, wanted in zip(weights * ~np.isnan(points), target.probability, strict=True):
        assert abs(own.mean() - wanted) < 4 * own.std() / np.sqrt(len(own))
    assert weights.var() < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"slab": 10.0},
        {"slab": smss.Fractional(1e-3)},
        {"damping": True, "cycle": (6, 30)},
        {"regressors": X, "keep": "slope", "hold": {"level_varies": 0}},
    ],
)
def test_a_search_traced_without_probes_is_the_same(options, monkeypatch):
    assert_same_when_probed(model_of(monkeypatch, COAL.mask(COAL.index.year == 1970), **options))


@pytest.mark.parametrize("entry_point", [smss.search, smss.tvp])
@pytest.mark.parametrize(
    "options",
    [
        {"volatility": True, "breaks": True},
        {"family": "student_t"},
        {"family": "student_t", "df": 4},
        {"family": "poisson", "exposure": np.arange(len(X)) % 9 * 1.0},
        {"family": "negative_binomial", "breaks": True},
        {"family": "binomial", "trials": 12},
        {"family": "binomial", "trials": 12, "link": "probit"},
    ],
)
def test_other_families_traced_without_probes_are_the_same(entry_point, options, monkeypatch):
    counts = pd.Series(np.arange(len(X)) % 9, COAL.index).mask(COAL.index.year == 1970)
    regressors = {"X" if entry_point is smss.tvp else "regressors": X}
    model = unsampled(monkeypatch, entry_point, counts, **regressors, **options)
    # One takes a link and its inverse in NumPy, and the other in JAX.
    assert_same_when_probed(model, rounding=1e-13)


def assert_same_when_probed(model, rounding=0):
    assert model.job.plain
    with jax.enable_x64(True):
        probed = trace_model(model.job.call).system
    assert model.traced.layout == probed.layout
    for pair in zip(*map(jax.tree.leaves, (model.traced.system, probed)), strict=True):
        np.testing.assert_allclose(*pair, rounding, rounding)


@pytest.mark.parametrize(
    ("options", "suited"),
    [
        ({"damping": True, "regressors": X}, True),
        ({"family": "student_t"}, False),
        ({"autoregressive": 1, "cycle": 20, "breaks": True}, True),
        ({"volatility": True}, False),
    ],
)
def test_which_models_it_takes(options, suited, monkeypatch):
    assert method.suits(model_of(monkeypatch, COAL, **options).traced.system) == suited


@pytest.mark.parametrize(
    ("frequency", "options"),
    [
        ("MS", {"seasonal": "contrasts", "trading_days": True}),
        ("D", {"period": (7, 91.3), "num_harmonics": (3, 2), "damping": 0.95}),
    ],
)
def test_each_proposal_gets_the_likelihood_that_the_filter_gives(frequency, options, monkeypatch):
    """Most take the sums over frequencies; not those in which trading days vary."""
    rng = np.random.default_rng(0)
    y = pd.Series(rng.normal(size=301).cumsum(), pd.date_range("2000", periods=301, freq=frequency))
    y.iloc[[5, 6, 300]] = np.nan
    system = padded_system(model_of(monkeypatch, y, **options).traced.system)
    ratios = rng.choice([0, 1e-9, -0.01, 0.5], (16, system.layout.num_scales))
    at = partial(
        jax.jit(likelihoods.likelihoods),
        system,
        length=len(y),
        ratios=ratios,
        unknowns=ratios[:, :0],
    )
    tables = likelihoods.tables_of(system, len(y))
    assert tables
    chosen, wanted = at(tables), at(None)
    scales = (ratios @ system.matrices.scale_map.values.T)[:, None]

    def in_the_datas_units(found):
        roots = found.roots * scales
        return found.gram, found.log_det, scales.mT * found.means, roots.mT @ roots

    for one, other in zip(*map(in_the_datas_units, (chosen, wanted)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


def test_the_last_states_agree_with_the_smoothed_paths(coal):
    """Forecasts start from the filter's draw, and the paths are a separate one given the rest."""
    draws = coal._draws.whole
    for name, state in (("level", 0), ("slope", 1), ("seasonal", 0)):
        scale = draws.parameters[f"{name}_scale"]
        fixed = {"level": lambda x: x, "slope": lambda x: 92 * x, "seasonal": lambda x: x[..., -1]}
        filtered = (
            fixed[name](draws.parameters[f"{name}_initial"]) + scale * draws.ends[name][..., state]
        )
        smoothed = draws.contributions.values[name][..., -1]
        centre = smoothed.mean()
        for change in (filtered - smoothed, (filtered - centre) ** 2 - (smoothed - centre) ** 2):
            assert abs(change.mean()) < 4 * change.std() / np.sqrt(diagnose(change)[0])


def test_summaries_use_a_part_of_the_paths_that_idata_has(coal, tmp_path):
    before, (few, stride) = coal.components(), coal._draws.contributions
    assert (stride, coal.idata.posterior["level"].shape) == (8, (4, 2000, 92))
    np.testing.assert_array_equal(coal.idata.posterior["level"][:, ::stride], few["level"])
    coal.save(tmp_path / "coal.nc")
    for copy in (
        smss.load(tmp_path / "coal.nc"),
        pickle.loads(pickle.dumps(smss.Result(coal._draws, coal._model))),
    ):
        pd.testing.assert_frame_equal(copy.components(), before, check_freq=False)
        assert copy.idata.posterior.equals(coal.idata.posterior)


def test_summaries_use_few_paths_where_memory_thins_the_states_more(monkeypatch, tmp_path):
    monkeypatch.setattr(Model, "strides", lambda *_: [1, 2, 40])
    result = smss.search(COAL, **QUIET)
    assert (result._draws.contributions.stride, result._draws.states.stride) == (8, 40)
    result.save(tmp_path / "coal.nc")
    copy = smss.load(tmp_path / "coal.nc")
    pd.testing.assert_frame_equal(copy.components(), result.components(), check_freq=False)


def test_a_longer_series_and_a_backtest_compile_nothing(coal, compilations, no_gibbs):
    coal.components(), coal.forecast(2)
    compilations.clear()
    longer = smss.search(np.log(smss.example("uk-coal")[:93]), precision=0.03, **QUIET)
    longer.components(), longer.forecast(3), longer.backtest(2, origins=2)
    assert compilations == []


def test_a_run_stops_at_its_precision_or_says_that_it_could_not(coal, no_gibbs, tmp_path):
    rough, fine = (smss.search(COAL, precision=each, **QUIET) for each in (0.03, 0.012))
    assert 100 <= rough._draws.sample_shape[1] < fine._draws.sample_shape[1] < 2000
    assert 0.009 < fine.inclusion["mcse"].max() <= 0.012
    errors = np.hypot(fine.inclusion["mcse"], coal.inclusion["mcse"])
    assert (abs(fine.inclusion["probability"] - coal.inclusion["probability"]) <= 4 * errors).all()
    with pytest.warns(smss.ConvergenceWarning, match="above the precision of 0.002. Raise"):
        short = smss.search(COAL, precision=0.002, num_samples=300, **QUIET)
    short.save(tmp_path / "short.nc")
    assert "above the precision" in smss.load(tmp_path / "short.nc").summary()


@pytest.mark.parametrize("precision", [0, 1, -0.01, "0.01", float("nan"), True])
def test_a_precision_that_is_no_small_number_is_refused(precision):
    with pytest.raises(ValueError, match="precision is the Monte Carlo error"):
        smss.search(COAL, precision=precision)


@pytest.mark.slow
@pytest.mark.ci
def test_the_gibbs_sweep_stops_at_a_precision_too_and_serves_a_longer_series(compilations):
    counts = np.random.default_rng(1).poisson(4, 31)
    options = {"family": "poisson", "precision": 0.03, "num_warmup": 200, **QUIET}
    result = smss.search(counts[:30], **options)
    assert result._draws.sample_shape[1] < 2000
    assert result.inclusion["mcse"].max() <= 0.03
    assert "jit(_advance)" in compilations
    compilations.clear()
    assert smss.search(counts, **options).idata.posterior["level"].shape[-1] == 31
    assert not {"jit(_advance)", "jit(_state)"} & set(compilations)


def test_a_checkpoint_continues_with_the_same_draws(coal, no_gibbs, tmp_path):
    options = {"checkpoint": tmp_path / "run.nc", **QUIET}
    smss.search(COAL, num_samples=333, **options)
    continued = smss.search(COAL, **options)._draws.parameters
    jax.tree.map(np.testing.assert_array_equal, continued, coal._draws.parameters)
    with pytest.raises(ValueError, match="belongs to another"):
        smss.search(COAL, seed=1, **options)


@pytest.mark.parametrize("fault", ["seen in adaptation", "seen in the draws"])
def test_a_proposal_that_fails_gives_way_to_the_gibbs_sweep(fault, monkeypatch, tmp_path):
    class Reached(Exception):
        """The next method was asked."""

    def gibbs(*_):
        raise Reached

    adapt = batch.Batch.adapt

    def poor(self, *given):
        chains, inefficiency, pools = adapt(self, *given)
        if fault == "seen in adaptation":
            return chains, 100 * inefficiency, pools
        wide = chains.tuning.mixture.wide
        far = proposal.only_wide(wide._replace(centre=np.asarray(wide.centre) + 9))
        return chains._replace(tuning=chains.tuning._replace(mixture=far)), inefficiency, pools

    monkeypatch.setattr(batch.Batch, "adapt", poor)
    monkeypatch.setattr(methods, "METHODS", (method.independence, gibbs))
    with pytest.raises(Reached):
        smss.search(COAL, num_samples=300, checkpoint=tmp_path / "run.nc", **QUIET)
    assert not (tmp_path / "run.nc").exists()


@pytest.mark.slow
@pytest.mark.ci
def test_a_large_event_does_not_hide_a_small_slope(no_gibbs):
    """Alone, the slope's column would take up the step, and its variance would be proposed huge."""
    y = np.random.default_rng(3).normal(size=40) + 300 * (np.arange(40) >= 20)
    result = smss.search(y, interventions={"step": 20}, **QUIET)
    models, found = result.evidence(num_draws=2000), result.inclusion
    exact = models["probability"] @ models[found.index]
    assert exact["slope_present"] > 0.05
    errors = np.hypot(found["mcse"], models["se"] @ models["probability"] / 2)
    assert (abs(found["probability"] - exact) < 4 * errors).all()
