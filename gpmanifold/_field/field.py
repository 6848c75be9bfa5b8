"""A density on a Laplacian: its normalisation, and the samples, products, variances and densities of its field."""

import math
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager, to_format, to_host, untraced
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, SpectralDensity, WithNeighbours, scaled, squared
from gpmanifold._field.densities.matern import Matern
from gpmanifold._field.densities.neighbours import SlopesWanted, with_neighbours
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis, is_spectral
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import basis_for_cell, expand
from gpmanifold._field.expansions.series import FixedDegree, degree_by_cutoff, shortest_series
from gpmanifold._field.expansions.stored_terms import can_store_terms, sample_by_stored_terms
from gpmanifold._field.graph_variance import mean_variance
from gpmanifold._field.log_density import log_density
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain, HarmonicDomain
from gpmanifold._laplacian.laplacian import as_laplacian, domain_of, metric_of
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

Normalization = bool | Literal["local"]

# A starting range is this fraction of the domain's width, and at least two edges. A graph has no width, and gets
# five edges. Either way the field is neither constant nor white noise, so its gradients say which way to go.
_RANGES_IN_DOMAIN, _LEAST_EDGES_IN_RANGE, _GRAPH_EDGES_IN_RANGE = 5, 2, 5
_SINGLE_ROUNDING = 3e-8  # Half of float32's unit roundoff: the typical relative error of an entry of S.
_SINGLE_RANGE = 1e25  # Coefficients within this factor of 1 leave float32 room for the vectors and the mass.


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
    edge = 2 / math.sqrt(spectrum.typical)
    if dim:
        suitable = max(spectrum.volume ** (1 / dim) / _RANGES_IN_DOMAIN, _LEAST_EDGES_IN_RANGE * edge)
    else:
        suitable = _GRAPH_EDGES_IN_RANGE * edge
    density._attach(dim, length or suitable)
    return density


def require_normalization(normalize: Any, domain: Domain) -> None:
    """Raise unless `normalize` is a choice that this domain can serve."""
    if isinstance(normalize, str) and normalize != "local":
        raise ValueError(f'`normalize` must be True, False or "local", not {normalize!r}.')
    if normalize == "local" and isinstance(domain, HarmonicDomain):
        raise ValueError(
            '`normalize="local"` needs vertices, and spherical harmonics have none. Their variance is the same '
            "everywhere already: pass `normalize=True`."
        )


def gamma_of(
    density: SpectralDensity,
    store: BlockStore,
    *,
    normalize: Normalization = True,
    tol: float = 1e-6,
    slopes: SlopesWanted = False,
) -> Function:
    """γ on the store's discretisation. Normalised, its field has variance 1 in flat space, or on average on a graph.

    Under `"local"` its scale will cancel, so the variance is only brought near 1. `slopes` says that derivatives in the
    parameters will be taken without autograd, so that the series of a user's density must serve them all the same.
    """
    dim, spectrum = store.discretisation.dim, store.discretisation.spectrum
    unscaled = with_neighbours(density._evaluate, density, spectrum, slopes)
    if not normalize:
        return unscaled
    if dim and density._is_built_in:
        return density._flat_normalised(dim, spectrum)
    if normalize == "local":
        estimate = Goal(density._evaluate, spectrum, tol, "sample")
        return scaled(unscaled, torch.from_numpy(estimate.variance**-0.5).reshape(*estimate.batch_shape, 1))
    if dim:
        gamma = density._flat_normalised(dim, spectrum)
        return WithNeighbours(gamma, unscaled.family) if isinstance(unscaled, WithNeighbours) else gamma
    return scaled(unscaled, mean_variance(store, Goal(squared(unscaled), spectrum, tol / 2)).rsqrt()[..., None])


