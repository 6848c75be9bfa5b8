"""Pictures of fields, correlations, metrics, effects, totals and checks. They need the `plot` extra: matplotlib."""

from gpmanifold.plot._checks import posterior, residuals
from gpmanifold.plot._correlation import correlation
from gpmanifold.plot._effect import effect
from gpmanifold.plot._field import field
from gpmanifold.plot._metric import metric
from gpmanifold.plot._total import total
from gpmanifold.plot._world import world

__all__ = ["correlation", "effect", "field", "metric", "posterior", "residuals", "total", "world"]
