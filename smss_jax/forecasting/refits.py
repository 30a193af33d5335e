"""What a fit to the first part of a series predicts for the rest."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.inference.gibbs import Sampler
from smss_jax.posterior import coefficients
from smss_jax.posterior.convergence import convergence_warnings
from smss_jax.posterior.draws import Draws, Thinned
from smss_jax.posterior.predictive import Predictive, in_sample
from smss_jax.runtime.dispatch import outcomes
from smss_jax.runtime.placement import in_one_slot
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.ssm.system import Part, Problem
from smss_jax.tracing.reader import Reading
from smss_jax.tracing.recording import READING


def columns_of(problem: Problem, part: Part) -> np.ndarray:
    """All that carries a component into the predictor."""
    initial = problem.design[:, part.initial.columns.at] if part.initial else problem.design[:, :0]
    return np.hstack([initial, problem.loadings[:, part.states.at]])


def _hindcast(draws: Draws, reading: Reading) -> Predictive:
    """Events and regressors that the data never met have only their prior, and count as nothing."""
    problem, found, taken = reading.problems[0], in_sample(draws), {}
    every, seen = draws.path_stride // draws.contributions.stride, problem.weights > 0
    for part, gain in zip(problem.layout.parts, problem.gains, strict=True):
        columns = columns_of(problem, part)
        if not (unmet := columns.any(0) & ~columns[seen].any(0)).any():
            continue
        if part.name in draws.regressions:
            count = len(draws.regressions[part.name].labels)
            paths = coefficients.paths(draws, part.name)
            taken[part.name] = (paths * (columns * unmet)[:, :count]).sum(-1)
        elif not columns[seen].any():
            taken[part.name] = gain * draws.contributions.values[part.name][:, ::every]
    if not taken:
        return found
    if reading.foreign:
        raise ValueError(
            f"A part of {list(taken)} acts only after the data that is fitted, and the model has "
            "sites of its own. Leave that part out of the model."
        )
    eta, size, shape = (x[:, ::every] for x in (found.eta, found.size, found.shape))
    return found._replace(eta=eta - sum(taken.values()), size=size, shape=shape)


def _refit(whole: Sampler, place: int, remote: bool) -> tuple[Predictive, list[str]]:
    """What is predicted, without the draws that it came from; and the fit's warnings."""
    placement = in_one_slot(whole.request.options.num_chains, place) if remote else None
    try:
        with READING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The initial values of")
            sampler = Sampler(whole.request, Window(hidden=place, reading=whole.reading))
            reading = sampler.reading
        draws = sampler.draws(placement=placement)
    except ValueError as error:
        label = f"row {place}" if whole.job.index is None else whole.job.index[place]
        raise ValueError(f"In the data before {label}: {error}") from None
    none = Thinned({}, 1)
    labels = replace(draws, parameters={}, contributions=none, effects={}, states=none, ends={})
    return _hindcast(draws, reading)._replace(draws=labels), convergence_warnings(draws)


def hindcasts(request: Request, places: Sequence[int], client: Any) -> Iterator[Predictive]:
    """A fit for each place. They have the shape of the whole series, and so compile nothing."""
    hidden = not request.options.progress_bar or (len(places) == 1 and client is None)
    whole, troubled = Sampler(request if hidden else request.changed(progress_bar=False)), []
    calls = (partial(_refit, whole, place, client is not None) for place in places)
    with contextlib.closing(outcomes(calls, client)) as running:
        for index, outcome in tqdm(running, "refitting", len(places), False, disable=hidden):
            found, messages = outcome()
            troubled += messages
            if troubled and index == len(places) - 1:
                warnings.warn(f"In a refit: {troubled[0]}", ConvergenceWarning, stacklevel=3)
            yield found
