"""The linear Gaussian model that is left of a problem once its scales and the like are given."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.arrays import Values
from smss_jax.kernels.approximation import Moments, expand
from smss_jax.model.families.base import Data, Working
from smss_jax.ssm.system import Problem


def centred(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem measured from a fit of its certain initial values, and that fit.

    It keeps Gram matrices free of cancellation, however far the series is from zero.
    """
    fit = problem.fit_certain()
    shift = problem.design @ fit
    return replace(
        problem,
        offset=problem.offset + shift,
        response=(problem.response - shift) * (problem.weights > 0),
        prior_mean=problem.prior_mean - np.pad(fit, (0, problem.layout.num_scales)),
    ), fit


def normal_near(function: Callable[[Array], Array], around: Moments, longest: Values) -> Working:
    """Pseudo-observations whose log likelihood is an `expand` of a function."""
    centre, slope, curvature = expand(function, around, longest)
    return Working(centre + jnp.where(curvature > 0, slope / curvature, 0), curvature)


def pseudo_observations(problem: Problem, data: Data, around: Moments) -> Working:
    """A normal approximation to the likelihood of a predictor that has these moments."""
    family = problem.layout.family
    if family.link != "identity":
        return normal_near(lambda eta: family.log_likelihood(eta, data), around, 5.0)
    # In units of the noise. The likelihood of an outlier is convex, and keeps a little weight.
    mean, standard = (around.mean - data.values) / data.size, Data(0.0, 1.0, data.shape)
    response, weights = normal_near(
        lambda error: family.log_likelihood(error, standard),
        Moments(mean, around.variance / data.size**2),
        2 * jnp.abs(mean) + 1,
    )
    return Working(data.values + data.size * response, weights / data.size**2)
