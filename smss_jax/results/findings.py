"""The finding in words."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smss_jax.calendars.holiday_dates import ANY_HOLIDAY
from smss_jax.posterior import coefficients, natural, powers
from smss_jax.posterior.draws import ComponentSites, Draws, OutlierSpells
from smss_jax.posterior.events import UNDECIDED
from smss_jax.posterior.information import NO_INFORMATION, lacking, unseen_times
from smss_jax.posterior.outliers import likely_outliers
from smss_jax.results.event_words import events_by_subject, listed_events
from smss_jax.results.part_words import duration_words, estimate_words, part_title

_UNSURE = 0.25
"""A probability this near to one half is called uncertain."""

_SURE = 0.95
"""An effect that is likelier than this is given without "if any"."""

_NEGLIGIBLE = 0.15
"""The largest variance of a negligible noise, as a share of that of the series' changes. A hundred
steps of a walk with no noise leave about half of this."""

_QUANTILES = (0.025, 0.5, 0.975)
_MOST_LISTED, _MOST_HOLIDAYS = 5, 3


def is_uncertain(probability: float) -> bool:
    """Say whether a probability is too near to one half for a verdict."""
    return abs(probability - 0.5) < _UNSURE


def verdict_word(probability: float, yes: str, no: str) -> str:
    """Return the likelier of two words, marked as uncertain if the probability is near 1/2."""
    word = yes if probability >= 0.5 else no
    return f"{word} (uncertain)" if is_uncertain(probability) else word


def _share(switch: np.ndarray, yes: str, no: str) -> str:
    """Return the verdict on an indicator's draws, followed by its probability."""
    return f"{verdict_word(float(switch.mean()), yes, no)}  [{yes} {switch.mean():.2f}]"


def _line(
    title: str, present: np.ndarray | None, varies: np.ndarray | None, events: str, remark: str
) -> str:
    """Return the line that says whether a component is present, and whether it varies.

    It is present in a draw if its initial value is not zero or it varies. An indicator of None is
    never on. `events` are its breaks in words, and the `remark` is added if it is present.
    """
    either = np.logical_or(0 if present is None else present, 0 if varies is None else varies)
    exists = float(np.mean(either))
    words, figures = [verdict_word(exists, "present", "absent")], [f"present {exists:.2f}"]
    if present is not None and varies is not None:
        changes = float(np.mean(varies))
        # Below one half it is called fixed only if that is the likelier way to be present.
        if exists >= 0.5 and not exists / 2 < changes < 0.5:
            words.append(verdict_word(changes, "varies", "fixed"))
        figures.append(f"varies {changes:.2f}")
    words += [remark] * bool(remark and exists >= 0.5)
    if events:
        words.append(f"{'with' if words[-1].startswith('varies') else 'apart from'} {events}")
    return f"{title}: {', '.join(words)}  [{', '.join(figures)}]"


def _switches(draws: Draws, site: str | None, indicator: str | None) -> dict[str, np.ndarray]:
    """Return the draws of whether each block of a site is in the model, by the block's label."""
    if site is None:
        return {}
    if indicator is None:
        return {"": np.ones(draws.parameters[site].shape[:2], bool)}
    return {k.removeprefix(indicator): v == 1 for k, v in draws.columns(indicator).items()}


def _half_life(draws: Draws, component: ComponentSites) -> str:
    """Return how soon passing swings fade, in the draws that have them; nothing for other parts."""
    damping = draws.parameters.get(f"{component.name}_damping")
    if component.name.rpartition(".")[2] != "stationary" or damping is None:
        return ""
    if component.varies and not len(damping := damping[draws.parameters[component.varies] == 1]):
        return ""
    steps = np.log(0.5) / np.log(np.median(damping))
    return f"half gone after {duration_words(draws.observed.values.index, steps)}"