def local_scales(store: BlockStore, power: Goal, vertices: Sites) -> Tensor:
    """One over the standard deviation at these vertices, (*batch, vertices), of the field whose γ² is `power`."""
    variances = store.variance(power, vertices, repeated=True)
    if (variances <= power.tol * torch.from_numpy(power.variance).reshape(*power.batch_shape, 1)).any():
        raise _limits.extreme_parameters(
            f'`normalize="local"` divides by the variance at each vertex, and some are below `tol`={power.tol:g} '
            "of the mean. Lower `tol`, coarsen the mesh where it meets a Dirichlet boundary, or pass `normalize=True`."
        )
    return variances.rsqrt()


class Field:
    """A Laplacian with the options of a prior or kernel, and the computations that they share.

    It holds no parameters, so copies of its owner share it. Each method takes the density as it is now, and `at`
    takes the metric. Vectors run over all n vertices.
    """

    @eager
    def __init__(
        self, domain: Any, normalize: Normalization = True, tol: float | None = None, degree: int | None = None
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
        require_normalization(normalize, self.domain)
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

    @property
    def is_local(self) -> bool:
        """Whether the field is divided at each vertex by its standard deviation there."""
        return self.normalize == "local"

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

    def adopt(
        self, density: SpectralDensity | None, batch_shape: Any = None, length: float | None = None
    ) -> SpectralDensity:
        return adopt(density, self.discretisation, batch_shape, length)

    def tolerance(self, dtype: torch.dtype = torch.float64) -> float:
        """The `tol` that was asked for, or the default for results in this dtype."""
        return self.tol or (1e-6 if dtype == torch.float64 else 1e-4)

    def gamma(self, density: SpectralDensity, *, slopes: SlopesWanted = False) -> Function:
        """γ as it defines the field before any local normalisation: `gamma_of`, cut if the degree is fixed."""
        gamma = self._uncut_gamma(density, slopes)
        if self.degree is None:
            return gamma
        if isinstance(gamma, WithNeighbours):
            return WithNeighbours(self._cut(gamma), self._cut(gamma.family))
        return self._cut(gamma)

    def _uncut_gamma(self, density: SpectralDensity, slopes: SlopesWanted = False) -> Function:
        return gamma_of(density, self.store, normalize=self.normalize, tol=self.tolerance(), slopes=slopes)

    def _cut(self, gamma: Function) -> FixedDegree:
        assert self.degree is not None
        return FixedDegree(self.discretisation, Goal(gamma, self.discretisation.spectrum, 1.0, "sample"), self.degree)

    def _power(self, gamma: Function, dtype: torch.dtype) -> Goal:
        """γ², to the tolerance of results in this dtype."""
        return Goal(squared(gamma), self.discretisation.spectrum, self.tolerance(dtype))

    def _local_scales(self, gamma: Function, dtype: torch.dtype) -> Tensor:
        return local_scales(self.store, self._power(gamma, dtype), self.discretisation.vertex_sites)

    def _expand(self, density: SpectralDensity, gamma: Function, vectors: Tensor, *, root: bool) -> Expansion:
        """An expansion of γ if `root`, and otherwise of γ², that suits products with these vectors."""
        alone = gamma.function if isinstance(gamma, WithNeighbours) else gamma
        if isinstance(alone, FixedDegree) and not is_spectral(self.discretisation):
            return alone.root if root else alone.square()
        function, tol = gamma if root else squared(gamma), self.tolerance(vectors.dtype)
        columns = vectors.numel() // self.discretisation.size
        if root and (basis := basis_for_cell(self.discretisation, density, tol, columns, on_host=vectors.is_cpu)):
            return Expansion(basis, basis.coefficients(gamma))
        goal = Goal(function, self.discretisation.spectrum, tol, "sample" if root else "covariance")
        return expand(self.discretisation, goal, max(columns, len(goal.profile)), on_host=vectors.is_cpu)

    def _in_working_precision(self, expansion: Expansion, vectors: Tensor) -> Tensor:
        """The vectors in float32 if that is accurate enough for the expansion, and otherwise in float64.

        Single precision rounds S, which moves each eigenvalue. The slope of Tₖ is at most k², which bounds the effect.
        """
        if vectors.dtype == torch.float64:
            return vectors
        sizes = np.abs(expansion.coefficients.detach().numpy())
        sensitivity = (sizes @ np.arange(sizes.shape[-1]) ** 2.0 / sizes.sum(-1)).max()
        in_range = 1 / _SINGLE_RANGE < sizes.max() < _SINGLE_RANGE
        safe = in_range and _SINGLE_ROUNDING * sensitivity <= 2 * self.tolerance(vectors.dtype)
        return vectors.float() if safe or not isinstance(expansion.basis, SeriesBasis) else vectors.double()

    def from_white(self, density: SpectralDensity, white: Tensor) -> Tensor:
        """The fields (..., n) that this white noise drives."""
        free, gamma = self.domain.restrict(white), self.gamma(density)
        expansion = self._expand(density, gamma, free, root=True)
        rows = self._in_working_precision(expansion, free).reshape(-1, self.discretisation.size)
        # With a fixed degree, the memory that a graph holds never grows with that degree.
        if self.degree is None and can_store_terms(expansion, rows):
            fields = sample_by_stored_terms(self.discretisation, expansion.coefficients, rows).reshape(free.shape)
        else:
            fields = expansion.apply(self.discretisation.load(rows.T).T.reshape(free.shape))
        if self.is_local:
            fields = fields * to_format(self._local_scales(gamma, white.dtype), fields)
        return self.domain.extend(_cast(fields, white.dtype))

    def covariance_matmul(self, density: SpectralDensity, columns: Tensor) -> Tensor:
        """The covariance times columns (..., n, k)."""
        free, gamma = self.domain.restrict(columns.mT), self.gamma(density)
        expansion = self._expand(density, gamma, free, root=False)
        loads = self._in_working_precision(expansion, free).mT
        if self.is_local:
            scales = to_format(self._local_scales(gamma, columns.dtype), loads)[..., None]
            products = scales * expansion.multiply(scales * loads)
        else:
            products = expansion.multiply(loads)
        return self.domain.extend(_cast(products, columns.dtype).mT).mT

    def variance(self, density: SpectralDensity, dtype: torch.dtype) -> Tensor:
        """The variance at each vertex, (*batch, n)."""
        gamma = self.gamma(density)
        if self.is_local:
            # It is 1 whatever the parameters, but it keeps a graph, as any other variance does.
            variances = (1 + 0 * gamma(np.ones(1))).repeat_interleave(self.discretisation.size, -1)
        else:
            variances = self.store.variance(self._power(gamma, dtype), self.discretisation.vertex_sites)
        return self.domain.extend(_cast(variances, dtype))

    def log_prob(self, density: SpectralDensity, fields: Tensor) -> Tensor:
        """The log-density of fields (..., n) over the free vertices."""
        matern = None
        if isinstance(density, Matern) and type(density).forward is Matern.forward and self.degree is None:
            matern = to_host(density.kappa), to_host(density.beta)
        free, gamma = to_host(self.domain.restrict(fields)), self.gamma(density)
        if not self.is_local:
            return log_density(self.discretisation, gamma, free, self.tolerance(), matern).to(fields)
        scales = self._local_scales(gamma, torch.float64)
        undivided = log_density(self.discretisation, gamma, free / scales, self.tolerance(), matern)
        return (undivided - scales.log().sum(-1)).to(fields)

    @torch.no_grad()
    def series_degree(self, density: SpectralDensity, dtype: torch.dtype, cutoff: float | None) -> int:
        """The degree of the polynomial in S that meets the tolerance or, if there is one, the cutoff."""
        gamma, degree = self._uncut_gamma(density), self.degree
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
    """The values in that dtype. It raises where they would overflow, or all underflow."""
    if values.dtype != dtype and values.numel():
        largest, limits = values.detach().abs().max(), torch.finfo(dtype)
        if largest > limits.max or 0 < largest < limits.tiny:
            raise _limits.extreme_parameters(
                f"Values of size {largest:.0e} do not fit in {dtype}. Use `.double()` or `normalize=True`."
            )
    return values.to(dtype)
