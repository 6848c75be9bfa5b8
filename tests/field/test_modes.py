"""The prior under `torch.func`, `torch.compile`, inference mode, and on another device."""

import copy

import pytest
import torch
from oracles import BandPass, dense, log_likelihood, points_on, uneven_sphere
from torch import func
from torch.autograd import forward_ad

import gpmanifold as gm

MESH = uneven_sphere(1)
REFERENCE = dense(MESH)


@pytest.fixture
def prior():
    return gm.ManifoldPrior(MESH, gm.Matern(2.0, 0.9), tol=1e-10).double()


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize(
    "transform",
    [
        func.grad,
        func.jacfwd,
        func.hessian,
        lambda f: func.jacfwd(func.jacfwd(f)),
        lambda f: func.jacrev(func.jacfwd(f)),
    ],
    ids=["grad", "jacfwd", "hessian", "forward twice", "reverse over forward"],
)
def test_transforms_in_the_parameters(prior, transform):
    v, point = normal(42), torch.tensor([2.0, 0.9], dtype=torch.float64)

    def ours(p):
        given = prior.given(kappa=p[0], beta=p[1])
        return v @ given.covariance_matmul(v) + given.log_prob(v) + given.variance.sum()

    def expected(p):
        covariance = REFERENCE.matern(p[0], p[1])
        return v @ covariance @ v + covariance.trace() - (v @ covariance.inverse() @ v + covariance.logdet()) / 2

    reference = func.grad(expected) if transform in (func.grad, func.jacfwd) else func.jacrev(func.grad(expected))
    torch.testing.assert_close(transform(ours)(point), reference(point), rtol=1e-5, atol=0)


def test_transforms_in_the_vectors(prior):
    white, v = normal(2, 3, 42)
    torch.testing.assert_close(func.jvp(prior.from_white, (white,), (v,))[1], prior.from_white(v))
    torch.testing.assert_close(func.vmap(prior.covariance_matmul, 1, 1)(v.T), REFERENCE.matern(2.0, 0.9) @ v.T)
    torch.testing.assert_close(func.vmap(func.grad(prior.log_prob))(v), -v @ REFERENCE.matern(2.0, 0.9).inverse())
    batch = prior.given(kappa=[1.0, 2.0, 3.0])  # As long as the mapped dimension, with which it must not pair.
    torch.testing.assert_close(func.vmap(batch.from_white)(white), batch.from_white(white[:, None]))


def test_vmap_over_parameters_and_draws(prior):
    kappas, white = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64), normal(3, 42)
    mapped = func.vmap(lambda kappa, w: prior.given(kappa=kappa).from_white(w))(kappas, white)
    torch.testing.assert_close(mapped, prior.given(kappa=kappas).from_white(white))
    same, different = (
        func.vmap(lambda scale: scale * prior.rsample(), randomness=kind)(torch.ones(2))
        for kind in ("same", "different")
    )
    assert torch.equal(*same) and not torch.allclose(*different)


def test_forward_mode_keeps_every_term(prior):
    field, kappa = prior.sample(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(log_likelihood(REFERENCE.matern(kappa, 0.9), field), kappa)
    with forward_ad.dual_level():
        value = prior.given(kappa=forward_ad.make_dual(kappa.detach(), torch.ones_like(kappa))).log_prob(field)
        torch.testing.assert_close(forward_ad.unpack_dual(value).tangent, expected)


class Layer(torch.nn.Module):
    def __init__(self, density):
        super().__init__()
        self.prior = gm.ManifoldPrior(MESH, density)

    def forward(self, white):
        return self.prior.from_white(white).square().sum()


@pytest.mark.parametrize("make", [gm.Matern, gm.Heat, BandPass])
def test_functional_call(make):
    layer, white = Layer(make()), torch.randn(42)
    values = {name: parameter.detach() + 0.1 for name, parameter in layer.named_parameters()}
    gradients = func.grad(lambda values: func.functional_call(layer, values, white))(values)
    layer.load_state_dict(values, strict=False)
    layer(white).backward()
    torch.testing.assert_close(gradients, {name: parameter.grad for name, parameter in layer.named_parameters()})


def test_set_up_under_a_transform_is_refused_by_name():
    with pytest.raises(NotImplementedError, match="outside the transformed function"):
        func.grad(lambda s: gm.ManifoldPrior(gm.Laplacian.from_mesh(MESH, metric=s.diag())).sample()[0])(torch.ones(3))


def test_no_transform_loses_a_tensor_that_it_cannot_reach():
    def in_geometry(scale):
        return gm.ManifoldPrior(gm.Laplacian.from_mesh(MESH, metric=scale * torch.eye(3)))

    def in_density(scale):
        class Closed(gm.SpectralDensity):
            def forward(self, eigenvalues):
                return 1 / (scale + eigenvalues)

        return gm.ManifoldPrior(laplacian, Closed())

    laplacian, white = gm.Laplacian.from_mesh(MESH), torch.randn(2, 42)
    in_density(1.0)  # The spectrum is set up outside the transforms.
    for build in (in_geometry, in_density):
        with pytest.raises(NotImplementedError, match="reads another"):
            func.vmap(build(torch.ones((), requires_grad=True)).from_white)(white)
        with pytest.raises(NotImplementedError, match=r"torch\.func"):
            func.grad(lambda scale, build=build: build(scale).from_white(white).sum())(torch.ones(()))
        with pytest.raises(NotImplementedError, match="reads another"), forward_ad.dual_level():
            build(forward_ad.make_dual(torch.ones(()), torch.ones(()))).from_white(white)


def test_compile_gives_the_eager_result_and_traces_none_of_ours():
    graphs = []

    def step(scale):
        torch.manual_seed(0)
        mesh = gm.meshes.sphere(1)
        prior = gm.ManifoldPrior(gm.Laplacian.from_mesh(gm.Mesh(mesh.vertices, mesh.cells)), gm.Matern(2.0, 0.9))
        prior.density.range = 1.0
        fields = prior.given(beta=0.8).rsample((2,))
        total = prior.log_prob(fields).sum() + prior.variance.sum() + prior.covariance_matmul(fields.T).sum()
        total = scale * (total + (mesh.projector(mesh.vertices[:3]) @ fields[0].double()).sum())
        return total, torch.autograd.grad(total, prior.density.raw_kappa)

    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(torch.tensor(2.0)), step(torch.tensor(2.0)), rtol=0, atol=0)
    traces = [node.meta.get("stack_trace") or "" for graph in graphs for node in graph.graph.nodes]
    assert any(traces) and not any("gpmanifold/_" in trace and "densities" not in trace for trace in traces)


