"""Many series from one file, through `smss.search_many`, to one table."""

import contextlib
import csv
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import pandas as pd

import smss_jax as smss
from smss_jax.cli import terminal
from smss_jax.cli.data import SIZES, Dataset, format_of, groups_of, numbered, series_of, source_of
from smss_jax.cli.dates import dated_arguments
from smss_jax.cli.fitting import sampling, shared_arguments
from smss_jax.cli.flags import Flags, given
from smss_jax.inputs.files import Table
from smss_jax.inputs.files.cells import listed

Group = tuple[str, ...]
"""The values of the columns of --by. A file that is not split is the one group ()."""


class _Member(NamedTuple):
    """One series of the file, or the fault that stands in its place."""

    group: Group
    data: Dataset | ValueError


def series_key(parts: tuple[str, ...]) -> str:
    """Return a series' name. Its parts are quoted as in CSV where needed, so no names clash."""
    if len(parts) == 1:
        return parts[0]
    quoted = ('"' + p.replace('"', '""') + '"' if {",", '"'} & set(p) else p for p in parts)
    return ", ".join(quoted)


def key_parts(name: str) -> tuple[str, ...]:
    """Return the parts that `series_key` made a name of several from."""
    return tuple(next(csv.reader([name], skipinitialspace=True)))


def _value_columns(tables: list[Table], flags: Flags, notes: list[str]) -> list[str]:
    """Return the value columns of a wide table, in the file's spelling. A long one has none."""
    first = tables[0]
    if not flags.all_columns:
        several = flags.family != "multinomial" and len(flags.column or ()) > 1
        return list(dict.fromkeys(map(first.value_column, flags.column))) if several else []
    taken = set(flags.by or ()) | set(flags.where or ())
    for name in (*(flags.regressors or ()), *given(flags, SIZES).values()):
        # An exposure may be a number, and a name that is wrong is reported with each series.
        with contextlib.suppress(ValueError):
            taken.add(first.value_column(name))
    free = [name for name in first.columns if name not in taken]
    numeric = {name for table in tables for name in table.numeric_columns()}
    names = [name for name in free if name in numeric or flags.family == "categorical"]
    if not names:
        raise ValueError("--all-columns found no column of numbers. Name some with --column.")
    if len(names) < len(free):
        left = listed(name for name in free if name not in names)
        notes.append(f"--all-columns left out {left}, where there are no numbers or mostly text.")
    return names


def _series(table: Table, flags: Flags, column: str | None) -> Dataset | ValueError:
    """Return one series of a table, or the error that reading it raised."""
    try:
        data = series_of(table, flags, column)
    except ValueError as error:
        return error
    if column is not None:
        # A column that begins late has no gap there, as in a DataFrame given to `search_many`.
        data = data._replace(y=data.y.iloc[data.y.notna().to_numpy().argmax() :])
    return data


def read_members(flags: Flags) -> tuple[dict[str, _Member], list[str]]:
    """Return each series by its name, and the notes that hold for the whole file."""
    groups = groups_of(flags.file, format_of(flags), flags)
    tables, notes = [numbered(t) for t in groups.values() if isinstance(t, Table)], list[str]()
    columns = _value_columns(tables, flags, notes) if tables else []
    members: dict[str, _Member] = {}
    for group, table in groups.items():
        for column in list[str | None](columns) or [None]:
            data = _series(table, flags, column) if isinstance(table, Table) else table
            members[series_key(group if column is None else (*group, column))] = _Member(
                group, data
            )
    shared = [note for t in tables[:1] for note in t.notes if all(note in u.notes for u in tables)]
    for key, (group, data) in members.items():
        if isinstance(data, Dataset) and isinstance(table := groups[group], Table):
            own = [note for note in table.notes if note not in shared]
            members[key] = _Member(group, data._replace(notes=(*own, *data.notes)))
    return members, [*shared, *notes]


def _arguments(
    flags: Flags, data: Dataset, group: Group, futures: Callable[[Group], Table | None]
) -> dict[str, Any]:
    """Return what `by_series` holds for one series."""
    from smss_jax.cli.future import plan

    own = data.known | dated_arguments(flags, data.y.index)
    if flags.command == "forecast":
        ahead = plan(flags, data, futures(group))
        own |= {"steps": ahead.pop("steps"), "future": ahead}
    return own


def _check_any(errors: dict[str, str], count: int) -> None:
    """Fail if no series is left. A fault that all of them share is given without a name."""
    if len(errors) == count:
        key, message = next(iter(errors.items()))
        if len(set(errors.values())) > 1:
            message = f"No series could be searched. In {key!r}: {message}"
        raise ValueError(message)


def _search(flags: Flags, series: dict[str, Any], by_series: dict) -> tuple[Any, bool]:
    """Return the table of `search_many`, and whether every series was reached."""
    try:
        with sampling():
            # The command says this itself, and counts the series that could not be read too.
            warnings.filterwarnings("ignore", r"\d+ of \d+ series ")
            options = shared_arguments(flags) | {"interval": flags.interval}
            return smss.search_many(series, by_series=by_series, **options), True
    except smss.Interrupted as stop:
        if stop.result is None or not len(stop.result):
            raise
        return stop.result, False


def _with_rows(table: pd.DataFrame, rows: list[tuple], order: list[str]) -> pd.DataFrame:
    """Add the command's own notes and errors to the table, each beside the rest of its series."""
    own = pd.DataFrame(rows, columns=["series", "kind", "message"])
    table = pd.concat([table.astype(object), own.astype(object)], ignore_index=True)
    table["message"] = table["message"].map(terminal.in_flags, na_action="ignore")
    places = {key: place for place, key in enumerate(order)}
    return table.sort_values("series", key=lambda keys: keys.map(places), kind="stable")


def run_many(flags: Flags) -> bool:
    """Search each series and print one table. Return whether the command ran to its end."""
    members, notes = read_members(flags)
    errors = {k: str(data) for k, (_, data) in members.items() if isinstance(data, ValueError)}
    _check_any(errors, len(members))
    # These import JAX, which a fault in the file need not wait for.
    from smss_jax.cli.future import future_tables
    from smss_jax.cli.printing_many import print_many

    futures, series, rows = future_tables(flags, notes), {}, []
    by_series: dict[Hashable, Any] = {}
    for key, (group, data) in members.items():
        if isinstance(data, Dataset):
            try:
                by_series[key], series[key] = _arguments(flags, data, group, futures), data.y
            except (ValueError, MemoryError) as error:
                errors[key] = str(error)
            else:
                rows += [(key, "note", note) for note in data.notes]
    _check_any(errors, len(members))
    for note in notes:
        terminal.note(note)
    table, whole = _search(flags, series, by_series)
    finished = set(table["series"])
    if not whole:
        terminal.say(f"Stopped. These are the {len(finished)} of {len(series)} series so far.")
    rows = [row for row in rows if row[0] in finished]
    rows += [(key, "error", message) for key, message in errors.items()]
    title = f"{len(members)} series, from {source_of(flags)}"
    print_many(flags, title, _with_rows(table, rows, list(members)), notes)
    return whole
