"""The shell that makes a sequence of pure steps a NumPyro `MCMCKernel`."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from smss_jax.kernels.chain import Chain, first_chain, parameter_sites, path_sites, with_sites
from smss_jax.modelling.arrays import Values
from smss_jax.modelling.problem import Layout, Problem
from smss_jax.modelling.reader import Reading, extract, read
from smss_jax.modelling.recording import Call, record_model
from smss_jax.modelling.unknowns import at_unknowns

Update = Callable[[Array, Chain, Problem], Chain]
"""A step: it leaves the posterior invariant on its own. Equal steps share compiled code."""


@jax.tree_util.register_static
class Plan(NamedTuple):
    """What `init` found out. As a static part of the state, a new one compiles anew."""

    layout: Layout
    updates: tuple[Update, ...]


class State(NamedTuple):
    """The state that `MCMC` carries."""

    z: dict[str, Array]
    """The latent sites, and the components' contributions."""
    effects: dict[str, Array]
    """The mean of the observed site, and its seasonal part."""
    accept_prob: Array
    chain: Chain
    plan: Plan
    rng_key: Array


def sweep(
    updates: tuple[Update, ...], key: Array, chain: Chain, problem: Problem
) -> tuple[Array, Chain]:
    """Apply each step once. Returns the next key too."""
    key, *keys = jax.random.split(key, len(updates) + 1)
    for update, own in zip(updates, keys, strict=True):
        chain = update(own, chain, at_unknowns(problem, chain.unknowns))
    return key, chain._replace(iteration=chain.iteration + (chain.iteration < chain.num_warmup))


def _state(plan: Plan, key: Array, chain: Chain, problem: Problem) -> State:
    held = {group.indicator for group in plan.layout.groups if group.held}
    paths, effects = path_sites(chain, at_unknowns(problem, chain.unknowns))
    sites = parameter_sites(chain, problem) | paths
    z = {name: value for name, value in sites.items() if name not in held}
    return State(z, effects, chain.acceptance, chain, plan, key)


_first_state = jax.jit(_state)


@jax.jit
def next_state(state: State, problem: Problem) -> State:
    """One sweep of one chain."""
    key, chain = sweep(state.plan.updates, state.rng_key, state.chain, problem)
    return _state(state.plan, key, chain, problem)


