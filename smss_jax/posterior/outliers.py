"""From the draws of outliers and unusual days to a table of the likely ones."""

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import Draws, OutlierSpells
from smss_jax.posterior.natural import effect_measure, tails
from smss_jax.posterior.powers import differences

_COLUMNS = {
    "time": int,
    "kind": str,
    **dict.fromkeys(["probability", "median", "lower", "upper"], float),
    "peak": int,
    "end": int,
    "component": str,
    "measure": str,
}


def _records(draws: Draws, part: OutlierSpells, least: float, interval: float) -> list[tuple]:
    """Return a row for each observed spell that is unusual with at least this probability."""
    effects, seen = draws.parameters[part.sites.effects], ~draws.observed.gaps
    effects, measure = effects.reshape(-1, len(seen)), effect_measure(draws)
    stops, rows = np.append(part.firsts[1:], len(seen)), []
    # An unusual spell has an effect at every one of its times.
    chances = (effects[:, part.firsts] != 0).mean(0) * np.logical_or.reduceat(seen, part.firsts)
    for spell in np.flatnonzero((chances >= least) & (chances > 0)):
        first, stop = part.firsts[spell], stops[spell]
        paths = effects[effects[:, first] != 0, first:stop]
        peak = np.where(seen[first:stop], abs(paths.mean(0)), -1).argmax()
        sizes = np.quantile(paths[:, peak], [0.5, *tails(interval)])
        sizes = np.exp(sizes) if measure.endswith("ratio") else sizes
        sizes = differences(
            sizes, draws.observed.values.iloc[first + peak], draws.observed.transform
        )
        times = first + peak, stop - 1
        rows.append((first, part.spell, chances[spell], *sizes, *times, part.name, measure))
    return rows


def likely_outliers(
    draws: Draws, min_probability: float, interval: float, only: OutlierSpells | None = None
) -> pd.DataFrame:
    """Return the table of `Result.outliers`, for all components of outliers or for one."""
    parts, index = [only] if only else draws.outliers, draws.observed.values.index
    rows = [row for part in parts for row in _records(draws, part, min_probability, interval)]
    table = pd.DataFrame(sorted(rows), columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.assign(**{name: index[table[name]] for name in ("time", "peak", "end")})
