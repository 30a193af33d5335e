"""The joint distribution of the new observations of several series, and of their totals."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.posterior.panel_tables import Rows, listed, name_text, side_by_side
from smss_jax.posterior.predictive import Predictive, spread

TOTAL = "total"

Totals = Mapping[Hashable, Sequence[Hashable]]
"""The series that each total adds up."""


def read_totals(total: Any, names: Sequence[Hashable]) -> Totals:
    """Check the argument `total` of a forecast against the names of the series."""
    if not isinstance(total, Mapping | bool | np.bool_):
        raise TypeError(
            "total is True, False, or a list of series for each name, as in "
            f"{{'both': {list(names[:2])}}}; not {total!r}."
        )
    given, totals = total if isinstance(total, Mapping) else {TOTAL: names} if total else {}, {}
    for title, members in given.items():
        if title in names:
            raise ValueError(
                f"A series is called {title!r}, so a total cannot be. Give it another name, as in "
                f"total={{'sum': {list(names[:2])}}}."
            )
        if isinstance(members, str) or not (isinstance(members, Collection) and len(members)):
            raise ValueError(f"The total {title!r} needs a list of series, not {members!r}.")
        totals[title] = own = list(members)
        if unknown := [name for name in own if name not in names]:
            raise ValueError(
                f"The total {title!r} has {unknown[0]!r}, which is none of the series "
                f"{listed([repr(name) for name in names])}."
            )
        if len(set(own)) < len(own):
            raise ValueError(f"The total {title!r} has {max(own, key=own.count)!r} twice.")
    return totals


class JointPredictive(NamedTuple):
    """The `Predictive` of each series. The same draw of each belongs to the same future."""

    series: dict[Hashable, Predictive]
    times: Mapping[Hashable, np.ndarray]
    """The positions of each series' forecasts on its own grid, continued."""
    rows: Rows
    normals: Mapping[Hashable, np.ndarray]
    """The standardised noise of the series whose noise is correlated."""

    def simulate(self, rng: np.random.Generator) -> dict[Hashable, np.ndarray]:
        """Draw the observations of all series in the user's units, as (chain, draw, time)."""
        return {
            name: own.natural(own.eta + own.size * self.normals[name])
            if name in self.normals
            else own.simulate(rng)
            for name, own in self.series.items()
        }

    def _with_totals(self, totals: Totals) -> Rows:
        """Return the rows of the series and then of the totals, whose series must share theirs."""
        places = dict(zip(self.series, self.rows.places, strict=True))
        for title, (first, *others) in totals.items():
            for name in others:
                index = self.series[name].index
                if not (
                    index.equals(self.series[first].index)
                    and np.array_equal(places[name], places[first])
                ):
                    raise ValueError(
                        f"The total {title!r} adds {name!r} to {first!r}, which has other times or "
                        "another frequency. Give total= a mapping from names to lists of series "
                        "that have the same times."
                    )
        own = [places[members[0]] for members in totals.values()]
        return self.rows._replace(places=[*self.rows.places, *own])

    def table(
        self, rng: np.random.Generator, totals: Totals, interval: float, quantiles: Sequence[float]
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the table of `PanelResult.forecast`, and any warnings of dominated means."""
        rows, values, tables, cautions = self._with_totals(totals), self.simulate(rng), {}, {}
        for name, own in self.series.items():
            what = f"the forecast of {name_text(name)}"
            tables[name], cautions[name] = own.table_of(values[name], interval, quantiles, what)
        for title, members in totals.items():
            paths = np.concatenate(np.sum([values[name] for name in members], axis=0))
            mean = np.sum([tables[name]["mean"].to_numpy() for name in members], axis=0)
            table = spread(paths, tables[members[0]].index, interval, quantiles, mean)
            tables[title] = table.mask(np.broadcast_to(np.isnan(mean)[:, None], table.shape))
        return side_by_side(tables, rows), first_caution(cautions)

    def paths(self, rng: np.random.Generator, totals: Totals) -> pd.DataFrame:
        """Return joint draws: under each series and total, a column for each path."""
        rows, tables = self._with_totals(totals), {}
        for name, values in self.simulate(rng).items():
            own = self.series[name]
            tables[name] = own.emptied(pd.DataFrame(np.concatenate(values).T, own.index))
        for title, (first, *others) in totals.items():
            tables[title] = sum((tables[name] for name in others), tables[first])
        return side_by_side(tables, rows)


def first_caution(cautions: Mapping[Hashable, Sequence[str]]) -> list[str]:
    """Return the warnings of the first series that has any, and name the others."""
    if not (names := [name for name, own in cautions.items() if own]):
        return []
    others = listed([name_text(name) for name in names[1:]])
    return [text + f" It is so for {others} too." * bool(others) for text in cautions[names[0]]]
