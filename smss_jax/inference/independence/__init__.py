"""An independence sampler for normal data, whose proposals are scored in batches."""
