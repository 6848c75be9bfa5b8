"""Gaussian processes on meshes, for PyTorch and GPyTorch."""

from gpmanifold import _released, meshes, plot  # noqa: F401
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.hyperpriors import PCRangePrior, PCVariancePrior
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._fitting.bayes.posterior import Posterior
from gpmanifold._fitting.fit import fit
from gpmanifold._fitting.fitted import Fit, load
from gpmanifold._fitting.folds import spatial_folds
from gpmanifold._fitting.results.total import Total
from gpmanifold._geometry.lonlat import from_lonlat
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._gpytorch.composite import CompositeKernel
from gpmanifold._gpytorch.kernel import ManifoldKernel
from gpmanifold._gpytorch.prior import ManifoldPrior
from gpmanifold._laplacian.laplacian import Laplacian
from gpmanifold._laplacian.metrics import Anisotropy, LocalRange, Metric
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._limits import AccuracyError
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.responses import Hurdle, Response
from gpmanifold._model.terms.field import Term
from gpmanifold._model.terms.groups import Groups
from gpmanifold._model.terms.smooth import Smooth

__all__ = [
    "AccuracyError",
    "Anisotropy",
    "CompositeKernel",
    "Fit",
    "FitWarning",
    "Groups",
    "Heat",
    "Hurdle",
    "Laplacian",
    "LocalRange",
    "ManifoldKernel",
    "ManifoldPrior",
    "Matern",
    "Mesh",
    "Metric",
    "PCRangePrior",
    "PCVariancePrior",
    "Posterior",
    "Prediction",
    "Response",
    "Smooth",
    "SpectralDensity",
    "Term",
    "Total",
    "fit",
    "from_lonlat",
    "load",
    "meshes",
    "plot",
    "spatial_folds",
]

# Pickles then name the public place of each class, which does not move.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__
