"""A system in which the coefficients are integrated out along with the terms.

With the design X and a prior precision Λ of its coefficients, the data have the covariance K + X Λ⁻¹ Xᵀ. Write Z = K⁻¹X
and C = (XᵀZ + Λ)⁻¹, which is the coefficients' posterior covariance. By Woodbury's identity the inverse of that sum is

    P = K⁻¹ − Z C Zᵀ,

which also holds in the limit Λ = 0 of a flat prior. Its log-determinant is that of K, less log det C, plus a constant.
So whatever is written for K serves for the restricted likelihood, and for a mode over terms and coefficients together.
"""

import torch
from torch import Tensor

from gpmanifold._inference.system import Slopes, System
from gpmanifold._latent.explicit import dense_root
from gpmanifold._latent.latent import Change
from gpmanifold._numerics.scaled_inverse import scaled_inverse


class WithTrend:
    """Offers those methods of `System` that a search needs, with P in the place of K⁻¹.

    Attributes:
        inner: The system of K.
        solved_design: Z.
        covariance: C.
    """

    def __init__(
        self,
        inner: System,
        design: Tensor,
        prior_precision: Tensor,
        known: tuple[Tensor, Tensor] | None = None,
        *,
        tolerance: float = 1e-7,
    ) -> None:
        """`known` is Z and C, if the caller has them. Otherwise Z is solved for, to the `tolerance`."""
        self.inner, self._design, self._prior_precision, self._tolerance = inner, design, prior_precision, tolerance
        self.noise, self.is_exact, self.solves_cheaply = inner.noise, inner.is_exact, inner.solves_cheaply
        if known is None:
            solved = inner.solve(design, tolerance) if design.shape[1] else design
            information = design.T @ solved
            known = solved, scaled_inverse((information + information.T) / 2 + prior_precision)
        self.solved_design, self.covariance = known

    def reweighted(self, noise: Tensor) -> "WithTrend":
        return WithTrend(self.inner.reweighted(noise), self._design, self._prior_precision, tolerance=self._tolerance)

    def coefficients(self, values: Tensor) -> Tensor:
        """The generalised least-squares coefficients of these values, shrunk by the prior."""
        return self.covariance @ (self.solved_design.T @ values)

    def variance_from_coefficients(self) -> Tensor:
        """What they add to the posterior variance of each row's predictor, which moves with them by noise · Z."""
        slopes = self.noise[:, None] * self.solved_design
        return (slopes @ self.covariance * slopes).sum(1)

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        return self.inner.approximate_solve(rhs) - self.solved_design @ self.coefficients(rhs)

    def respond(self, gradients: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        alpha, move = self.inner.respond(gradients, tolerance)
        taken_up = self.solved_design @ (self.covariance @ (self._design.T @ alpha))
        return alpha - taken_up, move + self.noise[:, None] * taken_up

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return self.inner.noise_slopes(cheap=cheap) - (self.solved_design @ self.covariance * self.solved_design).sum(1)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        root, width = self.solved_design @ dense_root(self.covariance), vectors.shape[1]
        trace, product = self.inner.slopes(term, change, torch.cat([vectors, root], 1), cheap=cheap)
        return Slopes(trace - (root * product[..., width:]).sum((-2, -1)), product[..., :width])
