"""The example in each docstring runs. Those of the pictures are tested with the pictures."""

import doctest
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import public
import pytest
from numpyro import handlers
from numpyro.infer import MCMC
from series import COAL

import smss_jax as smss
from smss_jax.runtime.running import Options

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
NAMES = {k: each for k, each in public.names().items() if not k.startswith("plots.")}
COMPONENTS = [k for k, each in NAMES.items() if ".model." in getattr(each, "__module__", "")]
KERNELS = [name for name in NAMES if name.startswith("kernels.")]
VAGUE, MAYBE, SHRUNK = dist.InverseGamma(0.01, 1e-5), smss.SpikeSlab(0.1), smss.DoubleGamma()
FRAME = pd.DataFrame(
    np.random.default_rng(0).normal(size=(len(COAL), 3)),
    COAL.index,
    ["inflation", "unemployment", "rate"],
)
X = FRAME[["unemployment", "rate"]]


def model(n, guess, y=None):
    sigma = smss.noise("sigma", guess)
    maybe = smss.SpikeSlab(sigma)
    mean = smss.level("level", n, initial=dist.Normal(0, 100 * sigma), scale=maybe)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def level(y, slope=0.0):
    mean = slope + smss.level("level", len(y), initial=smss.Flat(), scale=VAGUE)
    numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", VAGUE)), obs=y)


def trend(y):
    level(y, smss.slope("slope", len(y), initial=smss.Flat(), scale=VAGUE))


def counts(n, guess, y):
    rate = jnp.exp(smss.level("level", n, initial=smss.Flat(), scale=MAYBE))
    size = numpyro.sample("size", dist.Exponential(0.1))
    numpyro.sample("y", dist.NegativeBinomial2(rate, size), obs=y.round())


def shrunken(n, guess, y):
    mean = smss.regression("beta", X, initial=SHRUNK, scale=SHRUNK)
    numpyro.sample(
        "y", dist.Normal(mean + smss.level("m", n, initial=SHRUNK, scale=None), 1), obs=y
    )


def random_start(n, guess, y):
    start = dist.InverseGamma(20.0, 19.0)
    mean = smss.regression("beta", X, initial=MAYBE, scale=MAYBE, start_variance=start)
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def pooled(n, guess, y):
    maybe = smss.SpikeSlab(1.0, numpyro.sample("rate", dist.Beta(1.0, 1.0)))
    numpyro.sample("y", dist.Normal(smss.regression("b", X, initial=maybe, scale=maybe), 1), obs=y)


def returns(n, guess, y):
    numpyro.sample("y", dist.Normal(0, smss.volatility("h", n)), obs=y)


class Names(dict):
    """What the examples take for granted. Results are fitted when first used."""

    def __missing__(self, name):
        self[name] = {
            "result": lambda: smss.search(COAL),
            "drifting": lambda: smss.tvp(FRAME["inflation"], X),
            "system": lambda: smss.tvp_var(FRAME),
            "posterior": lambda: smss.data_augmentation(level, COAL),
        }[name]()
        return self[name]


@pytest.fixture(scope="module")
def fitted():
    return Names()


def run(name, fitted):
    """The value of the example's last line."""
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(NAMES[name]))
    *setup, last = (each.source for each in examples)
    names = globals() | {key: getattr(smss.kernels, key) for key in smss.kernels.__all__}
    names |= {"y": COAL, "maybe": MAYBE, "frame": FRAME, "MCMC": MCMC, "warnings": warnings}
    names |= {"sales": np.exp(COAL), "shops": np.exp(FRAME), "prices": np.exp(FRAME.cumsum())}
    used = compile("".join([*setup, last]), name, "exec").co_names
    names |= {k: fitted[k] for k in ("result", "drifting", "system", "posterior") if k in used}
    exec("".join(setup), names)
    return eval(last, names) if name in KERNELS else exec(last, names)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernels_example_is_a_whole_sweep_with_work_for_it(name, fitted):
    kernel = run(name, fitted)
    (layout,) = kernel.read((len(COAL), 0.1, COAL.to_numpy()), {}).layouts
    assert kernel.updates(layout)
    assert any(step.draws(layout) for step in kernel.steps if type(step) is NAMES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name not in KERNELS])
def test_it_runs(name, fitted, monkeypatch, tmp_path):
    def shorten(options):
        vars(options).update(num_warmup=20, num_samples=100, num_chains=2)

    monkeypatch.setattr(Options, "__post_init__", shorten)
    monkeypatch.chdir(tmp_path)
    makes_sites = name in COMPONENTS and "smss.tvp(" not in NAMES[name].__doc__
    if not makes_sites:
        return run(name, fitted)
    flat = handlers.substitute(data={"level_initial": 0.0, "trading_days_initial": np.zeros(6)})
    with handlers.seed(rng_seed=jax.random.key(0)), flat:
        run(name, fitted)
