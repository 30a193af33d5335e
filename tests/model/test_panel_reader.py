"""A panel has the density of the model that it was read from, or the model is refused by name."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.distributions.transforms import biject_to
from panels_written import (
    COUNTS,
    DATES,
    HALF,
    LONG,
    MAYBE,
    REGION,
    START,
    TIME,
    WAYS,
    WIDE,
    N,
    T,
    factor,
    long_table,
    walk,
)
from scipy.stats import multivariate_normal

import smss_jax as smss
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.panel.traced import NOTHING, SeveralSeries
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

QUICK = ("two_sites", "plated", "long_table", "long_shared", "mixed", "mixed_loading")
EACH = [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in WAYS]
Y = WIDE.fillna(0.0).to_numpy()


def read(model, *args):
    return trace_panel(Call(model, args, {}))


@functools.cache
def way(name):
    return read(WAYS[name][0], *WAYS[name][1])


def log_likelihood(site):
    """The density of an observed site, with its gaps left out."""
    fn, values = site["fn"], np.asarray(site["value"], float)
    if isinstance(fn, dist.MultivariateNormal):
        covariance = np.reshape(fn.covariance_matrix, (N, N))
        rows = zip(values, np.asarray(fn.loc), ~np.isnan(values), strict=True)
        return sum(
            multivariate_normal(mean[at], covariance[at][:, at]).logpdf(y[at])
            for y, mean, at in rows
            if at.any()
        )
    fn = fn.base_dist if isinstance(fn, dist.Independent) else fn
    return np.where(np.isnan(values), 0, fn.log_prob(np.nan_to_num(values))).sum()


def check_density(traced, model, args):
    """Compare the panel with the model at a draw of the model's prior."""
    sites = handlers.trace(handlers.seed(model, 3)).get_trace(*args)
    panel, total = traced.panel, 0.0
    if traced.own:
        own = [sites[name] for name, _ in traced.own.shapes]
        maps = [biject_to(site["fn"].support) for site in own]
        free = [each.inv(site["value"]) for each, site in zip(maps, own, strict=True)]
        panel, log_prior = traced.own.panel(np.concatenate(list(map(np.ravel, free))))
        assert jax.tree.structure(panel) == jax.tree.structure(traced.panel)
        terms = (
            site["fn"].log_prob(site["value"]).sum()
            + each.log_abs_det_jacobian(x, site["value"]).sum()
            for site, each, x in zip(own, maps, free, strict=True)
        )
        np.testing.assert_allclose(log_prior, sum(terms))

    def value(piece, position, suffix=""):
        made = piece.traced.call.model
        name, member = made.form.components[position][0], made.indices.members[position]
        whole, plated = sites[name + suffix]["value"], sites[name]["value"].ndim == 2
        return (whole if suffix else whole.T)[member] if plated else whole

    paths = [value(piece, 0) for piece in traced.shared]
    for piece, (cohort, place) in zip(traced.series, traced.places, strict=True):
        member, layout = panel.cohorts[cohort].at(place), piece.traced.layout
        system = member.given(paths)
        eta, (values, size, dispersion) = system.data.offset, system.data.observed
        loaded = {link.part: member.column(link) for link in member.links if link.part is not None}
        for position, part in enumerate(layout.parts):
            if position in loaded:
                column = system.matrices.design[:, loaded[position]]
                eta = eta + column * value(piece, position, "_initial")
            elif part.volatility:
                size = size * value(piece, position)
            elif part.name != NOTHING:
                eta = eta + system.matrices.gains[position] * value(piece, position)
        elements = iter(piece.traced.call.model.indices.elements)
        if layout.noise:
            size = size * np.ravel(sites[layout.noise]["value"])[next(elements)]
        if layout.dispersion:
            drawn = np.ravel(sites[layout.dispersion[0]]["value"])[next(elements)]
            dispersion = dispersion * drawn ** layout.dispersion[1]
        total += (
            layout.family.distribution(eta, size, dispersion).log_prob(values)[system.seen].sum()
        )
    observed = {piece.traced.layout.observed for piece in traced.series}
    assert np.isfinite(total)
    np.testing.assert_allclose(total, sum(log_likelihood(sites[name]) for name in observed), 1e-8)


@pytest.mark.parametrize("name", EACH)
def test_the_panel_has_the_density_of_the_model(name):
    with pytest.raises(SeveralSeries, match=r"smss\.fit"):
        trace_model(Call(*WAYS[name], {}))
    check_density(way(name), *WAYS[name])


