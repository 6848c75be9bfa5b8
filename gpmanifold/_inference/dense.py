"""The exact route: dense algebra on the observations, or on the anchors that they depend on if those are fewer.

A term's *anchors* are its distinct sites, or the vertices that they touch if those are fewer. Its *projector* is the
sparse matrix that makes the sites of the anchors (see `Sites.reduced`).
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.explicit import LARGEST_DENSE_ROOT, dense_root
from gpmanifold._latent.latent import Block, Change, by_rows
from gpmanifold._latent.stack import Stack, StackSites

CROSS_ENTRIES = 2**26  # A covariance between targets and sites is formed in pieces of about 512 MiB.
_PIECE_ENTRIES = 2**20  # Products row by row run on pieces that are small enough for the processor's cache.
_FEWER_ANCHORS = 0.6  # Algebra on the anchors takes about four times the work of that on as many rows, and 0.6³ ≈ 1/4.
_QUICK_SECONDS = 0.1  # Products that take less than this are not worth replacing by blocks.
_SINGULAR = "The covariance of the observations is singular to rounding. Raise the noise, or merge repeated sites."


class AnchoredBlock(NamedTuple):
    """A term's covariance between its anchors, and its projector, which is None if they are the sites."""

    anchors: Sites
    projector: Sites | None
    block: Block

    @classmethod
    def of(cls, prior: Stack, sites: StackSites, repeated: bool) -> list["AnchoredBlock"]:
        return [
            cls(*part.reduced, term.block(part.reduced[0], repeated=repeated))
            for term, part in zip(prior.terms, sites.parts, strict=True)
        ]

    def gather(self, values: Tensor) -> Tensor:
        """Values at the sites, from those at the anchors."""
        return values if self.projector is None else self.projector.gather(values)

    def observe(self, blocks: Tensor, vectors: Tensor) -> Tensor:
        """Blocks between the anchors, times vectors at the sites."""
        return self.gather(by_rows(blocks) @ (vectors if self.projector is None else self.projector.scatter(vectors)))

    def at_sites(self) -> Tensor:
        """The term's covariance between the sites."""
        return self.block.value if self.projector is None else self.projector.sandwich(self.block.value)

    def at_anchors(self, matrix: Tensor) -> Tensor:
        """Pᵀ matrix P, for the projector P and a symmetric matrix over the sites."""
        return matrix if self.projector is None else self.projector.transposed_sandwich(matrix)


def inner_products(blocks: Tensor, matrix: Tensor) -> Tensor:
    """tr(block · matrix) for each of the blocks. All are symmetric."""
    return by_rows(blocks).flatten(-2) @ by_rows(matrix).flatten(-2)


class BlockSystem(System):
    """A route that has the terms' dense blocks, and prefers them to products over many copies of a field."""

    def _prior_blocks(self, targets: StackSites) -> tuple[Tensor, Tensor]:
        if self.prior.copies == 1:
            return super()._prior_blocks(targets)
        return self.prior.cross(targets, targets), self.prior.cross(self.sites, targets)

    def posterior_deviations(self, targets: StackSites, count: int, generator: torch.Generator | None = None) -> Tensor:
        small = len(targets) <= LARGEST_DENSE_ROOT and len(targets) * len(self.sites) <= CROSS_ENTRIES
        if not (small and len(targets) < count * self.prior.copies and self.prior.copies > 1) or targets.wants_gradient:
            return super().posterior_deviations(targets, count, generator)
        white = torch.randn(len(targets), count, dtype=torch.float64, generator=generator)
        return dense_root(self.posterior_covariance(targets)) @ white


