import copy
import gc
import json
import pickle
import weakref

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gpmanifold as gm
from gpmanifold._laplacian import assembly, pattern
from gpmanifold._laplacian.domains import rebuild_domain
from gpmanifold._laplacian.laplacian import domain_of, laplacian_on, metric_of

MESH = gm.meshes.rectangle(8)


@pytest.mark.parametrize(
    "laplacian",
    [
        gm.Laplacian.from_mesh(MESH, mass="consistent", boundary="dirichlet", metric=[[2, 1], [1, 3]]),
        gm.Laplacian.from_graph(np.eye(4, k=1) + np.eye(4, k=-1)),
        gm.Laplacian.spherical_harmonics(3),
    ],
)
def test_a_domain_is_rebuilt_from_its_description(laplacian):
    description, arrays = domain_of(laplacian).describe()
    rebuilt = laplacian_on(rebuild_domain(json.loads(json.dumps(description)), arrays))
    assert repr(rebuilt) == repr(laplacian)
    assert torch.equal(gm.ManifoldPrior(rebuilt).variance, gm.ManifoldPrior(laplacian).variance)


class FromData(gm.Metric):
    def forward(self, mesh):
        sizes = mesh.cell_data["size"] + mesh.point_data["size"][mesh.cells].mean(1)
        return torch.tensor(sizes)[:, None, None] * torch.eye(2)


def test_a_rebuilt_domain_has_all_that_its_metric_reads():
    cells, sizes = torch.cat([MESH.cells[:1] * 0, MESH.cells, MESH.cells[:1]]), np.arange(len(MESH.cells) + 2) / 100
    with pytest.warns(UserWarning, match="Left out"):
        mesh = gm.Mesh(MESH.vertices, cells, point_data={"size": MESH.vertices[:, 0]}, cell_data={"size": sizes})
    metric = gm.LocalRange(sizes, base=FromData())
    metric.slopes = 1
    laplacian = gm.Laplacian.from_mesh(mesh, metric=metric)
    twin = rebuild_domain(*domain_of(laplacian).describe(metric))
    assert torch.equal(laplacian_on(twin, metric).mass.values(), laplacian.mass.values())


def test_a_refined_domain_gives_each_cell_its_parents_metric():
    coarse, fine = (
        gm.Mesh([[0.0], [1], [3]], [[0, 1], [1, 2]]),
        gm.Mesh([[0.0], [1], [3], [2]], [[1, 3], [3, 2], [0, 1]]),
    )
    domain = domain_of(gm.Laplacian.from_mesh(coarse, boundary="dirichlet", metric=[[[4]], [[9]]]))
    assert domain.refined(fine, np.array([1, 1, 0])).discretise().mass.values.tolist() == [2.5, 3]


def test_a_laplacian_follows_its_module_and_a_copy_follows_a_copy():
    metric = gm.Anisotropy().double()
    laplacian = gm.Laplacian.from_mesh(MESH, metric=metric)
    twin, metric.ratio = copy.deepcopy(laplacian), 4
    assert metric_of(laplacian) is metric
    assert domain_of(twin) is domain_of(laplacian)
    for each, values in ((laplacian, np.diag([1 / 4, 4])), (twin, None)):
        expected = gm.Laplacian.from_mesh(MESH, metric=values).stiffness.to_dense()
        assert_allclose(each.stiffness.detach().to_dense(), expected, atol=1e-13)


def test_new_values_share_the_pattern_and_equal_values_share_everything(monkeypatch):
    metric = gm.Anisotropy(2, 30)
    domain = domain_of(gm.Laplacian.from_mesh(MESH, boundary="dirichlet", metric=metric))
    with torch.inference_mode():
        first = domain.discretise(metric)
        pencil, _ = first.pencil(3.0), first.spectrum
    for module, name in ((assembly, "Assembler"), (assembly, "measure_frames"), (pattern, "Analysis")):
        monkeypatch.delattr(module, name)
    tracked = domain.discretise(copy.deepcopy(metric))
    assert tracked.wants_gradient
    assert tracked.detached is first
    assert tracked.pencil(3.0) is pencil
    assert tracked.spectrum is first.spectrum
    metric.ratio = 3
    second = domain.discretise(metric)
    second.logdet(torch.tensor(3.0)).backward()
    assert second.pencil(3.0) is not pencil
    assert second.pattern is first.pattern is domain.discretise().pattern
    assert [each.moves for each in (first, second, domain.discretise())] == [True, True, False]


@pytest.mark.parametrize("kind", ["constant", "tensor", "module", "harmonics"])
def test_a_laplacian_is_freed_without_the_garbage_collector(kind):
    def step():
        metric = {"tensor": torch.eye(2, requires_grad=True), "module": gm.Anisotropy(2)}.get(kind)
        laplacian = gm.Laplacian.from_mesh(MESH, boundary="dirichlet", metric=metric)
        laplacian = gm.Laplacian.spherical_harmonics(3) if kind == "harmonics" else laplacian
        prior = gm.ManifoldPrior(laplacian, gm.Matern(kappa=0.5, beta=0.8))
        (prior.rsample().sum() + prior.variance.sum()).backward()
        discretisation = laplacian._discretisation.detached
        return [weakref.ref(each) for each in (laplacian, discretisation, discretisation.pattern)]

    step()  # Compiling leaves cycles that hold the caller's frames.
    gc.disable()
    try:
        assert [reference() for reference in step()] == [None] * 3
    finally:
        gc.enable()


def test_a_prior_outlives_the_one_it_was_made_from():
    laplacian = gm.Laplacian.from_mesh(MESH, metric=gm.LocalRange(MESH.vertices))
    for prior in (gm.ManifoldPrior(laplacian).expand((3,)), gm.ManifoldPrior(laplacian).given(kappa=[1.0, 2, 3])):
        twin = pickle.loads(pickle.dumps(copy.deepcopy(prior)))
        twin.load_strict_shapes(False)
        twin.load_state_dict(prior.state_dict() | {"metric.slopes": torch.ones(5)})
        assert (twin.batch_shape, twin.metric.slopes.shape) == ((3,), (5,))
