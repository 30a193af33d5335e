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

from smss_jax._jax import Values, is_traced, namespace
from smss_jax._jax.closures import as_numpy, run_compiled
from smss_jax.model.components.general import DECLARATION, Definition
from smss_jax.model.components.plates import OFFER
from smss_jax.model.distributions import within_bounds
from smss_jax.model.parameters import PARAMETER
from smss_jax.model.priors.coefficients import ROLE
from smss_jax.model.priors.noise import noise_prior
from smss_jax.tracing import choices
from smss_jax.tracing.scans import CHOSEN, open_scan

TRACING_LOCK = threading.RLock()
"""Whatever runs a model holds this lock, since all threads share NumPyro's handler stack."""


class SeveralSeries(ValueError):
    """A model observes several series, and was given to code that reads one."""

    @classmethod
    def because(cls, cause: str) -> "SeveralSeries":
        """Return the error with its cause and its remedy."""
        return cls(
            f"{cause}, so this is a model of several series. smss.fit and smss.SMSS sample such "
            "models; here, give a model of one series, with a row for each time of its components."
        )


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    normal: Any = None
    """The `NormalSites` that the engine has taken over, if any."""
    compiled: bool = False
    """Whether it is run as one program. JAX would compile a loop in it anew for each run."""


class Site(NamedTuple):
    """A sample site."""

    name: str
    fn: dist.Distribution
    value: Values
    given: bool
    """Whether the model itself fixes the value, by `obs`, `condition` or `substitute`."""
    weight: Values = None
    """What a `scale` handler or a subsample multiplies its log density by."""
    plated: bool = False
    parameter: str | None = None
    """Its name among the parameters of the next component, if it is one of them."""

    @property
    def scaled(self) -> bool:
        return self.weight is not None

    def log_density(self) -> Values:
        """Return what the site adds to the model's log density."""
        value = namespace(self.value).asarray(self.value)
        return jnp.sum(self.fn.log_prob(value) * (self.weight if self.scaled else 1))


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
    normal: dict[str, Site] = field(default_factory=dict)
    """The model's own normal sites that the engine has taken over."""
    imputed: dict[str, Site] = field(default_factory=dict)
    """The site that `obs_mask` makes for the missing values."""

    @property
    def all_sites(self) -> dict[str, Site]:
        """Every sample site that the model makes, those of the components included."""
        made = (each for each in self.components.values() if not each.definition.written)
        parts = {site.name: site for each in made for site in each.sites.values()}
        return self.sites | self.normal | self.imputed | parts

    @property
    def additive(self) -> list[str]:
        """The components that the model adds to the predictor."""
        definitions = {name: each.definition for name, each in self.components.items()}
        return [k for k, each in definitions.items() if not (each.volatility or each.written)]

    @property
    def volatilities(self) -> list[str]:
        """The components that are a standard deviation."""
        return [name for name, each in self.components.items() if each.definition.volatility]


def _plausible(fn: dist.Distribution, rng: np.random.Generator, ours: bool) -> Values:
    """Return a typical value of a site, without sampling if it is likely to be the engine's."""
    shape, noise = fn.shape(), noise_prior(fn)
    if (noise and noise[1].distribution is None) or type(fn) in (dist.Beta, dist.Gamma):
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
    return within_bounds(fn.support, free)


