"""The draws of several series as an ArviZ object, with alike sites stacked along a named axis."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.model.priors.coefficients import TIME
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.inference_data import from_groups, labelled, site_dims, with_sizes
from smss_jax.posterior.panel import GIVEN_EARLIER, PanelDraws
from smss_jax.posterior.panel_tables import names_index, past_rows
from smss_jax.posterior.predictive import in_sample

SHARED = "shared"

Sites = Mapping[str, np.ndarray]


class _Piece(NamedTuple):
    """A series or a shared component, and where its sites go."""

    name: Hashable
    draws: Draws
    shared: bool
    axis: str | None
    """None if it has no site in common with another piece, so that its names say whose they are."""
    rows: np.ndarray
    """The positions of its times among those of all pieces."""


def _pieces(draws: PanelDraws, places: list[np.ndarray]) -> list[_Piece]:
    """Return the series and then the shared components."""
    found: list[_Piece] = []
    for kind, every in (("series", draws.series), (SHARED, draws.shared)):
        sites = {
            name: {
                *own.parameters,
                *own.contributions.values,
                *[own.observed.site] * (kind != SHARED),
            }
            for name, own in every.items()
        }
        counts = Counter(site for own in sites.values() for site in own)
        taken = {each.axis for each in found}
        for (name, own), axis in zip(every.items(), draws.axes.get(kind, ()), strict=True):
            alike = any(counts[site] > 1 for site in sites[name])
            axis = f"{SHARED}_{axis}" if axis in taken else axis
            found.append(
                _Piece(name, own, kind == SHARED, axis if alike else None, places[len(found)])
            )
    return found


class _Stacker:
    """It joins the pieces' arrays by site, with NaN wherever a piece lacks a site or a label."""

    def __init__(self, draws: PanelDraws) -> None:
        rows = past_rows(draws)
        self.pieces, self.dims = _pieces(draws, rows.places), dict[str, list[str]]()
        self.coords: dict[str, pd.Index] = {}
        for piece in self.pieces:
            for dim, labels in piece.draws.coords.items():
                known = self.coords.setdefault(dim, labels)
                if dim != TIME and not known.equals(labels):
                    self.coords[dim] = names_index(dict.fromkeys([*known, *labels]))
        self.coords[TIME] = rows.index
        for axis in {each.axis for each in self.pieces if each.axis}:
            self.coords[axis] = names_index(each.name for each in self.pieces if each.axis == axis)
        series, shared = (
            {site for own in each.values() for site in (*own.parameters, *own.contributions.values)}
            for each in (draws.series, draws.shared)
        )
        self._prefix = "" if series.isdisjoint(shared) else f"{SHARED}_"

    def _places(self, piece: _Piece, dim: str, size: int) -> np.ndarray:
        """Return where the elements of a piece's axis lie on the joint one."""
        if dim == TIME:
            return piece.rows
        labels = piece.draws.coords.get(dim)
        if labels is None or labels.equals(self.coords[dim]):
            return np.arange(size)
        return self.coords[dim].get_indexer(labels[:size])

    def _joined(self, title: str, site: str, parts: list[tuple[_Piece, Any]], lead: int) -> Any:
        """Join the arrays of one site, which have `lead` axes of draws."""
        depth = max(values.ndim for _, values in parts) - lead
        first, example = next(part for part in parts if part[1].ndim - lead == depth)
        dims, axis, filled = site_dims(first.draws.dims, site, depth), first.axis, []
        for piece, values in parts:
            values = values.reshape(values.shape + (1,) * (lead + depth - values.ndim))
            places = [
                self._places(piece, *each) for each in zip(dims, values.shape[lead:], strict=True)
            ]
            if axis:
                values = values[..., None]
                places.append(np.array([self._position(axis, piece)]))
            filled.append((places, values))
        self.dims[title] = dims = [*dims, *filter(None, [axis])]
        sizes = [
            len(self.coords[dim])
            if dim in self.coords
            else 1 + max(p[k].max(initial=-1) for p, _ in filled)
            for k, dim in enumerate(dims)
        ]
        shape = (*example.shape[:lead], *sizes)
        whole = sum(values.size for _, values in filled) == np.prod(shape)
        found = (
            np.empty(shape, np.result_type(*{x.dtype for _, x in filled}))
            if whole
            else np.full(shape, np.nan)
        )
        for places, values in filled:
            where: Any = (..., *np.ix_(*places))
            found[where] = values
        return found

    def _position(self, axis: str, piece: _Piece) -> int:
        """Return the position of a piece along an axis."""
        return self.coords[axis].get_loc(piece.name)

    def sites(self, pick: Callable[[Draws], Sites], shared: bool = True, lead: int = 2) -> dict:
        """Join what is picked of each series, and of each shared component if `shared`."""
        parts: dict[tuple[str, str | None], list] = {}
        for piece in (each for each in self.pieces if shared or not each.shared):
            for site, values in pick(piece.draws).items():
                title = self._prefix * piece.shared + site
                parts.setdefault((title, piece.axis), []).append((piece, site, values))
        found: dict[str, np.ndarray] = {}
        for (title, axis), own in parts.items():
            title = f"{title}_{axis}" if title in found else title
            found[title] = self._joined(title, own[0][1], [(x[0], x[2]) for x in own], lead)
        return found

    def own(self, draws: Draws, paths: bool) -> Sites:
        """Return the sites that belong to no piece, and note their axes."""
        sites = {k: v for k, v in draws.parameters.items() if paths or k not in draws.long_sites}
        for name, values in sites.items():
            pairs = zip(site_dims(draws.dims, name, values.ndim - 2), values.shape[2:], strict=True)
            self.dims[name] = [
                f"{dim}_{size}" if len(self.coords.get(dim, range(size))) != size else dim
                for dim, size in pairs
            ]
        return sites

    def dataset(self, sites: Sites, stride: int | None = 1) -> Any:
        """Label joined sites."""
        return labelled(sites, self.dims, self.coords, stride)


