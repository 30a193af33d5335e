"""What the commands print of a panel."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import pandas as pd

from smss_jax.cli import formats, terminal
from smss_jax.cli.flags import Flags
from smss_jax.cli.panel_data import PanelData
from smss_jax.cli.printing import forecast_section, say_words, table_text, with_printed_times
from smss_jax.posterior.panel_tables import name_text, said_once, stacked
from smss_jax.results.panel import PanelResult
from smss_jax.results.summary import Section, as_text


class PanelAnalysis(NamedTuple):
    """All that a command has found of a panel."""

    data: PanelData
    result: PanelResult
    forecast: pd.DataFrame | None
    cautions: tuple[str, ...]
    """The warnings that came with the forecast, which the result does not hold."""


def _each(table: pd.DataFrame, flat: Callable = formats.over_time) -> dict[Hashable, pd.DataFrame]:
    """Return the `flat` table under each name of the first level of columns, at its own times."""
    return {name: flat(table[name].dropna(how="all")) for name in table.columns.unique(0)}


def _common_breaks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the common events, numbered, with the series that each struck as one text."""
    struck = [", ".join(map(name_text, names)) for names in table["series"]]
    table = with_printed_times(table.assign(series=struck))
    return table.rename(lambda row: row + 1).rename_axis("event")


def _breaks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the events of each series, with their times in that series' own style."""
    if not len(table):
        return table.droplevel(1)
    groups = table.groupby(level=0, sort=False)
    return pd.concat([with_printed_times(own.infer_objects()) for _, own in groups]).droplevel(1)


def _surprises(table: pd.DataFrame) -> pd.DataFrame:
    """Return the new values of each series, with their times as they are printed."""
    return stacked({name: formats.over_time(table.loc[name]) for name in table.index.unique(0)})


_TABLES: dict[str, Callable[[PanelResult, float], pd.DataFrame]] = {
    "common": lambda result, _: result.common,
    "sharing": lambda result, _: result.sharing,
    "inclusion": lambda result, _: result.inclusion,
    "effects": lambda result, interval: result.effects(interval),
    "breaks": lambda result, interval: _breaks(result.breaks(interval)),
    "outliers": lambda result, interval: _breaks(result.outliers(interval=interval)),
    "common_breaks": lambda result, _: _common_breaks(result.common_breaks()),
    "surprises": lambda result, _: _surprises(result.surprises()),
    "components": lambda result, interval: stacked(_each(result.components(interval))),
    "common_components": lambda result, p: formats.over_time(result.common_components(p)),
}


def check_table(flags: Flags, saved: PanelResult | None) -> None:
    """Refuse, before any sampling, a --table that the panel will not have."""
    if flags.table is not None and flags.table not in _TABLES:
        raise ValueError(f"A panel has no table {flags.table}. Choose among {', '.join(_TABLES)}.")
    if saved is not None and flags.table in ("breaks", "common_breaks"):
        _TABLES[flags.table](saved, flags.interval)


def forecast_sections(forecast: pd.DataFrame, interval: float) -> list[Section]:
    """Return a section with the forecast of each series and total that has a time in it."""
    tables = _each(forecast, formats.with_medians).items()
    return [forecast_section(own, interval, f" of {name_text(k)}") for k, own in tables if len(own)]


def _tables(flags: Flags, outcome: PanelAnalysis) -> dict[str, pd.DataFrame]:
    """Return the tables to print, by name. CSV has room only for the first."""
    result, found = outcome.result, {}
    if flags.table:
        return {flags.table: _TABLES[flags.table](result, flags.interval)}
    if outcome.forecast is not None:
        found["forecast"] = stacked(_each(outcome.forecast, formats.with_medians))
    names = ["surprises"] * (flags.command == "update")
    if flags.command == "panel":
        names = ["sharing", "common", "inclusion", "effects"]
        names += ["breaks"] * (flags.breaks is not None)
        names += ["common_breaks"] * bool(result._draws.event_series)
    return found | {name: _TABLES[name](result, flags.interval) for name in names}


def print_panel(flags: Flags, outcome: PanelAnalysis) -> None:
    """Print the summary or a table on standard output, and notes and warnings on standard error."""
    data, result, forecast, cautions = outcome
    own = said_once({name: each.notes for name, each in result._draws.series.items()})
    words = {
        "finding": result._findings,
        "notes": [*result._draws.notes, *own],
        "warnings": [*result._warnings, *cautions],
    }
    summary = flags.format == "text" and flags.command != "forecast" and not flags.table
    say_words(words, summary and not cautions)
    if flags.format == "text" and not flags.table:
        found = summary_of_panel(result) if summary else []
        found += [] if forecast is None else forecast_sections(forecast, flags.interval)
        terminal.show(f"{data.title}\n{as_text(found)}")
        return
    tables = _tables(flags, outcome)
    table = next(iter(tables.values()))
    if flags.format == "json":
        head = {"interval": flags.interval, **words, "notes": [*data.notes, *words["notes"]]}
        terminal.show(formats.as_json(head, tables), exact=True)
    elif flags.format == "csv":
        terminal.show(formats.as_csv(table), exact=True)
    else:
        terminal.show(table_text(table))


def summary_of_panel(result: PanelResult) -> list[Section]:
    """Return a panel's summary, with flags in place of the Python arguments that its notes name."""
    return [
        each._replace(text=terminal.in_flags(each.text)) if each.text.startswith("Note: ") else each
        for each in result._sections()
    ]
