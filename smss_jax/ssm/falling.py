"""The blocks of initial values under a `Falling` prior, and a system that lacks them.

They are many columns, which every Kalman pass would have to carry. Their prior does not involve
sigma, so given their values the rest is a system of its own, with a smaller response.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from smss_jax._jax import Values, namespace
from smss_jax.ssm.layout import Group, Layout, Span
from smss_jax.ssm.parameters import Parameters, shifted
from smss_jax.ssm.system import StateSpace


class FallingBlocks(NamedTuple):
    """Where the falling blocks lie in a layout."""

    positions: np.ndarray
    """Among all blocks."""
    members: np.ndarray
    """With the axes (falling block, initial value): which values each block has."""
    coordinates: np.ndarray
    """The positions of each block's size and falloff among the hyperparameters."""

    def units_and_orders(self, system: StateSpace) -> list[Values]:
        """Return those of each initial value's prior; ones where it does not fall."""
        groups = [group for group in system.layout.groups if group.role == "initial"]
        settings, xp = system.priors.settings, namespace(system)
        return [
            xp.concatenate([settings[g.part].get(key, np.ones(g.columns.size)) for g in groups])
            for key in ("initial_unit", "initial_order")
        ]


@cache
def falling_blocks(layout: Layout) -> FallingBlocks:
    """Find the falling blocks of a layout."""
    groups = [group for group in layout.groups if group.traits.falls]
    positions = np.array([block for group in groups for block in range(*group.blocks)], int)
    places = [[layout.hyper_place(g, key) or 0 for key in ("size", "falloff")] for g in groups]
    pairs = [
        zip(*(range(*layout.hypers[k].coordinates) for k in two), strict=True) for two in places
    ]
    return FallingBlocks(
        positions,
        positions[:, None] == layout.block_of[: layout.num_initial],
        np.array([pair for group in pairs for pair in group], int).reshape(-1, 2),
    )


def _others(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the coefficients that do not fall, and of their blocks."""
    columns = np.flatnonzero(~layout.traits.falls)
    return columns, np.unique(layout.block_of[columns])


def _closed_up(columns: np.ndarray, blocks: np.ndarray, group: Group | None) -> Group | None:
    """Return a group at its place among these columns and blocks; None if it falls."""
    if group is None or group.traits.falls:
        return None
    return replace(
        group,
        columns=Span._make(columns.searchsorted(group.columns).tolist()),
        blocks=Span._make(blocks.searchsorted(group.blocks).tolist()),
    )


@cache
def narrow_layout(layout: Layout) -> Layout:
    """Return a layout without its falling blocks. Their hyperparameters stay, to no effect."""
    closed_up = partial(_closed_up, *_others(layout))
    parts = (
        replace(part, initial=closed_up(part.initial), scale=closed_up(part.scale))
        for part in layout.parts
    )
    return replace(layout, parts=tuple(parts))


def narrow_system(system: StateSpace) -> StateSpace:
    """Return a system, or a batch of them, as if the falling blocks were zero."""
    layout, matrices, priors = system.layout, system.matrices, system.priors
    if not layout.traits.falls.any():
        return system
    columns, blocks = _others(layout)
    initial = columns[columns < layout.num_initial]
    system = replace(system, layout=narrow_layout(layout)).with_matrices(
        design=matrices.design[..., initial], own_design=matrices.own_design[..., initial]
    )
    return system.with_priors(
        mean=priors.mean[..., columns],
        scale=priors.scale[..., columns],
        df=priors.df[..., blocks],
        probability=priors.probability[..., blocks],
    )


def given_falling(system: StateSpace, params: Parameters) -> StateSpace:
    """Return the `narrow_system`, with the effect of the falling blocks in its offset."""
    layout = system.layout
    if not layout.traits.falls.any():
        return system
    values = (params.coefficients * layout.traits.falls)[: layout.num_initial]
    return shifted(narrow_system(system), system.matrices.design @ values)


def narrow_parameters(params: Parameters, layout: Layout) -> Parameters:
    """Return the parameters of the `narrow_system`, with any leading axes."""
    if not layout.traits.falls.any():
        return params
    columns, blocks = _others(layout)
    return params._replace(
        coefficients=params.coefficients[..., columns], included=params.included[..., blocks]
    )


def widened(narrow: Parameters, whole: Parameters, layout: Layout) -> Parameters:
    """Return the parameters of the `narrow_system`, with the falling blocks of the `whole`."""
    if not layout.traits.falls.any():
        return narrow
    columns, blocks = _others(layout)
    return narrow._replace(
        coefficients=whole.coefficients.at[columns].set(narrow.coefficients),
        included=whole.included.at[blocks].set(narrow.included),
    )


def with_falling_units(system: StateSpace, factors: np.ndarray) -> StateSpace:
    """Return a batch of systems with the falling priors' scales times a column of `factors`."""
    settings = tuple(
        own | {"initial_unit": factors * own["initial_unit"]} if "initial_unit" in own else own
        for own in system.priors.settings
    )
    scale = system.priors.scale * np.where(system.layout.traits.falls, factors, 1)
    return system.with_priors(settings=settings, scale=scale)
