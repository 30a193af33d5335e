"""Keep the times of a file on their local clock, through offsets and clock changes."""

import zoneinfo

import numpy as np
import pandas as pd

from smss_jax.calendars.zones import matching_zone
from smss_jax.inputs.files.cells import Column, shown
from smss_jax.inputs.files.format import zone_named


def _one_time_of_day(local: pd.DatetimeIndex) -> bool:
    """Return whether the times only label days, so that no clock change can matter."""
    clock = local - local.normalize()
    return bool((clock == clock[0]).all())


def _from_offsets(
    local: pd.DatetimeIndex, offsets: np.ndarray, zone: zoneinfo.ZoneInfo | None, notes: list[str]
) -> pd.DatetimeIndex:
    """Return times that have offsets from UTC in `zone`, or else on a clock that fits them."""
    instants = (local - offsets.astype(np.int64).astype("m8[s]")).tz_localize("UTC")
    days = _one_time_of_day(local) and local.nunique() == instants.nunique()
    if days and (zone is None or local.is_normalized):
        return local
    if zone is not None:
        converted = instants.tz_convert(zone)
        shown_there = converted.tz_localize(None)
        if not shown_there.equals(local):
            notes.append(f"Converted the times to the clock of {zone}.")
        return shown_there if shown_there.is_normalized and shown_there.is_unique else converted
    if (offsets == offsets[0]).all():
        # One offset does not say which zone it is, nor when that zone's clocks will change.
        notes.append(
            "Kept the times as they are written, all at one offset from UTC. If the series follows "
            "a clock that changes, name it with --time-zone."
        )
        return local
    if (found := matching_zone(instants, offsets)) is None:
        notes.append(
            "Converted the times to UTC, since no time zone has their offsets from it. If the "
            "series follows a local clock, name it with --time-zone."
        )
        return instants.tz_localize(None)
    notes.append(
        f"Kept local time in the zone {found}, whose clock changes match the offsets. --time-zone "
        "names another."
    )
    return instants.tz_convert(found)


def _second_pass(local: pd.DatetimeIndex, twice: np.ndarray) -> np.ndarray:
    """Return which of the times shown `twice` came after the clock went back, by row order."""
    later = np.zeros(len(local), bool)
    steps = np.diff(local.asi8[~twice])
    if (steps < 0).any() and (steps > 0).any():
        # Rows in no order cannot tell, so a repeated time stays repeated and is refused.
        return later
    seen: set[int] = set()
    previous, back = None, False
    for k in np.flatnonzero(twice)[:: -1 if (steps < 0).any() else 1]:
        time = local[k]
        if previous is None or abs(time - previous) > pd.Timedelta(days=1):
            back = False
        else:
            back = back or time < previous
        later[k] = back or local.asi8[k] in seen
        seen.add(local.asi8[k])
        previous = time
    return later


def _in_zone(
    column: Column, local: pd.DatetimeIndex, zone: zoneinfo.ZoneInfo, notes: list[str]
) -> pd.DatetimeIndex:
    """Return local times as instants in `zone`, with NaT for those that its clocks skip."""
    one, other = (
        local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if not (twice := one.asi8 != other.asi8).any():
        return one
    notes.append(
        f"The clocks of {zone} show {shown(column.cells[twice.argmax()])} twice. Such a time was "
        "read as the earlier of the two, unless the order of the rows shows it to be the later."
    )
    # Ireland counts winter as the exception, so summer time is not always the earlier reading.
    return one.where((one.asi8 > other.asi8) == _second_pass(local, twice), other)


def on_local_clock(
    column: Column,
    local: pd.DatetimeIndex,
    offsets: np.ndarray | None,
    time_zone: str | None,
    notes: list[str],
) -> pd.DatetimeIndex:
    """Return the times, in a zone if they need one and it is known.

    A time that the zone's clocks skip is NaT.

    Args:
        column: The cells that the times come from, for messages.
        local: The times as they are written, in the order of the file.
        offsets: The seconds by which each is ahead of UTC, with NaN where its cell does not say.
        time_zone: The zone that --time-zone names.
        notes: Gets a note on what was converted or assumed.
    """
    zone = None if time_zone is None else zone_named(time_zone)
    if offsets is not None and not (absent := np.isnan(offsets)).all():
        if absent.any() and np.nan_to_num(offsets).any() and not _one_time_of_day(local):
            raise ValueError(
                f"{column.at(int(absent.argmax()))}, which has no offset from UTC, unlike "
                f"{shown(column.cells[absent.argmin()])}. Write all times alike."
            )
        return _from_offsets(local, np.nan_to_num(offsets), zone, notes)
    if zone is None or _one_time_of_day(local):
        return local
    return _in_zone(column, local, zone, notes)


def may_be_clock_change(index: pd.Index) -> bool:
    """Return whether the repeated labels are few and brief, as when clocks are put back."""
    if not isinstance(index, pd.DatetimeIndex) or _one_time_of_day(index):
        return False
    again = index[index.duplicated()].sort_values()
    if 3 * len(again) > len(index):
        return False
    steps = again[1:] - again[:-1]
    brief = (steps <= pd.Timedelta(hours=1)) | (steps > pd.Timedelta(days=60))
    hours = again.tz_localize(None).floor("h")
    return again.is_unique and brief.all() and hours.nunique() <= 4 * again.year.nunique()
