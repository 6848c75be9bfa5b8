import copy
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from gpmanifold import meshes
from gpmanifold._geometry.mesh import Mesh

pytestmark = pytest.mark.filterwarnings("error")
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, np.ndarray.tolist, torch.tensor, pd.DataFrame])
def test_takes_any_kind_of_array(convert):
    mesh = Mesh(convert(SQUARE), convert(HALVES.astype(float)))
    assert (mesh.vertices.dtype, mesh.cells.dtype, mesh.dim) == (torch.float64, torch.int64, 2)
    assert mesh.cells.tolist() == HALVES.tolist()
    assert mesh.measure == pytest.approx(1)
    assert repr(mesh) == "Mesh(4 vertices in 2D, 2 triangles)"


@pytest.mark.parametrize(("dim", "width"), [(1, 1), (1, 3), (2, 2), (2, 3), (2, 7), (3, 3), (3, 5)])
def test_measure_in_any_dimension(dim, width):
    corners = np.random.default_rng(0).normal(size=(dim + 1, width))
    edges = corners[1:] - corners[0]
    expected = np.sqrt(np.linalg.det(edges @ edges.T)) / (1, 2, 6)[dim - 1]
    assert Mesh(corners, [range(dim + 1)]).measure == pytest.approx(expected, rel=1e-12)


def test_is_a_copy_that_pickles():
    vertices, cells, values = SQUARE.copy(), HALVES.copy(), np.arange(4)
    mesh = Mesh(vertices, cells, point_data={"a": values})
    vertices[:], cells[:], values[:] = 0, 0, 0
    mesh.projector([[0.5, 0.5]])
    again = pickle.loads(pickle.dumps(mesh))
    assert (again.vertices.tolist(), again.cells.tolist()) == (SQUARE.tolist(), HALVES.tolist())
    assert (again.projector([[1, 1]]) @ torch.tensor(again.point_data["a"]).double()).item() == 2
    assert copy.deepcopy(mesh) is mesh
    with pytest.raises(AttributeError):
        mesh.vertices = vertices


def test_keeps_the_graph_of_its_vertices():
    vertices = torch.tensor(SQUARE, dtype=torch.float32, requires_grad=True)
    mesh = Mesh(2 * vertices, HALVES)
    mesh.weld().vertices.sum().backward()
    assert (vertices.grad == 2).all()
    assert not pickle.loads(pickle.dumps(mesh)).vertices.requires_grad


@pytest.mark.parametrize(
    ("vertices", "cells", "message"),
    [
        (SQUARE, HALVES + 1, "1-based"),
        (SQUARE, [[0, 1, 2], [0, 2, 9]], "out of range in row 1"),
        (SQUARE, [[0, 1, -1]], "out of range in row 0"),
        (SQUARE.T, HALVES, r"vertices\.T"),
        (SQUARE, np.tile(HALVES, (3, 1)).T, r"cells\.T"),
        (SQUARE, [], "no cells"),
        (SQUARE, None, "`cells` is missing"),
        (SQUARE, [[0, 1, 2.5]], "whole numbers"),
        (SQUARE, [[0, 1, 2], [0, 1]], "rectangular"),
        (SQUARE, [[0, 1, 2, 3]], "quadrilaterals"),
        (np.c_[SQUARE, np.zeros(4)], [[0, 1, 2, 3]], "quadrilaterals"),
        (SQUARE * [[1], [1], [np.nan], [1]], HALVES, "`vertices` has NaN .* row 2"),
        (SQUARE * 1e200, HALVES, "beyond"),
        (SQUARE * 0, HALVES, "zero size"),
    ],
)
def test_errors_name_the_cause(vertices, cells, message):
    with pytest.raises(ValueError, match=message):
        Mesh(vertices, cells)


def test_unused_vertices_keep_their_places():
    with pytest.warns(UserWarning, match=r"unused.*row 0") as caught:
        mesh = Mesh(np.r_[[[9, 9]], SQUARE], HALVES + 1)
    assert [warning.filename for warning in caught] == [__file__]
    assert mesh._tessellation.used.tolist() == mesh._tessellation.boundary.tolist() == [False, True, True, True, True]
    assert mesh._tessellation.components.tolist() == [-1, 0, 0, 0, 0]


