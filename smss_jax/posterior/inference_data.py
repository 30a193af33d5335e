"""Draws as an ArviZ object: `InferenceData` before ArviZ 1, and a `DataTree` from then on."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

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


class Pointwise(NamedTuple):
    """The log likelihood of each observed value, at every `stride`-th draw."""

    compute: Callable[[], np.ndarray]
    stride: int
    given: str
    """What it is conditional on, in words."""


class PriorDraws(NamedTuple):
    """Draws from the prior with the axes (chain, draw, ...), for one chain."""

    sites: dict[str, np.ndarray]
    series: np.ndarray
    from_posterior: list[str]
    """The sites whose prior is flat, and which take draws of their posterior instead."""


def _on_first_use(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> Any:
    """Return an array for xarray that is computed when its values are first needed."""
    from xarray.backends import BackendArray
    from xarray.core import indexing

    values = cache(compute)

    class Deferred(BackendArray):
        def __init__(self) -> None:
            self.shape, self.dtype = shape, np.dtype(float)

        def __getitem__(self, key: Any) -> Any:
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, shape, basic, values().__getitem__)

        def __reduce__(self) -> tuple:
            return indexing.NumpyIndexingAdapter, (values(),)

    return indexing.LazilyIndexedArray(Deferred())


def with_sizes(sites: Mapping[str, np.ndarray], draws: Draws) -> dict[str, np.ndarray]:
    """Put the absolute value of each scale after it. Its sign mixes at once, and means nothing."""
    scales, found = {each.scale for each in draws.components}, {}
    for name, values in sites.items():
        found[name] = values
        if name in scales:
            found[f"{name}_size"] = sites.get(f"{name}_size", np.abs(values))
    return found


def site_dims(dims: Mapping[str, list[str]], name: str, count: int) -> list[str]:
    """Name the `count` axes that one draw of a site has."""
    own = dims.get(name, dims.get(name.removesuffix("_size"), []))[:count]
    return [*own, *(f"{name}_dim_{axis}" for axis in range(count - len(own)))]


def labelled(
    values: Mapping[str, Any],
    dims: Mapping[str, list[str]],
    known: Mapping[str, Any],
    stride: int | None = 1,
) -> Any:
    """Return a `Dataset` of every `stride`-th draw; with None, of arrays that have no draws."""
    import xarray as xr  # With ArviZ, seconds of start-up that the tables do not need.

    lead, variables, coords = ["chain", "draw"] if stride else [], {}, dict[str, tuple]()
    for name, array in values.items():
        own = [*lead, *site_dims(dims, name, array.ndim - len(lead))]
        variables[_plain(name)] = ([_plain(dim) for dim in own], array)
        for dim, size in zip(own, array.shape, strict=True):
            labels = known.get(dim, np.arange(size) * (stride if dim == "draw" else 1))
            if _plain(dim) not in coords:
                coords[_plain(dim)] = (_plain(dim), *_coordinate(labels[:size]))
    return xr.Dataset(variables, coords, attrs={"inference_library": "smss_jax"})


def from_groups(groups: Mapping[str, Any]) -> Any:
    """Join datasets in the kind of object that the installed ArviZ works with."""
    import xarray as xr

    with warnings.catch_warnings():
        # Late releases of ArviZ 0 announce version 1 when they are imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def to_arviz(
    draws: Draws, pointwise: Pointwise, prior: PriorDraws | None = None, paths: bool = True
) -> Any:
    """Return the draws, the data and the posterior predictive draws as an ArviZ object.

    Paths that were thinned go in groups of their own, since a group has one set of draws. Without
    `paths`, the posterior and the prior have only the sites that are not as long as a series.
    """

    def dataset(values: Mapping[str, Any], stride: int | None = 1, **coordinates: Any) -> Any:
        return labelled(values, draws.dims, draws.coords | coordinates, stride)

    short = [k for k in draws.parameters if k not in (*draws.long_sites, *draws.slots)]
    posterior, groups = {k: draws.parameters[k] for k in (draws.parameters if paths else short)}, {}
    for name, thinned in (("components", draws.contributions), ("states", draws.states)) * paths:
        if thinned.stride == 1:
            posterior |= thinned.values
        else:
            groups[f"thinned_{name}"] = dataset(*thinned)
    observed, simulated = draws.observed, in_sample(draws).simulate(np.random.default_rng(0))
    data, times = (
        observed.natural(observed.values.to_numpy()),
        observed.values.index[~observed.gaps],
    )
    chains, count = draws.sample_shape
    logs = _on_first_use(pointwise.compute, (chains, -(-count // pointwise.stride), len(times)))
    likelihood = dataset({observed.site: logs}, pointwise.stride, time=times)
    groups = {
        "posterior": dataset(with_sizes(posterior, draws)),
        "posterior_predictive": dataset({observed.site: simulated}, draws.contributions.stride),
        "log_likelihood": likelihood.assign_attrs(given=pointwise.given),
        "sample_stats": dataset(draws.stats),
        "observed_data": dataset({observed.site: data}, None),
        **groups,
    }
    if prior:
        sites = with_sizes(
            {k: v for k, v in sorted(prior.sites.items()) if paths or k in short}, draws
        )
        groups["prior"] = dataset(sites).assign_attrs(
            from_posterior=", ".join(prior.from_posterior)
        )
        groups["prior_predictive"] = dataset({observed.site: prior.series})
    return from_groups(groups)
