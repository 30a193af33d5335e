"""What each command prints of a result."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from smss_jax import Impact
from smss_jax.cli import formats, terminal
from smss_jax.cli.data import Dataset
from smss_jax.cli.flags import Flags
from smss_jax.results.result import Result
from smss_jax.results.summary import FAILED, Section, as_text

_TABLES: dict[str, Callable[[Result, float], pd.DataFrame]] = {
    "inclusion": lambda result, _: result.inclusion,
    "models": lambda result, _: result.models.rename(lambda row: row + 1).rename_axis("rank"),
    "effects": lambda result, interval: result.effects(interval),
    "breaks": lambda result, interval: _events(result.breaks(interval)),
    "outliers": lambda result, interval: _events(result.outliers(interval=interval)),
    "checks": lambda result, _: _checks(result.checks()),
    "surprises": lambda result, _: formats.over_time(result.surprises()),
    "verdicts": lambda result, _: result.verdicts(),
    "components": lambda result, interval: formats.over_time(result.components(interval)),
    "coefficients": lambda result, interval: formats.over_time(result.coefficients(interval)),
}
_USUAL = {
    "search": ["inclusion", "models", "effects"],
    "tvp": ["verdicts"],
    "update": ["surprises"],
}


def with_printed_times(events: pd.DataFrame) -> pd.DataFrame:
    """Return a table of events with its times as they are printed."""
    names = [name for name in ("time", "peak", "end") if name in events]
    return events.assign(**{name: formats.time_labels(pd.Index(events[name])) for name in names})


def _events(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of events, numbered from 1 and with its times as they are printed."""
    return with_printed_times(table).rename(lambda row: row + 1).rename_axis("event")


def _checks(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of checks with flags as its remedies."""
    return table.assign(remedy=table["remedy"].map(terminal.in_flags))


def summary_sections(result: Any) -> list[Section]:
    """Return a result's summary, with flags as the remedies of its checks."""
    return [
        each._replace(text=terminal.in_flags(each.text)) if each.text.startswith(FAILED) else each
        for each in result._sections()
    ]


class Analysis(NamedTuple):
    """All that a command has found of one series."""

    data: Dataset
    result: Any
    forecast: pd.DataFrame | None = None
    impact: Impact | None = None
    cautions: tuple[str, ...] = ()
    """The warnings that came with the forecast or the impact, which the result does not hold."""


def forecast_section(table: pd.DataFrame, interval: float, whose: str = "") -> Section:
    """Return a forecast as a titled and rounded table for a reader."""
    title = f"Forecast{whose}, with {100 * interval:g}% intervals"
    return Section(title, formats.rounded(formats.median_first(table)))


def _words(result: Any) -> dict[str, list[str]]:
    """Return the finding, notes and warnings. In a system, each starts with its series' name."""
    single = isinstance(result, Result)
    each = {"": result} if single else {f"{k}: ": own for k, own in result.equations.items()}
    return {
        "finding": [k + line for k, own in each.items() for line in own._findings],
        "notes": [k + line for k, own in each.items() for line in own._draws.notes],
        "warnings": [k + line for k, own in each.items() for line in own._warnings],
    }


def _tables(flags: Flags, outcome: Analysis) -> dict[str, pd.DataFrame]:
    """Return the tables to print, by name. CSV has room only for the first."""
    if (forecast := outcome.forecast) is not None:
        # Programs read CSV and JSON, and rely on their columns: the median comes on request.
        shown = flags.median or flags.format == "text"
        return {"forecast": forecast if shown else formats.without_medians(forecast)}
    found = {}
    if (impact := outcome.impact) is not None:
        medians = impact.medians.add_suffix(".median")
        found["impact"] = pd.concat(map(formats.over_time, (impact.table, medians)), axis=1)
        totals = impact.totals.assign(median=impact.median_totals)
        found["impact_totals"] = totals.rename_axis("effect")
    if flags.table in found:
        return {flags.table: found[flags.table]}
    if flags.table:
        return {flags.table: _TABLES[flags.table](outcome.result, flags.interval)}
    names = _USUAL[flags.command] + ["breaks"] * (outcome.result._draws.breaks is not None)
    names += ["outliers"] * bool(outcome.result._draws.outliers)
    return found | {name: _TABLES[name](outcome.result, flags.interval) for name in names}


def say_words(words: dict[str, list[str]], in_summary: bool) -> None:
    """Print the notes and warnings on standard error, unless one screen would show them twice."""
    if not (in_summary and sys.stdout and sys.stdout.isatty()):
        for note in words["notes"]:
            terminal.note(note)
        for warning in words["warnings"]:
            terminal.warn(warning)


def table_text(table: pd.DataFrame) -> str:
    """Return the table of --table, rounded for a reader."""
    empty = Section("The table is empty.")
    return as_text([Section("", formats.rounded(table)) if len(table) else empty])


def print_outcome(flags: Flags, outcome: Analysis) -> None:
    """Print the summary or a table on standard output, and notes and warnings on standard error."""
    data, result, forecast, impact, cautions = outcome
    words, summary = _words(result), flags.format == "text" and forecast is None and not flags.table
    words["notes"] += impact._notes if impact else ()
    words["warnings"] += cautions
    say_words(words, summary)
    if summary:
        found = summary_sections(result)
        if impact is not None:
            title = f"Impact of {flags.impact}, with {100 * flags.interval:g}% intervals"
            found += [Section(title), *impact._sections()]
        terminal.show(f"{data.title}\n{as_text(found)}")
        return
    tables = _tables(flags, outcome)
    table = next(iter(tables.values()))
    if flags.format == "json":
        words["notes"][:0] = data.notes
        head = {"interval": flags.interval, **words}
        if flags.command == "search":
            head["failed_checks"] = list(map(terminal.in_flags, result._failed_checks))
        head |= {} if impact is None else {"impact_probability": impact.probability}
        terminal.show(formats.as_json(head, tables), exact=True)
    elif flags.format == "csv":
        terminal.show(formats.as_csv(table), exact=True)
    elif forecast is not None:
        terminal.show(f"{data.title}\n{as_text([forecast_section(table, flags.interval)])}")
    else:
        terminal.show(table_text(table))
