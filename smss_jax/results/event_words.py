"""Events in words, such as "a drop of 250 in 1899"."""

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import BreakSites, Draws
from smss_jax.posterior.event_tables import likely_events
from smss_jax.posterior.events import UNDECIDED

_MOST_LISTED = 4

_NOUNS = {"pulse": ("spike", "dip"), "transient": ("fading rise", "fading drop")}
"""The words for an event up and down, where they are not "rise" and "drop"."""


def time_words(index: pd.Index, times: pd.Index | pd.Series) -> list[str]:
    """Return some times of a series as text, with no more detail than its steps have."""
    times = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        days = abs(index[1:] - index[:-1]).min().days
        if days >= 28:
            return list(times.strftime("%Y" if days >= 365 else "%Y-%m"))
        # With a zone, the offset stays, since it tells apart the hour that comes twice.
        if not (days or index.tz) and (index == index.floor("min")).all():
            return list(times.strftime("%Y-%m-%d %H:%M"))
    return list(times.astype(str))


def _amount(size: float, measure: str) -> str:
    """Return an event's size without its sign: a percentage, or a number to three digits."""
    if measure.endswith("ratio"):
        return "over 99%" if size < 0.01 else f"{float(f'{100 * abs(size - 1):.2g}'):,.12g}%"
    return f"{float(f'{abs(size):.3g}'):,.12g}"


def _phrases(index: pd.Index, table: pd.DataFrame) -> list[str]:
    """Return a phrase for each row of a table of events."""
    found = []
    firsts, lasts = (time_words(index, table[column]) for column in ("time", "end"))
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    # Whole numbers in this range are years, as in a file that has no other dates.
    years = index.dtype.kind in "iu" and index.min() >= 1000 and index.max() < 2200
    for row, first, last in zip(table.itertuples(), firsts, lasts, strict=True):
        # A day takes "on", a longer period "in", and a time of day or a position "at".
        word = "at" if ":" in first or not (dated or years) else "on" if len(first) == 10 else "in"
        when = f"{word} {first}"
        when = when if first == last else f"from {first} to {last}"
        down = row.median < row.measure.endswith("ratio")
        noun = _NOUNS.get(row.kind, ("rise", "drop"))[int(down)]
        size = _amount(row.median, row.measure) + " a step" * (row.kind == "slope")
        if row.kind == "seasonal":
            found.append(f"an abrupt change {when}")
        elif row.kind == UNDECIDED:
            found.append(f"a {noun} of {size} {when} ({UNDECIDED} whether it lasts)")
        elif row.kind in _NOUNS and first != last:
            found.append(f"{'a dip' if down else 'a spike'} of up to {size} {when}")
        else:
            found.append(f"a {noun} of {size} {when}")
    return found


def listed_events(index: pd.Index, table: pd.DataFrame) -> str:
    """Return the largest events of a table in order of time, and the number of the others."""
    sizes = table["median"].where(~table["measure"].str.endswith("ratio"), lambda x: np.log(abs(x)))
    words = _phrases(index, table.loc[sizes.abs().nlargest(_MOST_LISTED).index.sort_values()])
    words += [f"{len(table) - len(words)} more"] * (len(table) > len(words))
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _subject(sites: BreakSites, kind: str, term: str) -> str:
    """Return the component or the coefficient that an event changes; or else a line's own title."""
    for own, label, changed in zip(sites.kinds, sites.labels, sites.coefficients, strict=True):
        if changed and own == kind and term == ("" if label is None else str(label)):
            return f"{changed[0]}[{changed[1]}]"
    # The components of a category, and its breaks, have its name before a dot.
    prefix = sites.name[: sites.name.rfind(".") + 1]
    if kind == "coefficient":
        return f"{prefix}effect of {term}"
    if kind == UNDECIDED:
        return f"{prefix}latest values"
    return prefix + ("one-off events" if kind in _NOUNS else kind)


def events_by_subject(draws: Draws) -> dict[str, str]:
    """Return the likely events in words, under the name of what they change."""
    found = {}
    for sites in draws.breaks or ():
        table = likely_events(draws, 0.95, sites)
        subjects = [
            _subject(sites, *each) for each in zip(table["kind"], table["term"], strict=True)
        ]
        for subject in dict.fromkeys(subjects):
            own = table[[each == subject for each in subjects]]
            found[subject] = listed_events(draws.observed.values.index, own)
    return found
