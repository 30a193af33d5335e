"""The file reader under the names of the first release. See `smss_jax.read_file`."""

# ruff: noqa: F401
from smss_jax.inputs.files import FileFormat as Format
from smss_jax.inputs.files import Table, read_file
from smss_jax.inputs.files.dates import parse_date
from smss_jax.inputs.files.format import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS
