"""Logs of probabilities together with their first three derivatives in the linear predictor η.

Such a log is held as one tensor, whose first axis has the value and then the three derivatives. Products and quotients
of probabilities are then sums and differences of these tensors, and this file supplies the other operations.

A censored row needs L = log ∫ exp h(η − st) dt over t > 0, where h is the log of the slope of the survival function in
η, and the side s is 1 for the upper tail and −1 for the lower. With r = s exp(h − L),

    L′ = r,    L″ = r (h′ − r),    L‴ = L″ (h′ − r) + r (h″ − L″).

Far in the tail the probability underflows, and h′ − r cancels. There the integrand falls almost exponentially in t, so
Gauss–Laguerre's rule gives L, and differentiating under the integral gives moments under the normalised integrand:

    L′ = E h′,    L″ = E h″ + Var h′,    L‴ = E h‴ + 3 Cov(h′, h″) + E (h′ − E h′)³.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._likelihoods.special import exp_remainder, normal_log_density

_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = map(torch.from_numpy, np.polynomial.laguerre.laggauss(24))
# A tail is far when it is below this probability and h′² exceeds this multiple of |h″|. For a normal, both hold from
# four standard deviations on, where the direct formulas still have ten digits and Laguerre's rule already has as many.
_FAR_PROBABILITY, _FAR_STEEPNESS = 5e-5, 16
# Beyond this |h|, the leading term of L is right to 1 / |h|, and differences of h between nodes have no more digits.
_ASYMPTOTIC_LOG = 1e7


def compose(outer: tuple[Tensor, ...] | Tensor, inner: Tensor) -> Tensor:
    """f(g(η)) with its derivatives, from those of f at g and those of g at η."""
    first = outer[1] * inner[1]
    second = outer[1] * inner[2] + outer[2] * inner[1].square()
    third = outer[1] * inner[3] + 3 * outer[2] * inner[1] * inner[2] + outer[3] * inner[1] ** 3
    # Where f is flat to rounding, g may have overflowed.
    derivatives = torch.where(outer[1] == 0, 0, torch.stack([first, second, third]))
    return torch.cat([outer[0][None], derivatives])


def add_constant(logs: Tensor, constant: Tensor | float) -> Tensor:
    """The log plus a term that is free of η, with the same derivatives."""
    return torch.cat([(logs[0] + constant)[None], logs[1:]])


def log_one_plus(logs: Tensor) -> Tensor:
    """log(1 + P) with its derivatives, from log P with its own."""
    p, q = logs[0].sigmoid(), (-logs[0]).sigmoid()
    return compose((torch.logaddexp(logs[0], torch.zeros_like(p)), p, p * q, p * q * (q - p)), logs)


def log_any_event(log_rate: Tensor) -> Tensor:
    """log(1 − exp(−rate)), the log probability that a Poisson count is not 0, with its derivatives in the log rate."""
    # Outside these ends the result is log_rate or 0 to rounding, and squares and exponentials would leave the floats.
    inside = log_rate.clamp(-300, 6.5)
    rate = inside.exp()
    value = torch.where(rate < 1, (-(-rate).expm1()).log(), (-(-rate).exp()).log1p()) + (log_rate - inside).clamp_max(0)
    first = rate / rate.expm1()
    factor = exp_remainder(rate) / rate.expm1() - rate
    second = first * factor
    return torch.stack([value, first, second, second * factor - first * (rate + second)])


def log_one_minus(logs: Tensor) -> Tensor:
    """log(1 − P) with its derivatives, from log P with its own."""
    rate = (-logs[0]).clamp_min(1e-300)
    first, second, third = -logs[1:] / rate
    log_rate = torch.stack([rate.log(), first, second - first.square(), third - 3 * first * second + 2 * first**3])
    return compose(log_any_event(log_rate[0]), log_rate)


def log_tail(
    log_probability: Tensor, log_survival_slope: Callable[[Tensor, Any], Tensor], eta: Tensor, side: int
) -> Tensor:
    """The log of a tail's probability with its derivatives, for a flat η.

    Args:
        log_probability: The value of L, which need only be accurate where the tail is not far.
        log_survival_slope: Takes η and an index of its rows, and returns h with its derivatives.
        side: 1 if the probability rises with η, and −1 if it falls.
    """
    h = log_survival_slope(eta, slice(None))
    first = side * (h[0] - log_probability).exp()
    second = first * (h[1] - first)
    third = second * (h[1] - first) + first * (h[2] - second)
    logs = torch.cat([log_probability[None], torch.where(first == 0, 0, torch.stack([first, second, third]))])
    is_far = (log_probability < math.log(_FAR_PROBABILITY)) & (h[1].square() >= _FAR_STEEPNESS * h[2].abs())
    is_far &= side * h[1] > 0
    is_asymptotic = is_far & (h[0].abs() > _ASYMPTOTIC_LOG)
    if is_asymptotic.any():
        logs[:, is_asymptotic] = add_constant(h[:, is_asymptotic], -h[1, is_asymptotic].abs().log())
    if len(rows := (is_far & ~is_asymptotic).nonzero()[:, 0]):
        nodes = eta[rows, None] - _LAGUERRE_NODES / h[1, rows, None]
        logs[:, rows] = add_constant(_laguerre_sums(log_survival_slope(nodes, rows[:, None])), -h[1, rows].abs().log())
    return logs


def _laguerre_sums(h: Tensor) -> Tensor:
    """The log of the integral of exp h with its derivatives, from h and its own at Laguerre's nodes."""
    terms = h[0] + _LAGUERRE_NODES + _LAGUERRE_WEIGHTS.log()
    shares = terms.softmax(-1)
    means = (shares * h[1:]).sum(-1)
    first_deviation, second_deviation = h[1:3] - means[:2, :, None]
    second = means[1] + (shares * first_deviation.square()).sum(-1)
    third = means[2] + (shares * first_deviation * (3 * second_deviation + first_deviation.square())).sum(-1)
    return torch.stack([terms.logsumexp(-1), means[0], second, third])


def log_pdf_with_derivatives(z: Tensor) -> Tensor:
    """log φ(z) with its derivatives."""
    return torch.stack([normal_log_density(z), -z, -torch.ones_like(z), torch.zeros_like(z)])


def log_cdf_with_derivatives(z: Tensor) -> Tensor:
    """log Φ(z) with its derivatives."""
    flat = z.reshape(-1)
    return log_tail(torch.special.log_ndtr(flat), lambda z, _: log_pdf_with_derivatives(z), flat, 1).reshape(
        4, *z.shape
    )