@pytest.mark.parametrize(
    "domain",
    [
        lambda: gm.Laplacian.from_mesh(MESH),
        lambda: gm.Laplacian.from_mesh(gm.meshes.rectangle(6), mass="consistent", boundary="dirichlet"),
        lambda: gm.Laplacian.spherical_harmonics(3),
        lambda: gm.Laplacian.from_graph(1 - torch.eye(6)),
    ],
    ids=["lumped", "consistent", "harmonics", "graph"],
)
def test_training_after_inference_mode(domain):
    def loss(prior):
        v = torch.linspace(0, 1, prior.event_shape[0])
        return (prior.from_white(v) + prior.covariance_matmul(v) + prior.variance).sum() + prior.log_prob(v)

    used, fresh = (gm.ManifoldPrior(domain(), gm.Matern(2.0, 0.9)) for _ in range(2))
    with torch.inference_mode():
        assert not loss(used).requires_grad
    torch.testing.assert_close(*(torch.autograd.grad(loss(prior), list(prior.parameters())) for prior in (used, fresh)))


def test_kept_blocks_from_inference_mode_train():
    kernel, x = gm.ManifoldKernel(MESH, gm.Matern(2.0, 0.9)).double(), points_on(MESH, 9)
    with torch.inference_mode():
        kernel(x).to_dense()
    raw, reference = kernel.density.raw_kappa, REFERENCE
    blocks = kernel(x).to_dense(), reference.between(reference.matern(raw.exp(), 0.9), x)
    torch.testing.assert_close(*(torch.autograd.grad(block.sum(), raw) for block in blocks), rtol=1e-4, atol=0)


@pytest.mark.parametrize("make", [gm.Matern, gm.Heat, BandPass])
@pytest.mark.parametrize("options", [{}, {"boundary": "dirichlet", "mass": "consistent"}], ids=["plain", "dirichlet"])
def test_a_device_without_float64(device, options, make):
    def results(prior, white):
        values = [prior.from_white(white), prior.covariance_matmul(white.T), prior.variance]
        values += [prior.log_prob(values[0])] if make is gm.Matern else []
        return [*values, *torch.autograd.grad(sum(value.sum() for value in values), list(prior.parameters()))]

    prior = gm.ManifoldPrior(gm.Laplacian.from_mesh(gm.meshes.rectangle(6), **options), make()).to(device)
    if make is not BandPass:
        prior.density.range = 0.6
        assert prior.density.range.item() == pytest.approx(0.6)
        assert prior.given(range=torch.full((2,), 0.5, device=device)).rsample((3,)).shape == (3, 2, 36)
    white = torch.randn(2, 36, device=device)
    found = results(prior, white)
    assert {value.device for value in [*found, prior.rsample(), prior.mean]} == {device}
    with torch.device("cpu"):
        expected = results(copy.deepcopy(prior).cpu(), white.cpu())
    torch.testing.assert_close([value.cpu() for value in found], expected)


def test_parameters_are_made_on_the_default_device(device):
    with device:
        prior = gm.ManifoldPrior(gm.meshes.sphere(1), gm.Matern(2.0, kappa_prior=gm.PCRangePrior(0.5, 0.1)))
        prior.density.kappa = 3.0
        assert prior.sample().device == gm.ManifoldPrior(gm.meshes.sphere(1)).sample().device == device
        assert prior.density.kappa.item() == pytest.approx(3.0) and "kappa=3" in repr(prior)


@pytest.mark.parametrize("make", [lambda: gm.Anisotropy(2.0, 30.0), lambda: gm.LocalRange(torch.rand(25, 1))])
def test_a_metric_trains_on_the_device(device, make):
    prior = gm.ManifoldPrior(gm.Laplacian.from_mesh(gm.meshes.rectangle(5), metric=make())).to(device)
    prior.rsample().square().sum().backward()
    assert all(p.grad.device == device and p.grad.cpu().abs().min() > 0 for p in prior.metric.parameters())
