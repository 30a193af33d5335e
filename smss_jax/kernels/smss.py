"""The whole sampler, as one kernel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from smss_jax._jax import Values
from smss_jax.kernels.base import State, Sweep
from smss_jax.kernels.chain import Update
from smss_jax.kernels.default_steps import check_complete, default_steps
from smss_jax.kernels.step import Step, compose
from smss_jax.kernels.steps.auxiliary_mixture import AuxiliaryMixture
from smss_jax.kernels.steps.noise_hierarchy import NoiseHierarchy
from smss_jax.kernels.with_nuts import Shared, WithNUTS
from smss_jax.ssm import Layout
from smss_jax.tracing.reader import TracedModel


class SMSS(Sweep):
    """Run the stochastic model specification search as a kernel of `numpyro.infer.MCMC`.

    Args:
        model: A NumPyro model whose observed site is linear in components, up to its link. Its
            other continuous sites are sampled by NUTS, in turn with ours.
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
    ) -> State | Shared:
        """Trace the model and make the first state."""
        if GIBBS_SITES_KWARG in (model_kwargs or {}):
            return super().init(rng_key, num_warmup, init_params, model_args, model_kwargs)
        traced = self.trace(model_args, model_kwargs)
        return self.begin(traced, rng_key, num_warmup, init_params or {}, model_args, model_kwargs)

    def begin(
        self,
        traced: TracedModel,
        key: Array,
        num_warmup: int,
        values: Mapping[str, Values],
        args: tuple,
        kwargs: Mapping | None,
    ) -> State | Shared:
        """Make the first state of a traced model, with NUTS for the model's own sites."""
        state = self.start(traced, key, num_warmup, values)
        if not traced.user_sites:
            return state
        self._with_nuts = WithNUTS(self, traced)
        return self._with_nuts.init(state, num_warmup, values, args, kwargs)

    def sample(self, state: Any, model_args: tuple, model_kwargs: Mapping | None) -> Any:
        """Advance one chain, or several, by one sweep."""
        if isinstance(state, Shared):
            return self._with_nuts.sample(state, model_args, model_kwargs)
        return super().sample(state, model_args, model_kwargs)

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        """Return the updates of a sweep, from the given or the default steps, if complete."""
        steps = self.steps
        if steps is None:
            steps = default_steps(layout, self.collapsed)
        elif layout.user_sites and layout.noise_law.learns_rate:
            # Other kernels integrate C0 out, so it must be drawn before any step uses it.
            steps = [NoiseHierarchy(), *steps]
        check_complete(steps, layout)
        chosen = next((s for s in steps if isinstance(s, AuxiliaryMixture)), AuxiliaryMixture())
        steps = [step for step in steps if not isinstance(step, AuxiliaryMixture)]
        return compose(steps, layout, chosen.laplace, chosen.correct)
