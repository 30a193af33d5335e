"""Find the largest set of a model's normal sites in which its predictor is linear.

All are tried at first. Whenever an operation is not linear, the sites that it blames are left to
the other moves, and the rest are tried again.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values
from smss_jax._jax.closures import Closure
from smss_jax.model.components.matrices import Matrices
from smss_jax.model.distributions import Shape, unwrap
from smss_jax.tracing import choices
from smss_jax.tracing.outcome import read_predictor
from smss_jax.tracing.probing import Prober, facts_of
from smss_jax.tracing.recording import Call, Record, record_model
from smss_jax.tracing.written.forms import Form, TooDense, Unrecognised, form_of, positions
from smss_jax.tracing.written.interpreter import NOT_LINEAR, TOO_DENSE, Interpreter
from smss_jax.tracing.written.normal_sites import NormalSites
from smss_jax.tracing.written.outline import Outline, outline
from smss_jax.tracing.written.realisation import Realisation, realise

_SMALL, _ALL_SMALL = 16, 64
"""A site of up to so many elements is made coefficients, unless such sites have more in all."""


class Recognised(NamedTuple):
    """The outcome of the search for linear sites."""

    call: Call
    """The call with its `NormalSites`, if there are any."""
    reasons: dict[str, str]
    """For each normal site that is not among them, the end of a sentence that says why."""


def _examples(shapes: Mapping[str, Shape]) -> list[jax.ShapeDtypeStruct]:
    """Return the types of arrays of floats with these shapes."""
    return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes.values()]


def _places(form: Realisation, count: int) -> np.ndarray:
    """Return the `NormalSites.places` of so many standard normals."""
    numbered, places = np.append(form.coefficients, form.innovations), np.full(count, -1)
    places[numbered[numbered >= 0]] = np.flatnonzero(numbered >= 0)
    places[places < 0] = len(numbered) + np.arange((places < 0).sum())
    return places


class _Attempt:
    """The model as a function of the standard normals behind the sites that have these `shapes`."""

    def __init__(self, call: Call, model: Outline, shapes: dict[str, Shape]) -> None:
        assert model.outcome
        self.call, self.model, self.outcome, self.shapes = call, model, model.outcome, shapes
        self.others = {name: shape for name, shape in model.latent.items() if name not in shapes}
        # A component's contribution is linear too, and must stay so whatever multiplies it.
        self.linear = shapes | model.additive
        self.owners: list[str] = []

    def run(self, others: list, normals: Mapping[str, Values], paths: Mapping) -> Record:
        """Run the model at values of the other sites, at standard normals and at contributions."""
        own = {name: choices.standard(normals.get(name)) for name in self.shapes}
        given = dict(zip(self.others, others, strict=True))
        return record_model(self.call, given | own | dict(paths))

    def densities(self, others: list, volatilities: list, linear: list) -> list:
        """Return the predictor, and then all other arrays on which the joint density depends."""
        named = dict(zip(self.linear, linear, strict=True))
        paths = {name: named[name] for name in self.model.additive}
        paths |= zip(self.model.volatilities, volatilities, strict=True)
        record = self.run(others, named, paths)
        site = record.sites[self.outcome.site]
        fn, facts = unwrap(site.fn).fn, facts_of(replace(record, sites={site.name: site}))
        eta = fn.probs if self.model.by_probability else self.outcome.family.predictor(fn)
        del facts[site.name, "loc"]
        rest = [v for k, v in record.sites.items() if k != site.name and k not in self.shapes]
        self.owners = [*(name for name, _ in facts), *(each.name for each in rest)]
        arrays = [*facts.values(), *(each.log_density() for each in rest)]
        return [jnp.broadcast_to(eta, (self.model.length,)), *arrays]

    def realised(self, densities: Closure, given: list) -> tuple[Interpreter, Realisation]:
        """Follow the model, and return the state space form; or raise `Unrecognised`."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        interpreter = Interpreter({**sizes, **dict.fromkeys(self.model.additive, math.inf)})
        network, length = interpreter.network, self.model.length
        forms = [
            form_of(network.add(np.zeros(shape, int)), frozenset([name]))
            for name, shape in self.linear.items()
        ]
        eta, *rest = interpreter.run(densities, [*given, *forms])
        for owner, each in zip(self.owners, rest, strict=True):
            if isinstance(each, Form) and (own := each.sites.intersection(self.shapes)):
                raise Unrecognised(own, f"also shapes the distribution of '{owner}'")
        entering = eta.sites if isinstance(eta, Form) else frozenset[str]()
        if entering.isdisjoint(self.shapes):
            raise Unrecognised(frozenset(self.shapes), "does not enter the predictor linearly")
        if eta.through != "logistic" * self.model.by_probability:
            raise Unrecognised(eta.sites, NOT_LINEAR)
        if self.model.additive and entering.isdisjoint(self.model.additive):
            raise Unrecognised(frozenset(self.shapes), "does not enter the components' predictor")
        counts = np.array(list(sizes.values()))
        small = counts <= min(_SMALL, length // 4)
        small &= counts[small].sum() <= _ALL_SMALL
        try:
            return interpreter, realise(network, eta.terms, length, small.repeat(counts))
        except TooDense:
            raise interpreter.largest(eta.sites, TOO_DENSE) from None

    def design(self, others: list, columns: np.ndarray) -> Values:
        """Return the predictor's derivatives by the standard normals at these positions."""
        if not len(columns):
            return np.zeros((self.model.length, 0))
        sources, first = {}, 0
        for name, shape in self.shapes.items():
            own = first + positions(shape)
            if (chosen := np.isin(own, columns)).any():
                sources[name] = np.where(chosen, np.searchsorted(columns, own), len(columns))
            first += own.size

        def predictor(coefficients: Values) -> Values:
            normals = {k: jnp.append(coefficients, 0)[own] for k, own in sources.items()}
            return jnp.asarray(read_predictor(self.outcome, self.run(others, normals, {})))

        offset, design = jax.linearize(predictor, jnp.zeros(len(columns)))
        found = jax.vmap(design, out_axes=1)(jnp.eye(len(columns)))
        # A rate of zero, as with no exposure, has no derivative.
        logged = self.outcome.family.link == "log"
        return jnp.where((offset == -np.inf)[:, None], 0, found) if logged else found

    def normal_sites(self) -> NormalSites:
        """Return the sites with their state space form; or raise `Unrecognised`."""
        others, volatilities = _examples(self.others), _examples(self.model.volatilities)
        densities = Closure.of(self.densities, others, volatilities, _examples(self.linear))
        forms: list[Realisation] = []

        def matrices(others: list, volatilities: list) -> Matrices:
            interpreter, form = self.realised(densities, [*others, *volatilities])
            forms.append(form)
            loadings, transition, shocks = (interpreter.factors.weights(*x) for x in form[2:])
            if not (count := loadings.shape[1]):
                transition = shocks = np.zeros((0, 0))
            start, scale_map = np.zeros((count, 0)), np.ones((count, min(count, 1)))
            design = self.design(others, form.coefficients)
            return Matrices(design, loadings, transition, shocks, start, scale_map)

        closure, (form,) = Closure.of(matrices, others, volatilities), forms
        if any(closure.used[len(others) :]):
            raise Unrecognised(frozenset(self.shapes), "depends on the volatility")
        graph = replace(closure.graph, inputs=closure.graph.inputs[: len(others)])
        closure = replace(closure, graph=graph)
        pattern = Matrices(*(np.ones(each.shape) for each in jax.eval_shape(closure, others)))
        if pattern.loadings.size:
            moves, shocks = form.transition.numbers, form.shocks.numbers
            pattern = pattern._replace(transition=moves, shocks=shocks)
        places = _places(form, sum(map(math.prod, self.shapes.values())))
        sites = tuple(self.shapes.items())
        return NormalSites(sites, self.outcome, tuple(self.others), closure, pattern, places)


def recognise(call: Call, among: Collection[str] | None = None) -> Recognised:
    """Hand the engine as many normal sites as it can take; or as many of those `among` some."""
    model, reasons = outline(call), dict[str, str]()
    call = call._replace(compiled=model.loops)
    shapes = {k: shape for k, shape in model.normal.items() if among is None or k in among}
    if shapes and model.additive and model.observed > 1:
        # A model of several series is refused here, before the costly search.
        Prober(call, seed=0).reached()
    if model.outcome and model.outcome.family.link == "softmax":
        return Recognised(call, dict.fromkeys(shapes, "enters the logits of categories"))
    while shapes and model.outcome:
        try:
            normal = _Attempt(call, model, shapes).normal_sites()
            return Recognised(call._replace(normal=normal), reasons)
        except Unrecognised as fault:
            # What the components alone spoil is for the probes to explain.
            blamed = fault.sites.intersection(shapes) or set(shapes)
            reasons |= dict.fromkeys(sorted(blamed), fault.reason)
            shapes = {name: shape for name, shape in shapes.items() if name not in blamed}
    return Recognised(call, reasons)
