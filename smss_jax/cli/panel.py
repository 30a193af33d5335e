"""The command `panel`, and `forecast` and `update` of a saved panel."""

from typing import Any

import smss_jax as smss
from smss_jax.cli import terminal
from smss_jax.cli.dates import dated_arguments
from smss_jax.cli.fitting import cautions, sampling, shared_arguments
from smss_jax.cli.flags import Flags, given, refuse, spelt
from smss_jax.cli.panel_data import (
    PanelData,
    known_arguments,
    new_rows,
    plan_panel,
    read_panel_data,
    saved_panel_data,
)
from smss_jax.cli.printing_panel import PanelAnalysis, check_table, print_panel
from smss_jax.inputs.panel import with_absent_dates
from smss_jax.results.panel import PanelResult


def _one_or_named(flag: str, pairs: list[tuple[str | None, Any]]) -> Any:
    """Return a flag's one bare value, or a mapping of its values by name."""
    found = dict(pairs)
    if len(found) < len(pairs) or (None in found and (len(found) > 1 or flag == "hold")):
        bare = "one value, or " * (flag != "hold")
        raise ValueError(f"{spelt(flag)} takes {bare}NAME=VALUE once for each name.")
    return found.get(None, found)


def _arguments(flags: Flags, data: PanelData) -> dict[str, Any]:
    """Return the arguments of `search_panel` other than the series."""
    assert data.table
    found = shared_arguments(flags) | given(flags, ["common", "link", "df", "dispersion"])
    for flag, pairs in given(flags, ["aggregate", "model_prior", "hold"]).items():
        found[flag] = _one_or_named(flag, pairs)
    if len(flags.cycle or ()) > 2:
        raise ValueError("--cycle takes a period, or the two between which it lies.")
    for flag, numbers in given(flags, ["num_harmonics", "cycle"]).items():
        found[flag] = numbers[0] if len(numbers) == 1 else tuple(numbers)
    if max(data.table.spans.values()) == 1:
        refuse(flags, ["aggregate"], "to series that all have one frequency")
    known = known_arguments({name: own.known for name, own in data.series.items()})
    if "regressors" in known:
        known["regressors"] = with_absent_dates(known["regressors"], data.table)
    return found | known | dated_arguments(flags, data.table.index)


def _updated(flags: Flags, data: PanelData, result: PanelResult) -> PanelResult:
    """Return the saved panel after the rows of the file NEW."""
    if data.table is None:
        raise ValueError(f"{flags.file} holds a model of your own. Update it in Python.")
    options = new_rows(flags, data) | given(flags, ["num_samples", "num_chains", "seed"])
    with sampling():
        return result.update(**options, progress_bar=not flags.quiet)


def run_panel(flags: Flags, saved: PanelResult | None = None) -> bool:
    """Fit the panel of a file or take a saved one, write the outputs, and say whether all ran."""
    data = read_panel_data(flags) if saved is None else saved_panel_data(saved, flags.file)
    wanted = flags.command == "forecast" or flags.steps or flags.future
    ahead, whole = plan_panel(flags, data, saved is not None) if wanted else {}, True
    check_table(flags, saved)
    if saved is not None:
        result = _updated(flags, data, saved) if flags.command == "update" else saved
    else:
        series = {name: own.y for name, own in data.series.items()}
        try:
            with sampling():
                result = smss.search_panel(series, **_arguments(flags, data))
        except smss.Interrupted as stop:
            if not isinstance(stop.result, PanelResult):
                raise
            result, whole, count = stop.result, False, stop.result._draws.sample_shape[1]
            terminal.say(f"Stopped. This is the result of {count} draws of each chain so far.")
    if whole and flags.save is not None:
        result.save(flags.save)
    with cautions() as said:
        forecast = result.forecast(**ahead, quantiles=[0.5]) if ahead else None
    outcome = PanelAnalysis(data, result, forecast, tuple(said))
    print_panel(flags, outcome)
    if whole and flags.report is not None:
        from smss_jax.cli.report import write_panel_report

        write_panel_report(flags, outcome, ahead)
    return whole
