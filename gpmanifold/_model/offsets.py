"""The check for an offset that is a size, such as hours or an area, and should have been its logarithm."""

import numpy as np
import torch

from gpmanifold._inputs import warn
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.data import ResponseData

# An offset is doubtful if what `y` and the covariates leave of it has this standard deviation, which is a factor of 12
# in the mean, and is also this many times that of the data alone. An offset that `y` follows leaves far less.
_DOUBTFUL_DEVIATION, _OVER_THE_DATA = 2.5, 2.0
# A doubtful offset that spans this much is refused. It puts a factor of 1e43 between rows, which no search survives.
_IMPOSSIBLE_SPREAD = 100.0


def check_offset(response: ResponseData, likelihood: Likelihood) -> None:
    """Warn or raise if an offset on the scale of a log or a logit varies far more than the data do."""
    offset = response.used_rows.offset
    if likelihood.predictor_has_units or offset.max() - offset.min() < 2 * _DOUBTFUL_DEVIATION:
        return
    # A very low offset does no harm to a count of 0, for which it may stand for no effort at all.
    rows = response.log_likelihood(likelihood).saturating_side() * (offset - offset.median()) <= 0
    # A first guess at the linear predictor leans on the offset that it is given, so both with and without it are tried.
    guesses = torch.stack([likelihood.start(response.observations, each)[1] for each in (0 * offset, offset)], 1)[rows]
    design = np.column_stack([np.ones(len(guesses)), response.design[rows].numpy()])
    left = (offset[rows, None] - guesses).numpy()
    left -= design @ np.linalg.lstsq(design, left, rcond=None)[0]
    if left.std(0).min() < max(_DOUBTFUL_DEVIATION, _OVER_THE_DATA * guesses[:, 0].numpy().std()):
        return
    fault = f"`{response.prefix}offset` runs from {offset.min():.3g} to {offset.max():.3g}"
    fault += f", a spread of {offset.max() - offset.min():.3g} in the linear predictor, and `y` does not follow it."
    remedy = "If it is a size, such as hours or an area, pass its logarithm"
    remedy += ", or pass it as `exposure`." if likelihood.link_function.takes_exposure else "."
    if np.ptp(left, axis=0).min() > _IMPOSSIBLE_SPREAD:
        raise ValueError(f"{fault} {remedy}")
    if offset.min() >= 0:
        warn(f"{fault} {remedy}", code="unlogged_offset")
