import json
import sys

import numpy as np
import pytest
import shapely
import torch
from polygons import archipelago, quality

from gpmanifold import meshes
from gpmanifold._geometry.mesh import tessellation_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
BOX = shapely.Polygon(SQUARE)
HOLE = 0.5 + 0.2 * np.stack([np.cos(np.arange(64) * np.pi / 32), np.sin(np.arange(64) * np.pi / 32)], axis=1)


def assert_good(mesh, region, edge):
    found = quality(mesh, region, edge)
    assert abs(found["area error"]) < 0.01 and found["above 20°"] >= 0.99 and found["longest edge"] <= 1.5


def holes(mesh):
    """By Euler's formula, for one component."""
    cells = np.sort(mesh.cells.numpy(), axis=1)
    edges = np.unique(cells[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2), axis=0)
    return 1 - len(mesh.vertices) + len(edges) - len(cells)


def test_a_sea_with_islands_and_points_on_its_coast():
    sea, rng = archipelago(), np.random.default_rng(0)
    points = rng.choice(shapely.get_coordinates(sea), 500) + rng.uniform(-0.01, 0.01, (500, 2))
    mesh = meshes.inside(sea, edge=0.3, points=points)
    assert_good(mesh, sea, 0.3)
    assert len(sea.interiors) > holes(mesh) > 100
    assert mesh.refine().projector(points).values().sum() == pytest.approx(500)


@pytest.mark.parametrize("edge", [0.5, 0.1])
def test_parana(data_dir, edge):
    border = np.loadtxt(data_dir / "parana_border.csv", delimiter=",", skiprows=1)
    mesh = meshes.inside(border, edge=edge, points=border)
    assert_good(mesh, shapely.Polygon(border), edge)
    assert quality(mesh, shapely.Polygon(border), edge)["vertices over a lattice's"] < 1.5
    assert mesh.projector(border).values().sum() == pytest.approx(len(border))


def test_every_form_gives_the_same_mesh():
    plain, polygon = meshes.inside([SQUARE, HOLE], edge=0.1), shapely.Polygon(SQUARE, [HOLE])
    assert holes(plain) == 1
    assert (tessellation_of(plain).boundary >= np.isin(plain.vertices.numpy(), [0, 1]).any(axis=1)).all()
    assert plain.projector(np.linspace([1, 0], [1, 1], 30), max_distance=0).values().sum() == pytest.approx(30)
    feature = {"type": "Feature", "geometry": polygon.__geo_interface__}
    halves = [polygon & shapely.box(0, 0, 0.5, 1), polygon & shapely.box(0.5, 0, 1, 1)]
    for form in (
        polygon,
        shapely.force_3d(shapely.MultiPolygon([polygon.reverse()])),
        json.dumps({"type": "FeatureCollection", "features": [feature]}),
        [np.roll(SQUARE[::-1], 1, axis=0).tolist(), torch.tensor(HOLE.repeat(2, axis=0))],
        [[np.r_[SQUARE, [[0, -1], [0, 0]][::-1]], HOLE]],
        halves,
    ):
        mesh = meshes.inside(form, edge=0.1)
        assert torch.equal(mesh.cells, plain.cells)
        torch.testing.assert_close(mesh.vertices, plain.vertices, atol=1e-14, rtol=0)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (10, 5e6)])
@pytest.mark.parametrize("edge", [None, 0.05])
def test_depends_on_neither_unit_nor_offset(unit, offset, edge):
    plain = meshes.inside([SQUARE, HOLE], edge=edge)
    moved = meshes.inside([unit * SQUARE + offset, unit * HOLE + offset], edge=edge and edge * unit)
    assert torch.equal(plain.cells, moved.cells)
    torch.testing.assert_close((moved.vertices - offset) / unit, plain.vertices)


