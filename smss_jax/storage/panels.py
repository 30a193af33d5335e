"""The result of several series in a file. The keys here are the format: see docs/saving.md."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smss_jax.posterior.panel import Loading, PanelDraws
from smss_jax.specification.request import Request
from smss_jax.storage import netcdf
from smss_jax.storage.results import CONTENT, read_draws, write_draws, write_request
from smss_jax.storage.values import decode, encode

_LABELS = (
    *("coordinates", "axes", "dims", "notes", "common_events", "surprises"),
    *("event_rates", "event_series", "times", "weighted"),
)
"""The fields of `PanelDraws` that are saved as they are, under their own names."""


class _StackWriter(netcdf.Writer):
    """It stores arrays of one name, shape and type as the rows of one variable.

    netCDF takes milliseconds for each variable, and a large panel has thousands of arrays.
    """

    def __init__(self) -> None:
        self._stacks: dict[tuple, tuple[int, list[np.ndarray]]] = {}

    def array(
        self, values: Any, group: str = "arrays", name: str = "a", dims: Sequence[str] = ()
    ) -> dict[str, Any]:
        values = np.asarray(values)
        key = group, name, tuple(dims), values.shape, values.dtype
        number, rows = self._stacks.setdefault(key, (len(self._stacks), []))
        rows.append(values)
        return {"stack": number, "row": len(rows) - 1}

    def write(self, file: netcdf.Writer) -> list[dict[str, Any]]:
        """Write the stacks, and return their references."""
        return [
            file.array(np.stack(rows), group, name, [f"row_of_{len(rows)}", *dims])
            for (group, name, dims, *_), (_, rows) in self._stacks.items()
        ]


class StackReader(netcdf.Reader):
    """The reader of a panel's file, whose references are to rows of stacks."""

    def __init__(self, file: netcdf.Reader) -> None:
        self.document = file.document
        self._stacks = [file.array(each) for each in file.document["stacks"]]

    def array(self, reference: dict[str, Any]) -> np.ndarray:
        return self._stacks[reference["stack"]][reference["row"], ...]


def save_panel(path: str | os.PathLike, draws: PanelDraws, request: Request) -> None:
    """Write the draws of several series, with the request that they answer."""
    stacks = _StackWriter()
    saved = write_request(stacks, request, depth=4)
    for kind, every in (("series", draws.series), ("shared", draws.shared)):
        saved[kind] = [
            {"name": encode(stacks, name), **write_draws(stacks, own, f"{kind}/")}
            for name, own in every.items()
        ]
    saved["own"] = {
        site: stacks.array(values, "posterior", site, ["chain", "draw", *draws.dims.get(site, [])])
        for site, values in draws.own.items()
    }
    loadings = {k: {name: list(x) for name, x in own.items()} for k, own in draws.loadings.items()}
    labels = {name: getattr(draws, name) for name in _LABELS}
    saved["labels"] = encode(stacks, labels | {"loadings": loadings})
    with netcdf.writing(path, CONTENT) as file:
        file.document |= {"panel": saved, "stacks": stacks.write(file)}


def read_panel_draws(file: StackReader, saved: Mapping[str, Any]) -> PanelDraws:
    """Return the draws in the document's `panel`."""
    labels = decode(file, saved["labels"])
    series, shared = (
        {decode(file, each["name"]): read_draws(file, each) for each in saved[kind]}
        for kind in ("series", "shared")
    )
    loadings = {
        component: {name: Loading(*each) for name, each in own.items()}
        for component, own in labels["loadings"].items()
    }
    own = {site: file.array(each) for site, each in saved["own"].items()}
    return PanelDraws(series, shared, loadings, own, **{name: labels[name] for name in _LABELS})
