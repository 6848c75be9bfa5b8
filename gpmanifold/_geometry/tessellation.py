"""What the rest of the library knows of a mesh: its arrays, what was left out, its boundary, where points lie."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gpmanifold._geometry import topology
from gpmanifold._geometry.locate import Locator
from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._inputs import list_rows, warn


@dataclass(frozen=True, eq=False)
class Tessellation:
    """The arrays of a mesh, and what follows from them. Meshes and their users share it, so none may write to it."""

    points: np.ndarray  # (n, D)
    cells: np.ndarray  # (c, d + 1), those kept.
    cell_sizes: np.ndarray  # (c,) longest edges.
    measure: float
    kept: np.ndarray  # A mask over the cells as given, for data that come with one row per cell.
    zero_cells: np.ndarray  # Rows of the cells as given.
    repeated_cells: np.ndarray
    used: np.ndarray  # (n,) a mask of the vertices that some cell has.
    components: np.ndarray  # (n,) labels from 0, and -1 where unused.
    tracked: torch.Tensor | None = field(default=None, repr=False)  # The points, if they came with an autograd graph.

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def vertices(self) -> torch.Tensor:
        return torch.from_numpy(self.points) if self.tracked is None else self.tracked

    @cached_property
    def boundary(self) -> np.ndarray:
        """(n,) a mask of the vertices on the boundary."""
        facets, counts = topology.facet_counts(self.cells)
        boundary = np.zeros(len(self.points), bool)
        boundary[facets[counts == 1]] = True
        return boundary

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.points, self.cells, self.cell_sizes, self.used)

    def locate(self, points: Any, max_distance: float | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        """Corners (in rising order) and weights of each point's closest point, both (m, d + 1), on the CPU."""
        return self.locator.locate(self.vertices, points, max_distance)


def tessellate(points: np.ndarray, cells: np.ndarray, tracked: torch.Tensor | None) -> Tessellation:
    """The tessellation of checked arrays, without cells of zero size and repeated cells."""
    ordered = topology.sort_corners(cells)
    sizes = cell_sizes(points, ordered)
    zero = sizes.measure == 0
    if zero.all():
        raise ValueError(
            "All `cells` have zero size. Check the vertices, and that float32 has not rounded them together."
            + (" Four columns mean tetrahedra: split quadrilaterals into triangles." if cells.shape[1] == 4 else "")
        )
    repeated = (topology.first_equal(ordered) != np.arange(len(cells))) & ~zero
    kept = ~(zero | repeated)
    cells = cells if kept.all() else cells[kept]
    used = np.zeros(len(points), bool)
    used[cells] = True
    return Tessellation(
        points=points,
        cells=cells,
        cell_sizes=sizes.longest[kept],
        measure=float(sizes.measure[kept].sum()),
        kept=kept,
        zero_cells=np.flatnonzero(zero),
        repeated_cells=np.flatnonzero(repeated),
        used=used,
        components=topology.component_labels(cells, used),
        tracked=tracked,
    )


def warn_of_oddities(tessellation: Tessellation) -> None:
    """Warn of cells that were left out, unused vertices, several components, and likely quadrilaterals."""
    faults = [
        f"{len(rows)} {fault} ({list_rows(rows)})"
        for rows, fault in ((tessellation.zero_cells, "of zero size"), (tessellation.repeated_cells, "listed twice"))
        if len(rows)
    ]
    if faults:
        warn(f"Left out of `cells`: {' and '.join(faults)}.")
    unused, count = np.flatnonzero(~tessellation.used), len(tessellation.used)
    if len(unused):
        warn(
            f"{len(unused)} of the {count} vertices are unused: no cell has them ({list_rows(unused)}). "
            "Indices stay as given, and the field is 0 there."
        )
    components, cells = int(tessellation.components.max()) + 1, len(tessellation.cells)
    if components > 1:
        cause = "Every cell has its own vertices: " if components == cells else "If they should be joined, "
        warn(
            f"The mesh has {components} components, which carry independent fields. "
            f"{cause}`mesh.weld()` merges vertices that coincide."
        )
    # Volumes have several cells per vertex, so only odd meshes pay for this test.
    few = tessellation.dim == 3 and 2 * components < cells <= count
    if few and topology.facet_counts(tessellation.cells)[1].max() == 1:
        warn(
            "`cells` has four columns and is taken as tetrahedra, but no two of them share a face. "
            "If they are quadrilaterals, split each into two triangles."
        )
