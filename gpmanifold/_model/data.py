"""The observations of a fit, checked and in float64: its terms, and the rows of each of its responses."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._latent.stack import StackSites
from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._likelihoods.log_likelihood import LogLikelihood
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.rows import Reader, Rows
from gpmanifold._model.stacking import StackedLogLikelihood, Stacking
from gpmanifold._model.state import State
from gpmanifold._model.terms.bound import BoundTerm
from gpmanifold._model.terms.kind import Placement
from gpmanifold._model.trend import Trend


@dataclass(frozen=True, eq=False)
class ResponseData:
    """One response: how it reads a table, and the rows that observe it.

    Attributes:
        name: The prefix of its parameters' and coefficients' names. It is empty for a lone response.
        table_rows: The mask of `rows` in the user's table. Fits of earlier releases lack it.
        y: One value for each of `rows`, as are `weights` and `censored` if they were given.
        used: The numbers of the rows that enter the likelihood, or None for all. The positive part of a hurdle keeps
            the rows of zeros too, since it has to predict and simulate them.
    """

    name: str
    reader: Reader
    trend: Trend
    rows: Rows
    table_rows: np.ndarray | None
    y: Tensor
    weights: Tensor | None = None
    censored: Tensor | None = None
    used: np.ndarray | None = None

    @property
    def prefix(self) -> str:
        return self.name and f"{self.name}."

    @cached_property
    def used_rows(self) -> Rows:
        return self.rows if self.used is None else self.rows.at(self.used)

    @cached_property
    def design(self) -> Tensor:
        """That of the used rows, whose columns are orthonormal."""
        return self.trend.design(self.used_rows.covariates)

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.at_used(self.y), self.used_rows.exposure, self.used_rows.trials)

    def at_used(self, column: Any) -> Any:
        """A column of all its rows, or None, at the used ones."""
        return column if column is None or self.used is None else column[self.used]

    def log_likelihood(self, likelihood: Likelihood) -> LogLikelihood:
        """That of the used rows."""
        known = self.used_rows.known_noise if likelihood.is_gaussian else None
        return LogLikelihood(
            likelihood, self.observations, self.at_used(self.weights), self.at_used(self.censored), known
        )


@dataclass(frozen=True, eq=False)
class Data:
    """The used rows of all responses are stacked, and so are their coefficients.

    Attributes:
        hurdles: By the name of each hurdle, the indices of its presence and its positive response.
        is_bare: Whether the domain was a bare Mesh or Laplacian, so that `x` is points and not a table.
        coordinates: The names of those points' columns, if they were a frame.
    """

    terms: tuple[BoundTerm, ...]
    responses: tuple[ResponseData, ...]
    hurdles: dict[str, tuple[int, int]]
    is_bare: bool = False
    coordinates: list[str] | None = None

    def __len__(self) -> int:
        return self.stacking.count

    @cached_property
    def stacking(self) -> Stacking:
        return Stacking(self.terms, [(index, each.used_rows) for index, each in enumerate(self.responses)])

    @property
    def sites(self) -> StackSites:
        """Without loadings: `stacking.sites_at` adds those."""
        return self.stacking.sites

    def placement(self, term: int) -> Placement:
        """That of all the used rows that see a term."""
        return self.stacking.placements[term][1]

    def responses_with(self, term: int) -> list[int]:
        """The responses that have a term. The first sees it as it is, and the others through loadings."""
        return [index for index, each in enumerate(self.responses) if term in each.reader.terms]

    @cached_property
    def y(self) -> Tensor:
        return torch.cat([each.observations.y for each in self.responses])

    @cached_property
    def offset(self) -> Tensor:
        return torch.cat([each.used_rows.offset for each in self.responses])

    @cached_property
    def design(self) -> Tensor:
        return _block_diagonal([each.design for each in self.responses])

    @cached_property
    def coefficient_spans(self) -> list[slice]:
        """Where each response's columns lie in the design."""
        ends = accumulate((each.trend.mixing.shape[1] for each in self.responses), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def to_natural(self) -> Tensor:
        """The matrix from coefficients on the design to the user's. A redundant covariate has a row of zeros."""
        return _block_diagonal([each.trend.to_natural for each in self.responses])

    @property
    def coefficient_names(self) -> list[str]:
        return [
            each.prefix + name
            for each in self.responses
            for name in ["intercept"] * each.trend.intercept + each.reader.coefficient_names(self.terms)
        ]

    def regress(self, values: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients of stacked values on the design, and the residuals."""
        pairs = zip(self.responses, self.stacking.spans, strict=True)
        coefficients, residuals = zip(
            *(each.trend.regress(each.design, values[span], ranks) for each, span in pairs), strict=True
        )
        return torch.cat(coefficients), torch.cat(residuals)

    def log_likelihood(self, state: State) -> StackedLogLikelihood:
        """That of the stacked rows as a function of their linear predictor, at the values of this state."""
        pairs = zip(self.responses, state.likelihoods, strict=True)
        return StackedLogLikelihood([each.log_likelihood(likelihood) for each, likelihood in pairs])

    def modules(self, state: State) -> dict[str, torch.nn.Module]:
        """The state's torch modules, by the keys of `Fit.modules`."""
        modules = {
            term.prefix + role: module
            for term, values in zip(self.terms, state.terms, strict=True)
            for role, module in values.modules.items()
        }
        pairs = zip(self.responses, state.likelihoods, strict=True)
        return modules | {f"{each.prefix}likelihood": own.module for each, own in pairs if own.module is not None}


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.block_diag(*blocks)
