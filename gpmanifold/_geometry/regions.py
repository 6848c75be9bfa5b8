"""Polygons as users hold them (shapely, GeoJSON, rings), turned into one valid shapely region."""

import importlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpmanifold._geometry.checks import require_coordinates
from gpmanifold._inputs import as_array

_FORMS = "Give a shapely or GeoJSON polygon, a list of rings with the outer one first, or a list of such polygons."


def polygon_library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'Polygons need {name}: pip install "gpmanifold[polygons]".') from error


def as_region(value: Any, name: str) -> Any:
    """The union of the parts, in a form that depends on neither their order, their winding nor where rings start."""
    shapely = polygon_library("shapely")
    parts = [_valid([_ring(ring, name) for ring in rings], name) for rings in _parts(value, name) if len(rings)]
    region = polygons_of(shapely.union_all(parts))
    if not region.area:
        raise ValueError(f"`{name}` has no area. {_FORMS}")
    return shapely.normalize(shapely.remove_repeated_points(region))


def polygons_of(geometry: Any) -> Any:
    """A MultiPolygon, without the stray lines and points that set operations leave."""
    shapely = polygon_library("shapely")
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.area])


def _parts(value: Any, name: str) -> list[Any]:
    """Each part as a sequence of rings."""
    if isinstance(value, Path):
        value = value.read_bytes()
    if isinstance(value, str | bytes):
        try:
            value = dict(json.loads(value))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` is not GeoJSON. If it names a GeoJSON file, pass its contents or a `pathlib.Path`. Read "
                "other formats with `geopandas.read_file`."
            ) from error
    if isinstance(value := getattr(value, "__geo_interface__", value), Mapping):
        match value:
            case {"type": "Polygon", "coordinates": [*rings]}:
                return [rings]
            case {"type": "MultiPolygon", "coordinates": [*parts]}:
                return parts
            case {"type": "LineString" | "LinearRing", "coordinates": [start, *_, end] as ring} if start == end:
                return [[ring]]
            case {"features": [*members]} | {"geometries": [*members]}:
                return [part for member in members for part in _parts(member, name)]
            case {"geometry": geometry}:
                return [] if geometry is None else _parts(geometry, name)
        raise ValueError(f"`{name}` holds a {value.get('type', 'dict')}, which is no polygon. {_FORMS}")
    match _depth(value):
        case 2:
            return [[value]]
        case 3:
            return [value]
        case 4:
            return [part for member in value for part in _parts(member, name)]
    raise ValueError(f"`{name}` is no polygon. {_FORMS}")


def _depth(value: Any) -> int:
    """1 for a point, 2 for a ring, 3 for a polygon, 4 for several."""
    if hasattr(value, "__geo_interface__") or isinstance(value, Mapping):
        return 2 if getattr(value, "geom_type", None) in ("LinearRing", "LineString") else 3
    if hasattr(value, "shape") and getattr(value, "dtype", None) != np.dtype(object):
        return len(value.shape)
    if isinstance(value, str | bytes) or not hasattr(value, "__len__") or not len(value):
        return 0
    return 1 + _depth(next(iter(value)))


def _ring(value: Any, name: str) -> np.ndarray:
    ring = as_array(getattr(value, "coords", value), name).astype(np.float64)
    if ring.ndim != 2 or len(ring) < 3 or ring.shape[1] not in (2, 3):
        raise ValueError(f"A ring of `{name}` must have shape (k, 2) with k ≥ 3, not {ring.shape}. {_FORMS}")
    require_coordinates(ring[:, :2], name)
    return ring[:, :2]  # GeoJSON may add heights.


def _valid(rings: list[np.ndarray], name: str) -> Any:
    shapely = polygon_library("shapely")
    polygon = shapely.Polygon(rings[0], rings[1:])
    if polygon.is_valid:
        return polygon
    # Rings that only touch, or have spikes of no width, enclose the area that their corners give. Crossing ones do not.
    mended = polygons_of(shapely.make_valid(polygon))
    if abs(mended.area - polygon.area) <= 1e-9 * mended.area:
        return mended
    reason, *place = re.split(r"[\[\] ]+(?=[-\d]|$)", shapely.is_valid_reason(polygon))
    where = f"at ({', '.join(filter(None, place))})"
    if "intersection" in reason:
        raise ValueError(f"`{name}` crosses itself {where}. Correct it there, or use `shapely.make_valid`.")
    raise ValueError(f"`{name}` is not valid {where}: {reason.lower()}. {_FORMS}")
