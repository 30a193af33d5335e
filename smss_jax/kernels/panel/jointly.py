"""Draw the model's own sites, and a small panel's parameters, with states integrated out."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import beta

from smss_jax._jax import Values
from smss_jax._jax.trees import choose
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.own_sites import moves, targets
from smss_jax.kernels.own_sites.nuts import Metric
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.panel.ridges import with_change, without_loadings
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.joint import Joint, Rows, own_columns
from smss_jax.ssm.panel import Member, Panel, pool_priors, shared_path

Integrated = Literal["all", "shared", "own", "none"]
"""Whose states and initial values a move integrates out."""


def _each(panel: Panel, chain: PanelChain, function: Any, *others: PanelChain) -> PanelChain:
    """Apply `function(member, chain, *others)` to every series and shared component."""
    series = zip(panel.cohorts, chain.series, *(each.series for each in others), strict=True)
    shared = zip(panel.shared, chain.shared, *(each.shared for each in others), strict=True)
    return PanelChain(
        tuple(jax.vmap(function)(*each) for each in series), tuple(function(*x) for x in shared)
    )


def _keys(key: Array, panel: Panel) -> PanelChain:
    """Return a key for every series and shared component."""
    keys = iter(jax.random.split(key, len(panel.cohorts) + len(panel.shared)))
    series = tuple(jax.random.split(next(keys), size) for size in panel.sizes)
    return PanelChain(series, tuple(keys))  # type: ignore[arg-type]


def _multiples(key: Array, chain: PanelChain, panel: Panel) -> Any:
    """Draw the latent variances of all initial values, which are held during a move."""

    def one(member: Member, own: Chain, key: Array) -> Array:
        return moves.draw_log_multiples(key, own.params, at_parameters(member.system, own.params))

    return _each(panel, chain, one, _keys(key, panel))


def joint_of(
    chain: PanelChain, panel: Panel, rows: Rows, multiples: Any, own: bool
) -> tuple[Joint, Array]:
    """Return the joint model of a normal panel, and the log prior of the values that it holds.

    Those are the loadings, and unless `own`, all of the series' own states and initial values.
    """
    shared, paths = [], []
    for member, (params, *_), logs in zip(
        panel.shared, chain.shared, multiples.shared, strict=True
    ):
        shared.append(targets.from_present(params, at_parameters(member.system, params), logs))
        paths.append(shared_path(params._replace(states=0 * params.states), member))

    def one(member: Member, chain: Chain, logs: Array) -> tuple[LinearModel, Array, Array]:
        params, layout = chain.params, member.layout
        model = targets.from_present(params, at_parameters(member.given(paths), params), logs)
        held = ~np.isin(np.arange(layout.num_initial), own_columns(member)) | (not own)
        log_prior, model = targets.log_initial_prior(model, held), without_loadings(model, member)
        if not own:
            left = model.response - (model.loadings * params.states[1:]).sum(1)
            empty = {key: getattr(model, key)[..., :0] for key in ("loadings", "design")}
            empty |= {key: getattr(model, key)[:0] for key in LinearModel._fields[5:]}
            model = model._replace(response=left, **empty)
        if layout.noise:
            log_prior -= member.system.data.floor / (2 * params.sigma**2)
        return model, member.with_loadings(params.coefficients), log_prior

    each = zip(panel.cohorts, chain.series, multiples.series, strict=True)
    series, weights, priors = zip(*(jax.vmap(one)(*x) for x in each), strict=True)
    return Joint(panel, rows, series, weights, tuple(shared)), jnp.concatenate(priors).sum()


def _redraw(key: Array, chain: PanelChain, joint: Joint, own: bool) -> PanelChain:
    """Draw all that a joint model has integrated out."""
    change, states = moves.draw_linear(key, joint.model())
    moved, (shared, series) = chain, joint.split(change, states)
    for source, (initial, path) in enumerate(shared):
        params = with_change(chain.shared[source].params, np.arange(len(initial)), initial)
        moved = moved.with_shared(source, params._replace(states=path))
    for number, (initial, path) in enumerate(series if own else ()):
        columns = own_columns(joint.panel.cohorts[number])
        params = with_change(chain.series[number].params, columns, initial)
        moved = moved.with_series(number, params._replace(states=path))
    # At a point with no density the draws mean nothing, and the next sweep looks further.
    return choose(jnp.isfinite(change).all() & jnp.isfinite(states[-1]).all(), moved, chain)


def draw_jointly(rows: Rows, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Draw all states and initial values of a normal panel in one block, given the loadings."""
    for_slabs, for_states = jax.random.split(key)
    joint = joint_of(chain, panel, rows, _multiples(for_slabs, chain, panel), own=True)[0]
    return _redraw(for_states, chain, joint, own=True)


def walked_columns(member: Member) -> tuple[np.ndarray, np.ndarray]:
    """Return the scales and the loadings that are in every model, and have no pole."""
    layout = member.layout
    loadings = np.setdiff1d(np.arange(layout.num_initial), own_columns(member))
    left = layout.searched[layout.block_of[loadings]] | layout.traits.shrinks[loadings]
    return moves.joined_scales(layout), loadings[~left]


def _coordinates(member: Member, chain: Chain, unit: Array) -> tuple[Array, ...]:
    """Return a member's part of the walk's point. Loadings are in the `unit` of its data."""
    (scales, loadings), params = walked_columns(member), chain.params
    noise = jnp.log(params.sigma)[None][: bool(member.layout.noise)]
    sizes = jnp.log(jnp.abs(params.coefficients[scales]))
    return sizes, params.coefficients[loadings] / unit, noise, params.unknowns


