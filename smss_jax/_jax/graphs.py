"""A traced function as a flat list of operations, kept apart from the numbers that it closed over.

JAX compiles a Python closure anew whenever it is made anew, as a model is for each data set. Two
graphs that make the same operations on arrays of the same shapes are equal, and so share a program.
"""

import hashlib
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from smss_jax._jax.cached import cached_property

_CALLS = ("jit", "pjit", "closed_call", "core_call")
_COMMON = (0, 1, -1, 0.5, 2, np.inf, -np.inf)
"""Numbers that stay in the graph, since the compiler can simplify with them."""


class Operation(NamedTuple):
    """One primitive. Its inputs and outputs are the numbers of slots, which hold arrays."""

    primitive: Any
    params: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    types: tuple[jax.ShapeDtypeStruct, ...]
    """Those of the outputs."""
    body: "Graph | None" = None
    """The step of a scan, whose first `params["carried"]` inputs and outputs are its carry."""

    @property
    def name(self) -> str:
        return "constant" if self.primitive is None else self.primitive.name

    @property
    def reads(self) -> set[int]:
        """Its inputs, and the slots outside a scan that its step uses."""
        return set(self.inputs) | (self.body.free if self.body else set())

    def apply(self, arguments: Sequence[Any], slots: Mapping[int, Any] = {}) -> list[Any]:
        """Compute the outputs. The step of a scan may read other `slots`."""
        if self.primitive is None:
            return [self.params["value"]]
        if (body := self.body) is None:
            found = self.primitive.bind(*arguments, **self.primitive.get_bind_params(self.params))
            return list(found) if self.primitive.multiple_results else [found]
        count, length, reverse = (self.params[key] for key in ("carried", "length", "reverse"))

        def step(carry: list, row: list) -> tuple[list, list]:
            found = body.run([*carry, *row], slots)
            return found[:count], found[count:]

        carry, rows = list(arguments[:count]), list(arguments[count:])
        return [*itertools.chain(*lax.scan(step, carry, rows, length, reverse))]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Operations in the order in which they run."""

    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    @cached_property
    def free(self) -> set[int]:
        """The slots that it reads but does not fill."""
        filled = {*self.inputs, *(slot for each in self.operations for slot in each.outputs)}
        return set(self.outputs).union(*(each.reads for each in self.operations)) - filled

    def run(self, inputs: Sequence[Any], free: Mapping[int, Any]) -> list[Any]:
        """Compute the outputs from the inputs and the values of the free slots."""
        slots = {**free, **dict(zip(self.inputs, inputs, strict=True))}
        for each in self.operations:
            found = each.apply([slots[slot] for slot in each.inputs], slots)
            slots.update(zip(each.outputs, found, strict=True))
        return [slots[slot] for slot in self.outputs]

    def computing(self, outputs: Collection[int]) -> "Graph":
        """Return the part of the graph that these slots need."""
        needed, kept = set(outputs), []
        for each in reversed(self.operations):
            if needed.intersection(each.outputs):
                needed |= each.reads
                kept.append(each)
        return Graph(self.inputs, tuple(reversed(kept)), tuple(outputs))

    @cached_property
    def working(self) -> "Graph":
        """The graph without the outputs that are free slots."""
        return self.computing([slot for slot in self.outputs if slot not in self.free])

    def spread(self, marks: Mapping[int, frozenset]) -> dict[int, frozenset]:
        """Give each slot the marks of all the slots from which it is computed."""
        found = dict(marks)
        for each in self.operations:
            own = frozenset().union(*(found.get(slot, ()) for slot in each.reads))
            found.update(dict.fromkeys(each.outputs, own))
        return found

    def _text(self) -> str:
        lines = [
            (each.name, [*_described(each.params)], each.inputs, each.outputs, each.body)
            for each in self.operations
        ]
        return repr((self.inputs, lines, self.outputs))

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self._text().encode()).hexdigest()

    @cached_property
    def is_portable(self) -> bool:
        """Whether its digest means the same in another process. That of a callback would not."""
        bodies = (each.body for each in self.operations if each.body)
        return all(x.is_portable for x in bodies) and not re.search(" at 0x|callback", self._text())

    def __repr__(self) -> str:
        return f"Graph({self._digest})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and other._digest == self._digest


def _described(value: Any) -> Iterator[Any]:
    """Yield all that tells one parameter of an operation from another."""
    if isinstance(value, Mapping):
        # A custom derivative is a new object each time, and does not change the function.
        for key in sorted(set(value) - {"jvp_jaxpr_fun"}):
            yield key
            yield from _described(value[key])
    elif isinstance(value, tuple | list):
        yield [[*_described(each)] for each in value]
    elif isinstance(value, np.ndarray | jax.Array) and not jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.extended
    ):
        yield value.shape, value.dtype, np.asarray(value).tobytes()
    elif hasattr(value, "eqns"):
        yield str(value)
        # The text leaves out the arrays that an inner function closed over.
        yield from _described(list(getattr(value, "consts", ())))
        for each in value.eqns:
            yield from _described([x.val for x in each.invars if isinstance(x, Literal)])
            yield from _described(each.params)
    else:
        yield repr(value)


class _Reader:
    """Turns JAX's nested programs into operations, and sets their numbers aside."""

    def __init__(self) -> None:
        self.slots, self.numbers = itertools.count(), dict[int, Any]()

    def number(self, value: Any, kind: Any, operations: list[Operation]) -> int:
        """Return a new slot for a value that is known to the traced function."""
        slot = next(self.slots)
        if not isinstance(value, jax.Array):
            value = np.asarray(value, kind.dtype)
            if not value.ndim and (value.dtype.kind != "f" or value in _COMMON):
                operations.append(Operation(None, {"value": value}, (), (slot,), (kind,)))
                return slot
        self.numbers[slot] = value
        return slot

    def read(self, closed: Any, inputs: Sequence[int], operations: list[Operation]) -> list[int]:
        """Add the operations of a program to a list, and return the slots of its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for name, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[name] = self.number(value, name.aval, operations)

        def slot(atom: Any) -> int:
            literal = isinstance(atom, Literal)
            return self.number(atom.val, atom.aval, operations) if literal else slots[atom]

        for each in jaxpr.eqns:
            own = tuple(map(slot, each.invars))
            if each.primitive.name in _CALLS:
                inner = each.params.get("jaxpr") or each.params["call_jaxpr"]
                slots.update(zip(each.outvars, self.read(inner, own, operations), strict=True))
                continue
            outputs = tuple(next(self.slots) for _ in each.outvars)
            types = tuple(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in each.outvars)
            operation = Operation(each.primitive, each.params, own, outputs, types)
            operations.append(self.scan(operation, each) if operation.name == "scan" else operation)
            slots.update(zip(each.outvars, outputs, strict=True))
        return [slot(atom) for atom in jaxpr.outvars]

    def scan(self, operation: Operation, equation: Any) -> Operation:
        """Open up a scan. Shapes tell its operands apart, since JAX's own record of them varies."""
        inner = equation.params["jaxpr"]
        jaxpr = getattr(inner, "jaxpr", inner)
        pairs = (jaxpr.invars, equation.invars), (jaxpr.outvars, equation.outvars)
        if any(len(inside) != len(outside) for inside, outside in pairs):
            return operation
        whole, carried = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True)) for pair in pairs
        )
        shared, own = operation.inputs[: whole - carried], operation.inputs[whole - carried :]
        inputs, operations = tuple(next(self.slots) for _ in own), list[Operation]()
        outputs = self.read(inner, (*shared, *inputs), operations)
        params = {key: equation.params[key] for key in ("length", "reverse")}
        body = Graph(inputs, tuple(operations), tuple(outputs))
        return operation._replace(params=params | {"carried": carried}, inputs=own, body=body)


class _Closed(NamedTuple):
    """A program with its constants, in the form that `_Reader.read` takes."""

    jaxpr: Any
    consts: tuple = ()


def graph_of(closed: Any) -> tuple[Graph, dict[int, Any]]:
    """Return the graph of what `jax.make_jaxpr` made, and the values of its free slots."""
    reader, operations = _Reader(), list[Operation]()
    jaxpr = getattr(closed, "jaxpr", closed)
    pruned = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    inputs = tuple(next(reader.slots) for _ in jaxpr.invars)
    outputs = reader.read(_Closed(pruned, tuple(closed.consts)), inputs, operations)
    graph = Graph(inputs, tuple(operations), ()).computing(outputs)
    return graph, {slot: reader.numbers[slot] for slot in sorted(graph.free)}
