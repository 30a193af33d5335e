"""`python -m smss_jax` is the command `smss-jax`."""

import sys

from smss_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
