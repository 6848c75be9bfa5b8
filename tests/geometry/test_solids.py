"""Warped hexahedra, against the integral of their Jacobian."""

import warnings
from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pytest

from gpmanifold import Mesh
from gpmanifold._geometry.topology import facet_counts

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def jacobians(corners, nodes):
    """(places, cells) of the trilinear map, on a grid of the unit cube."""
    places = np.array(list(product(nodes, repeat=3)))
    factors = np.where(CUBE, places[:, None], 1 - places[:, None])
    slopes = np.stack([(2 * CUBE[:, i] - 1) * np.delete(factors, i, axis=2).prod(axis=2) for i in range(3)], axis=1)
    return np.linalg.det(slopes[:, None] @ corners)


def volume(corners):
    return jacobians(corners, 0.5 + np.array([-1, 1]) / 12**0.5).mean(axis=0).sum()


def bricks(*counts):
    shape = np.add(counts, 1)
    origins = np.array(list(np.ndindex(*counts)))
    return np.array(list(np.ndindex(*shape)), float), np.ravel_multi_index((origins[:, None] + CUBE).T, shape).T


def shuffled(vertices, cells, rng):
    index = rng.permutation(len(vertices))
    points = vertices[np.argsort(index)]
    return Mesh(meshio.Mesh(points, [("hexahedron", index[cells])], {"z": points[:, 2]}))


def test_thin_warped_hexahedron():
    assert Mesh.read(Path(__file__).parent / "files" / "vtk_thin_warped_hex.vtk").measure == pytest.approx(0.1)


def test_a_layer_on_terrain_needs_no_new_vertices():
    rng, (vertices, cells) = np.random.default_rng(0), bricks(6, 6, 1)
    vertices[:, 2] = 0.02 * vertices[:, 2] + 0.3 * rng.normal(size=49).repeat(2)
    mesh = shuffled(vertices, cells, rng)
    assert (mesh.measure, len(mesh.vertices)) == (pytest.approx(0.72), 98)


def test_any_numbering_keeps_the_volume_and_conforms():
    rng, added, refused, tried = np.random.default_rng(0), 0, 0, 0
    while tried < 60:
        vertices, cells = bricks(2, 1, 1)
        vertices += rng.choice([0.02, 0.25]) * rng.normal(size=vertices.shape)
        vertices[:, 2] = rng.choice([1, 0.05]) * vertices[:, 2] + 0.3 * vertices[:, 0] * vertices[:, 1]
        if jacobians(vertices[cells], np.linspace(0, 1, 4)).min() <= 0:
            continue
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                mesh = shuffled(vertices, cells, rng)
        except ValueError as error:
            assert "twisted" in str(error)
            refused += 1
            continue
        assert mesh.measure == pytest.approx(volume(vertices[cells]), rel=0.01)
        assert len(mesh.vertices) == 12 + 13 * len(caught)
        assert (facet_counts(mesh.cells.numpy())[1] == 1).sum() == (40 if caught else 20)
        np.testing.assert_allclose(mesh.point_data["z"], mesh.vertices[:, 2])
        added, tried = added + len(caught), tried + 1
    assert 0 < added < tried and refused < 0.15 * tried


def test_tangled_hexahedra_are_refused():
    with pytest.raises(ValueError, match="row 0.*twisted"):
        Mesh(meshio.Mesh(CUBE.astype(float), [("hexahedron", [[0, 1, 2, 3, 4, 5, 7, 6]])]))
