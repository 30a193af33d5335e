"""The reduced form of a system whose equations were fitted one by one."""

from collections.abc import Hashable, Sequence

import numpy as np

from smss_jax.posterior import coefficients
from smss_jax.posterior.draws import Draws
from smss_jax.specification.tvp_model import lagged


def solve_recursion(slopes: np.ndarray) -> np.ndarray:
    """Return (I - A)^-1 for each strictly lower triangular matrix A, by forward substitution.

    A general inverse swaps rows once a slope exceeds one. That leaves rounding errors above the
    diagonal, where the order of the series makes a response exactly zero.
    """
    size = slopes.shape[-1]
    solved = np.broadcast_to(np.eye(size), slopes.shape).copy()
    for row in range(1, size):
        solved[..., [row], :row] = slopes[..., [row], :row] @ solved[..., :row, :row]
    return solved


def reduced_form(
    equations: Sequence[Draws], names: Sequence[Hashable], lags: int, times: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the impact matrix and the lag matrices at some times.

    The equations are y_t = c + A_0 y_t + A_1 y_{t-1} + ... + D e_t, where A_0 is strictly lower
    triangular and D holds the noises' scales. The impact matrix is (I - A_0)^-1 D, with the
    axes (draw, time, series, shock). The lag matrices (I - A_0)^-1 A_l have a further first
    axis of lags.
    """
    chains, index = equations[0].sample_shape[0], equations[0].observed.values.index
    kept = min(coefficients.noise_paths(draws, slice(0, 1)).shape[1] for draws in equations)
    shape = chains * kept, len(index[times]), len(names)
    slopes, sds = np.zeros((lags + 1, *shape, shape[2])), np.zeros(shape)
    for row, draws in enumerate(equations):
        labels = list(draws.regressions["beta"].labels)
        paths = coefficients.paths(draws, "beta", times) if labels else np.zeros(0)
        sds[..., row] = np.concatenate(coefficients.noise_paths(draws, times)[:, :kept])
        for lag in range(lags + 1):
            for column, name in enumerate(names if lag else names[:row]):
                own = paths[:, :kept, :, labels.index(lagged(name, lag))]
                slopes[lag, ..., row, column] = np.concatenate(own)
    solved = solve_recursion(slopes[0])
    return solved * sds[:, :, None], solved @ slopes[1:]