def panel_to_arviz(draws: PanelDraws, paths: bool = True) -> Any:
    """Return the draws and the data of several series as an ArviZ object.

    Thinned paths go in groups of their own, as for one series.
    """
    stacker, rng, groups = _Stacker(draws), np.random.default_rng(0), {}

    def parameters(own: Draws) -> Sites:
        sites = {k: v for k, v in own.parameters.items() if paths or k not in own.slots}
        return with_sizes(sites, own)

    def stride_of(kind: str) -> int:
        return max(getattr(each.draws, kind).stride for each in stacker.pieces)

    posterior = {**stacker.own(draws.own_sites, paths), **stacker.sites(parameters)}
    for name, kind in (("components", "contributions"), ("states", "states")) * paths:

        def thinned(own: Draws, kind: str = kind, stride: int = stride_of(kind)) -> Sites:
            values, kept = getattr(own, kind)
            return {site: each[:, :: stride // kept] for site, each in values.items()}

        if stride_of(kind) == 1:
            posterior |= stacker.sites(thinned)
        else:
            groups[f"thinned_{name}"] = stacker.dataset(stacker.sites(thinned), stride_of(kind))
    # The series' draws do not hold a noise that is correlated, or that the own sites set.
    correlated = any(GIVEN_EARLIER in own.effects for own in draws.series.values())
    if paths and not (correlated or draws.coordinates.shape[2]):
        stride = stride_of("contributions")

        def simulated(own: Draws) -> Sites:
            values = in_sample(own).simulate(rng)
            return {own.observed.site: values[:, :: stride // own.contributions.stride]}

        groups["posterior_predictive"] = stacker.dataset(stacker.sites(simulated, False), stride)

    def data(own: Draws) -> Sites:
        return {own.observed.site: own.observed.natural(own.observed.values.to_numpy())}

    groups["observed_data"] = stacker.dataset(stacker.sites(data, False, 0), None)
    groups["sample_stats"] = stacker.dataset(stacker.sites(lambda own: own.stats, False))
    return from_groups({"posterior": stacker.dataset(posterior), **groups})
