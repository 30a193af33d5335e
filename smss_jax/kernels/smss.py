"""The whole sampler, as one kernel."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.util import is_prng_key

from smss_jax._jax import Values, is_traced
from smss_jax._jax.devices import committed_device, device_of, devices_for, on_device
from smss_jax.kernels.base import Sweep
from smss_jax.kernels.chain import Chain, Update
from smss_jax.kernels.default_steps import check_complete, default_steps
from smss_jax.kernels.own_sites.sweep import (
    first_own_state,
    model_of,
    next_own_state,
    own_plan,
    own_start,
)
from smss_jax.kernels.panel import mcmc
from smss_jax.kernels.state import State, Systems, next_state
from smss_jax.kernels.step import Step, compose
from smss_jax.kernels.steps.auxiliary_mixture import AuxiliaryMixture
from smss_jax.kernels.steps.noise_hierarchy import NoiseHierarchy
from smss_jax.ssm import Layout
from smss_jax.tracing.conditional import Conditional
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import SeveralSeries


def advance(state: State, model: Systems | Conditional) -> State:
    """Advance one chain by one sweep, given what `SMSS.begin` returned with its first state."""
    return next_own_state(state, model) if state.plan.own else next_state(state, model)


class SMSS(Sweep):
    """Run the stochastic model specification search as a kernel of `numpyro.infer.MCMC`.

    A few chains run on the CPU, and hundreds of vectorised ones on a GPU if there is one. A device
    that you choose, with `jax.default_device` or by putting the data or the key on it, is obeyed.

    Args:
        model: A NumPyro model whose observed site is linear, up to its link, in components or in
            normal sites of its own. Its other continuous sites are drawn with those integrated out.
            It may observe several series; their shared components' signs are then left as drawn.
        collapsed: Draw indicators and scales with the states integrated out. False gives the
            published sampler, which has the same posterior and mixes far more slowly. Models
            with a `Fractional` prior always use that one.
        steps: Steps from `smss.kernels` to apply in place of those chosen for the model.
        associative_scan: Filter and smooth all times at once. The draws are the same, but for
            rounding. It is meant for long series on a GPU, and is slower on a CPU.

    Examples:
        >>> numpyro.enable_x64()
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> kernel = smss.SMSS(model)
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), np.log(smss.example("uk-coal").to_numpy()))
        >>> mcmc.get_samples()["level_varies"].shape
        (50,)
    """

    def __init__(
        self,
        model: Callable,
        *,
        collapsed: bool = True,
        steps: Sequence[Step | type[Step]] | None = None,
        associative_scan: bool = False,
    ) -> None:
        super().__init__(model)
        self.collapsed, self.associative_scan = collapsed, bool(associative_scan)
        self.steps: list[Step] | None = None
        if steps is not None:
            given: Sequence[Any] = steps
            self.steps = [step() if isinstance(step, type) else step for step in given]
            if not all(isinstance(step, Step) for step in self.steps):
                raise TypeError("steps must be kernels from smss.kernels, such as FFBS().")

    def repeats(self, layout: Layout) -> bool:
        default = self.steps is None and self.collapsed and not layout.fractional
        return default and layout.family.corrected

    @property
    def draws_dynamics(self) -> bool:
        return self.collapsed if self.steps is None else any(s.draws_dynamics for s in self.steps)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Values] | None,
        model_args: tuple,
        model_kwargs: Mapping | None,
    ) -> Any:
        """Trace the model and make the first state, on the device where its chains run soonest."""
        given = rng_key, num_warmup, init_params, model_args, model_kwargs
        if GIBBS_SITES_KWARG in (model_kwargs or {}):
            return super().init(*given)
        # Under `pmap` or `jit`, or with arrays put on a device, the caller has chosen.
        if is_traced(given) or committed_device(given):
            return self._first_state(*given)
        with on_device():
            state = self._first_state(*given)
        # `MCMC` knows nothing of devices, but JAX runs its loop where the state has been put.
        device = devices_for(1 if is_prng_key(rng_key) else len(rng_key))[0]
        return state if device == device_of() else jax.device_put(state, device)

    def _first_state(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Values] | None,
        model_args: tuple,
        model_kwargs: Mapping | None,
    ) -> Any:
        """Make the first state of a model that no other kernel shares."""
        try:
            traced = self.trace(model_args, model_kwargs, written=True)
        except SeveralSeries:
            if init_params or self.steps is not None:
                raise ValueError(
                    "A model of several series chooses its own start and steps. Leave out "
                    "init_params and steps."
                ) from None
            call, self._has_deterministic = self._call(model_args, model_kwargs)[0], True
            return mcmc.first_state(
                call, rng_key, num_warmup, self.collapsed, self.associative_scan
            )
        for note in traced.notes:
            warnings.warn(note, stacklevel=2)
        return self.begin(traced, rng_key, num_warmup, init_params or {})[0]

    def begin(
        self, traced: TracedModel, key: Array, num_warmup: int, values: Mapping[str, Values]
    ) -> tuple[State, Systems | Conditional]:
        """Make the first state of a traced model. Return with it what `advance` takes."""
        if not traced.has_own_sites:
            return self.start(traced, key, num_warmup, values), traced.systems
        plan = replace(self.plan(traced), own=own_plan(traced, self.collapsed))
        model = model_of(plan, traced.call)

        def build(key: Array, chains: tuple[Chain, ...], values: Mapping[str, Values]) -> State:
            return first_own_state(plan, key, chains, own_start(traced, values), model)

        return self.start(traced, key, num_warmup, values, build), model

    def sample(self, state: Any, model_args: tuple, model_kwargs: Mapping | None) -> Any:
        """Advance one chain, or several, by one sweep."""
        if isinstance(state, mcmc.PanelMCMCState):
            return mcmc.next_state(state, self._call(model_args, model_kwargs)[0])
        if not state.plan.own:
            return super().sample(state, model_args, model_kwargs)
        self._check_continued(state)
        with on_device():
            model = model_of(state.plan, self._call(model_args, model_kwargs)[0])
        one = is_prng_key(state.rng_key)
        return (advance if one else jax.vmap(advance, (0, None)))(state, model)

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        """Return the updates of a sweep, from the given or the default steps, if complete."""
        steps = self.steps
        if steps is None and layout.parts == (layout.written,):
            return ()  # The moves of the model's own sites draw all that there is.
        if steps is None:
            steps = default_steps(layout, self.collapsed)
        elif layout.user_sites and layout.noise_law.learns_rate:
            # The moves of other sites integrate C0 out, so it is drawn before any step uses it.
            steps = [NoiseHierarchy(), *steps]
        check_complete(steps, layout)
        chosen = next((s for s in steps if isinstance(s, AuxiliaryMixture)), AuxiliaryMixture())
        steps = [step for step in steps if not isinstance(step, AuxiliaryMixture)]
        return compose(steps, layout, chosen.laplace, chosen.correct)
