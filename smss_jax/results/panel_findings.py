"""The finding in words, for several series. Its length does not grow with their number."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from smss_jax.posterior.event_tables import likely_events
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_tables import listed, name_text
from smss_jax.posterior.sharing import common_events, not_zero
from smss_jax.results.event_words import listed_events, time_words
from smss_jax.results.findings import is_uncertain, verdict_word

_MOST_LISTED = 6
"""Lines of one sort, or loadings in one line, beyond which the rest are counted."""


def _some(names: Sequence[Hashable], count: int) -> str:
    """Name some of `count` series."""
    if len(names) == count > 2:
        return f"all {count} series"
    words = listed([name_text(name) for name in names]) or "none"
    return f"{len(names)} series ({words})" if len(names) > _MOST_LISTED else words


def _by_certainty(chances: Mapping[Hashable, float]) -> tuple[list[Hashable], list[Hashable]]:
    """Return the series in which something is likely, and those in which it is uncertain."""
    unsure = {name: None for name, chance in chances.items() if is_uncertain(chance)}
    return [k for k, chance in chances.items() if chance > 0.5 and k not in unsure], list(unsure)


def _likely(word: str, chances: Mapping[Hashable, float], count: int) -> str:
    """Say in which of `count` series something is likely, and in which it is uncertain."""
    sure, unsure = _by_certainty(chances)
    words = [f"in {_some(sure, count)}"] * bool(sure or not unsure)
    words += [f"perhaps in {_some(unsure, count)}"] * bool(unsure)
    return f"{word} {', and '.join(words)}"


def _loadings(rows: pd.DataFrame, common: float, count: int) -> str:
    """Say which series load on a component if it is `common`, and how."""
    chances, medians = (rows["loads"] / common).to_dict(), rows["loading"].dropna().to_dict()
    sure, unsure = _by_certainty(chances)
    if not (sizes := {name: medians[name] for name in sure if name in medians}):
        return _likely("it is", chances, count)
    words = [name_text(k) + (f" ({sizes[k]:.3g})" if k in sizes else "") for k in sure]
    text = f"{listed(words, _MOST_LISTED)} load{'s' * (len(sure) == 1)} on it"
    if len(sure) > _MOST_LISTED:
        against, (low, high) = (
            [k for k in sizes if sizes[k] < 0],
            np.quantile([*sizes.values()], [0, 1]),
        )
        text = f"{_some(sure, count)} load on it, by {low:.3g} to {high:.3g}"
        text += f"; negatively {_some(against, count)}" * bool(against)
    return text + f"; perhaps also {_some(unsure, count)}" * bool(unsure)


def _common(draws: PanelDraws, common: pd.DataFrame, sharing: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each shared component."""
    components = sharing.index.get_level_values(0)
    for component, chance in common["probability"].items():
        words = [verdict_word(chance, "present", "absent")]
        if chance >= 0.5:
            rows = sharing[[each == component for each in components]].droplevel(0)
            words.append(_loadings(rows, chance, len(draws.series)))
        title = name_text(component).removeprefix("common_").replace("_", " ")
        yield f"common {title}: {'; '.join(words)}  [common {chance:.2f}]"


def _own(draws: PanelDraws, sharing: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each component that the series may have of their own."""
    twins = {
        (name, loading.twin): chance
        for (component, name), chance in sharing["own"].dropna().items()
        if (loading := draws.loadings[component][name])
    }
    chances: dict[str, dict[str, dict[Hashable, float]]] = {}
    for name, own in draws.series.items():
        loadings = {each[name].component for each in draws.loadings.values() if name in each}
        for each in own.components:
            if each.name in loadings or (each.effect and not each.varies):
                continue
            for word, site in (
                ("present", None if each.effect else each.present),
                ("varies", each.varies),
            ):
                if site and site not in own.uninformed:
                    chance = twins.get((name, site), not_zero(own, site).mean())
                    chances.setdefault(each.name, {}).setdefault(word, {})[name] = chance
    for component, found in chances.items():
        words = (_likely(word, own, len(draws.series)) for word, own in found.items())
        yield f"own {component}: {'; '.join(words)}"


def _events(draws: PanelDraws) -> list[str]:
    """Return a line for each likely common event, and one for each series with events."""
    if all(own.breaks is None for own in draws.series.values()):
        return []
    lines, struck = [], set[tuple]()
    if draws.event_series:
        table = common_events(draws)
        index = draws.series[draws.event_series[0]].observed.values.index
        for row, when in zip(table.itertuples(), time_words(index, table["time"]), strict=True):
            struck |= {(name, row.time) for name in row.series}
            where = _some(row.series, len(draws.series)) if row.series else "uncertain series"
            kind = " ".join(filter(None, [row.kind, row.term]))
            lines.append(f"common event, {when}: {kind} in {where}  [common {row.probability:.2f}]")
        more = len(lines) - _MOST_LISTED
        lines[_MOST_LISTED:] = [f"common events: {more} more"] * (more > 0)
        lines = lines or ["common events: none that is more likely than not"]
    singles = {}
    for name, own in draws.series.items():
        table = likely_events(own, 0.95)
        if len(table := table.loc[[(name, time) not in struck for time in table["time"]]]):
            singles[name] = table
    for name, table in list(singles.items())[:_MOST_LISTED]:
        words = listed_events(draws.series[name].observed.values.index, table)
        lines.append(f"events of {name_text(name)}: {words}")
    if rest := list(singles)[_MOST_LISTED:]:
        lines.append(f"events also in {_some(rest, len(draws.series))}")
    return lines + ["events of single series: none that is more likely than not"] * (not singles)


def panel_findings(draws: PanelDraws, common: pd.DataFrame, sharing: pd.DataFrame) -> list[str]:
    """Return the lines on what is common, on what the series have of their own, and on events."""
    return [*_common(draws, common, sharing), *_own(draws, sharing), *_events(draws)]
