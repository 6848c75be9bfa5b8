"""The Whittle–Matérn density, and its limit of infinite smoothness."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from gpmanifold._eager import to_host
from gpmanifold._field.densities.density import Function
from gpmanifold._field.densities.hyperpriors import PCRangePrior, attach_range_prior
from gpmanifold._field.densities.parametric import ParametricDensity, against, log_scale
from gpmanifold._inputs import as_tensor
from gpmanifold._laplacian.weyl import Spectrum

_LEAST_BETA_MARGIN = 1e-6  # Above d/4, where the variance is infinite. Single precision still tells it from the bound.


class Matern(ParametricDensity):
    """The Whittle–Matérn density, γ(λ) = (κ² + λ)^−β.

    On a domain of dimension d, its field has the smoothness ν = 2β − d/2 and the range √(8ν) / κ. The density learns d,
    and takes its default values, when it is given to a prior or a kernel.

    Args:
        kappa: κ, a positive inverse length. `None` gives a range of about a fifth of the domain's size.
        beta: The exponent β, which must be above d/4 whatever its constraint. `None` gives ν = 1, or β = 1 on a graph.
        kappa_prior: A GPyTorch prior on κ. A `PCRangePrior` is put on the range instead.
        beta_prior: A GPyTorch prior on β. Either prior is truncated to the values that its parameter may take.
        kappa_constraint: A GPyTorch constraint on κ. By default, κ is positive and is trained on the log scale.
        beta_constraint: A GPyTorch constraint on β. By default, a softplus keeps β above d/4.
        batch_shape: The shape of `kappa` and `beta`, for a batch of densities.

    Examples:
        >>> density = gm.Matern(kappa=4.0, beta=1.5)
        >>> prior = gm.ManifoldPrior(gm.meshes.sphere(2), density)
        >>> round(density.nu.item(), 3), round(density.range.item(), 3)
        (2.0, 1.0)
        >>> density.range = 0.5
        >>> round(density.kappa.item(), 3)
        8.0
    """

    def __init__(
        self,
        kappa: Any = None,
        beta: Any = None,
        *,
        kappa_prior: Prior | None = None,
        beta_prior: Prior | None = None,
        kappa_constraint: Interval | None = None,
        beta_constraint: Interval | None = None,
        batch_shape: Any = None,
    ) -> None:
        constraints = {"kappa": kappa_constraint or log_scale(), "beta": beta_constraint or Positive()}
        super().__init__(batch_shape, {"kappa": kappa, "beta": beta}, constraints)
        self._add_prior("beta", beta_prior)  # Sampled first: a range gives κ only once β is known.
        self._add_prior("range" if isinstance(kappa_prior, PCRangePrior) else "kappa", kappa_prior)

    @property
    def kappa(self) -> Tensor:
        """The inverse length κ, of shape `batch_shape`. It can be set."""
        return self._get("kappa")

    @kappa.setter
    def kappa(self, value: Any) -> None:
        self._set("kappa", value)

    @property
    def beta(self) -> Tensor:
        """The exponent β, of shape `batch_shape`. It can be set."""
        # A softplus rounds to its bound, and some constraints leave the bound to the optimiser.
        return self._get("beta").clamp_min(self._lowest("beta") + _LEAST_BETA_MARGIN)

    @beta.setter
    def beta(self, value: Any) -> None:
        self._set("beta", value)

    @property
    def nu(self) -> Tensor:
        """The smoothness ν = 2β − d/2, of shape `batch_shape`. It raises until a prior or a kernel has supplied d."""
        if self._dim is None:
            raise ValueError("`nu` and `range` depend on the dimension. Give the density to a prior or kernel first.")
        return 2 * self.beta - self._dim / 2

    @property
    def range(self) -> Tensor:
        """The distance √(8ν) / κ at which the correlation is about 0.14, of shape `batch_shape`.

        Setting it changes κ. Like `nu`, it needs the dimension of a domain.
        """
        return (8 * self.nu).sqrt() / self.kappa

    @range.setter
    def range(self, value: Any) -> None:
        self._set_range(value)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        """Returns γ at each eigenvalue, `(*batch_shape, L)`, without any normalisation.

        Args:
            eigenvalues: Eigenvalues λ of −Δ, (L,).
        """
        eigenvalues = as_tensor(eigenvalues, "eigenvalues")
        return (against(self.kappa, eigenvalues).square() + eigenvalues) ** -against(self.beta, eigenvalues)

    def _from_range(self, length: Tensor) -> Tensor:
        return (8 * self.nu).sqrt().to(length.device) / length

    def _lowest(self, name: str) -> float:
        return (self._dim or 0) / 4 if name == "beta" else 0.0

    def _explain_bound(self, name: str) -> str:
        return f" A field in dimension d = {self._dim} needs β > d/4." if name == "beta" and self._dim else ""

    def _attach(self, dim: int, length: float) -> None:
        self._require_dim(dim)
        if self._dim is None:
            self._bound_beta(dim)
            if "beta" not in self._given:
                self._start("beta", 0.5 + dim / 4 if dim else 1.0)
            if "kappa" not in self._given:
                self._start("kappa", (8 * to_host(self.nu.detach())).sqrt() / length)
        self._truncate_prior("beta")
        for _, _, prior, _, _ in self.named_priors():
            if isinstance(prior, PCRangePrior):
                attach_range_prior(prior, dim)

    def _bound_beta(self, dim: int) -> None:
        """Raise the constraint's lower bound to d/4, and keep the value that β was set to."""
        constraint, exact = self._constraint("beta"), self._exact("beta")
        beta = self._get("beta").detach() if exact is None else exact
        if (constraint.upper_bound <= dim / 4).any() or ("beta" in self._given and (beta <= dim / 4).any()):
            raise ValueError(
                f"`beta` must be above d/4 = {dim / 4:g} on this domain, but is {beta.tolist()} with an upper bound "
                f"of {constraint.upper_bound.min():g}. Raise it: the smoothness is ν = 2β − d/2."
            )
        constraint.lower_bound.clamp_(min=dim / 4)
        self.domain_dim.fill_(dim)
        if "beta" in self._given:
            self._set("beta", beta)

    def _flat_normalised(self, dim: int, spectrum: Spectrum) -> Function:
        if type(self).forward is not Matern.forward:
            return super()._flat_normalised(dim, spectrum)
        kappa, beta = (to_host(value)[..., None] for value in (self.kappa, self.beta))
        # Written in λ / κ², so that no unit of length overflows.
        log_peak = (2 * beta).lgamma() - (2 * beta - dim / 2).lgamma() + dim * (math.sqrt(4 * math.pi) / kappa).log()
        return lambda eigenvalues: (log_peak / 2 - beta * (torch.tensor(eigenvalues) / kappa.square()).log1p()).exp()


