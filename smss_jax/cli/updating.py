"""The command `update`: a saved result takes in the new rows of a file."""

from typing import Any

import pandas as pd

import smss_jax as smss
from smss_jax.cli import terminal
from smss_jax.cli.data import SIZES, format_of
from smss_jax.cli.fitting import sampling
from smss_jax.cli.flags import SHARED_TABLES, Flags, given, refuse
from smss_jax.cli.future import from_table, future_times, saved_data
from smss_jax.inputs.files import Table, read_file
from smss_jax.specification.arguments import SeriesArguments


def _new_values(table: Table, flags: Flags, arguments: SeriesArguments, taken: list[str]) -> Any:
    """Return the series' column: the one named, that of the fit, or the only one left."""
    y, text = arguments.y, arguments.family == "categorical"
    if arguments.family == "multinomial":
        return pd.DataFrame({name: table.numbers(str(name)) for name in pd.DataFrame(y)})
    name = flags.column[0] if flags.column else str(pd.DataFrame(y).columns[0])
    name = table.value_column(name if flags.column or name in table.columns else None, taken, text)
    return table.labels(name) if text else table.numbers(name)


def update(flags: Flags, result: Any) -> Any:
    """Return the saved result after the rows of the file NEW."""
    request = result._model.request if isinstance(result, smss.Result) else None
    if not request or request.entry_point.name not in ("search", "tvp"):
        raise ValueError(
            f"{flags.file} is no result of a search or a tvp. Update a system or a model of "
            "your own in Python."
        )
    refuse(flags, ["by"], "to the result of one series")
    if len(flags.column or ()) > 1:
        raise ValueError("A saved result has one series. Name one --column.")
    if flags.table in SHARED_TABLES:
        raise ValueError(f"--table {flags.table} is for a panel, and {flags.file} has one series.")
    table, data = (
        read_file(flags.new, format_of(flags), flags.date, where=flags.where or {}),
        saved_data(result, flags.file),
    )
    for note in table.notes:
        terminal.note(note)
    known = from_table(table, data.known, given(flags, SIZES))
    taken = [
        str(name)
        for each in known.values()
        if not isinstance(each, float)
        for name in pd.DataFrame(each)
    ]
    new, times = (
        _new_values(table, flags, request.narrowed(SeriesArguments).arguments, taken),
        future_times(table.index, data.y.index),
    )
    known = {k: v if isinstance(v, float) else v.set_axis(times) for k, v in known.items()}
    # Rows at the end with no value hold only what a later forecast needs.
    new = new.set_axis(times).sort_index()
    options = given(flags, ["num_samples", "num_chains", "seed"])
    with sampling():
        return result.update(
            new.loc[: new.last_valid_index()], **known, **options, progress_bar=not flags.quiet
        )
