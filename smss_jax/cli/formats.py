"""Tables as text, CSV and JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")
FIGURES = ["median", "lower", "upper", "mean"]


def time_labels(index: pd.Index) -> pd.Index:
    """Return numbers as they are, and dates as text on their local clock with any offset."""
    return index if index.dtype.kind in "iuf" else index.astype(str)


def over_time(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index named "time" and flat columns such as "level.mean"."""
    names = [".".join(map(str, k)) if isinstance(k, tuple) else k for k in table.columns]
    return table.set_axis(time_labels(table.index).rename("time")).set_axis(names, axis=1)


def with_medians(forecast: pd.DataFrame) -> pd.DataFrame:
    """Return a forecast with the quantile 0.5 as a table `over_time` whose medians come last.

    Programs may read the other columns by their position.
    """
    last = forecast.columns.get_level_values(-1)
    others, medians = forecast.loc[:, last.isin(FIGURES[1:])], forecast.loc[:, last == 0.5]
    medians = medians.rename(columns={0.5: "median"}, level=forecast.columns.nlevels - 1)
    return over_time(pd.concat([others, medians], axis=1))


def _stem(name: str) -> str:
    """Return a column's name up to and with its last dot, such as "level." of "level.mean"."""
    return name[: name.rfind(".") + 1]


def without_medians(forecast: pd.DataFrame) -> pd.DataFrame:
    """Return a forecast `with_medians` with only its means and limits."""
    return forecast[[name for name in forecast.columns if name != f"{_stem(name)}median"]]


def median_first(forecast: pd.DataFrame) -> pd.DataFrame:
    """Return a forecast with each median first, since a few draws can carry a mean far off."""
    stems = dict.fromkeys(map(_stem, forecast.columns))
    return forecast[[stem + figure for stem in stems for figure in FIGURES]]


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Round a table `over_time` to about a hundredth of each interval's usual width."""
    if table.index.name != "time":
        return table
    columns = {}
    for name, values in table.items():
        # An observed value has no interval, and is read beside its counterfactual.
        stem = "counterfactual." if name == "observed.value" else _stem(name)
        width = (table[f"{stem}upper"] - table[f"{stem}lower"]).median() or values.abs().max()
        decimals = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 0
        decimals = 0 if values.dtype.kind in "iu" else max(decimals, 0)
        style = f"{{:z.{decimals}f}}" if decimals < 10 else "{:.3e}"
        columns[name] = values.map(style.format)
    return pd.DataFrame(columns)


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    formula = isinstance(cell, str) and (cell[:1].isspace() or cell.startswith(_FORMULA_STARTS))
    return f"'{cell}" if formula else cell


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV in full precision, with no cell that would run as a formula."""
    # Cell by cell, since pandas would turn whole numbers beside gaps into floats.
    flat = table.reset_index().astype(object)
    rows = [list(map(_inert, row)) for row in flat.to_numpy()]
    cells = pd.DataFrame(rows, columns=list(map(_inert, flat.columns)), dtype=object)
    return cells.to_csv(index=False, lineterminator="\n")


def _strict(value: Any) -> Any:
    """Return a value that strict JSON can hold, with None for one missing or not finite."""
    if value is pd.NA or value is pd.NaT:
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(words: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return `words` and `tables` as one JSON object, in which a table is a list of rows."""
    rows = {}
    for name, table in tables.items():
        records = table.reset_index().to_dict("records")
        rows[name] = [{key: _strict(value) for key, value in row.items()} for row in records]
    return json.dumps({**words, **rows}, allow_nan=False, indent=2)
