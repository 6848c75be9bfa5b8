"""The Gaussian vectors that a model sums: fields, effects, chains in time, and their products."""
