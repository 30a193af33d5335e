"""Draws as an ArviZ object: `InferenceData` before ArviZ 1, and a `DataTree` from then on."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.results.draws import Draws
from smss_jax.results.predictive import in_sample


def _plain(name: str) -> str:
    """A `DataTree` reads a slash, which `scope` puts in names, as a path."""
    return name.replace("/", ".")


def to_arviz(draws: Draws) -> Any:
    """Paths that were thinned go in groups of their own, since a group has one set of draws."""
    import xarray as xr  # With ArviZ, seconds of start-up that the tables do not need.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    def dataset(values: dict[str, np.ndarray], stride: int | None = 1) -> xr.Dataset:
        lead = ["chain", "draw"] if stride else []
        variables, coords = {}, {}
        for name, array in values.items():
            dims = [*lead, *draws.dims.get(name, [])]
            dims += [f"{name}_dim_{axis}" for axis in range(array.ndim - len(dims))]
            variables[_plain(name)] = ([_plain(dim) for dim in dims], array)
            for dim, size in zip(dims, array.shape, strict=True):
                labels = draws.coords.get(dim, np.arange(size) * (stride if dim == "draw" else 1))
                labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
                coords[_plain(dim)] = (_plain(dim), labels)
        return xr.Dataset(variables, coords, attrs={"inference_library": "smss_jax"})

    posterior, groups = dict(draws.parameters), {}
    for name, thinned in (("components", draws.contributions), ("states", draws.states)):
        if thinned.stride == 1:
            posterior |= thinned.values
        else:
            groups[f"thinned_{name}"] = dataset(*thinned)
    observed = draws.observed
    groups = {
        "posterior": dataset(posterior),
        "posterior_predictive": dataset(
            {observed.site: in_sample(draws).simulate(np.random.default_rng(0))},
            draws.contributions.stride,
        ),
        "sample_stats": dataset(draws.stats),
        "observed_data": dataset(
            {observed.site: observed.natural(observed.values.to_numpy())}, None
        ),
        **groups,
    }
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
