"""Components and priors, and the reader that turns a model into a `Problem`."""