@pytest.mark.parametrize("width", [1e-3, 1e-9])
def test_thin_walls_stay_and_thin_dead_ends_go_unless_they_hold_points(width):
    wall = shapely.LineString(0.5 + 1.5 * (HOLE[:40] - 0.5)).buffer(width, cap_style="flat")
    mesh = meshes.inside(BOX - wall, edge=0.05)
    assert holes(mesh) == 1 and len(mesh.vertices) < 700
    assert_good(mesh, BOX, 0.05)
    fjord = BOX | shapely.box(0.9, 0.5, 1.2, 0.5 + width)
    assert meshes.inside(fjord, edge=0.03).vertices.max() < 1.01
    assert meshes.inside(fjord, edge=0.03, points=[[1.15, 0.5]]).projector([[1.15, 0.5]]).values().sum() > 0.99


def test_points_stay_on_their_side_of_a_thin_curved_wall():
    ring = shapely.Point(0.5, 0.5).buffer(0.3, 64)
    points = 0.5 + np.repeat([0.299, 0.301], 64)[:, None] * np.tile((HOLE - 0.5) / 0.2, (2, 1))
    with pytest.warns(UserWarning, match="2 components"):
        mesh = tessellation_of(meshes.inside(BOX - ring.exterior.buffer(1e-4), edge=0.1, points=points))
    sides = mesh.components[mesh.locate(points)[0][:, 0]]
    assert set(sides[:64]) == {sides[0]} and set(sides[64:]) == {1 - sides[0]}


def test_straits_stay_and_parts_are_independent():
    basins = BOX | shapely.box(1.1, 0, 2, 1)
    assert_good(meshes.inside(basins | shapely.box(1, 0.5, 1.1, 0.502), edge=0.1), basins, 0.1)  # No warning of parts.
    ponds = [basins, shapely.box(5, 5, 5.001, 5.001), shapely.box(7, 7, 7.001, 7.001)]
    with pytest.warns(UserWarning, match="3 components"):
        assert meshes.inside(ponds, edge=0.1, points=[[5, 5]]).vertices.max() == 5.001


@pytest.mark.parametrize("edge", [0.1, 100])
def test_sharp_corners(edge):
    tips = np.exp(2j * np.pi * np.arange(40) / 40) * np.tile([1, 0.3], 20)
    star = np.stack([tips.real, tips.imag], axis=1)
    assert_good(meshes.inside(star, edge=edge), shapely.Polygon(star), edge)


def test_warns_of_sharp_triangles_that_points_force():
    wedge = [[0, 0], [1, 0], [1, 0.1]]
    with pytest.warns(UserWarning, match="below 20 degrees"):
        meshes.inside(wedge, edge=0.1, points=wedge)


@pytest.mark.parametrize(
    ("polygon", "options", "message"),
    [
        (SQUARE[[0, 2, 1, 3]], {}, r"crosses itself at \(0.5, 0.5\)"),
        ([SQUARE, SQUARE - 0.5], {}, r"crosses itself at \(0"),
        ([SQUARE, SQUARE + 2], {}, r"at \(2, 2\): hole lies outside"),
        (SQUARE * [1, 0], {}, "no area"),
        (SQUARE * [[1], [np.nan], [1], [1]], {}, "NaN.*row 1"),
        (SQUARE.T, {}, r"shape \(k, 2\)"),
        (shapely.Point(0, 0), {}, "Point, which is no polygon"),
        (shapely.Polygon(), {}, "no area"),
        ("coast.geojson", {}, "pass its contents"),
        (None, {}, "no polygon"),
        (SQUARE, {"edge": 1e-9}, "limit.*Raise `edge`"),
        (SQUARE, {"edge": 0.1, "points": [[0, 0], [1.2, 0]]}, "outside `polygon` in row 1, by 0.2"),
        (SQUARE, {"points": [0, 0]}, "planar"),
    ],
)
def test_errors_name_the_cause(polygon, options, message):
    with pytest.raises(ValueError, match=message):
        meshes.inside(polygon, **options)


def test_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pythoncdt", None)
    with pytest.raises(ImportError, match=r"gpmanifold\[polygons\]"):
        meshes.inside(SQUARE)
