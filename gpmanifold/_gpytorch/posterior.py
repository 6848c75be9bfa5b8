"""The posterior covariance of an ExactGP, as a lazy matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator.operators import (
    AddedDiagLinearOperator,
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
)
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager, to_format, to_host
from gpmanifold._gpytorch.batched import BatchedOperator, columns_by_member, each_member, host_index
from gpmanifold._gpytorch.context import is_tracked
from gpmanifold._gpytorch.problems import Problem
from gpmanifold._numerics.autograd import differentiable_once

# Small members of a batch share one covariance of this many points. Most of it is thrown away, but calls are saved.
_POINTS_AT_ONCE = 512


def by_group(which: Tensor, x: Tensor, compute: Callable[[int, np.ndarray, Tensor], Tensor]) -> Tensor:
    """`compute(number, members, their points)` for all the members with the same number at once."""
    numbers, x = to_host(which).numpy().reshape(-1), to_host(x).reshape(which.numel(), *x.shape[-2:])
    groups = [np.flatnonzero(numbers == number) for number in sorted(set(numbers.tolist()))]
    if len(groups) == 1:
        results = compute(int(numbers[0]), groups[0], x)
    else:
        results = torch.cat([compute(int(numbers[group[0]]), group, x[group]) for group in groups])
        results = results[np.concatenate(groups).argsort()]
    return differentiable_once(results.reshape(which.shape + results.shape[1:]), "a posterior")


def have_same_points(points: Tensor) -> bool:
    """Whether the first member's points serve for all."""
    return len(points) == 1 or (not is_tracked(points) and bool((points == points[0]).all()))


class ExactlyFactored(LinearOperator):
    """An operator whose roots and densities are exact at any size, where GPyTorch would approximate them."""

    def _choose_root_method(self) -> str:
        return "cholesky"

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return CholLinearOperator(self.cholesky()).inv_quad_logdet(*args, **kwargs)


class PosteriorMatrix(ExactlyFactored, BatchedOperator):
    """The posterior covariance at x. `which` picks each member's problem."""

    def __init__(self, which: Tensor, x: Tensor, *, problems: tuple[Problem, ...]) -> None:
        super().__init__(which, x, problems=problems)
        self.which, self.x, self.problems = which, x, problems

    def _size(self) -> torch.Size:
        return torch.Size([*self.which.shape, self.x.shape[-2], self.x.shape[-2]])

    def _transpose_nonbatch(self) -> "PosteriorMatrix":
        return self

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        which, x = self._select(batch_indices)
        rows, columns = x[..., host_index(row_index), :], x[..., host_index(col_index), :]
        if torch.equal(rows, columns):
            return self._rebuilt(which, rows)
        joint = self._rebuilt(which, torch.cat([rows, columns], -2)).to_dense()
        return DenseLinearOperator(joint[..., : rows.shape[-2], rows.shape[-2] :])

    def _problem(self, member: tuple) -> Problem:
        return self.problems[int(self.which[member])]

    @eager
    def _matmul(self, rhs: Tensor) -> Tensor:
        return columns_by_member(self.batch_shape, rhs, lambda at, v: self._problem(at).product(to_host(self.x[at]), v))

    def matmul(self, other: Any) -> Any:
        if isinstance(other, Tensor) and other.shape[-min(other.ndim, 2)] == self.shape[-1]:
            return differentiable_once(self._matmul(other), "a posterior")
        return super().matmul(other)

    @eager
    def _diagonal(self) -> Tensor:
        def variances(number: int, _: np.ndarray, points: Tensor) -> Tensor:
            if have_same_points(points):
                return self.problems[number].variance(points[0]).expand(points.shape[:2])
            return self.problems[number].variance(points.flatten(0, 1)).reshape(points.shape[:2])

        return to_format(by_group(self.which, self.x, variances), self.which)

    @eager
    def to_dense(self) -> Tensor:
        size = self.shape[-1]
        if size == 1:
            return self._diagonal()[..., None]

        def covariances(number: int, _: np.ndarray, points: Tensor) -> Tensor:
            problem, blocks = self.problems[number], []
            _limits.require_dense_block(
                3 * size * (size + len(problem.x)), "The posterior covariance", "Use `.variance`, or samples."
            )
            for group in points.split(max(1, _POINTS_AT_ONCE // max(size, 1))):
                distinct, places = group.flatten(0, 1), torch.arange(group.shape[:2].numel())
                if not is_tracked(group):
                    distinct, places = distinct.unique(dim=0, return_inverse=True)
                places = places.reshape(group.shape[:2])
                blocks.append(problem.covariance(distinct)[places[..., None], places[:, None]])
            return torch.cat(blocks)

        return to_format(by_group(self.which, self.x, covariances), self.which)

    @eager
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = each_member(self.batch_shape, lambda at: self._problem(at).deviations(to_host(self.x[at]), num_samples))
        return to_format(differentiable_once(draws, "a posterior").movedim(-1, 0), self.which).contiguous()

    def __add__(self, other: Any) -> LinearOperator:
        return NoisyPosterior(self, other) if isinstance(other, DiagLinearOperator) else super().__add__(other)


class NoisyPosterior(ExactlyFactored, AddedDiagLinearOperator):
    """A posterior covariance plus the likelihood's noise. Its draws are the sum of draws of the two."""

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return sum(part.zero_mean_mvn_samples(num_samples) for part in self.linear_ops)
