"""Polygons as users hold them (shapely, GeoPandas, GeoJSON, rings), turned into one valid shapely region."""

import importlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpmanifold._geometry.checks import require_coordinates
from gpmanifold._inputs import as_array, warn

_FORMS = "Give a shapely or GeoJSON polygon, a list of rings with the outer one first, or a list of such polygons."
# Areas and lengths that agree to this relative error differ only by the rounding of shapely's set operations.
_ROUNDING = 1e-9


@dataclass
class _Contents:
    """What was found in the user's object.

    Attributes:
        polygons: Each as a sequence of rings, with the outer one first.
        rings: Closed lines that belong to no polygon.
        lines: Open lines, and lines that came in one geometry together with polygons.
        others: The GeoJSON types of all that was neither a polygon nor a ring.
    """

    polygons: list[Any] = field(default_factory=list)
    rings: list[Any] = field(default_factory=list)
    lines: list[Any] = field(default_factory=list)
    others: list[str] = field(default_factory=list)


def polygon_library(name: str) -> ModuleType:
    """The optional module of this name, or an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'Polygons need {name}: pip install "gpmanifold[polygons]".') from error


def with_geojson_parsed(value: Any, name: str) -> Any:
    """The dict in a GeoJSON file or text. Any other value is returned as it is."""
    if isinstance(value, Path):
        value = value.read_bytes()
    if not isinstance(value, str | bytes):
        return value
    try:
        return dict(json.loads(value))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not GeoJSON. If it names a GeoJSON file, pass its contents or a `pathlib.Path`. Read "
            "other formats with `geopandas.read_file`."
        ) from error


def as_region(value: Any, name: str) -> Any:
    """The union of the parts, in a form that depends on neither their order, their winding nor where rings start."""
    shapely, found = polygon_library("shapely"), _Contents()
    _collect(value, name, found)
    if found.others and not found.polygons:
        raise ValueError(f"`{name}` holds a {found.others[0]}, which is no polygon. {_FORMS}")
    polygons = [_valid([_ring(ring, name) for ring in rings], name) for rings in found.polygons if len(rings)]
    enclosed = _nested([_valid([_ring(ring, name)], name) for ring in found.rings])
    region = polygons_of(shapely.union_all(polygons + enclosed))
    if not region.area:
        raise ValueError(f"`{name}` has no area. {_FORMS}")
    if polygons:
        lines, rings = _line_strings(found.lines, name), _line_strings(found.rings, name)
        _warn_of_walls(region, lines + rings, name)
        _warn_of_islands(polygons, enclosed, lines, name)
    return shapely.normalize(shapely.remove_repeated_points(region))


def polygons_of(geometry: Any) -> Any:
    """A MultiPolygon, without the stray lines and points that set operations leave."""
    shapely = polygon_library("shapely")
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.area])


def _collect(value: Any, name: str, found: _Contents) -> None:
    """Add the contents of a geometry, or of nested sequences of geometries or coordinates, to `found`."""
    value = with_geojson_parsed(value, name)
    value = getattr(value, "__geo_interface__", value)
    if isinstance(value, Mapping):
        _collect_geojson(value, name, found)
        return
    match _depth(value):
        case 2:
            found.polygons.append([value])
        case 3:
            found.polygons.append(value)
        case 4 | 5:
            for member in value:
                if member is not None:
                    _collect(member, name, found)
        case _:
            raise ValueError(f"`{name}` is no polygon. {_FORMS}")


def _collect_geojson(value: Mapping, name: str, found: _Contents) -> None:
    match value:
        case {"type": "Polygon", "coordinates": [*rings]}:
            found.polygons.append(rings)
        case {"type": "MultiPolygon", "coordinates": [*parts]}:
            found.polygons += parts
        case {"type": "LineString" | "LinearRing", "coordinates": [*ring]} if _is_closed(ring):
            found.rings.append(ring)
        case {"type": "LineString" | "LinearRing", "coordinates": [*line]}:
            found.lines.append(line)
            found.others += ["LineString"] if line else []
        case {"type": "MultiLineString", "coordinates": [*lines]}:
            for line in lines:
                _collect_geojson({"type": "LineString", "coordinates": line}, name, found)
        case {"type": "Point" | "MultiPoint" as kind}:
            found.others.append(kind)
        case {"geometries": [*members]}:
            polygons_before, rings_before = len(found.polygons), len(found.rings)
            for member in members:
                _collect(member, name, found)
            if len(found.polygons) > polygons_before:  # A set operation left these lines, even if they are closed.
                found.lines += found.rings[rings_before:]
                del found.rings[rings_before:]
        case {"features": [*members]}:
            for member in members:
                _collect(member, name, found)
        case {"geometry": geometry}:
            if geometry is not None:
                _collect(geometry, name, found)
        case _:
            raise ValueError(f"`{name}` holds a {value.get('type', 'dict')}, which is no polygon. {_FORMS}")


def _is_closed(line: list[Any]) -> bool:
    """Whether a line of GeoJSON positions ends where it starts, and has enough of them to enclose an area."""
    return len(line) > 3 and np.array_equal(np.ravel(line[0])[:2], np.ravel(line[-1])[:2])


def _nested(areas: list[Any]) -> list[Any]:
    """The parts that loose rings enclose, given the area within each. A ring in a lake is an island, and so on."""
    shapely = polygon_library("shapely")
    areas = list({shapely.normalize(area).wkb: area for area in areas if area.area}.values())
    if len(areas) < 2:
        return areas
    outer, inner = shapely.STRtree(areas).query(areas, "covers")
    sizes = shapely.area(areas)
    is_larger = sizes[outer] > sizes[inner] * (1 + _ROUNDING)  # A ring does not lie inside itself or its copy.
    outer, inner = outer[is_larger], inner[is_larger]
    depths = np.bincount(inner, minlength=len(areas))
    parts = []
    for shore in np.flatnonzero(depths % 2 == 0):
        islands = [areas[island] for island in inner[outer == shore]]
        parts.append(areas[shore] - shapely.union_all(islands) if islands else areas[shore])
    return parts


def _line_strings(lines: list[Any], name: str) -> list[Any]:
    """The lines of GeoJSON positions as shapely's, without the empty ones."""
    return [polygon_library("shapely").LineString(_planar_positions(line, name)) for line in lines if len(line) > 1]


