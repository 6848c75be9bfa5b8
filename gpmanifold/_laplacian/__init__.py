"""The Laplace-Beltrami operator, discretised as a mass matrix C and a stiffness matrix R.

The public `Laplacian` holds a `Domain`, which is a basis of functions with its matrices, and perhaps a `Metric`. For
given values of the metric, a domain gives a `Discretisation`: the matrices, their factors and their spectrum. The
layers above compute with that, and with `Sites`, which say where a field is observed.
"""
