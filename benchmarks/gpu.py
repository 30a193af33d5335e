"""Check and time the library on a GPU, or compile its programs for one that is not there.

python benchmarks/gpu.py [CASE ...] [--release PATH] [--stand-in]
python benchmarks/gpu.py [CASE ...] --compile-only

The cases are in `gpu_cases.py`. Each runs in three processes: on two cores under JAX_PLATFORMS=cpu,
on two cores beside the GPU with no setting made, and confined to the GPU. They compile side by
side, and then make their timed second calls one at a time. The exit code is 1 if a call fails or
its answers are not the CPU's. `--release` is a checkout of the last release, which the target for
`search_many` is measured against. `--stand-in` tries this script with a CPU in the GPU's place.

`--compile-only` needs no card. It makes the calls with a CPU that the library takes for the user's
GPU, compiles each of their programs for an H100, and exits with 1 if any fails. If JAX has no CUDA
plugin, pip installs that and NVIDIA's assembler into the folder SMSS_CUDA, by default `build/cuda`.
A row has the launches of one call, in which an open loop, whose length the compiler does not know,
counts as one turn; the Pallas kernels in the program; its memory; and the CPU seconds to compile.
"""

import argparse
import contextlib
import json
import logging
import os
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import common
import cuda_compiler

if "--compile-only" in sys.argv:
    cuda_compiler.find()

import h100
import jax
import numpy as np
import pandas as pd

MAIN = "auto", "mcmc", "tvp", "evidence", "many", "chains"
"""The word `main` stands for these cases."""
ONE_LAUNCH = "many", "chains"
"""Cases that fail without a Pallas kernel, since they would be correct but many times slower."""
FEW_SERIES = 32
"""The series of the case `thousands` where a CPU runs it. Its time is compared for each series."""
SEEDS_APART = 3
"""Rounding may part two chains of one seed. So answers may differ by so many times what two seeds'
answers on the CPU do, in the root mean square."""


class Strict(logging.Handler):
    """`search_many` only logs a batch that fails, and goes on slowly. Here that is an error."""

    def emit(self, record):
        raise RuntimeError(record.getMessage())


def stand_in():
    """Make the library take the first of two CPU devices for a GPU. JAX has not started."""
    cuda_compiler.add_flags("--xla_force_host_platform_device_count=2")
    # The last release has no such module, and chooses nothing by the device.
    with contextlib.suppress(ModuleNotFoundError):
        import smss_jax._jax.devices as devices

        devices.gpus = lambda: jax.devices()[:1]


def chosen_cases(names):
    from gpu_cases import CASES

    names = [case for name in names or CASES for case in (MAIN if name == "main" else [name])]
    if unknown := [name for name in names if name not in CASES]:
        raise SystemExit(f"There is no case {unknown[0]}. They are: main, {', '.join(CASES)}.")
    return {name: CASES[name] for name in names}


def compile_only(names):
    """Print a row for each program, and return the names of all that failed."""
    recorder, failed = h100.Recorder(), []
    stand_in()
    from gpu_cases import Size

    print("| Case | Program | Launches | Open loops | Pallas | MB in, out, temporary | Seconds |")
    print("| --- " * 7 + "|")
    for name, case in chosen_cases(names).items():
        try:
            with jax.default_device(jax.devices()[0]):
                case(0, Size(draws=20, series=8, sweeps=2))
        except Exception:
            traceback.print_exc()
            failed.append(name)
        programs, recorder.programs, kernels = recorder.programs, [], 0
        for program in programs:
            start = time.process_time()
            try:
                compiled = recorder.compile(program)
            except Exception as error:
                failed.append(f"{name}: {program.name}")
                print(f"| {name} | {program.name} | FAILED: {str(error)[:200]!r} |", flush=True)
                continue
            memory = compiled.memory_analysis()
            sizes = (getattr(memory, f"{k}_size_in_bytes") for k in ("argument", "output", "temp"))
            figures = *h100.launches(compiled.as_text()), ", ".join(f"{x / 1e6:.3g}" for x in sizes)
            kernels += figures[2]
            cells = name, program.name, *figures, f"{time.process_time() - start:.1f}"
            print("|", " | ".join(map(str, cells)), "|", flush=True)
        if name in ONE_LAUNCH and not kernels and jax.__version_info__ >= (0, 11):
            failed.append(f"{name}: no Pallas kernel")
    return failed


