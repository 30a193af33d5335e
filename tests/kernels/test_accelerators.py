"""What a GPU needs: sweeps that compile for it, and associative scans that give the same draws.

The quick tests only lower to CUDA. Those that compile need `benchmarks/gpu.py --compile-only` to
have installed the compiler into the folder SMSS_CUDA, and are skipped if that is not set.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from series import COAL, unsampled

import smss_jax as smss
from smss_jax.inference.gibbs import one_sweep, start_chains
from smss_jax.kernels.state import next_state
from smss_jax.model.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
Y, RNG = COAL.iloc[:24], np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(24, 12)), Y.index)
COUNTS = pd.Series(RNG.poisson(3, 24), Y.index)
SHORT = {"num_warmup": 10, "num_samples": 10, "num_chains": 1, "progress_bar": False}


def counts(family, **options):
    y = COUNTS % 2 if family in ("bernoulli", "categorical") else COUNTS
    y = pd.concat([y, 12 - y], axis=1) if family == "multinomial" else y
    return smss.search, (y,), {"family": family, "period": None, **options}


SWEEPS = {
    "search": (smss.search, (Y,), {}),
    "published": (smss.search, (Y,), {"collapsed": False}),
    "fractional": (smss.search, (Y,), {"slab": smss.Fractional(0.01)}),
    "dynamics": (smss.search, (Y,), {"damping": True, "autoregressive": 2, "cycle": (4, 12)}),
    "wide": (smss.search, (Y,), {"regressors": X, "model_prior": "beta_binomial"}),
    "breaks": (smss.search, (Y,), {"breaks": True}),
    "own sites": (smss.search, (Y,), {"damping": True, "collapsed": False}),
    "shrinkage": (smss.tvp, (Y, X[[0, 1]]), {"volatility": True}),
    "interwoven": (smss.tvp, (Y, X[[0]], smss.TripleGamma()), {"collapsed": False}),
    "inverse gamma": (smss.tvp, (Y, X[[0]], dist.InverseGamma(2.0, 0.1)), {}),
    "student_t": counts("student_t"),
    "poisson": counts("poisson"),
    "negative_binomial": counts("negative_binomial"),
    "bernoulli": counts("bernoulli"),
    "probit": counts("bernoulli", link="probit"),
    "categorical": counts("categorical"),
    "multinomial": counts("multinomial"),
}


def cases(*quick):
    return [k if k in quick else pytest.param(k, marks=pytest.mark.slow) for k in SWEEPS]


def start_of(name, monkeypatch, **options):
    entry_point, args, own = SWEEPS[name]
    return start_chains(unsampled(monkeypatch, entry_point, *args, **own, **SHORT, **options))


def cpu_only_parts(function, *args):
    """It is traced with a batch of chains, as on a GPU."""
    leaves, tree = jax.tree.flatten(args)

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    batch = [np.stack([leaf, leaf]) for leaf in leaves]
    exported = jax.export.export(jax.jit(jax.vmap(flat)), platforms=["cuda"])(*batch)
    assert exported.platforms == ("cuda",)
    code = re.sub(r"(?m)^#loc.*", "", exported.mlir_module())
    return re.findall(r"callback|infeed|outfeed|stablehlo\.send|lapack|inlineable", code)


def test_every_family_has_a_case(monkeypatch):
    cases = [case for name, case in SWEEPS.items() if name == "search" or "family" in case[2]]
    models = [unsampled(monkeypatch, call, *args, **given) for call, args, given in cases]
    assert {repr(model.traced.layout.family) for model in models} == set(map(repr, FAMILIES))


@pytest.mark.parametrize("associative", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", cases("search", "shrinkage", "poisson"))
def test_a_sweep_lowers_to_cuda_with_nothing_that_is_for_a_cpu(name, associative, monkeypatch):
    states, operand = start_of(name, monkeypatch, associative_scan=associative)
    assert not cpu_only_parts(one_sweep, states[0], operand)


def test_a_host_callback_would_be_found(monkeypatch):
    def talking(state, operand):
        jax.debug.print("{}", state.accept_prob)
        return next_state(state, operand[0])

    states, operand = start_of("published", monkeypatch)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        cpu_only_parts(talking, states[0], operand)


BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
needs_compiler = pytest.mark.skipif(not os.environ.get("SMSS_CUDA"), reason="SMSS_CUDA is not set")
MARKED_EVERYWHERE = """
import runpy, sys, cuda_compiler
cuda_compiler.find()
from jax.interpreters import mlir
from smss_jax._jax import loops
mlir.register_lowering(loops._whole, loops._mark_call, cacheable=False)
sys.argv[1:] = "--compile-only", "mcmc"
runpy.run_path("gpu.py", run_name="__main__")
"""


def benchmark(*words):
    paths = {"PYTHONPATH": str(BENCHMARKS.parent)}
    settings = {"cwd": BENCHMARKS, "env": os.environ | paths, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *words], **settings)


@needs_compiler
@pytest.mark.slow
@pytest.mark.ci(every_python=True)
def test_the_mark_for_a_cpu_would_fail_to_compile_for_an_h100():
    done = benchmark("-c", MARKED_EVERYWHERE)
    assert (done.returncode, "A cycle is detected" in done.stdout) == (1, True), done.stderr


@needs_compiler
@pytest.mark.slow
def test_every_program_of_every_entry_point_compiles_for_an_h100():
    done = benchmark("gpu.py", "--compile-only")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["search", "published", "dynamics", "shrinkage", "poisson"])
def test_associative_scans_give_the_same_draws(name):
    entry_point, args, options = SWEEPS[name]
    one, other = (
        entry_point(*args, **options, **SHORT, associative_scan=each) for each in (False, True)
    )
    pd.testing.assert_frame_equal(one.components(), other.components(), rtol=1e-5, atol=1e-7)
