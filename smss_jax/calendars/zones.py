"""Find a time zone from the offsets that its clocks showed."""

import datetime
import functools
import zoneinfo
from collections import Counter

import numpy as np
import pandas as pd

_WELL_KNOWN = [
    f"{area}/{city}"
    for area, cities in {
        "Europe": "London Berlin Athens Moscow Istanbul",
        "America": "New_York Chicago Denver Los_Angeles Anchorage Halifax St_Johns Mexico_City "
        "Sao_Paulo Santiago Asuncion Havana Nuuk",
        "Australia": "Sydney Adelaide Lord_Howe",
        "Pacific": "Auckland Chatham",
        "Asia": "Jerusalem Beirut Tehran",
        "Africa": "Cairo Casablanca",
        "Atlantic": "Azores",
    }.items()
    for city in cities.split()
]
_AREAS = ("Africa", "America", "Asia", "Atlantic", "Australia", "Europe", "Indian", "Pacific")
_PROBES = 40


@functools.cache
def _names() -> list[str]:
    """Return every IANA zone that is named after a place, the well-known ones first."""
    places = {name for name in zoneinfo.available_timezones() if "/" in name}
    ranks = {name: rank for rank, name in enumerate(_WELL_KNOWN)}
    return sorted(
        (name for name in places if name.startswith((*_AREAS, "Antarctica"))),
        key=lambda name: (ranks.get(name, len(ranks)), not name.startswith(_AREAS), name),
    )


def _offsets(instants: pd.DatetimeIndex, zone: datetime.tzinfo) -> np.ndarray:
    """Return the seconds by which the zone's clocks are ahead of UTC at each instant."""
    ahead = instants.tz_convert(zone).tz_localize(None) - instants.tz_localize(None)
    return ahead.total_seconds().to_numpy()


def _candidates(instants: pd.DatetimeIndex, offsets: np.ndarray) -> list[zoneinfo.ZoneInfo]:
    """Return the zones that agree on both sides of some changes, and at instants in between."""
    changes = np.flatnonzero(np.diff(offsets))
    changes = changes[:: len(changes) // _PROBES + 1]
    between = np.linspace(0, len(offsets) - 1, _PROBES).astype(int)
    probes = [
        (instants[k].to_pydatetime(warn=False), datetime.timedelta(seconds=float(offsets[k])))
        for k in (*changes, *(changes + 1), *between)
    ]
    return [
        zone
        for zone in map(zoneinfo.ZoneInfo, _names())
        if all(instant.astimezone(zone).utcoffset() == offset for instant, offset in probes)
    ]


def matching_zone(instants: pd.DatetimeIndex, offsets: np.ndarray) -> datetime.tzinfo | None:
    """Return a time zone that has the given offset from UTC at every instant, or None.

    A constant offset gives that fixed offset. Changing offsets give an IANA zone. Several usually
    match, and they may part ways after the data, so the choice is a well-known one among those
    whose next two years most of them share.

    Args:
        instants: The times in UTC, in any order. Those without a zone are taken as UTC.
        offsets: The seconds by which the local clock was ahead of UTC at each instant.
    """
    offsets = np.asarray(offsets, float)
    if not len(offsets) or not (np.abs(offsets) < 86400).all():
        return None
    if (offsets == offsets[0]).all():
        return datetime.timezone(datetime.timedelta(seconds=offsets[0]))
    instants = instants.tz_localize("UTC") if instants.tz is None else instants.tz_convert("UTC")
    order = instants.argsort()
    instants, offsets = instants[order], offsets[order]

    zones = _candidates(instants, offsets)
    future = pd.date_range(instants[-1], periods=731, freq="D")
    rules = {zone: _offsets(future, zone).tobytes() for zone in zones}
    votes = Counter(rules.values())
    # The sort is stable, so the well-known zones stay first among equals.
    ranked = sorted(zones, key=lambda zone: -votes[rules[zone]])
    return next((zone for zone in ranked if (_offsets(instants, zone) == offsets).all()), None)
