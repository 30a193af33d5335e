"""What each picture draws, against the result's tables."""

import io
import warnings
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from series import COAL, QUICK, nile

import smss_jax as smss
from smss_jax import plots
from smss_jax.plots import checks, selection, timeline

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
matplotlib.use("Agg")
NAMES = ["<script>", "=SUM(A1)", "a/b", "$x$", r"$\bad{$", "_hidden"]


def saved(name):
    return smss.load(Path(__file__).parents[1] / f"storage/saved/{name}_1.nc")


@pytest.fixture(scope="module")
def search():
    """Of logs, with an intervention."""
    return saved("search")


@pytest.fixture(scope="module")
def counts():
    """A tvp of a negative binomial."""
    return saved("tvp")


@pytest.fixture(scope="module")
def system():
    return saved("system")


def panels(figure):
    return {ax.get_title("left"): ax for ax in figure.axes}


def edges(area, x):
    """The lower and upper edge of a band at each time."""
    points = np.concatenate([path.vertices for path in area.get_paths()])
    places = date2num(x) if x.dtype.kind == "M" else x
    return np.array([[f(points[points[:, 0] == at, 1]) for f in (min, max)] for at in places])


def assert_band(ax, table, line=0, centre="mean"):
    x, mean = ax.lines[line].get_data()
    index = table.index
    expected = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    np.testing.assert_array_equal(x, expected)
    assert_allclose(mean, table[centre])
    assert_allclose(edges(ax.collections[0], x), table[["lower", "upper"]])


