"""Terms whose whole covariance can be written down."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices

LARGEST_DENSE_ROOT = 3000  # Up to this side, the root of a covariance matrix takes about a second.


class Explicit(Latent):
    """A term that can afford its whole covariance."""

    @property
    @abstractmethod
    def covariance(self) -> Tensor: ...

    @abstractmethod
    def covariance_slope(self, change: Tensor) -> Tensor:
        """(k, size, size)."""

    def multiply(self, loads: Tensor) -> Tensor:
        return self.covariance @ loads

    def slope(self, change: Tensor, loads: Tensor) -> Tensor:
        return self.covariance_slope(change) @ loads

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        return Block(self.cross(sites, sites), lambda change: sites.sandwich(self.covariance_slope(change)))

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        return rows.gather(columns.gather(self.covariance).T)

    def variance(self, sites: Sites) -> Tensor:
        distinct, places = sites.distinct
        return (distinct.gather(self.covariance) * distinct.dense()).sum(1)[places]

    def prices(self, sites: Sites) -> Prices:
        return Prices(self.size**2, 1e-7 * self.size)


class Dense(Explicit):
    """Any positive semi-definite covariance. A change is that of the matrix, (k, size, size)."""

    rounding = math.inf

    def prices(self, sites: Sites) -> Prices:
        return Prices(self.size**2, math.inf)

    def __init__(self, covariance: Tensor) -> None:
        self.size, self._covariance = len(covariance), covariance

    @property
    def covariance(self) -> Tensor:
        return self._covariance

    def covariance_slope(self, change: Tensor) -> Tensor:
        return change

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        return dense_root(self.covariance) @ white

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        return iter(())


def dense_root(covariance: Tensor) -> Tensor:
    """A square root that needs no jitter where the covariance is singular."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()
