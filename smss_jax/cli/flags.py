"""The flags. Each has the name of the Python argument that it sets, and is None if left out."""

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any, NoReturn

from smss_jax.cli import values
from smss_jax.cli.values import condition, count, fraction, positive, probability, whole, word

Flags = argparse.Namespace

EXAMPLES = {"uk-coal": "UK coal consumption, quarterly, 1960 to 1982, in logs"}
_PRIORS = ["double_gamma", "triple_gamma", "lasso", "horseshoe"]
"""The names of the library's classes, in snake case."""

_COUNTS = ["poisson", "negative_binomial", "bernoulli", "binomial"]
CATEGORIES = ["categorical", "multinomial"]
_FAMILIES = ["gaussian", "student_t", *_COUNTS, *CATEGORIES]
_SEASONAL_FORMS = ["auto", "dummy", "falling", "trigonometric", "harmonics", "contrasts"]
_KINDS = ["pulse", "transient", "level", "slope", "seasonal", "coefficient"]
_FREQUENCIES = ["yearly", "quarterly", "monthly", "weekly", "daily"]
_COMMON = ["level", "slope", "seasonal", "seasonal_change", "autoregressive", "cycle", "noise"]
SHARED_TABLES = ["common", "sharing", "common_components", "common_breaks"]
_TABLES = {
    "search": [
        *("inclusion", "models", "effects", "components", "impact", "impact_totals"),
        *("breaks", "outliers", "checks"),
    ],
    "tvp": ["verdicts", "coefficients", "components", "breaks", "checks"],
    "update": [
        *("surprises", "inclusion", "models", "effects", "components", "verdicts", "breaks"),
        "outliers",
        *SHARED_TABLES,
    ],
    "panel": [*SHARED_TABLES, "inclusion", "effects", "components", "breaks", "outliers"],
}


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors as ValueError, so that they are printed as any other."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def _flag(metavar: str | tuple[str, ...], help: str, **options: Any) -> dict[str, Any]:
    """Return the arguments of `add_argument` for a flag, with any choices listed in its help."""
    if "choices" in options:
        help = f"{help}: {', '.join(options['choices'])}"
    return {"metavar": metavar, "help": help, **options}


def _switch(help: str) -> dict[str, Any]:
    """Return the arguments of `add_argument` for a flag that is True or, if left out, None."""
    return {"action": "store_true", "default": None, "help": help}


_several = partial(_flag, nargs="+", action="extend")
_repeated = partial(_flag, action="append")

