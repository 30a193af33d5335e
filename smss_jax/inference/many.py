"""Sample a batch of series, each until it has its precision, and check their fits.

The draws stay on the device. Only their diagnoses and the verdicts on them come back.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, namespace
from smss_jax._jax.devices import Device, computing, is_gpu
from smss_jax._jax.series import for_each_series
from smss_jax.compare.misfit import draws_to_check, traced_has_events
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.inference.independence import effort
from smss_jax.inference.independence.lanes import Lanes
from smss_jax.model.priors.events import EventPrior
from smss_jax.model.priors.outliers import SHARE_COUNTS, OutlierSites
from smss_jax.posterior.diagnosis import Diagnosis, diagnosis_of
from smss_jax.runtime.running import precision_checks
from smss_jax.specification.options import Options
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.sites import parameter_sites

_FEWEST_DIAGNOSED = 512
"""A program diagnoses up to so many draws of a chain, or four times as many, and so on. So the
early checks of a long run are cheap, and yet few programs are compiled."""


class Posterior(NamedTuple):
    """A system with its draws. In a batch, each array has a first axis of series."""

    system: StateSpace
    origin: Values
    """How many times are fitted."""
    params: Parameters
    """With the axes (chain, draw, ...), and the states of the last fitted time."""
    count: Values
    """How many draws of each chain are made. The rest is only room for more."""

    def spread(self, size: int) -> Parameters:
        """Return so many evenly spaced draws along one axis, with repeats if there are fewer."""
        chain, draw = evenly(self.params.sigma.shape[0], self.count, size)
        return jax.tree.map(lambda leaf: leaf[chain, draw], self.params)

    def sites(self, size: int) -> dict[str, Array]:
        """Return the sites at the same draws."""
        return jax.vmap(parameter_sites, (0, None))(self.spread(size), self.system)

    def events_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates and the sizes of some series of a batch, on the host.

        The axes are (series, chain, draw, slot). Draws that are not made have no events.
        """
        candidates, sizes = jax.device_get(self.params.events[:2])
        made = np.arange(sizes.shape[2]) < self.count[rows, None, None]

        def is_unused(slot: int) -> bool:
            return not (made & (candidates[rows, ..., slot] >= 0)).any()

        # Events fill the first slots, so most are empty in every draw.
        used = np.s_[rows, ..., : bisect_left(range(sizes.shape[3]), True, key=is_unused)]
        return np.where(made[..., None], candidates[used], -1), sizes[used]

    def blank(self) -> Parameters:
        """Return parameters in which a draw's sites can be set."""
        params = jax.tree.map(lambda leaf: leaf[0, 0], self.params)
        effect = jnp.zeros(self.system.layout.length)
        return params._replace(events=params.events and params.events._replace(effect=effect))


def evenly(chains: int, count: Values, size: int) -> tuple[Values, Values]:
    """Return the chains and the positions of the `size` draws that `Draws.spread` would take."""
    places = np.arange(size) * (chains * count - 1) // max(size - 1, 1)
    return namespace(count).divmod(places, count)


def watched_sites(layout: Layout) -> dict[str, tuple[int, ...]]:
    """Return the sites whose elements are diagnosed with their shapes, in the order of those."""
    number = layout.breaks and layout.breaks.event_sites[0]
    shapes: dict = dict.fromkeys([layout.noise, number, *layout.pools], ())
    shapes |= {unknown.site: unknown.shape for unknown in layout.unknowns + layout.hypers}
    for group in layout.groups:
        shapes |= {group.site: group.shape, group.indicator: group.block_shape}
    for sites in (OutlierSites.of(part.name) for part in layout.outliers):
        shapes |= {sites.present: (), sites.rate: (), sites.shares: SHARE_COUNTS.shape}
    return {site: shapes[site] for site in sorted(filter(None, shapes))}


