from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from oracles import uneven_sphere
from scipy import sparse

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def repeated_entries(matrix):
    """Uncoalesced, as element-by-element assembly leaves it."""
    once = torch.from_numpy(matrix).to_sparse()
    indices, values = once.indices().repeat(1, 2), torch.cat([0.25 * once.values(), 0.75 * once.values()])
    return torch.sparse_coo_tensor(indices, values, once.shape, check_invariants=True)


FORMS = {
    "numpy": np.asarray,
    "lists": np.ndarray.tolist,
    "torch dense": torch.from_numpy,
    "torch COO": lambda matrix: torch.from_numpy(matrix).to_sparse(),
    "torch COO with repeats": repeated_entries,
    "torch COO of dense rows": lambda matrix: torch.from_numpy(matrix).to_sparse(1),
    "torch CSR": lambda matrix: torch.from_numpy(matrix).to_sparse_csr(),
    "torch CSC": lambda matrix: torch.from_numpy(matrix).to_sparse_csc(),
    "torch BSR": lambda matrix: torch.from_numpy(matrix).to_sparse_bsr((2, 2)),
    "scipy CSR": sparse.csr_array,
    "scipy CSC matrix": sparse.csc_matrix,
    "scipy LIL": sparse.lil_array,
}


def sphere_matrices(mass):
    laplacian = gm.Laplacian.from_mesh(uneven_sphere(1), mass=mass)
    return laplacian.mass.to_dense().numpy(), laplacian.stiffness.to_dense().numpy()


def assert_matern(laplacian, mass, stiffness, kappa=2.0, beta=0.8):
    """Products, samples and variances against the dense generalised eigenproblem."""
    values, vectors = scipy.linalg.eigh(stiffness, mass)
    expected = vectors * (kappa**2 + values) ** (-2 * beta) @ vectors.T
    prior = gm.ManifoldPrior(laplacian, gm.Matern(kappa, beta), normalize=False).double().requires_grad_(False)
    root, tolerance = prior.from_white(np.eye(len(mass))), 1e-6 * expected.diagonal().mean()
    assert_allclose(prior.covariance_matmul(np.eye(len(mass))), expected, rtol=0, atol=tolerance)
    assert_allclose(root.T @ root, expected, rtol=0, atol=tolerance)
    assert_allclose(prior.variance, expected.diagonal(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("kind", ["lumped", "consistent"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_matrix(form, kind):
    mass, stiffness = sphere_matrices(kind)
    assert_matern(gm.Laplacian(form(mass), form(stiffness), 2), mass, stiffness)


@pytest.mark.parametrize("form", [np.array, list, torch.tensor, sparse.coo_array])
def test_a_vector_is_a_diagonal(form):
    (lumped, stiffness), (consistent, _) = sphere_matrices("lumped"), sphere_matrices("consistent")
    eigenvalues = np.arange(42.0)
    assert_matern(gm.Laplacian(form(lumped.diagonal()), stiffness, 2), lumped, stiffness)
    assert_matern(gm.Laplacian(form(lumped.diagonal()), form(eigenvalues), 2), lumped, np.diag(eigenvalues))
    assert_matern(gm.Laplacian(consistent, form(eigenvalues), 2), consistent, np.diag(eigenvalues))


@pytest.mark.parametrize("seed", range(8))
def test_dense_galerkin_matrices(seed):
    """A cosine basis on an interval, mixed at random so that both matrices are full and of either sign."""
    rng, size = np.random.default_rng(seed), 6 + 4 * seed
    mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 10 ** (seed / 4), size)
    eigenvalues = (np.pi * np.arange(size)) ** 2
    mass, stiffness = mixing @ mixing.T, mixing * rng.permutation(eigenvalues) @ mixing.T
    laplacian = gm.Laplacian(mass, stiffness, 1)
    assert eigenvalues[-1] <= laplacian._discretisation.bound < 20 * eigenvalues[-1]
    assert_matern(laplacian, mass, stiffness)


def test_matrices_in_single_precision():
    mass, stiffness = (matrix.astype(np.float32) for matrix in sphere_matrices("consistent"))
    assert_matern(gm.Laplacian(mass, stiffness, 2), mass.astype(float), stiffness.astype(float))


@pytest.mark.parametrize("form", [torch.from_numpy, np.asarray])
def test_a_laplacian_is_a_snapshot(form):
    mass, stiffness = sphere_matrices("lumped")
    given = mass.diagonal().copy(), stiffness.copy()
    laplacian = gm.Laplacian(*map(form, given), 2)
    for values in (*given, laplacian.mass.values(), laplacian.stiffness.values()):
        values *= 2
    assert_matern(laplacian, mass, stiffness)


@pytest.mark.parametrize("kind", ["lumped", "consistent"])
def test_torch_sparse_gives_the_same_prior_and_gradients(kind):
    torch_sparse = pytest.importorskip("torch_sparse")
    given = [torch.from_numpy(matrix).to_sparse() for matrix in sphere_matrices(kind)]
    v = torch.randn(42, dtype=torch.float64)

    def laplacian(values):
        pair = (
            torch_sparse.SparseTensor(row=m.indices()[0], col=m.indices()[1], value=each, sparse_sizes=(42, 42))
            for m, each in zip(given, values, strict=True)
        )
        return gm.Laplacian(*pair, 2)

    values = [matrix.values().clone().requires_grad_() for matrix in given]
    assert_matern(laplacian([each.detach() for each in values]), *sphere_matrices(kind))

    # For β = 1 the covariance is (κ²C + R)⁻¹ C (κ²C + R)⁻¹, which torch can differentiate by itself.
    dense = [matrix.to_dense().requires_grad_() for matrix in given]
    mass, stiffness = ((matrix + matrix.T) / 2 for matrix in dense)
    solved = torch.linalg.solve(4 * mass + stiffness, v)
    expected = torch.autograd.grad(solved @ mass @ solved, dense)
    prior = gm.ManifoldPrior(laplacian(values), gm.Matern(2.0, 1.0), normalize=False, tol=1e-11).double()
    actual = torch.autograd.grad(v @ prior.covariance_matmul(v), values)
    for matrix, gradient, reference in zip(given, actual, expected, strict=True):
        assert_allclose(gradient, reference[*matrix.indices()], rtol=0, atol=1e-7 * reference.abs().max())


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, int, bool])
def test_graphs(form, dtype):
    weights = np.triu(np.random.default_rng(0).integers(-6, 4, (25, 25)).clip(0))  # With loops, which have no effect.
    weights[:, 7] = weights[7] = 0
    weights = (weights + weights.T).astype(dtype)
    laplacian, stiffness = gm.Laplacian.from_graph(form(weights)), np.diag(weights.sum(1)) - weights.astype(float)
    assert laplacian.dim == 0
    assert_allclose(laplacian.stiffness.to_dense(), stiffness, rtol=0, atol=1e-14)
    assert_matern(laplacian, np.eye(25), stiffness, kappa=0.7, beta=0.3)


@pytest.mark.parametrize("size", [1, 4])
def test_a_graph_without_edges_is_white_noise(size):
    prior = gm.ManifoldPrior(gm.Laplacian.from_graph(np.zeros((size, size)))).double()
    assert_allclose(prior.covariance_matmul(np.eye(size)).detach(), np.eye(size), atol=1e-12)


PATH = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


def changed(matrix, row, column, value):
    matrix = matrix.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy, FORMS["torch CSR"], sparse.csr_array])
