"""Pictures of results. Each function returns a Matplotlib figure, and changes no global setting.

A notebook shows the figure that ends a cell. In a script, call its `savefig(path)` or `show()`.
"""

from smss_jax.plots.checks import residuals, scores
from smss_jax.plots.events import breaks
from smss_jax.plots.forecasts import backtest, forecast, impact
from smss_jax.plots.mixture import hpd, variances
from smss_jax.plots.noise import covariance, volatility
from smss_jax.plots.panel import sharing
from smss_jax.plots.paths import coefficients, components
from smss_jax.plots.responses import impulse_responses
from smss_jax.plots.selection import inclusion, models, scales

__all__ = [
    "backtest",
    "breaks",
    "coefficients",
    "components",
    "covariance",
    "forecast",
    "hpd",
    "impact",
    "impulse_responses",
    "inclusion",
    "models",
    "residuals",
    "scales",
    "scores",
    "sharing",
    "variances",
    "volatility",
]
