"""Wall time of a new process: the example, cold and with its cache, against NUTS."""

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


def seconds(words, cache):
    start, where = time.perf_counter(), Path(__file__).parent
    environment = os.environ | {"SMSS_JAX_CACHE": cache}
    subprocess.check_output(
        [sys.executable, *words], stderr=subprocess.PIPE, cwd=where, env=environment
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(words, cache) for words in COMMANDS.values()])
    for name, each in zip(COMMANDS, np.transpose(rounds), strict=True):
        print(f"{name}: {np.median(each):.1f} s ({min(each):.1f} to {max(each):.1f})")
    cold, again, nuts = np.median(rounds, axis=0)
    print(f"again / cold {again / cold:.2f}; cold / NUTS {cold / nuts:.2f}")
