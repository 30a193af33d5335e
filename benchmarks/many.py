"""The host's share of `search_many`, and its memory as the series grow in number.

    python benchmarks/many.py host [--series 10000] [--input wide] [--auto] [--precision 0.05]
    python benchmarks/many.py memory [--series 1000 10000 100000]

`host` searches monthly series of 120 values and forecasts 12 months, once compiled. The host's
share is the CPU time of all Python threads outside the compiled calls: what a GPU cannot speed up.
Where a CPU is the device, Python's threads also hand the compiled calls' buffers back to the
system, whereas a GPU keeps them in a pool. That time is printed apart.

`memory` runs each count in a new process. It takes series of 24 values, a level alone and one short
chain, so that 100,000 finish in minutes. So it shows the growth, and not the size of a usual batch.
"""

import argparse
import resource
import subprocess
import sys
import threading
import time
import warnings
from collections import defaultdict

import jax
import numpy as np
import pandas as pd

import smss_jax as smss
from smss_jax._jax.programs import Program
from smss_jax.api.many import job

STEPS = 12
LARGE = 2**17
"""Buffers of more bytes are mapped from the system, and so are slow to free."""
[UNUSED] = [sys.getrefcount(leaf) for leaf in [object()]]
"""The references to an element of a list that nothing else refers to."""


def simulated(count, length, seasonal):
    """A column for each series: a wandering level, noise and a season, of sizes that differ."""
    rng = np.random.default_rng(0)
    frame = np.empty((count, length))
    for first in range(0, count, 1000):
        rows = frame[first : first + 1000]
        level, season = rng.random((2, len(rows), 1))
        rows[:] = 100 + rng.normal(size=rows.shape) + level * rng.normal(size=rows.shape).cumsum(1)
        rows += seasonal * 3 * season * np.sin(np.arange(length) * np.pi / 6)
    index = pd.date_range("2010", periods=length, freq="MS") if seasonal else None
    return pd.DataFrame(frame.T, index, copy=False)


def timed(function, seconds, name):
    """Add the CPU time of each call on a worker's thread to `seconds`, under this name."""

    def call(*args):
        start, outcome = time.thread_time(), function(*args)
        is_worker = threading.current_thread() is not threading.main_thread()
        seconds[name].append((time.thread_time() - start) * is_worker)
        return outcome

    return call


def timed_program(program, seconds):
    """Likewise time compiled calls. Their results are held, so that freeing them can be timed."""
    thread = threading.local()

    def call(*args):
        held = vars(thread).setdefault("held", [])
        start = time.thread_time()
        held[:] = [leaf for leaf in held if sys.getrefcount(leaf) > UNUSED]
        seconds["freeing"].append((freed := time.thread_time()) - start)
        outcome = jax.block_until_ready(program(*args))
        held += [leaf for leaf in jax.tree.leaves(outcome) if leaf.nbytes > LARGE]
        seconds["compiled"].append(time.thread_time() - freed)
        return outcome

    return call


def host(given):
    frame, seconds = simulated(given.series, 120, True), defaultdict(list)
    series = {"wide": lambda: frame, "long": frame.unstack, "mapping": lambda: dict(frame.items())}
    series = series[given.input]()
    options = {"auto": given.auto, "precision": given.precision, "progress_bar": False}
    options["batch_size"] = given.batch_size
    smss.search_many(frame.iloc[:, : 128 if given.auto else 2], STEPS, **options)
    Program.__call__ = timed_program(Program.__call__, seconds)
    job.run_together = timed(job.run_together, seconds, "batches")
    job.run_alone = timed(job.run_alone, seconds, "alone")
    clocks = time.perf_counter, time.process_time, time.thread_time
    starts = [clock() for clock in clocks]
    table = smss.search_many(series, STEPS, **options)
    wall, total, main = (clock() - start for clock, start in zip(clocks, starts, strict=True))
    batches, alone, compiled, freeing = (
        sum(seconds[name]) for name in ("batches", "alone", "compiled", "freeing")
    )
    share = main + batches + alone - compiled - freeing
    assert table.query("kind == 'forecast'")["series"].nunique() == given.series
    print(f"{given.series:,} series in {wall:.1f} s, {len(seconds['alone'])} of them alone")
    print(f"CPU time a series: {1000 * total / given.series:.1f} ms")
    print(f"The host's share of that: {1000 * share / given.series:.3f} ms")
    print(f"Freeing the compiled calls' buffers: {1000 * freeing / given.series:.3f} ms")


def peak(given):
    frame = simulated(given.series, 24, False)
    short = {
        "hold": {"slope_present": 0, "slope_varies": 0},
        "num_chains": 1,
        "num_samples": 50,
        "progress_bar": False,
    }
    table = smss.search_many(frame, STEPS, **short)
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    data, rows = frame.to_numpy().nbytes, table.memory_usage().sum()
    figures = " | ".join(f"{size / 1e6:,.0f}" for size in (most, data, rows, most - data - rows))
    print(f"| {given.series:,} | {figures} |")


def memory(given):
    print(
        "| Series | Peak, MB | Input | Table | The rest |\n| --- | --- | --- | --- | --- |",
        flush=True,
    )
    for count in given.series:
        subprocess.run([sys.executable, __file__, "peak", str(count)], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    (own := commands.add_parser("host")).set_defaults(run=host)
    own.add_argument("--series", type=int, default=10_000)
    own.add_argument("--input", choices=["wide", "long", "mapping"], default="wide")
    own.add_argument("--auto", action="store_true")
    own.add_argument("--precision", type=float)
    own.add_argument("--batch-size", type=int)
    (own := commands.add_parser("memory")).set_defaults(run=memory)
    own.add_argument("--series", type=int, nargs="+", default=[1000, 10_000, 100_000])
    (own := commands.add_parser("peak", help="one row of memory")).set_defaults(run=peak)
    own.add_argument("series", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", smss.ConvergenceWarning)
    arguments.run(arguments)