def test_the_engine_gets_each_series_noise_and_one_common_rate():
    traced = way("plated")
    assert traced.own is None
    assert [(x.name, x.axis) for x in traced.series] == [(k, "region") for k in "abc"]
    (cohort,) = traced.panel.cohorts
    assert cohort.pools.tolist() == [[0]] * N
    assert cohort.layout.pool_of.tolist() == [-1, 0, 0]
    assert [group.relative for group in cohort.layout.groups] == [False, False, True]
    np.testing.assert_allclose(cohort.system.priors.noise.hyper_rate, [1, 1 / 4, 1 / 9])


@pytest.mark.parametrize(("name", "number"), [("plated", 1), ("two_sites", 0)])
def test_a_piece_is_what_the_reader_of_one_series_makes_of_its_model(name, number):
    piece = way(name).series[number].traced
    again = trace_model(piece.call, written=False)
    assert again.layout == piece.layout
    for pair in zip(*map(jax.tree.leaves, (again.system, piece.system)), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12)


def test_a_long_table_is_put_back_on_its_grid_with_its_names_and_dates():
    traced = way("long_shared")
    for name, piece in zip(WIDE, traced.series, strict=True):
        assert piece.name == name
        assert piece.traced.call.args[0].equals(DATES)
        np.testing.assert_array_equal(piece.traced.record.sites["y"].value, WIDE[name])


def test_a_long_table_without_a_key_is_split_by_its_components():
    def model(y):
        with plate("region", N):
            level = walk("level")
        known = np.where(TIME > 5, 1.0, 0.0) * walk("late")[TIME]
        sample("y", dist.Normal(level[TIME, REGION] + known, 1.0), obs=y)

    traced = read(model, values := LONG.value.to_numpy())
    assert [x.name for x in (*traced.series, *traced.shared)] == ["y[0]", "y[1]", "y[2]", "late"]
    check_density(traced, model, [values])


