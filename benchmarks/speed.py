"""Every case beside its peers, on one core: effective draws per CPU second, and their ratio.

python benchmarks/speed.py [CASE ...] [--repeats N] [--python PATH ...] [--write]

It fails if a peer's posterior means disagree with ours. `--write` puts the table and the figure
into the docs. R's peers run if they are installed, and the first release if the environment
variable SMSS_RELEASE names a checkout of it.
"""

import argparse
import json
import platform
import re
import sys
from pathlib import Path

import common

common.use_cores(1)

import jax
import numpy as np
import numpyro
from cases import CASES, MAIN
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
MOST_ERRORS, FEWEST_EFFECTIVE = 4, 100


def measure(name, repeats):
    """Ours and the peers that run in Python, in turn."""
    numpyro.enable_x64()
    case = CASES[name]()
    sides = {"ours": case.run} | {peer.name: peer.run for peer in case.peers if not peer.apart}
    runs = [{side: run(seed) for side, run in sides.items()} for seed in range(repeats)]
    version = ".".join(platform.python_version_tuple()[:2])
    print(json.dumps([version, f"JAX {jax.__version__}, {jax.default_backend()}", runs]))


def disagreement(ours, theirs):
    """The largest gap between posterior means over all repeats, in Monte Carlo errors."""

    def pooled(runs):
        means, errors = np.array([(run.means, run.errors) for run in runs]).swapaxes(0, 1)
        between = means.var(0, ddof=1) if len(runs) > 1 else 0
        return means.mean(0), np.maximum((errors**2).mean(0), between) / len(runs)

    (one, first), (other, second) = pooled(ours), pooled(theirs)
    both = (first > 0) & (second > 0)
    return np.max(np.abs(one - other)[both] / np.sqrt(first + second)[both])


def compare(name, repeats, pythons):
    """A record for each peer and Python."""
    case = CASES[name]()
    apart = {p.name: [p.run(seed) for seed in range(repeats)] for p in case.peers if p.apart}
    words = "speed.py", name, "--repeats", repeats, "--measure"
    measured = [common.in_new_process(*words, python=python) for python in pythons]
    for peer in case.peers:
        if None in apart.get(peer.name, ()):
            print(f"{peer.name} is not installed, so it was left out.", file=sys.stderr)
            continue
        for version, software, runs in measured:
            ours = [common.Timing(*run["ours"]) for run in runs]
            theirs = apart.get(peer.name) or [common.Timing(*run[peer.name]) for run in runs]
            ratios = np.array([a.rate / b.rate for a, b in zip(ours, theirs, strict=True)])
            print(f"{name}, {software}, {peer.name}: {ratios.round()}", file=sys.stderr, flush=True)
            yield {
                "case": case.title,
                "peer": peer,
                "python": version,
                "runs": (ours, theirs),
                "ratios": np.quantile(ratios, [0.5, 0, 1]),
                "gap": disagreement(ours, theirs),
                "effective": sum(run.effective for run in theirs),
            }


def row(record):
    def medians(figure):
        found = (np.median([figure(run) for run in side]) for side in record["runs"])
        return " / ".join(f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in found)

    peer = record["peer"]
    speeds = {
        "Inefficiency, ours / peer": medians(lambda run: run.draws / run.effective),
        "Effective draws/s": medians(lambda run: run.rate),
        "Ratio (range)": "**{:,.0f}** ({:,.0f} to {:,.0f})".format(*record["ratios"]),
    }
    return {
        "Case": record["case"],
        "Peer": peer.name,
        "Python": record["python"],
        **(speeds if peer.ordered else dict.fromkeys(speeds, "")),
        "Target, aim": f"{peer.target}, {peer.aim}" if peer.target else "",
        "Gap": f"{record['gap']:.1f}" + "*" * int(record["effective"] < FEWEST_EFFECTIVE),
    }


def draw(records):
    records = [each for each in records if each["peer"].ordered]
    labels = [f"{each['case']}\nagainst {each['peer'].name}" for each in records]
    rows, pythons = list(dict.fromkeys(labels)), sorted({each["python"] for each in records})
    figure = Figure((8, 1 + 0.5 * len(rows)), layout="constrained")
    ax, entries = figure.subplots(), {}
    for label, record in zip(labels, records, strict=True):
        (ratio, low, high), which = record["ratios"], pythons.index(record["python"])
        place = rows.index(label) + 0.25 * (which - (len(pythons) - 1) / 2)
        entries[f"Python {record['python']}"] = ax.errorbar(
            ratio, place, xerr=[[ratio - low], [high - ratio]], fmt="o", color=f"C{which}"
        )
        if target := record["peer"].target:
            (entries["target"],) = ax.plot(target, rows.index(label), "k|", markersize=18)
    ax.set(xscale="log", xlim=(1, None), xlabel="times as many effective draws per CPU second")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_yticks(range(len(rows)), rows, fontsize=9)
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(MAIN), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--python", nargs="+", default=[sys.executable])
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        measure(*given.cases, given.repeats)
        sys.exit()
    records = [each for name in given.cases for each in compare(name, given.repeats, given.python)]
    print(table := common.markdown(list(map(row, records))))
    if given.write:
        draw(records).savefig(DOCS / "images" / "speed.png", dpi=110)
        text = (page := DOCS / "benchmarks.md").read_text("utf-8")
        page.write_text(re.sub(r"(?s)(?<=<!-- speed -->\n).*?(?=<!--)", table, text), "utf-8")
    for each in records:
        known = each["peer"].exact and each["effective"] >= FEWEST_EFFECTIVE
        if known and each["gap"] > MOST_ERRORS:
            sys.exit(f"{each['case']}: our posterior and that of {each['peer'].name} disagree.")
