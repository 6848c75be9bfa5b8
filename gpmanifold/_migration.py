"""Today's objects for the private names in the pickles of earlier releases. Only such a pickle imports this file.

A private object comes back as a holder of its old attributes, whichever class now has its name, and is only ever read
through `vars`. The public object that held it is built anew from those attributes: here if its class has moved, and
otherwise by its own `__setstate__`.

`Discretisation`, `Memo`, `Frames` and `Freedom` were pickled as calls with their arguments, and those calls must keep
working for as long as the classes keep their names. So must `Matrix.__setstate__` and `Assembly.softened_stiffness`.
"""

import sys
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import torch
from linear_operator import LinearOperator, to_linear_operator
from numpy.polynomial.chebyshev import chebpts1, chebvander
from torch import Tensor

import gpmanifold
from gpmanifold import Fit, ManifoldKernel, SpectralDensity
from gpmanifold._field.densities.hyperpriors import Truncated
from gpmanifold._field.densities.parametric import read_parameter, write_parameter
from gpmanifold._fitting.storage import unpack_format_1
from gpmanifold._gpytorch.old_states import context_options, field_options
from gpmanifold._gpytorch.stock import MixedSum
from gpmanifold._gpytorch.strategy import PredictionStrategy
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._laplacian.matrices import pack_matrix
from gpmanifold._released import OLD_NAMES

# Both releases tabulated a density at this many Chebyshev points in each panel.
_PANEL_POINTS = 18


class _Holder:
    """Stands for a class that has gone. It keeps the attributes, and the entries of a named tuple."""

    entries: tuple

    def __new__(cls, *entries: Any) -> "_Holder":
        holder = super().__new__(cls)
        if entries:
            holder.entries = entries
        return holder


def _fit(record: Any) -> Fit:
    """The fit for a record of the release 3cbd266, which has all that a file of format 1 holds."""
    old, data = vars(record), vars(vars(record)["data"])
    domain, arrays = domain_of(old["laplacian"]).describe()
    arrays |= pack_matrix("sites", vars(data["sites"])["matrix"].scipy)
    arrays |= {name: data[name] for name in ("y", "covariates", "known_noise")}
    header = {"domain": domain, "density": {}, "options": vars(old["options"]), "estimates": vars(old["estimates"])}
    return Fit(unpack_format_1(header, arrays, old["density"]))


class _Tabulated(SpectralDensity):
    """The density that an old matrix held as a table: a polynomial in log(1 + λ / tiny) on each of some panels."""

    def __init__(self, panels: Any, values: Tensor) -> None:
        super().__init__()
        self.tiny, self.edges = vars(panels)["_tiny"], vars(panels)["_edges"]
        to_coefficients = np.linalg.inv(chebvander(chebpts1(_PANEL_POINTS), _PANEL_POINTS - 1))
        by_panel = values.detach().cpu().double().numpy().reshape(*values.shape[:-1], -1, _PANEL_POINTS)
        self.coefficients = by_panel @ to_coefficients.T

    def forward(self, eigenvalues: Tensor) -> Tensor:
        places = np.log1p(eigenvalues.numpy() / self.tiny)
        panels = np.searchsorted(self.edges[1:-1], places)
        lower, upper = self.edges[panels], self.edges[panels + 1]
        within = np.clip((2 * places - lower - upper) / (upper - lower), -1, 1)
        terms = self.coefficients[..., panels, :] * chebvander(within, _PANEL_POINTS - 1)
        return torch.from_numpy(terms.sum(-1))


def _tabulated_kernel(context: Any, panels: Any, gamma: Tensor, dtype: torch.dtype) -> ManifoldKernel:
    """Today's kernel for an old table of γ, which is already normalised."""
    options = field_options(vars(context)["field"]) | context_options(context) | {"normalize": False, "degree": None}
    return ManifoldKernel(density=_Tabulated(panels, gamma), **options).to(dtype)


def _become(old: Any, matrix: LinearOperator, scale: Tensor) -> None:
    """Turn an object into scale × matrix, in place, since the pickle may already refer to it."""
    scaled = matrix * scale.detach()[..., None, None]
    old.__class__, old.__dict__ = type(scaled), vars(scaled)


class _Covariance:
    """A kernel's lazy matrix in the release 3cbd266. GPyTorch keeps it in a model that has predicted."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        kernel = _tabulated_kernel(state["context"], state["panels"], state["gamma"], state["scale"].dtype)
        _become(self, kernel.forward(state["x1"], state["x2"]), state["scale"])


class _KernelMatrix:
    """The same in the release b988e37, where it is a weighted sum of products of factors."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        outline, dtype = state["outline"], state["scale"].dtype
        matrices = {
            factor: _factor_matrix(vars(factor), table, state["x1"].to(dtype), state["x2"].to(dtype))
            for factor, table in zip(outline.factors, state["_own"], strict=True)
        }
        ones = torch.ones((), dtype=dtype).expand(*state["x1"].shape[:-1], state["x2"].shape[-2])
        terms = []
        for weight, monomial in zip(state["_weights"].detach().unbind(-1), outline.monomials, strict=True):
            factors = [matrices[factor] for factor in monomial.entries[1]] or [to_linear_operator(ones)]
            terms.append(reduce(mul, factors) * weight.to(dtype)[..., None, None])
        _become(self, reduce(add, terms), state["scale"])


def _factor_matrix(factor: dict[str, Any], table: Tensor, x1: Tensor, x2: Tensor) -> LinearOperator:
    """The matrix of one factor of a `_KernelMatrix`: a field, one of GPyTorch's kernels, or a covariate."""
    x1, x2 = x1[..., list(factor["columns"])], x2[..., list(factor["columns"])]
    if "context" in factor:
        return _tabulated_kernel(factor["context"], factor["panels"], table, x1.dtype).forward(x1, x2)
    return to_linear_operator(factor["kernel"].forward(x1, x2) if "kernel" in factor else x1 @ x2.mT)


# What stands for an old name. Any other is the public class of that name, or else a `_Holder`.
_SUCCESSORS = {
    "Covariance": _Covariance,
    "Fit": _fit,
    "KernelMatrix": _KernelMatrix,
    "MixedSum": MixedSum,
    "PredictionStrategy": PredictionStrategy,
    "Truncated": Truncated,
    "_read": read_parameter,
    "_write": write_parameter,
}


def supply_old_names() -> None:
    """Give each module of `OLD_NAMES` that is loaded the old names that it lacks. Nothing is replaced."""
    for path, names in OLD_NAMES.items():
        if path in sys.modules:
            for name in names:
                vars(sys.modules[path]).setdefault(name, _SUCCESSORS.get(name) or getattr(gpmanifold, name, _Holder))
