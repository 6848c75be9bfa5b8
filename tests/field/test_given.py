"""Parameters that come from a network or a sampler."""

import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from oracles import BandPass, dense, log_likelihood, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere(1)


def test_a_network_gets_the_gradient_of_each_member():
    prior = gm.ManifoldPrior(MESH, gm.Matern(4.0, 1.2), tol=1e-9).double()
    network, before = torch.nn.Linear(3, 2).double(), copy.deepcopy(prior.state_dict())
    kappa, beta = network(torch.randn(4, 3, dtype=torch.float64)).sigmoid().T + 0.6
    given, fields = prior.given(kappa=kappa, beta=beta), torch.randn(4, 42, dtype=torch.float64)
    expected = torch.stack(
        [log_likelihood(dense(MESH).matern(*p[:2]), p[2]) for p in zip(kappa, beta, fields, strict=True)]
    )
    losses = given.log_prob(fields), expected
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(loss.sum(), network.weight, retain_graph=True) for loss in losses))
    assert given.batch_shape == (4,) and given.rsample((5,)).shape == (5, 4, 42) and prior.batch_shape == ()
    torch.testing.assert_close(prior.state_dict(), before)


def test_the_other_parameters_are_shared():
    hyperpriors = {"kappa_prior": gm.PCRangePrior(0.5, 0.1), "beta_prior": gpytorch.priors.GammaPrior(2.0, 2.0)}
    prior = gm.ManifoldPrior(MESH, gm.Matern(4.0, 1.2, **hyperpriors))
    given = prior.given(kappa=torch.tensor([1.0, 2.0], requires_grad=True) * 2)
    given.variance.sum().backward()
    assert prior.density.raw_beta.grad != 0 and prior.density.raw_kappa.grad is None
    assert [name for name, *_ in given.named_priors()] == ["density.beta_prior"] and len(
        list(prior.named_priors())
    ) == 2
    for twin in (copy.deepcopy(given), pickle.loads(pickle.dumps(given)), given.given(beta=1.2)):
        torch.testing.assert_close(twin.variance, given.variance)


@pytest.mark.parametrize("make", [gm.Matern, gm.Heat])
def test_a_range_may_be_given(make):
    prior = gm.ManifoldPrior(MESH, make())
    given = prior.given(range=[0.5, 0.9], **({"beta": [[1.0], [2.0]]} if make is gm.Matern else {}))
    torch.testing.assert_close(given.density.range, torch.tensor([0.5, 0.9]).expand(given.batch_shape))


class Damped(gm.Matern):
    """Its `forward` cannot take a batch, and reaches a parameter through a lambda."""

    def __init__(self, kappa=2.0, damping=0.1):
        super().__init__(kappa, 1.0)
        self.layer = torch.nn.Linear(1, 1, bias=False)
        self.layer.weight.data.fill_(damping)
        self.damp = lambda eigenvalues: 1 + self.layer(eigenvalues[:, None])[:, 0]

    def forward(self, eigenvalues):
        return (self.kappa**2 + eigenvalues) ** -self.beta / self.damp(eigenvalues)


def test_a_users_density_gets_a_batch_that_it_does_not_know_of():
    centres, dampings = torch.tensor([10.0, 30.0]), torch.tensor([0.1, 0.3])
    bands = gm.ManifoldPrior(MESH, BandPass()).given(log_centre=centres.log())
    damped = gm.ManifoldPrior(MESH, Damped()).given(kappa=centres / 10, **{"layer.weight": dampings[:, None, None]})
    assert bands.batch_shape == damped.batch_shape == (2,)
    for member, (centre, damping) in enumerate(zip(centres.tolist(), dampings.tolist(), strict=True)):
        for batch, density in [(bands, BandPass(centre)), (damped, Damped(centre / 10, damping))]:
            torch.testing.assert_close(
                batch.variance[member], gm.ManifoldPrior(MESH, density).variance, rtol=1e-3, atol=0
            )


def test_draws_of_pyro_inform_the_field():
    pyro = pytest.importorskip("pyro")
    prior = gm.ManifoldPrior(MESH, gm.Matern(2.0, 0.9)).double()
    field, hyperprior = prior.sample(), pyro.distributions.Normal(torch.tensor(2.0).double(), 1.0)

    def model():
        pyro.sample("field", prior.given(kappa=pyro.sample("kappa", hyperprior)), obs=field)

    potential = pyro.infer.mcmc.util.initialize_model(model)[1]
    kappa = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    expected = -log_likelihood(dense(MESH).matern(kappa, 0.9), field) - hyperprior.log_prob(kappa)
    slopes, _ = pyro.ops.integrator.potential_grad(potential, {"kappa": kappa.detach().clone()})
    assert slopes["kappa"].item() == pytest.approx(torch.autograd.grad(expected, kappa)[0].item(), rel=1e-5)
    for wild in (-1.0, 1e-200):  # One fails in the model, and one in a `log_prob`.
        assert pyro.ops.integrator.potential_grad(potential, {"kappa": kappa.detach() * wild})[1].isnan()


