"""Regressors whose coefficients may be zero, constant or varying."""

import numpy as np
import pandas as pd
from jax import Array

from smss_jax.modelling.arrays import Values, as_float
from smss_jax.modelling.component import Labels, component
from smss_jax.modelling.priors import PriorLike


def regression(
    name: str,
    regressors: Values,
    *,
    initial: PriorLike,
    scale: PriorLike,
    labels: Labels = None,
    seasonal: bool = False,
) -> Array:
    """The sum of x_tj (beta_j + sqrt(theta_j) walk_tj), with indicators for each coefficient.

    Args:
        regressors: A DataFrame, a Series or an array with a row for each time.
        initial: The prior of the coefficients at time 0. Its scale may be an array.
        scale: The prior of their random walks' scales; None keeps them constant.
        labels: Names of the columns, if not those of a DataFrame.
        seasonal: Whether seasonal adjustment removes the component.

    >>> smss.regression("beta", frame[["price", "income"]], initial=maybe, scale=maybe)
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
    return component(
        name,
        len(values),
        values,
        initial=initial,
        scale=scale,
        scale_map=np.eye(values.shape[1]),
        blocks=labels,
        labels=labels,
        scale_labels=labels,
        seasonal=seasonal,
        effect=True,
    )