class DenseSystem(BlockSystem):
    """What the two forms of the dense route share. All that they need of a term is its block and that one's slopes."""

    route, is_dense = "dense", True
    _logdet: float

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, blocks: list[AnchoredBlock]) -> None:
        super().__init__(prior, sites, noise)
        self._blocks = blocks

    def reweighted(self, noise: Tensor) -> "DenseSystem":
        return _from_blocks(self.prior, self.sites, noise, self._blocks)

    @abstractmethod
    def _inverse_at_anchors(self, term: int) -> Tensor:
        """Pᵀ K⁻¹ P, for a term's projector P."""

    @abstractmethod
    def _explained(self, crosses: list[Tensor], projector: Sites | None) -> Tensor:
        """The variance that the data explain, given each term's covariances (anchors, columns).

        The targets are the columns, or this `projector` times them.
        """

    def evaluate(self, rhs: Tensor) -> Evaluation:
        return Evaluation(self.solve(rhs), self._logdet, 0.0)

    def signal(self, alpha: Tensor) -> Tensor:
        return torch.stack([part.observe(part.block.value, alpha) for part in self._blocks]).sum(0)

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        return self._blocks[term].observe(self._blocks[term].block.slope(change), vectors)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        blocks = self._blocks[term].block.slope(change)
        return Slopes(
            inner_products(blocks, self._inverse_at_anchors(term)), self._blocks[term].observe(blocks, vectors)
        )

    def _unscaled_block(self, term: int) -> AnchoredBlock:
        """The term's block with the projector of its sites before their row scales. The anchors are the same."""
        return self._blocks[term]._replace(projector=self.sites.unscaled.parts[term].reduced[1])

    def unscaled_signal(self, term: int, vectors: Tensor) -> Tensor:
        unscaled = self._unscaled_block(term)
        return unscaled.observe(unscaled.block.value, vectors)

    def posterior_variance(self, targets: StackSites) -> Tensor:
        terms, count = self.prior.terms, sum(len(part.anchors) for part in self._blocks)
        few = len(targets) <= count or sum(term.product_price(len(targets)) for term in terms) < _QUICK_SECONDS
        if few and self.prior.copies == 1:
            return self.variance_by_solves(targets).clamp_min(0)
        height, explained = 2 * CROSS_ENTRIES // max(count, dense_width(self.sites), 1), []
        for start in range(0, max(len(targets), 1), height):
            piece, projector = list(targets[start : start + height].parts), None
            if len(piece) == 1:  # The algebra is linear, so it can run on the fewer vertices that the targets share.
                piece[0], projector = piece[0].reduced
            parts = zip(terms, self._blocks, piece, strict=True)
            explained.append(self._explained([term.cross(part, own.anchors).T for term, own, part in parts], projector))
        return (self.prior.variance(targets) - torch.cat(explained)).clamp_min(0)


class ObservationSystem(DenseSystem):
    """K itself and its Cholesky factor."""

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, blocks: list[AnchoredBlock]) -> None:
        super().__init__(prior, sites, noise, blocks)
        first, *others = (by_rows(part.at_sites()) for part in blocks)
        covariance = _empty_square(len(noise)).copy_(first)
        for other in others:
            covariance += other
        covariance.diagonal().add_(noise)
        # LAPACK works by columns, so the transpose is factored in its own place.
        self._factor, failed = covariance.T, torch.zeros((), dtype=torch.int32)
        torch.linalg.cholesky_ex(self._factor, out=(self._factor, failed))
        if failed:
            raise _limits.extreme_parameters(_SINGULAR)
        self._logdet = 2 * self._factor.diagonal().log().sum().item()

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, rhs, upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self._factor, out=_empty_square(len(self._factor)).T)

    def _inverse_at_anchors(self, term: int) -> Tensor:
        return self._blocks[term].at_anchors(self._inverse)

    def inverse_diagonal(self) -> Tensor:
        return self._inverse.diagonal()

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        scaled = self._blocks[term]
        inverse = self._inverse if scaled.projector is None else scaled.projector.scatter(by_rows(self._inverse)).T
        return 2 * (inverse * self._unscaled_block(term).gather(by_rows(scaled.block.value))).sum(1)

    def _explained(self, crosses: list[Tensor], projector: Sites | None) -> Tensor:
        first, *others = (part.gather(cross) for part, cross in zip(self._blocks, crosses, strict=True))
        half = torch.linalg.solve_triangular(self._factor, sum(others, first), upper=False).T
        return _paired(projector, half, half)