def _describe(draws: Draws, component: ComponentSites, events: dict[str, str]) -> list[str]:
    """Return the lines on a component: one for each column, or one for all and then its blocks.

    The `events` that they mention are taken out.
    """
    present = _switches(draws, component.initial, component.present)
    varies = _switches(draws, component.scale, component.varies)
    labels = [label for label in present if label] or ([] if present else [k for k in varies if k])
    idle = lacking(draws)

    def line(label: str, present: np.ndarray | None, varies: np.ndarray | None) -> str:
        """Return the line on one column, or on the whole component if the label is empty."""
        title = part_title(draws.observed.values.index, component.name, label)
        indicator = f"{component.present}{label}" in draws.uninformed
        if {component.name, component.name + label} & set(idle) or (indicator and varies is None):
            return f"{title}: {NO_INFORMATION}"
        if indicator and varies is not None:
            share = _share(varies, "varies", "fixed")
            return f"{title}: {NO_INFORMATION} on its initial value, {share}"
        breaks = events.pop(component.name + label, "")
        return _line(title, present, varies, breaks, _half_life(draws, component))

    def either(switches: dict[str, np.ndarray]) -> np.ndarray | None:
        """Return whether any block is in the model at each draw; None if there is no block."""
        return np.any(list(switches.values()), axis=0) if switches else None

    if labels and (not varies or list(varies) == labels):
        lines = [line(label, present.get(label), varies.get(label)) for label in labels]
    else:
        lines = [line("", either(present), either(varies))]
        for site, switches, words in (
            (component.present, present, ("present", "absent")),
            (component.varies, varies, ("varies", "fixed")),
        ):
            for label, values in switches.items() if len(switches) > 1 else ():
                known = f"{site}{label}" not in draws.uninformed
                found = _share(values, *words) if known else NO_INFORMATION
                harmonic = component.seasonal and site == component.varies and label[1:-1].isdigit()
                lines.append(f"  {'harmonic ' * harmonic}{label[1:-1]}: {found}")
    if component.name in draws.unseen_seasons and component.name not in idle:
        lines.append(f"  {NO_INFORMATION} on the season of {unseen_times(draws, component.name)}")
    return lines


def _noise(draws: Draws, site: str) -> str:
    """Return the line on the scale of a constant noise."""
    low, middle, high = np.quantile(draws.parameters[site], _QUANTILES)
    word = "scale" if "weight" in draws.effects else "standard deviation"
    if middle < natural.resolution(draws):
        return "noise: negligible"
    changes = draws.observed.values.dropna().diff().dropna()
    # A robust spread, so that a few outliers do not dwarf the noise.
    spread = (changes - changes.median()).abs().median() / ndtri(0.75) or changes.std()
    may_be_zero = low < 0.15 * high
    if may_be_zero and middle**2 < _NEGLIGIBLE * spread**2:
        share = max((middle / spread) ** 2, 0.01)
        return f"noise: negligible, with under {np.ceil(100 * share):.0f}% of the changes' variance"
    size = estimate_words(*powers.noise_unit(draws) * np.array([low, middle, high])) + _at_size(
        draws
    )
    return f"noise: {word} {size}"


def _at_size(draws: Draws) -> str:
    """Return the words on the size of the series at which a noise that grows with it is given."""
    observed = draws.observed
    if not powers.is_between(observed.transform):
        return ""
    return f" where the series is {observed.natural(observed.values.median()):.3g}"


def _outliers(draws: Draws) -> str:
    """Return the line that lists the likely outliers with the lowest weights."""
    found = natural.outliers(draws, 3, 0.5).sort_values("weight").index
    listed = ", ".join(found[:_MOST_LISTED].sort_values().astype(str)) or "none"
    more = len(found) - _MOST_LISTED
    return f"outliers: {listed}{f' and {more} more' if more > 0 else ''}"


def _sparse_outliers(draws: Draws, part: OutlierSpells) -> str:
    """Return the line on a component of outliers: their share, and the largest likely ones."""
    present, rates = (draws.parameters[site] for site in part.sites[:2])
    words = verdict_word(float(present.mean()), "present", "absent")
    if present.mean() >= 0.5:
        words += f", about {100 * np.median(rates[present == 1]):.2g}% of {part.spell}s"
    if len(table := likely_outliers(draws, 0.5, 0.95, part)):
        peaks = table.assign(kind="pulse", time=table["peak"], end=table["peak"])
        words += f": {listed_events(draws.observed.values.index, peaks)}"
        observed = draws.observed.values.index[~draws.observed.gaps]
        if part.spell == "value" and table["time"].iloc[-1] == observed[-1]:
            words += f"; it is {UNDECIDED} whether that of the last value lasts"
    return f"{part.name.replace('_', ' ')}: {words}  [present {present.mean():.2f}]"