def numbers(answer):
    """The estimates of a table, without their intervals and diagnostics."""
    if isinstance(answer, pd.DataFrame):
        estimates = answer.columns.get_level_values(-1).isin(["mean", "probability"])
        answer = answer.loc[:, estimates] if estimates.any() else answer.select_dtypes("number")
    return np.asarray(answer, float).ravel().tolist()


def seconds_on_gpu(spans):
    """The time in which at least one of these calls was running on JAX's default device."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(span[:2] for span in spans if jax.devices()[0] in span[2]):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def serve(name, side, standing_in):
    """Be one side's process: make a first call, wait for a line, and print what a second gives."""
    recorder = h100.Recorder() if (name, side) == ("thousands", "default") else None
    if standing_in and side in ("default", "gpu"):
        stand_in()
    from gpu_cases import CASES, Size

    size = Size(draws=20, series=64, sweeps=2) if standing_in else Size()
    if name == "thousands" and side in ("cpu", "release"):
        size = size._replace(series=FEW_SERIES)

    def timed(seed=0):
        start = time.perf_counter()
        with jax.default_device(jax.devices()[0]) if side == "gpu" else contextlib.nullcontext():
            answers = CASES[name](seed, size)
        return time.perf_counter() - start, {key: numbers(x) for key, x in answers.items()}

    report = {"first": timed()[0], "series": size.series}
    report["other seed"] = timed(1)[1] if side == "cpu" else None
    print("compiled", flush=True)
    sys.stdin.readline()
    report["seconds"], report["answers"] = timed()
    if report["seconds"] < 1:  # So short a time is noisy.
        report["seconds"] = min(report["seconds"], timed()[0], timed()[0])
    if recorder:
        recorder.spans = []
        report["host"] = timed()[0] - seconds_on_gpu(recorder.spans)
    print(json.dumps(report))


def side_by_side(jobs, given):
    """Return the report of each case and side, or None where its process failed."""
    cores, processes = sorted(os.sched_getaffinity(0)), []
    for number, (name, side) in enumerate(jobs):
        # The processes share the card, so none may reserve it.
        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "SMSS_JAX_CACHE": "off"}
        settings |= {"JAX_PLATFORMS": "cpu"} if side in ("cpu", "release") else {}
        words = [sys.executable, __file__, name, f"--side={side}", *["--stand-in"] * given.stand_in]
        words += [f"--release={given.release}"] * (side == "release")
        if side != "gpu" and (name, side) != ("thousands", "default"):
            words += ["--cores", *map(str, cores[2 * number :][: 1 if side == "release" else 2])]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(words, env=os.environ | settings, **pipes))
    for process in processes:
        process.stdout.readline()
    outputs = [(process.communicate("\n")[0], process.returncode) for process in processes]
    return [None if code else json.loads(text.splitlines()[-1]) for text, code in outputs]


def disagreement(report, cpu):
    """The largest distance from the CPU's answers, as a multiple of that between two seeds."""

    def distance(one, other):
        if len(one) != len(other) or not np.array_equal(np.isfinite(one), np.isfinite(other)):
            return np.inf
        return np.linalg.norm(np.subtract(one, other)[np.isfinite(one)])

    ratios = []
    for key, values in cpu["answers"].items():
        rounding = 1e-8 * (1 + np.linalg.norm(np.nan_to_num(values, posinf=0, neginf=0)))
        between_seeds = distance(values, cpu["other seed"][key])
        allowed = rounding + (between_seeds if np.isfinite(between_seeds) else 0)
        ratios.append(distance(values, report["answers"][key]) / allowed)
    return max(ratios)


