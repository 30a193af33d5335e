"""A user's model of several series, run for more times."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample
from panels_written import LONG, WAYS, WIDE, N, T, walk

from smss_jax.calendars.conventions import Calendar
from smss_jax.specification.own_panel import longer_call, update_of
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.recording import Call

LATER = pd.date_range("2022-01-01", periods=3, freq="MS")
ROWS = {"time": np.repeat(T + np.arange(3), N), "region": np.tile(np.arange(N), 3)}
TABLE = pd.DataFrame({"date": LATER.repeat(N), "region": list("abc") * 3})


def by_name(data, n, price):
    trend = walk("trend", n)
    for name, values in data.items():
        sample(name, dist.Normal(trend + price, 1.0), obs=values)


MODELS = WAYS | {"by_name": (by_name, [{"a": WIDE.a, "b": WIDE.b}, T, np.ones(T)])}


@functools.cache
def fitted(name):
    call = Call(MODELS[name][0], tuple(MODELS[name][1]), {})
    return call, trace_panel(call)


def values(piece):
    return np.asarray(piece.traced.record.sites[piece.traced.layout.observed].value)


@pytest.mark.parametrize(
    ("name", "future", "further"),
    [
        ("mixed", {}, [3, 1]),
        ("by_name", {"price": 2.0}, [3, 3]),
        ("long_table", ROWS, [3, 3, 3]),
        pytest.param("long_shared", {"table": TABLE}, [3, 3, 3], marks=pytest.mark.slow),
    ],
)
def test_each_series_gets_gaps_after_its_old_rows(name, future, further):
    call, past = fitted(name)
    longer = trace_panel(longer_call(call, past, 3, future, Calendar()))
    for old, new, count in zip(past.series, longer.series, further, strict=True):
        assert old.name == new.name
        np.testing.assert_array_equal(values(new), np.append(values(old), [np.nan] * count))
        assert (new.rows[-count:] >= 0).all()
        np.testing.assert_array_equal(new.traced.system.data.offset[-1], future.get("price", 0))


@pytest.mark.parametrize(
    ("name", "steps", "future", "words"),
    [
        ("mixed", 4, {}, "Use a multiple of 3"),
        ("by_name", 3, {}, "Pass them as price="),
        ("long_table", 3, {}, "continued by its further rows"),
        ("long_table", 3, {"time": ROWS["time"]}, "Pass them as region="),
        ("long_table", 2, ROWS, "reach 3 times ahead"),
    ],
)
def test_what_is_missing_for_further_times_is_named(name, steps, future, words):
    with pytest.raises(ValueError, match=words):
        longer_call(*fitted(name), steps, future, Calendar())


def test_an_update_takes_late_values_and_leaves_gaps_in_the_other_series():
    late = pd.concat([pd.Series(7.0, WIDE.index[[9]]), pd.Series([1.0, 2.0, 3.0], LATER)])
    update = update_of(*fitted("mixed"), {"monthly": late}, {}, Calendar())
    monthly, quarterly = update.call.args
    assert (update.steps, update.future) == (3, {})
    assert monthly.iloc[[9, -3, -2, -1]].tolist() == [7, 1, 2, 3]
    assert quarterly.index[-1] == LATER[0]
    assert np.isnan(quarterly.iloc[-1])
    with pytest.raises(ValueError, match="differs from the fitted one"):
        update_of(*fitted("mixed"), {"monthly": WIDE.a + 1}, {}, Calendar())
    with pytest.raises(ValueError, match=r"data are \['monthly', 'quarterly'\]"):
        update_of(*fitted("mixed"), late, {}, Calendar())


def test_an_update_of_a_long_table_adds_its_rows():
    update = update_of(*fitted("long_table"), np.arange(9.0), ROWS, Calendar())
    assert (update.steps, list(update.future)) == (3, ["time", "region"])
    np.testing.assert_array_equal(update.call.args[2], np.append(LONG.value, np.arange(9)))
    assert values(trace_panel(update.call).series[1])[-3:].tolist() == [1, 4, 7]
