"""What a sample has no information on, so that its posterior is only its prior."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smss_jax.calendars.holiday_dates import ANY_HOLIDAY
from smss_jax.posterior.draws import Draws
from smss_jax.ssm import StateSpace
from smss_jax.ssm.layout import Group, Part

NO_INFORMATION = "no information"

_TOLERANCE = 1e-11
"""A share of a column's length below which what is left of it is rounding error."""
_MOST_LISTED = 5


def _flat(system: StateSpace) -> np.ndarray:
    """Return which initial values have a flat prior in every model."""
    traits = system.layout.traits
    return system.certain & (traits.improper & ~traits.fractional)[: system.layout.num_initial]


def _absorbed(design: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Return which columns, besides the `flat` ones, are zero or a combination of those."""
    basis = np.linalg.qr(design[:, flat])[0]
    left = np.linalg.norm(design - basis @ (basis.T @ design), axis=0)
    return ~flat & (left <= _TOLERANCE * np.linalg.norm(design, axis=0))


def _idle_columns(system: StateSpace) -> np.ndarray:
    """Return which coefficients, initial values and then scales, are not identified."""
    layout, seen = system.layout, system.seen
    if layout.user_sites:
        # The model's own sites may multiply a component, so only its own zeros are sure to stay.
        design, loadings = system.matrices.own_design[seen], system.matrices.own_loadings[seen]
        flat = np.zeros(layout.num_initial, bool)
    else:
        design, loadings = system.matrices.design[seen], system.matrices.loadings[seen]
        flat = _flat(system)
    initial, (states, _, scales) = _absorbed(design, flat), layout.clusters
    idle = np.r_[initial, ~np.isin(scales, states[loadings.any(0)])]
    constant = ~np.ptp(design, axis=0).astype(bool)
    both = [(p, p.initial.columns, p.scale.columns) for p in layout.parts if p.initial and p.scale]
    levels = [part for part, own, _ in both if own.size == 1 and (flat & constant)[own.first]]
    for part, own, scale in both if levels else ():
        # The walk of a constant regressor, or of the only season observed, is the level's walk.
        hidden = (initial & constant)[own.at]
        if part.seasonal or np.array_equal(design[:, own.at], loadings[:, part.states.at]):
            idle[scale.at] |= hidden if own.size == scale.size else hidden.all()
    return idle


def _elements(draws: Draws, group: Group, idle: np.ndarray) -> Iterator[str]:
    """Yield the names of a group's `idle` coefficients and of wholly idle blocks' indicators."""
    own = idle[group.columns.at]
    if own.any() and group.site in draws.parameters:
        # A holiday that the sample lacks is known through the others of its place.
        own = own & (own.all() or f"{group.site}[{ANY_HOLIDAY}]" not in draws.columns(group.site))
    blocks = [block.all() for block in np.split(own, np.cumsum(group.sizes)[:-1])]
    for site, flags in ((group.site, own), (group.indicator, blocks)):
        if site in draws.parameters:
            # Columns that only fill up a shape come last, and have no name.
            yield from itertools.compress(draws.columns(site), flags)


def _unseen_seasons(system: StateSpace, part: Part) -> np.ndarray:
    """Return the gaps at which level and season are no combination of those at observed times."""
    seen = system.seen
    if seen.all() or not part.initial:
        return np.zeros(0, int)
    own = system.matrices.own_design[:, part.initial.columns.at]
    design = np.column_stack([np.ones(len(seen)), own])
    sizes, directions = np.linalg.eigh(design[seen].T @ design[seen])
    unknown = directions[:, sizes < 1e-12 * sizes[-1]]
    return np.flatnonzero(~seen & (np.linalg.norm(design @ unknown, axis=1) > 1e-3))


def assess(draws: Draws, systems: Sequence[StateSpace], zeros: Collection[object] = ()) -> Draws:
    """Return the draws with a record of what their `systems` do not identify, and notes on it.

    `zeros` are the labels of regressors whose columns are zero because the user excluded them.
    """
    names: list[str] = []
    seasons, effects = {}, [each.name for each in draws.components if each.effect]
    for system in systems:
        idle = _idle_columns(system)
        for group in system.layout.groups:
            names += _elements(draws, group, idle)
        for part in system.layout.parts:
            pattern = part.seasonal and part.name not in effects
            places = _unseen_seasons(system, part) if pattern else np.zeros(0, int)
            # At a closed time the series is known to be 0, whatever its season would add.
            shut = draws.observed.shut
            if len(places := places if shut is None else places[~shut[places]]):
                seasons[part.name] = places
    excluded = tuple(f"[{label}]" for label in zeros)
    uninformed = tuple(name for name in names if not name.endswith(excluded))
    draws = replace(draws, uninformed=uninformed, unseen_seasons=seasons)
    return replace(draws, notes=(*draws.notes, *_notes(draws)))


def lacking(draws: Draws) -> list[str]:
    """Return the components, and the columns of regressions, with no identified coefficient."""
    found = []
    for each in draws.components:
        labels: dict[str, list[bool]] = {}
        for site in (site for site in (each.initial, each.scale) if site in draws.parameters):
            for name in draws.columns(site):
                labels.setdefault(name.removeprefix(site), []).append(name in draws.uninformed)
        idle = [label for label, flags in labels.items() if all(flags)]
        if idle and len(idle) == len(labels):
            found.append(each.name)
        if each.name in draws.regressions:
            found += [each.name + label for label in idle]
    return found


def informed_models(draws: Draws, models: pd.DataFrame) -> pd.DataFrame:
    """Return the table of models, with the indicators that are not identified summed out."""
    names = [name for name in models.columns[:-1] if name not in draws.uninformed]
    if len(names) == models.shape[1] - 1:
        return models
    if not names:
        return pd.DataFrame({"probability": [1.0]})
    merged = models.groupby(names, sort=False)["probability"].sum()
    return merged.sort_values(ascending=False, kind="stable").reset_index()


def unseen_times(draws: Draws, component: str) -> str:
    """Name the first times whose season is never observed."""
    return _listed(draws.observed.values.index[draws.unseen_seasons[component]].astype(str), 3)


def _listed(names: Sequence[str], most: int) -> str:
    """Join up to `most` names, and say if there are others."""
    return ", ".join(names[:most]) + " and others" * (len(names) > most)


def _notes(draws: Draws) -> Iterator[str]:
    """Yield the summary's notes on the terms and seasons that are not identified."""
    every = lacking(draws)
    # A `tvp` sets such coefficients to zero and not to their prior. Its verdicts name them.
    own = tuple(f"{name}[" for name, each in draws.regressions.items() if each.standardised)
    if names := [k for k in every if k not in draws.regressions and not k.startswith(own)]:
        yield (
            f"The sample has no information on {_listed(names, _MOST_LISTED)}: where "
            "the series is observed, each is zero or adds nothing to the level. Their "
            "probabilities, and their effects in forecasts, come from the prior alone."
        )
    for name in (name for name in draws.unseen_seasons if name not in every):
        yield (
            f"The sample has no information on {name} at {unseen_times(draws, name)}, since no "
            "value is observed in the same season. Fits and forecasts for such times rest on the "
            "prior."
        )
