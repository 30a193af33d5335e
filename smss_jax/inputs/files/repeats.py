"""Say why a time occurs more than once: a long table, a clock put back, or a slip."""

import re
import shlex

import numpy as np
import pandas as pd

from smss_jax.inputs.files.cells import Column, listed
from smss_jax.inputs.files.clocks import may_be_clock_change
from smss_jax.inputs.files.numbers import is_numeric
from smss_jax.inputs.files.selection import telling_apart


def grouping_columns(codes: np.ndarray, others: list[Column]) -> list[Column]:
    """Return the columns of `others` that name the series of a long table with times `codes`."""
    counts = np.bincount(codes)
    repeats = len(codes) - len(counts)
    if 20 * repeats < len(codes):
        return []
    sizes = [(column, len(set(column.cells))) for column in others]
    few = [c for c, size in sizes if size <= min(3 * int(counts.max()), max(len(codes) / 2, 2))]
    worded = [column for column in few if not is_numeric(column)]
    # Shops and regions are often numbered, but the only column of numbers is the data.
    coded = [c for c in few if is_numeric(c) and all(re.fullmatch(r"\d+", x) for x in c.sample())]
    coded = coded if sum(map(is_numeric, others)) > 1 else []
    found, left = telling_apart(codes, worded)
    if left and coded and (finer := telling_apart(codes, worded + coded))[1] == 0:
        found, left = finer
    names = {column.name for column in found}
    return [column for column in others if column.name in names] if 2 * left < repeats else []


def repeated_time(dates: Column, index: pd.Index, others: list[Column]) -> ValueError:
    """Return the error for an `index` with duplicates, read from `dates` beside `others`."""
    again = int(index.duplicated().argmax())
    first = int(np.argmax(index == index[again]))
    earlier = f"that {dates.places[first]}" if dates.places else f"row {dates.rows[first]}"
    start = f"{dates.at(again)}, a duplicate of {earlier}."
    usual = "one row for each time, or give another --date column, or --date none."
    if dates.places:
        return ValueError(f"{start} Keep one column for each date.")
    if may_be_clock_change(index):
        remedy = "check --time-zone and put the rows in order of time"
        if index.tz is None:
            remedy = "name their zone with --time-zone, such as --time-zone America/New_York"
        advice = f"If the clocks were put back then, {remedy}."
        return ValueError(f"{start} {advice} Otherwise keep {usual}")
    if keys := grouping_columns(pd.factorize(index)[0], others):
        by = shlex.join(["--by", *(key.name for key in keys)])
        where = " ".join(f"--where {shlex.quote(f'{key.name}={key.cells[first]}')}" for key in keys)
        return ValueError(
            f"{start} The file holds several series, told apart by "
            f"{listed(key.name for key in keys)}. Give {by} to search each, or {where} for one."
        )
    return ValueError(f"{start} Keep {usual}")
