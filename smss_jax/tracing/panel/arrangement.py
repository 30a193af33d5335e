"""Decide which paths are a series' own and which are shared, and lay each series on its grid."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from smss_jax.ssm.panel import Link
from smss_jax.tracing.panel.observed import Source
from smss_jax.tracing.panel.sparsity import Path, check_lags
from smss_jax.tracing.panel.splitting import Rows, split
from smss_jax.tracing.panel.survey import Survey, facts_at


class Places(NamedTuple):
    """Where a series' numbers lie among the rows and the derivatives, for each of its times."""

    rows: np.ndarray
    """A time that has no row takes the numbers of the row before it, or of the first."""
    present: np.ndarray
    gains: np.ndarray
    """It has a first axis for the series' own paths."""
    weights: np.ndarray
    times: np.ndarray
    """These two are those of a `Member`."""


class Series(NamedTuple):
    """A series on its grid."""

    name: Hashable
    source: Source
    in_table: bool
    own: tuple[Path, ...]
    links: tuple[Link, ...]
    """The `part` of a link is a position in `own`."""
    aligned: bool
    places: Places


class Arrangement(NamedTuple):
    """The series of a model, and the paths that they share."""

    series: tuple[Series, ...]
    shared: tuple[Path, ...]


class _Window(NamedTuple):
    """The first and the last time of a path that each of some outputs has; -1 if it has none."""

    first: np.ndarray
    last: np.ndarray


