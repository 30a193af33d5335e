"""From the arguments of an entry point to a NumPyro model, over any window of times."""
