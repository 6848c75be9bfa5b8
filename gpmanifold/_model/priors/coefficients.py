"""The prior of the coefficients: flat, or normal."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions


class CoefficientPrior(NamedTuple):
    """The log density constant + bᵀ (linear − precision · b / 2) of the coefficients b on the design."""

    precision: Tensor
    linear: Tensor
    constant: float

    @classmethod
    def read(cls, prior: Any, to_natural: Tensor) -> "CoefficientPrior":
        """From the user's normal prior on the natural coefficients, or None for a flat one."""
        count, width = to_natural.shape
        if prior is None:
            return cls(to_natural.new_zeros(width, width), to_natural.new_zeros(width), 0.0)
        try:
            if isinstance(prior, distributions.MultivariateNormal):
                precision = prior.precision_matrix.detach().cpu().double().reshape(count, count)
            elif isinstance(prior, distributions.Normal) and getattr(prior, "_transform", None) is None:
                precision = torch.diag(prior.scale.detach().cpu().double().expand(count) ** -2)
            else:
                raise TypeError(f"it is a {type(prior).__name__}")
            mean = prior.loc.detach().cpu().double().expand(count)
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f'`priors["coefficients"]` must be a normal prior, such as `NormalPrior(0.0, 1.0)`, with one mean and '
                f"scale for all {count} coefficients or one for each ({error})."
            ) from error
        constant = (torch.logdet(precision / (2 * torch.pi)) - mean @ precision @ mean).item() / 2
        return cls(to_natural.T @ precision @ to_natural, to_natural.T @ precision @ mean, constant)

    @property
    def is_flat(self) -> bool:
        return not self.precision.any()

    def log_density(self, coefficients: Tensor) -> float:
        return self.constant + (coefficients @ (self.linear - self.precision @ coefficients / 2)).item()

    def gradient(self, coefficients: Tensor) -> Tensor:
        return self.linear - self.precision @ coefficients
