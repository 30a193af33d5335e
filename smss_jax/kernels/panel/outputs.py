"""The values of a panel's sites at a draw, under the names that each series has for them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from smss_jax._jax import Values
from smss_jax._jax.programs import Program
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.panel.sweep import PanelNumbers, PanelState
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.ssm import Layout, StateSpace, at_parameters
from smss_jax.ssm.panel import Member
from smss_jax.ssm.sites import parameter_sites, path_sites, states_at


class Sites(NamedTuple):
    """What a draw holds of one series or shared component. A cohort's have its first's names."""

    parameters: dict[str, Values]
    stats: dict[str, Values]
    ends: dict[str, Values]
    contributions: dict[str, Values]
    effects: dict[str, Values]
    states: dict[str, Values]


def _sites(member: Member, chain: Chain, system: StateSpace) -> Sites:
    """Return the sites of a chain, for a system at its parameters."""
    layout, params = member.layout, chain.params
    sites = parameter_sites(params, system)
    held = {group.indicator for group in layout.groups if group.held}
    paths, effects = path_sites(params, system)
    stats = {"acceptance_rate": chain.diagnostics.acceptance}
    if layout.family.corrected or layout.volatility:
        stats["correction_rate"] = chain.diagnostics.correction
    return Sites(
        {name: value for name, value in sites.items() if name not in (*held, *layout.pools)},
        stats,
        states_at(params, layout, layout.length),
        {part.name: paths.pop(part.name) for part in layout.parts},
        effects,
        paths,
    )


@Program
def panel_sites(state: PanelState, numbers: PanelNumbers) -> list[Sites]:
    """Return the sites of each cohort, and then those of each shared component."""
    chain, panel = state.chain, numbers.at(state.free)[0]
    shared = zip(panel.shared, chain.shared, strict=True)
    return chain.over_series(panel, _sites) + [
        _sites(member, own, at_parameters(member.system, own.params)) for member, own in shared
    ]


def _names(layout: Layout) -> list[Any]:
    """List a layout's sites and components, in an order that is the same for alike layouts."""
    names: list[Any] = [layout.noise, layout.dispersion and layout.dispersion[0]]
    names += [name for group in layout.groups for name in (group.site, group.indicator)]
    names += [each.site for each in (*layout.unknowns, *layout.hypers)]
    for part in layout.parts:
        names += [part.name, part.states_site, part.start_site]
        names += part.event_sites if part.event_kinds else ()
        names += OutlierSites.of(part.name) if part.spell else ()
    return names


def renamed(values: Mapping[str, Any], first: Layout, own: Layout) -> dict[str, Any]:
    """Give the sites of a cohort's first series the names of another, in the layout's order."""
    pairs = zip(_names(first), _names(own), strict=True)
    return {new: values[old] for old, new in pairs if old in values}
