"""Paths of states and components that are drawn when they are first needed.

A method that integrates the states out has only parameters. Given those, each draw's paths take one
simulation smoother. Summaries use a few hundred draws, and `idata` or a file has them all.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from smss_jax._jax.batches import in_batches
from smss_jax._jax.cached import cached_property
from smss_jax._jax.devices import computing
from smss_jax.inference.labelling import Samples
from smss_jax.inference.model import Model
from smss_jax.kernels.steps.ffbs import state_move
from smss_jax.posterior.draws import PathDraws, Thinned, sample_shape
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.padding import padded_system
from smss_jax.ssm.sites import path_sites, with_sites
from smss_jax.ssm.starting import first_guess

_SUMMARY_DRAWS = 1000
"""The ends of a 95% band from so many draws are off by about 2% of its width."""

_QUICK_SUMMARY_DRAWS = 400
"""Their number in a run that stops at a precision."""


def _draw_paths(shared: tuple[Parameters, StateSpace], key: Array, sites: dict) -> tuple:
    """Draw the states given the other sites, and return the paths that follow from them."""
    params = with_sites(*shared, sites)
    system = at_parameters(shared[1], params)
    params = state_move("fast")(key, params, system)
    paths, effects = path_sites(params, system)
    parts = (part for part in system.layout.parts if part.start_site)
    return paths | {part.start_site: params.states[0, part.states.at] for part in parts}, effects


@dataclass(eq=False, repr=False)
class _Smoother:
    """The paths at every `stride`-th draw. A draw gets the same paths at any stride."""

    system: StateSpace
    parameters: dict[str, np.ndarray]
    seed: int
    stride: int
    names: list[str]
    """The paths to keep. Those of the linear predictor have a slash before their key."""

    @cached_property
    def drawn(self) -> dict[str, np.ndarray]:
        """The paths by name, with the axes (chain, draw, time, ...)."""
        (chains, count), length = sample_shape(self.parameters), self.system.layout.length
        chain, draw = np.indices((chains, count))[..., :: self.stride].reshape(2, -1)
        streams = np.random.default_rng([self.seed, 1]).integers(2**32, size=chains)
        keys = np.column_stack([streams[chain], draw]).astype(np.uint32)
        with computing():
            system = padded_system(self.system)
            shared = jax.device_put((first_guess(system).params, system))

        def inputs(rows: np.ndarray) -> tuple:
            own = {k: values[chain[rows], draw[rows]] for k, values in self.parameters.items()}
            return keys[rows], own

        def pick(outcome: tuple) -> dict[str, np.ndarray]:
            every = outcome[0] | {f"/{name}": values for name, values in outcome[1].items()}
            return {name: np.asarray(every[name])[:, :length] for name in self.names}

        # A batch of draws takes a few megabytes.
        batch = int(np.clip(2**20 // system.matrices.loadings.size, 1, 50))
        found = in_batches(_draw_paths, shared, inputs, len(keys), pick, batch)
        if broken := [name for name, values in found.items() if not np.isfinite(values).all()]:
            raise FloatingPointError(f"The paths of {broken} are not finite: the model explodes.")
        return {k: values.reshape(chains, -1, *values.shape[1:]) for k, values in found.items()}


class _View(Mapping):
    """Paths whose names are known, and whose values are drawn when one is first looked up."""

    def __init__(self, paths: _Smoother, names: list[str], prefix: str = "") -> None:
        self._paths, self._names, self._prefix = paths, names, prefix

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(name)
        return self._paths.drawn[self._prefix + name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def with_lazy_paths(
    model: Model, strides: list[int], parameters: dict, stats: dict, ends: dict
) -> Samples:
    """Complete the draws of a normal model's parameters with paths at the memory's `strides`."""
    system, options = model.traced.system, model.request.options
    components = sorted(part.name for part in system.layout.parts)
    states = sorted(part.states_site for part in system.layout.parts if part.states_site)
    effects = ["seasonal", "signal"]
    first = [*components, *(f"/{name}" for name in effects)]
    if starts := [part.start_site for part in system.layout.parts if part.start_site]:
        # Each is the beginning of its draw's path.
        parameters = parameters | _Smoother(system, parameters, options.seed, 1, starts).drawn

    def paths(stride: int, states_stride: int, together: bool) -> PathDraws:
        given = system, dict(parameters), options.seed
        one = _Smoother(*given, stride, first + states * together)
        other = one if together else _Smoother(*given, states_stride, states)
        return PathDraws(
            Thinned(_View(one, components), stride),
            _View(one, effects, "/"),
            Thinned(_View(other, states), states_stride),
        )

    whole = paths(strides[1], strides[2], strides[1] == strides[2])
    wanted = _SUMMARY_DRAWS if options.precision is None else _QUICK_SUMMARY_DRAWS
    # Of any two thinnings, one must divide the other.
    low, high = sorted(strides[1:])
    most = math.prod(sample_shape(parameters)) // wanted
    stride = most // high * high or max(
        (k for k in range(low, most + 1, low) if high % k == 0), default=low
    )
    # The model's own deterministic sites are computed at once, and need all paths.
    if stride == low or model.traced.record.deterministic:
        return Samples(parameters, stats, ends, *whole)
    few = paths(max(stride, strides[1]), max(stride, strides[2]), False)
    return Samples(parameters, stats, ends, *few, whole)
