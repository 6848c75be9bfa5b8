"""Draws of the coefficients from data that are not Gaussian, where a rare category's posterior is far from normal.

Standardise them to z by their normal approximation, and let the terms follow at their conditional mean, so that the
predictor is η + Cz. The log density is −|z|² / 2, plus what the log-likelihood on that path has beyond its quadratic.
To first order in ℓ‴, the map z + Cᵀ ℓ‴ ((Cz)² / 6 + |C|² / 3) turns normal draws into draws of that. Where the skewness
is too large for this, Hamiltonian Monte Carlo runs one short chain for each draw.
"""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from gpmanifold._model.stacking import StackedLogLikelihood

_MILD_SKEWNESS = 0.3  # Below this, the map serves: its error is of the order of the square.
_ROWS_PROBED = 20  # The skewness is measured along the paths of this many rows, those that add most to it.
# A row keeps its quadratic if all such rows add less skewness than the first, and it moves by less than the second.
_NEGLIGIBLE_SKEWNESS, _SHORT_PATH = 0.01, 0.3
_ENTRIES = 2**20  # Numbers in one batch of draws at all the rows: 8 MiB.
_FEWEST_CHAINS = 1000  # They give the mean to 3% of a deviation.
# Each trajectory is about a quarter turn of a standard normal's orbit, so a dozen forget the start.
_TRAJECTORIES, _LEAPS, _STEP_RANGE = 12, 3, (0.2, 0.8)
_LARGEST_FORCE = 30  # It keeps a leap from an exponential's steep side finite.


def stratified(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform draws (count, width), with one in each of `count` equal parts of every column."""
    return (rng.random((count, width)).argsort(0) + rng.uniform(1e-9, 1 - 1e-9, (count, width))) / count


def skewed_draws(
    likelihood: StackedLogLikelihood, eta: Tensor, path: Tensor, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (count, p) of z for the `path` C, and its mean."""
    third, lengths = likelihood.derivatives(eta)[2], path.norm(dim=1)
    shares = third.abs() * lengths**3
    worst = torch.nn.functional.normalize(path[shares.argsort(descending=True)[:_ROWS_PROBED]], dim=1)
    mean, height = path.T @ (third * lengths**2) / 2, max(1, _ENTRIES // len(eta))
    if (third @ (path @ worst.T) ** 3).abs().max() < _MILD_SKEWNESS:
        normal = torch.from_numpy(ndtri(stratified(count, path.shape[1], rng)))
        draws = torch.cat([z + ((z @ path.T).square() * third) @ path / 6 + 2 * mean / 3 for z in normal.split(height)])
        return draws.numpy(), mean.numpy()
    rows = (shares > _NEGLIGIBLE_SKEWNESS / len(eta)) | (lengths > _SHORT_PATH)
    normal = torch.from_numpy(rng.standard_normal((max(count, _FEWEST_CHAINS), path.shape[1])))
    chains = [_chains(likelihood.at(rows), eta[rows], path[rows], z, rng) for z in normal.split(height)]
    draws = torch.cat(chains)
    return draws[:count].numpy(), draws.mean(0).numpy()


def _chains(likelihood: StackedLogLikelihood, eta: Tensor, path: Tensor, z: Tensor, rng: np.random.Generator) -> Tensor:
    """The ends of one Hamiltonian chain from each row of z."""
    first, second, _ = likelihood.derivatives(eta)

    def energy(z: Tensor, speed: Tensor) -> Tensor:
        move = z @ path.T
        beyond = likelihood.kernel(eta + move) - move * (first + second * move / 2)
        return (z.square() + speed.square()).sum(1) / 2 - beyond.sum(1)

    def force(z: Tensor) -> Tensor:
        move = z @ path.T
        return (likelihood.derivatives(eta + move)[0] - first - second * move) @ path - z

    z = z / 2  # Clear of the steep side, where every leap would be refused.
    for _ in range(_TRAJECTORIES):
        speed, step = (
            torch.from_numpy(each) for each in (rng.normal(size=z.shape), rng.uniform(*_STEP_RANGE, (len(z), 1)))
        )
        step, start, end = step / max(z.shape[1] / 4, 1) ** 0.25, energy(z, speed), z
        for _ in range(_LEAPS):
            end = end + step * speed / 2
            speed = speed + step * force(end).nan_to_num(0).clamp(-_LARGEST_FORCE, _LARGEST_FORCE)
            end = end + step * speed / 2
        accepted = energy(end, speed) - start < torch.from_numpy(rng.exponential(size=len(z)))
        z = torch.where(accepted[:, None], end, z)
    return z
