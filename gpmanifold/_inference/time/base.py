"""What the routes for time share: exact variances and joint draws that need no array of times × vertices."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.system import System
from gpmanifold._inference.time.separable import PIECE_ENTRIES, AnchoredTerm, PriorDraws
from gpmanifold._latent.stack import StackSites
from gpmanifold._numerics.autograd import apply_linear

# Draws need a dense block among the rows with negative weights, and a solve for each. More are left to sweeps.
_MOST_NEGATIVE_ROWS = 4000


class TimeSystem(System):
    """A route whose covariances with targets come from the terms' factors in time and in space."""

    @property
    def anchored_terms(self) -> Sequence[AnchoredTerm] | None:
        """The terms on their anchors, if the route has their dense blocks."""
        return None

    def _prior_blocks(self, targets: StackSites) -> tuple[Tensor, Tensor]:
        return self.prior.cross(targets, targets), self.prior.cross(self.sites, targets)

    @property
    def _columns_at_once(self) -> int:
        return max(1, PIECE_ENTRIES // len(self.sites))

    def variance_by_solves(self, targets: StackSites) -> Tensor:
        explained = [self.noise.new_zeros(0)]
        for start in range(0, len(targets), self._columns_at_once):
            cross = self.prior.cross(self.sites, targets[start : start + self._columns_at_once])
            explained.append((cross * apply_linear(self.solve, cross)).sum(0))
        return self.prior.variance(targets) - torch.cat(explained)

    def _negative_factor(self, rows: np.ndarray) -> Tensor:
        """The Cholesky factor of −K⁻¹ among these rows, which have negative noise."""
        pieces = []
        for chosen in np.array_split(rows, 1 + len(rows) // self._columns_at_once):
            units = self.noise.new_zeros(len(self.sites), len(chosen))
            units[chosen, np.arange(len(chosen))] = -1.0
            pieces.append(self.solve(units)[rows])
        factor, failed = torch.linalg.cholesky_ex(torch.cat(pieces, 1))
        if failed:
            raise _limits.extreme_parameters("The posterior precision is not positive definite.")
        return factor

    def posterior_deviations(self, targets: StackSites, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Matheron's rule: a prior draw, less what noisy observations of it would reveal.

        A row with negative noise has no error to draw. Let B be −K⁻¹ among such rows. They are given the values that
        the other rows predict for them, which leaves a draw from the posterior without them, plus errors with the
        covariance B⁻¹, which add just the variance that their negative weights do.
        """
        negative = np.flatnonzero(self.noise.numpy() < 0)
        if self.anchored_terms is None or targets.wants_gradient or len(negative) > _MOST_NEGATIVE_ROWS:
            return super().posterior_deviations(targets, count, generator)
        terms = [PriorDraws(term, part, count) for term, part in zip(self.anchored_terms, targets.parts, strict=True)]
        factor = self._negative_factor(negative) if len(negative) else None
        width = max(1, PIECE_ENTRIES // max(len(self.sites), *(term.entries for term in terms)))
        pieces = [self.noise.new_zeros(len(targets), 0)]
        for start in range(0, count if len(targets) else 0, width):
            columns = min(width, count - start)
            white = torch.randn(len(self.sites), columns, dtype=torch.float64, generator=generator)
            observed, prior = white * self.noise.clamp_min(0).sqrt()[:, None], white.new_zeros(len(targets), columns)
            for term in terms:
                at_rows, at_targets = term.draw(columns, generator)
                observed, prior = observed + at_rows, prior + at_targets
            if factor is not None:
                observed[negative] += torch.cholesky_solve(self.solve(observed)[negative], factor)
                observed[negative] += torch.linalg.solve_triangular(factor.T, white[negative], upper=True)
            pieces.append(prior - self.smooth(observed, 1e-3)[1](targets))
        return torch.cat(pieces, 1) if len(targets) else self.noise.new_zeros(0, count)