class _Arranger:
    """The series of a model, with the paths that reach each."""

    def __init__(self, model: Survey) -> None:
        self.model, self.sparsity, self.paths = model, model.sparsity, model.sparsity.paths
        self.series, self.sketches = split(model), model.runner.sketches
        owner = np.full(model.outputs.size, -1)
        for number, each in enumerate(self.series):
            owner[each.rows] = number
        self.users = [set(owner[x.outputs].tolist()) - {-1} for x in self.sparsity.reaches]
        self.reaching: list[list[int]] = [[] for _ in self.series]
        for number, users in enumerate(self.users):
            for user in users:
                self.reaching[user].append(number)
        given = [
            k
            for k, x in enumerate(self.sparsity.reaches)
            if (x.outputs >= model.outputs.num_rows).any()
        ]
        self.loaded = {
            number: source
            for number, path in enumerate(self.paths)
            if self.users[number] and (source := self._loaded(path, given)) is not None
        }
        """For each `loading`, the path that it multiplies."""
        self._check_used()

    def _window(self, path: int, outputs: np.ndarray) -> _Window:
        """Return the times of a path on which some outputs depend."""
        reach = self.sparsity.reaches[path]
        at = np.searchsorted(reach.outputs, outputs).clip(max=len(reach.outputs) - 1)
        return _Window(*(np.where(reach.outputs[at] == outputs, x[at], -1) for x in reach[1:]))

    def _common(self, path: Path) -> np.ndarray:
        """Return the outputs that a `loading` is given."""
        return self.model.outputs.commons[path.component][:, path.member or 0]

    def _loaded(self, path: Path, given: Sequence[int]) -> int | None:
        """Return the path that a component multiplies, if it is a `loading` on one."""
        if not self.sketches[path.component].is_loading:
            return None
        outputs = self._common(path)
        found = [k for k in given if (self._window(k, outputs).last >= 0).any()]
        arguments = (
            run.invocations[path.component].of_member(path.member) for run in self.model.runs
        )
        shifted = bool(found) and any(np.any(each["common"]) for each in arguments)
        if (
            len(found) > 1
            or shifted
            or any(self.sketches[self.paths[k].component].is_loading for k in found)
        ):
            raise ValueError(
                f"'{path.name}' multiplies {[self.paths[k].name for k in found]}"
                f"{' plus known values' * shifted}. A loading takes one shared component, which is "
                "not itself a loading: give each component a loading of its own."
            )
        return found[0] if found else None

    def _check_used(self) -> None:
        """Refuse a component, or all components at one place of a plate, that no series has."""
        invocations, places = self.model.runs[0].invocations, dict[Hashable, list[int]]()
        for number, path in enumerate(self.paths):
            places.setdefault(path.component, []).append(number)
            if (plate := invocations[path.component].plate) and number not in self.loaded:
                places.setdefault((plate, path.member), []).append(number)
        for key, numbers in places.items():
            paths = [self.paths[number] for number in numbers]
            if any(self.users[k] or k in self.loaded.values() for k in numbers):
                continue
            # A series may do without a loading, as one does that fixes a component's scale.
            if isinstance(key, str) or not all(
                self.sketches[x.component].is_loading for x in paths
            ):
                raise ValueError(
                    f"'{key if isinstance(key, str) else paths[0].name}' enters no observed "
                    "series, as when a series has no rows. Give it some data, or leave it out."
                )

    def _grid(self, series: Rows, windows: Sequence[_Window], length: int) -> np.ndarray | None:
        """Return the time of each row on a grid that these paths agree on, if there is one."""
        known = np.max([window.last for window in windows], 0)
        if any(((x.last >= 0) & (x.first != known)).any() for x in windows):
            return None
        rows, timed = np.arange(len(known)), np.flatnonzero(known >= 0)
        step = (known[timed[-1]] - known[timed[0]]) // max(timed[-1] - timed[0], 1) or 1
        for grid in (known, series.clock, known[timed[0]] + step * (rows - timed[0])):
            fits = grid is not None and (grid[timed] == known[timed]).all()
            if fits and grid is not None and (np.diff(grid, prepend=-1, append=length) > 0).all():
                return grid
        return None

    def own(self, number: int) -> tuple[list[int], np.ndarray, int]:
        """Return a series' own paths, the time of each of its rows, and the length of its grid."""
        series, loaded = self.series[number], set(self.loaded.values())
        alone = [k for k in self.reaching[number] if len(self.users[k]) == 1 and k not in loaded]
        own: list[int] = []
        grid, length = np.arange(len(series.rows)), len(series.rows)
        if series.clock is not None:
            grid, length = series.clock, series.length
        windows = {k: self._window(k, series.rows) for k in alone}
        lagged = {k: np.max(x.last - np.arange(len(x.last)) != 0) for k, x in windows.items()}
        for k in sorted(
            alone, key=lambda k: (k not in self.loaded, self.paths[k].length, lagged[k])
        ):
            if own and self.paths[k].length != length:
                continue
            found = self._grid(series, [windows[j] for j in (*own, k)], self.paths[k].length)
            if found is not None:
                own, grid, length = [*own, k], found, self.paths[k].length
        return sorted(own), grid, length

    def volatilities(self) -> dict[int, tuple[Path, np.ndarray]]:
        """Return for each series that has a volatility its path, and its time at each row."""
        sketches = {name: each for name, each in self.sketches.items() if each.volatility}
        found: dict[int, tuple[Path, np.ndarray]] = {}
        for name, sketch in sketches.items():
            entries, count = self._multiples(name), sketch.size or 1
            for member in range(count):
                path = Path(name, None if sketch.size is None else member, 0, sketch.length)
                mine = (entries >= 0) & (entries % count == member)
                users = [k for k, each in enumerate(self.series) if mine[each.rows].any()]
                series = self.series[users[0]] if len(users) == 1 else None
                if not series or users[0] in found or not mine[series.rows].all():
                    raise _misplaced(path.name)
                if series.source.family.link != "identity":
                    raise _misplaced(path.name)
                found[users[0]] = path, entries[series.rows] // count
        return found

    def _multiples(self, name: str) -> np.ndarray:
        """Return the entry of a volatility that each row's scale is a multiple of, or -1."""
        shape, sites = self.sketches[name].shape, self.model.runs[0].latent
        inputs = self.sparsity.rng.standard_normal(self.model.outputs.num_inputs)
        sites = sites | self.model.outputs.contributions(inputs)
        base, key = facts_at(self.model, sites), ("", "size")
        marks = 2.0 + np.arange(np.prod(shape))
        ratios = facts_at(self.model, sites | {name: marks.reshape(shape)})[key] / base[key]
        entries = np.rint(np.nan_to_num(ratios - 2, nan=-1).clip(-1, len(marks) - 1)).astype(int)
        for size in (1.0, 1e-9, 1e9):
            path = size * self.sparsity.rng.lognormal(size=len(marks))
            facts = facts_at(self.model, sites | {name: path.reshape(shape)})
            expected = base | {key: base[key] * np.append(path, 1)[entries]}
            if not all(np.allclose(facts[k], x, 1e-6, 0, True) for k, x in expected.items()):
                raise _misplaced(name)
        return entries

    def placed(
        self, number: int, own: list[int], grid: np.ndarray, length: int, shared: list[int]
    ) -> Series:
        """Lay a series on its grid, and link it to the shared paths."""
        series, steps = self.series[number], np.arange(length)
        nearest = (np.searchsorted(grid, steps, "right") - 1).clip(min=0)
        rows, origin = series.rows[nearest], grid[nearest]
        present = origin == steps
        direct = [k for k in self.reaching[number] if k not in own]
        links = [Link(shared.index(k)) for k in direct]
        reached = [(k, np.where(present, rows, -1)) for k in direct]
        for part, k in ((part, k) for part, k in enumerate(own) if k in self.loaded):
            links.append(Link(shared.index(self.loaded[k]), part))
            reached.append((self.loaded[k], self._common(self.paths[k])))
        windows = [self._window(*each) for each in reached]
        total = self.paths[shared[0]].length if shared else length
        aligned = total == length and all(
            ((x.last < 0) | ((x.first == steps) & (x.last == steps))).all() for x in windows
        )
        times, lags = np.minimum(steps, total - 1), 1
        if windows and not aligned:
            times = np.maximum.accumulate(np.max([x.last for x in windows], 0).clip(min=0))
            for (k, _), window in zip(reached, windows, strict=True):
                lags = max(lags, (times - window.first)[window.last >= 0].max() + 1)
                check_lags(self.paths[k], lags)
        lagged = times[:, None] - np.arange(lags)
        weights = [self.sparsity.places(k, at[:, None], lagged) for k, at in reached]
        if aligned:
            weights[: len(direct)] = [
                self.sparsity.places(k, rows, origin)[:, None] for k in direct
            ]
        places = Places(
            rows,
            present,
            np.array([self.sparsity.places(k, rows, origin) for k in own], int).reshape(-1, length),
            np.array(weights, int).reshape(-1, length, lags),
            times,
        )
        paths, table = tuple(self.paths[k] for k in own), series.clock is not None
        return Series(series.name, series.source, table, paths, tuple(links), aligned, places)

    def check_shared(self, shared: Sequence[int]) -> None:
        """Refuse shared paths that the sampler cannot draw together."""
        for path in (self.paths[k] for k in shared if k in self.loaded):
            raise ValueError(
                f"The loading '{path.name}' enters several series, or several times of one. Give "
                "each series its own, and take sums over time inside it."
            )
        lengths = {self.paths[k].length: self.paths[k].name for k in shared}
        if len(lengths) > 1:
            raise ValueError(
                f"The shared components {list(lengths.values())} have the lengths {list(lengths)}. "
                "Make them all on the finest grid, and index or sum them for the coarser series."
            )
        for path in (self.paths[k] for k in shared):
            definition = self.sketches[path.component].declared.definition
            if definition.outliers:
                raise ValueError(
                    f"The outliers '{path.name}' are shared, which cannot be sampled exactly. Give "
                    "each series its own, or share the pulses of smss.breaks."
                )
            if definition.breaks and definition.breaks.prior.size is None:
                raise ValueError(
                    f"The breaks '{path.name}' are shared, so no one series says how large they "
                    "may be. Give them a size."
                )


