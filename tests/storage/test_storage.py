"""Saved results, checkpoints and interruptions."""

import datetime
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from series import COAL, QUICK

import smss_jax as smss
from smss_jax.inference.independence.effort import BURN_IN
from smss_jax.runtime import running
from smss_jax.storage import checkpoint, netcdf
from smss_jax.storage.values import decode, encode

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
NAMES = ["<script>", "=SUM(A1)", "a/b", "$x$"]
X = pd.DataFrame(np.random.default_rng(0).normal(size=(96, 4)), columns=NAMES)
X = X.set_axis(pd.period_range("1960", periods=96, freq="Q"))
KEPT = Path(__file__).parent / "saved"


def level(y, unit=0.1):
    path = smss.level("a/b", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(unit))
    numpyro.sample("y", dist.Normal(path, smss.noise("<script>", 0.1)), obs=y)


def conjugate_level(y, unit):
    """Both samplers take this one."""
    sigma = smss.noise("sigma", 0.1)
    path = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(unit * sigma))
    numpyro.sample("y", dist.Normal(path, sigma), obs=y)


@pytest.fixture(scope="module")
def own():
    return smss.fit(level, COAL, unit=0.2, **QUICK)


def tables(result):
    return [
        result.summary(),
        *(each.to_csv() for each in (result.components(), result.forecast(4))),
    ]


@pytest.mark.slow
@pytest.mark.ci
def test_a_search_is_the_same_in_a_new_process(tmp_path):
    y = np.exp(COAL).to_period().drop(pd.Period("1970Q1"))
    options = {"regressors": X, "interventions": {"a/b": datetime.date(1974, 2, 1)}, "log": True}
    result = smss.search(y, **options, **QUICK)
    y[:] = 1
    result.save(path := tmp_path / "résult.nc")
    code = (
        "import json, sys, smss_jax as smss; r = smss.load(sys.argv[1]); "
        "print(json.dumps([r.summary(), r.components().to_csv(), r.forecast(4).to_csv()]))"
    )
    printed = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    assert json.loads(printed.stdout) == tables(result)
    posterior = smss.load(path).idata.posterior
    assert list(posterior["regression_initial_dim"]) == NAMES
    assert posterior.equals(result.idata.posterior)
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as plain:
        np.testing.assert_array_equal(plain["sigma"], posterior["sigma"])
    page = result._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_a_users_model_is_passed_in_again(own, tmp_path):
    own.save(path := tmp_path / "own.nc")
    assert smss.load(path).summary() == own.summary()
    with pytest.raises(ValueError, match=r"smss.load\(path, model\)"):
        smss.load(path).forecast(1)
    assert tables(smss.load(path, level)) == tables(smss.load(path, level, COAL)) == tables(own)
    with pytest.raises(ValueError, match="other data"):
        smss.load(path, level, COAL + 1)
    with pytest.raises(ValueError, match="not the model that was saved"):
        smss.load(path, numpyro.handlers.scope(level, "other"))


def test_a_result_that_is_opened_without_its_model_is_saved_with_its_arguments(own, tmp_path):
    own.save(first := tmp_path / "first.nc")
    smss.load(first).save(second := tmp_path / "second.nc")
    with pytest.raises(ValueError, match=r"smss.load\(path, model\)"):
        smss.load(second).update([5.0])
    assert tables(smss.load(second, level)) == tables(own)


@pytest.mark.parametrize("name", ["tvp_1", "system_1", "panel_2"])
def test_an_update_says_that_the_file_lacks_a_prior(name, tmp_path):
    path = shutil.copy(KEPT / f"{name}.nc", tmp_path)
    with h5netcdf.File(path, "a") as file:
        document = json.loads(file.attrs["document"])
        for saved in document.get("results") or [document["panel"]]:
            del saved["arguments"]
        file.attrs["document"] = json.dumps(document)
    result = smss.load(path)
    assert result.summary()
    with pytest.raises(ValueError, match="a prior that could not be saved"):
        result.update([0.0])


