"""The covariance of noisy observations, whose solves and likelihood take our routes."""

from itertools import product
from typing import Any

import torch
from gpytorch import settings
from linear_operator.operators import AddedDiagLinearOperator, CholLinearOperator, DiagLinearOperator
from torch import Tensor

from gpmanifold._face.batched import BatchedOperator, columns_by_member, each_member
from gpmanifold._face.context import fingerprint
from gpmanifold._inference.system import System
from gpmanifold._inputs import warn
from gpmanifold._latent.changes import Freedom, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.stack import Stack
from gpmanifold._limits import extreme_parameters
from gpmanifold._numerics.autograd import apply_linear, with_gradient_of


class NoisyCovariance(AddedDiagLinearOperator):
    """The public solves are overridden, because GPyTorch skips the private ones for small matrices."""

    def _parts(self) -> tuple[Any, Tensor]:
        return self._linear_op, self._diag_tensor._diag.expand(self.shape[:-1])

    @property
    def has_routes(self) -> bool:
        """The routes hold the points fixed. Gradients in those go through dense algebra in torch."""
        covariance = self._linear_op
        if not (isinstance(covariance, BatchedOperator) and covariance.is_symmetric and self.shape[-1]):
            return False
        moving = covariance.x1.requires_grad or covariance.x2.requires_grad
        return not (moving and torch.is_grad_enabled())

    def systems(self) -> dict[tuple, System]:
        """One for each member of the batch. Equal members, such as replicates, share theirs."""
        covariance, noise = self._parts()
        context, distinct, systems = covariance.context, {}, {}
        for member in product(*map(range, self.batch_shape)):
            parts = covariance.scale[member], covariance.gamma[member], covariance.x1[member], noise[member]
            scale, _, x, variances = (part.detach().cpu() for part in parts)
            if not (scale > 0 and (variances >= 0).all() and (scale + variances.sum()).isfinite()):
                raise extreme_parameters(
                    "The kernel's scale must be positive, the noise non-negative, and both finite."
                )
            if (key := fingerprint(*parts) if self.batch_shape else b"") not in distinct:
                with torch.no_grad():
                    distinct[key] = context.router.system(self._prior(member), context.sites(x), variances.double())
            systems[member] = distinct[key]
        return systems

    def _prior(self, member: tuple) -> Stack:
        covariance, noise = self._parts()
        field, scale = covariance.context.field, covariance.scale[member].detach().cpu().double()
        gamma = covariance.panels.function(covariance.gamma[member].detach().cpu() * scale.sqrt())
        return Stack([FieldTerm(field.store, gamma, field.tol, noise[member].median().item(), Freedom())])

    def at(self, rows: Tensor) -> "NoisyCovariance":
        """For some of the observations."""
        covariance, noise = self._parts()
        part = covariance._getitem(rows, rows, *[slice(None)] * len(self.batch_shape))
        return NoisyCovariance(part, DiagLinearOperator(noise[..., rows]))

    def _change(self, member: tuple) -> OfPower:
        covariance = self._linear_op
        gamma, scale = covariance.panels.function(covariance.gamma[member]), covariance.scale[member].cpu()
        return OfPower(lambda eigenvalues: gamma(eigenvalues).square()[None] * scale)

    @property
    def _wants_gradient(self) -> bool:
        return self.requires_grad and torch.is_grad_enabled()

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if not self.has_routes:
            return CholLinearOperator(self.cholesky()).solve(right_tensor, left_tensor)
        systems, noise = self.systems(), self._parts()[1]

        def solve(member: tuple, rhs: Tensor) -> Tensor:
            system = systems[member]
            solution = apply_linear(system.solve, rhs)
            if not self._wants_gradient:
                return solution
            change = system.product(0, self._change(member), solution.detach())[0]
            change = change + noise[member].cpu()[:, None] * solution.detach()
            return solution - apply_linear(system.solve, change - change.detach())

        solution = columns_by_member(self.batch_shape, right_tensor, solve)
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if not self.has_routes:
            return CholLinearOperator(self.cholesky()).inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        systems, noise, logdets = self.systems(), self._parts()[1], {}

        def evaluate(member: tuple, rhs: Tensor) -> Tensor:
            system, variances = systems[member], noise[member].cpu()
            solution, value, _ = system.evaluate(rhs.detach())
            # Terms whose first derivatives are those of the exact expressions.
            quadratic, logdets[member] = 2 * (solution * rhs).sum(0), torch.tensor(value, dtype=torch.float64)
            if self._wants_gradient:
                (trace,), (change,) = system.slopes(0, self._change(member), solution)
                quadratic = quadratic - (solution * (change + variances[:, None] * solution)).sum(0)
                logdets[member] = with_gradient_of(value, trace + (system.noise_slopes() * variances).sum())
            return with_gradient_of((solution * rhs.detach()).sum(0), quadratic)[None]

        rhs = noise.new_zeros(self.shape[-1], 0) if inv_quad_rhs is None else inv_quad_rhs
        quadratics = columns_by_member(self.batch_shape, rhs[:, None] if rhs.ndim == 1 else rhs, evaluate)[..., 0, :]
        determinants = each_member(self.batch_shape, logdets.__getitem__).to(quadratics)
        return quadratics.sum(-1) if reduce_inv_quad else quadratics, determinants

    def to_dense(self) -> Tensor:
        covariance = self._linear_op
        if isinstance(covariance, BatchedOperator) and self.shape[-1] > settings.max_cholesky_size.value():
            first, context = (0,) * len(self.batch_shape), covariance.context
            sites, noise = context.sites(covariance.x1[first].detach()), self._parts()[1][first].detach().cpu()
            if context.router.route(self._prior(first), sites, noise) != "dense":
                warn(
                    "GPyTorch is forming the dense covariance of a large problem instead of using ManifoldKernel's "
                    "solver. Importing BoTorch has that effect. Compute the loss inside "
                    "`with gpytorch.settings.fast_computations(log_prob=True):`."
                )
        return super().to_dense()
