"""The responses of a model as users state them."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpmanifold._likelihoods.choice import positive_part

HURDLE_PARTS = ("presence", "positive")


class Hurdle:
    """A likelihood for amounts that are often 0: a model of `presence` (logit), and one of the `positive` values.

    These are two responses, each with its own coefficients. `exposure`, `offset` and `censored` go to the positive one.

    Args:
        positive: `"gamma"`, `"lognormal"` or `"beta"`; or `"poisson"` or `"negative_binomial"`, truncated at 0.
        terms: By default, each part has its own copy of every term. With `{"presence": [...], "positive": [...]}`,
            nothing is copied: each part has the terms listed, and one that both list has a loading.
    """

    def __init__(self, positive: str, *, terms: Mapping[str, Sequence[str]] | None = None) -> None:
        positive_part(positive)
        if terms is not None and (not isinstance(terms, Mapping) or set(terms) != set(HURDLE_PARTS)):
            raise ValueError(
                f'A hurdle\'s `terms` must be a dict, {{"presence": [...], "positive": [...]}}, not {terms!r}.'
            )
        self.positive = positive
        self.terms = None if terms is None else {part: _names(terms[part]) for part in HURDLE_PARTS}

    def __repr__(self) -> str:
        return f"Hurdle({self.positive!r}{'' if self.terms is None else f', terms={self.terms!r}'})"


class Response:
    """One of several responses in a model for `fit`, which takes a dict of these as its `y`.

    NaN in its column means that a row does not observe it, so tables from different surveys can be stacked. A row
    needs only the columns of the responses that it observes.

    Args:
        y: The column, or its values.
        terms: The names of the terms that it has; by default all. The first response that has a term sees it as it is,
            and each later one sees it times a `loading`, which is estimated.
        likelihood: This and the other options are those of `fit`, for this response alone.
    """

    def __init__(
        self,
        y: Any,
        *,
        likelihood: Any = "gaussian",
        link: str | None = None,
        covariates: Any = None,
        intercept: bool = True,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        weights: Any = None,
        censored: Any = None,
        known_noise: Any = None,
        terms: Sequence[str] | None = None,
    ) -> None:
        self.y, self.likelihood, self.link = y, likelihood, link
        self.covariates, self.intercept = covariates, bool(intercept)
        self.offset, self.exposure, self.trials = offset, exposure, trials
        self.weights, self.censored, self.known_noise = weights, censored, known_noise
        self.terms = None if terms is None else _names(terms)

    def __repr__(self) -> str:
        y = repr(self.y) if isinstance(self.y, str) else "values"
        return f"Response({y}, likelihood={self.likelihood!r}{'' if self.terms is None else f', terms={self.terms!r}'})"


def _names(terms: Any) -> list[str]:
    names = [terms] if isinstance(terms, str) else terms
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`terms` must be a list of the names of terms, not {terms!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"`terms` names a term twice: {names}.")
    return list(names)
