"""The observed sites of several series, as one list of rows that each have a linear predictor."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.linalg import solve_triangular

from smss_jax._jax import Values, as_float, namespace
from smss_jax.model.components.plates import Invocation
from smss_jax.model.distributions import unwrap
from smss_jax.model.families import families_of
from smss_jax.model.families.base import Data, Family
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.model.stacking import without_reshaping
from smss_jax.tracing.panel.running import Run
from smss_jax.tracing.probing import Fact, facts_of, numbers_of
from smss_jax.tracing.recording import Record, Site

_NUMERIC = (jax.Array, np.ndarray, np.generic, int, float, pd.Series, pd.DataFrame, list, tuple)


class Source(NamedTuple):
    """An observed site that depends on components."""

    name: str
    family: Family
    shape: tuple[int, ...]
    first: int
    """The number of rows in the sites before it."""
    seen: np.ndarray | None
    """For a multivariate normal site, which of its values are observed; otherwise None."""

    @property
    def rows(self) -> np.ndarray:
        """The numbers of its rows, in the shape of its data."""
        return self.first + np.arange(math.prod(self.shape)).reshape(self.shape)


def _values(site: Site) -> Values:
    """Return a site's data, with NaN where it is masked."""
    values, fn = as_float(site.value), site.fn
    while isinstance(fn, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            # NumPyro has no public way to get the mask.
            xp = namespace(values, fn._mask)
            mask = xp.reshape(xp.asarray(fn._mask), np.shape(fn._mask) + (1,) * fn.event_dim)
            values = xp.where(mask, values, np.nan)
        fn = fn.base_dist
    return values


def find_sources(sites: Sequence[Site]) -> tuple[Source, ...]:
    """Describe the observed sites, or refuse one that cannot be read as series."""
    found, first = [], 0
    for site in sites:
        fn, shape = unwrap(site.fn).fn, np.shape(site.value)
        joint = type(fn) is dist.MultivariateNormal
        families = [Gaussian()] if joint else families_of(fn)
        if not families or families[0].link == "softmax":
            raise ValueError(
                f"The observed site '{site.name}' is {type(fn).__name__}, which a model of several "
                "series cannot have. Use Normal, MultivariateNormal, StudentT, Poisson, "
                "NegativeBinomial2, Bernoulli or Binomial; for categories, a Poisson count of each."
            )
        pairs = zip(site.fn.shape()[::-1], shape[::-1], strict=False)
        fits = len(site.fn.shape()) <= len(shape) and all(a in (1, b) for a, b in pairs)
        if not fits or len(shape) not in ((2,) if joint else (1, 2)):
            raise ValueError(
                f"The data of '{site.name}' has shape {shape} and its distribution "
                f"{site.fn.shape()}. Give both the axes (time, series), or one axis of rows. A "
                "component inside a plate has a column for each of the plate's members."
            )
        if site.scaled:
            raise ValueError(
                f"The observed site '{site.name}' is scaled or subsampled. Use all data."
            )
        seen = ~np.isnan(_values(site)) if joint else None
        found.append(Source(site.name, families[0], shape, first, seen))
        first += math.prod(shape)
    return tuple(found)


def covariances(site: Site) -> Values:
    """Return the covariance of a multivariate normal site, after an axis of all times or of one."""
    root = as_float(unwrap(site.fn).fn.scale_tril)
    root = root.reshape(-1, *root.shape[-2:])
    return root @ root.mT


def _one_by_one(site: Site, seen: np.ndarray) -> tuple[Values, Data]:
    """Return the mean and the data of each series given the earlier ones that its time observes."""
    covariance, loc, values = covariances(site), unwrap(site.fn).fn.loc, _values(site)
    patterns, pattern_of = seen, np.arange(len(seen))
    if len(covariance) == 1:
        patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    unit, crossed = np.eye(seen.shape[1]), covariance * patterns[:, None]
    root = jnp.linalg.cholesky(jnp.where(patterns[..., None] & patterns[:, None], covariance, unit))
    whitening = solve_triangular(root, jnp.broadcast_to(unit, root.shape), lower=True)
    # The covariances of each series with the standardised residuals of those before it.
    earlier = jnp.tril(crossed @ whitening.mT, -1)
    sizes = jnp.sqrt((covariance * unit).sum(-1) - (earlier**2).sum(-1))[pattern_of.ravel()]
    residuals = jnp.where(seen, jnp.where(seen, values, 0) - loc, 0)
    eta = loc + ((earlier @ whitening)[pattern_of.ravel()] * residuals[:, None]).sum(-1)
    return eta, Data(values, sizes)


def read_rows(sources: Sequence[Source], record: Record) -> tuple[Values, Data]:
    """Return the linear predictor and the data of all rows, with NaN for the values in gaps."""
    columns = []
    for source in sources:
        site = record.sites[source.name]
        if source.seen is None:
            fn = unwrap(site.fn).fn
            eta, data = source.family.predictor(fn), source.family.read(fn, _values(site))
        else:
            eta, data = _one_by_one(site, source.seen)
        arrays = map(as_float, (eta, *data))
        columns.append([namespace(x).broadcast_to(x, source.shape).ravel() for x in arrays])
    eta, *rest = (namespace(each).concatenate(each) for each in zip(*columns, strict=True))
    return eta, Data(*rest)


def _arrays(key: str, value: Any) -> Iterator[tuple[str, Values]]:
    """Yield the arrays in an argument of a component, each under a name such as `scale.df`."""
    if isinstance(value, dist.Distribution):
        if type(plain := unwrap(value).fn) is dist.Normal:
            shape = without_reshaping(value).shape()
            yield f"{key}.loc", plain.loc
            yield f"{key}.scale", np.broadcast_to(plain.scale, shape)
        else:
            yield from ((f"{key}.parameter {i}", x) for i, x in enumerate(numbers_of(value)))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field, each in vars(value).items():
            yield from _arrays(f"{key}.{field}" + "." * isinstance(each, dist.Distribution), each)
    elif isinstance(value, _NUMERIC):
        try:
            yield key, as_float(value)
        except (TypeError, ValueError):
            # Labels and dates cannot depend on a site.
            return


def arguments_of(invocation: Invocation) -> dict[str, np.ndarray]:
    """Return the numbers that a component is given."""
    given = invocation.arguments.items()
    return {name: as_float(x) for key, value in given for name, x in _arrays(key, value)}


def other_facts(sources: Sequence[Source], run: Run) -> dict[Fact, np.ndarray]:
    """Collect the arrays that a run gave its components, and its sites other than the `sources`."""
    names = {source.name for source in sources}
    facts = facts_of(Record(sites={k: x for k, x in run.record.sites.items() if k not in names}))
    for name, invocation in run.invocations.items():
        facts |= {(name, key): value for key, value in arguments_of(invocation).items()}
    return facts
