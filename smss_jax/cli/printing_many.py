"""What the command prints of the one table of many series."""

from collections.abc import Iterator

import pandas as pd

from smss_jax.cli import formats, terminal
from smss_jax.cli.flags import Flags
from smss_jax.cli.printing import forecast_section
from smss_jax.inputs.files.cells import listed
from smss_jax.results.summary import Section, as_text


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its times as they are printed, in each series' own style."""
    table, timed = table.reset_index(drop=True), table["time"].notna().to_numpy()
    times = table["time"].to_numpy(object, copy=True)
    for _, own in table[timed].groupby("series", sort=False)["time"]:
        times[own.index] = formats.time_labels(pd.Index(list(own))).tolist()
    return table.assign(time=pd.Series(times, dtype=object))


def _inclusion(rows: pd.DataFrame) -> Section:
    """Return the inclusion probabilities, with a row for each series."""
    # Text, so that an indicator which a series lacks is a blank.
    cells = rows.assign(probability=rows["probability"].map("{:.3f}".format))
    wide = cells.pivot(index="series", columns="name", values="probability")
    wide = wide.reindex(index=rows["series"].unique(), columns=rows["name"].unique())
    return Section("Inclusion probabilities", wide.fillna("").rename_axis(columns=None))


def _forecasts(rows: pd.DataFrame, interval: float) -> Iterator[Section]:
    """Yield a section with the forecast of each series."""
    for key, own in rows.groupby("series", sort=False):
        parts = {
            name: part.set_index("time")[formats.FIGURES].astype(float)
            for name, part in own.groupby("name", sort=False)
        }
        table = pd.concat(parts, axis=1) if len(parts) > 1 else next(iter(parts.values()))
        if len(parts) == 1 and (table[formats.FIGURES[:3]] % 1 == 0).all(axis=None):
            table = table.astype(dict.fromkeys(formats.FIGURES[:3], int))
        yield forecast_section(formats.over_time(table), interval, f" of {key}")


def _messages(table: pd.DataFrame) -> Iterator[Section]:
    """Yield the notes, warnings and errors. One that several series share is said once."""
    count = table.loc[table["kind"] != "error", "series"].nunique()
    for kind in ("note", "warning", "error"):
        lines = []
        for message, own in table[table["kind"] == kind].groupby("message", sort=False):
            keys = own["series"].unique()
            everyone = kind != "error" and 1 < len(keys) == count
            names = "each series" if everyone else ", ".join(keys)
            lines.append(f"{kind.capitalize()} for {names}: {message}")
        if lines:
            yield Section("\n".join(lines))


def print_many(flags: Flags, title: str, table: pd.DataFrame, notes: list[str]) -> None:
    """Print the table on standard output, and on standard error which series need a look."""
    table = _labelled(table)
    if flags.format == "json":
        words = {"interval": flags.interval, "notes": list(map(terminal.in_flags, notes))}
        terminal.show(formats.as_json(words, {"results": table.set_index("series")}), exact=True)
    elif flags.format == "csv":
        terminal.show(formats.as_csv(table.set_index("series")), exact=True)
    else:
        table = table.assign(series=table["series"].replace("", "(empty)"))
        inclusion, ahead = (table[table["kind"] == kind] for kind in ("inclusion", "forecast"))
        found = [Section(title), *([_inclusion(inclusion)] if len(inclusion) else [])]
        if len(events := table[table["kind"] == "event"]):
            shown = events[["series", "time", "name", "probability", *formats.FIGURES[:3]]]
            found.append(Section("Events", shown.infer_objects(), labelled=False))
        terminal.show(as_text([*found, *_forecasts(ahead, flags.interval), *_messages(table)]))
    for kind, what in (("warning", "came with a warning"), ("error", "failed")):
        if len(keys := table.loc[table["kind"] == kind, "series"].unique()):
            where = "end of the output" if flags.format == "text" else f"rows of kind {kind}"
            count = f"{len(keys)} of {table['series'].nunique()} series"
            terminal.say(f"warning: {count} {what}: {listed(keys, 5)}. See the {where}.")
