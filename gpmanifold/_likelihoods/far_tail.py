"""The warning for a mean that is ruled by the far tail of a wide predictor.

Under a log link, a normal η with the standard deviation σ gives a mean that is exp(σ² / 2) times the median, and half
of that mean comes from beyond σ standard deviations. For a large σ the mean therefore rests on values that neither the
data nor the normal approximation say anything about.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import list_rows, warn
from gpmanifold._likelihoods.likelihood import Likelihood, as_size

# At this ratio of mean to median, σ is 2.33, and half of the mean comes from the top 1% of the predictor.
_LARGEST_RATIO = 15


def far_tail_rows(
    likelihood: Likelihood | Sequence[Likelihood], mean: Tensor, variance: Tensor, size: Any = None
) -> Tensor:
    """The mask of the rows whose means are ruled by the far tail, which is empty unless those rows matter.

    They matter if they hold half of the sum of all means, or if one of them exceeds the median of every row.

    Args:
        likelihood: One, or one for each of K components. For a hurdle, that of the positive part.
        mean, variance: Those of the predictor: (m,), or (K, m) for a mixture.
        size: What multiplies each row's mean: an exposure, an area, a chance of presence.
    """
    likelihood = likelihood if isinstance(likelihood, Likelihood) else likelihood[0]
    means, variances = torch.atleast_2d(mean, variance)
    # The η whose exponential is the mixture's mean lies this far above its centre.
    centre = means.mean(0)
    shift = (means - centre + variances / 2).logsumexp(0) - math.log(len(means))
    is_wide = shift > math.log(_LARGEST_RATIO)
    is_bounded = likelihood.support[1] < math.inf
    if is_bounded or not likelihood.mean_growth or likelihood.predictor_has_units or not is_wide.any():
        return torch.zeros_like(is_wide)
    # A user's link may fall, and a user's module may refuse a mean that overflows.
    centre, shift = centre.nan_to_num(0).clamp(-300, 300), shift.nan_to_num(0).clamp_max(300)
    size = as_size(size) * ~means.isnan().any(0)
    medians = size * likelihood.mean(centre)
    expected = size * likelihood.mean(centre + shift).maximum(likelihood.mean(centre - shift))
    is_wide &= expected > _LARGEST_RATIO * medians
    matters = expected[is_wide].sum() > expected.sum() / 2 or (expected[is_wide] > medians.max()).any()
    return is_wide & matters


def warn_of_far_tail(
    likelihood: Likelihood | Sequence[Likelihood],
    mean: Tensor,
    variance: Tensor,
    size: Any = None,
    *,
    median: str = "`quantile(0.5)`",
) -> None:
    """Warns if `far_tail_rows` finds any. `median` says how the user gets the median of the result."""
    if len(rows := np.flatnonzero(far_tail_rows(likelihood, mean, variance, size).numpy())):
        warn(
            f"The mean is ruled by the far tail of a wide predictor in {list_rows(rows)}: it is more than "
            f"{_LARGEST_RATIO} times the median. The data say little there. Use the median, {median}, with an "
            "interval, or leave those rows out."
        )
