"""Fit the normal mixtures in smss_jax/data/log_gamma_mixtures.csv.

For G ~ Gamma(shape, 1), each mixture approximates z = -sqrt(shape) log(G / shape). What counts is
the error of the log density, since that is what the Metropolis-Hastings correction sees. It is
weighted by the density to the power 0.7, which gives the tails a say.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

COMPONENTS = 10
SHAPES = [0.5, *range(1, 15), *(1 / np.arange(0.25, 0.005, -0.01) ** 2), np.inf]
"""Beyond 14, the skewness changes by 0.01 from one to the next."""

TARGET = Path(__file__).parents[1] / "smss_jax" / "data" / "log_gamma_mixtures.csv"


def true_density(shape):
    """Return a grid over all but about 1e-12 of the mass, and the log density on it."""

    def kernel(z):
        distance = z / np.sqrt(shape)
        return -(z**2) / 2 if np.isinf(shape) else -shape * (distance + np.expm1(-distance))

    wide = np.linspace(-10, 50, 60_001)
    inside = wide[kernel(wide) > -27]
    grid = np.linspace(inside[0], inside[-1], 400)
    return grid, kernel(grid) - logsumexp(kernel(grid)) - np.log(grid[1] - grid[0])


def log_error(parameters, grid, log_density):
    """Return the true log density less the mixture's, at each point of the grid."""
    logits, means, log_sds = parameters
    each = jax.nn.log_softmax(logits) + norm.logpdf(grid[:, None], means, jnp.exp(log_sds))
    return log_density - logsumexp(each, axis=1)


@jax.jit
def fit(parameters, grid, log_density):
    """Return the best logits, means and log standard deviations that L-BFGS finds from a start."""
    weights = jax.nn.softmax(0.7 * log_density)

    def loss(parameters):
        # Narrow components hold the sampler back, so of equal fits the widest is preferred.
        precision = jax.nn.softmax(parameters[0]) @ jnp.exp(-2 * parameters[2])
        misfit = weights @ log_error(parameters, grid, log_density) ** 2
        return jnp.log(misfit + 2e-7 * precision)

    solver = optax.lbfgs(memory_size=30)

    def step(carry, _):
        parameters, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(parameters, state=state)
        change, state = solver.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        return (parameters + change, state), (parameters, value)

    _, (path, values) = jax.lax.scan(step, (parameters, solver.init(parameters)), length=3000)
    return path[jnp.nanargmin(values)]


def main():
    """Fit each shape's mixture, starting from that of the shape before, and write the table."""
    jax.config.update("jax_enable_x64", True)
    means = np.linspace(-1.3, 3.2, COMPONENTS)
    means += 0.25 * means.clip(0) ** 3
    parameters = np.stack([-np.abs(means), means, np.linspace(-1.3, 0.6, COMPONENTS)])
    rows = []
    for shape in SHAPES:
        grid, log_density = true_density(shape)
        if np.isinf(shape):
            parameters = np.zeros_like(parameters)
        else:
            parameters = np.asarray(fit(parameters, grid, log_density))
        error = np.asarray(log_error(parameters, grid, log_density))
        mass = np.asarray(jax.nn.softmax(log_density))
        central = (mass.cumsum() > 1e-6) & (mass[::-1].cumsum()[::-1] > 1e-6)
        row = {
            "shape": shape,
            "rms_log_error": np.sqrt(mass @ error**2),
            "largest_log_error": np.abs(error[central]).max(),
        }
        print(row, flush=True)
        columns = jax.nn.softmax(parameters[0]), parameters[1], np.exp(parameters[2])
        for name, values in zip(("weight", "mean", "sd"), columns, strict=True):
            row |= {f"{name}_{k}": float(value) for k, value in enumerate(values)}
        rows.append(row)
    pd.DataFrame(rows).to_csv(TARGET, index=False, float_format="%.10g")


if __name__ == "__main__":
    main()
