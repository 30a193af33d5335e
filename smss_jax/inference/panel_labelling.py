"""Give each series and shared component of a panel its labelled draws, with identified signs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from smss_jax.inference.labelling import Samples, label
from smss_jax.kernels.panel.exchange import divide_pattern
from smss_jax.kernels.panel.outputs import Sites, renamed
from smss_jax.kernels.panel.plan import PanelPlan
from smss_jax.model.priors.common_events import typical_rates
from smss_jax.posterior.draws import Draws, Thinned
from smss_jax.posterior.panel import Loading, PanelDraws
from smss_jax.specification.common_terms import Common
from smss_jax.specification.job import Job
from smss_jax.ssm.panel import Member
from smss_jax.tracing.panel.traced import NOTHING, Piece, TracedPanel


def _samples(gathered: list[Any], number: int, at: Any, member: Member, piece: Piece) -> Samples:
    """Cut one piece's samples from those of a cohort or shared component."""
    (sites, rest, *_), paths, states = (each.values for each in gathered)
    every = sites[number], *rest[number], *paths[number], states[number]
    own = Sites(*jax.tree.map(lambda values: values if at is None else values[:, :, at], every))
    named = partial(renamed, first=member.layout, own=piece.traced.layout)
    return Samples(
        named(own.parameters),
        own.stats,
        named(own.ends),
        Thinned(named(own.contributions), gathered[1].stride),
        own.effects,
        Thinned(named(own.states), gathered[2].stride),
    )


def mostly_positive(loadings: np.ndarray) -> np.ndarray:
    """Return the sign of each draw at which its loadings, on a last axis, agree with the others'.

    The draws are turned towards the direction in which they spread most, which is taken with more
    positive loadings than negative. Each series counts alike, whatever its units.
    """
    sizes = np.sqrt((loadings**2).sum((0, 1)) / np.maximum((loadings != 0).sum((0, 1)), 1))
    standard = loadings / np.where(sizes > 0, sizes, 1)
    flat = standard.reshape(-1, standard.shape[-1])
    direction = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    # Where the signs are evenly divided, the first series that loads decides.
    lean = direction.sum() + direction[np.argmax(abs(direction) > abs(direction).max() / 2)] / 2
    return np.where(standard @ direction * lean < 0, -1.0, 1.0)


def _flip(values: np.ndarray, signs: np.ndarray, stride: int = 1) -> None:
    """Change the signs of some draws in place. Zeros stay positive."""
    values *= np.expand_dims(signs[:, ::stride], tuple(range(2, values.ndim)))
    values += 0.0


def _flip_shared(samples: Samples, piece: Piece, signs: np.ndarray) -> None:
    """Change the signs of a shared component's path, and of all that is proportional to it."""
    (part,) = piece.traced.layout.parts
    linear = [part.initial and part.initial.site, part.start_site, part.event_sites[2]]
    for values in (*map(samples.parameters.get, linear), *samples.ends.values()):  # type: ignore[arg-type]
        if values is not None:
            _flip(values, signs)
    for values in (*samples.contributions.values.values(), *samples.effects.values()):
        _flip(values, signs, samples.contributions.stride)
    for values in samples.states.values.values():
        _flip(values, signs, samples.states.stride)


def _twin(traced: TracedPanel, plan: PanelPlan, number: int, source: int) -> str | None:
    """Return the indicator of a series' own component that could stand in for a shared one."""
    layout, cohort = traced.series[number].traced.layout, traced.places[number][0]
    if isinstance(common := traced.shared[source].traced.call.model, Common):
        return next((g.indicator for g in layout.groups if g.indicator == common.twin), None)
    group = (
        None if (part := plan.shared[source].twins[cohort]) is None else layout.parts[part].scale
    )
    for propose, twins, _ in plan.exchanges:
        link = traced.panel.cohorts[twins.cohort].links[twins.link]
        if propose is divide_pattern and (twins.cohort, link.source) == (cohort, source):
            group = layout.parts[twins.part].initial
    return group.indicator if group else None


def _without_nothing(draws: Draws) -> Draws:
    """Take out the component of a series that has none."""
    kept = tuple(each for each in draws.components if each.name != NOTHING)

    def rest(values: Any) -> dict:
        return {name: own for name, own in values.items() if not name.startswith(NOTHING)}

    if len(kept) == len(draws.components):
        return draws
    paths = draws.contributions._replace(values=rest(draws.contributions.values))
    idle = tuple(name for name in draws.uninformed if not name.startswith(NOTHING))
    return replace(
        draws,
        components=kept,
        parameters=rest(draws.parameters),
        contributions=paths,
        uninformed=idle,
    )


