"""Offsets from UTC lead back to a zone that has them."""

import datetime

import numpy as np
import pandas as pd
import pytest

from smss_jax.calendars.zones import matching_zone

YEAR = pd.date_range("2023", "2024", freq="h", tz="UTC")


def offsets_in(zone):
    return np.array([each.utcoffset().total_seconds() for each in YEAR.tz_convert(zone)])


@pytest.mark.parametrize(
    ("zone", "found"),
    [
        ("Europe/Oslo", "Europe/Berlin"),
        ("Europe/Lisbon", "Europe/London"),
        ("America/Toronto", "America/New_York"),
        ("America/St_Johns", "America/St_Johns"),
        ("Australia/Hobart", "Australia/Sydney"),
        ("Australia/Lord_Howe", "Australia/Lord_Howe"),
    ],
)
def test_changing_offsets_give_a_well_known_zone(zone, found):
    order = np.random.default_rng(0).permutation(len(YEAR))
    assert str(matching_zone(YEAR[order], offsets_in(zone)[order])) == found


def test_a_constant_offset_stays_fixed():
    zone = matching_zone(YEAR, offsets_in("Asia/Kolkata"))
    assert zone == datetime.timezone(datetime.timedelta(hours=5.5))


def test_one_stray_offset_matches_no_zone():
    offsets = offsets_in("Europe/Oslo")
    offsets[1234] = 0
    assert matching_zone(YEAR, offsets) is None
