"""The router's choice between the dense and the sparse route, and products that spare an array of times × vertices."""

import numpy as np
import pytest
import torch
from latent_terms import MESH, over_time, sites_for
from oracles import points_on

import gpmanifold as gm


@pytest.mark.parametrize("stations", [3, 40])
@pytest.mark.parametrize("rate", [0.4, "walk", "independent"])
def test_the_signal_at_few_stations_and_at_many(rate, stations):
    rng, part = np.random.default_rng(0), over_time(rate, 0.9)
    x = points_on(MESH, stations)[rng.integers(stations, size=60)]
    (sites,), vectors = sites_for([part], x, rng.integers(5, size=60), rng).parts, torch.randn(60, 2).double()
    wanted = sites.dense() @ part[1] @ sites.dense().T @ vectors
    torch.testing.assert_close(part[0].signal(sites, vectors), wanted, rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
@pytest.mark.parametrize("rows, side, route", [(2000, 14, "sparse"), (250, 45, "dense")])
def test_a_field_over_time_takes_the_route_with_far_less_arithmetic(rows, side, route):
    """The other route takes over ten times the flops in each case."""
    rng, mesh = np.random.default_rng(0), gm.meshes.rectangle(side)
    table = {"at": rng.random((rows, 2)), "year": rng.integers(9, size=rows), "y": rng.poisson(2, rows)}
    terms = {"space": gm.Term(mesh, "at"), "years": gm.Term(mesh, "at", over="year", dynamics="ar1")}
    held = {"beta": 1, "range": 0.4, "variance": 0.1, "rho": 0.5}
    assert f"{route} route" in gm.fit(terms, table, "y", likelihood="poisson", fixed=held).summary()
