"""Posterior variances at many targets for many draws of the parameters, from those for a few of the draws.

On the dense route the variances take ten times as long as the rest of a prediction. But they change smoothly with the
parameters, so their logs form a matrix (draws, targets) of low rank: each row is nearly a constant plus a combination
of a few others, the *pivots*. Only those rows are computed in full. Every row is computed at a few *probe* targets,
where its combination is found by least squares. The residuals there, each left out of its own fit, estimate the error.
While that is too large, the row with the largest becomes a pivot too, so at worst all the rows are exact.
"""

from collections.abc import Callable

import numpy as np
import torch

from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.results.outcomes import Moments
from gpmanifold._fitting.results.request import Request

# The errors allowed in a standard deviation, in root mean square over the targets: for the mixture, and for one draw.
# The first is far below the Monte Carlo error of the posterior's draws. The second is the iterative route's.
_MIXTURE_ERROR, _DRAW_ERROR = 0.002, 0.01
_FIRST_PIVOTS = 2  # The fewest that show which targets react to the parameters in an unusual way.
_PROBES = 64  # Many times the pivots that are usual, and still cheap beside a draw's factor.
_FEWEST_DRAWS, _FEWEST_TARGETS = 8, 2000  # With fewer, the probes cost about what they save.


def is_worth_regressing(draws: int, targets: int) -> bool:
    return draws >= _FEWEST_DRAWS and targets >= _FEWEST_TARGETS


def regressed_moments(posterior_at: Callable[[int], PredictorPosterior], count: int, request: Request) -> list[Moments]:
    """The moments of one response at each of `count` draws. Those on other routes than the dense one are all pivots."""
    means, others, pivots, probes = [], [], {}, np.zeros(0, int)
    at_probes: dict[int, np.ndarray] = {}
    for place in range(count):
        posterior = posterior_at(place)
        targets, system = request.targets(posterior), posterior.system
        mean, other = posterior.cheap_moments(targets)
        means.append(mean)
        others.append(other)
        if len(probes) and system.is_dense:
            at_probes[place] = system.posterior_variance(targets.sites[probes]).numpy()
        else:
            pivots[place] = system.posterior_variance(targets.sites).numpy()
        if len(pivots) == place + 1 == _FIRST_PIVOTS:
            probes = _choose_probes(*pivots.values())
        del posterior, system, targets  # Before the next one is built.
    while isinstance(found := _regress(pivots, at_probes, probes), int):
        posterior = posterior_at(found)
        pivots[found] = posterior.system.posterior_variance(request.targets(posterior).sites).numpy()
        del at_probes[found], posterior
    variances = pivots | found
    return [Moments.of_one(means[place], others[place] + torch.from_numpy(variances[place])) for place in range(count)]


def _choose_probes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Targets at even steps from the least to the most, in their variance and in how it differs between two draws."""
    varying = np.flatnonzero((first > 0) & (second > 0))
    if len(varying) < _FEWEST_TARGETS:
        return varying[:0]
    ranks = np.linspace(0, len(varying) - 1, _PROBES // 2).astype(int)
    orders = np.argsort([first[varying], first[varying] / second[varying]], axis=1)
    return np.unique(varying[orders[:, ranks]])


def _regress(
    pivots: dict[int, np.ndarray], at_probes: dict[int, np.ndarray], probes: np.ndarray
) -> dict[int, np.ndarray] | int:
    """The variances for the draws that are not pivots, or the draw that must become one first."""
    if not at_probes:
        return {}
    places, known, wanted = list(at_probes), np.array(list(pivots.values())).T, np.array(list(at_probes.values())).T
    is_positive, is_zero = (known > 0).all(1), ~known.any(1)
    # Without noise, rounding may take a variance to 0 for some draws alone. Logs cannot follow that.
    if not ((is_positive | is_zero).all() and (wanted > 0).all()):
        return places[0]
    design = np.column_stack([np.ones(len(known)), np.log(np.where(known > 0, known, 1))])
    inverse = np.linalg.pinv(design[probes])
    weights, leverages = inverse @ np.log(wanted), (design[probes] * inverse.T).sum(1, keepdims=True)
    # A standard deviation has half the relative error of its variance.
    errors = (np.log(wanted) - design[probes] @ weights) / (1 - leverages).clip(1e-12) / 2
    of_draws = np.sqrt(np.square(errors).mean(0))
    total = wanted.sum(1) + known[probes].sum(1)
    of_mixture = np.sqrt(np.square((errors * wanted).sum(1) / total).mean())
    if not (of_draws.max() <= _DRAW_ERROR and of_mixture <= _MIXTURE_ERROR):
        return places[int(of_draws.argmax())]
    return dict(zip(places, np.exp(weights.T @ design.T) * is_positive, strict=True))
