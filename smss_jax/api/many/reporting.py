"""The table's rows for the series of a batch."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from smss_jax.api.many.alone import event_rows
from smss_jax.api.many.fits import Batch, BatchFit, Members
from smss_jax.api.many.table import Columns
from smss_jax.api.many.templates import Template
from smss_jax.forecasting.many import Forecast, num_paths, simulate_many, summarise_many
from smss_jax.inference.scales import MAY_BE_NEGATIVE, POWERS, Scales
from smss_jax.model.transform import Transform, scale_name
from smss_jax.posterior.convergence import limit_warnings, precision_warnings, worded_mixing
from smss_jax.posterior.diagnosis import Diagnosis
from smss_jax.posterior.event_tables import sample_records
from smss_jax.posterior.events import event_sample
from smss_jax.posterior.heavy_tails import worded_caution
from smss_jax.posterior.natural import effect_measure
from smss_jax.posterior.powers import in_series_units
from smss_jax.specification.noise_profile import NoiseSizes

_FAINT = 1e-3
"""A noise above this share of a series' spread is far from what the arithmetic cannot resolve."""


def _forecast(batch: Batch, fit: BatchFit, which: np.ndarray) -> Forecast:
    """Forecast the series `which`."""
    plan, device = batch.plan, batch.device
    task, count = plan.task, num_paths(fit.request.options, plan.chooses_scale)
    paths = simulate_many(
        fit.posterior, count, batch.ahead(fit, which), batch.keys[:, -1], device, which
    )
    transforms, vague = batch.scales.transforms, plan.template.vague
    return summarise_many(paths, transforms, task.interval, vague, device, which)


def _inclusion_rows(
    template: Template, members: Members, diagnosis: Diagnosis, scales: Scales
) -> Iterator[Columns]:
    """Yield the rows of the indicators, and those of the scales if they were weighed."""
    indicators, positions = diagnosis.of(template.indicators), members.positions
    names = [template.names[position] for position in template.indicators]
    figures = {"probability": indicators.mean, "mcse": indicators.mcse}
    yield Columns.of(positions, "inclusion", name=names, **figures)
    if members.plan.chooses_scale:
        figures = {"probability": scales.probabilities, "mcse": 0 * scales.probabilities}
        yield Columns.of(positions, "inclusion", name=list(map(scale_name, POWERS)), **figures)


def _each_transform(scales: Scales) -> list[Transform]:
    """Return the scale of each series."""
    return list(map(Transform, *(field.tolist() for field in scales.transforms)))


def _event_rows(
    template: Template, members: Members, rows: np.ndarray, fit: BatchFit, scales: Scales
) -> tuple[Columns, Columns]:
    """Return the rows of the series' events, and the warnings for too many or too large ones."""
    if not (part := template.system.layout.breaks):
        return Columns.joined([]), Columns.joined([])
    assert template.draws.breaks
    (candidates, sizes), counts = fit.posterior.events_of(rows), fit.posterior.count[rows]
    transforms, positions = _each_transform(scales), members.positions.tolist()
    values, sigma = scales.applied(members.values), np.asarray(fit.posterior.params.sigma)[rows]
    num_draws, seen = counts * sizes.shape[1], ~np.isnan(values)
    sample = event_sample(candidates, sizes, num_draws, seen, template.draws.breaks[0])
    measures = {k: effect_measure(template.event_draws({}, values[0], k)) for k in set(transforms)}
    records = sample_records(sample, members.plan.task.interval, [measures[k] for k in transforms])
    events = {
        positions[row]: event_rows(in_series_units(records[row], values[row], transforms[row]))
        for row in records
    }

    # Few series come near a limit, and only those are judged as a single one is.
    numbers, room = (candidates >= 0).sum(3), fit.posterior.params.events.sizes.shape[3]
    faint = (sigma > 0) & (sigma < _FAINT * np.nanstd(values, 1)[:, None, None])
    limits = {}
    for row in np.flatnonzero((faint | (numbers == room)).any((1, 2))):
        made = np.s_[row, :, : counts[row]]
        sites = {
            part.event_sites[0]: numbers[made],
            part.event_sites[2]: np.zeros((*numbers[made].shape, room)),
            template.system.layout.noise or "": sigma[made],
        }
        warned = limit_warnings(template.event_draws(sites, values[row], transforms[row]))
        limits[positions[row]] = [{"kind": "warning", "message": message} for message in warned]
    return Columns.from_rows(events), Columns.from_rows(limits)


