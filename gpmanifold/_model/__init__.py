"""What `fit` is asked to estimate: terms bound to data, and their parameters."""