def test_arguments_that_cannot_be_saved_are_asked_for(tmp_path):
    def model(y, transform):
        level(transform(y))

    result = smss.fit(model, COAL, np.abs, **QUICK)
    with pytest.warns(UserWarning, match="not the model's arguments"):
        result.save(path := tmp_path / "own.nc")
    with pytest.raises(ValueError, match=r"model, \*args"):
        smss.load(path, model)
    assert tables(smss.load(path, model, COAL, np.abs)) == tables(result)


def test_a_failed_save_leaves_the_old_file_whole(own, tmp_path, monkeypatch):
    own.save(path := tmp_path / "own.nc")
    before, array = path.read_bytes(), netcdf.Writer.array

    def disk_full(self, values, group="arrays", *rest):
        if group == "states":
            raise OSError("No space left on device")
        return array(self, values, group, *rest)

    monkeypatch.setattr(netcdf.Writer, "array", disk_full)
    with pytest.raises(OSError, match="No space"):
        own.save(path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["own.nc"]
    with pytest.raises(FileNotFoundError, match="folder"):
        own.save(tmp_path / "absent" / "own.nc")


def test_other_files_are_refused(own, tmp_path):
    own.save(path := tmp_path / "own.nc")
    with h5netcdf.File(path, "a") as file:
        file.attrs["smss_jax_format_version"] = netcdf.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=f"format version {netcdf.FORMAT_VERSION + 1}"):
        smss.load(path)
    for content in (path.read_bytes()[:5000], b"date,value\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="no saved result"):
            smss.load(path)


@pytest.mark.parametrize("name", ["search", "tvp", "system"])
def test_files_of_format_version_1_always_open(name):
    """These files were written by a release. Never write them again."""
    result, expected = smss.load(KEPT / f"{name}_1.nc"), json.loads((KEPT / "1.json").read_text())
    table = result.covariance() if name == "system" else result.components()
    np.testing.assert_allclose(table.to_numpy().sum(0), expected[name]["sums"], rtol=1e-9)
    assert expected[name]["line"] in result.summary()
    # Random streams may change with NumPy, so the forecast is held to its place only.
    forecast = result.forecast(1).to_numpy().reshape(-1, 3)
    for (mean, *_), (_, lower, upper) in zip(forecast, expected[name]["forecast"], strict=True):
        assert lower < mean < upper


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", ["search", "tvp", "hours"])
def test_files_of_format_version_1_take_an_update(name, tmp_path):
    old = smss.load(KEPT / f"{name}_1.nc")
    ahead = old.forecast(1, quantiles=[0.5])
    new = old.update([round(ahead[0.5].iloc[0])], progress_bar=False)
    assert not new.surprises()["surprising"].item()
    assert list(new.components().index) == [*old.components().index, ahead.index[0]]
    new.save(tmp_path / "new.nc")
    again, future = smss.load(tmp_path / "new.nc"), {"regressors": [[0.0]]} if name == "tvp" else {}
    pd.testing.assert_frame_equal(again.forecast(1, **future), new.forecast(1, **future))


@pytest.mark.slow
@pytest.mark.ci
def test_a_system_of_format_version_1_takes_an_update(tmp_path):
    old = smss.load(KEPT / "system_1.nc")
    with pytest.raises(TypeError, match="'lags' is no option of a run"):
        old.update([[0.0, 0.0]], lags=2)
    new = old.update([0.0, 50.0])
    assert new.surprises()["surprising"].tolist() == [False, True]
    assert new.forecast(1).index[0] == old.forecast(2).index[1]
    new.save(tmp_path / "new.nc")
    pd.testing.assert_frame_equal(smss.load(tmp_path / "new.nc").surprises(), new.surprises())


def test_a_panel_of_format_version_2_always_opens():
    """It has a quarterly series beside two monthly ones, and an intervention."""
    result = smss.load(KEPT / "panel_2.nc")
    expected = json.loads((KEPT / "panel_2.json").read_text())
    np.testing.assert_allclose(result.components().sum(), expected["sums"], rtol=1e-9)
    np.testing.assert_allclose(result.sharing, expected["sharing"], rtol=1e-9)
    for name, (_, lower, upper) in expected["forecast"].items():
        assert lower < result.forecast(3)[name].dropna()["mean"].iloc[0] < upper


def test_a_file_of_format_version_3_always_opens():
    """It has square roots, closed Sundays, falling harmonics, passing swings and an outlier."""
    result, expected = smss.load(KEPT / "days_3.nc"), json.loads((KEPT / "days_3.json").read_text())
    assert result.inclusion["probability"].to_dict() == pytest.approx(expected["inclusion"])
    np.testing.assert_allclose(result.components().to_numpy().sum(0), expected["sums"], rtol=1e-9)
    assert result.outliers()["time"].astype(str).tolist() == expected["outliers"]
    forecast = result.forecast(7)["mean"]
    assert forecast[forecast.index.day_of_week == 6].item() == 0
    assert (expected["lower"] <= forecast.to_numpy()).all()
    assert (forecast.to_numpy() <= expected["upper"]).all()


BEFORE_THEY_EXISTED = {
    "breaks": False,
    "max_events": 40,
    "trend": "linear",
    "season_duration": None,
    "leap_year": False,
    "holiday_window": None,
    "recurring": (),
    "dated_at": None,
    "edition": 2,
    "stationary": False,
    "passing": False,
    "noise_by_size": False,
    "outliers": False,
    "unusual_days": False,
    "power": None,
    "shift": 0.0,
    "overdispersion": False,
    "closed": False,
    "past_drift": False,
}
"""The model that a file has if it is older than an argument. Add to these, and change none."""


@pytest.mark.parametrize("path", sorted(KEPT.glob("*.nc")), ids=lambda path: path.stem)
def test_a_file_keeps_its_model_when_arguments_are_added(path):
    with netcdf.opened(path, "saved result") as file:
        saved = file.document.get("panel") or file.document["results"][0]
    in_file = dict(saved["arguments"]["items"])
    result = smss.load(path)
    result = next(iter(result.equations.values())) if path.stem == "system_1" else result
    arguments = result._model.request.arguments.by_name()
    assert in_file.keys() <= arguments.keys()
    later = {name: value for name, value in arguments.items() if name not in in_file}
    assert later == {name: BEFORE_THEY_EXISTED[name] for name in later}


def no_longer_known(*_, **__):
    raise NotImplementedError


@pytest.mark.parametrize("version", [1, 2])
def test_saved_opening_hours_keep_their_calendar(version, monkeypatch):
    """Version 1 forecasts closed hours, as it was fitted. Version 2 holds its holidays' days."""
    if version == 2:
        monkeypatch.setattr("holidays.country_holidays", no_longer_known)
    result = smss.load(KEPT / f"hours_{version}.nc")
    expected = json.loads((KEPT / f"hours_{version}.json").read_text())
    np.testing.assert_allclose(result.components().to_numpy().sum(0), expected["sums"], rtol=1e-9)
    forecast, (_, lower, upper) = result.forecast(1), expected["forecast"]
    assert str(forecast.index[0]) == expected["next"]
    assert lower < forecast["mean"].iloc[0] < upper


VALUES = [
    [None, True, 3, 0.1, float("inf"), "té\x00xt", (1, "a"), {("a", 1): {2}}],
    np.array([[True, False]]),
    np.array(["a", "b"]).astype(object),
    np.zeros((0, 3)),
    np.array(2.5),
    pd.date_range("2020-03-28", periods=3, tz="Europe/Rome", name="when"),
    pd.date_range("2020", periods=3, freq="QS-FEB"),
    pd.bdate_range("2020", periods=9, freq="C", weekmask="Sun Mon Tue", holidays=["2020-01-06"]),
    pd.to_datetime(["2020-01-01T00:00+05:30"]),
    pd.period_range("2020", periods=3, freq="W"),
    pd.to_timedelta([1, 2], "h"),
    pd.Index([("a", 1), "b", 3], tupleize_cols=False),
    pd.MultiIndex.from_product([["a"], [1, 2]], names=["x", None]),
    pd.Series([1, None], ["a", "b"], "Int64", name=("x", 1)),
    pd.Series(["rain", None, "sun"], dtype="category"),
    pd.DataFrame({"a/b": [1.5, np.nan], 3: ["x", None], "c": [True, False]}),
    [pd.Timestamp("2020-01-01 12:00"), pd.Period("2020Q1"), datetime.date(2020, 1, 2)],
    smss.Fractional(1e-4),
    smss.TripleGamma(),
    smss.DoubleGamma(shape=dist.Uniform(0.1, 0.4), scale=np.ones(2)),
    dist.InverseGamma(2.0, 3.0),
]


def spelt(value):
    if isinstance(value, dist.Distribution):
        return type(value), float(value.log_prob(0.3))
    if hasattr(value, "hyperparameters"):
        return type(value), {key: spelt(each) for key, each in vars(value).items()}
    return repr(value), str(getattr(value, "dtypes", ""))


def test_draws_that_are_mostly_zero_take_little_room(tmp_path):
    draws = np.random.default_rng(0).normal(size=(4, 500, 300)).clip(2.5) - 2.5
    with netcdf.writing(path := tmp_path / "v.nc", "test") as file:
        file.document["value"] = file.array(draws)
    with netcdf.opened(path, "test") as file:
        np.testing.assert_array_equal(file.array(file.document["value"]), draws)
    assert path.stat().st_size < draws.nbytes / 20


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_values_come_back_as_they_were(value, tmp_path):
    with netcdf.writing(tmp_path / "v.nc", "test") as file:
        file.document["value"] = encode(file, value)
    with netcdf.opened(tmp_path / "v.nc", "test") as file:
        assert spelt(decode(file, file.document["value"])) == spelt(value)


@pytest.fixture
def stop_after(monkeypatch, sampler):
    """Press Ctrl-C, or kill the run, once it has made a number of draws."""
    update = running.tqdm.update
    warmup = QUICK["num_warmup"] if sampler == "gibbs" else BURN_IN

    def arrange(draws, error=KeyboardInterrupt):
        seen = []

        def counting(bar, count):
            seen.append(count)
            if sum(seen) >= warmup + draws:
                monkeypatch.setattr(running.tqdm, "update", update)
                raise error

        monkeypatch.setattr(running.tqdm, "update", counting)

    return arrange


def same_draws(one, other, count=None):
    for name, values in one.idata.posterior.items():
        np.testing.assert_array_equal(values, other.idata.posterior[name][:, :count])


def test_ctrl_c_gives_the_draws_so_far_and_a_checkpoint_continues(tmp_path, stop_after):
    own = smss.fit(conjugate_level, COAL, unit=0.2, **QUICK)
    options = {"unit": 0.2, "checkpoint": tmp_path / "run.nc", **QUICK}
    stop_after(-20)
    with pytest.raises(smss.Interrupted) as stop:
        smss.fit(conjugate_level, COAL, **options)
    assert stop.value.result is None
    stop_after(250)
    with pytest.raises(smss.Interrupted, match="after 250 draws") as stop:
        smss.fit(conjugate_level, COAL, **options)
    same_draws(stop.value.result, own, 250)
    assert len(stop.value.result.forecast(2)) == 2
    same_draws(smss.fit(conjugate_level, COAL, **options), own)
    same_draws(own, smss.fit(conjugate_level, COAL, **options | {"num_samples": 600}), 500)
    for changes in ({"seed": 1}, {"unit": 0.3}):
        with pytest.raises(ValueError, match="belongs to another"):
            smss.fit(conjugate_level, COAL, **options | changes)


def test_a_killed_run_continues_from_its_last_checkpoint(tmp_path, stop_after, monkeypatch):
    own = smss.fit(conjugate_level, COAL, unit=0.2, **QUICK)
    monkeypatch.setattr(checkpoint.Checkpoint, "due", True)
    options = {"unit": 0.2, "checkpoint": tmp_path / "run.nc", **QUICK}
    stop_after(250, SystemExit)
    with pytest.raises(SystemExit):
        smss.fit(conjugate_level, COAL, **options)
    with netcdf.opened(tmp_path / "run.nc", "checkpoint") as file:
        assert file.document["done"] == 250
    same_draws(smss.fit(conjugate_level, COAL, **options), own)


def test_a_checkpoint_never_overwrites_another_file(own, tmp_path):
    own.save(path := tmp_path / "own.nc")
    with pytest.raises(ValueError, match="no checkpoint of smss-jax, but a saved result"):
        smss.fit(level, COAL, checkpoint=path, **QUICK)
