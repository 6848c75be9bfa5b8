"""Predictions of an ExactGP through our routes."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import DenseLinearOperator, ZeroLinearOperator
from torch import Tensor

from gpmanifold._eager import eager, to_format, to_host, untraced
from gpmanifold._gpytorch.keys import fingerprint
from gpmanifold._gpytorch.matrix import KernelMatrix
from gpmanifold._gpytorch.noisy import NoisyMatrix
from gpmanifold._gpytorch.posterior import PosteriorMatrix, by_group, have_same_points
from gpmanifold._gpytorch.problems import Problem
from gpmanifold._gpytorch.transformed import refuse_transforms

# Up to this many points in each member of a batch, as in Bayesian optimisation, the covariance is formed at once.
_FEW_POINTS = 64


class _Conditioned(NamedTuple):
    """A batch of models that is conditioned on its training data. Members that differ only in y share a problem.

    Attributes:
        key: All that it was computed from.
        means: For each problem, the function from inputs to a column of posterior means for each of its members.
        which: Each member's problem.
        column: Each member's column among that problem's means.
    """

    key: tuple
    problems: tuple[Problem, ...]
    means: list[Callable[[Tensor], Tensor]]
    which: Tensor
    column: Tensor

    def mean(self, x: Tensor) -> Tensor:
        """The posterior means at points (*batch, m, D), for a batch that the training batch broadcasts to."""
        columns = self.column.expand(x.shape[:-2]).flatten()

        def means(number: int, members: np.ndarray, points: Tensor) -> Tensor:
            at, own = self.means[number], columns[members]
            if have_same_points(points):
                return at(points[0]).T[own]
            if not own.any():
                return at(points.flatten(0, 1))[:, 0].reshape(points.shape[:2])
            return torch.stack([at(each)[:, column] for each, column in zip(points, own, strict=True)])

        return by_group(self.which.expand(x.shape[:-2]), x, means)


class PredictionStrategy(DefaultPredictionStrategy):
    """What an `ExactGP` predicts with. It follows any change in the kernel or the noise.

    Its predictions are differentiable in the test points alone.
    """

    _conditioned: _Conditioned | None = None

    def __reduce__(self) -> tuple:
        """It is pickled as None, as it is deep-copied: the model makes a new one for its next prediction."""
        return type(None), ()

    def get_fantasy_strategy(
        self, inputs: Any, targets: Any, full_inputs: Any, full_targets: Tensor, full_output: Any, **kwargs: Any
    ) -> "PredictionStrategy":
        """A new strategy for all the data, because the stock update is only approximate on large problems."""
        prior = type(full_output)(full_output.mean.clone(), full_output.lazy_covariance_matrix)
        return PredictionStrategy(full_inputs, prior, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs))

    @untraced
    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        refuse_transforms("a posterior")
        if self._conditioned is not None and not isinstance(test_train_covar, KernelMatrix):
            raise ValueError(
                "Since its last prediction, this model's kernel has been replaced by one that GPyTorch's own solvers "
                "serve, and they would use the old one. Call `model.train()` and then `model.eval()`."
            )
        is_ours = isinstance(test_train_covar, KernelMatrix) and settings.detach_test_caches.on()
        if is_ours and (conditioned := self._up_to_date(test_train_covar)) is not None:
            return self._predict(conditioned, test_mean, test_test_covar)
        return super().exact_prediction(test_mean, test_test_covar, test_train_covar)

    @torch.no_grad()
    def _up_to_date(self, cross: KernelMatrix) -> _Conditioned | None:
        """The solved training problems for the kernel as it is now, or None if the noise is not diagonal.

        GPyTorch keeps the training covariance of the first prediction, but evaluates the cross-covariance in each call.
        So the kernel, its parameters and its batch are all read from that.
        """
        prior, policy = self.train_prior_dist, settings.observation_nan_policy.value()
        matrix, residual = cross.among_columns(), to_host(self.train_labels) - to_host(prior.loc)
        numbers = fingerprint(residual, matrix.scale, *matrix.representation()[2:], *_held_tensors(self.likelihood))
        key = policy, numbers, matrix.outline.key
        if (conditioned := self._conditioned) is None or conditioned.key != key:
            noisy = self.likelihood(type(prior)(prior.mean, matrix), self.train_inputs).lazy_covariance_matrix
            conditioned = self._conditioned = (
                _condition(key, noisy, residual, policy) if isinstance(noisy, NoisyMatrix) else None
            )
        return conditioned

    @eager
    def _predict(self, conditioned: _Conditioned, test_mean: Tensor, prior: KernelMatrix) -> tuple[Tensor, Any]:
        batch = np.broadcast_shapes(prior.batch_shape, conditioned.which.shape)
        x = prior.inputs()[0].expand(*batch, -1, -1)
        mean, size = test_mean + to_format(conditioned.mean(x), prior.scale), x.shape[-2]
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*batch, size, size, dtype=mean.dtype, device=mean.device)
        covariance = PosteriorMatrix(to_format(conditioned.which, mean).expand(batch), x, problems=conditioned.problems)
        if size <= _FEW_POINTS and (x.requires_grad or batch) and conditioned.problems[0].is_dense:
            return mean, DenseLinearOperator(covariance.to_dense())
        return mean, covariance


def _held_tensors(likelihood: torch.nn.Module) -> list[Tensor]:
    """All of the likelihood's tensors, among them a fixed noise, which is neither a parameter nor a buffer."""
    loose = [value for module in likelihood.modules() for value in vars(module).values() if isinstance(value, Tensor)]
    return [*likelihood.parameters(), *likelihood.buffers(), *loose]


@eager
@torch.no_grad()
def _condition(key: tuple, noisy: NoisyMatrix, residual: Tensor, policy: str) -> _Conditioned:
    """Each member conditioned on its residuals. `policy` is GPyTorch's `observation_nan_policy`."""
    batch = np.broadcast_shapes(noisy.batch_shape, residual.shape[:-1])
    noisy, residual = noisy.detach(), residual.expand(*batch, -1)
    noisy = noisy if noisy.batch_shape == batch else noisy._expand_batch(batch)
    missing = residual.isnan()
    if policy == "ignore" and missing.any():
        raise ValueError('The targets have NaN. Remove those rows, or use `observation_nan_policy("mask")`.')
    if policy == "mask":
        missing = missing.reshape(-1, missing.shape[-1]).any(0).expand_as(missing)
    groups: dict[bytes, list[tuple]] = {}
    for member in product(*map(range, batch)):
        groups.setdefault(noisy.key(member) + fingerprint(missing[member]) if batch else b"", []).append(member)
    which, column, problems, means = torch.zeros(batch).long(), torch.zeros(batch).long(), [], []
    for number, members in enumerate(groups.values()):
        seen = ~missing[members[0]]
        problems.append(noisy.problem(members[0], seen, is_fixed=True))
        means.append(problems[-1].smooth(torch.stack([residual[member][seen] for member in members], 1)))
        for place, member in enumerate(members):
            which[member], column[member] = number, place
    return _Conditioned(key, tuple(problems), means, which, column)
