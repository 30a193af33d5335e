"""Wall time of a new process: the example, cold and with its cache, against NUTS.

If the environment variable SMSS_RELEASE names a checkout of the first release, that is the peer.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

EXAMPLE = ["-m", "smss_jax", "search", "--example", "uk-coal"]
NUTS = (
    "import jax, numpyro, nuts_peer; from smss_jax.inputs.examples import uk_coal; "
    "numpyro.enable_x64(); print(nuts_peer.sample(jax.random.key(0), uk_coal().to_numpy()))"
)
COMMANDS = {"cold": EXAMPLE, "again": EXAMPLE, "NUTS, one chain of 1,000 draws": ["-c", NUTS]}


if RELEASE := os.environ.get("SMSS_RELEASE", ""):
    COMMANDS = {"cold": EXAMPLE, "again": EXAMPLE, "the first release, cold": EXAMPLE}


def seconds(name, words, cache):
    start, where = time.perf_counter(), Path(__file__).parent
    environment = os.environ | {"SMSS_JAX_CACHE": cache}
    if "release" in name:
        environment["PYTHONPATH"] = RELEASE
    subprocess.check_output(
        [sys.executable, *words], stderr=subprocess.PIPE, cwd=where, env=environment
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(*each, cache) for each in COMMANDS.items()])
    for name, each in zip(COMMANDS, np.transpose(rounds), strict=True):
        print(f"{name}: {np.median(each):.1f} s ({min(each):.1f} to {max(each):.1f})")
    cold, again, peer = np.median(rounds, axis=0)
    print(f"cold / peer {cold / peer:.2f}; again / peer {again / peer:.2f}")
