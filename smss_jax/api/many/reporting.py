"""The table's rows for the series of a batch."""

from collections.abc import Iterator

import numpy as np

from smss_jax.api.many.alone import event_rows
from smss_jax.api.many.fits import Batch, BatchFit, Members
from smss_jax.api.many.table import Columns
from smss_jax.api.many.templates import Template
from smss_jax.forecasting.many import Forecast, num_paths, simulate_many, summarise_many
from smss_jax.inference.scales import NOT_POSITIVE, Contest, chance_of, rival_weight
from smss_jax.posterior.convergence import limit_warnings, precision_warnings, worded_mixing
from smss_jax.posterior.diagnosis import Diagnosis
from smss_jax.posterior.events import event_sample, sample_records
from smss_jax.posterior.heavy_tails import worded_caution
from smss_jax.posterior.natural import effect_measure

_FAINT = 1e-3
"""A noise above this share of a series' spread is far from what the arithmetic cannot resolve."""


def _forecast(batch: Batch, contest: Contest) -> Forecast:
    """Forecast the series of a contest, each pooled with any rival."""
    task, (which, fit), device = batch.plan.task, contest[:2], batch.device
    count, rival = num_paths(fit.request.options, bool(contest.rival)), None
    paths = simulate_many(fit.posterior, count, task.steps, batch.keys[:, -1], device, which)
    if contest.rival:
        posterior = contest.rival.posterior
        others = simulate_many(posterior, count, task.steps, batch.keys[:, -2], device, which)
        rival = (
            others,
            rival_weight(contest.log_odds, np.asarray(posterior.system.data.num_observed)),
        )
    vague = batch.plan.template.vague
    return summarise_many(paths, fit.logs, rival, task.interval, vague, device, which)


def _inclusion_rows(
    template: Template, positions: np.ndarray, rows: np.ndarray, contest: Contest
) -> Iterator[Columns]:
    """Yield the rows of the indicators, and that of the logs if they were weighed."""
    indicators = contest.fit.diagnosis.at(rows).of(template.indicators)
    names = [template.names[position] for position in template.indicators]
    figures = {"probability": indicators.mean, "mcse": indicators.mcse}
    yield Columns.of(positions, "inclusion", name=names, **figures)
    if contest.rival:
        odds = np.where(contest.fit.logs, -contest.log_odds, contest.log_odds)
        probability, mcse = chance_of(odds[rows, None], contest.error[rows, None])
        yield Columns.of(positions, "inclusion", name="logs", probability=probability, mcse=mcse)


def _event_rows(
    template: Template, members: Members, rows: np.ndarray, fit: BatchFit, interval: float
) -> tuple[Columns, Columns]:
    """Return the rows of the series' events, and the warnings for too many or too large ones."""
    if not (part := template.system.layout.breaks):
        return Columns.joined([]), Columns.joined([])
    assert template.draws.breaks
    (candidates, sizes), counts = fit.posterior.events_of(rows), fit.posterior.count[rows]
    logs, positions = fit.logs[rows].tolist(), members.positions.tolist()
    values, sigma = members.on_scale(fit.logs[rows]), np.asarray(fit.posterior.params.sigma)[rows]
    num_draws, seen = counts * sizes.shape[1], ~np.isnan(values)
    sample = event_sample(candidates, sizes, num_draws, seen, template.draws.breaks[0])
    measures = {k: effect_measure(template.event_draws({}, values[0], k)) for k in set(logs)}
    records = sample_records(sample, interval, [measures[scale] for scale in logs])
    events = {positions[row]: event_rows(records[row]) for row in records}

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
        warned = limit_warnings(template.event_draws(sites, values[row], logs[row]))
        limits[positions[row]] = [{"kind": "warning", "message": message} for message in warned]
    return Columns.from_rows(events), Columns.from_rows(limits)


def _forecast_rows(
    template: Template, positions: np.ndarray, forecast: Forecast
) -> Iterator[Columns]:
    """Yield a row for each step, and a warning for each mean that a few draws dominate."""
    steps, closed = np.arange(forecast.mean.shape[1]) + 1, template.model.job.closed
    kept = np.ones(len(steps), bool) if closed is None else ~closed[template.origin :]
    figures = {
        name: np.where(kept, getattr(forecast, name), np.nan) for name in Forecast._fields[:4]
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
    template: Template, members: Members, logs: np.ndarray, contest: Contest, breaks: bool
) -> Iterator[Columns]:
    """Yield the notes on the model and on its choice, and any messages from making it."""
    plan, positions = members.plan, members.positions
    untried = [NOT_POSITIVE] * (plan.tries_logs and not contest.rival)
    for scale in np.unique(logs).tolist():
        yield Columns.of(positions[logs == scale], "note", message=template.notes(scale) + untried)
    if notes := plan.choice_notes(members.seeds, breaks):
        yield Columns.messages(positions, "note", notes)
    for row in template.said:
        yield Columns.of(positions, row["kind"], message=row["message"])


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


def batch_rows(batch: Batch, contest: Contest, breaks: bool) -> Iterator[Columns]:
    """Yield all rows of the series that end with these fits, but for those that are lost.

    `breaks` says whether `auto` chose to search for them.
    """
    task, fit, forecast = batch.plan.task, contest.fit, None
    if task.steps and (which := contest.which & ~batch.lost).any():
        forecast = _forecast(batch, contest._replace(which=which))
        batch.lost |= which & ~forecast.finite
    for members, rows in batch.parts(contest.which & ~batch.lost):
        template, positions = members.plan.template_for(fit.request), members.positions
        yield from _inclusion_rows(template, positions, rows, contest)
        events, limits = _event_rows(template, members, rows, fit, task.interval)
        yield events
        if forecast:
            yield from _forecast_rows(template, positions, Forecast(*(x[rows] for x in forecast)))
        yield from _note_rows(template, members, fit.logs[rows], contest, breaks)
        yield limits
        yield _run_warnings(template, positions, fit.diagnosis.at(rows), fit)