def targets(reports):
    """Yield each target for which the cases were run: its measure, its value and its bound."""
    from gpu_cases import ONE_SERIES

    def ratio(name, side, other):
        one, two = reports.get((name, side)), reports.get((name, other))
        return one and two and one["seconds"] / one["series"] / (two["seconds"] / two["series"])

    if gain := ratio("thousands", "release", "default"):
        yield "search_many, over the release on one core", f"{gain:.3g}x", "at least 300x"
    if many := reports.get(("thousands", "default")):
        share = f"{1000 * many['host'] / many['series']:.2f} ms"
        yield "Its time for a series with no program on the GPU", share, "at most 0.3 ms"
    if losses := [(loss, name) for name in ONE_SERIES if (loss := ratio(name, "default", "cpu"))]:
        worst = "{:.2f}x ({})".format(*max(losses))
        yield "A call on one series, over JAX_PLATFORMS=cpu", worst, "at most 1.1x"
    if gain := ratio("chains", "cpu", "default"):
        yield "Sweeps a second of 1,024 chains, over two cores", f"{gain:.3g}x", "at least 30x"


def check_and_time(given):
    """Print the tables, and return the names of all that failed."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if (device := jax.devices()[0]).platform == "cpu" and not given.stand_in:
        raise SystemExit("JAX sees no GPU. Use --compile-only, or --stand-in.")
    names = list(chosen_cases(given.cases))
    # The case `thousands` goes to the GPU unasked.
    jobs = [(name, side) for name in names for side in ("cpu", "default", "gpu")]
    jobs += [("thousands", "release")] if given.release and "thousands" in names else []
    jobs = [job for job in jobs if job != ("thousands", "gpu")]
    at_once, reports = max(len(os.sched_getaffinity(0)) // 2, 1), {}
    for first in range(0, len(jobs), at_once):
        group = jobs[first : first + at_once]
        reports |= zip(group, side_by_side(group, given), strict=True)
        for job in group:
            print(*job, reports[job] and f"{reports[job]['seconds']:.3g} s", file=sys.stderr)
    failed, rows = [": ".join(job) for job, report in reports.items() if not report], []
    for name in names:
        row, cpu = {"Case": name}, reports[name, "cpu"]
        for side, title in ("cpu", "Two cores"), ("default", "No setting"), ("gpu", "On the GPU"):
            report = reports.get((name, side))
            row[title] = "{seconds:.3g} ({first:.3g})".format(**report) if report else ""
        others = [report for side in ("default", "gpu") if (report := reports.get((name, side)))]
        worst = max((disagreement(report, cpu) for report in others if cpu), default=np.nan)
        failed += [f"{name}: answers"] * bool(worst > SEEDS_APART)
        rows.append(row | {"Answers' distance, over two seeds'": f"{worst:.2g}"})
    where = "a CPU that stands in, so no time is a GPU's" if given.stand_in else device.device_kind
    print(f"Seconds of a second call (and of the first), with JAX {jax.__version__} on {where}.")
    print(f"On two cores, `thousands` has {FEW_SERIES} series.\n" * ("thousands" in names))
    print(common.markdown(rows))
    if met := [dict(zip(("Measure", "Value", "Target"), x, strict=True)) for x in targets(reports)]:
        print(common.markdown(met))
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--compile-only", action="store_true")
    parser.add_argument("--release")
    parser.add_argument("--stand-in", action="store_true")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    parser.add_argument("--cores", nargs="+", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    warnings.filterwarnings("default", "This JAX cannot build the GPU kernel")
    logging.getLogger("smss_jax").addHandler(Strict(logging.WARNING))
    # With `--compile-only`, the release's programs are compiled in place of this checkout's.
    released = given.release and (given.side == "release" or given.compile_only)
    sys.path.insert(0, given.release if released else str(Path(__file__).resolve().parents[1]))
    if given.cores:
        os.sched_setaffinity(0, given.cores)
    if given.side:
        serve(given.cases[0], given.side, given.stand_in)
    elif failed := compile_only(given.cases) if given.compile_only else check_and_time(given):
        raise SystemExit(f"Failed: {'; '.join(failed)}.")
