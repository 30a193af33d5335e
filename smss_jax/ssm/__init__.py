"""The state space system, its parameters and its marginal likelihood. It knows no sampler."""
