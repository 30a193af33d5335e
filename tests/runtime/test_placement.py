"""Which device gets which work. CPU devices and plain objects stand in for GPUs."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from series import COAL, nile, unsampled

import smss_jax as smss
from smss_jax._jax import devices
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing, devices_for
from smss_jax._jax.programs import Program
from smss_jax.api.many import job
from smss_jax.inference.gibbs import gibbs
from smss_jax.runtime import placement
from smss_jax.runtime.dispatch import outcomes
from smss_jax.runtime.placement import lanes_that_fit

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
MANY, Y = 10_000, COAL[:8].to_numpy()
SHORT = {"num_warmup": 20, "num_samples": 20, "num_chains": 2, "progress_bar": False}


@pytest.fixture
def cpu(gpu):
    return jax.devices()[1]


def default_device():
    return jnp.zeros(1).device


def test_without_a_gpu_all_goes_to_the_cpu_and_no_setting_changes():
    assert devices_for(1) == devices_for(MANY) == jax.devices()[:1]
    with computing():
        assert jax.default_device.value is None


def test_few_lanes_go_to_the_cpu_and_many_to_the_gpu(gpu, cpu):
    assert (devices_for(0), devices_for(8), devices_for(MANY)) == ([cpu], [cpu], [gpu])
    with computing():
        # Our own choice of the CPU must not be taken for the user's.
        assert (default_device(), devices_for(MANY)) == (cpu, [gpu])
        with computing(gpu):
            assert (default_device(), devices_for(8)) == (gpu, [cpu])
    assert default_device() == gpu


@pytest.mark.parametrize(
    ("cores", "lanes", "count"),
    [(2, 127, 0), (2, 128, 1), (2, 300, 2), (16, 512, 0), (96, 1024, 1)],
)
def test_each_gpu_gets_enough_lanes_to_beat_the_cores(cores, lanes, count, monkeypatch):
    cards = [SimpleNamespace(platform="gpu", id=number) for number in range(4)]
    monkeypatch.setattr(devices, "gpus", lambda: cards)
    monkeypatch.setattr(devices, "cores", lambda: cores)
    assert devices_for(lanes) == (cards[:count] or jax.devices()[:1])
    assert devices_for(100 * MANY) == cards


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("for_the_process", [False, True])
def test_the_users_device_is_obeyed_in_threads_too(number, for_the_process, gpu, request):
    def seen():
        with computing():
            return [default_device(), *devices_for(1), *devices_for(MANY)]

    def in_threads():
        return [outcome() for _, outcome in outcomes([seen, seen], threads=2)]

    chosen = jax.devices()[number]
    if for_the_process:
        request.addfinalizer(lambda: jax.config.update("jax_default_device", None))
        jax.config.update("jax_default_device", chosen)
        assert [seen(), *in_threads()] == [[chosen] * 3] * 3
    else:
        with jax.default_device(chosen):
            assert [seen(), *in_threads()] == [[chosen] * 3] * 3


def test_threads_keep_our_choice_apart_from_the_users(gpu, cpu):
    with computing():
        calls = outcomes([default_device, lambda: devices_for(MANY)], threads=2)
        assert [outcome() for _, outcome in calls] == [cpu, [gpu]]


def test_a_platform_that_is_chosen_by_name_is_obeyed(monkeypatch):
    monkeypatch.setattr(devices, "gpus", lambda: [SimpleNamespace(platform="gpu")])
    with jax.default_device("cpu"):
        assert devices_for(MANY) == jax.devices()[:1]


def test_with_no_cpu_backend_all_goes_to_the_gpu(gpu, monkeypatch):
    def only_cuda(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [gpu]

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    assert devices_for(1) == devices_for(MANY) == [gpu]


def test_lanes_are_cut_to_the_free_memory_of_their_device(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 5000, "bytes_in_use": 1000})
    assert [lanes_that_fit(card, size) for size in (100, 10**6)] == [31, 1]
    assert [placement.steady_lanes(card, size) for size in (100, 110, 10**6)] == [16, 16, 1]
    monkeypatch.setattr(placement, "spare_memory", lambda: 2000)
    assert lanes_that_fit(jax.devices()[0], 100) == 15


def total(shared, values, nothing):
    return shared * values.sum() + nothing.sum()


@pytest.mark.parametrize("number", [0, 1])
def test_batches_with_an_empty_input_run_on_either_device(number, gpu):
    values, used = np.arange(14.0).reshape(7, 2), set()

    def pick(outcome):
        used.add(outcome.device)
        return outcome

    with jax.default_device(jax.devices()[number]):
        sums = in_batches(total, 2.0, lambda rows: (values[rows], values[rows, :0]), 7, pick, 3)
    assert (sums.tolist(), used) == ((2 * values.sum(1)).tolist(), {jax.devices()[number]})


def doubled(x):
    return 2 * x


# Only the package's own functions are kept.
doubled.__module__ = "smss_jax"


def test_only_what_a_cpu_runs_is_kept_on_disk(gpu, cpu, cache_folder):
    def device_of_result(x):
        result = Program(doubled, batched=True)(x)
        assert result.tolist() == [2, 2]
        return result.device

    assert device_of_result(np.ones(2)) == gpu
    with computing():
        assert device_of_result(jax.device_put(np.ones(2), gpu)) == gpu
        assert not list(cache_folder.iterdir())
        assert device_of_result(np.ones(2)) == cpu
    # The second is read from the disk. What follows it must stay on the user's device too.
    for _ in range(2):
        result = Program(doubled)(jax.device_put(np.ones(2), cpu))
        assert (result + 1).device == cpu
    assert len(list(cache_folder.iterdir())) == 2


@pytest.fixture
def compiled_for():
    """JAX's default device at each compilation during a test, single operations included."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append((devices.device_of(), details.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("collapsed", [True, False])
