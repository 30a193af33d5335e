"""Get the posterior of a model of several series, by the sweep of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smss_jax._jax.cached import cached_property
from smss_jax._jax.devices import computing
from smss_jax.inference.labelling import draw_bytes
from smss_jax.inference.panel_labelling import label_panel
from smss_jax.kernels.panel.outputs import panel_sites
from smss_jax.kernels.panel.plan import panel_plan
from smss_jax.kernels.panel.sweep import PanelNumbers, PanelState, begin, next_panel_state
from smss_jax.posterior.convergence import largest_error
from smss_jax.posterior.panel import PanelDraws
from smss_jax.runtime.budget import check_draws, plan_strides
from smss_jax.runtime.running import (
    Outputs,
    Stopped,
    chain_keys,
    compiled_chains,
    run_chains,
    showing_compilation,
)
from smss_jax.specification.arguments import Arguments, PanelArguments
from smss_jax.specification.job import Job, series_index
from smss_jax.specification.own_panel import longer_call
from smss_jax.specification.panel_search import trace_search
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.storage.checkpoint import Checkpoint, digest_of
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.panel.traced import TracedPanel
from smss_jax.tracing.recording import TRACING_LOCK


class PanelModel:
    """A request of several series with its model, which is traced when it is first needed."""

    def __init__(self, request: Request[Arguments]) -> None:
        self.request = request

    def __reduce__(self) -> tuple:
        # A traced model holds closures, so it is made again.
        return type(self), (self.request,)

    def _traced(self, steps: int, future: Mapping[str, Any]) -> TracedPanel:
        """Trace the model, with so many further times."""
        request = self.request
        with TRACING_LOCK, computing():
            if isinstance(request.arguments, PanelArguments):
                return trace_search(request.narrowed(PanelArguments), steps, future)

            # A file that lacks the model says so here.
            call = request.job(Window()).call
            if steps:
                call = longer_call(call, self.traced, steps, future, request.calendar)
            return trace_panel(call)

    @cached_property
    def traced(self) -> TracedPanel:
        return self._traced(0, {})

    def longer(self, steps: int, future: Mapping[str, Any]) -> TracedPanel:
        """Return the model with gaps at `steps` further times of its shared components."""
        return self._traced(steps, future)

    def jobs(self, traced: TracedPanel) -> list[Job]:
        """Return the job of each series, and then that of each shared component."""
        return [
            piece.job or Job(piece.traced.call, series_index(piece.traced))
            for piece in (*traced.series, *traced.shared)
        ]


def keep(state: PanelState, numbers: PanelNumbers) -> Outputs:
    """Pick what is stored of a draw."""
    every = panel_sites(state, numbers)
    stats = {"correction_rate": state.correction_rate}
    if state.block:
        stats |= {"diverging": state.block.diverging, "sound": state.block.sound}
    sites = [each.parameters for each in every]
    return Outputs(
        (sites, [(each.stats, each.ends) for each in every], state.rates, state.free, stats),
        [(each.contributions, each.effects) for each in every],
        [each.states for each in every],
    )


def _is_precise(traced: TracedPanel, precision: float, sites: list[dict]) -> bool:
    """Say whether all inclusion probabilities have this Monte Carlo error."""
    layouts = (member.layout for member in (*traced.panel.cohorts, *traced.panel.shared))
    return all(
        largest_error(own, [g.indicator for g in layout.groups if g.indicator in own], {})  # type: ignore[misc]
        <= precision
        for own, layout in zip(sites, layouts, strict=True)
    )


def sample_panel(model: PanelModel) -> PanelDraws:
    """Run a panel's chains and label their draws. Ctrl-C raises `Stopped` with those so far."""
    traced, options = model.traced, model.request.options
    each = [draw_bytes(piece.traced) for piece in (*traced.series, *traced.shared)]
    sizes = tuple(np.sum(each, 0).tolist())
    strides = plan_strides(sizes, options)
    check_draws(sizes, strides, options, len(traced.series))
    keys = chain_keys(options.seed, options.num_chains)
    with TRACING_LOCK, computing(), showing_compilation(options.progress_bar):
        plan = panel_plan(traced, options.collapsed, options.associative_scan)
        first, numbers = begin(traced, plan, keys[0], options.num_warmup)
        states = [first._replace(rng_key=key) for key in keys]
        chains = compiled_chains(
            next_panel_state, keep, states, [numbers] * len(keys), options, None
        )
    checkpoint = None
    if options.checkpoint is not None:
        names = [piece.name for piece in (*traced.series, *traced.shared)]
        layouts = [member.layout for member in (*traced.panel.cohorts, *traced.panel.shared)]
        settings = options.num_warmup, options.num_chains, options.seed, options.collapsed
        identity = digest_of((names, layouts, settings, strides, options.precision), numbers)
        checkpoint = Checkpoint(options.checkpoint, identity, "panel")

    def labelled(gathered: list) -> PanelDraws:
        with TRACING_LOCK, computing():
            return label_panel(traced, model.jobs(traced), plan, gathered)

    def is_precise(sites: list[dict]) -> bool:
        return _is_precise(traced, options.precision or 0, sites)

    try:
        return labelled(run_chains(chains, options, strides, checkpoint, is_precise))
    except Stopped as stop:
        raise Stopped(labelled(stop.gathered) if stop.count >= 4 else None, stop.count) from None
