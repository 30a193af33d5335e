"""Turn a NumPyro model of several series into a `Panel`, or refuse it by name."""

import contextlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import numpyro
import pandas as pd

from smss_jax._jax.closures import eagerly
from smss_jax.ssm.panel import Member, Panel, as_cohort, merged
from smss_jax.tracing import checks
from smss_jax.tracing.outcome import NEVER
from smss_jax.tracing.panel.arrangement import Series, arrange
from smss_jax.tracing.panel.identification import identify
from smss_jax.tracing.panel.observed import other_facts
from smss_jax.tracing.panel.own_sites import Coordinates
from smss_jax.tracing.panel.pieces import Numbers, PieceModel, describe
from smss_jax.tracing.panel.roles import Element, Roles, find_roles, is_rate
from smss_jax.tracing.panel.sparsity import Path
from smss_jax.tracing.panel.splitting import given_arrays, table_columns
from smss_jax.tracing.panel.survey import Survey, survey
from smss_jax.tracing.panel.traced import Correlated, Piece, TracedPanel
from smss_jax.tracing.probing import changed_facts
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call


@contextlib.contextmanager
def _naming(piece: Series | Path) -> Iterator[None]:
    """Have an error say which series or shared component it is about."""
    try:
        yield
    except ValueError as error:
        kind = "series" if isinstance(piece, Series) else "shared component"
        raise ValueError(f"In the {kind} {piece.name!r}: {error}") from None


def _site_names(roles: Sequence[Roles]) -> dict[Element, str]:
    """Name each element as its site, if each piece has one of its own; and otherwise by number."""
    uses = Counter(element for each in roles for element in each.elements)
    numbered = {element.site for element, count in uses.items() if count > 1}
    for each in roles:
        numbered |= {k for k, count in Counter(x.site for x in each.elements).items() if count > 1}
    return {
        x: f"{x.site}[{x.position}]" if x.site in numbered and x.position is not None else x.site
        for x in uses
    }


def _is_labelled(index: object, length: int) -> bool:
    """Say whether an index can label the times of a grid of this length."""
    plain = isinstance(index, pd.Index) and not isinstance(index, pd.MultiIndex)
    return plain and len(index) == length and index.is_unique  # type: ignore[attr-defined, arg-type]


def _table_index(call: Call, series: Sequence[Series]) -> pd.Index | None:
    """Return the dates of a long table's grid, if a column has one for each of its times."""
    rows = np.concatenate([x.places.rows[x.places.present] - x.source.first for x in series])
    times = np.concatenate([np.flatnonzero(each.places.present) for each in series])
    known, first = np.unique(times, return_index=True)
    for column in table_columns(call, series[0].source.shape[0]):
        if isinstance(column, pd.DatetimeIndex | pd.PeriodIndex):
            labels = column[rows[first]]
            whole = _is_labelled(labels, len(series[0].places.rows))
            if whole and labels[np.searchsorted(known, times)].equals(column[rows]):
                return labels
    return None


def _indexes(model: Survey, pieces: Sequence[Series | Path]) -> list[pd.Index | None]:
    """Return the labels of each piece's times: those of its data, or of an argument as long."""
    call, sites = model.runner.call, model.runs[0].record.sites
    series = [each for each in pieces if isinstance(each, Series)]
    tables = {
        x.source.name: [y for y in series if y.source is x.source and y.in_table] for x in series
    }
    dated = {name: _table_index(call, own) for name, own in tables.items() if own}
    given = [
        getattr(x, "index", x) if not isinstance(x, pd.Index) else x for x in given_arrays(call)
    ]
    found = []
    for piece in pieces:
        candidates = [*dated.values(), *given]
        if isinstance(piece, Series):
            candidates.insert(0, getattr(sites[piece.source.name].value, "index", None))
        length = len(piece.places.rows) if isinstance(piece, Series) else piece.length
        found.append(next((x for x in candidates if _is_labelled(x, length)), None))
    return found


def _axis(model: Survey, piece: Series | Path) -> str:
    """Return the name of the plate that a piece lies in."""
    run, paths = model.runs[0], piece.own if isinstance(piece, Series) else (piece,)
    names = [plate.name for x in paths if (plate := run.invocations[x.component].plate)]
    if isinstance(piece, Series) and len(piece.source.shape) == 2:
        names += run.record.dims[piece.source.name][1:]
    return [*names, "series"][0]


