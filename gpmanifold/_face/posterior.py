"""Predictions of an ExactGP through our routes."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    AddedDiagLinearOperator,
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._face.batched import BatchedOperator, columns_by_member, each_member
from gpmanifold._face.context import Context
from gpmanifold._face.covariance import Covariance
from gpmanifold._face.noisy import NoisyCovariance
from gpmanifold._inference.dense import DenseSystem
from gpmanifold._inference.system import System
from gpmanifold._latent.stack import StackSites

# Up to this many points in each member of a batch, as in Bayesian optimisation, the covariance is formed at once.
_SMALL = 64
_POINTS_AT_ONCE = 512


class ByCholesky(LinearOperator):
    """Roots and densities are exact at any size, where GPyTorch would turn to rough iterations."""

    def _choose_root_method(self) -> str:
        return "cholesky"

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return CholLinearOperator(self.cholesky()).inv_quad_logdet(*args, **kwargs)


class Posterior(ByCholesky, BatchedOperator):
    """The posterior covariance at x. `which` picks each member's system."""

    def __init__(self, which: Tensor, x: Tensor, *, context: Context, systems: tuple[System, ...]) -> None:
        super().__init__(which, x, context=context, systems=systems)
        self.which, self.x, self.context, self.systems = which, x, context, systems

    def _size(self) -> torch.Size:
        return torch.Size([*self.which.shape, self.x.shape[-2], self.x.shape[-2]])

    def _transpose_nonbatch(self) -> "Posterior":
        return self

    def _member(self, member: tuple) -> tuple[System, StackSites]:
        return self.systems[int(self.which[member])], self.context.sites(self.x[member])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        which, x = self._select(batch_indices)
        rows, columns = x[..., row_index, :], x[..., col_index, :]
        if torch.equal(rows, columns):
            return self._rebuilt(which, rows)
        joint = self._rebuilt(which, torch.cat([rows, columns], -2)).to_dense()
        return DenseLinearOperator(joint[..., : rows.shape[-2], rows.shape[-2] :])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return columns_by_member(self.batch_shape, rhs, self._product)

    def _product(self, member: tuple, vectors: Tensor) -> Tensor:
        system, targets = self._member(member)
        return system.posterior_product(targets, vectors)

    def _by_system(self, compute: Any) -> Tensor:
        """`compute(system, points)` for all the members that share a system, as (members, m, D), at once."""
        which, x = self.which.reshape(-1), self.x.reshape(self.which.numel(), *self.x.shape[-2:])
        groups = [torch.nonzero(which == number)[:, 0] for number in which.unique()]
        results = torch.cat([compute(self.systems[int(which[group[0]])], x[group]) for group in groups])
        return results[torch.cat(groups).argsort().cpu()].reshape(self.batch_shape + results.shape[1:]).to(self.which)

    def _diagonal(self) -> Tensor:
        def variances(system: System, points: Tensor) -> Tensor:
            return system.posterior_variance(self.context.sites(points.flatten(0, 1))).reshape(points.shape[:2])

        return self._by_system(variances)

    def to_dense(self) -> Tensor:
        size = self.shape[-1]
        if size == 1:
            return self._diagonal()[..., None]

        def covariances(system: System, points: Tensor) -> Tensor:
            _limits.require_dense_block(
                3 * size * (size + len(system.sites)), "The posterior covariance", "Use `.variance`, or samples."
            )
            blocks = []
            for group in points.split(max(1, _POINTS_AT_ONCE // max(size, 1))):
                distinct, places = group.flatten(0, 1), torch.arange(group.shape[:2].numel())
                if not (group.requires_grad and torch.is_grad_enabled()):
                    distinct, places = distinct.unique(dim=0, return_inverse=True)
                places = places.cpu().reshape(group.shape[:2])
                blocks.append(
                    system.posterior_covariance(self.context.sites(distinct))[places[..., None], places[:, None]]
                )
            return torch.cat(blocks)

        return self._by_system(covariances)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        def draw(member: tuple) -> Tensor:
            system, targets = self._member(member)
            return system.posterior_deviations(targets, num_samples)

        return each_member(self.batch_shape, draw).movedim(-1, 0).to(self.which).contiguous()

    def __add__(self, other: Any) -> LinearOperator:
        return NoisyPosterior(self, other) if isinstance(other, DiagLinearOperator) else super().__add__(other)


class NoisyPosterior(ByCholesky, AddedDiagLinearOperator):
    """What the likelihood makes of a posterior."""

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return sum(part.zero_mean_mvn_samples(num_samples) for part in self.linear_ops)


class PredictionStrategy(DefaultPredictionStrategy):
    """The hyperparameters are held fixed. Predictions are differentiable in the test points."""

    _trained: tuple[tuple[System, ...], Tensor, Tensor] | None = None

    def __reduce__(self) -> tuple:
        """None, like a deep copy: the model makes a new one for its next prediction."""
        return type(None), ()

    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        noisy = self.lik_train_train_covar.evaluate_kernel() if self._trained is None else None
        ours = isinstance(test_test_covar, Covariance) and (noisy is None or isinstance(noisy, NoisyCovariance))
        if not ours or settings.detach_test_caches.off():
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        if self._trained is None:
            self._trained = self._train(noisy)
        systems, which, fields = self._trained
        context, batch = test_test_covar.context, torch.broadcast_shapes(test_test_covar.batch_shape, which.shape)
        x = test_test_covar.x1.expand(*batch, -1, -1)
        mean = test_mean + _evaluate(context, fields, x).to(test_test_covar.scale)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*batch, x.shape[-2], x.shape[-2], dtype=mean.dtype, device=mean.device)
        covariance = Posterior(which.to(mean).expand(batch), x, context=context, systems=systems)
        if x.shape[-2] <= _SMALL and (x.requires_grad or batch) and isinstance(systems[0], DenseSystem):
            return mean, DenseLinearOperator(covariance.to_dense())
        return mean, covariance

    @torch.no_grad()
    def _train(self, noisy: Any) -> tuple[tuple[System, ...], Tensor, Tensor]:
        """The distinct systems, each member's number among them, and the posterior means at the vertices."""
        residual = self.train_labels.double() - self.train_prior_dist.mean
        if residual.isnan().any():
            if settings.observation_nan_policy.value() == "ignore":
                raise ValueError('The targets have NaN. Remove those rows, or use `observation_nan_policy("mask")`.')
            seen = torch.nonzero(~residual.isnan().reshape(-1, residual.shape[-1]).any(0))[:, 0]
            noisy, residual = noisy.at(seen), residual[..., seen]
        systems = noisy.systems()
        distinct = tuple(dict.fromkeys(systems.values()))
        which = each_member(noisy.batch_shape, lambda at: torch.tensor(distinct.index(systems[at])))
        fields = columns_by_member(
            noisy.batch_shape, residual.double()[..., None], lambda at, y: systems[at].smoothed_fields(y)[1]
        )
        return distinct, which, fields[..., 0].cpu()


def _evaluate(context: Context, fields: Tensor, x: Tensor) -> Tensor:
    """Fields (..., n) at points (..., m, D), with one location for all the points if there is one field."""
    if fields.ndim == 1:
        return context.sites(x.flatten(0, -2)).gather(fields[:, None]).reshape(x.shape[:-1])
    batch = torch.broadcast_shapes(fields.shape[:-1], x.shape[:-2])
    fields, x = fields.expand(*batch, -1), x.expand(*batch, -1, -1)
    return each_member(batch, lambda at: _evaluate(context, fields[at], x[at]))
