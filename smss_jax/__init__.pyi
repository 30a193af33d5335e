"""The public names. Each loads on first use, so that the command starts without importing JAX."""
