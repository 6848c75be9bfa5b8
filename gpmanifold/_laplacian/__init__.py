"""The discretised Laplace-Beltrami operator."""
