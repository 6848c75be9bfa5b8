"""Terms that share no rows, and covariances between pairs of targets, against dense algebra."""

import numpy as np
import pytest
import torch
from latent_terms import MESH, effects, field, over_time, sites_for
from oracles import points_on

from gpmanifold._inference.router import Router
from gpmanifold._inference.separate import SeparateSystem, is_expensive, separate_system
from gpmanifold._latent.changes import OfRowScales
from gpmanifold._latent.stack import Stack, StackSites, placed


def seen_by(parts, seen, seed):
    """Sites at random places and times, where term j has only the rows seen[j]."""
    rng, count = np.random.default_rng(seed), len(seen[0])
    full = sites_for(parts, points_on(MESH, count, seed), rng.integers(5, size=count), rng).parts
    return StackSites([placed(part[rows], rows, count) for part, rows in zip(full, map(np.flatnonzero, seen))])  # noqa: B905


def close(actual, expected, tolerance):
    return (actual - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("solver, route", [("dense", "dense"), ("iterative", "sparse and iterative")])
def test_two_groups_beside_rows_and_a_term_that_stand_alone(solver, route):
    parts = [field(4.0, 1.0), over_time(0.4, 1.2), effects(7), effects(3)]
    rng = np.random.default_rng(0)
    kind, scales = rng.choice(3, 240, p=[0.45, 0.45, 0.1]), rng.normal(size=240)
    unscaled = seen_by(parts, [kind == 0, kind == 1, (kind == 0) & (scales > 0), kind == 3], 0)
    sites, noise = unscaled.with_row_scales([scales, None, None, None]), torch.from_numpy(rng.uniform(0.1, 0.3, 240))
    stack, prior = Stack([part[0] for part in parts]), torch.block_diag(*(part[1] for part in parts))
    first = separate_system(Router(solver), stack, sites, 2 * noise, reweighted=True)
    assert separate_system(Router(solver), stack, sites, noise, degrees=first.degrees).degrees == first.degrees
    assert not is_expensive(Router("auto"), stack, sites, noise)
    system, exact = first.reweighted(noise), solver == "dense"
    assert (system.route, system.is_exact, len(system.degrees)) == (route, exact, 0 if exact else 4)
    assert [group.terms for group in sites.groups] == [[0, 2, 3], [1]]

    signal = sites.sandwich(prior)
    inverse, y = torch.linalg.inv(signal + torch.diag(noise)), torch.from_numpy(rng.normal(size=(240, 2)))
    solution, logdet, error = system.evaluate(y)
    assert logdet == pytest.approx(-inverse.logdet().item(), abs=4 * error + 2e-3)
    for solved in (solution, system.solve(y), system.smooth(y)[0], system.smoothed_fields(y)[0]):
        assert close(solved, inverse @ y, 1e-3)
    assert close(system.approximate_solve(y), inverse @ y, 0.1) and close(system.signal(y), signal @ y, 1e-4)
    alpha = inverse @ (noise[:, None] * y)
    assert close(torch.stack(system.respond(y, 1e-6)), torch.stack([alpha, signal @ alpha]), 1e-3)
    loose = 1e-4 if exact else 0.04
    assert close(system.inverse_diagonal(), inverse.diagonal(), loose)
    assert close(system.noise_slopes(), inverse.diagonal(), loose)

    half = unscaled.parts[0].sandwich(parts[0][1]) * torch.from_numpy(scales)
    changes = [(0, OfRowScales(torch.ones(1, 240).double()), half + half.T)]
    for term in range(3):
        changes += [(term, change, sites.parts[term].sandwich(slope)) for change, slope in parts[term][2]]
    for term, change, slope in changes:
        trace, product = system.slopes(term, change, y)
        assert close(trace, (inverse * slope).sum(), loose) and close(product[0], slope @ y, 1e-3)
        assert close(system.trace(term, change), trace, 1e-3) and close(system.product(term, change, y), product, 1e-3)

    cross = sites.gather(prior).T
    mean, posterior = cross @ inverse @ y, prior - cross @ inverse @ cross.T
    targets, others = (seen_by(parts, rng.random((4, 40)) < 0.6, seed) for seed in (1, 2))
    covariance, vectors = targets.sandwich(posterior), y[:40]
    assert close(system.smooth(y)[1](targets), targets.gather(mean), 1e-3)
    assert close(system.mean_at(inverse @ y)(targets), targets.gather(mean), 1e-3)
    assert close(system.smoothed_fields(y)[1], mean, 1e-3) and close(system.fields(inverse @ y), mean, 1e-3)
    assert close(system.posterior_variance(targets), covariance.diagonal(), loose)
    assert close(system.posterior_covariance(targets), covariance, 1e-3)
    assert close(system.posterior_product(targets, vectors), covariance @ vectors, 1e-3)
    assert close(system.posterior_fields(targets.scatter(vectors)), posterior @ targets.scatter(vectors), 1e-3)
    assert close(system.posterior_deviations(targets, 200).var(1).sum(), covariance.trace(), 0.1)
    assert close(system.posterior_cross(targets, others), (targets.gather(posterior) * others.dense()).sum(1), loose)


def test_one_group_is_left_to_the_router():
    parts = [field(4.0, 1.0), effects(7), effects(3)]
    rows = np.arange(30)
    sites = seen_by(parts, [rows < 10, (rows >= 5) & (rows < 20), rows >= 19], 0)
    system = separate_system(Router("auto"), Stack([part[0] for part in parts]), sites, torch.ones(30).double())
    assert not isinstance(system, SeparateSystem)


def test_a_row_with_neither_a_term_nor_noise_is_refused():
    parts = [effects(3)]
    sites, noise = seen_by(parts, [np.arange(4) > 0], 0), torch.arange(4).double()
    with pytest.raises(ValueError, match="positive noise"):
        separate_system(Router("auto"), Stack([parts[0][0]]), sites, noise)


@pytest.mark.parametrize("beta, solver", [(0.8, "dense"), (0.8, "iterative"), (1.0, "iterative")])
def test_covariances_between_two_responses_that_share_terms(beta, solver):
    parts, everywhere = [over_time(0.4, beta), field(2.0, 1.0), effects(7)], np.ones(150, bool)
    sites, noise = seen_by(parts, [everywhere] * 3, 0), torch.full((150,), 0.2).double()
    system = Router(solver).system(Stack([part[0] for part in parts]), sites, noise)
    first = seen_by(parts, [everywhere, everywhere, ~everywhere], 1)
    second = seen_by(parts, [everywhere] * 3, 1).with_row_scales([np.full(150, -30.0), np.full(150, 2.0), None])
    prior = torch.block_diag(*(part[1] for part in parts))
    cross = sites.gather(prior)
    posterior = prior - cross.T @ torch.linalg.solve(sites.sandwich(prior) + torch.diag(noise), cross)
    expected = (first.gather(posterior) * second.dense()).sum(1)
    assert close(system.posterior_cross(first, second), expected, 1e-4 if system.is_exact else 0.04)