class Recorder(Messenger):
    """A handler that gives each site a value and notes it in a `Record`."""

    def __init__(self, values: Mapping[str, Values], seed: int | None) -> None:
        super().__init__()
        self.values, self.seed, self.rng = values, seed, np.random.default_rng(seed or 0)
        self.record, self.names = Record(), set[str]()
        self.pending: dict[str, Site] = {}
        self.parameters: list[str] = []
        self.declared: tuple[Definition, dict[str, Site]] | None = None

    def choose(self, msg: dict, time: Any = None) -> Values:
        """Return the value of a latent site; or its part at this `time`, if it is in a scan."""
        if shape := msg["kwargs"].get("sample_shape"):
            msg["fn"], msg["kwargs"] = msg["fn"].expand_by(shape), {"sample_shape": ()}
        name, fn = msg["name"], msg["fn"]
        if name in self.values:
            value = self.values[name]
            return (value if callable(value) else choices.given(value))(fn, time)
        if self.is_imputed(name):
            # Nothing else may use the missing values, and NaN shows it if anything does.
            return np.full(fn.shape(), np.nan)
        if self.seed is None and not fn.support.is_discrete:
            return choices.typical(fn, time)
        return _plausible(fn, self.rng, PARAMETER in msg["infer"])

    def is_imputed(self, name: str) -> bool:
        """Say whether a site is the second of the two that `obs_mask` makes."""
        return name.endswith("_unobserved") and name[:-10] + "observed" in self.names

    def process_message(self, msg: dict) -> None:
        if msg["type"] == OFFER and (plate := msg["invocation"].plate):
            name = msg["invocation"].arguments["name"]
            raise SeveralSeries.because(f"The component '{name}' lies in the plate '{plate.name}'")
        if msg["type"] == DECLARATION:
            self.declared, self.pending, msg["value"] = (msg["definition"], self.pending), {}, True
        if msg["type"] == "control_flow":
            open_scan(msg, self.choose, self.names)
        if msg["type"] not in ("sample", "deterministic"):
            return
        name, record = msg["name"], self.record
        if name in record.components or name in record.sites or name in record.deterministic:
            raise ValueError(f"The model has two sites called '{name}'. Rename one.")
        role = msg.get("infer", {}).get(ROLE)
        self.names.add(name)
        if msg["type"] == "deterministic" and self.declared:
            definition = self.declared[0]
            neutral = np.full(len(definition.matrices.design), 1.0 * definition.volatility)
            overridden = msg["value"] is not None
            record.components[name] = Declared(*self.declared, overridden, self.parameters)
            # A model may write `mean += ...`, which would change an array of NumPy in place.
            value = self.values.get(name, neutral)
            value = value.copy() if isinstance(value, np.ndarray) else value
            msg["value"], self.declared, self.parameters = value, None, []
            return
        frames = sorted(msg["cond_indep_stack"], key=lambda frame: frame.dim)
        if role is None:
            steps = [f"{name}_dim_0"] * bool(frames and msg.get("_control_flow_done"))
            event_dims = msg.get("infer", {}).get("event_dims", [])
            record.dims[name] = [*steps, *(frame.name for frame in frames), *event_dims]
        if msg["type"] == "deterministic" and self.pending:
            raise ValueError(f"The component '{name}' is blocked. Remove the handler.")
        if msg["type"] == "deterministic":
            record.deterministic[name] = msg["value"]
            return
        if msg["infer"].get(CHOSEN, name) != name:
            raise ValueError(
                f"The site '{name}' is renamed from outside its scan. Put the handler inside the "
                "scan's step."
            )
        given = msg["value"] is not None and CHOSEN not in msg["infer"]
        if msg["value"] is None:
            msg["value"] = np.ones(msg["fn"].shape()) if role else self.choose(msg)
        parameter = msg["infer"].get(PARAMETER)
        site = Site(name, msg["fn"], msg["value"], given, msg["scale"], bool(frames), parameter)
        if parameter:
            self.parameters.append(name)
        own = record.imputed if self.is_imputed(name) else record.sites
        (self.pending if role else own)[role or name] = site


def _run(call: Call, values: Mapping[str, Values], seed: int | None) -> Record:
    """Run a model under a recorder."""
    held = dict.fromkeys(call.normal.shapes, choices.standard(None)) if call.normal else {}
    recorder = Recorder(held | dict(values), seed)
    with TRACING_LOCK, recorder, numpyro.validation_enabled(False), np.errstate(all="ignore"):
        call.model(*call.args, **call.kwargs)
    return recorder.record


def _run_compiled(call: Call, values: Mapping[str, Values], seed: int | None) -> Record:
    """Run a model as one program. Its tables go through as lists, which keep their order."""

    values = as_numpy(dict(values))

    def tables() -> list[list]:
        return [list(table.items()) for table in vars(_run(call, values, seed)).values()]

    return Record(*map(dict, run_compiled(tables)))  # type: ignore[arg-type]


def record_model(call: Call, values: Mapping[str, Values], seed: int | None = 0) -> Record:
    """Run a model with `values` for its components' contributions and its other latent sites.

    A value may also be one of the `choices`. Contributions that are left out are zero, as are the
    standard normals of the sites that the engine has taken over. Other sites take a value that
    `seed` picks, or a `choices.typical` one if that is None.
    """
    compiled = call.compiled and not (
        is_traced(dict(values)) or any(map(callable, values.values()))
    )
    record = (_run_compiled if compiled else _run)(call, values, seed)
    if call.normal:
        record.normal = {
            k: record.sites.pop(k) for k in list(record.sites) if k in call.normal.shapes
        }
        record.components |= call.normal.declared(record)
    return record
