"""Linear Gaussian algebra: arrays in, arrays out."""
