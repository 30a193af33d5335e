"""How new values join the series of a panel, without fitting anything."""

import numpy as np
import pandas as pd
import pytest

from smss_jax.inputs.panel import per_series
from smss_jax.specification.arguments import PanelArguments
from smss_jax.specification.options import Options
from smss_jax.specification.panel_extension import extend_panel_search
from smss_jax.specification.panel_search import table_of
from smss_jax.specification.request import Request

DATES = pd.date_range("2020-01-01", periods=27, freq="MS")
WIDE = pd.DataFrame({"a": np.arange(27.0), "b": 100 + np.arange(27.0)}, DATES)
OLD = WIDE[:24]
LONG = WIDE.rename_axis("month").reset_index().melt("month", var_name="key", value_name="count")
LONG["people"] = 1000 + LONG["count"]
NAMED = {"series": "key", "time": "month", "value": "count"}
BEFORE, AFTER = LONG[LONG["month"] < DATES[24]], LONG[LONG["month"] >= DATES[24]]


def extended(Y, new, future={}, **arguments):  # noqa: B006
    request = Request(None, PanelArguments(Y=Y, **arguments), Options())
    found = extend_panel_search(request, new, future)
    return table_of(found.request), found


@pytest.mark.parametrize(
    ("old", "new", "arguments"),
    [
        (OLD, WIDE[24:], {}),
        (OLD, WIDE[["b", "a"]], {}),
        (OLD, WIDE[24:].to_numpy(), {}),
        (OLD, WIDE[24:].unstack(), {}),
        (OLD, WIDE[24:].set_axis(DATES[24:].astype(str)), {}),
        (WIDE[:26], WIDE.iloc[26], {}),
        (WIDE[:26], [26, 126], {}),
        ({"a": WIDE["a"][:20], "b": OLD["b"]}, {"a": WIDE["a"][20:], "b": WIDE["b"]}, {}),
        (BEFORE, AFTER[::-1], NAMED),
        (BEFORE, WIDE[24:], NAMED),
    ],
)
def test_every_form_of_new_values_gives_the_whole_panel(old, new, arguments):
    table, found = extended(old, new, **arguments)
    np.testing.assert_array_equal(pd.DataFrame(table.series), WIDE)
    assert list(table.index) == list(DATES)
    assert found.steps == (1 if len(old) == 26 else 3)


def test_a_quarterly_column_stays_quarterly():
    Y = WIDE.to_period("M")
    Y["b"] = Y["b"].where(Y.index.month % 3 == 0)
    table, found = extended(Y[:24], Y[24:])
    assert (table.spans, found.steps) == ({"a": 1, "b": 3}, 3)
    assert table.series["b"].tolist() == list(range(102, 127, 3))
    with pytest.raises(ValueError, match="'b' has other times"):
        extended(Y[:24], WIDE.to_period("M")[24:])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (WIDE[23:].assign(b=0.0), "new values of 'b' have 2021-12-01.*fitted to another"),
        (WIDE[20:24], "nothing to update"),
        (WIDE[24:].assign(c=1.0), "the series 'c', which the fit lacks"),
        (WIDE.iloc[[24, 24]], "'a' have two rows"),
        (WIDE[24:].reset_index(drop=True), "'a' have labels such as"),
        ({"b": pd.Series([1.0], [pd.Timestamp("2019-12-01")])}, "none before its start"),
        (np.ones((2, 3)), "a column for each of the 2 series"),
    ],
)
def test_bad_new_values_are_refused_by_name(new, message):
    with pytest.raises(ValueError, match=message):
        extended(OLD, new)


@pytest.mark.parametrize(
    ("old", "new", "future", "arguments"),
    [
        (BEFORE, AFTER, {}, {**NAMED, "exposure": "people"}),
        (OLD, WIDE[24:], {}, {"exposure": 1000 + WIDE}),
        (OLD, WIDE[24:], {"exposure": 1000 + WIDE[24:]}, {"exposure": 1000 + OLD}),
        (OLD, WIDE[24:], {"exposure": 1000 + WIDE[24:].values}, {"exposure": 1000 + OLD.values}),
    ],
)
def test_exposures_follow_the_new_values(old, new, future, arguments):
    table, found = extended(old, new, future, **arguments)
    exposure = per_series(found.request.arguments.exposure, table, "exposure")
    np.testing.assert_array_equal(pd.DataFrame(exposure), 1000 + WIDE)
    np.testing.assert_array_equal(pd.DataFrame(found.future["exposure"]), 1000 + WIDE[24:])


def test_inputs_that_change_are_asked_for():
    with pytest.raises(ValueError, match="needs the exposure of 'a'"):
        extended(OLD, WIDE[24:], exposure=1000 + OLD)
    with pytest.raises(ValueError, match="needs the regressors"):
        extended(OLD, WIDE[24:], regressors=OLD**2)
    _, found = extended(OLD, WIDE[24:], {"regressors": WIDE[24:] ** 2}, regressors=OLD**2)
    np.testing.assert_array_equal(found.request.arguments.regressors, WIDE**2)
