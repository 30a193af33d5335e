"""Draws as an ArviZ object: `InferenceData` before ArviZ 1, and a `DataTree` from then on."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import Draws
from smss_jax.posterior.predictive import in_sample


def _plain(name: str) -> str:
    """Replace the slashes that `scope` puts in names, which a `DataTree` would read as a path."""
    return name.replace("/", ".")


def _coordinate(labels: Any) -> tuple[Any, dict[str, str]]:
    """Return labels in a type that netCDF can hold, and their attributes."""
    if not isinstance(labels, pd.Index):
        return labels, {}
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp(), {}
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        # netCDF has no time zones, and local times would repeat when the clocks go back.
        return labels.tz_convert(None), {"time_zone": "UTC", "local_time_zone": str(labels.tz)}
    if isinstance(labels.dtype, np.dtype) and labels.dtype != object:
        return labels, {}
    plain = pd.Index(list(labels), tupleize_cols=False)
    if plain.inferred_type == "date":
        return pd.DatetimeIndex(plain), {}
    if isinstance(plain, pd.DatetimeIndex | pd.PeriodIndex) or plain.dtype.kind in "biufm":
        return _coordinate(plain)
    return pd.Index([str(each) for each in plain], dtype=object), {}


def to_arviz(draws: Draws) -> Any:
    """Return the draws, the data and the posterior predictive draws as an ArviZ object.

    Paths that were thinned go in groups of their own, since a group has one set of draws.
    """
    import xarray as xr  # With ArviZ, seconds of start-up that the tables do not need.

    with warnings.catch_warnings():
        # Late releases of ArviZ 0 announce version 1 when they are imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    def dataset(values: Mapping[str, np.ndarray], stride: int | None = 1) -> xr.Dataset:
        """Label arrays of every `stride`-th draw; with None, arrays that have no draws."""
        lead = ["chain", "draw"] if stride else []
        variables, coords = {}, dict[str, tuple]()
        for name, array in values.items():
            dims = [*lead, *draws.dims.get(name, [])]
            dims += [f"{name}_dim_{axis}" for axis in range(array.ndim - len(dims))]
            variables[_plain(name)] = ([_plain(dim) for dim in dims], array)
            for dim, size in zip(dims, array.shape, strict=True):
                labels = draws.coords.get(dim, np.arange(size) * (stride if dim == "draw" else 1))
                if _plain(dim) not in coords:
                    coords[_plain(dim)] = (_plain(dim), *_coordinate(labels))
        return xr.Dataset(variables, coords, attrs={"inference_library": "smss_jax"})

    posterior, groups = dict(draws.parameters), {}
    for name, thinned in (("components", draws.contributions), ("states", draws.states)):
        if thinned.stride == 1:
            posterior |= thinned.values
        else:
            groups[f"thinned_{name}"] = dataset(*thinned)
    observed, simulated = draws.observed, in_sample(draws).simulate(np.random.default_rng(0))
    data = observed.natural(observed.values.to_numpy())
    groups = {
        "posterior": dataset(posterior),
        "posterior_predictive": dataset({observed.site: simulated}, draws.contributions.stride),
        "sample_stats": dataset(draws.stats),
        "observed_data": dataset({observed.site: data}, None),
        **groups,
    }
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
