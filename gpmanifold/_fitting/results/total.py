"""What `Fit.total` returns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._fitting.results import summary
from gpmanifold._inputs import read_probability, tail_of
from gpmanifold._tables.labels import key_name

_MOST_PRINTED = 30  # Labels in the text of a total. About this many lines fit on a screen.


@eager
class Total:
    """The posterior of a sum over the rows of a table, for each of k labels. `Fit.total` returns one.

    Attributes:
        labels: A sorted list of the k different values of `by`. They are tuples if `by` named several columns. Without
            `by`, the list is `["all"]`.
        mean: The posterior means, (k,). The mean of a sum is computed from the rows' means, and so does not depend on
            the draws. The mean of an `average` is the mean of its draws.
        draws: Draws of the totals, (draws, k). They are joint over the labels, so a difference or a ratio of two
            columns has the right spread.
    """

    def __init__(self, labels: list[Any], mean: Tensor, draws: Tensor, by: list[str], quantity: str) -> None:
        """`by` has a name for each entry of a label, and `quantity` says in a plot what was summed."""
        self.labels, self.mean, self.draws, self._by, self._quantity = labels, mean, draws, by, quantity

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of the draws, (k,)."""
        return self.draws.std(0)

    def quantile(self, probability: float) -> Tensor:
        """Returns a quantile of each label's draws, (k,).

        Args:
            probability: One number strictly between 0 and 1. The median is at 0.5.
        """
        return torch.from_numpy(np.quantile(self.draws.numpy(), read_probability(probability), axis=0))

    def interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Returns the lower and the upper ends of each label's central interval, as two tensors (k,).

        Args:
            level: The share of the draws that each interval holds, between 0 and 1.
        """
        return self.quantile(tail_of(level)), self.quantile(1 - tail_of(level))

    def table(self, *, level: float = 0.95) -> dict[str, Any]:
        """Returns the totals as a dict of columns with a row for each label, which `pandas.DataFrame` accepts.

        The labels come first, under the names that `by` gave, or else under `label`. Then come the NumPy arrays
        `estimate`, `standard_error`, `lower` and `upper`, which hold `mean`, `stddev` and the ends of `interval`.

        Args:
            level: The probability that each interval holds, between 0 and 1.
        """
        numbers = torch.stack([self.mean, self.stddev, *self.interval(level=level)]).numpy()
        columns = dict(zip(("estimate", "standard_error", "lower", "upper"), numbers, strict=True))
        entries = zip(*self.labels, strict=True) if len(self._by) > 1 else [self.labels]
        names = [f"{name}_label" if name in columns else name for name in self._by]
        return {name: list(values) for name, values in zip(names, entries, strict=True)} | columns

    def _summary_parts(self) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
        columns = self.mean, self.stddev, *map(self.quantile, (0.025, 0.5, 0.975))
        rows = list(zip(map(label_text, self.labels), *columns, strict=True))
        table = summary.cells(("mean", "std. dev.", "2.5%", "median", "97.5%"), rows[:_MOST_PRINTED], (5, 3, 5, 5, 5))
        rest = [f"{len(rows) - _MOST_PRINTED:,} more labels are in `table()`."] * (len(rows) > _MOST_PRINTED)
        return [f"The {self._quantity}, from {len(self.draws):,} draws"], table, rest

    def __repr__(self) -> str:
        return summary.as_text(*self._summary_parts())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary_parts())


def label_text(label: Any) -> str:
    """A label as it is printed."""
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else key_name(label)