class AnchorSystem(DenseSystem):
    """K by way of the anchors, for many rows on few of them, or for negative noise.

    With their covariance Σ, their projector P and G = Pᵀ diag(1 / noise) P, Woodbury's identity needs only a factor
    of I + GΣ. Neither G nor Σ has to be invertible.
    """

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, blocks: list[AnchoredBlock]) -> None:
        super().__init__(prior, sites, noise, blocks)
        if not noise.all():
            raise _limits.extreme_parameters(_SINGULAR)
        identity = _identity(len(sites))
        self._projector = StackSites([identity if part.projector is None else part.projector for part in blocks])
        self._covariance = torch.block_diag(*(part.block.value for part in blocks))
        self._gram = Sites.from_scipy(self._projector.weighted_gram(1 / noise.numpy()))
        matrix = self._gram.gather(self._covariance)
        matrix.diagonal().add_(1)
        *self._lu, failed = torch.linalg.lu_factor_ex(matrix)
        pivots = self._lu[0].diagonal()
        swaps = (self._lu[1] != torch.arange(1, len(matrix) + 1)).sum()
        # A negative determinant means that the posterior precision is not positive definite.
        if failed or (swaps + (pivots < 0).sum()) % 2:
            raise _limits.extreme_parameters(_SINGULAR)
        self._logdet = (pivots.abs().log().sum() + noise.abs().log().sum()).item()

    def _woodbury(self, rhs: Tensor) -> Tensor:
        loads = torch.linalg.lu_solve(*self._lu, self._projector.scatter(rhs / self.noise[:, None]))
        return (rhs - self._projector.gather(self._covariance @ loads)) / self.noise[:, None]

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        # Woodbury's subtraction cancels when the noise is small. One refinement restores the digits.
        solution = self._woodbury(rhs)
        return solution + self._woodbury(rhs - self.signal(solution) - self.noise[:, None] * solution)

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.lu_solve(*self._lu, self._gram.dense())

    def _span(self, term: int) -> slice:
        """Where a term's anchors stand among those of all the terms."""
        start = sum(len(part.anchors) for part in self._blocks[:term])
        return slice(start, start + len(self._blocks[term].anchors))

    def _inverse_at_anchors(self, term: int) -> Tensor:
        return self._inverse[self._span(term), self._span(term)]

    @cached_property
    def _posterior(self) -> Tensor:
        """The posterior covariance of the anchors."""
        return torch.linalg.lu_solve(*self._lu, self._covariance, adjoint=True)

    def _covariance_with_rows(self, span: slice, projector: Sites) -> Tensor:
        """The posterior covariance of each observed row with the same row of `projector` on these anchors."""
        posterior = self._posterior[:, span].contiguous()
        height = max(1, 4 * _PIECE_ENTRIES // max(posterior.shape[1], 1))
        pieces = (slice(start, start + height) for start in range(0, len(projector), height))
        return torch.cat(
            [(self._projector[rows].gather(posterior) * projector[rows].dense()).sum(1) for rows in pieces]
        )

    @cached_property
    def _diagonal(self) -> Tensor:
        return (1 - self._covariance_with_rows(slice(None), self._projector) / self.noise) / self.noise

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        projector = self._unscaled_block(term).projector
        projector = _identity(len(self.sites)) if projector is None else projector
        return 2 * self._covariance_with_rows(self._span(term), projector) / self.noise

    def inverse_diagonal(self) -> Tensor:
        return self._diagonal

    def _explained(self, crosses: list[Tensor], projector: Sites | None) -> Tensor:
        cross = torch.cat(crosses)
        return _paired(projector, cross.T @ self._inverse.T, cross.T)


def _empty_square(side: int) -> Tensor:
    """Room for a matrix. NumPy asks the system for large pages, which are several times quicker to fill."""
    return torch.from_numpy(np.empty((side, side)))


def _identity(size: int) -> Sites:
    return Sites.from_scipy(sparse.eye_array(size, format="csr"))


def _paired(projector: Sites | None, left: Tensor, right: Tensor) -> Tensor:
    """The product of each row of `projector` times left with the same of right, a few rows at a time."""
    height, sums = max(1, _PIECE_ENTRIES // max(left.shape[1], 1)), []
    sides = [side.contiguous() for side in ((left,) if left is right else (left, right))]
    for start in range(0, max(len(left if projector is None else projector), 1), height):
        span = slice(start, start + height)
        rows = [side[span] if projector is None else projector[span].gather(side) for side in sides]
        sums.append((rows[0] * rows[-1]).sum(1))
    return torch.cat(sums)


def anchor_count(sites: StackSites) -> int:
    """The number of anchors of all the terms together."""
    return sum(len(part.reduced[0]) for part in sites.parts)


def dense_width(sites: StackSites) -> int:
    """The side of the matrix that is factored."""
    return anchor_count(sites) if anchor_count(sites) < _FEWER_ANCHORS * len(sites) else len(sites)


def dense_entries(prior: Stack, sites: StackSites) -> float:
    """How many numbers the largest of the route's parts would hold."""
    blocks = max(term.prices(part).block_entries for term, part in zip(prior.terms, sites.parts, strict=True))
    return max(blocks, 4 * dense_width(sites) ** 2)


def dense_system(prior: Stack, sites: StackSites, noise: Tensor, repeated: bool) -> DenseSystem:
    """The dense system in the cheaper of its two forms. It raises if that is too large."""
    _limits.require_dense_block(
        int(dense_entries(prior, sites)),
        f"The dense route for {len(sites):,} observations",
        'Pass solver="auto" or solver="iterative".',
    )
    return _from_blocks(prior, sites, noise, AnchoredBlock.of(prior, sites, repeated))


def _from_blocks(prior: Stack, sites: StackSites, noise: Tensor, blocks: list[AnchoredBlock]) -> DenseSystem:
    # Woodbury's identity cannot take a row without noise.
    needs_rows = not noise.all() and 4 * len(sites) ** 2 <= _limits.DENSE_ENTRIES
    by_anchors = (dense_width(sites) < len(sites) and not needs_rows) or (noise < 0).any()
    return (AnchorSystem if by_anchors else ObservationSystem)(prior, sites, noise, blocks)
