"""Run a model of several series with its components skipped, and their contributions given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import Values, as_float
from smss_jax.model.components.general import DECLARATION
from smss_jax.model.components.loading import loading
from smss_jax.model.components.plates import OFFER, Alone, Invocation
from smss_jax.tracing.recording import TRACING_LOCK, Call, Declared, Record, Recorder, record_model


class Run(NamedTuple):
    """What one run of a model said. The record has its own sites, and no component."""

    record: Record
    invocations: dict[str, Invocation]

    @property
    def latent(self) -> dict[str, Values]:
        """The values of the sites that have no data."""
        return {name: site.value for name, site in self.record.sites.items() if not site.given}


class Sketch(NamedTuple):
    """What all members of a component have in common."""

    declared: Declared
    """The first member."""
    size: int | None
    """The number of members in its plate; None outside one."""
    is_loading: bool
    held: dict[str, Values]
    """The values on which the model conditions its sites, by what follows its name in theirs."""

    @property
    def length(self) -> int:
        return len(self.declared.definition.matrices.design)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its contribution."""
        return (self.length,) if self.size is None else (self.length, self.size)

    @property
    def volatility(self) -> bool:
        return self.declared.definition.volatility


def _wrapped(name: str) -> ValueError:
    """Return the error for a component that a handler has changed."""
    return ValueError(
        f"The component '{name}' is substituted or blocked, or lies inside a mask or scale. Make "
        "components outside such handlers, and wrap only the observed sites."
    )


class _Skipper(Recorder):
    """A recorder that notes each component's arguments, and sketches those that it has not met."""

    def __init__(
        self, values: Mapping[str, Values], seed: int | None, sketches: dict[str, Sketch]
    ) -> None:
        super().__init__(values, seed)
        self.sketches, self.invocations = sketches, dict[str, Invocation]()
        self.offered: Invocation | None = None
        self.announced: list[dict] | None = None

    def choose(self, msg: dict, time: Any = None) -> Values:
        name, fn = msg["name"], msg["fn"]
        if name in self.values or self.is_imputed(name):
            return jnp.asarray(super().choose(msg, time))
        if fn.support.is_discrete:
            raise ValueError(
                f"The site '{name}' is discrete and has no data, which a model of several series "
                "cannot have. Pass obs=, or sum it out."
            )
        if self.seed is None:
            return super().choose(msg, time)
        transform, shape = biject_to(fn.support), fn.shape(msg["kwargs"].get("sample_shape", ()))
        return transform(self.rng.uniform(-1, 1, transform.inverse_shape(shape)))

    def process_message(self, msg: dict) -> None:
        if self.announced is not None and msg["type"] == "sample":
            self.announced.append(dict(msg))
            msg["value"] = 0.0
        elif msg["type"] == OFFER:
            self.offered, msg["value"] = msg["invocation"], True
        elif msg["type"] == DECLARATION:
            raise ValueError("A component is hidden by a handler that blocks it. Remove that.")
        elif msg["type"] == "deterministic" and self.offered:
            invocation, self.offered, name = self.offered, None, msg["name"]
            if name in self.invocations or name in self.names:
                raise ValueError(f"The model has two sites called '{name}'. Rename one.")
            if msg["value"] is not None:
                raise _wrapped(name)
            self.invocations[name] = invocation
            if name not in self.sketches:
                self.sketches[name] = self._sketch(name, invocation)
            sketch = self.sketches[name]
            # A model may write `mean += ...`, which would change an array of NumPy in place.
            neutral = np.full(sketch.shape, 1.0 * sketch.volatility)
            msg["value"] = jnp.asarray(self.values.get(name, neutral))
        else:
            super().process_message(msg)

    def _sketch(self, name: str, invocation: Invocation) -> Sketch:
        """Run a component's first member, and see what the model's handlers do to its sites."""
        own, held = invocation.arguments["name"], {}
        with Alone():
            record = record_model(Call(invocation.function, (), invocation.of_member(0)), {}, None)
        for site in record.all_sites.values():
            self.announced = announced = list[dict]()
            numpyro.sample(site.name, dist.Normal(np.zeros(site.fn.shape())).to_event())
            self.announced = None
            for msg in announced:
                if msg["scale"] is not None or isinstance(msg["fn"], dist.MaskedDistribution):
                    raise _wrapped(name)
                if msg["value"] is not None:
                    value = np.broadcast_to(as_float(msg["value"]), msg["fn"].shape())
                    held[site.name.removeprefix(own)] = value
        size = invocation.plate and invocation.plate.size
        is_loading = invocation.function is vars(loading)["__wrapped__"]
        return Sketch(record.components[own], size, is_loading, held)


class Runner:
    """A model whose components have been sketched."""

    def __init__(self, call: Call) -> None:
        self.call, self.sketches = call, dict[str, Sketch]()

    def __call__(self, values: Mapping[str, Values], seed: int | None = None) -> Run:
        """Run the model at `values` of its contributions and its sites, as `record_model` does."""
        skipper, call = _Skipper(values, seed, self.sketches), self.call
        with TRACING_LOCK, skipper, numpyro.validation_enabled(False), np.errstate(all="ignore"):
            call.model(*call.args, **call.kwargs)
        return Run(skipper.record, skipper.invocations)
