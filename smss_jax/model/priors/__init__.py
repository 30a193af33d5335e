"""The priors of coefficients and of the noise, each with its own densities and conditionals."""
