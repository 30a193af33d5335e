"""A result's summary, as text and as HTML."""

import html
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.posterior import coefficients
from smss_jax.posterior.convergence import diagnose_each
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.event_tables import likely_events
from smss_jax.posterior.information import NO_INFORMATION, informed_models
from smss_jax.results.event_words import time_words
from smss_jax.results.findings import judged

FAILED = "Checks that fail"

_MODELS_SHOWN = 5
_WIDEST_TABLE = 6
"""With more indicators, the summary lists those that each model has in place of a column each."""

_FIGURES: Mapping[str, Callable[[float], str]] = {
    "probability": "{:.3f}".format,
    "mcse": "{:.3f}".format,
    "ess": "{:.0f}".format,
}


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


class Section(NamedTuple):
    """A part of a summary: some text, and any table below it, with its index if `labelled`."""

    text: str
    table: pd.DataFrame | None = None
    labelled: bool = True


def _best_models(models: pd.DataFrame) -> Section:
    """Return the section on the most probable models."""
    title, best = f"Best models, of {len(models)} visited", models.head(_MODELS_SHOWN)
    names = best.columns[:-1]
    if len(names) <= _WIDEST_TABLE:
        return Section(title, best, labelled=False)
    has = best[names].to_numpy() == 1
    shared = has.all(0) & (len(best) > 1) & (has.all(0).sum() > 1)
    if shared.any():
        title += f"; beside the {shared.sum()} indicators that these share"
    nothing = "nothing more" if shared.any() else "none"
    rows = [
        f"{chance:.3f}  {', '.join(names[row & ~shared]) or nothing}"
        for chance, row in zip(best["probability"], has, strict=True)
    ]
    return Section("\n".join([title, *rows]))


def _of_the_start(draws: Draws) -> dict[str, str]:
    """Return a fuller name for each `x_present` whose x is at times present only by varying.

    The finding counts those draws too, so its figure is the larger.
    """
    names = {}
    for part in draws.components:
        if not (part.present and part.scale):
            continue
        scales = draws.columns(part.scale)
        varies = np.any([scale != 0 for scale in scales.values()], axis=0)
        for name, present in draws.columns(part.present).items():
            twin = scales.get(part.scale + name.removeprefix(part.present))
            if np.mean((present == 0) & (varies if twin is None else twin != 0)) >= 0.005:
                names[name] = f"{name} at the start"
    return names


def _selection(draws: Draws, inclusion: pd.DataFrame, models: pd.DataFrame) -> list[Section]:
    """Return the sections on indicators and models, without indicators that are not identified."""
    idle, found = inclusion.index.isin(draws.uninformed), []
    if not idle.all():
        found += [Section("Inclusion probabilities", inclusion[~idle].rename(_of_the_start(draws)))]
        found += [_best_models(informed_models(draws, models))]
    if idle.any():
        found += [Section(f"Left out, with {NO_INFORMATION}: {', '.join(inclusion.index[idle])}")]
    return found


def _events(draws: Draws) -> list[Section]:
    """Return the section on the events that are more likely than not, if there are any."""
    table, index = likely_events(draws, 0.95), draws.observed.values.index
    if not len(table):
        return []
    first, last = (pd.Series(time_words(index, table[column])) for column in ("time", "end"))
    shown = table.assign(time=first.where(first == last, first + " to " + last))
    unused = ["end", *(k for k in ("term", "measure") if table[k].nunique() == 1)]
    unused = [k for k in unused if k != "term" or not table[k].any()]
    title = "Events" + f"; sizes are {table['measure'][0]}s" * ("measure" in unused)
    return [Section(title, shown.drop(columns=unused), labelled=False)]


def own_sites(draws: Draws) -> list[Section]:
    """Return the section on the sites that the user wrote. Long ones are only named."""
    rows, long = {}, draws.long_sites
    for site in (site for site in draws.own if site not in long):
        values = draws.parameters[site]
        for place in np.ndindex(values.shape[2:]):
            rows[site + (str(list(place)) if place else "")] = values[(..., *place)]
    figures = [
        (x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), effective)
        for x, (effective, _) in zip(rows.values(), diagnose_each([*rows.values()]), strict=True)
    ]
    table = pd.DataFrame(figures, list(rows), ["mean", "sd", "2.5%", "97.5%", "ess"])
    named = ", ".join(f"{site} ({draws.parameters[site][0, 0].size} values)" for site in long)
    return [Section("The model's own sites", table)] * bool(rows) + [
        Section(f"In idata: {named}")
    ] * bool(long)


def update_sections(draws: Draws) -> list[Section]:
    """Return the section on what an update found surprising."""
    if (table := draws.surprises) is None:
        return []
    count, odd = len(table), table[table["surprising"]].drop(columns="surprising").dropna(axis=1)
    title = f"Updated by {count} new value{'s' * (count != 1)}"
    if not len(odd):
        return [Section(f"{title}, of which none was surprising")]
    odd = odd.set_axis(time_words(draws.observed.values.index, odd.index.to_series()))
    return [Section(f"{title}. Surprising, beside the forecast and its 99% interval:", odd)]


def sections(
    draws: Draws,
    inclusion: pd.DataFrame,
    models: pd.DataFrame,
    findings: list[str],
    failed: list[str],
    warnings: list[str],
) -> list[Section]:
    """Return a result's summary: the finding in words, the tables, and any notes and warnings.

    `failed` has a sentence for each check that fails.
    """
    chains, count = draws.sample_shape
    gaps = int(draws.observed.gaps.sum())
    header = f"{len(draws.observed.values) - gaps} observations"
    closed = 0 if draws.observed.shut is None else int(draws.observed.shut.sum())
    header += f" and {closed} closed" if closed else ""
    header += f" and {gaps - closed} missing" if gaps > closed else ""
    found = [Section(f"{header}; {chains} chain{'s' * (chains > 1)} of {count} draws")]
    found += (
        update_sections(draws) + [Section("\n".join(findings))] * bool(findings) + own_sites(draws)
    )
    if failed:
        found.append(Section("\n".join([FAILED, *failed])))
    found += _events(draws)
    for name in judged(draws):
        found.append(Section(f"Coefficients of {name}", coefficients.verdicts(draws, name)))
    found += _selection(draws, inclusion, models)
    found += [Section(f"Note: {note}") for note in draws.notes]
    return found + [Section(f"Warning: {warning}") for warning in warnings]


def _figure(value: float) -> str:
    """Format a number to three digits, but from a thousand to a billion without an exponent."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def _layout(section: Section) -> dict:
    """Return the arguments with which pandas formats a section's table."""
    formats = {"formatters": dict(_FIGURES), "float_format": _figure}
    return {"index": section.labelled, "index_names": False, **formats}


def as_text(found: list[Section]) -> Text:
    """Render sections as plain text, for a terminal."""
    each = [(s.text, "" if s.table is None else s.table.to_string(**_layout(s))) for s in found]
    return Text("\n\n".join("\n".join(filter(None, parts)) for parts in each))


def as_html(found: list[Section]) -> str:
    """Render sections as HTML, whose classes keep Jupyter from reading dollars as mathematics."""
    parts = []
    for section in found:
        parts.append(f'<p style="white-space: pre-wrap">{html.escape(section.text)}</p>')
        if section.table is not None:
            parts.append(section.table.to_html(border=0, **_layout(section)))
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Summarised:
    """A result that shows its sections as text at a prompt, and as HTML in a notebook."""

    def _sections(self) -> list[Section]:
        """Return the parts of the summary, in order."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(as_text(self._sections()))

    def _repr_html_(self) -> str:
        return as_html(self._sections())
