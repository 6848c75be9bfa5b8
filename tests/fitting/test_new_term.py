"""The recipe for a new kind of term in docs/architecture.md, followed to the letter."""

import copy

import numpy as np
import pytest
import torch
from scipy import sparse, special, stats

import gpmanifold as gm
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._model.terms.kind import TermKind
from gpmanifold._model.terms.listed import KINDS


class Waves(TermKind):
    """A sum of cosines over the fitted range of a column, whose amplitudes fall as 1 / frequency."""

    def __init__(self, column):
        self.column = column

    def _columns(self):
        return [self.column]

    def _learn(self, table, setup):
        learnt, values = copy.copy(self), table.numbers(self.column)
        learnt.ends = np.array([values.min(), values.max()])
        return learnt

    def _read(self, table):
        return {"phase": np.pi * (table.numbers(self.column) - self.ends[0]) / np.ptp(self.ends)}

    def _sites(self, placement):
        return Sites.from_scipy(sparse.csr_array(waves(placement["phase"])))

    def _latent(self, values, workspace):
        return Effects(8, values.variance)

    def _summary(self, values):
        return f"8 waves along {self.column}"


def waves(phase):
    return np.cos(np.outer(phase, np.arange(1, 9))) / np.arange(1, 9)


def test_it_fits_predicts_saves_and_has_a_posterior(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "waves", Waves)
    rng, x = np.random.default_rng(0), np.linspace(0, np.pi, 50)
    y, new = waves(x) @ rng.normal(size=8) + rng.normal(0, 0.3, 50), np.array([0.1, 2.0])
    priors = {"variance": torch.distributions.LogNormal(0.0, 1.0)}
    fit = gm.fit({"w": Waves("x")}, {"x": x}, y, intercept=False, fixed={"noise": 0.09}, priors=priors)

    def covariance(variance):
        return variance * waves(x) @ waves(x).T + 0.09 * np.eye(50)

    grid = np.geomspace(0.02, 20, 300)
    logs = [stats.multivariate_normal.logpdf(y, cov=covariance(each)) + stats.lognorm.logpdf(each, 1) for each in grid]
    assert fit.variance == pytest.approx(grid[np.argmax(logs)], rel=0.02) and "8 waves along x" in fit.summary()
    fit.save(tmp_path / "fit")
    expected = fit.variance * waves(new) @ waves(x).T @ np.linalg.solve(covariance(fit.variance), y)
    assert gm.load(tmp_path / "fit").predict({"x": new}).mean.numpy() == pytest.approx(expected)
    draws = fit.posterior().parameters["w.variance"].log()
    assert draws.mean().item() == pytest.approx(special.softmax(logs + np.log(grid)) @ np.log(grid), abs=0.03)
