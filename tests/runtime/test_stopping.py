"""SIGTERM, checkpoints of other releases, and runs that could never end."""

import contextlib
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from series import nile

import smss_jax as smss
from smss_jax.api.many import job
from smss_jax.inference.independence.effort import BURN_IN
from smss_jax.runtime import running
from smss_jax.runtime.dispatch import check_wanted, outcomes
from smss_jax.runtime.termination import Termination
from smss_jax.storage import checkpoint, journal, netcdf

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
SHORT = {"num_warmup": 50, "num_samples": 600, "num_chains": 2, "progress_bar": False}
Y = nile().iloc[:32]


@pytest.fixture
def calls():
    """The signals that reach a handler of the user's, which also keeps pytest alive."""
    seen = []
    previous = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    yield seen
    signal.signal(signal.SIGTERM, previous)


@pytest.fixture
def stand_in(monkeypatch):
    """The lengths of the series that a `search_many` runs, without sampling."""
    seen = []

    def run_alone(tasks, size, slot):
        seen.append(len(tasks[0].request.arguments.y))
        if seen == [7, 6, 5]:
            signal.raise_signal(signal.SIGTERM)
        return [[{"kind": "note", "message": "fine"}]]

    monkeypatch.setattr(job, "run_together", lambda *_: None)
    monkeypatch.setattr(job, "run_alone", run_alone)
    monkeypatch.setattr(job, "cores", lambda: 1)
    return seen


def signal_at(monkeypatch, sweeps):
    seen = []

    def update(bar, count):
        seen.append(count)
        if sum(seen) == sweeps:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(running.tqdm, "update", update)


def test_sigterm_writes_the_checkpoint_and_the_run_continues(tmp_path, monkeypatch, calls, caplog):
    path, handler = tmp_path / "run.nc", signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        signal_at(patch, BURN_IN + 250)
        with pytest.raises(smss.Interrupted, match="after 250 draws"):
            smss.search(Y, checkpoint=path, **SHORT)
    with netcdf.opened(path, "checkpoint") as file:
        assert file.document["done"] == 250
    assert calls == [signal.SIGTERM]
    assert signal.getsignal(signal.SIGTERM) is handler
    assert "SIGTERM" in caplog.text
    resumed, whole = (smss.search(Y, checkpoint=each, **SHORT) for each in (path, None))
    pd.testing.assert_frame_equal(resumed.components(), whole.components(), check_exact=True)


def test_sigterm_stops_many_series_and_keeps_the_finished(tmp_path, calls, stand_in):
    panel, path = {n: np.arange(n) for n in (7, 6, 5, 4)}, tmp_path / "job.jsonl"
    with pytest.raises(smss.Interrupted, match="after 2 series"):
        smss.search_many(panel, checkpoint=path, **SHORT)
    smss.search_many(panel, checkpoint=path, **SHORT)
    assert stand_in == [7, 6, 5, 5, 4]


def test_a_call_on_a_thread_ends_once_its_caller_has_stopped():
    started, ended = threading.Event(), []

    def endless():
        check_wanted()
        started.set()
        with contextlib.suppress(KeyboardInterrupt):
            for _ in range(3000):
                time.sleep(0.01)
                check_wanted()
            return
        ended.append("early")

    with contextlib.closing(outcomes([started.wait, endless], threads=2)) as running:
        next(running)
    assert ended == ["early"]


def test_a_swallowed_or_repeated_signal_still_stops_the_run_once(calls):
    steps = []

    def work():
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        steps.append("written")

    with pytest.raises(KeyboardInterrupt), Termination(True):
        work()
    assert steps == ["written"]


def test_the_handler_is_left_alone_without_a_checkpoint_and_off_the_main_thread(calls):
    def inside(wanted):
        with Termination(wanted):
            return signal.getsignal(signal.SIGTERM)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside, True).result() is inside(False)
    assert inside(True) is not inside(False)


def test_a_checkpoint_of_another_release_is_refused_and_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "release", lambda: "earlier")
        smss.search(Y, checkpoint=(path := tmp_path / "run.nc"), **SHORT)
    for _ in range(2):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="another release"):
            smss.search(Y, checkpoint=path, **SHORT)
        assert path.read_bytes() == before
        with h5netcdf.File(path, "a") as file:  # The first release did not name itself.
            file.attrs["document"] = file.attrs["document"].replace('"release": "earlier", ', "")


def test_another_release_runs_finished_series_again(tmp_path, monkeypatch, stand_in):
    for name in ("one", "one", "two"):
        monkeypatch.setattr(journal, "release", lambda name=name: name)
        smss.search_many({"a": Y}, checkpoint=tmp_path / "job.jsonl", **SHORT)
    assert len(stand_in) == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_warmup", 10**12),
        ("num_samples", 10**400),
        ("num_samples", np.int64(10**15)),
        ("num_chains", 10**12),
        ("num_chains", 10**6),
        ("seed", 10**400),
    ],
    ids=lambda value: str(value)[:13],
)
def test_a_huge_option_is_named_before_compiling(name, value, compilations):
    with pytest.raises((ValueError, MemoryError), match=name):
        smss.search(Y, **{name: value})
    with pytest.raises((ValueError, MemoryError), match=name):
        smss.search_many({"a": Y}, progress_bar=False, **{name: value})
    assert not [each for each in compilations if "state" in each or "advance" in each]


def test_a_huge_batch_is_named():
    with pytest.raises(ValueError, match="batch_size"):
        smss.search_many({"a": Y}, batch_size=10**12)


def test_the_longest_warm_up_starts(tmp_path, monkeypatch, calls):
    signal_at(monkeypatch, 500)
    # The independence sampler needs no long warm-up, so it would not take one.
    endless = SHORT | {"num_warmup": 10**9, "collapsed": False}
    with pytest.raises(smss.Interrupted, match="before any draws"):
        smss.search(Y, checkpoint=tmp_path / "run.nc", **endless)
    with netcdf.opened(tmp_path / "run.nc", "checkpoint") as file:
        assert file.document["done"] == 500 - 10**9
