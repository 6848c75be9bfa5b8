"""Longitude and latitude as points of the unit sphere."""

from typing import Any

import numpy as np
import torch

from gpmanifold._eager import eager
from gpmanifold._inputs import as_array, as_tensor, list_rows, require_finite


@eager
def from_lonlat(lon: Any, lat: Any) -> torch.Tensor:
    """Returns the points on the unit sphere that have these longitudes and latitudes, float64 (m, 3).

    Args:
        lon: Degrees east, (m,), or one number for all the points. Any range will do, such as −180 to 180 or 0 to 360.
        lat: Degrees north, from −90 to 90, (m,), or one number for all the points.
    """
    lon, lat = _degrees(lon, "lon"), _degrees(lat, "lat")
    if len(lon) != len(lat) and 1 not in (len(lon), len(lat)):
        raise ValueError(f"`lon` and `lat` must have the same length, not {len(lon)} and {len(lat)}.")
    if (rows := np.flatnonzero(np.abs(as_array(lat, "lat")) > 90)).size:
        raise ValueError(f"`lat` is beyond ±90 degrees in {list_rows(rows)}. Are `lon` and `lat` swapped?")
    (cos_lon, sin_lon), (cos_lat, sin_lat) = map(_cos_sin, torch.broadcast_tensors(lon, lat))
    return torch.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], dim=1)


def _degrees(value: Any, name: str) -> torch.Tensor:
    """The angles as a checked float64 tensor, (m,)."""
    tensor = as_tensor(value, name).double()
    if tensor.ndim > 1 and tensor.shape[1:] != (1,):
        raise ValueError(f"`{name}` must have one value per point, not shape {tuple(tensor.shape)}. Flatten it.")
    require_finite(as_array(tensor, name), name)
    return tensor.reshape(-1)


def _cos_sin(degrees: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The cosines and sines of angles in degrees.

    Quarter turns are subtracted in degrees, where that is exact. So -170 and 190 agree, and a pole is one point.
    """
    quarters = torch.floor(degrees.detach() / 90 + 0.5)
    angle = torch.deg2rad(degrees - 90 * quarters)
    cos, sin = angle.cos(), angle.sin()
    odd, sign = quarters % 2 == 1, torch.where(quarters % 4 >= 2, -1.0, 1.0)
    return sign * torch.where(odd, -sin, cos) + 0.0, sign * torch.where(odd, cos, sin) + 0.0
