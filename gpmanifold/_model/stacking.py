"""The rows of several responses, one after the other, as the single problem that the routes solve.

A row is empty in the sites of each term that its response lacks, and is scaled by the response's loading in the others.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._latent.latent import Unseen
from gpmanifold._latent.stack import Stack, StackSites, placed
from gpmanifold._likelihoods.log_likelihood import LogLikelihood
from gpmanifold._model.rows import Rows
from gpmanifold._model.state import State, TermValues
from gpmanifold._model.terms.bound import BoundTerm, concatenate, nowhere, scale_rows
from gpmanifold._model.terms.kind import Placement


class Stacking:
    """Stacks `parts`, each of which is the index of a response and some rows of it.

    Attributes:
        spans: Where each part lies among the stacked rows.
    """

    def __init__(self, terms: Sequence[BoundTerm], parts: Sequence[tuple[int, Rows]]) -> None:
        self._terms, self._parts = terms, parts
        ends = list(accumulate((len(rows) for _, rows in parts), initial=0))
        self.count, self.spans = ends[-1], [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def placements(self) -> dict[int, tuple[np.ndarray, Placement]]:
        """For each term that any part has: the stacked rows that see it, and their placement."""
        found = {}
        for term in range(len(self._terms)):
            having = [
                (span, rows) for span, (_, rows) in zip(self.spans, self._parts, strict=True) if term in rows.placements
            ]
            if having:
                numbers = np.concatenate([np.arange(span.start, span.stop) for span, _ in having])
                found[term] = numbers, concatenate([rows.placements[term] for _, rows in having])
        return found

    def loadings(self, values: TermValues) -> np.ndarray | None:
        """The factor with which each row sees a term that has these values, or None if all see it as it is."""
        if not any(response in values.loadings for response, _ in self._parts):
            return None
        return np.concatenate(
            [np.full(len(rows), values.loadings.get(response, 1.0)) for response, rows in self._parts]
        )

    @cached_property
    def sites(self) -> StackSites:
        """The sites of fitted rows, without their loadings."""
        pairs = (self.placements[term] for term in range(len(self._terms)))
        return StackSites(
            [
                placed(term.sites(placement), rows, self.count)
                for term, (rows, placement) in zip(self._terms, pairs, strict=True)
            ]
        )

    def sites_at(self, state: State) -> StackSites:
        """The same with the loadings of this state."""
        return self.sites.with_row_scales([self.loadings(values) for values in state.terms])

    def targets(self, state: State, prior: Stack) -> tuple[StackSites, list[Unseen]]:
        """The sites of any rows on the fitted terms, and the parts of those rows that the fitted terms lack."""
        parts, unseen = [], []
        for index, (term, values, latent) in enumerate(zip(self._terms, state.terms, prior.terms, strict=True)):
            if index not in self.placements:
                parts.append(nowhere(self.count, latent))
                continue
            (rows, placement), loadings = self.placements[index], self.loadings(values)
            sites, rest = term.targets(placement, values, latent)
            parts.append(scale_rows(placed(sites, rows, self.count), loadings))
            if rest is not None:
                unseen.append(Unseen(rest.term, scale_rows(placed(rest.sites, rows, self.count), loadings)))
        return StackSites(parts), unseen


class StackedLogLikelihood(NamedTuple):
    """The `LogLikelihood`s of stacked responses as one. Each method is that of `LogLikelihood`."""

    parts: Sequence[LogLikelihood]

    def _split(self, *columns: Tensor) -> zip:
        counts = [len(part.observations.y) for part in self.parts]
        return zip(self.parts, *(column.split(counts, -1) for column in columns), strict=True)

    def at(self, mask: Tensor) -> "StackedLogLikelihood":
        """The same for the rows in a mask."""
        return StackedLogLikelihood([part.at(rows) for part, rows in self._split(mask)])

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self.parts)

    @property
    def gaussian_noise(self) -> Tensor:
        return _join([part.gaussian_noise for part in self.parts])

    def mean_by_response(self, values: Tensor) -> Tensor:
        """For each row, the mean of the values over its own response. Responses may have unlike units."""
        return _join([own.mean().expand(len(own)) for _, own in self._split(values)])

    def kernel(self, eta: Tensor) -> Tensor:
        return _join([part.kernel(own) for part, own in self._split(eta)])

    def log_density(self, eta: Tensor) -> Tensor:
        return _join([part.log_density(own) for part, own in self._split(eta)])

    def information(self, eta: Tensor) -> Tensor:
        return _join([part.information(own) for part, own in self._split(eta)])

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, second, third = map(_join, zip(*(part.derivatives(own) for part, own in self._split(eta)), strict=True))
        return first, second, third


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)
