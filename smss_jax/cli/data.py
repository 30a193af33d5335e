"""From a file and flags to a series and the columns that go with it."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.cli import terminal
from smss_jax.cli.flags import EXAMPLES, Flags, given
from smss_jax.workflows.examples import uk_coal
from smss_jax.workflows.files import Format, Table, read_file
from smss_jax.workflows.files.cells import listed

SIZES = ("exposure", "trials")


class Data(NamedTuple):
    """What is fitted."""

    title: str
    y: pd.Series | pd.DataFrame
    known: dict[str, Any]
    """The `regressors`, `exposure` or `trials`. Their rows may run on beyond the series."""
    notes: tuple[str, ...] = ()


def format_of(flags: Flags) -> Format:
    return Format(**given(flags, [each.name for each in fields(Format)]))


@contextlib.contextmanager
def noting(table: Table, prefix: str = "") -> Iterator[None]:
    """Print the notes on a table once its columns are read. An error stands alone."""
    yield
    for note in table.notes:
        terminal.note(prefix + note)


def size(table: Table | None, text: str) -> pd.Series | float:
    """What --exposure or --trials gives: a column, or else a number."""
    if table is None or text not in table.columns:
        with contextlib.suppress(ValueError):
            return float(text)
    if table is None:
        raise ValueError(f"{text!r} is not a number. Give the file that has it with --future.")
    return table.numbers(text)


def _values(table: Table, flags: Flags, taken: list[str]) -> pd.Series | pd.DataFrame:
    if flags.family == "multinomial":
        names = flags.column or [name for name in table.numeric_columns() if name not in taken]
        if len(names) < 2:
            raise ValueError("A multinomial needs a --column of counts for each category.")
        return pd.concat([table.numbers(table.value_column(name)) for name in names], axis=1)
    if len(flags.column or ()) > 1:
        raise ValueError("Give one --column. Only --family multinomial takes several.")
    text = flags.family == "categorical"
    name = table.value_column(flags.column and flags.column[0], taken, text)
    return table.labels(name) if text else table.numbers(name)


def _columns(table: Table, flags: Flags) -> tuple[Any, dict[str, Any], list[str]]:
    known = {name: size(table, text) for name, text in given(flags, SIZES).items()}
    regressors, notes = [table.numbers(name) for name in flags.regressors or ()], []
    taken = [each.name for each in (*known.values(), *regressors) if isinstance(each, pd.Series)]
    y = _values(table, flags, taken)
    own = list(pd.DataFrame(y))
    if twice := [name for name in own if name in taken]:
        raise ValueError(f"The column {twice[0]!r} cannot explain itself. Name it only once.")
    if flags.tvp and not regressors:
        if not (names := [k for k in table.numeric_columns() if k not in (*own, *taken)]):
            raise ValueError("A tvp needs regressors, but there is no other column of numbers.")
        regressors = [table.numbers(name) for name in names]
        notes.append(f"Took {listed(names)} as regressors. --regressors names others.")
    return y, known | ({"regressors": pd.concat(regressors, axis=1)} if regressors else {}), notes


def read_data(flags: Flags) -> Data:
    """The example, or the file. Rows without dates are numbered from 1."""
    if flags.example:
        return Data(EXAMPLES[flags.example], uk_coal(), {})
    table = read_file(flags.file, format_of(flags), flags.date)
    if table.index.name is None:
        table.index = pd.RangeIndex(1, len(table.index) + 1)
    with noting(table):
        y, known, notes = _columns(table, flags)
    seen = np.flatnonzero(pd.DataFrame(y).notna().any(axis=1))
    if any(map(np.ndim, known.values())) and len(seen) and seen[-1] + 1 < len(y):
        y = y.iloc[: seen[-1] + 1]
        last = y.index[-1:].astype(str)[0]
        notes.append(f"The rows after {last} have no value, so they count as the future.")
    for note in notes:
        terminal.note(note)
    source = "standard input" if flags.file == "-" else os.path.basename(flags.file)
    title = f"{', '.join(pd.DataFrame(y))}, from {source}"
    return Data(title, y, known, (*table.notes, *notes))
