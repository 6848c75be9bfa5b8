"""All that a route knows of a term: a zero-mean Gaussian vector z with covariance Σ, at fixed parameters.

Tensors are float64 columns on the CPU. A *change* is k small moves of one kind in the term's parameters, in a form
that the term chooses. Every slope is linear and differentiable in its change, so finite differences and autograd can
both supply one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

Change = Any


class Block(NamedTuple):
    """A Σ Aᵀ, and the map from a change to its slopes (k, sites, sites)."""

    value: Tensor
    slope: Callable[[Change], Tensor]


def by_rows(symmetric: Tensor) -> Tensor:
    """Symmetric matrices or their transposes, whichever is stored row by row, so that products need no copy."""
    return symmetric if symmetric.is_contiguous() else symmetric.mT


class Prices(NamedTuple):
    """What a term costs on each route, by which one is chosen. All but the first are estimates of seconds."""

    block_entries: float  # The numbers that are held for a dense block.
    factor: float  # Of a sparse precision.
    first_block: float = 0.0  # For a dense block at new sites.
    next_block: float = 0.0  # For the same sites, with other parameters.
    passes: float = 0.0  # Instead of those two, for a block that cannot be kept.


class PrecisionRequest(NamedTuple):
    """What a sparse precision is wanted for."""

    observed: np.ndarray  # The diagonal of AᵀWA. Where the data are weak, a misfit is harmless.
    memo: Memo  # Outlives the parameters, for patterns.
    least_degree: int = 1
    relative_factor_cost: float = 1.0  # The cost of the factor that it goes into, over that of its own.


class RatioSlope(NamedTuple):
    """δΣ as a short series times Q⁻¹, which is cheaper than the term's own slope.

    Its two uses share one approximation, so their errors cancel in the expected gradient of a log-likelihood.
    """

    form: Callable[[np.ndarray, np.ndarray], Tensor]  # tr(leftᵀ δΣ Q fields), (k,).
    multiply: Callable[[Tensor], Tensor]  # δΣ loads, (k, size, columns).


class Precision(ABC):
    """A sparse Q that is Σ⁻¹, or near it.

    Attributes:
        key: Equal for equal patterns.
        count: The number of entries.
        degree: How many edges apart the pattern ties vertices. A search asks for at least its last degree, since
            a change of pattern changes the Monte Carlo error.
        mismatch: The root mean square of log(QΣ), where that matters; 0 only if Q is Σ⁻¹.
    """

    key: Hashable
    count: int
    degree = 1
    mismatch = 0.0

    @abstractmethod
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry, in both triangles."""

    def least_fill(self) -> float:
        """What its factor will hold at least, so that one that is too large is refused before it is ordered."""
        return self.count / 2

    @property
    @abstractmethod
    def entries(self) -> np.ndarray:
        """The values of Q at its `places`."""

    @property
    @abstractmethod
    def logdet(self) -> float:
        """log det Q."""

    @abstractmethod
    def root(self, white: np.ndarray) -> np.ndarray:
        """Columns with covariance Q⁻¹."""

    @abstractmethod
    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        """The term's own Σ loads, by way of Q if that is cheaper. It may be off by `error` times the mismatch."""

    def twin_draws(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns with the term's covariance, to a few parts in a thousand, and columns near them with Q⁻¹."""
        draws = self.root(white)
        return draws, draws

    def ratio_slope(self, change: Change) -> RatioSlope | None:
        """The term's own δΣ by way of Q, if that is cheaper."""
        return None

    @abstractmethod
    def slope(self, change: Change, inverse: np.ndarray) -> Tensor:
        """tr(Z δQ), (k,), for the δQ that follows the change, where `inverse` holds a matrix Z at Q's `places`."""

    @abstractmethod
    def logdet_slope(self, change: Change) -> Tensor:
        """tr(Q⁻¹ δQ), (k,), for the same δQ."""


class Latent(ABC):
    """One term of a model: its covariance Σ as products, as dense blocks and as a sparse precision, with slopes.

    Attributes:
        size: The length of z.
        copies: How many fields one product with Σ runs over.
        rounding: Infinite, unless the sparse precision is Σ⁻¹ and stays so under every change. Then it is the error
            that rounding may leave in a log-determinant.
    """

    size: int
    copies = 1
    rounding = 0.0

    @property
    def amplification(self) -> float:
        """The sum of Σᵢᵢ Qᵢᵢ, by which it multiplies the rounding of a field that it is the time of."""
        return self.size

    @abstractmethod
    def multiply(self, loads: Tensor) -> Tensor:
        """Σ loads, differentiable in them."""

    @abstractmethod
    def slope(self, change: Change, loads: Tensor) -> Tensor:
        """δΣ loads, (k, size, columns)."""

    def signal(self, sites: Sites, vectors: Tensor) -> Tensor:
        """A Σ Aᵀ vectors, for the sites A."""
        return sites.gather(self.multiply(sites.scatter(vectors)))

    def slope_form(self, change: Change, left: Tensor, right: Tensor) -> Tensor:
        """tr(leftᵀ δΣ right), (k,)."""
        return (left * self.slope(change, right)).sum((-2, -1))

    @abstractmethod
    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        """Columns with covariance Σ. An `approximate` draw only has the right variance, to about 0.3%."""

    @abstractmethod
    def block(self, sites: Sites, *, repeated: bool) -> Block:
        """The covariance between the sites. `repeated` says that they will come again with other parameters."""

    @abstractmethod
    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        """The covariance between two sets of sites, differentiable in them."""

    @abstractmethod
    def variance(self, sites: Sites) -> Tensor:
        """The variance at each site, differentiable in the sites."""

    @abstractmethod
    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        """The best sparse precision, then ever safer ones."""

    @abstractmethod
    def prices(self, sites: Sites) -> Prices:
        """What each route would cost for observations at these sites."""

    def product_price(self, columns: int) -> float:
        """An estimate of the seconds that `multiply` takes."""
        return 1e-8 * self.size * columns

    def planned_for(self, columns: int) -> "Latent":
        """The same term with one approximation for all products, chosen for about this many columns in all.

        A solve with one approximation and a product with another would not cancel.
        """
        return self


class Unseen(NamedTuple):
    """The part of some targets that no observation depends on, such as a new group's effect. It keeps its prior."""

    term: Latent
    sites: Sites
