"""What the plots share: reading their inputs, the axes and the colour scale."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from gpmanifold._geometry.geographic import as_points, coordinate_system, require_same_system
from gpmanifold._geometry.mesh import Mesh, is_planar, tessellation_of
from gpmanifold._inputs import as_array, require_finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL_CHARACTERS = 60  # About this much text fits side by side under a figure of the default size.
_GREY = 0.9  # The brightness of a mesh that has no values, from 0 for black to 1 for white.
# Markers share this area in points², within the bounds that follow, so that many do not hide the field.
_MARKERS_AREA, _SMALLEST_MARKER, _LARGEST_MARKER = 4000, 1, 20
_OUTLINED_FROM = 6  # An outline would hide the colour of a marker with a smaller area.


def require_matplotlib() -> None:
    """Raise an ImportError that says how to install matplotlib, if it is missing."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install the `plot` extra: pip install "gpmanifold[plot]"') from error


def get_axes(ax: "Axes | None") -> "Axes":
    """The user's axes, checked, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if getattr(ax, "name", None) != "rectilinear":
        raise ValueError(f"`ax` must be one ordinary 2-D matplotlib Axes, also for surfaces, not {type(ax).__name__}.")
    return ax


def read_column(values: Any, name: str, count: int, each: str) -> np.ndarray:
    """The values as float64 of shape (count,), with NaN for whatever is not finite."""
    array = as_array(values, name).astype(np.float64)
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(f"`{name}` must have one value for each {each}, shape ({count},), not {array.shape}.")
    return np.where(np.isfinite(array), array, np.nan).ravel()


def read_pair(pair: Any, name: str, meaning: str) -> tuple[float, float]:
    """Two finite numbers. `meaning` says in an error what they stand for."""
    array = as_array(pair, name)
    if array.shape != (2,) or not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be two finite numbers, {meaning}, not {pair!r}.")
    return float(array[0]), float(array[1])


def require_resolution(resolution: Any) -> None:
    if not isinstance(resolution, Integral) or not 16 <= int(resolution) <= 8192:
        raise ValueError(f"`resolution` must be a whole number of pixels from 16 to 8192, not {resolution!r}.")


@dataclass
class Scene:
    """A field and its observations, checked, on one colour scale. `colours` has matplotlib's options for it."""

    values: np.ndarray
    points: np.ndarray
    observed: np.ndarray | None
    colours: dict[str, Any]

    @classmethod
    def read(cls, mesh: Mesh, values: Any, points: Any, observed: Any, cmap: Any, limits: Any) -> "Scene":
        """The scene for the arguments of `field` or `world`."""
        require_matplotlib()
        from matplotlib.colors import Normalize

        if not isinstance(mesh, Mesh):
            raise ValueError(f"`mesh` must be a Mesh, not a {type(mesh).__name__}.")
        count, columns = mesh.vertices.shape
        values = np.full(count, np.nan) if values is None else read_column(values, "values", count, "vertex")
        if points is None and observed is not None:
            raise ValueError("`observed` needs `points`, the places where it was observed.")
        require_same_system(coordinate_system(points), "`points`", coordinate_system(mesh), "the mesh")
        points = np.empty((0, columns)) if points is None else _read_points(points, mesh)
        observed = None if observed is None else read_column(observed, "observed", len(points), "point")
        if limits is None:
            shown = np.concatenate([values[tessellation_of(mesh).used], [] if observed is None else observed])
            low, high = (0, 1) if np.isnan(shown).all() else (np.nanmin(shown), np.nanmax(shown))
            # The rounding errors of interpolation would fill the whole scale of a constant field.
            if high - low <= 1e-12 * abs(high):
                low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
        else:
            low, high = read_pair(limits, "limits", "(low, high)")
            if low >= high:
                raise ValueError(f"`limits` must rise, as (low, high), not {limits!r}.")
        return cls(values, points, observed, {"cmap": cmap, "norm": Normalize(low, high)})

    def draw_image(self, ax: "Axes", image: np.ndarray, covered: np.ndarray, light: Any, extent: Any) -> Any:
        """Draw the image of the values, and return its artist.

        A second image on top shades it by `light`, and is solid grey where the mesh has no values.
        """
        layout: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation_stage": "rgba"}
        artist = ax.imshow(image, **self.colours, **layout)
        missing = covered & np.isnan(image)
        shading = np.zeros((*image.shape, 4), np.uint8)
        shading[..., :3] = (255 * _GREY * light * missing)[..., None]
        shading[..., 3] = 255 * np.where(missing, 1, (1 - light) * covered)
        if shading.any():
            ax.imshow(shading, **layout)
        return artist

    def draw_points(self, ax: "Axes", places: np.ndarray, visible: Any, size: float | None) -> None:
        """Mark the `visible` points at these places of the picture, in the colours of what was observed."""
        if not len(places):
            return
        size = float(np.clip(_MARKERS_AREA / len(places), _SMALLEST_MARKER, _LARGEST_MARKER)) if size is None else size
        style: dict[str, Any] = {"c": "black", "linewidths": 0}
        if self.observed is not None:
            rim = 0.4 if size >= _OUTLINED_FROM else 0
            style = {"c": self.observed[visible], "edgecolors": "black", "linewidths": rim, **self.colours}
        ax.scatter(places[visible, 0], places[visible, 1], s=size, zorder=3, **style)

    def draw_colorbar(self, ax: "Axes", artist: Any, colorbar: bool, label: str | None) -> None:
        """Add a colour bar, if one is wanted and anything has a colour."""
        if colorbar and (self.observed is not None or not np.isnan(self.values).all()):
            # An inset follows the picture's own height, whatever its aspect.
            ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0.1, 0.035, 0.8)), label=label)


def _read_points(points: Any, mesh: Mesh) -> np.ndarray:
    """The points, checked, with as many coordinates as the mesh's vertices. A planar mesh takes two or three."""
    array, columns = as_points(points, "points", planar=is_planar(mesh)).astype(np.float64), mesh.vertices.shape[1]
    level = tessellation_of(mesh).locator.level
    if array.ndim == 1 and columns == 1:
        array = array[:, None]
    elif array.shape[1:] == (2,) and columns == 3 and level is not None:
        array = np.column_stack([array, np.full(len(array), level)])
    elif array.shape[1:] == (3,) and columns == 2 and not array[:, 2].any():
        array = array[:, :2]
    if array.ndim != 2 or array.shape[1] != columns:
        raise ValueError(
            f"`points` must be coordinates of shape (m, {columns}), not {array.shape}. For vertex numbers, pass "
            "`mesh.vertices[numbers]`; for degrees, `from_lonlat(lon, lat)`."
        )
    require_finite(array, "points")
    return array
