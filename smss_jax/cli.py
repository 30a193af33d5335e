"""The command `smss-jax`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

_EXAMPLES = {"uk-coal": "UK coal consumption, quarterly, 1960 to 1982, in logs"}
_RUN_FLAGS = {
    "num_warmup": "sweeps of each chain that are not kept",
    "num_samples": "draws kept from each chain",
    "num_chains": "how many chains to run",
    "seed": "the same seed gives the same draws",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="smss-jax",
        description="Find which parts of a time series exist and which change over time.",
    )
    parser.add_argument("--version", action="version", version=version("smss-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    search = commands.add_parser("search", help="search the components of a series")
    search.add_argument(
        "--example", choices=_EXAMPLES, required=True, help="a series that ships with the package"
    )
    search.add_argument(
        "--slab", type=float, metavar="B0", help="use the papers' priors with this slab variance"
    )
    for name, text in _RUN_FLAGS.items():
        search.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N", help=text)
    search.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Print the result on standard output, and progress and errors on standard error."""
    arguments = _parser().parse_args(argv)
    from smss_jax.compare.evidence import ConvergenceWarning
    from smss_jax.workflows.examples import uk_coal
    from smss_jax.workflows.search import search

    given = {k: v for k in (*_RUN_FLAGS, "slab") if (v := getattr(arguments, k)) is not None}
    try:
        with warnings.catch_warnings():
            # The summary ends with these.
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = search(uk_coal(), progress_bar=not arguments.quiet, **given)
    except (ValueError, MemoryError) as error:
        print(f"smss-jax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    print(f"{_EXAMPLES[arguments.example]}\n{result.summary()}")
    return 0
