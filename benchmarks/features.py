"""Wall seconds of what users do with a result, in Python and by the command.

python benchmarks/features.py [CASE ...]

Each case runs twice in new processes that share a cache, so the first time includes compiling.
It reads the folder SMSS_DATA.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import common

CASES = {
    "quarters": lambda: common.rdataset("JohnsonJohnson", "1960", "QS"),
    "months": lambda: common.table("us_housing_starts_nsa").iloc[:, 0],
    "counts": lambda: common.table("quebec_campylobacter").iloc[:, 0],
    "weeks": lambda: common.table("us_gasoline_weekly").iloc[-520:, 0],
}


def in_python(y, folder):
    import smss_jax as smss

    seconds, path = {}, Path(folder, "result.nc")

    def timed(name, function, *args, **kwargs):
        start, outcome = time.perf_counter(), function(*args, **kwargs)
        seconds[name] = time.perf_counter() - start
        return outcome

    result = timed("`auto`", smss.auto, y.iloc[:-1], progress_bar=False)
    timed("`checks` and `summary`", lambda: (result.checks(), result.summary()))
    timed("`forecast`", result.forecast, 12)
    timed("`components`", result.components)
    timed("`update` by one value", result.update, y.iloc[-1:])
    timed("`backtest` at three origins", result.backtest, 4, origins=3)
    timed("`save`", result.save, path)
    timed("`load`", smss.load, path)
    return seconds


def by_command(y, folder):
    y.iloc[:-1].to_csv(table := Path(folder, "series.csv"))
    commands = {
        "`search --auto`": ["search", table, "--auto"],
        "The same with `--report`": ["search", table, "--auto", "--report", f"{folder}/r.html"],
        "`forecast` of a saved result": ["forecast", f"{folder}/result.nc", "--steps", "12"],
    }
    seconds = {}
    for name, words in commands.items():
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "smss_jax", *words], capture_output=True, check=True)
        seconds[name] = time.perf_counter() - start
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    given, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    if given.folder:
        print(json.dumps(in_python(CASES[given.cases[0]](), given.folder)))
        sys.exit()
    for case in given.cases:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["SMSS_JAX_CACHE"], y = f"{folder}/cache", CASES[case]()
            first, second = (
                common.in_new_process("features.py", case, "--folder", folder) for _ in range(2)
            )
            cells = {name: f"{first[name]:.2f}, {second[name]:.2f}" for name in first}
            cells |= {name: f"{each:.1f}" for name, each in by_command(y, folder).items()}
        print(case, cells, file=sys.stderr, flush=True)
        for name, cell in cells.items():
            rows.setdefault(name, {"Step": name})[f"{len(y)} {case}"] = cell
    print(common.markdown(list(rows.values())))
