"""The model of `search_panel`: that of `search` for each series, with loadings on common paths."""

import contextlib
import numbers
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.inputs.panel import PanelTable, per_series, read_panel
from smss_jax.inputs.series import read_series
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.specification.arguments import PanelArguments, SearchArguments
from smss_jax.specification.common_terms import Common, common_components, loading_rate
from smss_jax.specification.job import Job
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.search_job import periods_of, search_job
from smss_jax.specification.window import Window
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.panel import Link, Member, Panel, as_cohort, merged
from smss_jax.tracing import checks
from smss_jax.tracing.extraction import extract, reference_values
from smss_jax.tracing.panel.traced import Piece, TracedPanel
from smss_jax.tracing.probing import PlainForm
from smss_jax.tracing.reader import TracedModel, trace_model
from smss_jax.tracing.recording import Call, record_model

_AGGREGATES = ("mean", "sum", "last")
_SIZES = ("exposure", "trials")


@contextlib.contextmanager
def _naming(name: Hashable) -> Iterator[None]:
    """Say in an error which series it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the series {name!r}: {error}") from None


def table_of(request: Request[PanelArguments]) -> PanelTable:
    """Return the series of a request on their grids."""
    given = request.arguments
    return read_panel(
        given.Y,
        series=given.series,
        time=given.time,
        value=given.value,
        dated_at=given.dated_at,
        calendar=request.calendar,
    )


def _lag_weights(aggregate: Any, table: PanelTable) -> dict[Hashable, np.ndarray]:
    """Return for each series the weights of the fine times in one of its periods, latest first."""
    each = aggregate if isinstance(aggregate, Mapping) else dict.fromkeys(table.series, aggregate)
    if stray := [name for name in each if name not in table.series]:
        raise ValueError(f"aggregate names {stray}, which are not among {list(table.series)}.")
    found = {}
    for name, span in table.spans.items():
        if (kind := each.get(name, "mean")) not in _AGGREGATES:
            raise ValueError(f"aggregate must be one of {list(_AGGREGATES)}, not {kind!r}.")
        found[name] = np.ones(1 if kind == "last" else span) / (span if kind == "mean" else 1)
    return found


def _coarser(given: SearchArguments, span: int) -> SearchArguments:
    """Return the arguments of a series whose periods last `span` steps, in its own steps."""
    if given.regressors is not None:
        raise ValueError(
            "It is coarser than the rest, and regressors need one frequency. Write the model for "
            "smss.fit, or leave the regressors out."
        )
    periods = np.ravel([] if given.period is None else given.period) / span
    periods = periods[periods >= 2] if given.season_duration is None else periods[:0]
    cycle = None if given.cycle is None else np.divide(given.cycle, span)
    return replace(
        given,
        period=periods.tolist() or None,
        season_duration=None,
        passing=given.passing and bool(len(periods)),
        noise_by_size=given.noise_by_size and bool(len(periods)),
        num_harmonics=None,
        cycle=cycle.tolist() if cycle is not None and cycle.min() > 2 else None,
    )


def _shared_arguments(
    request: Request[PanelArguments], table: PanelTable, notes: list[str]
) -> SearchArguments:
    """Return the arguments of `search` that all series have, with the periods chosen once."""
    given = request.arguments
    if given.family in ("categorical", "multinomial"):
        raise ValueError(f"A panel cannot have the family {given.family!r}. Use search.")
    if not (given.slab is None or isinstance(given.slab, numbers.Real)):
        raise ValueError("A panel's slab is None or a positive number; it has no fractional prior.")
    if not isinstance(given.log, bool | np.bool_):
        raise ValueError(f"log is True or False in a panel, not {given.log!r}.")
    finest = [own for name, own in table.series.items() if table.spans[name] == 1]
    fullest = max(finest, key=lambda own: own.count())
    timeline = lambda index: request.calendar.timeline(index, given.dated_at)  # noqa: E731
    search = given.search_of(fullest)
    period, duration = periods_of(search, read_series(fullest, timeline), notes)
    duration = None if duration is None or np.all(np.equal(duration, 1)) else duration
    # Inclusion rates are shared by the series, and not by one series' components.
    prior = "uniform" if _pools_own(given) else given.model_prior
    return replace(search, period=period, season_duration=duration, model_prior=prior)


def _of_common_paths(given: SearchArguments, length: int) -> SearchArguments:
    """Return the search whose components the common paths are.

    It is a plain normal one, with one scale for the seasonal. Its series only lends its times.
    """
    return replace(
        given,
        y=given.y * 0 + np.arange(length),
        family="gaussian",
        link=None,
        exposure=None,
        trials=None,
        df=None,
        dispersion=None,
        overdispersion=False,
        volatility=False,
        noise_by_size=False,
        breaks=False,
        outliers=False,
        unusual_days=False,
        log=False,
        power=None,
        shift=0.0,
        closed=False,
        seasonal="dummy" if given.seasonal == "dummy" else "trigonometric",
        holidays=(),
        holiday_window=None,
        recurring=(),
        interventions=None,
        regressors=None,
        keep=(),
        model_prior=None,
        hold=None,
    )


def _pools_own(given: PanelArguments) -> bool:
    """Say whether the series' own indicators share inclusion rates."""
    return isinstance(given.model_prior, str) and given.model_prior == "beta_binomial"


def _job(
    request: Request[PanelArguments],
    given: SearchArguments,
    window: Window,
    common: list[Common],
    n: int,
) -> Job:
    """Return the job of one series of `n` times, under the request's calendar."""
    further = [each.loading_term(n) for each in common]
    entry_point = EntryPoint("search", SearchArguments, partial(search_job, further=further))
    return Request(entry_point, given, request.options, request.held, request.calendar).job(window)


