"""Forecasts of the M3 and Tourism competitions beside statsforecast: their accuracy, or time.

python benchmarks/forecasting.py [accuracy] [monthly] [--every N] [--peer-python PATH]

`accuracy` takes every N-th series of each group. `monthly` times all monthly M3 series in one
call, but AutoARIMA on every N-th. PATH is a Python with statsforecast, if this one lacks it.
"""

import argparse
import sys

import common
import numpy as np

KINDS = ("yearly", "quarterly", "monthly")
GROUPS = [f"M3 {kind}" for kind in (*KINDS, "other")] + [f"Tourism {kind}" for kind in KINDS]


def run(method, every, groups):
    python = given.peer_python if method.startswith("Auto") else sys.executable
    return common.in_new_process("competitions.py", method, every, *groups, python=python)


def cell(scores):
    return "{:.3f}, {:.1f}, {:.1%}".format(*np.mean(scores, axis=0))


def accuracy():
    scores = {}
    for method in ("default", "auto", "AutoETS", "AutoTheta"):
        own = {name: each["scores"] for name, each in run(method, given.every, GROUPS).items()}
        scores[method] = own | {"All": np.concatenate(list(own.values()))}
    rows = [
        {"Series": name, "Count": len(own)}
        | {method: cell(each[name]) for method, each in scores.items()}
        for name, own in scores["default"].items()
    ]
    print(common.markdown(rows))
    for method in ("default", "auto"):
        gaps = (scores[method]["All"] - scores["AutoETS"]["All"])[:, 0]
        error = gaps.std() / np.sqrt(len(gaps))
        print(f"MASE of {method} less that of AutoETS: {gaps.mean():.3f} ({error:.3f})")


def monthly():
    for method, every in (("AutoETS", 1), ("AutoARIMA", given.every), ("default", 1)):
        (found,) = run(method, every, ["M3 monthly"]).values()
        print(
            f"{method}: {len(found['scores'])} series, {found['warned']} with a warning, in "
            f"{found['seconds']:.0f} s and {found['gigabytes']:.2f} GB; {cell(found['scores'])}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["accuracy", "monthly"])
    parser.add_argument("--every", type=int, default=7)
    parser.add_argument("--peer-python", default=sys.executable)
    given = parser.parse_args()
    for part in given.parts:
        {"accuracy": accuracy, "monthly": monthly}[part]()
