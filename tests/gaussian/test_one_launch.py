"""The GPU kernels, run by Pallas' interpreter, against dense algebra and the plain loops."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import pallas
from series import unsampled

import smss_jax as smss
from smss_jax._jax import launch
from smss_jax.gaussian import one_launch, structured
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.inference.independence.likelihoods import likelihoods
from smss_jax.ssm.padding import slightly_padded
from smss_jax.ssm.unknowns import at_unknowns


@pytest.fixture
def launches(monkeypatch):
    """Take the GPU's branch, in blocks of 4 lanes. Lists the number of blocks of each launch."""
    grids = []

    def on_grid(body, outputs, blocks, inputs):
        def kernel(*refs):
            block = pallas.program_id(0)
            body(block, pallas.ds(4 * block, 4), *refs)

        grids.append(blocks)
        return pallas.pallas_call(kernel, tuple(outputs), grid=(blocks,), interpret=True)(*inputs)

    stand_ins = {"_on_grid": on_grid, "_card_suits": lambda: True, "_OLDEST": (), "THREADS": 4}
    for name, value in stand_ins.items():
        monkeypatch.setattr(launch, name, value)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cuda, default: cuda())
    return grids


def system_of(monkeypatch, seed, length, **options):
    rng, dates = np.random.default_rng(seed), pd.date_range("2000", periods=length, freq="QS")
    y = pd.Series(rng.normal(size=length).cumsum(), dates)
    y.iloc[[seed, 7, -1 - seed]] = np.nan
    return slightly_padded(unsampled(monkeypatch, smss.search, y, **options).traced.system)


def dense_likelihood(system, length, ratios, unknowns, further):
    """The Gram matrix, the log determinant, and the last states' moments in the data's units."""
    matrices = at_unknowns(system, unknowns).matrices
    transition, shocks, start = (np.asarray(matrix.values) for matrix in matrices.dynamics)
    scales, count = matrices.scale_map.values @ ratios, shocks.shape[1]
    states, signals = np.hstack([start, np.zeros((len(start), length * count))]), []
    for time in range(length):
        states = transition @ states
        states[:, start.shape[1] + time * count :][:, :count] += shocks
        signals.append(matrices.loadings[time] * scales @ states)
    seen = np.flatnonzero(system.data.weights)
    signals, weights = np.array(signals)[seen], system.data.weights[seen]
    series = np.column_stack([matrices.design, further, system.data.response])[seen]
    marginal, states = signals @ signals.T + np.diag(1 / weights), scales[:, None] * states
    gain = np.linalg.solve(marginal, signals @ states.T).T
    return (
        series.T @ np.linalg.solve(marginal, series),
        np.linalg.slogdet(marginal)[1] + np.log(weights).sum(),
        gain @ series,
        states @ states.T - gain @ signals @ states.T,
    )


