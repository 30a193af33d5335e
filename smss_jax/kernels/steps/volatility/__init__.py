"""The step of stochastic volatility."""
