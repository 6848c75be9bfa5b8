"""Adaptive importance sampling of an expensive density p, with a surrogate p̂ as the control variate.

Each round draws a few points from a flattened p̂, evaluates p there, and fits p̂ again. All the points together are a
sample from the mixture q of the rounds' proposals, and p / q are their importance weights. The final draws come from
p̂, at no cost. Importance sampling could correct the mean of z under p̂ by Σ z (p − p̂) / q over Σ p / q. Fitting p̂ to the
points has made that correction, and its error is left: the variance of that sum, with each p̂ fitted without its own
point. For a standardised z, its reciprocal is an effective sample size. A useless p̂ gives that of the weights alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from gpmanifold._fitting.bayes.marginal import Marginal, MarginalValue
from gpmanifold._fitting.bayes.proposals import NormalMixture, Pool, propose
from gpmanifold._fitting.bayes.surrogate import Frame, Surrogate, Warp
from gpmanifold._limits import AccuracyError

_HEAVY_TAIL = 0.7  # The Pareto k above which importance sampling is unreliable (Vehtari et al. 2024).
_FEWEST = 25  # Evaluations from which that k can be estimated: its tail then has five weights.
_POOL = 2000  # Draws of the surrogate in each round, which give its moments to a few per cent.
_MOST_ADAPTATIONS = 6  # Of the pool's proposal, until a fifth of its draws count. One or two are usual.
_BULK_TEMPERATURE = 1.25  # Draws of the surrogate are a little wider than it, so that its tails are well covered.
SURPLUS = 8  # Draws for each that is kept. Thinning them can then match the moments of all.
# A posterior is called unreliable below this effective size, or a fifth of the draws; and if it loses more than this.
_LEAST_EFFECTIVE, _MOST_LOST = 100, 0.01


class Integral(NamedTuple):
    """A surplus of equally weighted `draws`; and the `points` at which the density was evaluated, with the results."""

    draws: np.ndarray
    points: np.ndarray
    evaluations: list[MarginalValue | None]
    effective_size: float
    pareto_k: float
    lost: float  # The share of the mass where evaluations failed.


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the largest weights' tail, by Zhang and Stephens (2009), shrunk as in Vehtari et al. (2024)."""
    size = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    largest = np.sort(weights)[-size - 1 :]
    excess, grid = largest[1:] - largest[0], 30 + int(math.sqrt(size))
    if not (quartile := excess[max(int(size / 4 + 0.5) - 1, 0)]) > 1e-100:
        return math.inf
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((size * np.log1p(-rate * excess).mean() + 5) / (size + 10))


def _error_covariance(evaluations: list[MarginalValue | None]) -> np.ndarray:
    """The covariance of the values' Monte Carlo errors, as far as they do not cancel.

    The same probes err alike until the preconditioner changes, so each one's values may be off by a constant.
    """
    patterns = [each and each.pattern for each in evaluations]
    codes = np.array([patterns.index(pattern) for pattern in patterns])
    errors = np.array([each.error if each else 0.0 for each in evaluations])
    typical = (np.bincount(codes, errors) / np.bincount(codes).clip(1))[codes]
    return (codes[:, None] == codes) * np.outer(typical, typical) * (len(set(patterns) - {None}) > 1)


