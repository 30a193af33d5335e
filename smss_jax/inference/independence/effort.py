"""How long the sampler adapts, how much it thins, and when it tries again or gives up."""

import jax
import numpy as np

from smss_jax.inference.independence.held import holds
from smss_jax.inference.independence.sampler import Chain, run_size
from smss_jax.inference.independence.sweep import PROPOSALS, draws_per_sweep, has_sweeps
from smss_jax.specification.options import Options
from smss_jax.ssm import Layout

ADAPTATIONS = 2
"""So many chains of a series fit a proposal each, from nothing and apart, and the others take those
in turn. A mode that only one of them finds then shows in R-hat, which brings another attempt."""

ATTEMPTS = 3
"""Each further one starts afresh, adapts for longer and thins more."""

BURN_IN = 28
"""Draws by which each chain leaves the position that adaptation ended at. With the 100 that precede
the first check of a precision, they fill whole runs of sweeps."""

_SHORTEST_JUDGED = 500
"""A run of fewer draws may be too short to converge."""

WORST_INEFFICIENCY = 60
"""Beyond this many proposals for an effective draw, the Gibbs sweep is likely to be faster."""

_THOROUGH = 250
"""The least `num_warmup` of a run that is not quick."""

_TOLERATED = (6.0, 10.0)
"""The mean stay at one point above which a run is repeated, and the last is given up."""


def is_quick(options: Options) -> bool:
    """Say whether a run is to adapt less and thin less, as those of `search_many` are."""
    return bool(options.precision or options.num_warmup < _THOROUGH)


def rounds(layout: Layout, num_warmup: int, quick: bool, attempts: np.ndarray) -> np.ndarray:
    """Return the least untempered rounds of adaptation, after so many earlier `attempts`.

    They do not depend on `num_samples`, so that a longer run extends a shorter one.
    """
    size = run_size(layout)
    if has_sweeps(layout):
        return np.clip(num_warmup * PROPOSALS // size, 4, 16) * (1 + attempts)
    return np.where(attempts > 0, 6, 2 if quick else np.clip(num_warmup // 250, 2, 6))


def thinning(
    layout: Layout, inefficiency: np.ndarray, quick: bool, attempts: np.ndarray
) -> np.ndarray:
    """Return the transitions for each draw that bring an inefficiency to 2.25, or 3.5 if quick."""
    if has_sweeps(layout):
        # The few draws of a quick run need more sweeps between them, to move what is held.
        steps = max(draws_per_sweep(layout) // (2 if quick else 5), 1)
        return np.full(len(inefficiency), steps) * 2**attempts
    known, wanted = inefficiency.clip(1.01, WORST_INEFFICIENCY), 3.5 if quick else 2.25
    steps = np.log((wanted - 1) / (wanted + 1)) / np.log((known - 1) / (known + 1))
    return np.ceil(steps).astype(int) * 2**attempts


def shared_out(adapted: Chain, sources: np.ndarray, keys: np.ndarray, steps: np.ndarray) -> Chain:
    """Return chains with these keys and thinning `steps`, that start as the lanes `sources` end."""
    copies = jax.tree.map(lambda x: x[sources], jax.device_get(adapted))
    return copies._replace(key=keys, thinning=steps[sources])


def attempt_keys(keys: np.ndarray, attempts: np.ndarray, adapting: bool) -> np.ndarray:
    """Return the chains' keys for one stage of an attempt. No two stages share a stream."""
    stage = np.asarray(2 * attempts + adapting, np.uint32)[..., None]
    return keys.astype(np.uint32) + stage * np.array([1, 0], np.uint32)


def must_converge(layout: Layout, draws: int, last_attempt: bool) -> bool:
    """Say whether a run of so many draws is to be repeated if its chains do not agree.

    Sweeps that mix slowly gain from more draws, and nothing from another proposal.
    """
    return not (last_attempt or has_sweeps(layout)) and draws >= _SHORTEST_JUDGED


def stays_long(layout: Layout, acceptance: np.ndarray, last_attempt: bool) -> np.ndarray:
    """Say which series' chains stick, from their acceptance with the axes (series, chain, draw).

    The mean length of the stay that a draw is part of is the inefficiency of independent visits.
    It grows where the proposal neglects a region. But what is held moves the target at each sweep,
    which no other proposal would follow better, and it moves even while the scales stay.
    """
    if holds(layout):
        return np.zeros(acceptance.shape[:-2], bool)
    draws = np.arange(acceptance.shape[-1], dtype=np.int32)
    ages = draws - np.maximum.accumulate(draws * (acceptance > 0), axis=-1)
    return 2 * ages.mean((-2, -1)) + 1 >= _TOLERATED[last_attempt]
