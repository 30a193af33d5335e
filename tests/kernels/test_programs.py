"""The cache of compiled programs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from series import COAL

import smss_jax as smss
from smss_jax._jax import cache, fingerprints, programs
from smss_jax._jax.closures import run_compiled
from smss_jax._jax.programs import Program
from smss_jax.kernels.sweep import Plan
from smss_jax.runtime.running import showing_compilation

PLAN, X = Plan((), (), False, False), np.arange(3.0)
traces = []


def scaled(factor, plan, x):
    traces.append(factor)
    return {"plan": plan, "x": factor * x + plan.repeats}


# Only the package's own functions are kept.
scaled.__module__ = "smss_jax"


def anew(*args):
    """As in a new process: the result, and whether the function was traced."""
    before, found = len(traces), Program(scaled, static=1)(*args)
    assert found["plan"] == args[1]
    return found["x"].tolist(), len(traces) > before


def test_a_program_serves_other_numbers_and_nothing_else(cache_folder, monkeypatch):
    assert anew(2, PLAN, X) == ([0, 2, 4], True)
    assert anew(2, PLAN, X + 1) == ([2, 4, 6], False)
    assert anew(3, PLAN, X) == ([0, 3, 6], True)
    assert anew(2, PLAN, X[:2]) == ([0, 2], True)
    assert anew(2, replace(PLAN, repeats=True), X) == ([1, 3, 5], True)
    monkeypatch.setattr(fingerprints, "_build", lambda: "another release")
    assert anew(2, PLAN, X)[1]


def test_float32_and_float64_have_a_program_each(cache_folder):
    program = Program(scaled, static=1)
    for wide in (False, True, False):
        with jax.enable_x64(wide):
            assert program(2, PLAN, X)["x"].dtype == ("float64" if wide else "float32")


def test_a_damaged_program_is_replaced(cache_folder):
    anew(2, PLAN, X)
    (path,) = cache_folder.iterdir()
    for damaged in (path.read_bytes()[:-5], b""):
        path.write_bytes(damaged)
        assert [anew(2, PLAN, X) for _ in range(2)] == [([0, 2, 4], k) for k in (True, False)]


def test_what_others_can_write_is_not_used(cache_folder):
    anew(2, PLAN, X)
    (path,) = cache_folder.iterdir()
    assert (cache_folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o666)
    assert anew(2, PLAN, X) == ([0, 2, 4], True)
    cache_folder.chmod(0o777)
    assert smss.cache_programs(cache_folder) is None
    assert anew(2, PLAN, X) == ([0, 2, 4], True)
    assert smss.cache_programs(path / "below a file") is None


def test_a_folder_that_takes_nothing_more_is_still_read(cache_folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    anew(2, PLAN, X)
    for name in ("utime", "replace"):
        monkeypatch.setattr(os, name, refuse)
    assert [anew(k, PLAN, X) for k in (2, 3)] == [([0, 2, 4], False), ([0, 3, 6], True)]
    assert len(list(cache_folder.iterdir())) == 1


def test_nothing_is_kept_where_owners_cannot_be_checked(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")  # As on Windows.
    assert smss.cache_programs(tmp_path / "new") is None
    assert not (tmp_path / "new").exists()


def test_the_cache_is_bounded_and_spares_other_files(cache_folder, monkeypatch):
    anew(2, PLAN, X)
    (first,) = cache_folder.iterdir()
    os.utime(first, (0, 0))
    (other := cache_folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * first.stat().st_size)
    anew(3, PLAN, X)
    assert (first.exists(), other.exists(), len(list(cache_folder.iterdir()))) == (False, True, 2)


def test_writers_that_race_and_prune_leave_only_whole_files(cache_folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250_000)

    def write_and_read(turn):
        cache.write(cache_folder, name := str(turn % 4), content := bytes([turn % 4]) * 100_000)
        return cache.read(cache_folder, name) in (None, content)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, range(200)))
    assert sum(path.stat().st_size for path in cache_folder.iterdir()) <= 250_000


class Own(dist.Normal):
    """A user's class, whose code no fingerprint can describe."""


