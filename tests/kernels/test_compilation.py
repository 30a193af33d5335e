"""What `compile_whole` asks of the code inside it. Other code may use any operation."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.core import jaxprs_in_params
from numpyro.infer import MCMC

import smss_jax as smss
from smss_jax._jax import compile_whole
from smss_jax.model.families import FAMILIES

N = 300
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(N, 60)), RNG.normal(size=N)
LIBRARY_CALLS = ("dot_general", "reduce_sum", "reduce_max", "cum", "scatter", "sort", "cholesky")


def large(y):
    sigma = smss.noise("sigma", dist.HalfNormal(1.0))
    maybe = smss.SpikeSlab(sigma, numpyro.sample("rate", dist.Beta(1.0, 1.0)), df=1)
    mean = (
        smss.slope("slope", N, initial=maybe, scale=maybe, damping=dist.Uniform(0.8, 1))
        + smss.seasonal("seasonal", N, 12, initial=maybe, scale=maybe)
        + smss.regression("beta", X, initial=maybe, scale=maybe)
    )
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def primitives(jaxpr):
    """All but sums over one element, which the compiler removes."""
    found = {
        each.primitive.name
        for each in jaxpr.eqns
        if each.primitive.name != "reduce_sum"
        or each.invars[0].aval.size != each.outvars[0].aval.size
    }
    inner = [sub for equation in jaxpr.eqns for sub in jaxprs_in_params(equation.params)]
    return found.union(*map(primitives, inner))


def marked_functions(jaxpr):
    """The programs whose results `compile_whole` has marked, at any depth."""
    marked = {id(each.invars[0]) for each in jaxpr.eqns if each.primitive.name == "compiled_whole"}
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            is_marked = marked.intersection(map(id, equation.outvars))
            yield from [inner] if is_marked else marked_functions(inner)


def barred(function, *args):
    """The operations that need a library, inside the marked functions of a program with a loop."""
    whole = marked_functions(jax.make_jaxpr(function)(*args).jaxpr)
    used = set().union(*map(primitives, whole))
    assert "scan" in used
    return [name for name in used if name.startswith(LIBRARY_CALLS)]


def library_calls(kernel, y):
    state = kernel.init(jax.random.split(jax.random.key(0), 2), 0, None, (y,), {})
    return barred(lambda state: kernel.sample(state, (y,), {}), state)


def powers(matrix, multiply=jnp.multiply):
    return jax.lax.scan(lambda x, _: (multiply(x, matrix), None), matrix, length=3)[0]


def test_products_are_barred_inside_a_marked_function_and_nowhere_else():
    def outside(matrix):
        return jnp.linalg.cholesky(compile_whole(powers)(matrix @ matrix)).sum()

    inside = compile_whole(partial(powers, multiply=jnp.matmul))
    assert barred(jax.jit(jax.vmap(outside)), X[:120].reshape(2, 60, 60)) == []
    assert barred(jax.jit(jax.vmap(inside)), X[:120].reshape(2, 60, 60)) == ["dot_general"]
    # Over a few thousand elements, which would fail to compile inside.
    assert np.isfinite(jax.jit(outside)(np.eye(100)))


def with_gradient(function):
    return lambda x: sum(jax.value_and_grad(lambda x: function(x).sum())(x))


@pytest.mark.parametrize(
    "transformed",
    [jax.jit, jax.vmap, lambda f: lambda x: jax.jvp(f, (x,), (x,)), with_gradient],
    ids=["jit", "vmap", "jvp", "vjp"],
)
def test_only_a_cpu_gets_the_mark(transformed):
    """A GPU's compiler fails on it."""
    marked, x = jax.jit(transformed(compile_whole(powers))), X[0, :3]
    cpu, cuda = (marked.trace(x).lower(lowering_platforms=(k,)).as_text() for k in ("cpu", "cuda"))
    assert re.search(r'call @powers.*inlineable = "false", xla_cpu_small_call = "true"', cpu)
    assert "inlineable" not in cuda
    np.testing.assert_allclose(marked(x), transformed(powers)(x), rtol=1e-12)


@pytest.mark.parametrize("collapsed", [True, False])
def test_sweeps_use_nothing_that_needs_a_library(collapsed):
    model = large if collapsed else numpyro.handlers.condition(large, {"slope_damping": 0.9})
    assert not library_calls(smss.SMSS(model, collapsed=collapsed), Y)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("family", [each for each in FAMILIES if each.uniforms], ids=repr)
def test_families_use_nothing_that_needs_a_library(family):
    def model(y):
        maybe = smss.SpikeSlab(1.0)
        eta = smss.level("level", N, initial=maybe, scale=maybe)
        eta = jnp.stack([0 * eta, eta], -1) if family.link == "softmax" else eta
        shape = numpyro.sample("shape", dist.Gamma(2.0, 1.0)) if family.dispersion_site else None
        numpyro.sample("y", family.distribution(eta, 1, shape), obs=y)

    y = np.arange(N) % 2
    y = np.eye(2)[y] if family.names == ("multinomial",) else y
    assert not library_calls(smss.SMSS(model), y)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("collapsed", [True, False])
def test_shrinkage_and_volatility_use_nothing_that_needs_a_library(collapsed):
    def model(y):
        priors = {"initial": smss.TripleGamma(), "scale": smss.DoubleGamma()}
        mean = smss.regression("beta", X[:, :3], start_variance=dist.InverseGamma(20, 19), **priors)
        mean += smss.seasonal("seasonal", N, 4, **priors)
        numpyro.sample("y", dist.Normal(mean, smss.volatility("h", N)), obs=y)

    assert not library_calls(smss.SMSS(model, collapsed=collapsed), Y)


def test_an_associative_sweep_has_no_loop_over_time():
    def lengths(jaxpr):
        own = {each.params["length"] for each in jaxpr.eqns if each.primitive.name == "scan"}
        inner = [sub for equation in jaxpr.eqns for sub in jaxprs_in_params(equation.params)]
        return own.union(*map(lengths, inner))

    def longest(associative_scan):
        kernel, y = smss.SMSS(volatile, associative_scan=associative_scan), Y[:40]
        state = kernel.init(jax.random.key(0), 0, None, (y,), {})
        return max(lengths(jax.make_jaxpr(lambda x: kernel.sample(x, (y,), {}))(state).jaxpr))

    def volatile(y):
        level = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(1.0))
        numpyro.sample("y", dist.Normal(level, smss.volatility("h", len(y))), obs=y)

    assert longest(True) < 39 <= longest(False)


@pytest.mark.slow
def test_large_constants_and_many_chains_compile():
    options = {"num_chains": 8, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(smss.SMSS(large), num_warmup=1, num_samples=2, **options)
    mcmc.run(jax.random.key(0), Y)
    assert all(np.isfinite(value).all() for value in mcmc.get_samples().values())
