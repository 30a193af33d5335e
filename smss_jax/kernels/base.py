"""The shell that makes a sequence of pure steps a NumPyro `MCMCKernel`."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from smss_jax._jax import Values
from smss_jax._jax.devices import on_device
from smss_jax._jax.programs import Program
from smss_jax.kernels.chain import Chain, Update, first_chain
from smss_jax.kernels.state import State, Systems, next_state, state_of
from smss_jax.kernels.sweep import Plan
from smss_jax.ssm import Layout
from smss_jax.ssm.sites import with_sites
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.reader import TracedModel, trace_model
from smss_jax.tracing.recording import Call, SeveralSeries, record_model


def _with_sites(chains: Sequence[Chain], systems: Systems, values: Mapping) -> tuple[Chain, ...]:
    """Set the parameters of each chain from the values of some sites."""
    pairs = zip(chains, systems, strict=True)
    return tuple(c._replace(params=with_sites(c.params, system, values)) for c, system in pairs)


_first_state = Program(state_of)


class Sweep(MCMCKernel):
    """A kernel that applies steps to a model. It holds static data only."""

    sample_field = "z"
    default_fields = ("z", "accept_prob", "correction_rate")
    associative_scan = False

    def __init__(self, model: Callable | None) -> None:
        self.model = model
        # Of the traced model only these are kept, since a kernel must be able to be pickled.
        self._layouts: tuple[Layout, ...] | None = None
        self._has_deterministic = False

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        """Return the steps of one sweep of this model."""
        raise NotImplementedError

    def repeats(self, layout: Layout) -> bool:
        """Return whether a sweep runs its steps several times if warm-up finds them slow."""
        return False

    @property
    def draws_dynamics(self) -> bool:
        """Whether a step draws the unknown parameters of components' dynamics."""
        return False

    def _call(self, args: tuple, kwargs: Mapping | None) -> tuple[Call, dict[str, Values]]:
        """Return a call of the model, and the values of the sites of a `Gibbs`'s other kernels."""
        if self.model is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a model to run on its own: use {name}(model).")
        kwargs = dict(kwargs or {})
        given = kwargs.pop(GIBBS_SITES_KWARG, {})
        return Call(self.model, args, kwargs), given

    def trace(
        self, model_args: tuple, model_kwargs: Mapping | None, written: bool = False
    ) -> TracedModel:
        """Trace and check the model. If `written`, the engine takes over its normal sites."""
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            warnings.warn(
                "The sampler is running in float32, which is too coarse for a Kalman filter. Call "
                "numpyro.enable_x64() at the start of the program.",
                stacklevel=2,
            )
        call, given = self._call(model_args, model_kwargs)
        traced = trace_model(call, given, self.draws_dynamics, written=written)
        self._layouts, self._has_deterministic = traced.layouts, bool(traced.record.deterministic)
        return traced

    def plan(self, traced: TracedModel) -> Plan:
        """Return the plan of a sweep of the engine's steps."""
        updates = tuple(map(self.updates, traced.layouts))
        return Plan(traced.layouts, updates, self.repeats(traced.layout), self.associative_scan)

    def start(
        self,
        traced: TracedModel,
        key: Array,
        num_warmup: int,
        values: Mapping[str, Values],
        build: Callable[[Array, tuple[Chain, ...], Mapping[str, Values]], State] | None = None,
    ) -> State:
        """Make the first state: at `values`, and otherwise in the unrestricted model.

        `build` makes it from a key, the chains and the values, if there is more to it than those.
        """
        systems, record = traced.systems, traced.record
        known = {*record.components, *record.all_sites, *record.deterministic}
        if unknown := sorted(set(values) - known):
            raise ValueError(f"init_params has sites that the model lacks: {unknown}.")
        chains = [first_chain(system, num_warmup) for system in systems]

        def one(key: Array, values: Mapping[str, Values]) -> State:
            started = tuple(
                Chain(params, adaptation._replace(started=params.included))
                for params, adaptation, _ in _with_sites(chains, systems, values)
            )
            if build:
                return build(key, started, values)
            return _first_state(self.plan(traced), key, started, systems)

        return (one if is_prng_key(key) else jax.vmap(one))(key, values)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Values] | None,
        model_args: tuple,
        model_kwargs: Mapping | None,
    ) -> Any:
        """Trace the model and make the first state. `init_params` are on the sites' own scales."""
        traced = self.trace(model_args, model_kwargs)
        _, given = self._call(model_args, model_kwargs)
        if loose := [k for k in (*traced.user_sites, *traced.record.imputed) if k not in given]:
            raise ValueError(
                f"{type(self).__name__} cannot sample the sites {loose}. Give them to another "
                "kernel with numpyro.infer.Gibbs, or condition on them."
            )
        return self.start(traced, rng_key, num_warmup, init_params or {})

    def _check_continued(self, state: State) -> None:
        """Refuse a state that another model has left."""
        if self._layouts not in (None, state.plan.layouts):
            raise ValueError(
                "The state to continue from belongs to a model of another shape. Set "
                "post_warmup_state to None."
            )

    def _systems(self, state: State, args: tuple, kwargs: Mapping | None) -> Systems:
        """Return the model's systems at these arguments.

        Known arguments give constants, so the model leaves no trace in the compiled sweep.
        """
        self._check_continued(state)
        with jax.ensure_compile_time_eval(), on_device():
            return tuple(extract(each, *self._call(args, kwargs)) for each in state.plan.layouts)

    def sample(self, state: Any, model_args: tuple, model_kwargs: Mapping | None) -> Any:
        """Advance one chain, or several, by one sweep."""
        advance = next_state if is_prng_key(state.rng_key) else jax.vmap(next_state, (0, None))
        return advance(state, self._systems(state, model_args, model_kwargs))

    def refresh(self, state: State, model_args: tuple, model_kwargs: Mapping | None) -> State:
        """Rebuild the states that sites do not store, after another kernel has moved."""
        systems = self._systems(state, model_args, model_kwargs)
        chains = _with_sites(state.chains, systems, state.z)
        return state_of(state.plan, state.rng_key, chains, systems)

    def wrap_model(self, wrapper: Callable) -> Self:
        """Return the same kernel on a wrapped model."""
        kernel = copy.copy(self)
        kernel.model, kernel._layouts = wrapper(self.model), None
        return kernel

    def get_constrain_fn(self, model_args: tuple, model_kwargs: Mapping | None) -> Callable:
        """Return the identity, since the state holds the sites on their own supports."""
        return identity

    def postprocess_fn(self, model_args: tuple, model_kwargs: Mapping | None) -> Callable:
        """Return a function that adds the model's own deterministic sites to a draw."""
        if not self._has_deterministic:
            return identity
        return partial(_with_deterministic, *self._call(model_args, model_kwargs))

    def get_diagnostics_str(self, state: State) -> str:
        """Return the acceptance rate as text, for the progress bar."""
        return f"acceptance {state.accept_prob:.2f}"


def _with_deterministic(call: Call, given: Mapping[str, Values], z: dict) -> dict[str, Any]:
    """Run the model at a draw, and add its deterministic sites to that."""
    try:
        return z | record_model(call, {**given, **z}).deterministic
    except SeveralSeries:
        # Components in a plate run as under any other kernel.
        sites = handlers.trace(handlers.substitute(call.model, z)).get_trace(
            *call.args, **call.kwargs
        )
        return {k: x["value"] for k, x in sites.items() if x["type"] == "deterministic"} | z
