"""An import finder for the private modules that the pickles of earlier releases name, and that have since gone.

Python asks this finder last, so it never hides a real module. Until such a pickle is opened, it does nothing.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By module, each private name that a pickle of the release 3cbd266 or b988e37 can look up.
OLD_NAMES = {
    "gpmanifold._face.context": ["Context"],
    "gpmanifold._face.covariance": ["Covariance"],
    "gpmanifold._face.factors": ["Covariate", "FieldFactor", "StockFactor"],
    "gpmanifold._face.formula": ["Formula", "Monomial"],
    "gpmanifold._face.kernel": ["ManifoldKernel"],
    "gpmanifold._face.matrix": ["KernelMatrix"],
    "gpmanifold._face.posterior": ["PredictionStrategy"],
    "gpmanifold._face.prior": ["ManifoldPrior"],
    "gpmanifold._face.stock": ["MixedSum"],
    "gpmanifold._field.blocks.store": ["BlockStore"],
    "gpmanifold._field.covariances": ["Covariances"],
    "gpmanifold._field.densities.table": ["Panels"],
    "gpmanifold._field.density": ["SpectralDensity"],
    "gpmanifold._field.field": ["Field"],
    "gpmanifold._field.hyperpriors": ["PCRangePrior", "PCVariancePrior", "Truncated"],
    "gpmanifold._field.matern": ["Heat", "Matern"],
    "gpmanifold._field.parametric": ["_read", "_write"],
    "gpmanifold._field.table": ["Panels"],
    "gpmanifold._fitting.data": ["Data"],
    "gpmanifold._fitting.prediction": ["Prediction"],
    "gpmanifold._fitting.record": ["Estimates", "Options", "Record"],
    "gpmanifold._fitting.result": ["Fit"],
    "gpmanifold._geometry.mesh": ["Mesh"],
    "gpmanifold._inference.router": ["Router"],
    "gpmanifold._laplacian.assembly": ["Assembler", "Assembly"],
    "gpmanifold._laplacian.discretisation": ["Discretisation"],
    "gpmanifold._laplacian.elements": ["Frames"],
    "gpmanifold._laplacian.laplacian": ["Laplacian", "_softened_stiffness"],
    "gpmanifold._laplacian.matrices": ["Matrix"],
    "gpmanifold._laplacian.sites": ["Sites"],
    "gpmanifold._latent.changes": ["Freedom"],
    "gpmanifold._memo": ["Memo"],
}


class _OldModules(MetaPathFinder, Loader):
    """Makes a module that has gone, and has `_migration` fill it."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(name.startswith(f"{fullname}.") for name in OLD_NAMES)
        if fullname.startswith("gpmanifold.") and (is_package or fullname in OLD_NAMES):
            return ModuleSpec(fullname, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        # It is imported by name and only now, since it stands above the whole package.
        importlib.import_module("gpmanifold._migration").supply_old_names()


sys.meta_path.append(_OldModules())