def judged(draws: Draws) -> list[str]:
    """Return the names of the regressions that are described by their verdicts.

    These are the regressions of a `tvp`, and others that may vary but have no indicators to say so.
    """
    plain = [each.name for each in draws.components if each.scale and not each.varies]
    return [name for name, own in draws.regressions.items() if own.standardised or name in plain]


def _verdicts(draws: Draws, name: str) -> list[str]:
    """Return a line for each verdict, which lists the regression's coefficients that have it."""
    verdict = coefficients.verdicts(draws, name).verdict
    words = "varying", "jumping", "constant", "zero", NO_INFORMATION
    groups = {word: verdict.index[verdict == word] for word in words}
    return [f"{name}, {word}: {', '.join(map(str, k))}" for word, k in groups.items() if len(k)]


def _effects(draws: Draws) -> list[str]:
    """Return a line for each effect that may be there. Of a place's holidays, only the largest."""
    table = natural.effects(draws, 0.95, averaged=False)
    if not len(table := table[table["probability"] > 0.5 - _UNSURE]):
        return []
    sizes = table["median"].where(~table["measure"].str.endswith("ratio"), lambda x: np.log(abs(x)))
    left_out: list[str] = []
    for common in (name for name in table.index if name.endswith(f"[{ANY_HOLIDAY}]")):
        holidays = sizes[table.index.str.startswith(common.removesuffix(f"{ANY_HOLIDAY}]"))]
        left_out += list(holidays.drop(common).abs().sort_values().index[:-_MOST_HOLIDAYS])
    return [
        f"effect of {name}{', if any' * bool(row.probability <= _SURE)}: {row.measure} "
        + estimate_words(row.lower, row["median"], row.upper)
        for name, row in table.drop(left_out).iterrows()
    ] + [f"effects of other holidays: {len(left_out)} smaller, in effects()"] * bool(left_out)


def scale_finding(scales: pd.DataFrame) -> str:
    """Return the line on the choice of the scale."""
    name = scales["probability"].idxmax()
    chance, weight = scales.loc[name, ["probability", "weight"]]
    pool = f"; their weight in forecasts {weight:.2f}" * bool(weight < 1)
    doubt = " (uncertain)" * bool(chance < 0.5 + _UNSURE)
    return f"scale: {name}{doubt}  [{name} {chance:.2f}{pool}]"


def findings(draws: Draws) -> list[str]:
    """Return a line for each component, for events and likely effects, and then for the noise."""
    lines, regressions, events = [], judged(draws), events_by_subject(draws)
    if draws.breaks is not None and not events:
        events = {
            "breaks"
            if draws.outliers
            else "outliers and breaks": "none that is more likely than not"
        }
    for each in (each for each in draws.components if each.initial or each.scale):
        judge = each.name in regressions
        lines += _verdicts(draws, each.name) if judge else _describe(draws, each, events)
    lines += [f"{subject}: {words}" for subject, words in events.items()]
    lines += [_sparse_outliers(draws, part) for part in draws.outliers]
    lines += _effects(draws)
    if draws.noise:
        lines.append(_noise(draws, draws.noise))
    if draws.volatility:
        path = natural.volatility(draws).mean((0, 1))
        extent = f"between {path.min():.3g} and {path.max():.3g}"
        lines.append(f"noise: changes, {extent}{_at_size(draws)}")
    if site := draws.dispersion:
        lines.append(f"{site}: {estimate_words(*np.quantile(draws.parameters[site], _QUANTILES))}")
    return [*lines, _outliers(draws)] if "weight" in draws.effects and not draws.outliers else lines