def _read(
    piece: PieceModel, others: Sequence[Numbers], moving: Collection[str], index: pd.Index | None
) -> tuple[TracedModel, Member]:
    """Trace and check one piece. With a `moving` component, its patterns cover the `others`."""
    record = piece.record()
    moves = any(component in moving for component, _ in piece.form.components)
    records = [record, *(replace(piece, numbers=each).record() for each in others if moves)]
    checks.check_sites(record, ())
    checks.check_known(records)
    layout = piece.layout(records)
    checks.check_data(layout, record, index)
    checks.check_priors(layout, record)
    checks.check_densities(layout, record)
    member = piece.member(layout, record)
    checks.check_systems([system := member.system], record)
    if others and layout.family.link == "log" and (never := system.data.offset <= NEVER).any():
        raise ValueError(
            f"The exposure is zero at row {never.argmax()}, which leaves the model's own sites "
            "without a gradient. Make it 1 there, and mark the value as missing."
        )
    loaded = [member.column(link) for link in member.links if link.part is not None]
    kept = ~np.isin(np.arange(layout.num_initial), loaded)
    designs = {key: getattr(system.matrices, key) * kept for key in ("design", "own_design")}
    traced = TracedModel((system,), record, Call(piece, (index,), {}))
    return traced, replace(member, system=system.with_matrices(**designs))


def _check_others(model: Survey, numbers: Numbers) -> None:
    """Refuse a site with data, other than the series, that the model gives no density."""
    observed = {source.name for source in model.sources}
    for name, site in numbers.run.record.sites.items():
        with numpyro.validation_enabled(False):
            fine = name in observed or not site.given or np.isfinite(site.log_density())
        if not fine:
            raise ValueError(
                f"The site '{name}' has no finite density. Only a site that depends on components "
                "may have NaN for missing values: give it one, or mask them."
            )


def _moving(model: Survey, numbers: Numbers, others: Sequence[Numbers]) -> set[str]:
    """Return the components of which the model's own sites change more than a prior."""
    base, *rest = (other_facts(model.sources, each.run) for each in (numbers, *others))
    changed = (fact for facts in rest for fact in changed_facts(base, facts))
    return {name for name, key in changed if key.split(".")[0] not in ("initial", "scale")}


def trace_panel(call: Call) -> TracedPanel:
    """Trace a model of several series into the systems of each and of what they share."""
    with eagerly():
        model = survey(call)
        arrangement, sites = arrange(model), model.runs[0].record.sites
        roles = find_roles(model, arrangement)
        names = _site_names(roles)
        reference = {
            x.site: np.full(sites[x.site].fn.shape(), 0.5 if is_rate(sites[x.site]) else 1.0)
            for x in names
        }
        numbers = Numbers.at(model, reference)
        _check_others(model, numbers)
        coordinates = Coordinates(model, numbers, reference)
        others = [Numbers.at(model, x.latent | reference) for x in model.runs if coordinates.shapes]
        moving = _moving(model, numbers, others)
        pools = list(dict.fromkeys(element for each in roles for element in each.pools))
        lengths = [path.length for path in arrangement.shared]
        white = np.random.default_rng(0).standard_normal((len(lengths), max(lengths, default=0)))

        every: list[Series | Path] = [*arrangement.series, *arrangement.shared]
        models, pieces, members = [], [], []
        for each, own, index in zip(every, roles, _indexes(model, every), strict=True):
            piece = PieceModel(model, numbers, *describe(each, own, pools, names))
            with _naming(each):
                traced, member = _read(replace(piece, white=white), others, moving, index)
            models.append((piece, traced.layout))
            places = _places(each, own, names, traced)
            pieces.append(Piece(each.name, traced, _axis(model, each), *_origin(each), places))
            members.append(member)

        count = len(arrangement.series)
        cohorts, positions = merged([as_cohort(member) for member in members[:count]])
        panel, own_sites = Panel(cohorts, tuple(members[count:])), None
        if coordinates.shapes:
            grouped = [
                [models[k] for k, (own, _) in enumerate(positions) if own == cohort]
                for cohort in range(len(cohorts))
            ]
            own_sites = coordinates.own_sites(panel, grouped, models[count:])
        correlated = tuple(
            Correlated(
                tuple(k for k, each in enumerate(arrangement.series) if each.source is source),
                coordinates.correlation(source),
            )
            for source in model.sources
            if source.seen is not None
        )
        series, shared = tuple(pieces[:count]), tuple(pieces[count:])
        found = TracedPanel(panel, series, tuple(positions), shared, own_sites, correlated)
        return identify(found, coordinates.positions())


def _places(
    piece: Series | Path, roles: Roles, names: Mapping[Element, str], traced: TracedModel
) -> dict[str, tuple[str, int]]:
    """Return the `Piece.places` of a piece."""
    found = {names[x]: (x.site, x.position) for x in roles.elements if x.position is not None}
    for path in piece.own if isinstance(piece, Series) else (piece,):
        if path.member is not None:
            own = traced.record.components[path.component]
            sites = path.component, *own.parameters, *(site.name for site in own.sites.values())
            found |= {name: (name, path.member) for name in sites}
    return found


def _origin(piece: Series | Path) -> tuple[np.ndarray | None, bool]:
    """Return the `Piece.rows` of a piece, and whether it lies in a long table."""
    if isinstance(piece, Path):
        return None, False
    rows = piece.places.rows - piece.source.first
    return np.where(piece.places.present, rows, -1), piece.in_table
