"""Which terms the data do not need, by the ratio of the likelihoods with and without each.

A standard error cannot tell: the log of a variance near 0 has a huge one, and so has that of either of two twins.
"""

import math

import numpy as np
from scipy.special import chdtri

from gpmanifold._fitting.search.newton import Optimum
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._limits import AccuracyError

# The level of the test, by χ² with a degree of freedom for each parameter. A variance of 0 lies on a bound, so the true
# level is about half of this.
_LEVEL = 0.05
# The information on the log of a variance, given all else, is about half of the term's effective degrees of freedom,
# and at most about twice what the term gains. Above this, the term is needed, and no evaluation is spent on it.
_AMPLE_INFORMATION = 12.0
# Two variances are twins if their changes to the likelihood are this closely correlated, and neither is about 0. Either
# can then be spared, but not both, so they are left to the note on parameters that the data cannot tell apart.
_TWIN_CORRELATION, _LEAST_INFORMATION = 0.99, 1e-3
_SEARCH_SLACK = 0.5  # How far below the maximum a search may end where the likelihood is flat.


def needless_terms(objective: Objective, optimum: Optimum) -> list[int]:
    """The indices of the terms without which the fit is about as good. The state is left at the optimum."""
    result, places, needless = optimum.result, _variance_places(objective), []
    for term, place in places.items():
        has_twin = any(_are_twins(optimum.information, place, other) for other in places.values() if other != place)
        if has_twin or optimum.information[place, place] > _AMPLE_INFORMATION:
            continue
        theta = result.theta.copy()
        theta[place] = min(theta[place], objective.lower[place])
        try:
            is_at_bound = theta[place] == result.theta[place]
            without = result if is_at_bound else objective.evaluate(theta, result).result
        except AccuracyError:
            continue
        count = sum(term in each.parameter.changes for each in objective.space.coordinates)
        if result.log_likelihood - without.log_likelihood < _chance_gain(count):
            needless.append(term)
    objective.space.write(result.theta[: len(objective.space)])
    return needless


def is_noise_alone(objective: Objective, optimum: Optimum) -> bool:
    """Whether a lone Gaussian response, with all variances free, is fitted as well by independent noise.

    A term can take the place of the noise, so that removing it alone would cost much. Hence this test of its own.
    """
    data, (spread, *others) = objective.data, objective.problem.spreads
    if (
        others
        or optimum.result.mode is not None
        or sum(each.is_variance for each in objective.scales) <= len(data.terms)
    ):
        return False
    (response,) = data.responses
    if any(objective.ranks.gather(response.weights is not None or bool(response.rows.known_noise.any()))):
        return False
    freedom, constant = objective.count, 0.0
    if objective.problem.reml:
        freedom = max(objective.count - data.design.shape[1], 1)
        constant = data.to_natural[data.to_natural.any(1)].slogdet()[1].item()
    alone = constant - freedom * (math.log(2 * math.pi * spread * objective.count / freedom) + 1) / 2
    return -_SEARCH_SLACK <= optimum.result.log_likelihood - alone < _chance_gain(len(objective.space) - 1)


def _variance_places(objective: Objective) -> dict[int, int]:
    """By the index of a term, the place in θ of its variance, if that is free and has no prior."""
    space, places = objective.space, {}
    for index, term in enumerate(objective.data.terms):
        variance = space.named.get(f"{term.prefix}variance")
        if variance is not None and variance.is_free and not objective.log_prior.has_prior(variance):
            places[index] = int(np.ravel(space.places(variance))[0])
    return places


def _are_twins(information: np.ndarray, first: int, second: int) -> bool:
    own = information[first, first], information[second, second]
    return min(own) > _LEAST_INFORMATION and information[first, second] > _TWIN_CORRELATION * math.sqrt(math.prod(own))


def _chance_gain(count: int) -> float:
    """What so many needless parameters rarely gain in log-likelihood."""
    return chdtri(count, _LEVEL) / 2
