"""Run a model once at chosen values and note all that it says."""

import contextlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from smss_jax._jax import Values, is_traced
from smss_jax.model.components.general import DECLARATION, Definition
from smss_jax.model.parameters import PARAMETER
from smss_jax.model.priors.coefficients import ROLE
from smss_jax.model.priors.noise import noise_prior

TRACING_LOCK = threading.RLock()
"""Whatever runs a model holds this lock, since all threads share NumPyro's handler stack."""


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]


class Site(NamedTuple):
    """A sample site."""

    name: str
    fn: dist.Distribution
    value: Values
    given: bool
    """Whether the model itself fixes the value, by `obs`, `condition` or `substitute`."""
    scaled: bool
    plated: bool
    parameter: str | None
    """Its name among the parameters of the next component, if it is one of them."""


class Declared(NamedTuple):
    """A component, with its sites by role."""

    definition: Definition
    sites: dict[str, Site]
    overridden: bool
    """Whether the model substitutes a value for its contribution."""
    parameters: list[str]
    """The sites that it made for the parameters of its `Recipe` and for its settings."""


@dataclass
class Record:
    """What one run of a model said."""

    components: dict[str, Declared] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    """Sample sites that are no part of a component."""
    deterministic: dict[str, Values] = field(default_factory=dict)
    """Deterministic sites other than components."""
    dims: dict[str, list[str]] = field(default_factory=dict)
    """The axes of those two kinds of site, where they are named."""

    @property
    def all_sites(self) -> dict[str, Site]:
        """Every sample site, those of the components included."""
        parts = (site for each in self.components.values() for site in each.sites.values())
        return self.sites | {site.name: site for site in parts}

    @property
    def additive(self) -> list[str]:
        """The components of the predictor."""
        return [name for name, each in self.components.items() if not each.definition.volatility]


def _plausible(fn: dist.Distribution, rng: np.random.Generator, ours: bool) -> Values:
    """Return a typical value of a site, without sampling if it is likely to be the engine's."""
    shape = fn.shape()
    if noise_prior(fn) or type(fn) is dist.Beta:
        return np.asarray(rng.uniform(0.3, 0.9, shape))
    if fn.support.is_discrete:
        return fn.sample(jax.random.key(rng.integers(2**31)))
    transform = biject_to(fn.support)
    free = rng.uniform(-0.5, 0.5, transform.inverse_shape(shape))
    if not ours:
        with contextlib.suppress(NotImplementedError):
            draws = transform.inv(fn.sample(jax.random.key(rng.integers(2**31)), (3,)))
            value = transform(jnp.median(draws, axis=0))
            # A vague prior can give a draw at the very edge of its support.
            if is_traced(value) or np.all((np.abs(value) > 1e-100) & (np.abs(value) < 1e100)):
                return value
    return transform(free)


class _Recorder(Messenger):
    """A handler that gives each site a value and notes it in a `Record`."""

    def __init__(self, values: Mapping[str, Values], seed: int) -> None:
        super().__init__()
        self.values, self.rng = values, np.random.default_rng(seed)
        self.record = Record()
        self.pending: dict[str, Site] = {}
        self.parameters: list[str] = []
        self.declared: tuple[Definition, dict[str, Site]] | None = None

    def process_message(self, msg: dict) -> None:
        if msg["type"] == DECLARATION:
            self.declared, self.pending, msg["value"] = (msg["definition"], self.pending), {}, True
        if msg["type"] not in ("sample", "deterministic"):
            return
        name, record = msg["name"], self.record
        if name in record.components or name in record.sites or name in record.deterministic:
            raise ValueError(f"The model has two sites called '{name}'. Rename one.")
        role = msg.get("infer", {}).get(ROLE)
        if msg["type"] == "deterministic" and self.declared:
            definition = self.declared[0]
            neutral = np.full(len(definition.matrices.design), 1.0 * definition.volatility)
            overridden = msg["value"] is not None
            record.components[name] = Declared(*self.declared, overridden, self.parameters)
            msg["value"], self.declared, self.parameters = self.values.get(name, neutral), None, []
            return
        frames = sorted(msg["cond_indep_stack"], key=lambda frame: frame.dim)
        if role is None:
            event_dims = msg.get("infer", {}).get("event_dims", [])
            record.dims[name] = [frame.name for frame in frames] + list(event_dims)
        if msg["type"] == "deterministic" and self.pending:
            raise ValueError(f"The component '{name}' is blocked. Remove the handler.")
        if msg["type"] == "deterministic":
            record.deterministic[name] = msg["value"]
            return
        given = msg["value"] is not None
        if not given and role:
            msg["value"] = np.ones(msg["fn"].shape())
        elif not given:
            known, ours = name in self.values, PARAMETER in msg["infer"]
            msg["value"] = self.values[name] if known else _plausible(msg["fn"], self.rng, ours)
        scaled, parameter = msg["scale"] is not None, msg["infer"].get(PARAMETER)
        site = Site(name, msg["fn"], msg["value"], given, scaled, bool(frames), parameter)
        if parameter:
            self.parameters.append(name)
        (self.pending if role else record.sites)[role or name] = site


def record_model(call: Call, values: Mapping[str, Values], seed: int = 0) -> Record:
    """Run a model with `values` for its components' contributions and its other latent sites.

    Contributions that are left out are zero, and other sites take a value that `seed` picks.
    """
    recorder = _Recorder(values, seed)
    with TRACING_LOCK, recorder, numpyro.validation_enabled(False), np.errstate(all="ignore"):
        call.model(*call.args, **call.kwargs)
    return recorder.record