def test_a_copy_of_a_linked_tensor_warns():
    linked, density = torch.ones((), requires_grad=True) * 2, gm.ManifoldPrior(MESH).density
    for action in (lambda: gm.Matern(linked), lambda: gm.Heat(linked), lambda: setattr(density, "range", linked)):
        with pytest.warns(UserWarning, match="given"):
            action()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        density.kappa, density.range = linked.detach(), 2.0


@pytest.mark.parametrize(
    "values, message",
    [
        ({"lengthscale": 1.0}, "no parameter `lengthscale`.*kappa"),
        ({"kappa": [1.0, -1.0]}, "`kappa` must be finite and above 0, but is -1 in row 1"),
        ({"kappa": torch.nan}, "`kappa`"),
        ({"beta": 0.5}, "d/4"),
        ({"kappa": 1.0, "range": 1.0}, "not both"),
        ({"kappa": [1.0, 2.0], "beta": [1.0, 2.0, 3.0]}, "do not broadcast"),
        ({"kappa": "big"}, "`kappa`"),
    ],
)
def test_errors(values, message):
    with pytest.raises(ValueError, match=message):
        gm.ManifoldPrior(MESH).given(**values)


def test_what_was_given_cannot_be_set():
    with pytest.raises(ValueError, match="was given"):
        gm.ManifoldPrior(MESH).given(kappa=2.0).density.kappa = 3.0


@pytest.mark.parametrize("make", [lambda: gm.Matern(2.0, 1.0), Damped])
def test_given_twice_is_as_given_once(make):
    prior = gm.ManifoldPrior(MESH, make()).double()
    for calls, once in [
        ([{"range": 0.5}, {"beta": 2.0}], {"range": 0.5, "beta": 2.0}),
        ([{"range": [0.5, 0.7]}, {"kappa": 3.0}, {"beta": 2.0}], {"kappa": 3.0, "beta": 2.0}),
        ([{"kappa": [1.0, 2.0, 3.0]}, {"range": [0.5, 0.7]}], {"range": [0.5, 0.7]}),
    ]:
        stepwise = prior
        for values in calls:
            stepwise = stepwise.given(**values)
        torch.testing.assert_close(stepwise.variance, prior.given(**once).variance)
    assert prior.given(range=0.5).given(beta=2.0).density.range.item() == pytest.approx(0.5)


def test_a_kept_range_serves_many_steps_and_follows_beta():
    prior, length = gm.ManifoldPrior(MESH, gm.Matern(2.0, 1.0)).double(), torch.tensor(0.5).double().requires_grad_()
    kept = prior.given(range=length)
    for beta in (1.0, 1.4):
        prior.density.beta = beta
        kappa, wanted = (8 * (2 * prior.density.beta - 1)).sqrt() / length, [length, prior.density.raw_beta]
        totals = kept.variance.sum(), dense(MESH).matern(kappa, prior.density.beta).trace()
        torch.testing.assert_close(*(torch.autograd.grad(total, wanted) for total in totals), rtol=1e-4, atol=0)


def test_a_state_that_holds_a_given_range_as_kappa_loads():
    prior = gm.ManifoldPrior(MESH, gm.Matern(2.0, 1.0))
    loaded = prior.given(range=0.5)
    loaded.load_state_dict(prior.given(kappa=3.0).state_dict())
    assert loaded.density.kappa.item() == 3


@pytest.mark.parametrize("make", [lambda: gm.Matern(2.0, 1.0), Damped])
@pytest.mark.parametrize("name", ["kappa", "range"])
@pytest.mark.parametrize("index", [1, slice(1, 3), [2, 0]])
def test_a_part_of_a_batch_may_be_given_more(make, name, index):
    kernel, x = gm.ManifoldKernel(MESH, make()).double(), MESH.vertices[:4]
    values = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64, requires_grad=True)
    betas = torch.tensor([[0.9], [1.3], [1.6]], dtype=torch.float64)
    stepwise = kernel.given(**{name: values})[index].given(beta=betas)
    once = kernel.given(**{name: values[index]}, beta=betas)
    assert stepwise.batch_shape == once.batch_shape
    matrices = [each(x).to_dense() for each in (stepwise, once, stepwise)]
    results = [(matrix, torch.autograd.grad(matrix.sum(), values)) for matrix in matrices]
    torch.testing.assert_close(results[::2], [results[1]] * 2, rtol=1e-4, atol=1e-5)


def test_a_part_of_a_batch_keeps_its_own_parameters():
    kernel, x = gm.ManifoldKernel(MESH, gm.Matern([1.0, 2.0, 3.0], [0.8, 1.0, 1.2])).double(), MESH.vertices[:4]
    part = kernel.given(kappa=2.0)[1:].given(kappa=[4.0, 5.0])[1].given(kappa=1.5)
    kernel.density.beta = [0.8, 1.0, 1.7]
    torch.testing.assert_close(part(x).to_dense(), dense(MESH).matern(1.5, 1.7)[:4, :4], rtol=0, atol=1e-5)
