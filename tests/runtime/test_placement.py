"""Which device gets which work. CPU devices and plain objects stand in for GPUs."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smss_jax._jax import devices
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax._jax.programs import Program, kept_in
from smss_jax.runtime import placement
from smss_jax.runtime.dispatch import outcomes
from smss_jax.runtime.placement import devices_for, lanes_that_fit

MANY = 10_000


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
    monkeypatch.setattr(placement, "cores", lambda: cores)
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


def test_only_what_a_cpu_runs_is_kept_on_disk(gpu, cpu, tmp_path):
    def device_of_result(x):
        result = Program(doubled, batched=True)(x)
        assert result.tolist() == [2, 2]
        return result.device

    with kept_in(tmp_path):
        assert device_of_result(np.ones(2)) == gpu
        with computing():
            assert device_of_result(jax.device_put(np.ones(2), gpu)) == gpu
            assert not list(tmp_path.iterdir())
            assert device_of_result(np.ones(2)) == cpu
        # This one is read from the disk.
        assert device_of_result(jax.device_put(np.ones(2), cpu)) == cpu
    assert len(list(tmp_path.iterdir())) == 1
