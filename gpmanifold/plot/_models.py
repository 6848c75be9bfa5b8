"""The one field that a plot of a model shows."""

from typing import Any

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting.fitted import Fit, field_of
from gpmanifold._gpytorch.prior import ManifoldPrior, laplacian_of
from gpmanifold._laplacian.laplacian import Laplacian


def read_model(model: Any, term: str | None) -> tuple[Laplacian, SpectralDensity]:
    """The Laplacian and the density of a prior, or of one term of a fit."""
    if isinstance(model, Fit):
        return field_of(model, term)
    if not isinstance(model, ManifoldPrior):
        raise ValueError(
            f"`model` must be a ManifoldPrior or a Fit, not a {type(model).__name__}. For a kernel, pass "
            "`ManifoldPrior(laplacian, kernel.density)`."
        )
    if term is not None:
        raise ValueError("`term` chooses among the terms of a Fit, and `model` is a prior. Leave it out.")
    if model.batch_shape:
        raise ValueError(f"`model` must be one prior, not a batch of shape {tuple(model.batch_shape)}.")
    return laplacian_of(model), model.density
