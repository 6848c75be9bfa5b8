"""Gaussian processes on meshes, for PyTorch and GPyTorch."""
