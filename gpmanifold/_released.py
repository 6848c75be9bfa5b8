"""Opening the pickles of the release, which name private classes and hold their attributes.

Every name that such a pickle looks up is provided here if it has moved or gone. A private object comes back as a bag
of its old attributes, whichever class now has its name, and is only ever read: the public object that held it is
built anew from that plain data. `Matrix`, `Discretisation` and `Memo` are pickled as calls, which must keep working.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import Tensor

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.hyperpriors import PCRangePrior, PCVariancePrior, Truncated
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._field.densities.parametric import read_parameter, write_parameter
from gpmanifold._field.densities.table import Panels
from gpmanifold._fitting.fitted import Fit
from gpmanifold._fitting.storage import unpack_format_1
from gpmanifold._gpytorch.kernel import ManifoldKernel
from gpmanifold._gpytorch.prior import ManifoldPrior
from gpmanifold._gpytorch.strategy import PredictionStrategy
from gpmanifold._laplacian.domains import Domain, HarmonicDomain, MatrixDomain, MeshDomain
from gpmanifold._laplacian.laplacian import Laplacian, domain_of, laplacian_on
from gpmanifold._laplacian.matrices import pack_matrix
from gpmanifold._likelihoods.prediction import Prediction

State = dict[str, Any]


class _Bag:
    """Stands for a class or function that has gone."""


def _fit(record: Any) -> Fit:
    """A fit was pickled as a call on its record, which has all that format 1 holds."""
    old, data = vars(record), vars(vars(record)["data"])
    domain, arrays = domain_of(old["laplacian"]).describe()
    arrays |= pack_matrix("sites", data["sites"].matrix.scipy)
    arrays |= {name: data[name] for name in ("y", "covariates", "known_noise")}
    header = {"domain": domain, "density": {}, "options": vars(old["options"]), "estimates": vars(old["estimates"])}
    return Fit(unpack_format_1(header, arrays, old["density"]))


_NAMES: dict[str, dict[str, Any]] = {
    "_face": {},
    "_face.prior": {"ManifoldPrior": ManifoldPrior},
    "_face.kernel": {"ManifoldKernel": ManifoldKernel},
    "_face.strategy": {"PredictionStrategy": PredictionStrategy},
    "_face.context": {"Context": _Bag},
    "_face.covariance": {"Covariance": type("Covariance", (_Bag,), {})},
    "_face.posterior": {"PredictionStrategy": PredictionStrategy},
    "_field.density": {"SpectralDensity": SpectralDensity},
    "_field.covariances": {"Covariances": _Bag},
    "_field.field": {"Field": _Bag},
    "_field.hyperpriors": {"PCRangePrior": PCRangePrior, "PCVariancePrior": PCVariancePrior, "Truncated": Truncated},
    "_field.matern": {"Heat": Heat, "Matern": Matern},
    "_field.parametric": {"_read": read_parameter, "_write": write_parameter},
    "_field.table": {"Panels": Panels},
    "_fitting.data": {"Data": _Bag},
    "_fitting.prediction": {"Prediction": Prediction},
    "_fitting.record": {"Estimates": _Bag, "Options": _Bag, "Record": _Bag},
    "_fitting.result": {"Fit": _fit},
    "_inference.router": {"Router": _Bag},
    "_laplacian.laplacian": {"_softened_stiffness": _Bag},
}


def _find(path: str) -> Any:
    """The module of that name, or an empty one in its place."""
    try:
        return importlib.import_module(f"gpmanifold.{path}")
    except ModuleNotFoundError:
        return sys.modules.setdefault(f"gpmanifold.{path}", ModuleType(f"gpmanifold.{path}"))


for _path, _names in _NAMES.items():
    _find(_path).__dict__.update(_names | vars(_find(_path)))


def _rebuilds(kind: Any, is_released: Callable[[State], bool]) -> Callable:
    """Have an instance of `kind` that is handed a released state pass it to the decorated function."""

    def install(rebuild: Callable[[Any, State], None]) -> None:
        current = getattr(kind, "__setstate__", lambda self, state: self.__dict__.update(state))
        kind.__setstate__ = lambda self, state: (rebuild if is_released(state) else current)(self, state)

    return install


def _is_released_field(field: Any) -> bool:
    return "covariances" in getattr(field, "__dict__", ())


def _is_released_context(context: Any) -> bool:
    return _is_released_field(getattr(context, "__dict__", {}).get("field"))


def _field_options(field: Any) -> State:
    return {"domain": vars(field)["laplacian"]} | {name: vars(field)[name] for name in ("normalize", "tol", "degree")}


def _kernel_options(context: Any) -> State:
    old = vars(context)
    options = {"inputs": old["inputs"], "max_distance": old["_max_distance"], "solver": vars(old["router"])["solver"]}
    return _field_options(old["field"]) | options


@_rebuilds(Laplacian, lambda state: "_discretisation" in state)
def _laplacian(self: Laplacian, state: State) -> None:
    domain: Domain
    if "_mesh" in state:
        metric = None if state["_metric"] is None else state["_metric"].detach()
        domain = MeshDomain(state["_mesh"], state["_mass_kind"], state["_boundary"], metric)
    elif "_harmonic_degree" in state:
        domain = HarmonicDomain(state["_harmonic_degree"])
    else:
        domain = MatrixDomain(state["_mass"].scipy, state["_stiffness"].scipy, state["_discretisation"].dim)
    self.__dict__.update(vars(laplacian_on(domain)))


@_rebuilds(ManifoldPrior, lambda state: _is_released_field(state.get("_field")))
def _prior(self: ManifoldPrior, state: State) -> None:
    self.__dict__.update(vars(ManifoldPrior(**_field_options(state.pop("_field")))) | state)


@_rebuilds(ManifoldKernel, lambda state: _is_released_context(state.get("_context")))
def _kernel(self: ManifoldKernel, state: State) -> None:
    self.__dict__.update(vars(ManifoldKernel(**_kernel_options(state.pop("_context")))) | state)


class _Tabulated(SpectralDensity):
    def __init__(self, panels: Panels, values: Tensor) -> None:
        super().__init__()
        self.panels, self.values = panels, values.detach()

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return self.panels.function(self.values)(eigenvalues.numpy())


@_rebuilds(_find("_face.covariance").Covariance, lambda state: _is_released_context(state.get("context")))
def _covariance(self: Any, state: State) -> None:
    """A kernel's matrix, in the caches of a model that has predicted. It becomes today's for the same γ."""
    options = _kernel_options(state["context"]) | {"normalize": False, "degree": None}
    kernel = ManifoldKernel(density=_Tabulated(state["panels"], state["gamma"]), **options).to(state["scale"].dtype)
    matrix = kernel.forward(state["x1"], state["x2"]) * state["scale"].detach()[..., None, None]
    self.__class__, self.__dict__ = type(matrix), vars(matrix)
