"""What users write in a model: components, priors and observation families."""
