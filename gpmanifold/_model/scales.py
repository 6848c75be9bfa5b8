"""The sizes that the data and the mesh suggest. Starting values, limits and default priors are set from them."""

from typing import NamedTuple


class TermScales(NamedTuple):
    """The sizes that suit one term. Only a field has lengths.

    Attributes:
        variance: That at which the term alone would explain all the spread of the data.
        edge: The typical edge of the cells that hold the data.
        extent: The width of the domain.
        range: A starting range, if the data suggest one.
        noise_share: The share of the spread that looks like noise.
    """

    variance: float
    edge: float = 1.0
    extent: float = 1.0
    range: float | None = None
    noise_share: float = 0.2


class Scales(NamedTuple):
    """The sizes that suit each term, and for each response the variance that its terms and its noise have to explain.

    That `spread` is 1 under a link such as the log, where the linear predictor has no unit.
    """

    terms: list[TermScales]
    spreads: list[float]
