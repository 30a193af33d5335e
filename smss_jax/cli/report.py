"""One HTML page that holds its own pictures, and has no scripts and no links."""

import base64
import html
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

from matplotlib.figure import Figure

from smss_jax import plots
from smss_jax.cli import terminal
from smss_jax.cli.flags import Flags
from smss_jax.cli.printing import Analysis, forecast_section, summary_sections
from smss_jax.cli.printing_panel import PanelAnalysis, forecast_sections, summary_of_panel
from smss_jax.plots.canvas import NotApplicable
from smss_jax.results.panel import PanelResult
from smss_jax.results.result import Result
from smss_jax.results.summary import Section, as_html
from smss_jax.storage.netcdf import replacing

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #262626; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem }
h2 { font-size: 1.2rem; margin-top: 2.5rem; border-bottom: 1px solid #ddd }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #eee;
         white-space: nowrap }
tbody th { text-align: left; font-weight: normal }
img { max-width: 100%; height: auto }
.caption, footer { color: #595959; font-size: 0.9rem }
footer { margin-top: 3rem }
"""
_CAPTIONS = {
    "components": "The data with the fit, and each component.",
    "breaks": "Outliers and breaks, and the probability of one at each time.",
    "coefficients": "The effect of one unit of each regressor, over time.",
    "volatility": "How the size of the noise changes.",
    "inclusion": "A component exists if its initial value is not zero or if it varies.",
    "models": "The most probable models, and what each contains.",
    "scales": "Two humps mean that a component varies, and one peak at zero that it is fixed.",
    "residuals": "Errors one step ahead. A good model leaves no pattern in them.",
    "covariance": "The noise's covariance matrix at the last time.",
}
_PANEL_CAPTIONS = {
    "sharing": "A component is common if at least two series load on it.",
    "components": "Each path that is likely to be common, and how much of it each series takes.",
    "inclusion": "The probability that each term is in the model of each series.",
}


def _picture(figure: Figure, caption: str) -> str:
    """Return the HTML of a caption and its figure, embedded as a PNG."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    width = round(100 * figure.get_figwidth())
    return f'<p class="caption">{caption}</p><img alt="{caption}" width="{width}" src="{source}">'


def _pictures(result: Any, interval: float) -> Iterator[str]:
    """Yield the HTML of each picture that applies to a result, or the reason why it failed."""
    names = list(_CAPTIONS)[:-1] if isinstance(result, Result) else ["volatility", "covariance"]
    captions = {name: _CAPTIONS[name] for name in names}
    for name, caption in (_PANEL_CAPTIONS if isinstance(result, PanelResult) else captions).items():
        draw: Callable[..., Figure] = getattr(plots, name)
        if name in ("components", "coefficients", "volatility"):
            draw = partial(draw, interval=interval)
        try:
            figure = draw(result)
        except NotApplicable:
            continue
        except ValueError as error:
            terminal.note(why := f"The report has no picture of the {name}. {error}")
            yield f'<h2>{name.capitalize()}</h2><p class="caption">{html.escape(why)}</p>'
        else:
            yield f"<h2>{name.capitalize()}</h2>{_picture(figure, caption)}"


def _finding(summary: list[Section], notes: Sequence[str]) -> list[str]:
    """Return the HTML of a summary, and of the notes on reading the file."""
    return ["<h2>Finding</h2>", as_html([*summary, *(Section(f"Note: {note}") for note in notes)])]


def _forecast(
    result: Any, ahead: dict[str, Any], tables: list[Section], cautions: Sequence[str]
) -> list[str]:
    """Return the HTML of a forecast's picture, tables and warnings."""
    fan = _picture(plots.forecast(result, **ahead), "The recent data, and the forecast.")
    warned = [Section(f"Warning: {caution}") for caution in cautions]
    return ["<h2>Forecast</h2>", fan, as_html([*tables, *warned])]


def write_report(flags: Flags, outcome: Analysis, ahead: dict[str, Any]) -> None:
    """Write the page of --report. `ahead` holds the arguments that gave any forecast."""
    data, result, forecast, impact, cautions = outcome
    parts = _finding(summary_sections(result), data.notes)
    if forecast is not None:
        parts += _forecast(result, ahead, [forecast_section(forecast, flags.interval)], cautions)
    if impact is not None:
        caption = "The data against a forecast from before the event, and their difference."
        picture = _picture(plots.impact(impact, result), caption)
        parts += ["<h2>Impact</h2>", as_html(impact._sections()), picture]
    _write_page(flags, data.title, parts, result)


def write_panel_report(flags: Flags, outcome: PanelAnalysis, ahead: dict[str, Any]) -> None:
    """Write the page of --report for a panel. `ahead` holds the arguments of any forecast."""
    data, result, forecast, cautions = outcome
    parts = _finding(summary_of_panel(result), data.notes)
    if forecast is not None:
        parts += _forecast(result, ahead, forecast_sections(forecast, flags.interval), cautions)
    _write_page(flags, data.title, parts, result)


def _write_page(flags: Flags, title: str, parts: list[str], result: Any) -> None:
    """Write a page with these parts, and after them the pictures of the result."""
    title = html.escape(title)
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{title}</h1>",
        *parts,
        *_pictures(result, flags.interval),
        f"<footer>Made by smss-jax {version('smss-jax')}.</footer></body></html>\n",
    ]
    with replacing(flags.report) as draft:
        draft.write_text("\n".join(page), encoding="utf-8", errors="backslashreplace")
