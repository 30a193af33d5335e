"""Refuse flags that do not go together, and settle what they imply."""

from smss_jax.cli.flags import CATEGORIES, IMPACT, MANY, READING, SEARCH, TVP, Flags, refuse

_FILE_FIRST = "Name FILE before the flags."


def _settle_series(flags: Flags) -> None:
    """Make `where` a mapping, and let `many` say whether the flags ask for several series."""
    if flags.where:
        if len(conditions := dict(flags.where)) < len(flags.where):
            raise ValueError("--where takes one value for a column. For each value, give --by.")
        flags.where = conditions
    if flags.all_columns:
        refuse(flags, ["column"], "with --all-columns")
    if flags.family == "multinomial":
        refuse(flags, ["all_columns"], "to a multinomial, whose columns are its categories")
    several = len(set(flags.column or ())) > 1 and flags.family != "multinomial"
    flags.many = bool(flags.by or flags.all_columns or several)
    if flags.command == "panel":
        if flags.family in CATEGORIES:
            raise ValueError(f"A panel cannot have --family {flags.family}. Use 'smss-jax search'.")
        if flags.steps is None and flags.future is None:
            refuse(flags, ["total"], "without --forecast")
        elif flags.report is None:
            refuse(flags, ["table"], "beside a forecast, which takes its place")
        flags.all_columns = flags.all_columns or not (flags.by or flags.column)
    elif flags.many and flags.command != "update":
        if flags.command == "tvp":
            raise ValueError("A tvp has one --column. Name the others with --regressors.")
        cause = "--by" if flags.by else "--all-columns" if flags.all_columns else "--column"
        single = ["save", "report", "tvp", "table", *IMPACT]
        refuse(flags, single, f"to the many series of {cause}, only to one")


def _check_impact(flags: Flags) -> None:
    """Refuse flags of an impact that lack --impact, or an impact that cannot be shown."""
    shown = flags.table in ("impact", "impact_totals")
    if flags.impact is None:
        refuse(flags, IMPACT, "without --impact")
        if shown:
            raise ValueError(f"--table {flags.table} needs --impact, with the date of an event.")
    elif flags.table and not shown and flags.report is None:
        refuse(flags, ["impact"], f"with --table {flags.table}")
    elif flags.family in CATEGORIES:
        refuse(flags, ["impact"], f"to --family {flags.family}, which has no total to compare")


def settled(flags: Flags) -> Flags:
    """Return the checked flags, with `tvp` saying which model to fit. A fault is a ValueError."""
    if flags.command == "update":
        _settle_series(flags)
        return flags
    if flags.trading_days not in (None, True, "single", "fixed"):
        raise ValueError(
            f"--trading-days takes 'single', 'fixed' or nothing, not {flags.trading_days!r}. "
            + _FILE_FIRST
        )
    if flags.file is None and flags.example is None:
        raise ValueError(
            f"There is no file to read. {_FILE_FIRST} To see an example, run "
            "'smss-jax search --example uk-coal'."
        )
    if flags.example is not None:
        if flags.file is not None:
            raise ValueError("Give FILE or --example, not both.")
        unused = [*READING, *MANY, "regressors", "exposure", "trials", "log", "log_auto"]
        unused += ["power", "shift"]
        refuse(flags, unused, "to the example")
    if flags.file == flags.future == "-":
        raise ValueError("Only one of FILE and --future can be standard input.")
    if flags.command == "tvp":
        flags.tvp = True
    refuse(flags, *((SEARCH, "with --tvp") if flags.tvp else (TVP, "without --tvp")))
    _settle_series(flags)
    _check_impact(flags)
    if flags.log_auto:
        refuse(flags, ["log", "power", "shift"], "with --log auto")
    if flags.breaks is None and not flags.auto:
        refuse(flags, ["max_events"], "without --breaks")
        if flags.table in ("breaks", "common_breaks"):
            others = " or --auto" * (flags.command != "panel")
            raise ValueError(f"--table {flags.table} needs --breaks{others}.")
    if not flags.holidays:
        refuse(flags, ["holiday_window"], "without --holidays")
    if flags.period and {"auto", "none"} & set(flags.period):
        if len(flags.period) > 1:
            raise ValueError("--period takes auto, none or numbers, and no mixture of them.")
        (flags.period,) = flags.period
    return flags
