"""The batched sampler on one series: when it applies, and how its chains are run."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions.transforms import biject_to

from smss_jax._jax.devices import computing
from smss_jax.inference.independence import effort
from smss_jax.inference.independence.adaptation import Pool, joined
from smss_jax.inference.independence.batch import Batch
from smss_jax.inference.independence.columns import columns_of, in_data_units
from smss_jax.inference.independence.held import holds
from smss_jax.inference.independence.likelihoods import tables_of
from smss_jax.inference.independence.sampler import Chain, Series, run_size
from smss_jax.inference.independence.starting import first_chains, prepared, stacked
from smss_jax.inference.independence.sweep import has_sweeps
from smss_jax.inference.independence.transition import Position
from smss_jax.inference.labelling import Samples, padded
from smss_jax.inference.model import Model
from smss_jax.inference.paths import with_lazy_paths
from smss_jax.model.priors.noise import ArbitraryNoiseLaw
from smss_jax.runtime.dispatch import outcomes
from smss_jax.runtime.placement import Placement, Team, devices_for, place
from smss_jax.runtime.running import Chains, Outputs, Stopped, chain_keys, run_chains, showing
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.falling import falling_blocks, narrow_system

_MOST_COORDINATES = 10


def _can_propose_sigma(layout: Layout) -> bool:
    """Say whether sigma, which is not conjugate, can be proposed before the rest and then kept.

    Chained columns, inclusion rates and sweeps would all need it integrated out.
    """
    traits, absolute = layout.traits, in_data_units(layout)
    latent = (absolute & traits.heavy_tailed)[: layout.num_initial].any()
    later = has_sweeps(layout) or layout.pools or len(columns_of(layout).chained)
    usual_noise = layout.noise and not isinstance(layout.noise_law, ArbitraryNoiseLaw)
    slabs = traits.follows_noise[absolute].all() and not traits.improper[layout.num_initial :].any()
    return bool(usual_noise and slabs and not (latent or later))


def suits(system: StateSpace) -> bool:
    """Say whether a system has normal data, few scales and priors that are normal given them."""
    # An inclusion rate would tie falling blocks to the rest.
    falling = falling_blocks(system.layout)
    if (system.layout.pool_of[falling.positions] >= 0).any():
        return False
    whole, system = system.layout, narrow_system(system)
    layout, matrices = system.layout, system.matrices
    hypers = layout.num_hypers > falling.coordinates.size
    others = layout.user_sites or hypers or layout.volatility or layout.family.uniforms
    if others or layout.fractional or not (layout.conjugate or _can_propose_sigma(whole)):
        return False
    if not (layout.num_scales and layout.num_scales + layout.num_unknowns <= _MOST_COORDINATES):
        return False
    # The batched filter needs constant dynamics, and one scale for the states that they link.
    tied, rows = layout.sign_clusters(with_scales=False)[0], matrices.scale_map.values
    alike = np.array_equal(rows, rows[(tied[:, None] == tied).argmax(1)])
    steady = matrices.dynamics.transition.ndim == matrices.dynamics.shocks.ndim == 2
    # Sigma must have a proper posterior under the power that stands in for its prior.
    # And the proposal of latent variances needs residuals from a fit of all initial values.
    spare = system.data.num_observed - layout.num_initial
    spare -= in_data_units(layout)[layout.num_initial :].sum()
    return bool(alike and steady and spare >= 2 * system.priors.noise.hyper_shape + 5)


def _series_of(model: Model) -> Series:
    """Return a model as a batch of one series."""
    series = prepared(stacked(model.traced.system), np.array([model.origin]))
    if has_sweeps(series.system.layout):
        return series
    tables = tables_of(jax.tree.map(lambda x: x[0], series.system), model.origin)
    return series._replace(tables=jax.tree.map(lambda x: np.asarray(x)[None], tables))


def _points_of(system: StateSpace, sites: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the proposal's coordinates at some draws of the sites."""
    layout, sigma = system.layout, sites[system.layout.noise or ""][:, None]
    groups = (group for group in layout.groups if group.role == "scale")
    scales = np.hstack([sites[group.site].reshape(len(sigma), -1) for group in groups])
    points = [np.log(np.abs(np.where(scales == 0, np.nan, scales)) / sigma)]
    with computing():
        for unknown, prior in zip(layout.unknowns, system.priors.unknowns, strict=True):
            free = biject_to(prior.support).inv(sites[unknown.site])
            points.append(np.reshape(free, (len(sigma), -1)))
    return np.hstack(points).T


