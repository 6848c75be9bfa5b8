"""A density on a Laplacian, with the options that the prior, the kernel and `fit` share."""

import math
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager, to_host, untraced
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, SpectralDensity, squared
from gpmanifold._field.densities.matern import Matern
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis, is_spectral
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand, lasting_basis
from gpmanifold._field.expansions.series import FixedDegree, degree_by_cutoff, shortest_series
from gpmanifold._field.graph_variance import mean_variance
from gpmanifold._field.log_density import log_density
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.laplacian import as_laplacian, domain_of, metric_of
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._memo import Memo


@untraced
def adopt(
    density: SpectralDensity | None,
    discretisation: Discretisation,
    batch_shape: Any = None,
    length: float | None = None,
) -> SpectralDensity:
    """The density, told its dimension. Where it has no range yet, it gets `length` or one that suits the domain."""
    density = Matern(batch_shape=batch_shape) if density is None else density
    if not isinstance(density, SpectralDensity):
        raise ValueError(
            f"`density` must be an instance of SpectralDensity, such as `Matern()`, not a {type(density).__name__}."
        )
    dim, spectrum = discretisation.dim, discretisation.spectrum
    spacing = 2 / math.sqrt(spectrum.typical)
    density._attach(dim, length or (max(spectrum.volume ** (1 / dim) / 5, 2 * spacing) if dim else 5 * spacing))
    return density


def gamma_of(density: SpectralDensity, store: BlockStore, *, normalize: bool = True, tol: float = 1e-6) -> Function:
    """γ on the store's discretisation. Normalised, its field has variance 1 in flat space, or on average on a graph."""
    discretisation = store.discretisation
    if not normalize:
        return density._evaluate
    if discretisation.dim:
        return density._flat_normalised(discretisation.dim, discretisation.spectrum)
    mean = mean_variance(store, Goal(squared(density._evaluate), discretisation.spectrum, tol / 2))
    return lambda eigenvalues: density._evaluate(eigenvalues) * mean.rsqrt()[..., None]


