"""The sweep of a panel as NumPyro's `MCMC` runs it, with the sites as the model has them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.util import is_prng_key

from smss_jax._jax import Values, is_traced
from smss_jax._jax.closures import Closure, eagerly
from smss_jax.kernels.panel.outputs import panel_sites, renamed
from smss_jax.kernels.panel.plan import panel_plan
from smss_jax.kernels.panel.sweep import PanelNumbers, PanelState, begin, next_panel_state
from smss_jax.ssm import Layout
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.panel.traced import NOTHING
from smss_jax.tracing.recording import Call


class _Origin(NamedTuple):
    """Where a series or a shared component is found in a state, and what its sites are called."""

    number: int
    position: int | None
    layout: Layout
    pools: tuple[int, ...]
    places: tuple[tuple[str, tuple[str, int]], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Model:
    """All that a state needs of the model, which is traced only at the start."""

    numbers: PanelNumbers
    own_values: Closure | None
    origins: tuple[_Origin, ...] = field(metadata={"static": True})
    data: int = field(metadata={"static": True})
    """A hash of the model's arguments."""


class PanelMCMCState(NamedTuple):
    """The state that `MCMC` carries for a model of several series."""

    z: dict[str, Array]
    accept_prob: Array
    correction_rate: Array
    diverging: Array
    rng_key: Array
    sweep: PanelState
    model: _Model


def _hashed(call: Call) -> int:
    """Return a hash of the arguments of a call, which must be known."""
    if is_traced(call.args, dict(call.kwargs)):
        raise ValueError(
            "A model of several series needs arguments that are known when it is traced. Leave "
            "jit_model_args=False, and do not map MCMC over data."
        )
    arrays = map(np.asarray, jax.tree.leaves((call.args, dict(call.kwargs))))
    return hash(tuple(repr(x.tolist()) if x.dtype == object else x.tobytes() for x in arrays))


def _with_sites(sweep: PanelState, model: _Model) -> PanelMCMCState:
    """Return the state of a chain, with the sites of a plate's members stacked again."""
    every, z = panel_sites(sweep, model.numbers), dict[str, Any]()
    panel, members = model.numbers.at(sweep.free)[0], dict[str, dict[int, Array]]()
    paths = set()
    for number, position, layout, pools, places in model.origins:
        sites = every[number]
        values = sites.parameters | sites.contributions | sites.states
        values = renamed(values, (*panel.cohorts, *panel.shared)[number].layout, layout)
        values = values if position is None else {k: v[position] for k, v in values.items()}
        values |= {name: sweep.rates[k] for name, k in zip(layout.pools, pools, strict=True)}
        paths |= {part.name for part in layout.parts}
        for name, (site, member) in places:
            if name in values:
                members.setdefault(site, {})[member] = values.pop(name)
        z |= {name: value for name, value in values.items() if not name.startswith(NOTHING)}
    for site, own in members.items():
        z[site] = jnp.stack([own[member] for member in range(len(own))], int(site in paths))
    block = sweep.block
    if model.own_values and block:
        # A chain that warm-up has left with no density must not pass for one that has converged.
        lost = ~block.sound & ~sweep.chain.series[0].adaptation.warming_up[0]
        z |= {k: jnp.where(lost, np.nan, v) for k, v in model.own_values(sweep.free).items()}
    rate = jnp.concatenate([own.diagnostics.acceptance for own in sweep.chain.series]).mean()
    diverging = jnp.asarray(block.diverging if block else False)
    return PanelMCMCState(z, rate, sweep.correction_rate, diverging, sweep.rng_key, sweep, model)


def first_state(
    call: Call, key: Values, num_warmup: int, collapsed: bool, associative: bool
) -> PanelMCMCState:
    """Trace a model of several series, and return the first state of one chain or of several."""
    data = _hashed(call)
    with eagerly():
        traced = trace_panel(call)
        plan = panel_plan(traced, collapsed, associative)
        sweep, numbers = begin(traced, plan, None, num_warmup)
    members = [*map(traced.member, range(len(traced.series))), *traced.panel.shared]
    places = [*traced.places, *((len(plan.series) + k, None) for k in range(len(plan.shared)))]
    origins = tuple(
        _Origin(*place, piece.traced.layout, tuple(own.pools.tolist()), tuple(piece.places.items()))
        for place, piece, own in zip(places, (*traced.series, *traced.shared), members, strict=True)
    )
    model = _Model(numbers, traced.own.values if traced.own else None, origins, data)

    @jax.jit
    def one(key: Array, sweep: PanelState, model: _Model) -> PanelMCMCState:
        return _with_sites(sweep._replace(rng_key=key), model)

    return (one if is_prng_key(key) else jax.vmap(one, (0, None, None)))(key, sweep, model)


@jax.jit
def _next(state: PanelMCMCState) -> PanelMCMCState:
    """Advance one chain by one sweep."""
    sweep = next_panel_state(state.sweep._replace(rng_key=state.rng_key), state.model.numbers)
    return _with_sites(sweep, state.model)


def next_state(state: PanelMCMCState, call: Call) -> PanelMCMCState:
    """Advance one chain, or several, by one sweep."""
    if _hashed(call) != state.model.data:
        raise ValueError(
            "The state to continue from belongs to other data. Set post_warmup_state to None."
        )
    return (_next if is_prng_key(state.rng_key) else jax.vmap(_next))(state)
