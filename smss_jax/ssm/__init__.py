"""The state space system, its parameters and its marginal likelihood. It knows no sampler."""

from smss_jax.ssm.layout import Layout
from smss_jax.ssm.parameters import Parameters, at_parameters
from smss_jax.ssm.system import StateSpace

__all__ = ["Layout", "Parameters", "StateSpace", "at_parameters"]
