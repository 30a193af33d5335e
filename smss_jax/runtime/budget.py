"""Thin a run's draws, estimate its memory, and refuse a run that cannot fit."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax.devices import cores
from smss_jax.model.distributions import unwrap
from smss_jax.model.families import families_of
from smss_jax.runtime.limits import MARGIN, Limit, gigabytes, physical_memory, tightest_limit
from smss_jax.specification.options import Options
from smss_jax.tracing.recording import Record

_PATH_BYTES = 2**29
"""The most memory for the draws of the contributions, and again for those of the states."""

_FEWEST_PATHS = 50
"""Thinning leaves each chain this many draws, whatever their size."""

# Numbers held for each time and state, beside the draws: by the model, by each chain and by each
# sweep under way. They are fitted to the peak memory of searches of 20,000 to 500,000 times.
_MODEL, _CHAIN, _SWEEP = 20, 6, 9
_AUGMENTATION = 125
"""Further numbers for each time of a sweep, if the family is not Gaussian."""

NEGLIGIBLE_BYTES = 2**25
"""Less is never refused: it fits into what the allocator has freed but still holds."""

_SHORT = {"num_chains": 2, "num_samples": 250}
"""The short run that advice offers, so that more of a series can be kept."""


class Footprint(NamedTuple):
    """The sizes of a model that decide its memory."""

    length: int
    parameters: int
    contributions: int
    """The numbers that a draw holds for each time, beside its states."""
    innovations: int
    width: float
    """About the number of columns of its design and of its loadings."""
    augmented: bool = False


def typical_footprint(length: int) -> Footprint:
    """Return the sizes of a search with daily and weekly patterns, before it is made."""
    return Footprint(length, 200, 6, 14, 84)


def footprint(record: Record) -> Footprint | None:
    """Return the sizes of a model that has run once, or None if it has no component."""
    matrices = [each.definition.matrices for each in record.components.values()]
    if not matrices:
        return None
    data = [unwrap(site.fn).fn for site in record.sites.values() if site.given]
    families = [family for fn in data for family in families_of(fn)]
    augmented = any(family.uniforms for family in families)
    categories = [fn.logits.shape[-1] for fn in data if np.ndim(vars(fn).get("logits")) == 2]
    equations = max([2, *categories]) - 1
    columns = sum(m.design.shape[-1] + m.loadings.shape[-1] for m in matrices)
    latent = (record.sites | record.normal | record.imputed).values()
    own = sum(np.size(site.value) for site in latent if not site.given)
    parameters = own + columns + 4 * len(matrices)
    contributions = len(matrices) + equations * (4 if augmented else 2)
    innovations = sum(m.shocks.shape[-1] for m in matrices)
    length, width = len(matrices[0].design), columns / 2 + equations
    for each in record.components.values():
        if outliers := each.definition.outliers:
            parameters += length
            width += outliers.spells.shapes.shape[2] / 2
        if breaks := each.definition.breaks:
            # A sweep holds a few tables with a row for each slot and a column for each candidate.
            slots = len(breaks.prior.log_crowding)
            parameters += 3 * slots
            width += len(breaks.shapes.decay) / 2 + 3 * slots * len(breaks.kinds) / _SWEEP
    return Footprint(length, parameters, contributions, innovations, width, augmented)


def plan_strides(sizes: tuple[int, ...], options: Options, share: float = 1) -> list[int]:
    """Return the thinning of each group of `Outputs`, from its bytes a draw.

    `share` is this run's part of the memory for draws. The machine plays no part, so that a seed
    gives the same result everywhere.
    """
    draws = options.num_chains * options.num_samples
    most = max(options.num_samples // _FEWEST_PATHS, 1)
    needed = [math.ceil(int(size) * draws / (share * _PATH_BYTES)) for size in sizes[1:]]
    paths = [min(max(stride, 1), most) for stride in needed]
    return [1, *(math.ceil(stride / min(paths)) * min(paths) for stride in paths)]


class Run(NamedTuple):
    """A model with the options that it is to be sampled with."""

    model: Footprint
    options: Options
    share: float = 1
    copies: int = 1
    """How many such runs are in memory at once."""
    steps: int = 0
    """How many of the model's times are a forecast."""
    padding: int = 0
    """How many further ones only fill up a shape."""

    def memory(self) -> tuple[float, float]:
        """Return the bytes of the draws, and those of the whole run at its peak."""
        model, options, row = self.model, self.options, 8 * self.model.length
        sizes = 8 * model.parameters, row * model.contributions, row * model.innovations
        chains = self.copies * options.num_chains
        counts = [-(-options.num_samples // k) for k in plan_strides(sizes, options, self.share)]
        kept = [size * chains * count for size, count in zip(sizes, counts, strict=True)]
        sweeps = min(chains, cores())
        numbers = model.width * (_MODEL * self.copies + _CHAIN * chains + _SWEEP * sweeps)
        working = row * (numbers + _AUGMENTATION * model.augmented * sweeps)
        # Summaries copy some of the draws, but only once the sweeps have ended.
        return sum(kept), sum(kept) + max(working, (kept[0] + kept[1]) / 2)

    def fits(self, limit: Limit, margin: float = 1) -> bool:
        """Return whether the run fits in the limit, and its draws in half of the machine."""
        draws, peak = self.memory()
        return peak <= margin * limit.free and draws <= margin * physical_memory() / 2

    def with_options(self, **options: Any) -> "Run":
        """Return the run with other options."""
        return self._replace(options=replace(self.options, **options))


def largest_that_fits(fits: Callable[[int], bool], least: int, most: int) -> int | None:
    """Return a round number in the range that fits and is near the largest; None if none does."""
    if most < least or not fits(least):
        return None
    found = least + bisect.bisect(range(least, most + 1), False, key=lambda n: not fits(n)) - 1
    unit = 10 ** max(len(str(found)) - 2, 0)
    # Thinning goes in whole steps, so a smaller run can need more.
    return next((n for n in range(found // unit * unit, least, -unit) if fits(n)), least)


def _remedies(run: Run, limit: Limit) -> list[str]:
    """Return changes that each make the run fit."""
    options, steps, found = run.options, run.steps, []
    past = run.model.length - steps - run.padding

    def fits(length: int = run.model.length, **changes: int) -> bool:
        changed = run._replace(model=run.model._replace(length=length)).with_options(**changes)
        return changed.fits(limit, MARGIN)

    if ahead := largest_that_fits(lambda n: fits(past + n), 1, steps):
        found.append(f"lower steps to {ahead}")
    elif rows := largest_that_fits(lambda n: fits(n + steps), min(past, 100), past):
        found.append(f"use only the last {rows:,} values, or as many totals over longer periods")
    if samples := largest_that_fits(lambda n: fits(num_samples=n), 100, options.num_samples):
        found.append(f"lower num_samples to {samples}")
    elif chains := largest_that_fits(lambda n: fits(num_chains=n), 1, options.num_chains):
        found.append(f"lower num_chains to {chains}")
    elif samples := largest_that_fits(
        lambda n: fits(num_samples=n, num_chains=1), 100, options.num_samples
    ):
        found.append(f"lower num_chains to 1 and num_samples to {samples}")
    elif options.num_chains * options.num_samples > math.prod(_SHORT.values()) and (
        rows := largest_that_fits(lambda n: fits(n + steps, **_SHORT), min(past, 100), past)
    ):
        settings = " and ".join(f"{name} to {value}" for name, value in _SHORT.items())
        found.append(f"use the last {rows:,} values and set {settings}")
    return found


def check_start(length: int, options: Options, share: float, copies: int, steps: int) -> None:
    """Refuse a limit that is too low for JAX itself, or for making the model of so many times."""
    if (limit := tightest_limit()).size < limit.least:
        raise MemoryError(
            f"Compiling a model needs about {gigabytes(limit.least)}, more than {limit}. "
            "Raise the limit."
        )
    # JAX's threads take their memory now, where the later checks can see it.
    jax.devices()
    least = Run(Footprint(length, 1, 3, 1, 3), replace(options, num_chains=1, num_samples=4))
    if (peak := least.memory()[1]) > NEGLIGIBLE_BYTES and peak > (limit := tightest_limit()).free:
        _refuse(Run(typical_footprint(length), options, share, copies, steps), limit, "up to")


def check_run(run: Run) -> None:
    """Refuse a run that does not fit."""
    if run.memory()[1] > NEGLIGIBLE_BYTES and not run.fits(limit := tightest_limit()):
        _refuse(run, limit, "about")


def _refuse(run: Run, limit: Limit, nearly: str) -> None:
    """Raise the MemoryError for a run, with remedies. `nearly` qualifies the size it needs."""
    options, (draws, peak) = run.options, run.memory()
    what = f"{options.num_chains:,} chains of {options.num_samples:,} draws at "
    what += f"{run.model.length - run.padding:,} times"
    what += f", for {run.copies} series at once," * (run.copies > 1)
    size = f"{nearly} {gigabytes(peak)}, but {limit} leaves {gigabytes(limit.free)}"
    if not limit.least and draws > limit.size / 2:
        size = f"{nearly} {gigabytes(peak)}, and may take only half of {limit}"
    remedies = _remedies(run, limit) or ["lower both num_samples and num_chains"]
    whole = math.ceil((peak + limit.size - limit.free) / MARGIN / 1e8) * 1e8
    if limit.least and whole <= physical_memory() and draws <= physical_memory() / 2:
        remedies.append(f"raise the limit to {gigabytes(whole)}")
    raise MemoryError(f"{what} need {size}. To make it fit, {'; or '.join(remedies)}.")


def check_draws(sizes: Sequence[int], strides: Sequence[int], options: Options, count: int) -> None:
    """Refuse a run on `count` series whose draws cannot fit, from each group's bytes a draw."""
    kept = sum(size * -(-options.num_samples // k) for size, k in zip(sizes, strides, strict=True))
    # Summaries and forecasts copy a part of them.
    needed, limit = 1.5 * options.num_chains * kept, tightest_limit()
    if needed > min(limit.free, physical_memory() / 2):
        raise MemoryError(
            f"{options.num_chains:,} chains of {options.num_samples:,} draws for {count:,} series "
            f"need {gigabytes(needed)}, which is too much for {limit}. Lower num_samples or "
            "num_chains, or take fewer series."
        )
