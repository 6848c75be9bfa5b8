"""Finite-element matrices as the library and as a textbook assemble them."""

import math

import numpy as np
from numpy.testing import assert_allclose

import gpmanifold as gm


def matrices(mesh, **options):
    laplacian = gm.Laplacian.from_mesh(mesh, **options)
    return laplacian.mass.detach().to_dense().numpy(), laplacian.stiffness.detach().to_dense().numpy()


def textbook(mesh, metrics):
    """Consistent mass and stiffness, cell by cell, from the Gram matrix of the edges."""
    dim, size = mesh.dim, len(mesh.vertices)
    mass, stiffness = np.zeros((2, size, size))
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])
    for cell, metric in zip(mesh.cells.numpy(), metrics, strict=True):
        edges = mesh.vertices.numpy()[cell[1:]] - mesh.vertices.numpy()[cell[0]]
        gram = edges @ metric @ edges.T
        volume = math.sqrt(np.linalg.det(gram)) / math.factorial(dim)
        mass[np.ix_(cell, cell)] += volume * (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))
        stiffness[np.ix_(cell, cell)] += volume * slopes @ np.linalg.solve(gram, slopes.T)
    return mass, stiffness


def assert_same(actual, expected, tol=1e-10):
    for left, right in zip(actual, expected, strict=True):
        assert_allclose(left, right, rtol=0, atol=tol * np.abs(right).max())
