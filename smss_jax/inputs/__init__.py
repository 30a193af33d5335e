"""Series, regressors and files, as users bring them."""
