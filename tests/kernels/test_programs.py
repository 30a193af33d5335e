"""The command's cache of compiled programs."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from smss_jax._jax import programs
from smss_jax._jax.programs import Program, kept_in
from smss_jax.kernels.sweep import Plan

PLAN, X = Plan((), (), False, False), np.arange(3.0)
traces = []


def scaled(factor, plan, x):
    traces.append(factor)
    return {"plan": plan, "x": factor * x + plan.repeats}


def anew(folder, *args):
    """As in a new process: the result, and whether the function was traced."""
    before = len(traces)
    jax.clear_caches()
    with kept_in(folder):
        found = Program(scaled, static=1)(*args)
    assert found["plan"] == args[1]
    return found["x"].tolist(), len(traces) > before


def test_a_program_serves_other_numbers_and_nothing_else(tmp_path, monkeypatch):
    assert anew(tmp_path, 2, PLAN, X) == ([0, 2, 4], True)
    assert anew(tmp_path, 2, PLAN, X + 1) == ([2, 4, 6], False)
    assert anew(tmp_path, 3, PLAN, X) == ([0, 3, 6], True)
    assert anew(tmp_path, 2, PLAN, X[:2]) == ([0, 2], True)
    assert anew(tmp_path, 2, replace(PLAN, repeats=True), X) == ([1, 3, 5], True)
    monkeypatch.setattr(programs, "_build", lambda: "another release")
    assert anew(tmp_path, 2, PLAN, X)[1]


def test_a_damaged_program_is_replaced(tmp_path):
    anew(tmp_path, 2, PLAN, X)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-5])
    assert [anew(tmp_path, 2, PLAN, X) for _ in range(2)] == [([0, 2, 4], k) for k in (True, False)]


def test_a_folder_that_is_shared_or_cannot_be_made_is_not_used(tmp_path):
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    (file := tmp_path / "file").touch()
    for folder in (shared, file / "below"):
        assert anew(folder, 2, PLAN, X)[0] == [0, 2, 4]
    assert not list(shared.iterdir())


def test_nothing_is_read_or_kept_where_owners_cannot_be_checked(tmp_path, monkeypatch):
    anew(tmp_path, 2, PLAN, X)
    monkeypatch.delattr(os, "getuid")  # As on Windows.
    assert anew(tmp_path, 2, PLAN, X) == ([0, 2, 4], True)
    anew(tmp_path / "new", 2, PLAN, X)
    assert not (tmp_path / "new").exists()


def test_the_cache_is_bounded_and_spares_other_files(tmp_path, monkeypatch):
    anew(tmp_path, 2, PLAN, X)
    (first,) = tmp_path.iterdir()
    os.utime(first, (0, 0))
    (other := tmp_path / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(programs, "_MOST_BYTES", 1.5 * first.stat().st_size)
    anew(tmp_path, 3, PLAN, X)
    assert (first.exists(), other.exists(), len(list(tmp_path.iterdir()))) == (False, True, 2)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "program"),
    [
        pytest.param([], "_run_lanes", marks=pytest.mark.ci),
        (["--damping", "--family", "student_t"], "_advance"),
    ],
)
def test_a_second_command_compiles_no_sampler_and_prints_the_same(flags, program, tmp_path):
    def run(cache, hash_seed):
        words = [sys.executable, "-m", "smss_jax", "search", "--example", "uk-coal", *flags]
        environment = os.environ | {"SMSS_JAX_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
        environment["PYTHONHASHSEED"] = hash_seed
        done = subprocess.run(words, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, f"jit({program})" in done.stderr

    (first, cold), (second, warm), (third, off) = map(run, (tmp_path, tmp_path, "off"), "123")
    assert (cold, warm, off) == (True, False, True)
    assert first == second == third


class Own(dist.Normal):
    """A user's class, whose code the cache's key cannot describe."""


def test_a_users_own_distribution_is_never_kept(tmp_path):
    program = Program(lambda prior: prior.log_prob(1.0))
    with kept_in(tmp_path):
        assert program(Own(0.0, 1.0)) == pytest.approx(-1.4189385)
        assert not list(tmp_path.iterdir())
        program(dist.Normal(0.0, 1.0))
    assert len(list(tmp_path.iterdir())) == 1
