"""Riemannian metrics: constant tensors, and modules whose parameters can be estimated."""

from gpmanifold._laplacian.metrics.anisotropy import Anisotropy
from gpmanifold._laplacian.metrics.base import Metric, evaluate_metric, read_metric
from gpmanifold._laplacian.metrics.carrying import describe_metric, rebuild_metric, refined_metric
from gpmanifold._laplacian.metrics.local_range import LocalRange

__all__ = [
    "Anisotropy",
    "LocalRange",
    "Metric",
    "describe_metric",
    "evaluate_metric",
    "read_metric",
    "rebuild_metric",
    "refined_metric",
]
