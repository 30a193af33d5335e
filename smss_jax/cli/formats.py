"""Tables as text, CSV and JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")


def over_time(table: pd.DataFrame) -> pd.DataFrame:
    """A table of intervals, with the rows' name "time" and columns such as "level.mean"."""
    index = table.index if table.index.dtype.kind in "iuf" else table.index.astype(str)
    names = [".".join(map(str, k)) if isinstance(k, tuple) else k for k in table.columns]
    return table.set_axis(index.rename("time")).set_axis(names, axis=1)


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """For reading: a table `over_time` to about a hundredth of each interval's usual width."""
    if table.index.name != "time":
        return table
    columns = {}
    for name, values in table.items():
        stem = name[: name.rfind(".") + 1]
        width = (table[f"{stem}upper"] - table[f"{stem}lower"]).median() or values.abs().max()
        decimals = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 0
        decimals = 0 if values.dtype.kind in "iu" else max(decimals, 0)
        columns[name] = values.map(
            f"{{:z.{decimals}f}}".format if decimals < 10 else "{:.3e}".format
        )
    return pd.DataFrame(columns)


def _inert(cell: Any) -> Any:
    """A spreadsheet takes what follows an apostrophe as text."""
    formula = isinstance(cell, str) and (cell[:1].isspace() or cell.startswith(_FORMULA_STARTS))
    return f"'{cell}" if formula else cell


def as_csv(table: pd.DataFrame) -> str:
    """In full precision."""
    cells = table.reset_index().map(_inert).rename(columns=_inert)
    return cells.to_csv(index=False, lineterminator="\n")


def _strict(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(words: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Each table is a list of rows, with null for a number that is not finite."""
    rows = {
        name: [
            {k: _strict(v) for k, v in row.items()}
            for row in table.reset_index().to_dict("records")
        ]
        for name, table in tables.items()
    }
    return json.dumps({**words, **rows}, allow_nan=False, indent=2)
