"""Distributions of separate sets of rows as one. Folds that are fitted anew each have a likelihood of their own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.mixture import Mixture


@dataclass(frozen=True, eq=False)
class JoinedMixture:
    """Offers what a `Prediction` needs of a `Mixture`, for `count` rows. A row that is in no part is NaN.

    Attributes:
        parts: The numbers of some rows, and their distribution. All have the same family.
    """

    parts: list[tuple[Tensor, Mixture]]
    count: int

    def describe(self) -> dict[str, Any]:
        """Plain data for a pickle."""
        return {"parts": [(rows, part.describe()) for rows, part in self.parts], "count": self.count}

    def _joined(self, function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        """function(part, *columns) for each part, at its rows of the columns, which broadcast against (count,)."""
        shape = torch.broadcast_shapes((self.count,), *(column.shape for column in columns))
        result = torch.full(shape, math.nan, dtype=torch.float64)
        for rows, part in self.parts:
            result[..., rows] = function(part, *(column.expand(shape)[..., rows] for column in columns)).double()
        return result

    @property
    def likelihoods(self) -> list[Likelihood]:
        return [likelihood for _, part in self.parts for likelihood in part.likelihoods]

    @property
    def discrete(self) -> bool:
        return self.parts[0][1].discrete

    @property
    def trials(self) -> Tensor:
        return self._joined(lambda part: part.trials)

    def quantile(self, probability: float) -> Tensor:
        return self._joined(lambda part: part.quantile(probability))

    def survival(self, values: Tensor) -> Tensor:
        return self._joined(Mixture.survival, values)

    def tails(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.survival(y), self._joined(lambda part, own: part.tails(own)[1], y)

    def covers(self, y: Tensor, tail: float) -> Tensor:
        return self._joined(lambda part, own: part.covers(own, tail), y) == 1

    def normal_scores(self, y: Tensor, uniform: Tensor) -> Tensor:
        return self._joined(Mixture.normal_scores, y, uniform)

    def log_density(self, y: Tensor) -> Tensor:
        return self._joined(Mixture.log_density, y)

    def crps(self, y: Tensor) -> float:
        """The mean over the rows where y is not NaN."""
        means = self._joined(lambda part, own: own.new_tensor(math.nan if own.isnan().all() else part.crps(own)), y)
        return means[~y.isnan()].mean().item()


def rebuild_mixture(description: dict[str, Any]) -> Mixture | JoinedMixture:
    """The mixture of either kind that was described."""
    if "parts" not in description:
        return Mixture.rebuild(description)
    return JoinedMixture([(rows, Mixture.rebuild(part)) for rows, part in description["parts"]], description["count"])