def test_empty_and_repeated_cells_are_left_out():
    with pytest.warns(UserWarning, match=r"1 of zero size \(row 1\) and 1 listed twice \(row 2\)") as caught:
        mesh = Mesh(SQUARE, [[0, 1, 2], [1, 1, 3], [2, 1, 0], [0, 2, 3]])
    assert len(caught) == 1
    assert mesh.cells.tolist() == HALVES.tolist()
    assert mesh._tessellation.kept.tolist() == [True, False, False, True]
    assert "1 cells of zero size, 1 listed twice" in mesh.summary()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_zero_size_depends_on_neither_unit_nor_offset(unit, offset):
    vertices = np.array([[0, 0], [0.3, 0.7], [0.9, 2.1], [1, 0], [0.5, -1e-7]])
    with pytest.warns(UserWarning, match=r"1 of zero size \(row 0\)"):
        mesh = Mesh(unit * (vertices + offset), [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 3, 4]])
    assert len(mesh.cells) == 3


@pytest.mark.parametrize("corner", [(0.5, 1e-9), (1e-9, 1e-9)])
def test_slivers_and_needles_are_measured_without_cancellation(corner):
    vertices = np.array([(0, 0), (1, 0), corner]) @ [[0.6, 0.8], [-0.8, 0.6]]
    (a, b), (c, d) = ([Fraction(x) for x in row] for row in vertices[1:])
    assert Mesh(vertices, [[0, 1, 2]]).measure == pytest.approx(float(abs(a * d - b * c) / 2), rel=1e-6, abs=0)


def test_a_tiny_cell_stays_beside_a_large_one():
    mesh = Mesh([[0, 0], [1e-20, 0], [0, 1e-20], [-1, 0], [0, -1]], [[0, 1, 2], [0, 3, 4]])
    assert mesh._tessellation.cell_sizes == pytest.approx(2**0.5 * np.array([1e-20, 1]), abs=0)


def test_flipped_faces_and_three_on_an_edge():
    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1]], [[0, 1, 2], [0, 1, 3], [4, 1, 0]])
    assert mesh.measure == pytest.approx(1.5)
    assert "1 edges belong to more than two cells" in mesh.summary()


@pytest.mark.usefixtures("odd_meshes")
@pytest.mark.parametrize("seed", range(5))
def test_components_agree_with_scipy(seed):
    cells = np.random.default_rng(seed).integers(300, size=(200, 2))
    mesh = Mesh(np.arange(300), cells)
    labels = connected_components(coo_matrix((np.ones(200), cells.T), (300, 300)), directed=False)[1]
    assert (
        mesh._tessellation.components[mesh._tessellation.used]
        == np.unique(labels[mesh._tessellation.used], return_inverse=True)[1]
    ).all()


def test_separate_triangles_are_welded():
    vertices = SQUARE[HALVES.ravel()]
    vertices[3] = -0.0
    with pytest.warns(UserWarning, match=r"2 components.*own vertices.*weld"):
        soup = Mesh(vertices, np.arange(6).reshape(2, 3), point_data={"a": np.arange(6)})
    mesh = soup.weld()
    assert (mesh.vertices.tolist(), mesh.cells.tolist()) == (SQUARE.tolist(), HALVES.tolist())
    assert mesh.point_data["a"].tolist() == [0, 1, 2, 5]


def test_weld_within_a_tolerance():
    with pytest.warns(UserWarning, match="components"):
        soup = Mesh(SQUARE[HALVES.ravel()] + 1e-9 * np.arange(6)[:, None], np.arange(6).reshape(2, 3))
    assert soup.weld(tolerance=1e-6).cells.tolist() == HALVES.tolist()
    with pytest.raises(ValueError, match="`tolerance`"):
        meshes.sphere(3).weld(tolerance=5)


def test_quadrilaterals_taken_as_tetrahedra_are_noticed():
    vertices = np.random.default_rng(0).normal(size=(9, 3))
    with pytest.warns(UserWarning, match="quadrilaterals"):
        Mesh(vertices, np.add.outer([0, 1, 3, 4], [0, 1, 4, 3]))


def test_warns_only_where_float32_has_lost_the_resolution():
    with pytest.warns(UserWarning, match="`vertices` is float32"):
        Mesh((5 * SQUARE + 5e6).astype(np.float32), HALVES)
    assert Mesh((5000 * SQUARE + 5e6).astype(np.float32), HALVES).measure == pytest.approx(25e6)


def test_boundaries():
    assert Mesh([0, 1, 2], [[0, 1], [1, 2]])._tessellation.boundary.tolist() == [True, False, True]
    assert np.flatnonzero(~meshes.box(3)._tessellation.boundary).tolist() == [13]
    assert not meshes.sphere(1)._tessellation.boundary.any()


def test_summary():
    lines = {line[:16].strip(): line[16:] for line in meshes.rectangle(5).summary().splitlines()}
    assert (lines["Area"], lines["Boundary"], lines["Components"]) == ("1", "16 vertices", "1")
    assert lines["Edge lengths"] == "shortest 0.25, median 0.25, longest 0.354"
    assert lines["Shortest range"].startswith("about 0.5 ")
    assert "over height 2 " in lines["Worst cells"]