def shown(figure):
    """Every text, once the figure is drawn. None with a dollar may be read as mathematics."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(io.BytesIO(), format="png", dpi=40)
    texts = figure.findobj(Text)
    assert not [each for each in texts if "$" in each.get_text() and each.get_parse_math()]
    return [each.get_text() for each in texts]


def test_components_of_logs_are_in_the_units_of_the_series(search):
    found, table = panels(plots.components(search, interval=0.8)), search.components(0.8)
    assert list(found) == ["data (with fitted mean)", "trend", "seasonal (factor)", "law (factor)"]
    assert_band(found["data (with fitted mean)"], search.fitted(0.8))
    assert_allclose(found["data (with fitted mean)"].lines[1].get_ydata(), np.exp(COAL[:16]))
    assert_band(found["seasonal (factor)"], table["seasonal"])
    posterior = search.idata.posterior
    trend = np.exp(posterior["level"] + posterior["slope"]).mean(["chain", "draw"])
    assert_allclose(found["trend"].lines[0].get_ydata(), trend)
    assert_band(
        panels(plots.components(search, "slope", interval=0.8))["slope (factor)"], table.slope
    )


def test_a_component_that_is_nearly_absent_looks_flat(search):
    ax = plots.components(search, "law", interval=0.1).axes[1]
    swing = np.ptp(np.log(search.components()["signal"]["mean"]))
    assert np.ptp(np.log(ax.lines[0].get_ydata())) < swing / 50
    assert np.ptp(np.log(ax.get_ylim())) > swing / 6


def test_components_and_coefficients_of_counts(counts):
    found = panels(plots.components(counts))
    assert_band(found["data (with fitted rate)"], counts.fitted())
    assert_band(found["beta (log)"], counts.components()["beta"])
    figure = plots.coefficients(counts, interval=0.5)
    for name, verdict in counts.verdicts()["verdict"].items():
        assert_band(panels(figure)[f"{name} ({verdict})"], counts.coefficients(0.5)[name])
    assert {"posterior mean, on the log scale", "50% interval"} <= set(shown(figure))


def test_inclusion(search):
    present, varies = plots.inclusion(search).axes
    rows = [label.get_text() for label in present.get_yticklabels()]
    drawn = {
        f"{rows[round(bar.get_center()[1])]}_{kind}": bar.get_width()
        for ax, kind in ((present, "present"), (varies, "varies"))
        for bar in ax.patches
    }
    assert drawn == pytest.approx(dict(search.inclusion["probability"]))


def test_models(search):
    (top, bottom), best = plots.models(search, 4).axes, search.models.head(4)
    assert_allclose([bar.get_height() for bar in top.patches], best["probability"])
    rows = [label.get_text() for label in bottom.get_yticklabels()]
    drawn = {(int(x) - 1, rows[int(y)]) for x, y in bottom.collections[0].get_offsets()}
    assert drawn == {(rank, name) for rank in range(4) for name in rows if best[name][rank]}
    assert rows == list(search.inclusion.index)


def test_scales_show_the_probability_of_zero_and_the_rest_as_a_density(search):
    for name, ax in panels(plots.scales(search)).items():
        varies = search.inclusion["probability"][f"{name}_varies"]
        assert ax.texts[0].get_text() == f"{1 - varies:.2f}"
        x, y = ax.collections[0].get_paths()[0].vertices.T
        assert abs(np.trapezoid(y, x)) == pytest.approx(varies, rel=0.05)


@pytest.mark.parametrize("centre", [0, 3])
def test_the_density_of_a_scale_has_one_hump_or_two(centre):
    x, density = selection._density(stats.norm.ppf(np.arange(0.5, 40_000) / 40_000, centre))
    assert_allclose(
        density, (stats.norm.pdf(x, centre) + stats.norm.pdf(x, -centre)) / 2, atol=0.01
    )


def test_forecast(search):
    (ax,) = plots.forecast(search, 3, interval=0.9, history=5, seed=2).axes
    assert_allclose(ax.lines[0].get_ydata(), np.exp(COAL[11:16]))
    assert_band(ax, search.forecast(3, interval=0.9, quantiles=[0.5], seed=2), 1, 0.5)
    inner = search.forecast(3, interval=0.5, seed=2)[["lower", "upper"]]
    assert_allclose(edges(ax.collections[2], ax.lines[1].get_xdata()), inner)


def test_volatility_and_covariance_of_a_system(system):
    for name, ax in panels(plots.volatility(system)).items():
        assert_band(ax, system.equations[name].components()["volatility"], line=1)
    for table in (system.covariance, system.correlation):
        ax = plots.covariance(system, "1962-04", correlation=table == system.correlation).axes[0]
        assert_allclose(ax.images[0].get_array(), table("1962-04"))
        assert ax.get_title("left") == f"{table.__name__} at 1962-04-01"


def test_scores_add_up_over_the_common_times_and_keep_names_as_text():
    scores = np.random.default_rng(0).normal(size=(len(NAMES), 8))
    tables = {k: pd.DataFrame({"score": own}) for k, own in zip(NAMES, scores, strict=True)}
    tables["a/b"] = tables["a/b"].iloc[2:]
    figure, sums = plots.scores(tables), scores[:, 2:].cumsum(1)
    for ax, expected in zip(figure.axes, [sums, sums - sums[0]], strict=True):
        assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert set(NAMES) <= set(shown(figure))


def test_autocorrelations_skip_gaps():
    correlations, errors = checks._autocorrelations(np.array([1, -1, np.nan, -1, 1]), [1, 2, 3])
    assert_allclose(correlations, [-2 / 4, 1 / 4, -2 / 4])
    assert_allclose(errors, np.sqrt([2, 1, 2]) / 4)


@pytest.mark.parametrize(
    ("index", "label"),
    [
        (pd.period_range("1960", periods=80, freq="Q"), "1970"),
        (pd.date_range("1960", periods=240, freq="ME", tz="Asia/Tokyo"), "1970"),
        (pd.RangeIndex(1871, 1971), "1900"),
        (pd.RangeIndex(10**6, 10**6 + 9), "1000004"),
        (pd.Index(NAMES), "$x$"),
    ],
)
def test_the_time_axis_has_the_labels_of_the_index(index, label):
    assert label in shown(plots.scores({"a": pd.DataFrame({"score": 1.0}, index)}))


def test_a_value_between_gaps_is_a_dot():
    ax = plots.scores({"a": pd.DataFrame({"score": [1.0]})}).axes[0]
    line = timeline.curve(ax, np.arange(6), [1, 2, np.nan, 3, np.nan, np.nan])
    assert np.flatnonzero(line.get_markevery()).tolist() == [3]


def test_pictures_leave_pyplot_alone_and_show_in_a_notebook(search):
    before = dict(matplotlib.rcParams), pyplot.get_fignums()
    assert plots.inclusion(search)._repr_png_().startswith(b"\x89PNG")
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == before


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_show_hands_the_figure_to_pyplot(search):
    (figure := plots.inclusion(search)).show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_a_picture_that_does_not_apply_says_what_would(search, counts, system):
    for draw, arguments, error, message in [
        (plots.coefficients, [search], ValueError, "no regression"),
        (plots.volatility, [search], ValueError, "volatility=True"),
        (plots.inclusion, [counts], ValueError, "no indicators"),
        (plots.components, [search, "season"], ValueError, "some of the components.*'seasonal'"),
        (plots.models, [search, 0], ValueError, "from 1 to 50"),
        (plots.components, [system], TypeError, "one of its `equations`"),
        (plots.covariance, [search], TypeError, "cholesky_sv"),
        (plots.backtest, [search], TypeError, r"result.backtest\(steps\)"),
        (plots.scores, [search], TypeError, "scores by name"),
    ]:
        with pytest.raises(error, match=message):
            draw(*arguments)


def test_arviz_summarises_and_draws(search):
    names, idata = ["sigma", "level_scale", "level_varies"], search.idata
    means = az.summary(idata, var_names=names, kind="stats", round_to="none")["mean"]
    assert means["level_varies"] == pytest.approx(search.inclusion["probability"]["level_varies"])
    draws = idata.posterior["sigma"].to_numpy()
    az.plot_trace(idata, var_names=["sigma"])
    traced = [line.get_ydata() for ax in pyplot.gcf().axes for line in ax.lines]
    assert all(any(np.array_equal(chain, each) for each in traced) for chain in draws)
    (az.plot_posterior if az.__version__.startswith("0.") else az.plot_dist)(
        idata, var_names="sigma"
    )
    x = max((line.get_xdata() for line in pyplot.gca().lines), key=np.size)
    assert_allclose([x.min(), x.max()], [draws.min(), draws.max()], atol=np.ptp(draws) / 10)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", ["search", "tvp"])
def test_arviz_takes_every_parameter(name):
    idata = saved(name).idata
    names = [k for k, values in idata.posterior.data_vars.items() if values.size < 100]
    assert len(az.summary(idata)) == sum(v[0, 0].size for v in idata.posterior.data_vars.values())
    posterior = az.plot_posterior if az.__version__.startswith("0.") else az.plot_dist
    for draw in (az.plot_trace, posterior):
        draw(idata, var_names=names)
        drawn = " ".join(each.get_text() for each in pyplot.gcf().findobj(Text))
        assert [each for each in names if each not in drawn] == []
        pyplot.close("all")


def test_impulse_responses_with_unit_shocks_and_draws(system):
    first, second = list(system.equations)[:2]
    table = system.impulse_responses(4, unit=True, interval=0.8)
    paths = system.impulse_responses(4, unit=True, draws=True)
    assert (paths[first][first].iloc[0] == 1).all()
    np.testing.assert_allclose(
        paths[first][second].quantile(0.9, axis=1), table[first][second]["upper"]
    )
    usual = system.impulse_responses(4, draws=True)[first]
    np.testing.assert_allclose(usual[second] / usual[first].iloc[0], paths[first][second])
    (ax,) = plots.impulse_responses(
        system, 4, shocks=first, responses=second, unit=True, interval=0.8
    ).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table[first][second]["median"])


@pytest.mark.slow
def test_the_forecast_of_a_system(system):
    for name, ax in panels(plots.forecast(system, 3)).items():
        assert_band(ax, system.forecast(3, quantiles=[0.5])[name], line=1, centre=0.5)


@pytest.fixture(scope="module")
def gappy():
    y = COAL.to_period("Q")
    y.iloc[[0, 30, 31, 33]] = np.nan
    return y, smss.search(y, **QUICK)


@pytest.mark.slow
def test_gaps_have_a_fit_but_no_data_and_no_residual(gappy):
    y, result = gappy
    top = plots.components(result).axes[0]
    assert_band(top, result.fitted())
    assert_allclose(top.lines[1].get_ydata(), y)
    found, errors = panels(plots.residuals(result)), result.one_step()["residual"]
    assert_allclose(found["one-step residuals"].lines[0].get_ydata(), errors)
    assert_allclose(found["quantiles"].lines[1].get_ydata(), np.sort(errors.dropna()))
    centred = errors - errors.mean()
    expected = (centred * centred.shift(4)).sum() / (centred**2).sum()
    assert found["autocorrelation"].containers[0][3].get_height() == pytest.approx(expected)


@pytest.mark.slow
def test_impact(gappy):
    y, result = gappy
    found = result.impact("1981Q1")
    top, pointwise, cumulative = plots.impact(found, result, history=6).axes
    assert_allclose(top.lines[0].get_ydata(), y["1979Q3":])
    for ax, part in zip((top, pointwise, cumulative), found.medians, strict=True):
        table = found.table[part].assign(median=found.medians[part])
        assert_band(ax, table, int(ax is top), "median")


@pytest.mark.slow
def test_backtest(gappy):
    y, result = gappy
    found = result.backtest(3, origins=4, interval=0.5)
    top, errors, coverage = plots.backtest(found, 2).axes
    own = found.forecasts.xs(2, level="step")
    assert_allclose(top.lines[0].get_ydata(), y[-6:])
    np.testing.assert_array_equal(top.lines[1].get_xdata(), y.index[-5:-1].to_timestamp())
    assert_allclose(top.lines[1].get_ydata(), own["median"])
    assert_allclose(np.array(top.collections[0].get_segments())[..., 1], own[["lower", "upper"]])
    for ax, column in ((errors, "absolute_error"), (coverage, "coverage")):
        assert_allclose([bar.get_height() for bar in ax.patches], found.scores[column].iloc[:3])


@pytest.mark.slow
def test_37_coefficients_have_their_own_panels_and_names():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 36)), columns=[*NAMES, *(f"x{i}" for i in range(30))])
    result = smss.tvp(X["$x$"] + rng.normal(size=80), X, **QUICK)
    figure, table = plots.coefficients(result), result.coefficients()
    assert len(figure.axes) == 37
    for name, verdict in result.verdicts()["verdict"].items():
        assert_band(panels(figure)[f"{name} ({verdict})"], table[name])
    assert "$x$ (constant)" in shown(figure)
    assert {f"beta[{name}]" for name in X} <= set(shown(plots.scales(result)))


@pytest.mark.slow
def test_categories_have_a_panel_each():
    y = pd.Series(np.random.default_rng(0).choice(["a", "$b$", "c"], 40))
    result = smss.search(y, family="categorical", baseline="a", **QUICK)
    found, ahead = panels(plots.components(result)), panels(plots.forecast(result, 3))
    assert list(found)[3:] == ["$b$.trend (log odds)", "c.trend (log odds)"]
    for name in ("a", "$b$", "c"):
        assert_band(ax := found[f"{name} (with fitted probability)"], result.fitted()[name])
        assert_allclose(ax.lines[1].get_ydata(), y == name)
        table = result.forecast(3, quantiles=[0.5])[name]
        assert_band(ahead[f"{name} (probability)"], table, line=2, centre=0.5)
    assert "$b$.level" in shown(plots.inclusion(result))


@pytest.mark.slow
def test_a_mixture_posterior():
    def model(y):
        vague = dist.InverseGamma(0.01, 1e-5)
        level = smss.level("level", len(y), initial=smss.Flat(), scale=vague)
        numpyro.sample("y", dist.Normal(level, smss.noise("sigma", vague)), obs=y)

    posterior = smss.data_augmentation(model, nile(), progress_bar=False)
    assert_band(
        plots.hpd(posterior, "level", interval=0.8).axes[0], posterior.hpd("level", interval=0.8)
    )
    for name, ax in panels(plots.variances(posterior)).items():
        x, density = ax.lines[0].get_data()
        mean, sd = posterior.variances().loc[name, ["log_mean", "log_sd"]]
        # The panel leaves out at most a thousandth of each tail.
        assert np.trapezoid(density, x) == pytest.approx(1, abs=0.003)
        assert np.trapezoid(x * density, x) / np.trapezoid(density, x) == pytest.approx(
            mean, abs=0.02 * sd
        )