@pytest.mark.parametrize(
    "mass, stiffness, message",
    [
        (np.ones((3, 2)), PATH, r"`mass` must be square.*\(3, 2\)"),
        (np.eye(3), PATH[:2], r"`stiffness` must be square.*\(2, 3\)"),
        (np.zeros((0, 0)), PATH, "`mass` must be square and not empty"),
        (np.eye(2), PATH, r"`mass` has shape \(2, 2\) and `stiffness` \(3, 3\)"),
        (changed(np.eye(3), 0, 2, 0.1), PATH, "`mass` is not symmetric in rows 0, 2"),
        (np.eye(3), np.triu(PATH), "`stiffness` is not symmetric in rows 0, 1, 2. Pass both triangles"),
        (np.eye(3), 1e-12 * np.triu(PATH), "`stiffness` is not symmetric"),
        (changed(np.eye(3), 1, 1, np.nan), PATH, "`mass` has NaN or infinite entries in row 1"),
        (np.eye(3), changed(PATH, 2, 1, np.inf), "`stiffness` has NaN or infinite entries in row 2"),
        (changed(np.eye(3), 1, 1, 0), PATH, "`mass` is not positive in row 1"),
        (changed(np.eye(3), 2, 2, -1), PATH, "`mass` is not positive in row 2"),
        (2 - np.eye(3), PATH, "`mass` is not positive definite"),
        (np.ones((3, 3)), PATH, "`mass` is not positive definite"),
        (np.eye(3), -PATH, "`stiffness` has negative eigenvalues"),
        (np.eye(3), PATH - 0.01 * np.eye(3), "`stiffness` has negative eigenvalues"),
        (np.eye(3), PATH * 1j, "`stiffness` must .* real"),
    ],
)
def test_bad_matrices(mass, stiffness, message, form):
    with pytest.raises(ValueError, match=message):
        gm.Laplacian(form(mass), form(stiffness), 1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: gm.Laplacian([1, 0, -1], PATH, 1), "`mass` is not positive in rows 1, 2"),
        (lambda: gm.Laplacian(1.0, PATH, 1), "`mass` must be a real matrix"),
        (lambda: gm.Laplacian(np.eye(3), PATH[None], 1), "`stiffness` must be a real matrix"),
        (lambda: gm.Laplacian(np.eye(3), PATH, -1), "`dim` must be a whole number"),
        (lambda: gm.Laplacian(np.eye(3), PATH, 1.5), "`dim` must be a whole number"),
        (lambda: gm.Laplacian.from_graph(PATH), "`adjacency` has negative weights in rows 0, 1, 2"),
        (lambda: gm.Laplacian.from_graph(np.eye(3, k=1)), "`adjacency` is not symmetric"),
        (lambda: gm.Laplacian.from_graph([[0, 1], [1, 2], [2, 0]]), "`adjacency` must be square"),
        (lambda: gm.Laplacian.from_graph([1, 2, 0]), "`adjacency` must be a matrix"),
        (lambda: gm.Laplacian(np.eye(3), PATH, 1).projector([[0.5]]), "no coordinates"),
        (lambda: gm.ManifoldPrior(PATH), "`domain` must be a Mesh or a Laplacian"),
    ],
)
def test_other_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_sending_a_laplacian_to_another_process_leaves_its_memory_in_place():
    mass, stiffness = sphere_matrices("lumped")
    laplacian = gm.Laplacian(mass, torch.tensor(stiffness, requires_grad=True), 2)
    received = ForkingPickler.loads(ForkingPickler.dumps(laplacian))
    assert not laplacian._stiffness.values.is_shared()
    with torch.no_grad():
        for each in (laplacian, received):
            assert_matern(each, mass, stiffness)