def _side_by_side(chains: Sequence[Any], lanes: int) -> Any:
    """Stack the trees of some chains, and copies of the last, into so many lanes."""
    filled = [*chains, *[chains[-1]] * (lanes - len(chains))]
    return jax.tree.map(lambda *x: np.array(x), *filled)


def _apart(lanes: Any, count: int) -> list[Any]:
    """Undo `_side_by_side`."""
    leaves, tree = jax.tree.flatten(lanes)
    leaves = [np.asarray(leaf) for leaf in leaves]
    return [jax.tree.unflatten(tree, [leaf[lane] for leaf in leaves]) for lane in range(count)]


class _Place(NamedTuple):
    """Where a chain is: before the run that has this key, and so many draws into it."""

    position: Position
    key: np.ndarray
    used: Any


class _Sampler:
    """The chains of one series. Their draws do not depend on the portions that are asked for."""

    def __init__(self, model: Model, placement: Placement) -> None:
        self._model, self._placement, self._series = model, placement, _series_of(model)
        self._batches = {
            device: Batch(self._series, placement.width, device or devices_for(1)[0], named=True)
            for device in placement.devices
        }
        self.teams = placement.teams([None] * model.request.options.num_chains)
        # Each team's adapted chains stay on its device. Runs are kept until their draws are used.
        self._adapted: dict[range, Chain] = {}
        self._unfinished: dict[bytes, tuple[Position, np.ndarray, int, Any]] = {}

    def adapted(self, attempt: int) -> list[_Place] | None:
        """Fit the proposals, and return each chain's start; or None if a proposal is too poor."""
        model, options, width = self._model, self._model.request.options, self._placement.width
        system, quick, attempts = model.traced.system, effort.is_quick(options), np.array(attempt)
        keys, known = chain_keys(options.seed, options.num_chains), None
        count = min(effort.ADAPTATIONS, options.num_chains)
        if model.start:
            rng, size = np.random.default_rng(keys[0]), run_size(system.layout)
            sites = model.start.resampled(size, rng, with_states=False)
            # The earlier chains have been compared, and their modes are known.
            known, count = _points_of(system, padded(sites, model.start.model.traced)), 1
        first = first_chains(self._series, effort.attempt_keys(keys, attempts, True)[None, :count])
        starts = _apart(first, count)
        rounds = effort.rounds(system.layout, options.num_warmup, quick, attempts)

        def adapt(team: Team) -> list[tuple[Chain, float, Pool]]:
            lanes = _side_by_side([starts[chain] for chain in team.chains], width)
            active = np.arange(width) < len(team.chains)
            ends = self._batches[team.device].adapt(lanes, active, rounds, known)
            return _apart(ends, len(team.chains))

        calls = [lambda team=team: adapt(team) for team in self._placement.teams([None] * count)]
        threads = min(self._placement.threads, len(calls))
        ends = [end for _, outcome in outcomes(calls, threads=threads) for end in outcome()]
        adapted, inefficiency, pools = _side_by_side(ends, count)
        if not inefficiency.max() <= effort.WORST_INEFFICIENCY:
            return None
        if holds(system.layout):
            wide = jax.tree.map(itemgetter(0), self._series.wide)
            mixture = _side_by_side([joined(wide, pools)], count)
            adapted = adapted._replace(tuning=adapted.tuning._replace(mixture=mixture))
        chains = effort.shared_out(
            adapted,
            np.arange(len(keys)) % count,
            effort.attempt_keys(keys, attempts, adapting=False),
            effort.thinning(system.layout, inefficiency, quick or bool(model.start), attempts),
        )
        for team in self.teams:
            lanes = np.minimum(team.chains.start + np.arange(width), len(keys) - 1)
            with computing(team.device):
                self._adapted[team.chains] = jax.device_put(jax.tree.map(itemgetter(lanes), chains))
        return _apart(_Place(chains.position, chains.key, np.zeros(len(keys), int)), len(keys))

    def _make_runs(self, places: list[_Place], team: Team, lanes: list[int]) -> None:
        """Make the next run of some of a team's chains."""
        batch = self._batches[team.device]
        position, key, _ = _side_by_side(places, batch.lanes)
        chains = self._adapted[team.chains]._replace(position=position, key=key)
        moved, run = batch.run(chains, np.bincount(lanes, minlength=batch.lanes) > 0)
        draws = run.params[0], {"acceptance_rate": run.acceptance}, run.params[1]
        made = _apart((moved.position, moved.key, run.count, draws), len(places))
        self._unfinished |= {key[lane].tobytes(): made[lane] for lane in lanes}

    def advance(self, places: list[_Place], team: Team, count: int) -> list[tuple[_Place, Outputs]]:
        """Make `count` draws of each of a team's chains."""
        places, lacking = list(places), np.full(len(places), count)
        portions: list[list] = [[] for _ in places]
        while short := np.flatnonzero(lacking).tolist():
            if new := [k for k in short if places[k].key.tobytes() not in self._unfinished]:
                self._make_runs(places, team, new)
            for lane in short:
                now = places[lane]
                position, key, made, draws = self._unfinished[now.key.tobytes()]
                stop = min(now.used + lacking[lane], made)
                portions[lane].append(jax.tree.map(itemgetter(slice(now.used, stop)), draws))
                lacking[lane] -= stop - now.used
                places[lane] = now._replace(used=stop)
                if stop == made:
                    del self._unfinished[now.key.tobytes()]
                    places[lane] = _Place(position, key, np.int64(0))
        joined = (jax.tree.map(lambda *x: np.concatenate(x), *parts) for parts in portions)
        return [(at, Outputs(draws, None, None)) for at, draws in zip(places, joined, strict=True)]


