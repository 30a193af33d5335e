"""Workarounds for JAX and XLA, helpers for arrays and trees, and the cache of compiled programs."""
