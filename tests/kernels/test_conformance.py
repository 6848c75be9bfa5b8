"""The suites that GPyTorch and linear_operator ship for their own extensions."""

import unittest

import gpytorch
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from linear_operator.operators import DiagLinearOperator
from linear_operator.test import linear_operator_test_case as suites
from oracles import dense, points_on, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere(1)


class TestKernel(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return gm.ManifoldKernel(MESH, **kwargs)

    def create_data_no_batch(self):
        return points_on(MESH, 50).float()

    def create_data_single_batch(self):
        return points_on(MESH, 6).reshape(2, 3, 3).float()

    def create_data_double_batch(self):
        return points_on(MESH, 300).reshape(3, 2, 50, 3).float()

    # The two stock tests of active_dims pick 4 and 6 columns, and a point of this mesh has 3.
    def test_active_dims_list(self):
        self.check_active_dims([0, 2, 4])

    def test_active_dims_range(self):
        self.check_active_dims(list(range(2, 5)))

    def check_active_dims(self, columns):
        x = torch.randn(50, 6)
        x[:, columns] = self.create_data_no_batch()
        expected = self.create_kernel_no_ard()(x[:, columns]).to_dense()
        assert torch.allclose(self.create_kernel_no_ard(active_dims=columns)(x).to_dense(), expected)


def covariance(batch, columns):
    """Its tensors are fresh leaves, as the suites expect."""
    kernel = gm.ManifoldKernel(MESH, gm.Matern(2.0, 1.0), tol=1e-10).double()
    x1 = points_on(MESH, 5, seed=3)
    operator = kernel.forward(x1.expand(*batch, -1, -1), x1 if columns == 5 else points_on(MESH, columns))
    return operator.representation_tree()(*(tensor.detach().clone() for tensor in operator.representation()))


def evaluate(operator):
    """By an eigendecomposition, from the operator's own tensors."""
    reference = dense(MESH)
    (field,) = operator.formula().fields
    power = field.panels.function(field.own)(reference.values.numpy()).square()
    left, right = (
        MESH.projector(x.flatten(0, -2)).to_dense().reshape(*x.shape[:-1], -1) @ reference.vectors
        for x in (operator.x1, operator.x2)
    )
    return operator.scale[..., None, None] * (left * power[..., None, :]) @ right.mT


class InDoublePrecision:
    """The suites draw their right-hand sides in the default dtype."""

    seed = 0
    batch = ()

    def run(self, result=None):
        torch.set_default_dtype(torch.float64)
        try:
            with gpytorch.settings.fast_computations(True, True, True):
                return super().run(result)
        finally:
            torch.set_default_dtype(torch.float32)


class TestRectangular(InDoublePrecision, suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    batch = (3,)

    def create_linear_op(self):
        return covariance(self.batch, 6)

    evaluate_linear_op = staticmethod(evaluate)


class TestSquare(InDoublePrecision, suites.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return covariance(self.batch, 5)

    evaluate_linear_op = staticmethod(evaluate)


class TestNoisy(InDoublePrecision, suites.LinearOperatorTestCase, unittest.TestCase):
    should_call_cg = False  # Its solves are exact.

    def create_linear_op(self):
        return covariance(self.batch, 5) + DiagLinearOperator(torch.linspace(0.5, 1, 5).expand(*self.batch, 5).clone())

    def evaluate_linear_op(self, operator):
        return evaluate(operator._linear_op) + operator._diag_tensor.to_dense()


class TestNoisyBatch(TestNoisy):
    batch = (3,)