class OwnStep(smss.kernels.FFBS):
    """Likewise."""


def test_a_users_own_code_is_never_kept(cache_folder):
    for static in (Own, lambda: 1, partial(max, anew), OwnStep(), object()):
        assert anew(2, replace(PLAN, updates=((static,),)), X) == ([0, 2, 4], True)
    with pytest.raises(fingerprints.ForeignCode):
        fingerprints.fingerprint(jax.tree.structure(programs.unfolded(Own(0.0, 1.0))))
    like = jax.ShapeDtypeStruct(X.shape, X.dtype)
    assert run_compiled(lambda: jax.pure_callback(np.negative, like, X)).tolist() == [0, -1, -2]
    assert not list(cache_folder.iterdir())


@pytest.mark.filterwarnings("error")
def test_numpyros_mcmc_runs_beside_it_with_typed_keys_and_vectorised_chains(cache_folder):
    def model(y):
        level = smss.level("level", len(y), initial=dist.Normal(0, 3), scale=smss.SpikeSlab(1.0))
        numpyro.sample("y", dist.Normal(level, 0.5), obs=y)

    settings = dict(jax.config.values)
    for keys in (jax.random.key(0), jax.random.split(jax.random.key(0))):
        state = smss.SMSS(model).init(keys, 10, None, (COAL.to_numpy()[:20],), {})
        assert state.z["level"].shape == (*keys.shape, 20)
    assert list(cache_folder.iterdir())
    assert jax.config.values == settings


def test_only_a_call_that_compiles_says_so(cache_folder, capsys):
    with showing_compilation(progress_bar=True):
        for compiles in (True, False):
            anew(2, PLAN, X)
            assert ("compiling" in capsys.readouterr().err) == compiles


LEAVES = """
import jax, numpyro.distributions as dist
from smss_jax._jax.trees import folded, unfolded
tree = [dist.Gamma(1.0, 2.0), dist.Uniform(3.0, 4.0), dist.StudentT(5.0, 6.0, 7.0)]
assert jax.tree.flatten(folded(unfolded(tree))) == jax.tree.flatten(tree)
print(jax.tree.flatten(unfolded(tree)))
"""


def test_priors_have_one_order_whatever_the_hash_seed():
    def orders(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([sys.executable, "-c", LEAVES], env=environment)

    assert orders("1") == orders("2")


ANSWER = """
import sys, jax, numpy as np, smss_jax as smss
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: compiled.append(event.endswith("backend_compile_duration"))
)
y = smss.example("uk-coal")[:"1970"]
print({call}.to_csv())
assert not {{"arviz", "matplotlib", "scipy.stats"}} & set(sys.modules)
print(any(compiled))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        pytest.param(
            "smss.search(y, damping=True).forecast(4)", marks=pytest.mark.ci(every_python=True)
        ),
        "smss.auto(y // 30).forecast(4)",
        "smss.tvp(y, np.sin(np.arange(len(y))), num_samples=200).coefficients()",
    ],
)
def test_a_second_process_compiles_nothing_and_prints_the_same(call, tmp_path):
    def run(hash_seed, **settings):
        home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": "", "PYTHONHASHSEED": hash_seed}
        environment = os.environ | home | {"SMSS_JAX_CACHE": "", "JAX_COMPILATION_CACHE_DIR": ""}
        words = [sys.executable, "-c", ANSWER.format(call=call)]
        return subprocess.check_output(words, env=environment | settings, text=True).rsplit(
            maxsplit=1
        )

    first, second = run("1"), run("2")
    assert [first, second] == [[first[0], "True"], [first[0], "False"]]
    assert run("3", SMSS_JAX_CACHE="off") == first


def test_nothing_is_written_beside_jaxs_own_cache(cache_folder):
    jax.config.update("jax_enable_compilation_cache", True)
    assert anew(2, PLAN, X) == ([0, 2, 4], True)
    assert not list(cache_folder.iterdir())