READING = {
    "column": _repeated("NAME", "the values; repeat it for several series, or a multinomial"),
    "where": _repeated("COLUMN=VALUE", "take only these rows; may be repeated", type=condition),
    "date": _flag("NAME", "the dates, or none to take the rows in order"),
    "date_format": _flag("PATTERN", "such as '%%d/%%m/%%Y'; or excel, or unix"),
    "time_zone": _flag("ZONE", "whose clock the times follow, such as Europe/Berlin"),
    "frequency": _flag("NAME", "which rows to take, if several kinds mix", choices=_FREQUENCIES),
    "weeks": _flag("RULE", "by which weeks are numbered", choices=["iso", "cdc"], type=word),
    "less_than": _flag("VALUE", "what a cell such as <1 counts as: a number, half or gap"),
    "sheet": _flag("NAME", "of a workbook; or its position from 1"),
    "encoding": _flag("NAME", "such as cp1252"),
    "separator": _flag("MARK", "one character, tab or space"),
    "decimal": _flag("MARK", "'.' or ','"),
    "skip_rows": _flag("N", "rows above the table", type=whole(0)),
    "header": {"action": argparse.BooleanOptionalAction, "help": "whether a row names the columns"},
}
MANY = {
    "by": _several("COLUMN", "a series for each value in these columns"),
    "all_columns": _switch("a series for each column of numbers"),
}
MODEL = {
    "regressors": _several("NAME", "columns; a tvp takes all other numbers by default"),
    "family": _flag("NAME", "of the observations", choices=_FAMILIES, type=word),
    "exposure": _flag("NAME", "a column or a number that multiplies the rate of counts"),
    "trials": _flag("NAME", "a column or a number, for a binomial"),
    "volatility": _switch("let the noise's variance change"),
    "breaks": _flag(
        "KIND",
        "search for outliers and breaks, of all kinds or of these",
        nargs="*",
        choices=_KINDS,
    ),
    "max_events": _flag("N", "the most outliers and breaks (40)", type=whole(1)),
}
SEARCH = {
    "auto": _switch("choose the family, logs, the trend, calendar effects and breaks"),
    "log": _switch("fit the logs, and report in the series' units"),
    "outliers": _switch("let a small share of the values be outliers"),
    "unusual_days": _switch("let a small share of whole days be unusual, in hourly data"),
    "log_auto": _switch("let the data choose logs, roots or levels; also --log auto"),
    "power": _flag("P", "fit this power, from 0 for logs to 1; 0.5 is roots", type=float),
    "shift": _flag("C", "add this before logs or a power, as zeros need", type=positive),
    "closed": _switch("forecast 0 for the weekdays, hours or months that are always 0"),
    "trend": _flag("FORM", "how the slope may vary", choices=["linear", "semilocal", "drift"]),
    "period": _several("P", "one or several; none; or auto (default)", type=values.period),
    "season_duration": _several("N", "the steps in one season, for each period", type=whole(1)),
    "seasonal": _flag("FORM", "of the pattern", choices=_SEASONAL_FORMS),
    "trading_days": _flag(
        "FORM", "six regressors; or a single one, or six fixed", nargs="?", const=True
    ),
    "overdispersion": _switch("allow a proportion or a Poisson rate noise of its own"),
    "leap_year": _switch("allow for the extra day of a leap February"),
    "holidays": _several(
        "NAME", "easter, labor_day, countries such as US, NAME=DATE,DATE,...; or none"
    ),
    "holiday_window": _flag(
        ("BEFORE", "AFTER"), "days around each holiday that it affects", nargs=2, type=whole(0)
    ),
    "recurring": _several(
        "RULE", "days of each month or year, such as 'last day of month'; or none"
    ),
    "dated_at": _flag(
        "WHICH", "where in its week, month or quarter a date lies", choices=["start", "end"]
    ),
    "interventions": _several(
        "NAME=DATE", "level shifts; NAME=FIRST..LAST ends; or add ,pulse or ,slope"
    ),
    "keep": _several("NAME", "components that are always in, such as slope"),
    "slab": _flag("B0", "use the papers' priors with this slab variance", type=positive),
    "damping": _flag(
        "D",
        "damp the slope by D, or by an amount that is learnt",
        nargs="?",
        const=True,
        type=fraction,
    ),
    "slope_width": _flag("W", "a varying slope's typical step, in sigmas (0.1)", type=positive),
    "stationary": _switch("search for swings about the level that pass"),
    "passing": _switch("search for changes of the pattern's shape that pass"),
    "past_drift": _switch("search for growth or decline that has ended"),
    "noise_by_size": _switch("let the noise follow the usual size of the hour or weekday"),
    "autoregressive": _flag("P", "add an autoregression of this order", type=whole(1)),
}
PANEL = {
    "common": _several("NAME", "what may be common (all)", choices=_COMMON, type=word),
    "aggregate": _several(
        "HOW",
        "what a quarter is of its months: mean, sum or last; or SERIES=HOW",
        type=values.named(values.one_of("mean", "sum", "last"), "sum or gdp=sum"),
    ),
    "link": _flag("NAME", "of a Bernoulli or binomial", choices=["logit", "probit"], type=word),
    "df": _flag("DF", "of a Student t; unknown by default", type=positive),
    "dispersion": _flag("D", "of a negative binomial; unknown by default", type=positive),
    "model_prior": _several(
        "PRIOR",
        "uniform, beta_binomial, an inclusion probability, or INDICATOR=P",
        type=values.named(values.model_prior, "uniform, 0.2 or slope_varies=0.2"),
    ),
    "hold": _several(
        "INDICATOR=0",
        "indicators to hold at 0 or at 1",
        type=values.named(values.number("0 or 1", (0, 1).__contains__, int), "slope_varies=0"),
    ),
    "num_harmonics": _several("N", "the frequencies of each period", type=whole(1)),
    "cycle": _several("P", "add a damped cycle of this period, or within two", type=positive),
}
IMPACT = {
    "impact": _flag("AT", "measure the effect of an event: a date, or one of --interventions"),
    "impact_start": _flag("DATE", "count the effect from here; by default from the event"),
    "impact_end": _flag("DATE", "count the effect up to and including this date"),
}
TVP = {"prior": _flag("NAME", "the first is the default", choices=_PRIORS, type=word)}
SAMPLING = {
    "precision": _flag("E", "stop once probabilities have this Monte Carlo error", type=float),
    "num_warmup": _flag("N", "sweeps of each chain that are not kept (1000)", type=count(0)),
    "num_samples": _flag("N", "draws kept from each chain (2000)", type=count(4)),
    "num_chains": _flag("N", "how many chains to run (4)", type=count(1)),
    "seed": _flag("N", "the same seed gives the same draws (0)", type=whole(0)),
    "checkpoint": _flag("PATH", "keep the run here, so that the same command continues it"),
}
_FORECAST = {
    "steps": _flag("N", "how far ahead; by default as far as the future rows go", type=whole(1)),
    "future": _flag("FILE", "future regressors, exposure or trials, if FILE does not end in them"),
    "planned": _several(
        "NAME=SIZE",
        "the effect of an event that the data have never seen: a number, or a percentage",
        type=values.named(lambda text: text if text.endswith("%") else float(text), "promo=20%"),
    ),
    "median": _switch("add the median to a forecast in CSV or JSON, as its last column"),
    "total": _switch("forecast the sum of a panel's series too"),
    "tvp": _switch("fit a time-varying regression in place of a search"),
}
_OUTPUT = {
    "format": _flag("NAME", "of standard output", choices=["text", "csv", "json"], default="text"),
    "interval": _flag(
        "P", "of the intervals in tables and pictures (0.95)", type=probability, default=0.95
    ),
    "report": _flag("PATH", "write an HTML page with the finding, tables and pictures"),
    "save": _flag("PATH", "write the result, for 'smss-jax forecast' or smss.load"),
    "quiet": _switch("show no progress bar"),
}
_COMMANDS = {
    "search": (
        "find which components a series has, and which of them vary",
        {"search": SEARCH, "impact": IMPACT, "many series": MANY},
    ),
    "tvp": ("find which coefficients of a regression vary, are constant or are zero", {"tvp": TVP}),
    "forecast": (
        "forecast a series, or from a saved result",
        {"forecast": _FORECAST, "search": SEARCH, "with --tvp": TVP, "many series": MANY},
    ),
    "update": ("add new observations to a saved result", {"of a panel": {"by": MANY["by"]}}),
    "panel": (
        "find what several series share, and what is their own",
        {"series": MANY, "panel": PANEL, "forecast": _FORECAST, "search": SEARCH},
    ),
}
_IN_UPDATE = ["column", "exposure", "trials", "num_samples", "num_chains", "seed"]
"""The flags of the model and of the sampling that the saved result does not settle."""
_NOT_IN_PANEL = ["auto", "log_auto", "tvp"]


