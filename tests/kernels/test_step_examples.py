"""The example of each step is a complete sweep of its own model, in which the step has work."""

import doctest
import inspect

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smss_jax as smss

COUNTS = np.random.default_rng(0).poisson(5.0, 30) + 1.0
"""Data that suits every family in the examples."""


@pytest.mark.parametrize("name", smss.kernels.__all__)
def test_a_steps_example_is_a_whole_sweep_with_work_for_it(name):
    step = getattr(smss.kernels, name)
    names = {"smss": smss, "np": np, "jnp": jnp, "numpyro": numpyro, "dist": dist}
    for example in doctest.DocTestParser().get_examples(inspect.getdoc(step)):
        exec(example.source, names)
    kernel = names["kernel"]
    (layout,) = kernel.trace((COUNTS,), {}).layouts
    assert kernel.updates(layout)
    assert any(each.draws(layout) for each in kernel.steps if type(each) is step)