def integrate(
    marginal: Marginal, count: int, most: int, rng: np.random.Generator, report: Callable[[], object]
) -> Integral:
    """The posterior's draws. It ends where the surrogate's error is below that of `count` draws, or after `most`."""
    dim, points = len(marginal.centre), marginal.centre[None]
    evaluations: list[MarginalValue | None] = [first := marginal.evaluate(marginal.centre)]
    if not dim:
        return Integral(np.zeros((SURPLUS * count, 0)), points, evaluations, count, -math.inf, 0.0)

    def bounded(density: Callable) -> Callable:
        return lambda at: np.where(((at >= marginal.lower) & (at <= marginal.upper)).all(1), density(at), -np.inf)

    def attempt(point: np.ndarray) -> MarginalValue | None:
        report()
        try:
            return marginal.evaluate(point)
        except AccuracyError:
            return None

    start = Frame(marginal.centre, np.linalg.cholesky(marginal.covariance))
    # Proposals are flatter than the posterior, by about the spread of a normal's own log density.
    temperature = 1 + 2 / math.sqrt(dim)
    density = upper_bound = bounded(lambda at: first.value - np.square(start.whiten(at)).sum(1) / 2)
    pool, rounds = propose(start, NormalMixture.standard(dim), density, _POOL, rng), []
    bulk, good_rounds = pool, 0  # The pool follows the upper bound, and the bulk the surrogate itself.
    while True:
        pool = _adapted(pool, upper_bound, temperature, rng)
        # A round adds a quarter to the points, and at least enough for a slope in each direction to be seen thrice.
        size = min(max(3 * dim + 5, len(points) // 4), most - len(points))
        batch = pool.points[np.unique(pool.choose(temperature, size, rng))]
        rounds.append((upper_bound, math.log(len(batch)) - pool.log_mass(temperature)))
        points, evaluations = np.vstack([points, batch]), evaluations + [attempt(point) for point in batch]
        values = np.array([each.value if each else -np.inf for each in evaluations])
        shares = bulk.weights()
        before = Frame.of(bulk.points, shares)
        surrogate = Surrogate(Warp(bulk.points, shares), points, values, _error_covariance(evaluations))
        density, upper_bound = bounded(surrogate), bounded(partial(surrogate, upper_bound=True))
        # The same draws show how far the new surrogate has moved the answer, with little noise of their own.
        bulk = bulk._replace(values=density(bulk.points))
        after, bulk = bulk.weights() @ bulk.points, _adapted(bulk, density, _BULK_TEMPERATURE, rng)
        proposed = logsumexp([each(points) / temperature + level for each, level in rounds], axis=0)
        total = logsumexp(values - proposed)
        weights, expected = (np.exp((each - proposed - total).clip(max=50)) for each in (values, surrogate.held_out))
        failed = np.isinf(values)
        error = (np.square(weights - expected)[~failed] @ np.square(before.whiten(points[~failed]))).max()
        # A last round that still moved the answer says more than the points' own agreement does.
        error = max(error, np.square(before.whiten(after)).max() / 4)
        tail = pareto_k(weights) if len(points) >= _FEWEST else math.inf
        good_rounds = good_rounds + 1 if error * count <= 1 and tail <= _HEAVY_TAIL else 0
        # A posterior that is far from normal may have a long arm, which one round can miss.
        if good_rounds >= (2 if surrogate.is_learnt else 1) or len(points) >= most:
            break
    size = int(np.clip(SURPLUS * count * _POOL / bulk.effective_size(), _POOL, 50 * count + _POOL))
    pool = bulk.renewed(density, _BULK_TEMPERATURE, size, rng)
    effective, lost = 1 / (error + 1 / count + 1 / pool.effective_size()), expected[failed].sum()
    draws = pool.points[pool.choose(1, SURPLUS * count, rng)]
    return Integral(draws, points, evaluations, float(effective), tail, float(lost / (1 + lost)))


def _adapted(pool: Pool, density: Callable, temperature: float, rng: np.random.Generator) -> Pool:
    """A pool for a new density, whose proposal is renewed until enough of its draws count."""
    for _ in range(_MOST_ADAPTATIONS):
        pool = pool.renewed(density, temperature, _POOL, rng)
        if min(pool.effective_size(temperature), 2 * pool.effective_size()) > _POOL / 5:
            break
    return pool


def doubts(integral: Integral, count: int) -> list[str]:
    """What a user who asked for `count` draws must be warned of."""
    remedy, notes = "Raise `max_evaluations`, hold a parameter with `fixed`, or give tighter `priors`.", []
    if integral.effective_size < min(_LEAST_EFFECTIVE, count / 5) or integral.pareto_k > _HEAVY_TAIL:
        notes.append(
            f"The posterior is not reliable: its effective size is {integral.effective_size:.0f} and its Pareto k is "
            f"{integral.pareto_k:.2f}, after {len(integral.points)} evaluations. {remedy}"
        )
    if integral.lost > _MOST_LOST:
        notes.append(
            f"About {integral.lost:.0%} of the posterior lies at parameters that are too extreme to compute, and is "
            "left out. Give `priors` that rule those out."
        )
    return notes
