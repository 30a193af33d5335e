"""Time grids against pandas and `zoneinfo`."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smss_jax.calendars import notes
from smss_jax.calendars.indexes import as_dates, grid_of
from smss_jax.calendars.seasons import seasons_of

N, AHEAD = 60, 30
ZONES = [
    None,
    "UTC",
    "Europe/Berlin",
    "America/New_York",
    "America/Santiago",
    "America/St_Johns",
    "America/Havana",
    "Asia/Kolkata",
    "Asia/Kathmandu",
    "Australia/Adelaide",
    "Australia/Lord_Howe",
    "Pacific/Auckland",
]
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
OFFSETS = pd.offsets
CLOSED_DAYS = list(pd.date_range("2000-01-03", "2030", freq="37D"))

zones, starts = (
    st.sampled_from(ZONES),
    st.dates(datetime.date(2005, 1, 1), datetime.date(2024, 1, 1)),
)
gaps = st.sets(st.integers(1, N - 2), max_size=6)
orders = st.sampled_from(["forwards", "backwards", "shuffled"])


def local(naive, zone):
    """By `zoneinfo` alone. A time that does not exist moves on with the clock."""
    if zone is None:
        return naive
    own = zoneinfo.ZoneInfo(zone)
    instants = [each.replace(tzinfo=own).astimezone(datetime.UTC) for each in naive.to_pydatetime()]
    return pd.DatetimeIndex(instants).tz_convert(own)


def disturbed(index, absent, order):
    rows = np.delete(np.arange(len(index)), sorted(absent))
    if order == "shuffled":
        return np.random.default_rng(0).permutation(rows)
    return rows[::-1] if order == "backwards" else rows


def check_continues(whole, rows, given_index=None):
    past = whole[: len(whole) - AHEAD]
    grid, places = grid_of(past[rows] if given_index is None else given_index)
    np.testing.assert_array_equal(places, rows)
    assert list(grid.following(AHEAD)) == list(whole)
    return grid


@settings(max_examples=120)
@given(
    kind=st.sampled_from(["QS", "QE", "BQS", "BQE", "YS", "YE", "BYS", "BYE"]),
    month=st.integers(0, 11),
    zone=zones,
    backwards=st.booleans(),
    fraction=st.floats(0, 1),
)
def test_quarters_and_years_are_those_of_the_freq(kind, month, zone, backwards, fraction):
    naive = pd.date_range("1975-01-01 12:00", periods=20 + AHEAD, freq=f"{kind}-{MONTHS[month]}")
    whole = pd.date_range(naive[0], periods=len(naive), freq=naive.freq, tz=zone)
    rows = np.arange(20)[:: -1 if backwards else 1]
    grid = check_continues(whole, rows, whole[:20][:: -1 if backwards else 1])
    periods = naive[:20].to_period(f"{kind[-2]}-{MONTHS[month - (kind[-1] == 'S')]}")
    day = (periods[0].start_time + fraction * (periods[-1].end_time - periods[0].start_time)).date()
    assert periods[grid.locate(day)] == pd.Period(day, periods.freq)
    assert grid.periods == ((4,) if "Q" in kind else ())


@pytest.mark.parametrize(
    ("freq", "period"),
    [
        ("SME", 24),
        ("SMS", 24),
        ("2W-WED", 26.09),
        ("WOM-3FRI", 12),
        ("CBME", 12),
        ("2QS-FEB", 2),
        ("bh", 8),
        (OFFSETS.BusinessHour(start="09:30", end="15:30"), 6),
        (OFFSETS.CustomBusinessDay(holidays=CLOSED_DAYS), 5),
        (OFFSETS.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=CLOSED_DAYS), 5),
        (OFFSETS.FY5253Quarter(weekday=5, startingMonth=1, variation="nearest"), 4),
        (pd.DateOffset(months=1), 12),
    ],
)
def test_other_freqs_continue(freq, period):
    whole = pd.date_range("2011-01-15", periods=N + AHEAD, freq=freq)
    grid = check_continues(whole, np.arange(N), whole[:N])
    assert grid.periods[0] == period
    assert [grid.locate(each) for each in whole[:N]] == list(range(N))


@settings(max_examples=150)
@given(
    freq=st.sampled_from(
        ["D", "2D", "B", "W-MON", "W-SAT", "MS", "ME", "BME", "BMS", "QE-FEB", "WOM-2TUE"]
    ),
    zone=zones,
    start=starts,
    absent=gaps,
    order=orders,
)
def test_days_and_longer_without_a_freq(freq, zone, start, absent, order):
    whole = local(pd.date_range(start, periods=N + AHEAD, freq=freq), zone)
    whole = pd.DatetimeIndex(whole, freq=None)
    grid = check_continues(whole, disturbed(whole[:N], absent, order))
    assert [grid.locate(each) for each in whole[:N:7]] == list(range(0, N, 7))


def next_change(zone, start):
    """The day before the zone's next clock change, or `start` if there is none."""
    days = pd.date_range(start, periods=400, tz="UTC").tz_convert(zone)
    return days[np.argmax(np.diff([each.utcoffset() for each in days]) != datetime.timedelta(0))]