def _own_sites(traced: TracedPanel, free: np.ndarray, rates: np.ndarray) -> dict[str, np.ndarray]:
    """Return the model's own sites, and the inclusion rates that several pieces share."""
    own = {}
    if traced.own:
        found = jax.device_get(jax.vmap(jax.vmap(traced.own.values))(free))
        own = {name: found[name] for name, _ in traced.own.shapes}
    members = [*map(traced.member, range(len(traced.series))), *traced.panel.shared]
    numbers: dict[str, dict[int, None]] = {}
    for piece, member in zip((*traced.series, *traced.shared), members, strict=True):
        for name, number in zip(piece.traced.layout.pools, member.pools, strict=True):
            numbers.setdefault(name, {})[int(number)] = None
    # A site of rates in a plate has one for each series.
    return own | {
        k: rates[..., list(v) if len(v) > 1 else next(iter(v))] for k, v in numbers.items()
    }


def label_panel(
    traced: TracedPanel, jobs: Sequence[Job], plan: PanelPlan, gathered: list[Any]
) -> PanelDraws:
    """Check and label the draws of a panel."""
    panel, (*_, rates, free, stats) = traced.panel, gathered[0].values
    if not np.all(stats.get("sound", True)):
        raise FloatingPointError(
            "A chain ended at values of the model's own sites that have no density. Look for an "
            "explosive transition, or a prior in the wrong units."
        )
    series = [
        _samples(gathered, cohort, position, panel.cohorts[cohort], piece)
        for piece, (cohort, position) in zip(traced.series, traced.places, strict=True)
    ]
    shared = [
        _samples(gathered, len(panel.cohorts) + source, None, member, piece)
        for source, (piece, member) in enumerate(zip(traced.shared, panel.shared, strict=True))
    ]
    loadings: dict[Hashable, dict[Hashable, Loading]] = {}
    for source, piece in enumerate(traced.shared):
        found = []
        for number, (own, (cohort, position)) in enumerate(
            zip(traced.series, traced.places, strict=True)
        ):
            for place, link in enumerate(panel.cohorts[cohort].links):
                weighted = panel.cohorts[cohort].weights[position, place].any()
                if link.source == source and link.part is not None and weighted:
                    part = own.traced.layout.parts[link.part]
                    twin = _twin(traced, plan, number, source)
                    loadings.setdefault(piece.name, {})[own.name] = Loading(part.name, twin)
                    found.append(series[number].parameters[f"{part.name}_initial"])
        if found and plan.shared[source].free:
            signs = mostly_positive(np.stack(found, -1))
            for values in found:
                _flip(values, signs)
            _flip_shared(shared[source], piece, signs)
    for source, coordinates in traced.own.mirrors if traced.own else ():
        signs = mostly_positive(free[..., list(coordinates)])
        free[..., list(coordinates)] *= signs[..., None]
        _flip_shared(shared[source], traced.shared[source], signs)
    # The moves of the whole panel are reported with its first series.
    rate = np.minimum(series[0].stats.get("correction_rate", 1), stats["correction_rate"])
    series[0].stats.update({"correction_rate": rate} if (rate < 1).any() else {})
    series[0].stats.update({"diverging": stats["diverging"]} if "diverging" in stats else {})

    pieces, draws = (*traced.series, *traced.shared), []
    for piece, job, samples in zip(pieces, jobs, (*series, *shared), strict=True):
        try:
            draws.append(_without_nothing(label(job, piece.traced, samples)))
        except FloatingPointError as error:
            raise FloatingPointError(f"In {piece.name!r}: {error}") from None
    names, count = [piece.name for piece in pieces], len(series)
    coupled = [k for k, (cohort, _) in enumerate(traced.places) if cohort in plan.coupled]
    log_rates = [traced.series[k].traced.system.priors.events.log_rates for k in coupled]
    return PanelDraws(
        dict(zip(names[:count], draws[:count], strict=True)),
        dict(zip(names[count:], draws[count:], strict=True)),
        loadings,
        _own_sites(traced, free, rates),
        free,
        {"series": [x.axis for x in traced.series], "shared": [x.axis for x in traced.shared]},
        dict(traced.own.dims) if traced.own else {},
        traced.notes,
        bool(coupled),
        event_rates=typical_rates(np.array(log_rates)) if coupled else None,
        event_series=tuple(names[k] for k in coupled),
    )