class Heat(ParametricDensity):
    """The density of the squared exponential (heat) kernel on a manifold: γ²(λ) = exp(−lengthscale² λ / 2).

    Args:
        lengthscale: A positive length. `None` gives about a tenth of the domain's size.
        lengthscale_prior: A GPyTorch prior on the lengthscale.
        lengthscale_constraint: A GPyTorch constraint. By default, the lengthscale is positive and is trained on the log
            scale.
        batch_shape: The shape of `lengthscale`, for a batch of densities.
    """

    def __init__(
        self,
        lengthscale: Any = None,
        *,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
        batch_shape: Any = None,
    ) -> None:
        constraint = lengthscale_constraint or log_scale()
        super().__init__(batch_shape, {"lengthscale": lengthscale}, {"lengthscale": constraint})
        self._add_prior("lengthscale", lengthscale_prior)

    @property
    def lengthscale(self) -> Tensor:
        """The lengthscale, of shape `batch_shape`. It can be set."""
        return self._get("lengthscale")

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self._set("lengthscale", value)

    @property
    def range(self) -> Tensor:
        """The distance at which the correlation is about 0.14, of shape `batch_shape`.

        It is twice the lengthscale, and can be set.
        """
        return 2 * self.lengthscale

    @range.setter
    def range(self, value: Any) -> None:
        self._set_range(value)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        """Returns γ at each eigenvalue, `(*batch_shape, L)`, without any normalisation.

        Args:
            eigenvalues: Eigenvalues λ of −Δ, (L,).
        """
        eigenvalues = as_tensor(eigenvalues, "eigenvalues")
        return (-against(self.lengthscale, eigenvalues).square() * eigenvalues / 4).exp()

    def _from_range(self, length: Tensor) -> Tensor:
        return length / 2

    def _attach(self, dim: int, length: float) -> None:
        super()._attach(dim, length)
        if "lengthscale" not in self._given:
            self._start("lengthscale", length / 2)

    def _flat_normalised(self, dim: int, spectrum: Spectrum) -> Function:
        if type(self).forward is not Heat.forward:
            return super()._flat_normalised(dim, spectrum)
        peak = (2 * math.pi * to_host(self.lengthscale).square()[..., None]) ** (dim / 4)
        return lambda eigenvalues: peak * self._evaluate(eigenvalues)
