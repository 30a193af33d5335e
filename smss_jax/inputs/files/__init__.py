"""Read CSV, TSV and Excel files as people save them. Nothing here imports JAX."""

from smss_jax.inputs.files.dates import parse_date
from smss_jax.inputs.files.format import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, FileFormat
from smss_jax.inputs.files.table import Table, read_file, read_groups

__all__ = [
    "MAX_BYTES",
    "MAX_CELLS",
    "MAX_COLUMNS",
    "MAX_ROWS",
    "FileFormat",
    "Table",
    "parse_date",
    "read_file",
    "read_groups",
]
