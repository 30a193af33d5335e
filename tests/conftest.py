import os
import tempfile
from types import SimpleNamespace

# Two devices, for chain_method="parallel". It must be set before JAX starts.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
)
# Tests patch what is compiled, which the package's cache would not notice. JAX's own looks at the
# traced program, so with it all modules and processes of one run compile each program once.
os.environ["SMSS_JAX_CACHE"] = "off"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _PROGRAMS = tempfile.TemporaryDirectory(prefix="smss-jax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _PROGRAMS.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**31)  # Only with a limit has it a lock.

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

from smss_jax import cache_programs
from smss_jax._jax import devices
from smss_jax.cli import main
from smss_jax.inference import methods

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(params=["independence", "gibbs"])
def sampler(request, monkeypatch):
    """Each way to get a posterior in turn, with no other to fall back on."""
    monkeypatch.setattr(methods, "METHODS", (getattr(methods, request.param),))
    return request.param


@pytest.fixture
def gpu(monkeypatch):
    """JAX's default device, which the package then takes for a GPU. The other is its CPU."""
    monkeypatch.setattr(devices, "gpus", lambda: jax.devices()[:1])
    return jax.devices()[0]


@pytest.fixture
def cache_folder(tmp_path):
    """An empty folder for the package's cache of programs, in place of JAX's own."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    jax.clear_caches()
    yield cache_programs(tmp_path / "programs")
    cache_programs(False)
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


@pytest.fixture
def run(capsys):
    """Call the command, and return its exit `code` and what it wrote to `out` and `err`."""

    def call(*words):
        code = main([str(word) for word in words])
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return call


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during a test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