def check_likelihoods(monkeypatch, size, **options):
    """Three series of different lengths with gaps, at scales from exactly zero to large."""
    rng, lengths = np.random.default_rng(0), np.array([24, 18, 21])
    systems = [system_of(monkeypatch, seed, n, **options) for seed, n in enumerate(lengths)]
    layout = systems[0].layout
    ratios = rng.choice([0, 1e-12, -1e-4, 0.3, -3], (3, size, layout.num_scales))
    unknowns = rng.normal(size=(3, size, layout.num_unknowns))
    further = rng.normal(size=(3, 24, 2))
    stacked = jax.tree.map(lambda *x: np.stack(x), *systems)
    run = jax.jit(jax.vmap(lambda system, *x: likelihoods(system, None, *x)))
    results = jax.device_get(run(stacked, lengths, ratios, unknowns, further))
    for chain, proposal in np.ndindex(3, size):
        gram, log_det, means, roots = (x[chain, proposal] for x in results)
        system, given = systems[chain], (ratios[chain, proposal], unknowns[chain, proposal])
        scales = system.matrices.scale_map.values @ given[0]
        got = gram, log_det, scales[:, None] * means, (roots * scales).T @ (roots * scales)
        wanted = dense_likelihood(system, lengths[chain], *given, further[chain])
        for one, other in zip(got, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("size", "options"),
    [(8, {}), (3, {"damping": True, "autoregressive": 1, "period": None})],
    ids=["blocks share a series", "unknown dynamics and a random start"],
)
def test_the_kernel_gives_the_dense_likelihood(size, options, launches, monkeypatch):
    # With so little room, the columns fall into several groups, of which the last is not full.
    monkeypatch.setattr(one_launch, "_CARRIED", 18)
    monkeypatch.setattr(one_launch, "_TILE", 3)
    check_likelihoods(monkeypatch, size, **options)
    assert launches == [-(-3 * size // 4)]


def test_a_cpu_gives_the_dense_likelihood(monkeypatch):
    check_likelihoods(monkeypatch, 17, autoregressive=2)


def test_an_older_card_gives_the_dense_likelihood(launches, monkeypatch):
    monkeypatch.setattr(launch, "_card_suits", lambda: False)
    check_likelihoods(monkeypatch, 2, period=None)
    assert not launches


def chains_of(kind, *batch):
    rng, dynamics = np.random.default_rng(0), dense.dynamics(kind)
    loadings = rng.normal(size=(*batch, dense.N, len(dynamics.transition.spans)))
    weights = rng.lognormal(size=dense.N) * (np.arange(dense.N) % 4 > 0)
    return dynamics, *map(jnp.asarray, (loadings, weights, rng.normal(size=(dense.N, 2))))


def test_vectorised_chains_draw_the_same_states_in_three_launches(request):
    dynamics, loadings, weights, series = chains_of("general", 2, 3)
    smoother = SMOOTHERS["fast"]
    normals = jnp.cos(jnp.arange(smoother.num_normals(dynamics, dense.N)))

    def draws():
        draw = jax.vmap(lambda x: smoother.draw(normals, dynamics, x, weights, series[:, 0]))
        return jax.jit(jax.vmap(draw, 1))(loadings)

    wanted, launches = draws(), request.getfixturevalue("launches")
    np.testing.assert_allclose(draws(), wanted, atol=1e-10)
    assert launches == [2, 2, 2]


def test_the_filter_and_its_derivative_are_the_same_on_a_gpu(request):
    dynamics, loadings, *data = chains_of("walks", 5)

    def results():
        def run(loadings):
            return jax.vmap(lambda x: kalman_filter(dynamics, x, *data))(loadings)

        return jax.jit(lambda x: (run(x), jax.jvp(run, (x,), (jnp.ones_like(x),))))(loadings)

    wanted, launches = results(), request.getfixturevalue("launches")
    for one, other in zip(*map(jax.tree.leaves, (results(), wanted)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10)
    assert launches == [2]


def test_a_model_that_a_cpu_filters_by_blocks_takes_the_kernel(launches, monkeypatch):
    dynamics, loadings, *data = chains_of("walks")
    wanted = kalman_filter(dynamics, 2 * loadings, *data)
    monkeypatch.setattr(structured, "suits_blocks", lambda _: True)
    run = jax.jit(lambda x: structured.gram_and_log_det(dynamics, loadings, x, *data))
    gram, log_det = run(jnp.full(3, 2.0))
    np.testing.assert_allclose(gram, wanted.gram, atol=1e-10)
    np.testing.assert_allclose(log_det, wanted.log_det, atol=1e-10)
    assert launches == [1]


def test_a_later_jax_that_cannot_build_the_kernel_takes_the_loop(launches, monkeypatch):
    dynamics, loadings, *data = chains_of("walks")
    wanted = kalman_filter(dynamics, loadings, *data).gram
    monkeypatch.setattr(launch, "_on_grid", None)
    monkeypatch.setattr(launch, "_FIRST_UNTRIED", ())
    with pytest.warns(RuntimeWarning, match="slower loop"):
        gram = jax.jit(lambda x: kalman_filter(dynamics, x, *data).gram)(loadings)
    np.testing.assert_allclose(gram, wanted)


@pytest.mark.parametrize(
    ("kind", "suits"),
    [("NVIDIA H100 80GB HBM3", True), ("NVIDIA GH200 480GB", True), ("NVIDIA A100-SXM4", False)],
)
def test_which_cards_take_the_kernel(kind, suits):
    fields = {"device_kind": kind, "num_cores": 132, "platform": "cuda"}
    card = jax.sharding.AbstractDevice(**fields)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=card)):
        assert launch._card_suits() == suits
