"""Meshing a state's border and a sea with islands, with and without points on the coast."""

import numpy as np
import shapely
from harness import data_file, options, report, timed

import gpmanifold as gm


def archipelago():
    """A sea about 20 across with rough shores, and islands from 0.03 to 1.3 across."""
    rng = np.random.default_rng(0)

    def blob(centre, radius, count):
        waves = np.arange(1, count // 2)
        relief = np.fft.irfft(np.r_[0, rng.normal(size=(len(waves), 2)) @ [1, 1j] / waves**1.4, 0])
        ring = radius * np.exp(0.2 * relief / relief.std() + 2j * np.pi * np.arange(count) / count)
        return shapely.Polygon(np.stack([ring.real, ring.imag], axis=1) + centre)

    islands = [blob(rng.uniform(-8, 8, 2), np.exp(rng.uniform(-4, -0.5)), 100) for _ in range(260)]
    return max(shapely.get_parts(blob(0, 10, 4000) - shapely.union_all(islands)), key=lambda part: part.area)


def quality(mesh, region, edge):
    corners = mesh.vertices.numpy()[mesh.cells.numpy()]
    a, b, c = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1).T
    return {
        "area error": mesh.measure / region.area - 1,
        "above 20°": np.mean((b**2 + c**2 - a**2) / (2 * b * c) < np.cos(np.radians(20))),
        "longest edge": c.max() / edge,
        "vertices over a lattice's": len(mesh.vertices) / (region.area / 0.866 / edge**2 + region.length / edge / 2),
    }


def measure(name, region, edges):
    for edge in edges:
        for points in None, shapely.get_coordinates(region):
            mesh, seconds = timed(lambda edge=edge, points=points: gm.meshes.inside(region, edge=edge, points=points))
            if points is not None:
                mesh.projector(points)
            figures = ", ".join(f"{key} {value:.4g}" for key, value in quality(mesh, region, edge).items())
            label = f"{name}, edge {edge}" + ("" if points is None else f", {len(points):,} points on the coast")
            report(label, f"{seconds:.2f} s, {len(mesh.vertices):,} vertices, {figures}")


if __name__ == "__main__":
    arguments = options(__doc__)
    gm.meshes.inside(shapely.box(0, 0, 1, 1), edge=0.3, points=[[0, 0]])  # Loads the machine code.
    sea = archipelago()
    measure(f"sea with {len(sea.interiors)} islands", sea, (0.3, 0.1))
    border = np.loadtxt(data_file(arguments, "parana_border.csv"), delimiter=",", skiprows=1)
    measure("Paraná", shapely.Polygon(border), (0.2, 0.05, 0.02))