@settings(max_examples=150)
@given(
    freq=st.sampled_from(["15min", "30min", "h", "2h"]),
    zone=st.sampled_from(ZONES[1:]),
    start=starts,
    before=st.integers(0, N + AHEAD),
    absent=gaps,
    order=orders,
)
def test_hours_follow_the_local_clock(freq, zone, start, before, absent, order):
    step = pd.Timedelta(pd.tseries.frequencies.to_offset(freq))
    first = next_change(zone, start) + pd.Timedelta("12h") - before * step
    whole = pd.DatetimeIndex(pd.date_range(first, periods=N + AHEAD, freq=freq), freq=None)
    grid = check_continues(whole, disturbed(whole[:N], absent, order)).extended(AHEAD)
    assert [grid.locate(each + step / 2) for each in whole] == list(range(len(whole)))
    shown = [each.astimezone(zoneinfo.ZoneInfo(zone)) for each in whole.to_pydatetime()]
    slots = np.array([(60 * each.hour + each.minute) * 60 // step.seconds for each in shown])
    (day,) = seasons_of("x", len(whole), grid.periods[0], None, grid)
    np.testing.assert_array_equal(day.counts % day.period, (slots - slots[0]) % day.period)
    (week,) = seasons_of("x", len(whole), 7, grid.periods[0], grid)
    weekdays = np.array([each.weekday() for each in shown])
    np.testing.assert_array_equal(week.counts % 7, (weekdays - weekdays[0]) % 7)


@given(
    zone=zones,
    start=starts,
    hours=st.sampled_from([(8, 17), (6, 22)]),
    days=st.integers(5, 7),
    absent=gaps,
)
def test_closed_times_are_skipped(zone, start, hours, days, absent):
    start = start if zone is None else next_change(zone, start).date() - datetime.timedelta(23)
    naive = pd.date_range(start, periods=24 * 26, freq="h")
    naive = naive[
        (naive.hour >= hours[0]) & (naive.hour <= hours[1]) & ((naive.day_of_week + 1) % 7 < days)
    ]
    whole = local(naive, zone)
    grid = check_continues(whole, disturbed(whole[:-AHEAD], absent, "forwards"))
    per_day = hours[1] - hours[0] + 1
    assert grid.periods == (per_day, per_day * days)
    (day,) = seasons_of("x", len(grid.labels), 24, None, grid)
    np.testing.assert_array_equal(
        day.counts % day.period, (naive.hour - naive.hour[0])[:-AHEAD] % per_day
    )
    assert f"{hours[0]:02}:00 to {hours[1]}:00" in notes.closures(grid)[0]


def test_a_short_saturday_keeps_each_hour_in_its_season():
    whole = pd.date_range("2024-01-01", periods=24 * 35, freq="h")
    whole = whole[
        (whole.hour >= 9) & (whole.hour < np.array([18] * 5 + [13, 0])[whole.day_of_week])
    ]
    grid = check_continues(whole, np.arange(len(whole) - AHEAD)).extended(AHEAD)
    (day,) = seasons_of("x", len(whole), grid.periods[0], None, grid)
    np.testing.assert_array_equal(day.counts % 9, whole.hour - 9)


def test_shifts_stay_on_the_local_clock():
    whole = local(pd.date_range("2024-03-20 06:00", periods=800, freq="8h"), "Europe/Berlin")
    grid = grid_of(whole[:N])[0]
    assert list(grid.following(800 - N)) == list(whole)


def test_a_summer_business_has_no_winter():
    whole = pd.date_range("2000", periods=180, freq="MS")
    whole = whole[(whole.month > 4) & (whole.month < 10)]
    grid = check_continues(whole, np.arange(len(whole) - AHEAD))
    assert grid.periods == (5,)
    assert "in May to Sep" in notes.closures(grid)[0]


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_values_missing_at_random_close_nothing(share):
    hours, rng = pd.date_range("2024", periods=24 * 21, freq="h"), np.random.default_rng(0)
    closed = [
        grid_of(hours[rng.random(len(hours)) > share])[0].open is not None for _ in range(100)
    ]
    assert sum(closed) <= 4  # One in a hundred is allowed; five of them has a chance of 0.003.


def test_a_tide_ignores_the_clock_change():
    grid = grid_of(pd.date_range("2024-03-30", periods=99, freq="h", tz="Europe/Berlin"))[0]
    np.testing.assert_array_equal(seasons_of("x", 99, 12.42, None, grid)[0].phases, range(99))


@pytest.mark.parametrize(
    ("first", "freq", "dated_at", "days"),
    [
        ("2016-01-03", "W-SUN", "start", ("2016-01-03", "2016-01-09")),
        ("2016-01-03", "W-SUN", None, ("2015-12-28", "2016-01-03")),
        ("2016-01-06", "W-WED", "end", ("2015-12-31", "2016-01-06")),
        ("2016-03-01", "3MS", "end", ("2016-01-01", "2016-03-31")),
        ("2016-04-01", "QS", "end", ("2016-01-01", "2016-03-31")),
        ("2016-03-01", "3MS", "start", ("2016-03-01", "2016-05-31")),
        ("2016-01-02", "h", "end", ("2016-01-01", "2016-01-01")),
    ],
)
def test_dated_at(first, freq, dated_at, days):
    index = pd.date_range(first, periods=N, freq=freq)
    for each in (index, index.delete(5)):
        starts, stops = grid_of(each, dated_at)[0].day_ranges()
        assert (str(starts[0]), str(stops[0] - np.timedelta64(1, "D"))) == days


@pytest.mark.parametrize(
    ("index", "stray"),
    [
        (pd.date_range("2012", periods=N, freq="MS"), "2071-01-01"),
        (pd.date_range("2012", periods=N, freq="MS"), "1912-05-01"),
        (pd.date_range("2012", periods=2000), "2018-06-23"),
        (pd.date_range("2012", periods=N, freq="W"), "2031-02-23"),
        (pd.Index(range(1960, 2020)), 2200),
    ],
)
def test_a_stray_date_is_named(index, stray):
    with pytest.raises(ValueError, match=f"{stray} lies far"):
        grid_of(index.append(pd.Index([stray]).astype(index.dtype)))


def test_a_long_true_gap_gets_a_note():
    months = pd.date_range("2012", periods=120, freq="MS")
    grid, places = grid_of(months.delete(range(50, 80)))
    seen = np.isin(range(120), places)
    assert "from 2016-03-01 to 2018-08-01" in notes.long_gap(grid, seen)[0]
    assert not notes.long_gap(grid, np.arange(120) != 50)


def test_text_with_changing_offsets_keeps_its_local_time():
    hours = pd.date_range("2024-10-25", periods=99, freq="h", tz="Europe/Berlin")
    for given_index in (
        hours.astype(str),
        [datetime.datetime.fromisoformat(str(x)) for x in hours],
    ):
        assert list(as_dates(given_index).astype(str)) == list(hours.astype(str))
