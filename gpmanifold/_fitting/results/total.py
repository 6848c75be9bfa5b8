"""What `Fit.total` returns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._fitting.results import summary
from gpmanifold._inputs import as_array
from gpmanifold._tables.labels import key_name

_MOST_PRINTED = 30  # Labels in the text of a total. About this many lines fit on a screen.


@eager
class Total:
    """The posterior of a sum over the rows of a table, for each of k labels. `Fit.total` returns one.

    Attributes:
        labels: A sorted list of the values of `by`; of tuples, for several columns; or `["all"]` without `by`.
        mean: (k,). That of a sum is the sum of the rows' means, and so does not depend on the draws. That of an
            `average` is the mean of its draws.
        draws: (draws, k), joint over the labels, so that a difference or a ratio of columns has the right spread.
    """

    def __init__(self, labels: list[Any], mean: Tensor, draws: Tensor, by: list[str], quantity: str) -> None:
        """`by` has a name for each entry of a label, and `quantity` says in a plot what was summed."""
        self.labels, self.mean, self.draws, self._by, self._quantity = labels, mean, draws, by, quantity

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of the draws, (k,)."""
        return self.draws.std(0)

    def quantile(self, probability: float) -> Tensor:
        """That quantile of the draws, (k,). The median is at 0.5."""
        values = as_array(probability, "probability")
        if values.size != 1 or not 0 < values.item() < 1:
            raise ValueError(f"`probability` must be one number strictly between 0 and 1, not {probability}.")
        return torch.from_numpy(np.quantile(self.draws.numpy(), values.item(), axis=0))

    def interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central intervals that hold this share of the draws."""
        return self.quantile(summary.tail_of(level)), self.quantile(1 - summary.tail_of(level))

    def table(self, *, level: float = 0.95) -> dict[str, Any]:
        """Columns for a data frame: the labels, and then estimate, standard_error, lower and upper.

        Those hold `mean`, `stddev` and `interval`. The labels' column has the name in `by`, or else "label".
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