class Field:
    """It holds no parameters, so copies of its owner share it. Each method takes the density as it is now, and `at`
    takes the metric. Vectors run over all n vertices."""

    @eager
    def __init__(
        self, domain: Any, normalize: bool = True, tol: float | None = None, degree: int | None = None
    ) -> None:
        if tol is not None and degree is not None:
            raise ValueError("Pass `tol` or `degree`, not both: a fixed degree has no tolerance.")
        if tol is not None and not 1e-13 <= tol < 1:
            raise ValueError(f"`tol` must be at least 1e-13 and below 1, not {tol}.")
        if degree is not None and not (isinstance(degree, Integral) and 0 <= degree <= _limits.DEGREE):
            raise ValueError(
                f"`degree` must be a whole number from 0 to the limit of {_limits.DEGREE:,}, not {degree}."
            )
        self.laplacian = as_laplacian(domain)
        with torch.no_grad():
            self.discretisation = self.domain.discretise(metric_of(self.laplacian))
        self.store, self._stores = BlockStore(self.discretisation), Memo(2)
        self.normalize, self.tol, self.degree = normalize, tol, degree

    def __deepcopy__(self, memo: dict) -> "Field":
        return self

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that build it again."""
        return {"domain": self.laplacian, "normalize": self.normalize, "tol": self.tol, "degree": self.degree}

    @property
    def domain(self) -> Domain:
        return domain_of(self.laplacian)

    @eager
    def at(self, metric: Metric | None) -> "Field":
        """The field for the values that its owner's metric module has now, with their graph."""
        if metric is None:
            return self
        now = object.__new__(Field)
        vars(now).update(vars(self), discretisation=self.domain.discretise(metric))
        store = partial(BlockStore, now.discretisation)
        now.store = store() if now.discretisation.wants_gradient else self._stores.get(now.discretisation, store)
        return now

    @property
    def extent(self) -> float:
        """About the size of the domain, in its own metric."""
        return 2 * math.sqrt(math.pi / self.discretisation.spectrum.lowest)

    def adopt(
        self, density: SpectralDensity | None, batch_shape: Any = None, length: float | None = None
    ) -> SpectralDensity:
        return adopt(density, self.discretisation, batch_shape, length)

    def tolerance(self, dtype: torch.dtype = torch.float64) -> float:
        return self.tol or (1e-6 if dtype == torch.float64 else 1e-4)

    def gamma(self, density: SpectralDensity) -> Function:
        """γ as it defines the field: normalised, and replaced by its series if the degree is fixed."""
        gamma = self._normalised(density)
        if self.degree is None:
            return gamma
        return FixedDegree(self.discretisation, Goal(gamma, self.discretisation.spectrum, 1.0, "sample"), self.degree)

    def _normalised(self, density: SpectralDensity) -> Function:
        return gamma_of(density, self.store, normalize=self.normalize, tol=self.tolerance())

    def _expand(self, density: SpectralDensity, vectors: Tensor, *, root: bool) -> Expansion:
        gamma = self.gamma(density)
        if isinstance(gamma, FixedDegree) and not is_spectral(self.discretisation):
            return gamma.root if root else gamma.square()
        function, tol = gamma if root else squared(gamma), self.tolerance(vectors.dtype)
        columns = vectors.numel() // self.discretisation.size
        if root and (basis := lasting_basis(self.discretisation, density, tol, columns, on_host=vectors.is_cpu)):
            return Expansion(basis, basis.coefficients(gamma))
        goal = Goal(function, self.discretisation.spectrum, tol, "sample" if root else "covariance")
        return expand(self.discretisation, goal, max(columns, len(goal.profile)), on_host=vectors.is_cpu)

    def _working(self, expansion: Expansion, vectors: Tensor) -> Tensor:
        """Single precision rounds S, which moves each eigenvalue. Use it only where that stays near the tolerance."""
        if vectors.dtype == torch.float64:
            return vectors
        sizes = expansion.coefficients.detach().abs().numpy()
        sensitivity = (sizes @ np.arange(sizes.shape[-1]) ** 2.0 / sizes.sum(-1)).max()
        in_range = sizes.max() > 1e-25 and sizes.max() < 1e25
        safe = in_range and 3e-8 * sensitivity <= 2 * self.tolerance(vectors.dtype)
        return vectors.float() if safe or not isinstance(expansion.basis, SeriesBasis) else vectors.double()

    def from_white(self, density: SpectralDensity, white: Tensor) -> Tensor:
        free = self.domain.restrict(white)
        expansion = self._expand(density, free, root=True)
        columns = self._working(expansion, free).reshape(-1, self.discretisation.size).T
        fields = expansion.apply(self.discretisation.load(columns).T.reshape(free.shape))
        return self.domain.extend(_cast(fields, white.dtype))

    def covariance_matmul(self, density: SpectralDensity, columns: Tensor) -> Tensor:
        free = self.domain.restrict(columns.mT)
        expansion = self._expand(density, free, root=False)
        products = expansion.multiply(self._working(expansion, free).mT)
        return self.domain.extend(_cast(products, columns.dtype).mT).mT

    def variance(self, density: SpectralDensity, dtype: torch.dtype) -> Tensor:
        goal = Goal(squared(self.gamma(density)), self.discretisation.spectrum, self.tolerance(dtype))
        return self.domain.extend(_cast(self.store.variance(goal, self.discretisation.everywhere), dtype))

    def log_prob(self, density: SpectralDensity, fields: Tensor) -> Tensor:
        matern = None
        if isinstance(density, Matern) and type(density).forward is Matern.forward and self.degree is None:
            matern = to_host(density.kappa), to_host(density.beta)
        free = to_host(self.domain.restrict(fields))
        return log_density(self.discretisation, self.gamma(density), free, self.tolerance(), matern).to(fields)

    def series_degree(self, density: SpectralDensity, dtype: torch.dtype, cutoff: float | None) -> int:
        gamma, degree = self._normalised(density), self.degree
        if cutoff is not None:
            degree = degree_by_cutoff(self.discretisation, gamma, cutoff, _limits.DEGREE)
        elif degree is None:
            goal = Goal(gamma, self.discretisation.spectrum, self.tolerance(dtype), "sample")
            series = shortest_series(self.discretisation, goal, _limits.DEGREE)
            degree = None if series is None else series.coefficients.shape[-1] - 1
        if degree is None:
            raise _limits.AccuracyError(
                f"That degree is past the limit of {_limits.DEGREE:,}. Relax `tol` or `cutoff`."
            )
        return degree


def _cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.dtype != dtype and values.numel():
        largest, limits = values.detach().abs().max(), torch.finfo(dtype)
        if largest > limits.max or 0 < largest < limits.tiny:
            raise _limits.extreme_parameters(
                f"Values of size {largest:.0e} do not fit in {dtype}. Use `.double()` or `normalize=True`."
            )
    return values.to(dtype)
