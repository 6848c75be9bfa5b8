"""Fields times kernels of time, against GPyTorch's own Cholesky factor."""

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel
from twins import DEPTH, TIME, assert_same_loss, assert_same_posterior, inputs, observe, pair, table

from gpmanifold._gpytorch import problems, summands
from gpmanifold._inference import router


def in_time(field):
    return field() * MaternKernel(1.5, active_dims=TIME)


@pytest.fixture
def only_tables(monkeypatch):
    """As if the small problems here were past the limit of dense algebra."""
    for module in (problems, router, summands):
        monkeypatch.setattr(module, "DENSE_OBSERVATIONS", 50)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 50)


def test_a_kernel_of_time_with_as_many_entries_as_times_need_not_be_diagonal(only_tables):
    x = table(30, 2).repeat(2, 1)
    x[:, DEPTH[0]] = (torch.arange(120) >= 60).double()
    ours, theirs = pair(lambda field: in_time(field) * LinearKernel(active_dims=DEPTH), x, observe(x))
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, torch.cat([x[::5], inputs(10, 1)]))


def test_a_long_table_of_three_sites(only_tables):
    x = table(3, 60)
    ours, theirs = pair(in_time, x, observe(x))
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(10, 1))


@pytest.mark.parametrize("share", [1.0, 0.95])
def test_gradients_in_the_points_where_each_time_is_a_problem_in_space(share, only_tables):
    x, targets = table(52, 4, share), inputs(3, 1).requires_grad_()
    gradients = []
    ours, theirs = pair(in_time, x, observe(x))
    assert_same_loss(ours, theirs, tol=0.5)
    for model in (ours, theirs):
        posterior = model.eval()(targets)
        gradients.append(torch.autograd.grad((posterior.mean + posterior.variance).sum(), targets)[0])
    torch.testing.assert_close(*gradients, rtol=0, atol=2e-3)
