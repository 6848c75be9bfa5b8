"""Short sums of functions of the Laplacian that stand in for a density."""
