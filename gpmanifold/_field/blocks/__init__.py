"""Dense blocks and diagonals of a covariance, and what is kept of them between steps."""
