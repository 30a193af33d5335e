"""From a file and flags to a series and the columns that go with it."""

import contextlib
import os
from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from smss_jax.cli import terminal
from smss_jax.cli.flags import EXAMPLES, Flags, given
from smss_jax.inputs.examples import uk_coal
from smss_jax.inputs.files import FileFormat, Table, read_file, read_groups
from smss_jax.inputs.files.cells import listed

SIZES = ("exposure", "trials")

Groups = dict[tuple[str, ...], Table | ValueError]
"""The table, or its error, for each combination of values in the columns of --by."""

Response: TypeAlias = pd.Series | pd.DataFrame


class Dataset(NamedTuple):
    """A series to fit, with its title, its known inputs and the notes on reading it."""

    title: str
    y: Response
    known: dict[str, Any]
    """The `regressors`, `exposure` or `trials`. Their rows may run on beyond the series."""
    notes: tuple[str, ...] = ()


def format_of(flags: Flags) -> FileFormat:
    """Return the `FileFormat` that the reading flags describe."""
    return FileFormat(**given(flags, [each.name for each in fields(FileFormat)]))


def size(table: Table | None, text: str) -> pd.Series | float:
    """Return what --exposure or --trials gives: a column, or else a number."""
    if table is None or text not in table.columns:
        with contextlib.suppress(ValueError):
            return float(text)
    if table is None:
        raise ValueError(f"{text!r} is not a number. Give the file that has it with --future.")
    return table.numbers(text)


def _values(table: Table, flags: Flags, column: str | None, taken: list[str]) -> Response:
    """Return the response: a column of numbers or labels, or a multinomial's columns.

    The columns `taken` are regressors or sizes, and are not chosen unless they are named.
    """
    if flags.family == "multinomial":
        names = flags.column or [name for name in table.numeric_columns() if name not in taken]
        if len(names) < 2:
            raise ValueError("A multinomial needs a --column of counts for each category.")
        return pd.concat([table.numbers(table.value_column(name)) for name in names], axis=1)
    if column is None and flags.column:
        column = flags.column[0]
    text = flags.family == "categorical"
    name = table.value_column(column, taken, text)
    return table.labels(name) if text else table.numbers(name)


def _columns(table: Table, flags: Flags, column: str | None) -> tuple[Response, dict, list[str]]:
    """Return a table's response, its regressors and sizes, and the notes on their choice."""
    known = {name: size(table, text) for name, text in given(flags, SIZES).items()}
    regressors, notes = [table.numbers(name) for name in flags.regressors or ()], []
    taken = [each.name for each in (*known.values(), *regressors) if isinstance(each, pd.Series)]
    y = _values(table, flags, column, taken)
    own = list(pd.DataFrame(y))
    if twice := [name for name in own if name in taken]:
        raise ValueError(f"The column {twice[0]!r} cannot explain itself. Name it only once.")
    if flags.tvp and not regressors:
        if not (names := [k for k in table.numeric_columns() if k not in (*own, *taken)]):
            raise ValueError("A tvp needs regressors, but there is no other column of numbers.")
        regressors = [table.numbers(name) for name in names]
        notes.append(f"Took {listed(names)} as regressors. --regressors names others.")
    return y, known | ({"regressors": pd.concat(regressors, axis=1)} if regressors else {}), notes


def source_of(flags: Flags) -> str:
    """Return the name of the file, and the rows that --where picks from it."""
    name = "standard input" if flags.file == "-" else os.path.basename(flags.file)
    picked = " and ".join(f"{column} is {value}" for column, value in (flags.where or {}).items())
    return f"{name} where {picked}" if picked else name


def numbered(table: Table) -> Table:
    """Number the rows of a table from 1, in place, if it has no dates, and return it."""
    if table.index.name is None:
        table.index = pd.RangeIndex(1, len(table.index) + 1)
    return table


def groups_of(path: str, format: FileFormat, flags: Flags) -> Groups:
    """Read the table of each group of --by. Without that flag, the file is the one group ()."""
    if not flags.by:
        return {(): read_file(path, format, flags.date, where=flags.where or {})}
    groups = read_groups(path, format, flags.date, by=flags.by, where=flags.where or {})
    return {key if isinstance(key, tuple) else (str(key),): own for key, own in groups.items()}


def series_of(table: Table, flags: Flags, column: str | None = None) -> Dataset:
    """Return one series of a table: that of `column`, or else the one that the flags choose.

    Its notes leave out those of the table, which several series may share.
    """
    y, known, notes = _columns(table, flags, column)
    seen = np.flatnonzero(pd.DataFrame(y).notna().any(axis=1))
    if any(map(np.ndim, known.values())) and len(seen) and seen[-1] + 1 < len(y):
        y = y.iloc[: seen[-1] + 1]
        last = y.index[-1:].astype(str)[0]
        notes.append(f"The rows after {last} have no value, so they count as the future.")
    return Dataset(f"{', '.join(pd.DataFrame(y))}, from {source_of(flags)}", y, known, tuple(notes))


def read_data(flags: Flags) -> Dataset:
    """Read the example or the one series of the file, and print its notes."""
    if flags.example:
        return Dataset(EXAMPLES[flags.example], uk_coal(), {})
    table = numbered(read_file(flags.file, format_of(flags), flags.date, where=flags.where or {}))
    data = series_of(table, flags)
    notes = (*table.notes, *data.notes)
    for note in notes:
        terminal.note(note)
    return data._replace(notes=notes)
