"""Regressors whose coefficients may be zero, constant or varying."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from smss_jax._jax import Values, as_float
from smss_jax.model.components.general import Labels, length, sample_component
from smss_jax.model.components.matrices import build_matrices
from smss_jax.model.components.plates import platable
from smss_jax.model.parameters import START_VARIANCE, Parameter, parameter
from smss_jax.model.priors.coefficients import PriorLike


@platable("regressors", "start_variance")
def regression(
    name: str,
    regressors: Values,
    *,
    initial: PriorLike,
    scale: PriorLike,
    start_variance: Parameter | None = None,
    labels: Labels = None,
    seasonal: bool = False,
) -> Array:
    """Model the effect of regressors whose coefficients may each be zero, constant or varying.

    It is the sum over j of x_tj (beta_j + sqrt(theta_j) walk_tj), with indicators for each j.

    Args:
        name: The component's name.
        regressors: A DataFrame, a Series or an array with a row for each time.
        initial: The prior of the coefficients at time 0. Its scale may be an array.
        scale: The prior of their random walks' scales; None keeps them constant.
        start_variance: P0, the variance of each walk at time 0: a number, or an InverseGamma for
            the site `name_start_variance`. None starts them at zero.
        labels: Names of the columns, if not those of a DataFrame.
        seasonal: Whether seasonal adjustment removes the component.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(50, 3))
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     effect = smss.regression("beta", X, initial=maybe, scale=maybe)
        >>> sites["beta_varies"]["value"].shape, sites["beta_states"]["value"].shape
        ((3,), (50, 3))
    """
    if isinstance(regressors, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(regressors)
        labels = list(frame.columns) if labels is None else labels
        regressors = frame.to_numpy(float, na_value=np.nan)
    values = as_float(regressors)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"'{name}' needs a row for each time and a column for each regressor.")
    labels = range(values.shape[1]) if labels is None else labels
    if len(set(labels)) != len(labels):
        raise ValueError(f"'{name}' has two columns of the same name, among {list(labels)}.")
    n, count = values.shape
    identity, settings = np.eye(count), {}
    matrices = build_matrices(name, length(name, n), values, scale_map=identity)
    if start_variance is not None and scale is not None:
        if isinstance(start_variance, dist.InverseGamma):
            start_variance = start_variance.expand((count,))
        elif isinstance(start_variance, dist.Distribution):
            raise TypeError(f"The start_variance of '{name}' must be a number or an InverseGamma.")
        else:
            start_variance = start_variance * np.ones(count)
        variances = parameter(name, START_VARIANCE, start_variance, 0, np.inf, 1, strict=True)
        matrices = matrices._replace(start=identity * as_float(variances) ** 0.5)
        settings = {START_VARIANCE: variances}
    return sample_component(
        name,
        matrices,
        initial,
        scale,
        dict.fromkeys(("present", "initial", "scale", "states", "start"), labels),
        seasonal=seasonal,
        effect=True,
        random_walk=True,
        settings=settings,
    )