def test_a_search_and_its_result_leave_the_gpu_alone(collapsed, gpu, cpu, compiled_for):
    jax.clear_caches()
    result = smss.search(nile()[:20], collapsed=collapsed, **SHORT)
    result.components(), result.forecast(2), result.summary(), result.one_step()
    assert compiled_for
    assert [name for device, name in compiled_for if device != cpu] == []


def local_level(y):
    level = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(1.0))
    numpyro.sample("y", dist.Normal(level, smss.noise("sigma", 1.0)), obs=y)


def test_the_kernel_puts_its_state_where_its_chains_run_soonest(gpu, cpu, monkeypatch):
    def device_of_state(chains, y=Y):
        keys = jax.random.split(jax.random.key(0), chains)
        return devices.device_of(smss.SMSS(local_level).init(keys, 0, None, (y,), {}))

    monkeypatch.setattr(devices, "_LANES_THAT_PAY", 3)
    assert (device_of_state(2), device_of_state(3)) == (cpu, gpu)
    assert device_of_state(2, jax.device_put(Y, gpu)) == gpu
    with jax.default_device(gpu):
        assert device_of_state(2) == gpu
    with jax.default_device(cpu):
        assert device_of_state(3) == cpu


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_numpyro_runs_a_few_chains_on_the_cpu(method, gpu, cpu):
    run = MCMC(smss.SMSS(local_level), **SHORT, chain_method=method)
    run.run(jax.random.key(0), Y)
    assert run.get_samples()["level"].devices() == {cpu}


def test_teams_are_cut_to_fit_and_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(devices, "gpus", jax.devices)
    monkeypatch.setattr(devices, "_LANES_THAT_PAY", 5)
    monkeypatch.setattr(placement, "spare_memory", lambda: 1200)

    def teams(bytes_per_chain):
        chosen = placement.place(10).cut_to_fit(bytes_per_chain).teams([np.zeros(1)] * 10)
        return [(len(team.chains), team.operand.device.id) for team in chosen]

    with jax.default_device("cpu"):  # Which here names both stand-ins.
        assert teams(10) == [(5, 0), (5, 1)]
        assert teams(100) == [(3, 0), (3, 1), (3, 0), (1, 1)]


@pytest.mark.slow
@pytest.mark.ci
def test_series_that_share_a_gpu_each_stop_at_their_own_precision(gpu, monkeypatch):
    options = {**SHORT, "num_samples": 2000, "num_warmup": 100, "precision": 0.02}
    options |= {"family": "student_t"}
    models = [unsampled(monkeypatch, smss.search, nile()[k:][:24], **options) for k in (0, 20, 50)]
    alone = [gibbs([model], 1, None)[0] for model in models]
    monkeypatch.setattr(devices, "_LANES_THAT_PAY", 6)
    teams, pack = set(), placement.Team.pack

    def noted(team, states):
        teams.add((team.width, team.device))
        return pack(team, states)

    monkeypatch.setattr(placement.Team, "pack", noted)
    together = gibbs(models, 1, None)
    assert teams == {(6, gpu)}
    assert len({one.parameters["sigma"].shape for one in alone}) > 1
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_allclose(other.parameters["sigma"], one.parameters["sigma"], rtol=1e-6)
        levels = (each.contributions.values["level"] for each in (other, one))
        np.testing.assert_allclose(*levels, rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "memory", "size"), [(600, 10**12, 512), (100, 10**12, 1), (600, 10**8, 1)]
)
def test_many_sweeps_share_a_gpu_if_they_pay_and_fit(count, memory, size, gpu, monkeypatch):
    sizes = set()

    def note(tasks, batch_size, slot):
        sizes.add(batch_size)
        return [[{"kind": "note", "message": "Not searched."}]] * len(tasks)

    monkeypatch.setattr(devices, "cores", lambda: 16)
    monkeypatch.setattr(job, "spare_memory", lambda: memory)
    monkeypatch.setattr(job, "run_alone", note)
    counts = pd.DataFrame(np.random.default_rng(0).poisson(3, (24, count)))
    smss.search_many(counts, family="poisson", progress_bar=False)
    assert sizes == {size}
