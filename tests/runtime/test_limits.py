"""Limits of the process and of netCDF, and requests that exceed them."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from series import nile

import smss_jax as smss
from smss_jax.inference.model import Model
from smss_jax.inference.pointwise import pointwise
from smss_jax.posterior.inference_data import to_arviz
from smss_jax.runtime import budget, limits

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
GB = 10**9
V1 = "40 36 0:36 {root} {folder} rw,relatime shared:9 - cgroup cgroup rw,memory"
V2 = "46 36 0:42 {root} {folder} rw,relatime - cgroup2 cgroup2 rw,nsdelegate"


class Accepted(Exception):
    """A run has passed the check of its memory."""


def hours(count):
    index = pd.date_range("1990", periods=count, freq="h")
    return pd.Series(np.random.default_rng(0).normal(size=count), index)


@pytest.fixture
def container(monkeypatch):
    """Set a limit. A run that is accepted stops before its model is read."""

    def accept(_):
        raise Accepted

    def limit(size):
        found = limits.Limit("the container's limit", int(size), GB // 2)
        monkeypatch.setattr(budget, "tightest_limit", lambda: found)

    monkeypatch.setattr(Model, "traced", property(accept))
    monkeypatch.setattr(budget, "physical_memory", lambda: 64 * GB)
    monkeypatch.setattr(budget, "cores", lambda: 2)
    return limit


@pytest.mark.parametrize(
    ("mount", "root", "group", "files"),
    [
        (V2, "/", "0::/", {"memory.max": GB}),
        (V2, "/", "0::/job/step", {"job/memory.max": GB, "job/step/memory.max": "max"}),
        (V2, "/", "0::/job", {"job/memory.max": GB, "other/memory.max": GB // 2}),
        (V1, "/docker/a", "4:memory:/docker/a", {"memory.limit_in_bytes": GB}),
        (
            V1,
            "/",
            "5:cpu:/other\n4:memory:/job\n0::/",
            {"job/memory.limit_in_bytes": GB, "memory.limit_in_bytes": 2**63 - 4096},
        ),
    ],
)
def test_the_limit_of_a_control_group_counts(mount, root, group, files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    assert limits.tightest_limit().size > GB
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(mount.format(root=root, folder=tmp_path / "fs") + "\n")
    (tmp_path / "status").write_text("VmRSS:\t  900000 kB\nRssAnon:\t  500000 kB\n")
    for name, value in files.items():
        (path := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value}\n")
    assert limits.tightest_limit().free == GB - 500_000 * 1024


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("length", "size", "remedies"),
    [(100_000, 3 * GB, 3), (100_000, 6 * GB, 3), (999_000, GB, 2), (20_000, 2 * GB, 3)],
)
def test_a_long_series_is_refused_unread_and_each_remedy_works(length, size, remedies, container):
    container(size)
    y = hours(length)
    with pytest.raises(MemoryError, match=r"need (about|up to) [\d.]+ GB.*container") as refusal:
        smss.search(y)
    advice = str(refusal.value).replace(",", "").split("To make it fit")[1].split(";")
    assert len(advice) == remedies
    for each in advice:
        rows, raised = re.search(r"last (\d+)", each), re.search(r"limit to ([\d.]+)", each)
        options = {name: int(value) for name, value in re.findall(r"(num_\w+) to (\d+)", each)}
        container(float(raised[1]) * GB if raised else size)
        with pytest.raises(Accepted):
            smss.search(y[-int(rows[1]) :] if rows else y, **options)


def test_a_long_model_of_the_user_is_refused_unread(container):
    def model(y):
        level = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(1.0))
        sigma = smss.noise("sigma", 1.0)
        numpyro.sample("y", dist.Normal(level, sigma), obs=y)

    container(GB)
    with pytest.raises(MemoryError, match="300,000 times"):
        smss.fit(model, hours(300_000).to_numpy())


def test_many_series_name_the_steps_that_do_not_fit(container):
    container(GB)
    with pytest.raises(ValueError, match=r"lower steps to \d+"):
        smss.search_many({"a": hours(60)}, 100_000, progress_bar=False)


def test_a_limit_too_low_to_compile_refuses_any_run(container):
    container(GB // 4)
    with pytest.raises(MemoryError, match=r"Compiling a model needs about 0\.50 GB"):
        smss.search(hours(60))


@pytest.mark.slow
@pytest.mark.ci
@linux
@pytest.mark.parametrize(("flag", "size"), [("-v", 3_000_000), ("-d", 1_500_000)])
def test_the_command_refuses_a_run_beyond_ulimit(flag, size, tmp_path):
    hours(100_000).rename("load").rename_axis("time").to_csv(path := tmp_path / "load.csv")
    command = ["sh", "-c", f'ulimit {flag} {size}; exec "$@"', "sh", sys.executable]
    # Many threads would take the addresses before the check could be made.
    threads = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "8"}
    done = subprocess.run(
        [*command, "-m", "smss_jax", "search", path],
        capture_output=True,
        text=True,
        env=os.environ | threads,
    )
    assert done.returncode == 2, done.stderr
    assert f"(ulimit {flag}) of {size * 1024 / GB:.1f} GB" in done.stderr


@pytest.fixture(scope="module")
def yearly():
    y = nile().iloc[:32].set_axis(pd.date_range("1990", periods=32, freq="YS"))
    return smss.search(y, num_warmup=10, num_samples=50, num_chains=2, progress_bar=False)


def test_a_forecast_beyond_the_limit_names_steps_that_fit(yearly, monkeypatch):
    monkeypatch.setattr(limits, "tightest_limit", lambda: limits.Limit("the limit", GB // 20))
    with pytest.raises(MemoryError, match=r"needs [\d.]+ GB") as refusal:
        yearly.forecast(5000)
    steps = int(re.search(r"Lower steps to (\d+)", str(refusal.value))[1])
    assert len(yearly.forecast(steps)) == steps > 100


def test_a_forecast_beyond_the_calendar_names_steps(yearly):
    for steps in (7979, 9000):
        with pytest.raises(ValueError, match=r"past the last date.*Lower steps"):
            yearly.forecast(steps)
    y = hours(30).set_axis(pd.date_range("2020", periods=30, freq="MS"))
    for series in (y, 0 * y):
        with pytest.raises(ValueError, match=r"past the last date.*Lower steps"):
            smss.search_many({"a": series}, 100_000, progress_bar=False)
    with pytest.raises(ValueError, match="at most 100,000 steps"):
        smss.search_many({"a": y}, 10**12)


@pytest.mark.parametrize(
    ("index", "stored"),
    [
        (
            pd.date_range("2024-10-26 20:00", periods=32, freq="h", tz="Europe/Berlin"),
            pd.date_range("2024-10-26 18:00", periods=32, freq="h"),
        ),
        (pd.Index(pd.date_range("2020", periods=32).date), pd.date_range("2020", periods=32)),
        (pd.Index(range(32), dtype="Int64"), range(32)),
        (pd.CategoricalIndex([f"w{i}" for i in range(32)]), [f"w{i}" for i in range(32)]),
        (pd.Index(["start", *range(31)]), ["start", *map(str, range(31))]),
    ],
)
def test_draws_with_any_labels_go_to_netcdf(yearly, index, stored, tmp_path):
    draws = yearly._draws
    draws = replace(draws, coords=draws.coords | {"time": index})
    idata = to_arviz(draws, pointwise(yearly._model, yearly._draws))
    idata.to_netcdf(path := str(tmp_path / "draws.nc"))
    with xr.open_dataset(path, group="posterior") as found:
        assert list(found.indexes["time"]) == list(stored)
        zone = getattr(index, "tz", None)
        assert found["time"].attrs.get("local_time_zone") == (zone and str(zone))
        np.testing.assert_array_equal(found["level"], yearly.idata.posterior["level"])