def _diagnosis(size: int, system: StateSpace, params: Parameters, count: Array) -> Diagnosis:
    """Diagnose the first `count` draws of one series, which are at most `size`."""
    params = jax.tree.map(lambda leaf: leaf[:, :size], params)
    sites = jax.vmap(jax.vmap(partial(parameter_sites, system=system)))(params)
    signed = {group.site for group in system.layout.groups if group.role == "scale"}
    columns = [
        (abs(sites[site]) if site in signed else sites[site]).reshape(*params.sigma.shape, -1)
        for site in watched_sites(system.layout)
    ]
    return diagnosis_of(jnp.moveaxis(jnp.concatenate(columns, 2, float), 2, 0), count)


class Sampled(NamedTuple):
    """What `sample_many` leaves."""

    posterior: Posterior
    diagnosis: Diagnosis
    """With the axes (series, quantity)."""
    failed: np.ndarray
    """The series that this sampler does not serve, or whose draws are not finite."""


def sample_many(
    systems: StateSpace,
    origins: np.ndarray,
    keys: np.ndarray,
    options: Options,
    device: Device,
    which: np.ndarray,
    error_of: Callable[[Diagnosis], np.ndarray],
) -> Sampled:
    """Run the chains of the series `which` to `num_samples`, or until each has its precision.

    Args:
        systems: As `Lanes` takes them.
        origins: How many times of each series are fitted.
        keys: Those of the chains, with the axes (series, chain, 2).
        options: How long to run.
        device: Where to run.
        which: The series to sample. The others only fill up the batch.
        error_of: It gives each series' Monte Carlo error, which `precision` bounds.
    """
    lanes = Lanes(systems, origins, keys, options.num_warmup, effort.is_quick(options), device)
    room, counts = options.num_samples, np.ones(len(which), int)
    with computing(device):
        systems = jax.device_put(systems)
    kept: Any = None
    for attempt in range(effort.ATTEMPTS):
        last, poor = attempt == effort.ATTEMPTS - 1, lanes.adapt(which)
        running, which = which & ~poor, poor
        for count in [*precision_checks(options), room]:
            params, size = lanes.draw(count, running, room).params, _FEWEST_DIAGNOSED
            while size < count:
                size *= 4
            batch = systems, params, np.array([count])
            now = jax.device_get(
                for_each_series(_diagnosis, (min(size, room),), device, running, *batch)
            )
            kept = jax.tree.map(partial(np.where, running[:, None]), now, kept or now)
            with np.errstate(divide="ignore", invalid="ignore"):
                precise = now.converged & (error_of(now) <= (options.precision or 0))
            if (done := running & (precise | (count == room))).any():
                judged = effort.must_converge(systems.layout, options.num_chains * count, last)
                which = which | (done & (lanes.stays_long(count, last) | (judged & ~now.converged)))
                counts[done], running = count, running & ~done
            if not running.any():
                break
        if not which.any():
            break
    failed = which | ~np.isfinite(kept.mean).all(1)
    return Sampled(Posterior(systems, origins, params, counts), kept, failed)


def _over_draws(vectorised: bool) -> Callable:
    """Return a function that maps as `lax.map` does. On a CPU that loop stays in the cache."""
    return (lambda function, rows: jax.vmap(function)(rows)) if vectorised else lax.map


def _has_events(vectorised: bool, fit: Posterior, events: tuple[EventShapes, EventPrior]) -> Array:
    """Say whether one series' fit shows a sign of events."""
    sites = fit.sites(min(draws_to_check(fit.system.layout), fit.params.sigma.size))
    return traced_has_events(fit.system, fit.blank(), sites, events, _over_draws(vectorised))


def many_have_events(
    fit: Posterior, events: tuple[EventShapes, EventPrior], device: Device, which: np.ndarray
) -> np.ndarray:
    """Say which fits without breaks fail the check for these events."""
    signs = for_each_series(_has_events, (is_gpu(device),), device, which, fit, events)
    return which & np.asarray(signs)
