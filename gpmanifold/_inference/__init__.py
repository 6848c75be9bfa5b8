"""Likelihoods and posteriors, by a dense and an iterative route."""
