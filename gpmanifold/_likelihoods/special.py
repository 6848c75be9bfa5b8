"""Special functions and random draws, in forms that lose no digits when counts are large."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor


def normal_log_density(z: Tensor) -> Tensor:
    """log φ(z), for the standard normal."""
    return -(z.square() + math.log(2 * math.pi)) / 2


def stirling(x: Tensor | float) -> Tensor:
    """log x! − (x log x − x), which grows only as ½ log 2πx."""
    x = torch.as_tensor(x, dtype=torch.float64)
    # Stirling's series is exact to rounding above 12. Below that, nothing large cancels in the plain formula.
    r = x.square().reciprocal()
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / x
    large = (2 * math.pi * x).log() / 2 + series
    return large if bool((x > 12).all()) else torch.where(x > 12, large, (x + 1).lgamma() - x.xlogy(x) + x)


def trigamma(x: Tensor) -> Tensor:
    """ψ′(x) for x ≥ 1. torch's own has only nine digits for a small x, so six steps of its recurrence come first."""
    return (x + 6).polygamma(1) + sum((x + step).square().reciprocal() for step in range(6))


def tetragamma(x: Tensor) -> Tensor:
    """ψ″(x) for x ≥ 1, by ten steps of its recurrence and its asymptotic series. torch's own is many times slower."""
    r = (x + 10).square().reciprocal()
    series = r * (1 + 1 / (x + 10) + r * (1 / 2 - r * (1 / 6 - r * (1 / 6 - r * (3 / 10 - r * 5 / 6)))))
    return -series - 2 * sum(((x + step) ** 3).reciprocal() for step in range(10))


def exp_remainder(d: Tensor) -> Tensor:
    """exp(d) − 1 − d, by its series where that difference would cancel."""
    series = d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120 + d * (1 / 720 + d / 5040)))))
    return torch.where(d.abs() < 0.01, series, d.expm1() - d)


def on_tensors(function: Callable[..., np.ndarray], *arguments: Any) -> Tensor:
    """The values of a SciPy function at tensors, for where torch lacks it or has fewer digits."""
    return torch.as_tensor(function(*(torch.as_tensor(a, dtype=torch.float64).detach().numpy() for a in arguments)))


def gamma_survival(shape: Any, x: Tensor) -> Tensor:
    """P(gamma variable > x), for a scale of 1. SciPy's `gammaincc` alone is many times slower where x is near 1."""
    shape, x = torch.broadcast_tensors(torch.as_tensor(shape, dtype=torch.float64), x)
    values, small = torch.empty_like(x), x < 1.1
    values[small] = 1 - on_tensors(special.gammainc, shape[small], x[small])
    values[~small] = on_tensors(special.gammaincc, shape[~small], x[~small])
    return values


def draw_gamma(shape: Tensor) -> Tensor:
    """Gamma variables of these shapes, with a scale of 1."""
    return torch.distributions.Gamma(shape, torch.ones_like(shape), validate_args=False).sample()


def draw_poisson(mean: Tensor) -> Tensor:
    """Poisson counts with these means, of any size."""
    # torch counts in 64-bit integers, and its rejection test loses digits long before they overflow.
    small = torch.poisson(mean.clamp_max(1e11))
    return torch.where(mean <= 1e11, small, (mean * (1 + torch.randn_like(mean) / mean.sqrt())).round())
