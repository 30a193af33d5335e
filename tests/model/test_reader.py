"""What the reader makes of a model, and what it refuses."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from series import coal_model

import smss_jax as smss
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

N = 12
Y, X = np.random.default_rng(0).normal(size=(2, N))


def model(mean=lambda a, b: a + b, site=dist.Normal, y=Y, extra=None, **priors):
    sigma = smss.noise("sigma", 1.0)
    maybe = smss.SpikeSlab(sigma)
    level = smss.level("level", N, **{"initial": maybe, "scale": maybe, **priors})
    slope = smss.slope("slope", N, initial=maybe, scale=maybe)
    if extra:
        extra(level, sigma)
    numpyro.sample("y", site(mean(level, slope), sigma), obs=y)


def system(wrap=lambda model: model, **changes):
    return trace_model(Call(wrap(model), (), changes)).systems[0]


@given(seed=st.integers(0, 2**30))
def test_offsets_gains_and_weights(seed):
    offset, gain, spread = np.random.default_rng(seed).lognormal(size=(3, N))
    found = system(
        mean=lambda a, b: offset + gain * (a - b / 2),
        site=lambda mean, sigma: dist.Normal(mean, spread * sigma),
    )
    np.testing.assert_allclose(found.data.response, Y - offset)
    np.testing.assert_allclose(found.matrices.design.T, [gain, -gain * np.arange(1, N + 1) / 2])
    np.testing.assert_allclose(found.data.weights, spread**-2)
    assert found.layout.conjugate


def test_priors_that_ignore_the_noise_are_not_conjugate():
    layout = system(scale=dist.Normal(0, 2)).layout
    assert [group.relative for group in layout.groups] == [True, True, False, True]
    assert not layout.conjugate


@pytest.mark.parametrize(
    "changes",
    [
        {"site": lambda mean, sigma: dist.Normal(mean, sigma + 0.1)},
        {"site": lambda mean, sigma: dist.Normal(mean, jnp.maximum(sigma, 1e-6))},
        {"site": lambda mean, sigma: dist.Normal(mean * sigma, sigma)},
        {"extra": lambda _, sigma: numpyro.factor("penalty", -sigma)},
    ],
)
def test_a_noise_with_other_uses_is_one_of_the_models_own_sites(changes):
    layout = system(**changes).layout
    assert (layout.noise, layout.user_sites) == (None, ("sigma",))


def other_site(name, **options):
    return lambda level, _: numpyro.sample(name, dist.Normal(level[0], 1), **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": lambda a, b: jnp.exp(a) + b}, "not linear in 'level',"),
        ({"mean": lambda a, b: a * b}, "not linear in 'level' and 'slope'"),
        ({"mean": lambda a, b: a + jnp.clip(b, -1e4, 1e4)}, "not linear in 'slope'"),
        ({"mean": lambda a, b: a + jnp.log(b)}, "not linear in 'slope'"),
        ({"mean": lambda a, b: jnp.abs(a) + b}, "not linear in 'level'"),
        ({"mean": lambda a, b: jnp.cumsum(a) + b}, "'level', or mixes different times"),
        ({"mean": lambda a, b: a + b[::-1]}, "'slope', or mixes different times"),
        ({"mean": lambda a, b: a * np.where(np.arange(N) == 3, np.nan, X) + b}, "finite at row 3"),
        ({"mean": lambda a, b: X}, "No observed site depends"),
        ({"site": lambda mean, sigma: dist.Normal(mean, jnp.exp(mean))}, "scale of 'y' depends"),
        ({"site": dist.Laplace}, "'y' is Laplace"),
        ({"y": None}, "'y' depends on the components but has no data"),
        ({"y": Y[:, None]}, r"shape \(12, 1\)"),
        ({"y": np.ones(N)}, "constant"),
        ({"y": np.full(N, np.nan)}, "missing"),
        ({"y": np.where(np.arange(N) == 5, np.inf, Y)}, "infinite at row 5"),
        ({"y": np.where(np.arange(N) == 0, 1, np.nan)}, "too short"),
        ({"y": Y + 1e9}, "too far from zero"),
        ({"extra": other_site("z")}, "'z' depends on the components"),
        ({"extra": lambda level, _: numpyro.factor("f", level.sum())}, "'f'"),
        ({"scale": dist.Poisson(1.0)}, "'level_scale' must be a continuous"),
        ({"scale": dist.Exponential(-1.0, validate_args=False)}, "'level_scale'.*no density"),
        ({"initial": dist.HalfCauchy(1.0)}, "'level_initial' is a HalfCauchy"),
        ({"initial": smss.SpikeSlab(dist.Laplace())}, "slab of 'level_initial' is a distr"),
        ({"scale": smss.SpikeSlab(-1.0)}, "'level_scale'.*positive"),
        ({"scale": smss.SpikeSlab(1.0, 1.5)}, r"'level_scale'.*\[0, 1\]"),
        ({"scale": smss.Fractional(0.01)}, "beside Fractional"),
        ({"initial": smss.Flat(), "mean": lambda a, b: b}, "'level'.*never observed"),
        ({"wrap": lambda m: handlers.condition(m, {"level_scale": 0.1})}, "'level_scale' is cond"),
        ({"wrap": lambda m: handlers.condition(m, {"level_varies": 2})}, "0 or 1"),
        ({"wrap": lambda m: handlers.substitute(m, {"level": X})}, "'level' is substituted"),
        ({"wrap": lambda m: handlers.scale(m, 2.0)}, "plate, mask or scale"),
    ],
)
def test_refusals(changes, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        system(**changes)
    assert not [name for name in compilations if "state" in name or "advance" in name]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("y", "cause"),
    [([], "empty"), ([2] * 9, "constant"), ([1, 2, 3, 4, np.inf], "infinite"), ([1, 2], "short")],
)
def test_bad_data_is_named_before_the_guess_that_it_spoils(y, cause):
    y = np.array(y, float)
    with pytest.raises(ValueError, match=cause):
        smss.fit(coal_model, len(y), 0.75 * y.var(ddof=1), y)


def test_discrete_sites_of_the_users_own_are_refused():
    with pytest.raises(ValueError, match=r"\['switch'\] are discrete"):
        smss.fit(model, extra=lambda *_: numpyro.sample("switch", dist.Bernoulli(0.5)))


def test_own_sites_are_probed_where_their_priors_lie():
    def switching(level, slope):
        time = numpyro.sample("time", dist.Normal(6, 1))
        return jnp.where(np.arange(1, N + 1) < time, jnp.exp(level), level) + slope

    with pytest.raises(ValueError, match="not linear in 'level'"):
        system(mean=switching)


def test_hidden_dependence_on_a_component_is_refused():
    class Own(dist.Distribution):
        def __init__(self, centre):
            self.centre = centre
            super().__init__()

    def constrain(level, _):
        numpyro.factor("positive", jnp.where((level > 0).all(), 0, -jnp.inf))

    with pytest.raises(ValueError, match="'positive' is not finite"):
        system(extra=constrain)
    with pytest.raises(ValueError, match="'z' is Own"):
        smss.fit(model, extra=lambda level, _: numpyro.sample("z", Own(level[-1]), obs=1.0))


def test_a_second_site_that_is_no_series_is_refused():
    with pytest.raises(ValueError, match="'z'"):
        smss.fit(model, extra=other_site("z", obs=1.0))
