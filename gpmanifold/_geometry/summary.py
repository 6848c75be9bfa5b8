"""A report on a mesh, for a person to read."""

from itertools import combinations

import numpy as np

from gpmanifold._geometry.checks import CELL_NAMES
from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.tessellation import Tessellation
from gpmanifold._geometry.topology import facet_counts, first_equal, sort_corners


def summarise(tessellation: Tessellation, data: dict[str, dict[str, np.ndarray]]) -> str:
    """The text of `Mesh.summary`. `data` has the named arrays under each heading."""
    vertices, cells = tessellation.points, sort_corners(tessellation.cells)
    edges = np.concatenate([cells[:, pair] for pair in combinations(range(tessellation.dim + 1), 2)])
    edges = edges[first_equal(edges) == np.arange(len(edges))]
    lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
    sizes = cell_sizes(vertices, cells)
    facets, counts = facet_counts(cells)
    facet = ("vertices", "edges", "faces")[tessellation.dim - 1]
    rim = len(np.unique(facets[counts == 1]))
    zero, repeated = len(tessellation.zero_cells), len(tessellation.repeated_cells)
    placed = vertices[tessellation.used]

    lines = {
        "Vertices": f"{len(vertices):,} in {vertices.shape[1]}D, {len(vertices) - len(placed):,} unused",
        "Cells": f"{len(cells):,} {CELL_NAMES[tessellation.dim]}",
        ("Length", "Area", "Volume")[tessellation.dim - 1]: f"{tessellation.measure:.6g}",
        "Extent": " x ".join(f"{side:.4g}" for side in np.ptp(placed, axis=0)),
        "Components": f"{tessellation.components.max() + 1:,}",
        "Boundary": f"{rim:,} vertices" if rim else "none (closed)",
        "Left out": f"{zero:,} cells of zero size, {repeated:,} listed twice",
        "Edge lengths": f"shortest {lengths.min():.3g}, median {np.median(lengths):.3g}, longest {lengths.max():.3g}",
    }
    if (counts > 2).any():
        lines["Branching"] = f"{(counts > 2).sum():,} {facet} belong to more than two cells"
    if tessellation.dim > 1:
        aspect = sizes.longest / sizes.height
        worst = ", ".join(f"{aspect[c]:.3g} (cell {c})" for c in np.argsort(-aspect, kind="stable")[:3])
        lines["Worst cells"] = f"longest edge over height {worst}; median {np.median(aspect):.3g}"
    lines["Shortest range"] = (
        f"about {2 * np.median(lengths):.3g} (two edges); {2 * lengths.max():.3g} where the mesh is coarsest. "
        "A fit needs finer edges, and says so"
    )
    lines |= {label: ", ".join(arrays) for label, arrays in data.items() if arrays}
    return "\n".join(f"{label:<16}{text}" for label, text in lines.items())
