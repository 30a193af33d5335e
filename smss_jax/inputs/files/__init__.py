"""Read CSV, TSV and Excel files as people save them. Nothing here imports JAX."""

from smss_jax.inputs.files.format import FileFormat
from smss_jax.inputs.files.table import Table, read_file, read_groups

__all__ = ["FileFormat", "Table", "read_file", "read_groups"]
