"""Functions that are passed to compiled code as data, so that they compile once for a shape."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax

from smss_jax._jax.arrays import is_traced
from smss_jax._jax.graphs import Graph, graph_of
from smss_jax._jax.loops import is_tracing
from smss_jax._jax.programs import Program
from smss_jax._jax.trees import folded, unfolded


def eagerly() -> AbstractContextManager:
    """Return a context in which known values give known results, even while JAX traces."""
    # Where nothing is being traced, JAX's context would only make it compile inner loops anew.
    return jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext()


@partial(Program, static=1)
def _run(graph: Graph, inputs: list, numbers: dict[int, Any]) -> list:
    """Run a graph as one program."""
    return graph.run(inputs, numbers)


def _computed(graph: Graph, numbers: dict[int, Any]) -> dict[int, Any]:
    """Compute the outputs of a graph that has no inputs; at once, if they are known."""
    if not (graph := graph.working).outputs:
        return numbers
    own = {slot: numbers[slot] for slot in graph.free}
    if is_traced(own):
        return numbers | dict(zip(graph.outputs, graph.run([], own), strict=True))
    with eagerly():
        found = _run(graph, [], own)
    return numbers | dict(zip(graph.outputs, jax.device_get(found), strict=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A traced function. What does not depend on its arguments is computed already."""

    graph: Graph = field(metadata={"static": True})
    returned: Any = field(metadata={"static": True})
    """The structure of its result."""
    numbers: dict[int, Any]

    @classmethod
    def of(cls, function: Callable, *examples: Any) -> "Closure":
        """Trace a function for arguments with the shapes of these."""
        # A program that is kept on disk needs the fields of a distribution in a fixed order.
        ordered = jax.make_jaxpr(lambda *given: unfolded(function(*given)), return_shape=True)
        closed, shapes = ordered(*examples)
        graph, numbers = graph_of(closed)
        # Values that an enclosing trace has yet to find must not spoil those that are known.
        unknown = [slot for slot, value in numbers.items() if is_traced(value)]
        marks = graph.spread(dict.fromkeys([*graph.inputs, *unknown], frozenset([True])))
        moving = (each for each in graph.operations if marks[each.outputs[0]] or not each.primitive)
        rest = Graph(graph.inputs, tuple(moving), ()).computing(graph.outputs)
        numbers = _computed(Graph((), graph.operations, tuple(sorted(rest.free))), numbers)
        return cls(rest, jax.tree.structure(shapes), {k: numbers[k] for k in sorted(rest.free)})

    def __call__(self, *arguments: Any) -> Any:
        inputs, graph = jax.tree.leaves(arguments), self.graph.working
        found = _run(graph, inputs, self.numbers) if graph.outputs else []
        slots = self.numbers | dict(zip(graph.outputs, found, strict=True))
        return folded(jax.tree.unflatten(self.returned, [slots[k] for k in self.graph.outputs]))

    @property
    def used(self) -> list[bool]:
        """Whether the result depends on each array among the arguments."""
        read = set(self.graph.outputs).union(*(each.reads for each in self.graph.operations))
        return [slot in read for slot in self.graph.inputs]


def as_numpy(tree: Any) -> Any:
    """Make known arrays NumPy's. While JAX traces, a comparison of its own would be unknown."""
    return jax.tree.map(lambda x: x if is_traced(x) else jax.device_get(x), tree)


def run_compiled(function: Callable[[], Any]) -> Any:
    """Call a function as one program. Whatever it returns beside JAX's arrays is left as it is."""
    kept: list[Any] = []

    def arrays() -> list:
        leaves, tree = jax.tree.flatten(function())
        kept.extend([[None if is_traced(leaf) else leaf for leaf in leaves], tree])
        return [leaf for leaf in leaves if is_traced(leaf)]

    found = iter(Closure.of(arrays)())
    return jax.tree.unflatten(kept[1], [next(found) if x is None else x for x in kept[0]])
