"""From a NumPyro function to a state space system, or to an error that names the obstacle."""
