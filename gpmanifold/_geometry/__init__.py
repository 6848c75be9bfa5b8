"""Meshes: checking, generating, refining, reading and writing them, and locating points on them.

`mesh.py` has the public class, and `tessellation.py` the arrays that other packages use. `shapes.py`, `around.py` and
`inside.py` generate meshes. `locate.py` finds points. `cells.py` turns the cells of files and other libraries into
simplices, which are segments, triangles or tetrahedra.
"""