def _warn_of_islands(polygons: list[Any], enclosed: list[Any], lines: list[Any], name: str) -> None:
    """Warn if the polygons look like islands off a shore that was given as lines.

    They do if one lies within the areas `enclosed` by closed lines, or if the other `lines` are longer than all of
    their outlines. The stray lines of a set operation are pieces of an outline, and so are seldom as long.
    """
    shapely = polygon_library("shapely")
    is_within_ring = any(shapely.contains_properly(area, polygons).any() for area in enclosed)
    if is_within_ring or sum(line.length for line in lines) > sum(polygon.length for polygon in polygons):
        warn(
            f"`{name}` has polygons together with lines that look like a shore. The polygons are taken as part of the "
            "region, and open lines are left out. If the polygons are islands, make the shore a polygon and subtract "
            "them."
        )


def _warn_of_walls(region: Any, lines: list[Any], name: str) -> None:
    """Warn of lines inside the region, which may be meant as barriers. Stray lines lie outside or on the coast."""
    shapely = polygon_library("shapely")
    if lines and shapely.intersects(region.buffer(-_ROUNDING * np.abs(region.bounds).max()), lines).any():
        warn(
            f"`{name}` has lines inside its polygons, which are left out. To make a wall or an island, subtract an "
            "area from the polygon, such as `line.buffer(width)`."
        )


def _depth(value: Any) -> int:
    """1 for a point, 2 for a ring, 3 for a polygon, 4 for several, and 5 for a list of arrays of them."""
    if hasattr(value, "__geo_interface__") or isinstance(value, Mapping):
        kind = getattr(value, "geom_type", None)  # That of a GeoSeries is a column.
        return 2 if isinstance(kind, str) and kind in ("LinearRing", "LineString") else 3
    if _is_geometry_array(value):
        return 4  # Unlike in a list of rings, the order says nothing here, so each geometry is read by itself.
    if hasattr(value, "shape") and getattr(value, "dtype", None) != np.dtype(object):
        return len(value.shape)
    if isinstance(value, str | bytes) or not hasattr(value, "__len__") or not len(value):
        return 0
    return 1 + _depth(next(iter(value)))


def _is_geometry_array(value: Any) -> bool:
    return getattr(value, "ndim", None) == 1 and any(hasattr(member, "geom_type") for member in value)


def _planar_positions(value: Any, name: str) -> np.ndarray:
    """A line's positions in float64, without the height and the measure that may follow the two coordinates."""
    if isinstance(value, list | tuple) and all(isinstance(each, list | tuple) and len(each) <= 4 for each in value):
        value = [position[:2] for position in value]  # Only some of GeoJSON's positions may have a height.
    positions = as_array(getattr(value, "coords", value), name).astype(np.float64)
    return positions[:, :2] if positions.shape[1:] in ((3,), (4,)) else positions


def _ring(value: Any, name: str) -> np.ndarray:
    """A ring's corners, checked, (k, 2)."""
    ring = _planar_positions(value, name)
    if ring.shape[1:] != (2,) or len(ring) < 3:
        raise ValueError(f"A ring of `{name}` must have shape (k, 2) with k ≥ 3, not {ring.shape}. {_FORMS}")
    require_coordinates(ring, name)
    return ring


def _valid(rings: list[np.ndarray], name: str) -> Any:
    """The polygon with these rings, mended if that keeps its area. Otherwise an error that says where it is faulty."""
    shapely = polygon_library("shapely")
    polygon = shapely.Polygon(rings[0], rings[1:])
    if polygon.is_valid:
        return polygon
    # Rings that only touch, or have spikes of no width, enclose the area that their corners give. Crossing ones do not.
    mended = polygons_of(shapely.make_valid(polygon))
    if abs(mended.area - polygon.area) <= _ROUNDING * mended.area:
        return mended
    reason, *place = re.split(r"[\[\] ]+(?=[-\d]|$)", shapely.is_valid_reason(polygon))
    where = f"at ({', '.join(filter(None, place))})"
    if "intersection" in reason:
        raise ValueError(f"`{name}` crosses itself {where}. Correct it there, or use `shapely.make_valid`.")
    raise ValueError(f"`{name}` is not valid {where}: {reason.lower()}. {_FORMS}")
