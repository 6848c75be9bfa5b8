import numpy as np
import pytest
from scipy.spatial import Delaunay

import gpmanifold as gm


@pytest.fixture
def ugly_mesh():
    """Meshes of random points, graded and squashed, and for odd seeds bent into one more dimension."""

    def make(dim, seed, count=40):
        rng = np.random.default_rng(seed)
        points = rng.uniform(size=(count, dim)) ** rng.uniform(1, 2.5)
        if dim == 1:
            order = points[:, 0].argsort()
            cells = np.stack([order[:-1], order[1:]], 1)
        else:
            cells = Delaunay(points).simplices
        points = points * rng.uniform(0.1, 1, dim)
        if seed % 2:
            points = np.column_stack([points, 0.3 * np.sin(5 * points.sum(1))])
        return gm.Mesh(points, cells)

    return make
