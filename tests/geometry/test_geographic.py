"""Polygons and points as GeoPandas, GeoJSON and shapely's set operations give them."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from shapely.geometry import mapping

from gpmanifold import Laplacian, Mesh, meshes
from gpmanifold._geometry.geographic import coordinate_system
from gpmanifold._geometry.regions import as_region
from gpmanifold._tables.table import Table, read_points

geopandas = pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("error")
SHORE, ISLAND, POND = shapely.box(0, 0, 6, 6), shapely.box(1, 1, 5, 5), shapely.box(2, 2, 3, 3)
LAKE = SHORE - ISLAND
XY = np.array([[0.5, 0.5], [5.5, 0.7], [0.2, 5.0], [5.6, 5.9]])


def features(shapes):
    return [{"type": "Feature", "geometry": mapping(shapely.LineString(shape))} for shape in shapes]


@pytest.mark.parametrize(
    "form",
    [
        geopandas.GeoSeries,
        lambda rings: geopandas.GeoSeries([None, *rings]).values,
        lambda rings: geopandas.GeoDataFrame(geometry=rings),
        lambda rings: json.dumps({"type": "FeatureCollection", "features": features(rings)}),
        features,
        shapely.MultiLineString,
        shapely.GeometryCollection,
    ],
)
def test_loose_rings_nest_in_any_order(form):
    assert as_region(form([SHORE.exterior, ISLAND.exterior]), "polygon").equals(LAKE)
    other = shapely.box(7, 0, 8, 1)
    rings = [shape.exterior for shape in (POND, ISLAND, other, SHORE, SHORE.reverse())]
    assert as_region(form(rings), "polygon").equals(LAKE | POND | other)


def test_stray_lines_and_points_are_left_out():
    clipped = (LAKE | shapely.box(7, 0, 8, 1) | shapely.box(7, 6, 8, 7)) & shapely.box(0, 0, 7, 6)
    spiked = shapely.make_valid(shapely.Polygon([(0, 0), (6, 0), (9, 0), (6, 0), (6, 6), (0, 6)], LAKE.interiors))
    ringed = shapely.GeometryCollection([LAKE, POND.exterior])
    for shape in (clipped, spiked, ringed):
        assert shape.geom_type == "GeometryCollection"
        for form in (shape, [shape], geopandas.GeoSeries([shape]), geopandas.GeoSeries([shape]).values):
            assert as_region(form, "polygon").equals(LAKE)
    assert as_region(geopandas.GeoSeries(clipped.geoms), "polygon").equals(LAKE)
    with pytest.warns(UserWarning, match="lines inside"):
        assert as_region(geopandas.GeoSeries([SHORE, ISLAND.exterior]), "polygon").equals(SHORE)
    with pytest.raises(ValueError, match="LineString, which is no polygon"):
        as_region(geopandas.GeoSeries([SHORE.exterior, shapely.LineString(XY)]), "polygon")


def test_polygons_that_may_be_islands_raise_a_warning():
    open_shore = shapely.LineString(SHORE.exterior.coords[:-1])
    for shore, expected in ((SHORE.exterior, SHORE), (open_shore, ISLAND)):
        with pytest.warns(UserWarning, match="look like a shore"):
            assert as_region(geopandas.GeoSeries([shore, ISLAND]), "polygon").equals(expected)
    assert as_region(geopandas.GeoSeries([SHORE, SHORE.exterior]), "polygon").equals(SHORE)


def test_geocentric_points_are_not_flattened():
    degrees = geopandas.GeoSeries(shapely.points(np.column_stack([10 * XY, np.zeros(4)])), crs=4979)
    with pytest.raises(ValueError, match="distances from it"):  # They lie on an ellipsoid, which is no sphere.
        meshes.around(degrees.to_crs(4978), edge=1e6)
    australian = geopandas.GeoSeries(shapely.points(np.column_stack([XY, [1, 2, 3, 4]])), crs=28355)
    assert "Geocentric Datum" in coordinate_system(australian)
    assert meshes.around(australian, edge=1).vertices.equal(meshes.around(XY, edge=1).vertices)


def test_positions_with_heights_and_measures():
    ring = [[0, 0, 9], [6, 0], [6, 6, 1, 2], [0, 6, None], [0, 0, 8, 1]]
    four = np.pad(SHORE.exterior.coords, ((0, 0), (0, 2)))
    for form in ({"type": "Polygon", "coordinates": [ring]}, {"type": "LineString", "coordinates": ring}, ring, four):
        assert as_region(form, "polygon").equals(SHORE)


def test_points_with_a_height_and_as_columns():
    high = geopandas.GeoSeries(shapely.points(np.column_stack([XY, [120, 80, 95, 300]])))
    mesh, columns = meshes.inside(LAKE, edge=1, points=XY), {"x": XY[:, 0], "y": XY[:, 1]}
    frame = geopandas.GeoDataFrame({"id": list("abcd")}, geometry=high)
    for points in (high, high.values, list(high), frame, columns, pl.LazyFrame(columns)):
        assert meshes.inside(LAKE, edge=1, points=points).vertices.equal(mesh.vertices)
        assert meshes.around(points, edge=1).vertices.equal(meshes.around(XY, edge=1).vertices)
        np.testing.assert_allclose(mesh.projector(points) @ mesh.vertices, XY)
        assert mesh.bin(points, LAKE)[0].equal(mesh.bin(XY, LAKE)[0])
    np.testing.assert_equal([Table(frame).points("geometry", mesh=mesh), read_points(high, mesh=mesh)], [XY, XY])
    globe = meshes.sphere(1)
    on_globe = shapely.points(globe.vertices.numpy())
    assert read_points(on_globe, mesh=globe).shape == (42, 3) and meshes.around(on_globe, edge=1).vertices.shape[1] == 3
    with pytest.raises(ValueError, match="off the mesh"):  # A third column of plain numbers is no height.
        mesh.projector(shapely.get_coordinates(high, include_z=True))


def test_different_coordinate_systems_are_refused():
    lake = geopandas.GeoSeries([LAKE], crs=32633)
    here, there = (geopandas.GeoSeries(shapely.points(XY), crs=code) for code in (32633, 32634))
    mesh = meshes.inside(lake, edge=1, points=here)
    named = mapping(LAKE) | {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}}
    copies = [mesh.refine(), mesh.weld(), Mesh(mesh), pickle.loads(pickle.dumps(mesh)), meshes.around(here, edge=1)]
    copies.append(pickle.loads(pickle.dumps(Laplacian.from_mesh(mesh))))
    calls = [
        lambda points: meshes.inside(lake, edge=1, points=points),
        lambda points: meshes.inside([lake.values], edge=1, points=points.values),
        lambda points: meshes.inside(json.dumps(named), edge=1, points=points),
        lambda points: meshes.inside(LAKE, edge=1).bin(points, lake),
        lambda points: read_points(points, mesh=mesh),
        lambda points: read_points(points.to_frame("at"), system=coordinate_system(here)),
        lambda points: Table(pd.DataFrame({"at": points})).points("at", mesh=mesh),
        mesh.bin,
        *(each.projector for each in copies),
    ]
    respelled = here.set_crs(here.crs.to_wkt("WKT1_ESRI"), allow_override=True)
    for call in calls:
        for points in (here, respelled, geopandas.GeoSeries(shapely.points(XY))):
            call(points)
        with pytest.raises(ValueError, match="zone 34N.*zone 33N.*to_crs"):
            call(there)
