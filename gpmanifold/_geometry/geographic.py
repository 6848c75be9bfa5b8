"""Points as mapping libraries hold them: with a coordinate system, perhaps with a height, or as columns of a table.

A coordinate system is kept as the text that defines it, so that it can be saved. GeoPandas' objects state one, and so
do some GeoJSON files. Arrays and shapely's geometries do not, and are never checked.
"""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpmanifold._inputs import as_array, warn


def coordinate_system(value: Any) -> str | None:
    """The coordinate system that a GeoPandas object or a GeoJSON dict states, or that a mesh was made in, or None."""
    if isinstance(value, dict):
        match value.get("crs"):
            case {"properties": {"name": str(name)}}:
                return name
        return None
    if isinstance(value, list | tuple):
        systems = [coordinate_system(member) for member in value] if value and hasattr(value[0], "crs") else []
        systems = [system for system in systems if system is not None]
        for system in systems[1:]:
            require_same_system(system, "One member of the list", systems[0], "another")
        return systems[0] if systems else None
    for holder in (value, getattr(value, "array", None)):  # A plain Series of pandas may wrap an array that has one.
        crs = getattr(holder, "crs", None)
        if hasattr(type(crs), "to_wkt"):
            return crs.to_wkt()  # type: ignore[union-attr]
    return getattr(value, "_coordinate_system", None)


def require_same_system(system: str | None, subject: str, other_system: str | None, other: str) -> None:
    """Refuse two coordinate systems that are both known and differ. `subject` and `other` say whose they are."""
    if system is None or other_system is None or system == other_system:
        return
    try:
        pyproj = importlib.import_module("pyproj")  # It comes with GeoPandas.
        first, second = pyproj.CRS(system).to_2d(), pyproj.CRS(other_system).to_2d()
    except (ImportError, RuntimeError):  # The names came from GeoJSON files, and cannot be looked up.
        warn(f"{subject} and {other} name their coordinate systems differently. They are taken to be the same.")
        return
    # GeoPandas puts the easting first, whatever order a system declares.
    if first.equals(second, ignore_axis_order=True):
        return
    # One system may be defined in several ways, as in an ESRI .prj file and by its EPSG code.
    if first.to_epsg() is None or first.to_epsg() != second.to_epsg():
        raise ValueError(
            f"{subject} is in the coordinate system {first.name!r}, but {other} is in {second.name!r}. Convert one of "
            "them with GeoPandas' `to_crs`."
        )


def is_geocentric(system: str | None) -> bool:
    """Whether the system measures all three coordinates from the Earth's centre, so that the third is no height."""
    return system is not None and "geocentricX" in system  # The direction of its first axis, in the text of ISO 19162.


def as_points(points: Any, name: str, *, planar: bool) -> np.ndarray:
    """Coordinates as `as_array` gives them, also from a dict of columns, a lazy frame or a GeoDataFrame.

    If `planar`, shapely's points lose their heights. A third column of plain numbers is always kept.
    """
    if isinstance(points, Mapping):
        columns = [as_points(column, f"{name}[{label!r}]", planar=planar) for label, column in points.items()]
        if len({column.shape[:1] for column in columns}) != 1:
            raise ValueError(f"`{name}` must have one or more columns of coordinates, all equally long.")
        return np.column_stack(columns)
    if hasattr(type(points), "collect"):
        points = points.collect()
    if getattr(points, "active_geometry_name", None) is not None:
        points = points.geometry
    coordinates = as_array(points, name)
    has_heights = planar and coordinates.shape[1:] == (3,) and _holds_geometries(points)
    return coordinates[:, :2] if has_heights else coordinates


def _holds_geometries(points: Any) -> bool:
    """Whether points with three coordinates were given as shapely's objects."""
    if np.shape(points)[1:] == (3,):
        return False
    return any(hasattr(point, "geom_type") for point in np.asarray(points).flat)
