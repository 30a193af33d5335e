"""On a real cluster of two worker processes, bound to the loopback address."""

import contextlib
import json
import os
import signal
import threading
import time
import warnings
from functools import partial

import dask
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from series import COAL, COAL_ARGS, coal_model

import smss_jax as smss
from smss_jax.api.many import job
from smss_jax.runtime import dispatch
from smss_jax.runtime.dispatch import outcomes

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 50, "num_samples": 100, "num_chains": 2, "progress_bar": False}


@contextlib.contextmanager
def cluster(folder, **size):
    address = {"host": "127.0.0.1", "dashboard_address": None}
    address["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        # By default, a worker that is not back 15 seconds after any of its deaths is dropped.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(local_directory=str(folder), **size, **address) as own,
        Client(own, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("workers"), n_workers=2, threads_per_worker=1) as own:
        yield own


@pytest.mark.slow
def test_a_killed_worker_loses_and_repeats_nothing(client, tmp_path):
    panel = dict(enumerate(np.random.default_rng(0).normal(size=(16, 14)).cumsum(1)))
    path, workers, finished = tmp_path / "job.jsonl", client.run(os.getpid), []

    def kill_midway():
        while not (path.exists() and (count := path.read_bytes().count(b'"identity"')) >= 3):
            time.sleep(0.01)
        os.kill(min(workers.values()), signal.SIGKILL)
        finished.append(count)

    threading.Thread(target=kill_midway, daemon=True).start()
    table = smss.search_many(panel, 2, client=client, checkpoint=path, batch_size=1, **SHORT)
    assert finished[0] < len(panel)
    client.wait_for_workers(2)
    assert min(workers.values()) not in client.run(os.getpid).values()
    written = [json.loads(line)["series"] for line in path.read_text().splitlines()[1:]]
    assert sorted(map(int, written)) == list(panel)
    pd.testing.assert_frame_equal(table, smss.search_many(panel, 2, **SHORT), check_exact=True)


def test_calls_come_back_in_order_with_their_errors_and_in_float64(client):
    exact = jnp.array([1 + 1e-12])
    calls = [partial(time.sleep, 0.3), lambda: np.asarray(exact), lambda: 1 / 0]
    order, (_, array, failing) = zip(*outcomes(calls, client), strict=True)
    assert order == (0, 1, 2)
    assert array()[0] == 1 + 1e-12
    with pytest.raises(ZeroDivisionError):
        failing()


def test_a_cluster_without_workers_is_named_and_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_PATIENCE", 0.05)
    said = []
    with cluster(tmp_path, n_workers=0, threads_per_worker=1) as own, warnings.catch_warnings():

        def start_one(message, *_):
            said.append(str(message))
            own.cluster.scale(1)

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = start_one
        assert [outcome() for _, outcome in outcomes([lambda: 7], own)] == [7]
    assert sum("has no workers" in each for each in said) == 1


@pytest.mark.slow
def test_a_series_that_kills_every_worker_is_reported(client, monkeypatch):
    def deadly(tasks, size, slot):
        if len(tasks[0].request.arguments.y) == 5:
            time.sleep(0.5)  # Dask does not replace a worker that dies while it is starting.
            os._exit(1)
        return [[{"kind": "note", "message": "fine"}]]

    monkeypatch.setattr(job, "run_alone", deadly)
    with pytest.warns(UserWarning, match="1 of 2 series failed.*KilledWorker"):
        table = smss.search_many({"good": [1] * 6, "bad": [1] * 5}, client=client, **SHORT)
    assert list(table["kind"]) == ["note", "error"]
    client.wait_for_workers(2, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 2])
def test_series_that_share_a_worker_with_a_deadly_one_finish(batch_size, tmp_path, monkeypatch):
    def deadly(tasks, size, slot):
        if any(len(task.request.arguments.y) == 9 for task in tasks):
            time.sleep(0.5)
            os._exit(1)
        time.sleep(1)  # So that the others are under way when the worker dies.
        return [[{"kind": "note", "message": "fine"}]] * len(tasks)

    monkeypatch.setattr(job, "run_alone", deadly)
    panel = {length: [1] * length for length in range(5, 10)}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster(tmp_path, n_workers=1, threads_per_worker=4) as own,
        pytest.warns(UserWarning, match="1 of 5 series failed.*ran alone"),
    ):
        table = smss.search_many(panel, client=own, batch_size=batch_size, **SHORT)
    assert list(table["kind"]) == ["note"] * 4 + ["error"]


@pytest.mark.slow
def test_the_series_of_a_batch_that_kills_its_workers_are_searched_alone(client, monkeypatch):
    def deadly(*_):
        time.sleep(0.5)
        os._exit(1)

    monkeypatch.setattr(job, "run_together", deadly)
    monkeypatch.setattr(job, "run_alone", lambda *_: [[{"kind": "note", "message": "fine"}]])
    table = smss.search_many({"a": COAL}, client=client, **SHORT)
    assert list(table["message"]) == ["fine"]
    client.wait_for_workers(2, timeout=120)


@pytest.mark.slow
def test_refits_are_those_of_the_process(client):
    result = smss.fit(coal_model, *COAL_ARGS, **SHORT)
    for call in (lambda **k: result.backtest(2, 3, **k).forecasts, partial(result.scores, 3)):
        pd.testing.assert_frame_equal(call(client=client), call(), check_exact=True)


@pytest.mark.slow
def test_equations_are_those_of_the_process(client, tmp_path):
    frame = pd.DataFrame({"a": COAL, "b": COAL.diff(2)}).iloc[2:40]
    here, there = (smss.tvp_var(frame, client=each, **SHORT) for each in (None, client))
    there.save(tmp_path / "system.nc")
    for other in (there, smss.load(tmp_path / "system.nc")):
        pd.testing.assert_frame_equal(other.forecast(2), here.forecast(2), check_exact=True)