def _samples(model: Model, share: float, placement: Placement) -> Samples | None:
    """Sample one model; or return None if no proposal is found that serves."""
    options, strides = model.request.options, model.strides(share)
    checkpoint = model.checkpoint("independence", strides)
    if checkpoint and checkpoint.has_other_method():
        return None
    sampler = _Sampler(model, placement)
    # A checkpoint has room for only one attempt.
    for attempt in range(attempts := 1 if checkpoint else effort.ATTEMPTS):
        with showing("adapting", options):
            if not (starts := sampler.adapted(attempt)):
                continue
        chains = Chains(sampler.advance, starts, sampler.teams, placement.threads, effort.BURN_IN)
        try:
            drawn: Any = run_chains(chains, options, [1, 1, 1], checkpoint, model.is_precise)[0]
        except Stopped as stop:
            partial = stop.count and with_lazy_paths(model, strides, *stop.gathered[0].values)
            raise Stopped(partial or None, stop.count) from None
        sites, stats, ends = drawn.values
        acceptance, last = stats["acceptance_rate"], attempt == attempts - 1
        judged = effort.must_converge(model.traced.layout, acceptance.size, last)
        stuck = effort.stays_long(model.traced.layout, acceptance, last)
        if not stuck and (not judged or model.has_converged(sites)):
            return with_lazy_paths(model, strides, sites, stats, ends)
    if checkpoint:
        checkpoint.discard()
    return None


def independence(
    models: Sequence[Model], share: float, placement: Placement | None
) -> list[Samples | None]:
    """Sample each model that `suits` by the batched sampler, unless it is found to fail."""
    samples = []
    for model in models:
        options, traced = model.request.options, model.traced
        wanted = options.collapsed and suits(traced.system) and not traced.has_own_sites
        # An update's few draws need the variety of the old ones' events, which `moving` keeps.
        wanted = wanted and not (model.start and traced.layout.breaks)
        where = placement or place(options.num_chains)
        samples.append(_samples(model, share, where) if wanted else None)
    return samples
