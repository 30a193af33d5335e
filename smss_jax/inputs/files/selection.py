"""Choose and group the rows of a table by their labels, as --where and --by ask."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from smss_jax.inputs.files.cells import Column, folded, is_gap, listed, named, shown

Key = str | tuple[str, ...]
"""The label of a group, or its labels if several columns make the groups."""


def _matching(column: Column, value: str) -> list[int]:
    """Return the positions of a label, or of the only one that differs in case or spaces."""
    column.require_computed()
    labels = list(dict.fromkeys(column.cells))
    found = [value] if value in labels else [k for k in labels if folded(k) == folded(value)]
    if len(found) != 1:
        labels = [label for label in labels if label]
        close = found or difflib.get_close_matches(value, labels[:10_000], 1)
        raise ValueError(
            f"No row has {shown(value)} in the column {shown(column.name)}, as --where asks. "
            + (f"Did you mean {shown(close[0])}? " if close else "")
            + f"The values are {listed(labels) or 'all empty'}."
        )
    return [k for k, cell in enumerate(column.cells) if cell == found[0]]


def rows_where(columns: list[Column], where: Mapping[str, str]) -> list[int]:
    """Return the positions of the rows that meet every condition."""
    kept = list(range(len(columns[0].cells) if columns else 0))
    for name, value in where.items():
        column = named(columns, name, "--where").take(kept)
        kept = [kept[k] for k in _matching(column, str(value).strip())]
    return kept


def rows_by(keys: Sequence[Column], columns: list[Column]) -> dict[Key, list[int]]:
    """Return the positions of each group's rows, in the file's order, without empty rows."""
    for column in keys:
        column.require_computed()
    groups: dict[Key, list[int]] = {}
    for k, labels in enumerate(zip(*(map(str, column.cells) for column in keys), strict=True)):
        if any(labels) or not all(is_gap(column.cells[k]) for column in columns):
            groups.setdefault(labels if len(keys) > 1 else labels[0], []).append(k)
    return groups


def telling_apart(within: np.ndarray, candidates: list[Column]) -> tuple[list[Column], int]:
    """Return a few columns that tell apart rows with one code, and how many repeats remain.

    Of two columns that do equally well, the earlier one is taken.
    """
    codes = [pd.factorize(np.array(column.cells, object))[0] for column in candidates]
    chosen: list[int] = []
    within = pd.factorize(within)[0]
    while codes and within.max() + 1 < len(within):
        finer = [pd.factorize(within * len(within) + each)[0] for each in codes]
        best = max(range(len(codes)), key=lambda k: finer[k].max())
        if finer[best].max() == within.max():
            break
        within = finer[best]
        chosen.append(best)
    return [candidates[k] for k in sorted(chosen)], len(within) - int(within.max()) - 1
