"""Terms built by hand for the routes, each with its dense covariance and slopes."""

import numpy as np
import torch
from oracles import dense, uneven_sphere

import gpmanifold as gm
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.field import adopt, gamma_of
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.changes import Freedom, OfPower
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.normalised import LocallyNormalised
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._latent.stack import StackSites

MESH = uneven_sphere(2)
DOMAIN = domain_of(MESH)
STORE = BlockStore(DOMAIN.discretise())
TIMES = np.array([0.5, 1.0, 2.5, 3.0, 4.5])
ONE = torch.ones(1, dtype=torch.float64)


def field(kappa, beta):
    """The term, its covariance, and a change in κ with the slope that it gives."""

    def gamma(kappa):
        return gamma_of(adopt(gm.Matern(kappa, beta).double(), STORE.discretisation).requires_grad_(False), STORE)

    ends = kappa + 1e-4, kappa - 1e-4
    above, below = map(gamma, ends)
    change = OfPower(lambda values: (above(values) ** 2 - below(values) ** 2)[None] / 2e-4)
    slope = (dense(MESH).matern(ends[0], beta) - dense(MESH).matern(ends[1], beta)) / 2e-4
    return FieldTerm(STORE, gamma(kappa), None, 0.1, Freedom(False)), dense(MESH).matern(kappa, beta), [(change, slope)]


def normalised(kappa, beta):
    """The same, locally normalised to a variance of 0.7, and with a change in that variance."""
    term, covariance, ((change, slope),) = field(kappa, beta)
    above, at, below = (0.7 * correlation(covariance + step * slope) for step in (1e-4, 0, -1e-4))
    return LocallyNormalised(term, 0.7), at, [(change, (above - below) / 2e-4), (ONE, at / 0.7)]


def correlation(covariance):
    return covariance / torch.outer(*[covariance.diagonal().sqrt()] * 2)


def over_time(rate, beta, space=field):
    space, covariance, ((change, slope), *_) = space(3.0, beta)
    gaps, changes = torch.from_numpy(np.abs(TIMES[:, None] - TIMES)), []
    if rate == "independent":
        time, matrix = Effects(5, 1.0), torch.eye(5).double()
    elif rate == "walk":
        time, matrix = Chain(TIMES, None), torch.from_numpy(np.minimum(TIMES[:, None], TIMES))
    else:
        time, matrix = Chain(TIMES, rate), (-rate * gaps).exp()
        changes = [(OfTime(ONE), torch.kron(-gaps * matrix, covariance.contiguous()))]
    covariance, slope = covariance.contiguous(), slope.contiguous()
    return Product(time, space), torch.kron(matrix, covariance), [(change, torch.kron(matrix, slope)), *changes]


def effects(count):
    return Effects(count, 0.4), 0.4 * torch.eye(count).double(), [(ONE, torch.eye(count).double())]


def sites_for(parts, x, when, rng):
    space = DOMAIN.sites(x, "coordinates", None)
    return StackSites(
        [
            ProductSites(Sites.at_vertices(when, 5), space)
            if isinstance(term, Product)
            else Sites.at_vertices(rng.integers(term.size, size=len(x)), term.size)
            if isinstance(term, Effects)
            else space
            for term, *_ in parts
        ]
    )
