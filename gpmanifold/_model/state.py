"""The values of all of a model's parameters at one point of a search."""

import copy
from dataclasses import dataclass, field
from typing import Any

from gpmanifold._likelihoods.likelihood import Likelihood


@dataclass(eq=False)
class TermValues:
    """The values of one term's parameters.

    Attributes:
        numbers: Plain numbers by name. Every term has a `"variance"`.
        modules: torch modules by role, such as `"density"` and `"metric"`. Terms that share one hold the same object.
        loadings: By the index of a response, the factor with which that response sees the term. The first response
            that has the term sees it as it is, and has no entry.
    """

    numbers: dict[str, float] = field(default_factory=lambda: {"variance": 1.0})
    modules: dict[str, Any] = field(default_factory=dict)
    loadings: dict[int, float] = field(default_factory=dict)

    @property
    def variance(self) -> float:
        return self.numbers["variance"]


@dataclass(eq=False)
class State:
    """The values of each term, and each response's likelihood, which holds its own values."""

    terms: list[TermValues]
    likelihoods: list[Likelihood]

    def snapshot(self) -> "State":
        """A copy that later changes to this state do not reach. What was shared stays shared."""
        memo: dict = {}
        terms = [
            TermValues(dict(each.numbers), copy.deepcopy(each.modules, memo), dict(each.loadings))
            for each in self.terms
        ]
        return State(terms, [likelihood.frozen() for likelihood in self.likelihoods])
