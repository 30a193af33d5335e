"""The flags that hold dates, which are on the local clock."""

from typing import Any

import pandas as pd

from smss_jax.cli.data import format_of
from smss_jax.cli.flags import Flags, spelt
from smss_jax.workflows.files import parse_date

_KINDS = ("level", "pulse", "slope")


def _first(text: str, flags: Flags, index: pd.Index, flag: str) -> Any:
    """The moment at which a typed date starts, or a number if the rows are numbered."""
    try:
        when = parse_date(text, format_of(flags))
    except ValueError as error:
        raise ValueError(f"In {spelt(flag)}: {error}") from None
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        if not isinstance(when, int):
            raise ValueError(
                f"The times run from {index[0]} to {index[-1]}, so give one of those numbers in "
                f"place of the date {text!r} in {spelt(flag)}."
            )
        return when
    if isinstance(when, int) and not 1000 <= when <= 9999:
        raise ValueError(
            f"The series has dates, so give one such as 1983-02 in place of {text!r} in "
            f"{spelt(flag)}."
        )
    return pd.Timestamp(when, 1, 1) if isinstance(when, int) else when


def _interventions(flags: Flags, index: pd.Index) -> dict[str, tuple]:
    events: dict[str, tuple] = {}
    for text in flags.interventions:
        name, _, rest = text.rpartition("=")
        dates, comma, kind = (part.strip() for part in rest.rpartition(","))
        if not (comma and kind.isalpha()):
            dates, kind = rest, ""
        if not name or name in events or kind not in ("", *_KINDS):
            raise ValueError(
                "--interventions needs a name of its own and a date for each event, as in "
                f"law=1983-02 or strike=1974-01,pulse or ,slope; not {text!r}."
            )
        events[name] = _first(dates, flags, index, "interventions"), kind or "level"
    return events


def dated_arguments(flags: Flags, index: pd.Index) -> dict[str, Any]:
    """The `interventions` of a search of the series with these times."""
    return {"interventions": _interventions(flags, index)} if flags.interventions else {}
