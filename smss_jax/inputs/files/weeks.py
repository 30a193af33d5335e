"""Numbered weeks as dates, by the rule of ISO 8601 or that of the US CDC (MMWR weeks)."""

import re

import numpy as np
import pandas as pd

from smss_jax.inputs.files.cells import Column, shown

_EPIDEMIOLOGICAL = re.compile(r"mmwr|epi[-_ ]?(week|year)", re.IGNORECASE)
_MONDAY, _SUNDAY = 4, 3
"""The days from 1 January 1970, a Thursday, to the first of each."""


def named_rule(names: list[str]) -> str | None:
    """Return "cdc" if a date column's name says that it has those weeks, and otherwise None."""
    return "cdc" if any(map(_EPIDEMIOLOGICAL.search, names)) else None


def _labels(year: np.ndarray, week: np.ndarray, rule: str) -> pd.DatetimeIndex:
    """Return each ISO week's Monday or each CDC week's Saturday, and NaT if there is none."""
    opening, label = (_MONDAY, 0) if rule == "iso" else (_SUNDAY, 6)

    def first_day(year: np.ndarray) -> np.ndarray:
        # By both rules, week 1 is the one that holds 4 January.
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + 3
        return fourth - (fourth - opening) % 7

    days = first_day(year) + 7 * (week - 1)
    real = (week >= 1) & (days < first_day(year + 1))
    return pd.DatetimeIndex((days + label).astype("M8[D]").astype("M8[us]")).where(real)


def _consecutive(labels: pd.DatetimeIndex) -> bool:
    """Return whether all the weeks exist and none is missing between them."""
    steps = np.diff(np.unique(labels.to_numpy()))
    return not labels.hasnans and bool((steps == np.timedelta64(7, "D")).all())


def week_dates(
    column: Column, year: np.ndarray, week: np.ndarray, rule: str | None, notes: list[str]
) -> pd.DatetimeIndex:
    """Return the date that labels each week.

    Args:
        column: The cells that the numbers come from, for messages.
        year: The year of each cell.
        week: The number of its week.
        rule: "iso" or "cdc". With None the weeks are ISO's, unless a week 53 is only the CDC's.
        notes: Gets a note on any rule but ISO's, or on a reason to doubt that one.
    """
    year, week = year.astype(np.int64), week.astype(np.int64)
    iso, cdc = (_labels(year, week, each) for each in ("iso", "cdc"))
    proven = rule is None and iso.isna().sum() > cdc.isna().sum()
    chosen, other = (cdc, iso) if rule == "cdc" or proven else (iso, cdc)
    if chosen.hasnans:
        k = int(chosen.isna().argmax())
        own, rival = ("the CDC's", "iso") if chosen is cdc else ("ISO's", "cdc")
        remedy = "" if other.hasnans else f", or give --weeks {rival}"
        raise ValueError(
            f"{column.at(k)}, which is no date: {year[k]} has no week {week[k]} by {own} rule. "
            f"Correct it{remedy}."
        )
    if chosen is cdc:
        reason = f", since ISO's {year[iso.isna().argmax()]} has no week 53" if proven else ""
        notes.append(
            f"Read the weeks as the CDC's epidemiological weeks{reason}. They run from Sunday to "
            "Saturday and are labelled by their Saturday. --weeks chooses the rule."
        )
    elif rule is None and _consecutive(cdc) and not _consecutive(iso):
        notes.append(
            f"Read {shown(column.cells[0])} as an ISO week, which leaves a week 53 missing. As "
            "epidemiological weeks the rows have no gap: give --weeks cdc for those."
        )
    return chosen


def proves_cdc(year: np.ndarray, week: np.ndarray) -> bool:
    """Return whether some week exists by the CDC's rule only, and none by ISO's only."""
    iso, cdc = (_labels(year, week, each).isna() for each in ("iso", "cdc"))
    return bool((iso & ~cdc).any() and not (cdc & ~iso).any())
