"""Where work runs and within what limits: cores, GPUs, Dask workers and memory."""
