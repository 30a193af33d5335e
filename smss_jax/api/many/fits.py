"""The fits of one batch of series: each on its scale, and with breaks or without."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax.devices import Device
from smss_jax.api.auto import with_any_breaks
from smss_jax.api.many.plans import Plan
from smss_jax.api.many.templates import Template
from smss_jax.forecasting.many import Ahead
from smss_jax.inference.many import Posterior, many_have_events, sample_many
from smss_jax.inference.scales import Scales
from smss_jax.posterior.diagnosis import Diagnosis
from smss_jax.runtime.running import chain_keys
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.noise_profile import NoiseSizes
from smss_jax.specification.request import Request


class Members(NamedTuple):
    """Series that share a plan. Each array has a first axis of series."""

    plan: Plan
    positions: np.ndarray
    """Their places in the user's input."""
    seeds: np.ndarray
    values: np.ndarray
    """On their grid, in the user's units."""

    def at(self, rows: np.ndarray | slice) -> "Members":
        """Return some of them."""
        return Members(self.plan, self.positions[rows], self.seeds[rows], self.values[rows])


class BatchFit(NamedTuple):
    """One fit of some series of a batch. Arrays have an entry for every row of the batch."""

    request: Request[SearchArguments]
    posterior: Posterior
    diagnosis: Diagnosis


class Batch:
    """Series whose systems have one shape, in rows that are filled up to a fixed number.

    Args:
        members: The series, of one plan unless the batch is `mixed`.
        size: The number of rows.
        device: Where to run.
        mixed: Whether each row has all arrays to itself, and does not share its template's.

    Attributes:
        lost: The rows for which a step has failed. They are left to a single search.
        keys: With the axes (row, key, 2): those of the chains, and then that of the forecast.
        scales: Those on which the rows are fitted.
        noise: Each row's multiples of sigma, on its scale.
    """

    def __init__(self, members: Sequence[Members], size: int, device: Device, mixed: bool) -> None:
        self._members, self.device, self._mixed = members, device, mixed
        self._edges = np.cumsum([0, *(len(each.positions) for each in members)])
        self.plan, self.lost = members[0].plan, np.zeros(size, bool)
        count = self.plan.task.request.options.num_chains + 1
        keys = [chain_keys(seed, count) for each in members for seed in each.seeds.tolist()]
        self.keys = self._filled(np.array(keys))
        scales = [each.plan.scales(each.values) for each in members]
        noise = (
            each.plan.template.noise_sizes(scale.applied(each.values))
            for each, scale in zip(members, scales, strict=True)
        )
        self.scales: Scales = jax.tree.map(lambda *x: self._filled(np.concatenate(x)), *scales)
        self.noise: NoiseSizes = jax.tree.map(lambda *x: self._filled(np.concatenate(x)), *noise)

    def _filled(self, rows: np.ndarray) -> np.ndarray:
        """Fill an array of the real rows up to the batch's size."""
        return rows[np.arange(len(self.lost)).clip(max=len(rows) - 1)]

    def parts(self, which: np.ndarray) -> Iterator[tuple[Members, np.ndarray]]:
        """Yield for each plan its members among the rows `which`, and their rows."""
        for members, first, stop in zip(self._members, self._edges, self._edges[1:], strict=False):
            if len(rows := np.flatnonzero(which[first:stop])):
                yield members.at(rows), first + rows

    def _stacked(
        self,
        request: Request[SearchArguments],
        which: np.ndarray,
        make: Callable[[Template, np.ndarray, np.ndarray], Any],
    ) -> Any:
        """Join what each template makes of its series' values and noise. Other rows get copies."""
        trees, sizes = [], []
        for members, rows in self.parts(which):
            template = members.plan.template_for(request)
            values = self.scales.at(rows).applied(members.values)
            trees.append(make(template, values, self.noise.by_time[rows]))
            sizes.append(len(rows))
        shared = set() if self._mixed else set(map(id, jax.tree.leaves(template.system)))
        sources = (which.cumsum() - 1).clip(0)

        def joined(*leaves: np.ndarray) -> np.ndarray:
            if id(leaves[0]) in shared:
                return leaves[0]
            # A template's array has one row, however many series it stands for.
            held = np.array([len(leaf) for leaf in leaves])
            rows = np.repeat(np.arange(held.sum()), np.repeat(sizes // held, held))
            return np.concatenate(leaves)[rows[sources]]

        return jax.tree.map(joined, *trees)

    def fit(self, request: Request[SearchArguments], which: np.ndarray) -> BatchFit:
        """Sample the rows `which`, with the options and any breaks of a request."""
        systems = self._stacked(request, which, Template.systems)
        lengths = np.repeat([each.values.shape[1] for each in self._members], np.diff(self._edges))
        # The other rows hold copies, and so need the lengths of their originals.
        origins = self._filled(lengths)[which][(which.cumsum() - 1).clip(0)]
        options, template = request.options, self.plan.template_for(request)
        keys, which = self.keys[:, : options.num_chains], which & ~self.lost
        sampled = sample_many(
            systems, origins, keys, options, self.device, which, template.error_of
        )
        self.lost |= which & sampled.failed
        return BatchFit(request, sampled.posterior, sampled.diagnosis)

    def has_events(self, fit: BatchFit, which: np.ndarray) -> np.ndarray:
        """Say which fits without breaks fail the check for them."""
        events = self._stacked(
            fit.request, which, lambda template, values, _: template.events_to_check(values)
        )
        return many_have_events(fit.posterior, events, self.device, which & ~self.lost)

    def ahead(self, fit: BatchFit, which: np.ndarray) -> Ahead:
        """Return what the forecasts of the rows `which` need beyond their fit."""
        return self._stacked(fit.request, which, lambda template, _, noise: template.ahead(noise))

    def run(self) -> list[tuple[np.ndarray, BatchFit, bool]]:
        """Make all fits, and return those that the rows end with as `with_any_breaks` does."""
        request, which = self.plan.task.request, np.arange(len(self.lost)) < self._edges[-1]
        if self.plan.weighs_breaks:
            return with_any_breaks(self.fit, self.has_events, request, which)
        return [(which, self.fit(request, which), False)]