def _misplaced(name: str) -> ValueError:
    """Return the error for a volatility that is not the noise of just one series."""
    return ValueError(
        f"The volatility '{name}' must be the standard deviation of one Normal or StudentT series, "
        "time by time, or a known multiple of it. Series cannot share one: give each its own."
    )


def arrange(model: Survey) -> Arrangement:
    """Find a model's series and its shared paths. A path that no row depends on is left out."""
    arranger = _Arranger(model)
    volatilities = arranger.volatilities()
    owned = [arranger.own(number) for number in range(len(arranger.series))]
    used = {k for k, users in enumerate(arranger.users) if users} | set(arranger.loaded.values())
    shared = sorted(used.difference(*(own for own, *_ in owned)))
    arranger.check_shared(shared)
    found = []
    for number, (own, grid, length) in enumerate(owned):
        if number not in volatilities:
            found.append(arranger.placed(number, own, grid, length, shared))
            continue
        path, times = volatilities[number]
        grid, length = (grid, length) if own else (times, path.length)
        if path.length != length or (times != grid).any() or (np.diff(times) <= 0).any():
            raise _misplaced(path.name)
        series = arranger.placed(number, own, grid, length, shared)
        found.append(series._replace(own=(*series.own, path)))
    return Arrangement(tuple(found), tuple(arranger.paths[k] for k in shared))
