"""The course of a command: check, read, fit, save, print and report."""

from typing import Any

import smss_jax as smss
from smss_jax.cli import formats, terminal
from smss_jax.cli.data import SIZES, Dataset, read_data
from smss_jax.cli.dates import impact_arguments
from smss_jax.cli.fitting import cautions, fit, sampling
from smss_jax.cli.flags import MANY, MODEL, READING, SAMPLING, SEARCH, TVP, Flags, given, refuse
from smss_jax.cli.paths import check_outputs, is_saved_result


def _load(flags: Flags) -> Any:
    """Load a saved result, and refuse the flags that its fit has already settled."""
    if flags.command != "forecast":
        raise ValueError(f"{flags.file} is no table. Give a saved result to 'smss-jax forecast'.")
    settled = [name for name in (*MODEL, *SEARCH, *TVP, *SAMPLING) if name not in (*SIZES, "seed")]
    unread = READING if flags.future is None else ["column"]
    refuse(flags, [*settled, "tvp", "save", *unread], "to a saved result")
    result = smss.load(flags.file)
    # The rows of --future may differ between the series of a panel.
    if flags.future is None or not isinstance(result, smss.PanelResult):
        refuse(flags, MANY, "to a saved result")
    return result


def _finish(flags: Flags, data: Dataset | None, result: Any) -> bool:
    """Fit `data` or take the saved `result`, write the outputs, and return whether all ran."""
    # These import JAX, which a fault in the file need not wait for.
    from smss_jax.cli import future
    from smss_jax.cli.printing import Analysis, print_outcome
    from smss_jax.posterior.heavy_tails import with_remedy

    saved, ahead, event, whole = data is None, {}, {}, True
    data = data or future.saved_data(result, flags.file)
    if flags.command == "forecast":
        ahead = future.plan_one(flags, data, saved) | given(flags, ["interval", "seed"])
    if flags.impact is not None:
        event = impact_arguments(flags, future.with_next_time(data.y.index))
    try:
        result = result if saved else fit(flags, data)
    except smss.Interrupted as stop:
        if (result := stop.result) is None or flags.table in ("impact", "impact_totals"):
            raise
        whole, count = False, result._draws.sample_shape[1]
        terminal.say(f"Stopped. This is the result of {count} draws of each chain so far.")
    if whole and flags.save is not None:
        result.save(flags.save)
    outcome = Analysis(data, result)
    if ahead:
        with cautions() as said:
            forecast = formats.with_medians(result.forecast(**ahead, quantiles=[0.5]))
        if not (flags.median or flags.format == "text"):
            said = [with_remedy(each, "--median adds it") for each in said]
        outcome = outcome._replace(forecast=forecast, cautions=tuple(said))
    if event and whole:
        try:
            with cautions() as said, sampling():
                impact = result.impact(**event, interval=flags.interval)
            outcome = outcome._replace(impact=impact, cautions=tuple(said))
        except KeyboardInterrupt:
            if flags.table in ("impact", "impact_totals"):
                raise
            whole = False
            terminal.say("Stopped. This is the result of the search, without the impact.")
    print_outcome(flags, outcome)
    if whole and flags.report is not None:
        from smss_jax.cli.report import write_report

        write_report(flags, outcome, ahead)
    return whole


def run(flags: Flags) -> bool:
    """Run a command, and return whether it reached its end.

    One that is stopped replaces no result or report.
    """
    check_outputs(flags)
    saved = None
    if flags.command == "update" or is_saved_result(flags.file):
        saved = smss.load(flags.file) if flags.command == "update" else _load(flags)
    if flags.command == "panel" or (saved is not None and isinstance(saved, smss.PanelResult)):
        from smss_jax.cli.panel import run_panel

        return run_panel(flags, saved)
    refuse(flags, ["total"], "unless FILE is a saved panel, or the command is 'panel'")
    if flags.command == "update":
        from smss_jax.cli.updating import update

        return _finish(flags, None, update(flags, saved))
    if saved is not None:
        return _finish(flags, None, saved)
    if flags.many:
        from smss_jax.cli.many import run_many

        return run_many(flags)
    return _finish(flags, read_data(flags), None)