def spelt(name: str) -> str:
    """Return an argument's flag as it is typed, such as --num-chains."""
    return "--" + name.replace("_", "-")


def given(flags: Flags, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of the flags among `names` that were not left out."""
    return {name: value for name in names if (value := getattr(flags, name)) is not None}


def refuse(flags: Flags, names: Iterable[str], where: str) -> None:
    """Refuse any of the flags `names` that was given, since it has no effect `where`."""
    if stray := list(given(flags, names)):
        raise ValueError(f"{spelt(stray[0])} does not apply {where}. Leave it out.")


def _parser() -> argparse.ArgumentParser:
    """Build the parser of all commands."""
    # Abbreviations would stop working whenever a flag is added.
    parser = _Parser(
        prog="smss-jax",
        description="Find which parts of a time series exist and which change over time.",
        epilog="Try: smss-jax search --example uk-coal",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("smss-jax"))
    optional = [
        *SEARCH,
        *TVP,
        *MANY,
        *PANEL,
        *IMPACT,
        *_FORECAST,
        *MODEL,
        *SAMPLING,
        "example",
        "table",
        "new",
    ]
    parser.set_defaults(**dict.fromkeys(optional))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, own) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            usage=f"%(prog)s {'SAVED NEW' if name == 'update' else 'FILE'} [flags]",
            epilog="Exit codes: 0 done, 2 bad input, 130 stopped by Ctrl-C or SIGTERM.",
            allow_abbrev=False,
        )
        kinds = "CSV, TSV or Excel" + ", or a saved result" * (name == "forecast")
        kinds += "; - is standard input"
        if name == "update":
            command.add_argument("file", **_flag("SAVED", "a result that --save wrote"))
            command.add_argument("new", **_flag("NEW", f"its new rows, or all: {kinds}"))
        else:
            command.add_argument("file", **_flag("FILE", kinds, nargs="?"))
        if name in ("search", "forecast"):
            example = _flag("NAME", "a bundled series in place of FILE", choices=list(EXAMPLES))
            command.add_argument("--example", **example)
        output = dict(_OUTPUT)
        if name in _TABLES:
            output["table"] = _flag("NAME", "print only this table", choices=_TABLES[name])
        groups = {**own, "model": MODEL, "output": output, "reading": READING, "sampling": SAMPLING}
        for heading, members in groups.items():
            group = command.add_argument_group(heading)
            for flag, options in members.items():
                settled = members in (MODEL, SAMPLING) and flag not in _IN_UPDATE
                if (name, flag) == ("panel", "steps"):
                    group.add_argument("--forecast", "--steps", dest=flag, **options)
                elif not {"update": settled, "panel": flag in _NOT_IN_PANEL}.get(name):
                    group.add_argument(spelt(flag), **options)
    return parser


def _with_log_auto(words: Sequence[str]) -> list[str]:
    """Spell `--log auto` as one flag. --log itself takes no value, since FILE may follow it."""
    found: list[str] = []
    for each in words:
        paired = each == "auto" and found[-1:] == ["--log"] and not os.path.exists(each)
        found[len(found) - paired :] = ["--log-auto" if paired or each == "--log=auto" else each]
    return found


def parse(argv: Sequence[str] | None) -> Flags:
    """Return the flags, each checked on its own. A fault is a ValueError."""
    return _parser().parse_args(_with_log_auto(sys.argv[1:] if argv is None else argv))
