"""Wall time of a new process, compilation included: the example against 1,000 draws of NUTS."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = {
    "smss-jax search --example uk-coal": (
        "from smss_jax.cli import main; main(['search', '--example', 'uk-coal'])"
    ),
    "NUTS, one chain of 1,000 draws after 1,000": (
        "import jax, numpyro, nuts_peer; from smss_jax.workflows.examples import uk_coal; "
        "numpyro.enable_x64(); print(nuts_peer.sample(jax.random.key(0), uk_coal().to_numpy()))"
    ),
}

if __name__ == "__main__":
    seconds = {name: [] for name in COMMANDS}
    for _ in range(3):
        for name, code in COMMANDS.items():
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", code],
                check=True,
                capture_output=True,
                cwd=Path(__file__).parent,
            )
            seconds[name].append(time.perf_counter() - start)
    for name, each in seconds.items():
        print(f"{name}: {statistics.median(each):.1f} s ({min(each):.1f} to {max(each):.1f})")
    ours, peer = map(statistics.median, seconds.values())
    print(f"ratio {ours / peer:.2f}")
