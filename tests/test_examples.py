"""Each public name documents its arguments and its result, with an example that is a doctest."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import public
import pytest

import smss_jax as smss
from smss_jax.specification.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
NAMES = public.names()
IMPORTS = {"jax": jax, "jnp": jnp, "np": np, "numpyro": numpyro, "dist": dist, "pd": pd}
"""With `smss`, all that an example takes for granted."""


@pytest.mark.parametrize("name", NAMES)
def test_arguments_and_result_are_documented(name):
    each, text = NAMES[name], inspect.getdoc(NAMES[name])
    assert ">>> " in text
    if isinstance(each, property) or name in public.RESULTS:
        return
    described = re.findall(r"(?m)^    \*{0,2}(\w+): ", text)
    assert {*inspect.signature(each).parameters} - {"self", *described} == set()
    if inspect.isfunction(each) and inspect.signature(each).return_annotation is not None:
        assert "\nReturns:\n" in text


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs_and_prints_what_it_shows(name, monkeypatch, tmp_path):
    def shorten(options):
        vars(options).update(num_warmup=100, num_samples=200, num_chains=2, progress_bar=False)

    monkeypatch.setattr(Options, "__post_init__", shorten)
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(NAMES[name]), {**IMPORTS, "smss": smss}
    test = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(test)
    plt.close("all")
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
