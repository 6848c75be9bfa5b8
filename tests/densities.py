"""A user's density that is smooth where its derivatives are not."""

import torch

import gpmanifold as gm


class Bumps(gm.SpectralDensity):
    """A Matérn times exp(20 narrow bumps · w), at w = 0."""

    def __init__(self, width=0.12):
        super().__init__()
        self.weights, self.width = torch.nn.Parameter(torch.zeros(20, dtype=torch.float64)), width

    def forward(self, eigenvalues):
        centres = torch.linspace(1, 4.5, 20, dtype=eigenvalues.dtype)
        bumps = (-(((eigenvalues.log1p()[:, None] - centres) / self.width) ** 2) / 2).exp()
        return 5 * (9 + eigenvalues) ** -1.1 * (bumps @ self.weights).exp()