def test_a_quarterly_average_has_three_lags():
    member = way("mixed").member(1)
    assert member.times.tolist() == list(range(2, T, 3))
    np.testing.assert_allclose(member.weights, np.full((1, T // 3, 3), 1 / 3))


def test_conditions_on_components_hold_and_a_rate_may_belong_to_a_series():
    def model():
        with plate("region", N):
            rate = sample("rate", dist.Beta(np.arange(1.0, 4), 2.0))
            mean = walk("level", initial=smss.SpikeSlab(1.0, rate))
        sample("y", dist.Normal(mean.T, 1.0), obs=Y.T)

    traced = read(handlers.condition(model, {"level_varies": np.array([1, 0, 1])}))
    (cohort,) = traced.panel.cohorts
    assert cohort.system.priors.probability[:, 1].tolist() == [1, 0, 1]
    assert cohort.pools.tolist() == [[0], [1], [2]]
    assert cohort.system.priors.pools[:, 0, 0].tolist() == [1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("use", ["mean", "shared scale", "other series", "clipped"])
def test_a_noise_that_does_anything_else_is_left_to_the_own_sites(use):
    def model():
        with plate("region", N):
            sigma = sample("sigma", HALF)
            mean = walk("level", scale=smss.SpikeSlab(sigma[::-1] if use == "other series" else 1))
        mean += walk("trend", scale=smss.SpikeSlab(sigma[0] if use == "shared scale" else 1))[
            :, None
        ]
        size = jnp.maximum(sigma, 0.01) if use == "clipped" else sigma
        sample("y", dist.Normal(mean + sigma * (use == "mean"), size), obs=Y)

    assert read(model).own.shapes == (("sigma", (N,)),)


@pytest.mark.slow
def test_own_sites_reach_the_priors_of_each_series():
    traced = way("hyperprior")
    panel, _ = traced.own.panel(np.log([0.7, 3.0]))
    (cohort,) = panel.cohorts
    np.testing.assert_allclose(cohort.system.priors.scale, [[2, 2, 0.7, 0.3]] * N)


@pytest.mark.slow
def test_each_factor_flips_with_its_own_column_of_loadings():
    assert way("factors").own.mirrors == ((0, (0, 2, 4)), (1, (3, 5)))
    assert way("long_shared").own.mirrors == ()


@pytest.mark.slow
def test_where_nothing_is_observed_correlated_series_have_their_marginal_noise():
    traced = way("correlated")
    values = traced.own.values(traced.own.start)
    (group,) = traced.correlated
    assert group.series == (0, 1, 2)
    np.testing.assert_allclose(
        group.correlation(traced.own.start)[9], values["root"] @ values["root"].T
    )
    for piece, sigma in zip(traced.series, values["sigma"], strict=True):
        np.testing.assert_allclose(piece.traced.record.sites["y"].fn.scale[9], sigma)


def observe(mean, y=Y, sigma=1.0):
    sample("y", dist.Normal(mean, sigma), obs=y)


def each(make=walk, name="level", **given):
    with plate("region", N):
        return make(name, **given)


def loaded(common, name="loading"):
    return each(smss.loading, name, common=common, initial=MAYBE)


def free(prior=START):
    return sample("loadings", prior.expand([N]).to_event(1))


def masked():
    with handlers.mask(mask=False):
        return each()


def two_lengths():
    observe(walk("a")[:, None] + walk("b", T // 2).repeat(2)[:, None])


REPEATED = np.append(np.arange(len(TIME)), 0)
FLAT = smss.Flat()
REFUSED = {
    "Categorical": lambda: sample("y", dist.Categorical(logits=each()), obs=np.zeros(T, int)),
    "Fractional prior": lambda: observe(each(scale=smss.Fractional(0.01))),
    "Series cannot share one": lambda: observe(each(), sigma=smss.volatility("h", T)[:, None]),
    "'k' is discrete": lambda: observe(each() * sample("k", dist.Bernoulli(0.5))),
    "no components": lambda: observe(free()),
    "'trend' are not identified.*its scale": lambda: observe(loaded(walk("trend", initial=None))),
    "'trend' are not identified.*Flat": lambda: observe(loaded(walk("trend", T, FLAT, 1.0))),
    "'f' and 'g' .* rotation": lambda: observe(loaded(factor("f")) + loaded(factor("g"), "other")),
    r"Flat initial values of \['trend'\]": lambda: observe(
        each(initial=FLAT) + walk("trend", initial=FLAT)[:, None]
    ),
    "not linear in 'level' and 'trend'": lambda: observe(each() * walk("trend")[:, None]),
    "not linear in 'level'\\.": lambda: observe(each().clip(-1e3) + walk("trend")[:, None]),
    "scale of 'y' depends": lambda: observe(mean := each(), sigma=jnp.exp(mean)),
    "'z' depends on the components but has no data": lambda: sample("z", dist.Normal(each())),
    "use smss.loading": lambda: observe(
        each(smss.regression, regressors=factor(), initial=MAYBE, scale=None)
    ),
    "one shared component": lambda: observe(loaded(factor("f") + factor("g"))),
    "plus known values": lambda: observe(loaded(factor() + 1)),
    "mask or scale": lambda: observe(masked()),
    r"lengths \[24, 12\]": two_lengths,
    "Give them a size": lambda: observe(each() + smss.breaks("shifts", T)[:, None]),
    r"series 'y\[1\]': All values": lambda: observe(each(), Y * [1, np.nan, 1]),
    r"series 'y\[2\]'.*fractional": lambda: sample(
        "y", dist.Poisson(jnp.exp(each())), obs=COUNTS + np.array([0, 0, 0.5])
    ),
    "row 0 of column 1 is not finite": lambda: observe(each() + WIDE.to_numpy()),
    r"has shape \(24,\) and its distribution \(24, 3\)": lambda: observe(each(), Y[:, 0]),
    r"rows 0 and \d+ of 'y' are both time": lambda: long_table(
        TIME[REPEATED], REGION[REPEATED], LONG.value.to_numpy()[REPEATED]
    ),
    r"'level\[2\]' enters no observed series": lambda: observe(each()[:, :2], Y[:, :2]),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals(words):
    with pytest.raises(ValueError, match=words):
        read(REFUSED[words])


@pytest.mark.slow
@pytest.mark.parametrize(
    "loadings", [free, lambda: free(HALF), lambda: jnp.exp(free())], ids=["normal", "half", "log"]
)
def test_own_loadings_and_an_unknown_scale_are_refused(loadings):
    with pytest.raises(ValueError, match="so is its scale"):
        read(lambda: observe(walk("trend")[:, None] * loadings()))


@pytest.mark.slow
def test_loadings_that_sum_to_one_fix_the_scale():
    traced = read(lambda: observe(walk("trend")[:, None] * jax.nn.softmax(free())))
    assert traced.own.mirrors == ()


def test_evidence_says_that_it_reads_one_series():
    with pytest.raises(ValueError, match=r"model of several series.*give a model of one series"):
        smss.evidence(WAYS["two_sites"][0], *WAYS["two_sites"][1])
