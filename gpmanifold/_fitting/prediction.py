"""Gaussian predictions, and the checks that are made on them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from gpmanifold._fitting.data import read_column
from gpmanifold._inputs import as_tensor


class Prediction:
    """A normal distribution at each of m points. Scores skip the rows where `y` is NaN.

    `Fit.predict` returns one. To score a GPyTorch posterior, wrap it: `Prediction(p.mean, p.variance)`.

    Attributes:
        mean: (m,), float64.
        variance: (m,), float64.
    """

    def __init__(self, mean: Any, variance: Any) -> None:
        count = as_tensor(mean, "mean").numel()
        self.mean = torch.from_numpy(read_column(mean, "mean", count))
        self.variance = torch.from_numpy(read_column(variance, "variance", count))

    @property
    def stddev(self) -> Tensor:
        """The square root of `variance`."""
        return self.variance.sqrt()

    def interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central intervals that hold this probability."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie strictly between 0 and 1, not {level}.")
        half = ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)) * self.stddev
        return self.mean - half, self.mean + half

    def exceedance(self, threshold: Any) -> Tensor:
        """The probability, at each point by itself, of a value above `threshold`."""
        return ndtr((self.mean - as_tensor(threshold, "threshold").cpu()) / self.stddev.clamp_min(1e-300))

    def rmse(self, y: Any) -> float:
        """The root mean square error of `mean`."""
        return (self._observed(y) - self.mean).square().nanmean().sqrt().item()

    def crps(self, y: Any) -> float:
        """The mean continuous ranked probability score, in the units of `y`. Lower is better."""
        errors, stddev = self._observed(y) - self.mean, self.stddev.clamp_min(1e-300)
        density = (-(errors / stddev).square() / 2).exp() / math.sqrt(2 * math.pi)
        scores = errors * (2 * ndtr(errors / stddev) - 1) + stddev * (2 * density - 1 / math.sqrt(math.pi))
        return scores.nanmean().item()

    def coverage(self, y: Any, *, level: float = 0.95) -> float:
        """The share of `y` inside `interval`."""
        y, (lower, upper) = self._observed(y), self.interval(level=level)
        return ((y >= lower) & (y <= upper))[~y.isnan()].double().mean().item()

    def _observed(self, y: Any) -> Tensor:
        return torch.from_numpy(read_column(y, "y", len(self.mean)))

    def __repr__(self) -> str:
        return f"Prediction(at {len(self.mean)} points)"
