"""The components of a linear predictor, and the volatility of the noise."""
