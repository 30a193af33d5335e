"""Forecasts from a posterior, and from refits that hide the future."""
