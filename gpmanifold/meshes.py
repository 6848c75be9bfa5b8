"""Ready-made meshes: standard shapes, and a planar mesh around your own points."""

from gpmanifold._geometry.around import around
from gpmanifold._geometry.shapes import box, circle, hyperboloid, rectangle, sphere, torus

__all__ = ["around", "box", "circle", "hyperboloid", "rectangle", "sphere", "torus"]
