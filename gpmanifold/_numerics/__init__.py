"""Sparse linear algebra that knows nothing of meshes or models.

It has Chebyshev series of a matrix, sparse Cholesky factors, two Krylov solvers, and the rules by which torch
differentiates them.
"""
