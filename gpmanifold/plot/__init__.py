"""Pictures of fields, correlations, metrics and checks. They need matplotlib, which the `plot` extra installs."""

from gpmanifold.plot._checks import posterior, residuals
from gpmanifold.plot._correlation import correlation
from gpmanifold.plot._field import field
from gpmanifold.plot._metric import metric
from gpmanifold.plot._world import world

__all__ = ["correlation", "field", "metric", "posterior", "residuals", "world"]
