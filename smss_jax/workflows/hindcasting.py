"""What a fit to the first part of a series predicts for the rest."""

import numpy as np

from smss_jax.modelling.problem import Part, Problem
from smss_jax.modelling.reader import Reading
from smss_jax.results import coefficients
from smss_jax.results.draws import Draws
from smss_jax.results.predictive import Predictive, in_sample


def columns_of(problem: Problem, part: Part) -> np.ndarray:
    """All that carries a component into the predictor."""
    initial = problem.design[:, part.initial.columns.at] if part.initial else problem.design[:, :0]
    return np.hstack([initial, problem.loadings[:, part.states.at]])


def hindcast(draws: Draws, reading: Reading) -> Predictive:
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
