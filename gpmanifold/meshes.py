"""Ready-made meshes: standard shapes, and meshes around your own points or inside your own polygon."""

from gpmanifold._geometry.around import around
from gpmanifold._geometry.inside import inside
from gpmanifold._geometry.shapes import box, circle, hyperboloid, rectangle, sphere, torus

__all__ = ["around", "box", "circle", "hyperboloid", "inside", "rectangle", "sphere", "torus"]