def _forecast_rows(
    template: Template, positions: np.ndarray, forecast: Forecast
) -> Iterator[Columns]:
    """Yield a row for each step, and a warning for each mean that a few draws dominate."""
    steps = np.arange(forecast.mean.shape[1]) + 1
    unknown, shut = (
        np.zeros(len(steps), bool) if mask is None else mask
        for mask in template.model.job.closures(template.origin + steps - 1)
    )
    kept, otherwise = ~(unknown | shut), np.where(unknown, np.nan, 0)
    figures = {
        name: np.where(kept, getattr(forecast, name), otherwise) for name in Forecast._fields[:4]
    }
    yield Columns.of(positions, "forecast", name="y", step=steps, **figures)
    warned, messages = np.flatnonzero(forecast.dominated[:, kept].any(1)), []
    for row in warned:
        where, mean, median = (
            forecast.dominated[row] & kept,
            forecast.mean[row],
            forecast.median[row],
        )
        worst = np.where(where, abs(mean - median), -np.inf).argmax()
        at_worst = f"step {steps[worst]}", mean[worst], median[worst]
        messages.append(worded_caution("the forecast", where[kept], *at_worst))
    yield Columns.messages(positions[warned], "warning", messages)


def _note_rows(
    template: Template, members: Members, scales: Scales, noise: NoiseSizes, breaks: bool
) -> Iterator[Columns]:
    """Yield the notes on the model and on its choice, and any messages from making it."""
    plan, positions = members.plan, members.positions
    yield Columns.of(positions, "note", message=list(template.model.job.notes))
    uneven = noise.notes
    yield Columns.messages(positions[list(uneven)], "note", list(uneven.values()))
    by_scale = defaultdict(list)
    for row, transform in enumerate(_each_transform(scales)):
        by_scale[transform].append(row)
    for transform, rows in by_scale.items():
        crosses = [MAY_BE_NEGATIVE] * (plan.chooses_scale and not transform.nonnegative)
        yield Columns.of(positions[rows], "note", message=template.notes(transform) + crosses)
    if notes := plan.choice_notes(members.seeds, breaks):
        yield Columns.messages(positions, "note", notes)
    for said in template.said:
        yield Columns.of(positions, said["kind"], message=said["message"])


def _run_warnings(
    template: Template, positions: np.ndarray, diagnosis: Diagnosis, fit: BatchFit
) -> Columns:
    """Return the warnings for a missed precision, and for chains that mix badly."""
    options, errors = fit.request.options, template.error_of(diagnosis)
    short = errors > (options.precision or np.inf)
    warned, messages = list[int](), list[str]()
    for row in np.flatnonzero(short | ~diagnosis.converged).tolist():
        said = worded_mixing(template.names, diagnosis.at(row))
        if options.precision:
            said = precision_warnings(errors[row], options.precision, options.num_samples) + said
        warned += [row] * len(said)
        messages += said
    return Columns.messages(positions[warned], "warning", messages)


def batch_rows(batch: Batch, ending: np.ndarray, fit: BatchFit, breaks: bool) -> Iterator[Columns]:
    """Yield all rows of the series `ending` with this fit, but for those that are lost.

    `breaks` says whether `auto` chose to search for them.
    """
    task, forecast = batch.plan.task, None
    if task.steps and (which := ending & ~batch.lost).any():
        forecast = _forecast(batch, fit, which)
        batch.lost |= which & ~forecast.finite
    for members, rows in batch.parts(ending & ~batch.lost):
        template, positions = members.plan.template_for(fit.request), members.positions
        diagnosis, scales = fit.diagnosis.at(rows), batch.scales.at(rows)
        yield from _inclusion_rows(template, members, diagnosis, scales)
        events, limits = _event_rows(template, members, rows, fit, scales)
        yield events
        if forecast:
            yield from _forecast_rows(template, positions, Forecast(*(x[rows] for x in forecast)))
        yield from _note_rows(template, members, scales, batch.noise.at(rows), breaks)
        yield limits
        yield _run_warnings(template, positions, diagnosis, fit)
