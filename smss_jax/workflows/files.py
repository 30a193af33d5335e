"""The file reader under the names of the first release. See `smss_jax.read_file`."""

from smss_jax.inputs.files import *  # noqa: F403
from smss_jax.inputs.files import FileFormat as Format  # noqa: F401