def _at_coordinates(member: Member, chain: Chain, unit: Array, own: tuple[Array, ...]) -> Chain:
    """Undo `_coordinates`. Scales keep their signs."""
    (scales, loadings), values = walked_columns(member), jnp.asarray(chain.params.coefficients)
    values = values.at[scales].set(jnp.sign(values[scales]) * jnp.exp(own[0]))
    sigma = jnp.exp(own[2][0]) if member.layout.noise else chain.params.sigma
    values = values.at[loadings].set(unit * own[1])
    return chain.with_params(coefficients=values, sigma=sigma, unknowns=own[3])


def _prior_only(system: StateSpace, params: Parameters) -> StateSpace:
    """Return a system at its parameters, without the prior of the rates, which is counted once."""
    system = at_parameters(system, params)
    return system.with_priors(pools=np.ones((len(system.layout.pools), 2)))


class Walker(NamedTuple):
    """The move of the model's own sites. It needs normal data, unless it integrates out "none"."""

    integrated: Integrated
    joined: bool
    """Whether the scales, loadings, noises and unknown dynamics move with the own sites."""
    rebuild: bool
    """Whether the own sites change dynamics, so that it is the innovations that are held."""

    def point(self, free: Values, chain: PanelChain, panel: Panel, units: PanelChain) -> tuple:
        """Return the coordinates as one vector, and the function that takes it apart again."""
        return ravel_pytree((free, _each(panel, chain, _coordinates, units) if self.joined else ()))

    def _log_posterior(
        self, chain: PanelChain, panel: Panel, rows: Rows, multiples: Any, gradient: bool
    ) -> Array:
        """Return the log density of what is not integrated out, but for the own sites' prior."""
        paths, jointly = chain.paths(panel), self.integrated in ("all", "shared")

        def one(member: Member, own: Chain, logs: Array, shared: bool = False) -> Array:
            params = own.params
            system = _prior_only(member.given(paths), params)
            if jointly:
                return targets.log_engine_prior(params, system, logs)
            if self.integrated == "own" and not shared:
                return targets.collapsed(params, system, logs, gradient)
            system = system.with_data(weights=0 * system.data.weights) if shared else system
            return targets.non_centred((params,), (system,), (logs,))

        series = zip(panel.cohorts, chain.series, multiples.series, strict=True)
        density = sum((jax.vmap(one)(*each).sum() for each in series), jnp.zeros(()))
        for each in zip(panel.shared, chain.shared, multiples.shared, strict=True):
            density += one(*each, shared=True)
        if not jointly:
            return density
        joint, log_prior = joint_of(chain, panel, rows, multiples, self.integrated == "all")
        return density + log_prior + targets.log_evidence(joint.model(), gradient)

    def _redraw_own(
        self, key: Array, chain: PanelChain, panel: Panel, multiples: Any
    ) -> PanelChain:
        """Draw each series' states and initial values, given the shared paths."""
        paths = chain.paths(panel)

        def one(each: tuple[Array, Member, Chain, Array]) -> Parameters:
            key, member, (params, *_), logs = each
            model = targets.from_present(params, at_parameters(member.given(paths), params), logs)
            change, states = moves.draw_linear(key, model)
            moved = with_change(params, np.arange(len(change)), change)._replace(states=states)
            return choose(
                jnp.isfinite(change).all() & jnp.isfinite(states[-1]).all(), moved, params
            )

        every = _keys(key, panel).series, panel.cohorts, chain.series, multiples.series
        for number, each in enumerate(zip(*every, strict=True)):
            chain = chain.with_series(number, lax.map(one, each))
        return chain

    def __call__(
        self,
        key: Array,
        chain: PanelChain,
        free: Array,
        block: moves.Block,
        model: Any,
        rates: Array,
    ) -> tuple[PanelChain, Array, moves.Block]:
        """Move the point, and draw again what was integrated out. `model` is `PanelNumbers`."""
        for_slabs, for_drivers, for_move, for_states = jax.random.split(key, 4)
        first = model.at(free)[0]
        multiples, drivers = _multiples(for_slabs, chain, first), _keys(for_drivers, first)
        point, apart = self.point(free, chain, first, model.units)

        def held(member: Member, own: Chain, key: Array) -> tuple:
            return moves.drivers_of(key, own.params, at_parameters(member.system, own.params))

        def follow(member: Member, own: Chain, drivers: Any) -> Chain:
            params = targets.following(own.params, member.system)
            if self.rebuild:
                params = moves.driven(params, at_parameters(member.system, params), *drivers)
            return own._replace(params=params)

        drivers = _each(first, chain, held, drivers) if self.rebuild else drivers

        def at(point: Array) -> tuple[Array, PanelChain, Panel, Array]:
            free, rest = apart(point)
            panel, log_prior = model.at(free)
            moved = _each(panel, chain, _at_coordinates, model.units, rest) if rest else chain
            log_prior += beta.logpdf(rates, *pool_priors(panel, len(rates)).T).sum()
            return free, _each(panel, moved, follow, drivers), panel, log_prior

        def score(point: Array) -> Array:
            _, moved, panel, log_prior = at(point)
            gradient = isinstance(block.tuning, Metric)
            return log_prior + self._log_posterior(moved, panel, model.rows, multiples, gradient)

        now = jax.tree.map(lambda leaf: leaf[0], chain.series[0].adaptation)
        point, block = moves.explore(for_move, score, point, block, now)
        free, chain, panel, _ = at(point)
        if self.integrated in ("all", "shared"):
            own = self.integrated == "all"
            joint = joint_of(chain, panel, model.rows, multiples, own)[0]
            chain = _redraw(for_states, chain, joint, own)
        elif self.integrated == "own":
            chain = self._redraw_own(for_states, chain, panel, multiples)
        return chain, free, moves.learn_block(block, point, now)
