"""The command under signals and closed pipes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import smss_jax as smss

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and pipes")
SAVED = Path(__file__).parents[1] / "storage/saved/search_1.nc"
COMMAND = [sys.executable, "-m", "smss_jax"]


def test_sigterm_stops_a_run_as_ctrl_c_does_and_keeps_its_draws(run, monkeypatch):
    def search(*_, **__):
        # Without a handler the signal would end the tests.
        assert callable(signal.getsignal(signal.SIGTERM))
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            signal.raise_signal(signal.SIGTERM)
            raise smss.Interrupted("", result) from None

    result = smss.load(SAVED)
    monkeypatch.setattr(smss, "search", search)
    done = run("search", "--example", "uk-coal")
    assert (done.code, "Inclusion probabilities" in done.out) == (130, True)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(("words", "code"), [("search --help", 0), ("search --colour", 2)])
def test_closed_pipes_leave_the_exit_code_alone(words, code):
    reader, writer = os.pipe()
    os.close(reader)
    buffered = {k: v for k, v in os.environ.items() if k != "PYTHONUNBUFFERED"}
    done = subprocess.run([*COMMAND, *words.split()], stdout=writer, stderr=writer, env=buffered)
    os.close(writer)
    assert done.returncode == code


@pytest.mark.slow
def test_sigterm_writes_the_checkpoint_and_prints_the_draws_so_far(tmp_path):
    words = "search --example uk-coal --num-warmup 10 --num-samples 100000 --num-chains 1"
    with subprocess.Popen(
        [*COMMAND, *words.split(), "--checkpoint", tmp_path / "run.nc"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if "sampling" in line)
        process.terminate()
        out, err = process.communicate(timeout=120)
    assert (process.returncode, (tmp_path / "run.nc").exists()) == (130, True)
    assert "Traceback" not in err
    assert "Inclusion probabilities" in out


@pytest.mark.slow
def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    words = [*COMMAND, "forecast", SAVED, "--steps", "4"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 0
    assert all(
        line.startswith(("smss-jax: no", "smss-jax: wa")) for line in done.stderr.splitlines()
    )


@pytest.mark.slow
def test_ctrl_c_gives_the_draws_so_far():
    words = "search --example uk-coal --num-warmup 10 --num-samples 100000 --num-chains 1"
    with subprocess.Popen(
        [*COMMAND, *words.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A background job passes on that it ignores the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "sampling" in line)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert process.returncode == 130
    assert "Stopped. This is the result of" in err
    assert "Traceback" not in err
    assert "seasonal pattern: present" in out