class Sweep(MCMCKernel):
    """A kernel that applies steps to a model. It holds static data only."""

    sample_field = "z"
    default_fields = ("z", "accept_prob")

    def __init__(self, model: Callable | None) -> None:
        self.model = model
        self._layout: Layout | None = None
        self._has_deterministic = False

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        """The steps of one sweep of this model."""
        raise NotImplementedError

    @property
    def draws_dynamics(self) -> bool:
        """Whether a step draws the unknown parameters of components' dynamics."""
        return False

    def _call(self, args: tuple, kwargs: Mapping | None) -> tuple[Call, dict[str, Values]]:
        """A call of the model, and the values of the sites that other kernels of a `Gibbs` own."""
        if self.model is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a model to run on its own: use {name}(model).")
        kwargs = dict(kwargs or {})
        given = kwargs.pop(GIBBS_SITES_KWARG, {})
        return Call(self.model, args, kwargs), given

    def read(self, model_args: tuple, model_kwargs: Mapping | None) -> Reading:
        """Read and check the model."""
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            warnings.warn(
                "The sampler is running in float32, which is too coarse for a Kalman filter. Call "
                "numpyro.enable_x64() at the start of the program.",
                stacklevel=2,
            )
        reading = read(*self._call(model_args, model_kwargs), self.draws_dynamics)
        self._layout = reading.problem.layout
        self._has_deterministic = bool(reading.record.deterministic)
        return reading

    def start(
        self, reading: Reading, key: Array, num_warmup: int, values: Mapping[str, Values]
    ) -> State:
        """The first state: at `values`, and otherwise in the unrestricted model."""
        problem, record = reading
        known = {*record.components, *record.sites, *record.deterministic}
        known |= {site.name for part in record.components.values() for site in part.sites.values()}
        if unknown := sorted(set(values) - known):
            raise ValueError(f"init_params has sites that the model lacks: {unknown}.")
        plan = Plan(problem.layout, self.updates(problem.layout))
        chain = first_chain(problem, num_warmup)

        def one(key: Array, values: Mapping[str, Values]) -> State:
            moved = with_sites(chain, problem, values)
            return _first_state(plan, key, moved._replace(started=moved.included), problem)

        return (one if is_prng_key(key) else jax.vmap(one))(key, values)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Values] | None,
        model_args: tuple,
        model_kwargs: Mapping | None,
    ) -> Any:
        """Read the model and make the first state. `init_params` are on the sites' own scales."""
        reading, given = (
            self.read(model_args, model_kwargs),
            self._call(model_args, model_kwargs)[1],
        )
        if loose := [name for name in reading.problem.layout.foreign if name not in given]:
            raise ValueError(
                f"{type(self).__name__} cannot sample the sites {loose}. Give them to another "
                "kernel with numpyro.infer.Gibbs, or condition on them."
            )
        return self.start(reading, rng_key, num_warmup, init_params or {})

    def _problem(self, state: State, args: tuple, kwargs: Mapping | None) -> Problem:
        """Known arguments give constants, so the model leaves no trace in the compiled sweep."""
        if self._layout not in (None, state.plan.layout):
            raise ValueError(
                "The state to continue from belongs to a model of another shape. Set "
                "post_warmup_state to None."
            )
        with jax.ensure_compile_time_eval():
            return extract(state.plan.layout, *self._call(args, kwargs))

    def sample(self, state: Any, model_args: tuple, model_kwargs: Mapping | None) -> Any:
        """One sweep, of one chain or of several."""
        advance = next_state if is_prng_key(state.rng_key) else jax.vmap(next_state, (0, None))
        return advance(state, self._problem(state, model_args, model_kwargs))

    def refresh(self, state: State, model_args: tuple, model_kwargs: Mapping | None) -> State:
        """Rebuild the states that sites do not store, after another kernel has moved."""
        problem = self._problem(state, model_args, model_kwargs)
        return _state(state.plan, state.rng_key, with_sites(state.chain, problem, state.z), problem)

    def wrap_model(self, wrapper: Callable) -> Self:
        """The same kernel on a wrapped model."""
        kernel = copy.copy(self)
        kernel.model, kernel._layout = wrapper(self.model), None
        return kernel

    def get_constrain_fn(self, model_args: tuple, model_kwargs: Mapping | None) -> Callable:
        """The sites are held on their own supports."""
        return identity

    def postprocess_fn(self, model_args: tuple, model_kwargs: Mapping | None) -> Callable:
        """Add the model's own deterministic sites to a draw."""
        if not self._has_deterministic:
            return identity
        return partial(_with_deterministic, *self._call(model_args, model_kwargs))

    def get_diagnostics_str(self, state: State) -> str:
        return f"acceptance {state.accept_prob:.2f}"


def _with_deterministic(call: Call, given: Mapping[str, Values], z: dict) -> dict[str, Any]:
    return z | record_model(call, {**given, **z}).deterministic


class Step(Sweep):
    """One Gibbs step.

    In `SMSS(model, steps=[...])` it needs no model. Given one, it runs alone under `MCMC`, and
    the sites that it does not draw stay at `init_params`.
    """

    def __init__(self, model: Callable | None = None) -> None:
        super().__init__(model)

    def draws(self, layout: Layout) -> set[str]:
        """The parts of this model that the step draws; none if it has nothing to do."""
        raise NotImplementedError

    @property
    def update(self) -> Update:
        """The step as a pure function."""
        raise NotImplementedError

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        return (self.update,) if self.draws(layout) else ()