def _traced(job: Job, like: Layout | None) -> TracedModel:
    """Trace a series' model. One that has the layout of another needs no probes."""
    if like is None:
        return trace_model(job.call, rows=job.index, plain=job.plain, written=False)
    record = record_model(job.call, reference_values(like, {}))
    checks.check_data(like, record, job.index)
    checks.check_priors(like, record)
    systems = (extract(like, job.call, {}, bool(job.plain), record),)
    checks.check_systems(systems, record)
    return TracedModel(systems, record, job.call)


def _with_rates(
    system: StateSpace, rates: Mapping[str, tuple[float, float]], known: dict[str, int]
) -> tuple[StateSpace, np.ndarray]:
    """Give some indicator sites Beta rates, and return the numbers of those in the whole panel.

    Each block of a site has a rate, which all series share. Held blocks keep their probability.
    """
    layout, names, priors, groups = system.layout, list[str](), [], {}
    for group in layout.groups:
        pools = []
        for place, chance in enumerate(system.priors.probability[group.blocks.at]):
            pooled = group.indicator in rates and 0 < chance < 1
            pools.append(len(names) if pooled else -1)
            if pooled:
                names.append(f"{group.indicator}_rate" + f"[{place}]" * bool(group.block_shape))
                priors.append(rates[str(group.indicator)])
        groups[group] = replace(group, pools=tuple(pools))
    parts = tuple(
        replace(part, initial=groups.get(part.initial), scale=groups.get(part.scale))  # type: ignore[arg-type]
        for part in layout.parts
    )
    system = replace(system, layout=replace(layout, parts=parts, pools=tuple(names)))
    numbered = np.array([known.setdefault(name, len(known)) for name in names], int)
    return system.with_priors(pools=np.reshape(priors, (-1, 2))), numbered


def _shared_piece(common: Common, index: pd.Index | None) -> Piece:
    """Trace the model of a common path."""
    job = Job(Call(common, (), {}), index, plain=PlainForm(Gaussian(), relative=False))
    return Piece(
        common.name, trace_model(job.call, plain=job.plain, written=False), "common", job=job
    )


def trace_search(
    request: Request[PanelArguments], steps: int = 0, future: Mapping[str, Any] = {}
) -> TracedPanel:
    """Trace the model of a request of `search_panel`, for `steps` further times of the finest."""
    table, notes = table_of(request), list[str]()
    given, length = _shared_arguments(request, table, notes), len(table.index) + steps
    lags = _lag_weights(request.arguments.aggregate, table)
    sizes = {key: per_series(size, table, key) for key, size in given.sizes.items()}
    later = {key: _future_sizes(future[key], table, key) for key in _SIZES if key in future}

    plain = _of_common_paths(given, len(table.index))
    calendar = replace(request.calendar, steps=steps)
    usual = search_job(plain, Window(steps, calendar=calendar))
    terms = usual.call.model.terms  # type: ignore[attr-defined]
    common = common_components(terms, length, request.arguments.common)

    fixed = given.model_prior if isinstance(given.model_prior, Mapping) else ()
    sites = [site for each in common if (site := f"{each.component}_present") not in fixed]
    rates, known = dict.fromkeys(sites, loading_rate(len(table.series))), dict[str, int]()
    pieces, members, layouts = [], [], dict[tuple, Layout]()
    for name, values in table.series.items():
        span, first = table.spans[name], table.firsts[name]
        times = np.arange(first, length, span)
        ahead = {**future, **{key: each[name] for key, each in later.items()}}
        with _naming(name):
            own = given if span == 1 else _coarser(given, span)
            own = replace(own, y=values, **{key: each[name] for key, each in sizes.items()})
            job = _job(request, own, Window(len(times) - len(values), ahead), common, len(times))
            # A series that closes has no seasons for those times.
            form = span, first, job.shut is not None and job.shut.tobytes()
            traced = _traced(job, layouts.get(form))
        layout = layouts[form] = traced.layout
        if _pools_own(request.arguments):
            rates = {g.indicator: (1.0, 1.0) for g in layout.groups if g.indicator} | rates
        system, pools = _with_rates(traced.system, rates, known)
        names = [part.name for part in layout.parts]
        links = tuple(Link(k, names.index(each.component)) for k, each in enumerate(common))
        weights = np.tile(lags[name], (len(links), len(times), 1))
        members.append(as_cohort(Member(system, pools, weights, times, links, span == 1)))
        pieces.append(Piece(name, traced._replace(systems=(system,)), job=job))
    shared = tuple(_shared_piece(each, usual.index) for each in common)
    cohorts, places = merged(members)
    none = np.zeros(0, int)
    panel = Panel(cohorts, tuple(Member(each.traced.system, none) for each in shared))
    return TracedPanel(
        panel,
        tuple(pieces),
        tuple(places),
        shared,
        common_events=any(cohort.aligned and cohort.layout.breaks for cohort in cohorts),
        notes=(*table.notes, *notes),
    )


def _future_sizes(given: Any, table: PanelTable, what: str) -> dict[Hashable, Any]:
    """Return each series' future exposure or trials, from one for all or a column for each."""
    if not isinstance(given, pd.DataFrame | Mapping):
        return dict.fromkeys(table.series, given)
    if lacking := [name for name in table.series if name not in given]:
        raise ValueError(f"The future {what} lack the series {lacking[0]!r}. Give each a column.")
    return {name: given[name] for name in table.series}
