"""The responses of a model as users state them."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpmanifold._likelihoods.choice import positive_part

HURDLE_PARTS = ("presence", "positive")


class Hurdle:
    """A likelihood for amounts that are often 0, which `fit` takes as its `likelihood`.

    It has two parts. The `presence` part is a logistic model of whether y is above 0, and the `positive` part is a
    model of y where it is. Each part is a response with its own coefficients. `exposure`, `offset` and `censored` apply
    only to the positive part.

    Args:
        positive: The likelihood of the positive values: `"gamma"`, `"lognormal"` or `"beta"`; or `"poisson"` or
            `"negative_binomial"`, which are truncated to exclude 0.
        terms: The names of each part's terms, as `{"presence": [...], "positive": [...]}`. A term that both parts list
            is shared, and the positive part sees it times a loading. By default, each part has its own independent copy
            of every term.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> site = np.repeat(np.arange(10), 20)
        >>> effect = rng.normal(size=10)[site]
        >>> is_present = rng.logistic(size=200) < effect
        >>> table = {"site": site, "catch": is_present * rng.gamma(4, np.exp(effect) / 4)}
        >>> fit = gm.fit({"site": gm.Groups("site")}, table, "catch", likelihood=gm.Hurdle("gamma"))
        >>> fit.coefficient_names
        ['presence.intercept', 'positive.intercept']
        >>> fit.predict({"site": [0, 1]}, scale="response")
        Prediction(at 2 points)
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
    """One of several responses in a model. `fit` takes a dict of these, by name, as its `y`.

    NaN in a response's column means that the row does not observe that response, so tables from different surveys can
    be stacked. A row needs values only in the columns that its own responses use.

    Args:
        y: The name of the column of observations, or its values (m,).
        likelihood: The likelihood of this response. It and the options down to `known_noise` are as in `fit`.
        link: The link function, for a binomial.
        covariates: The columns of this response's trend.
        intercept: Whether that trend has an intercept.
        offset: A known value for each row, which is added to the linear predictor.
        exposure: A known factor for each row, which multiplies the mean.
        trials: The number of trials in each row, for a binomial.
        weights: A factor for each row's log density.
        censored: For each row −1, 0 or 1, which says that the true value is at most, exactly or at least `y`.
        known_noise: A known variance of Gaussian noise: one number, or one for each row.
        terms: The names of the terms in this response's linear predictor, by default all. The first response that has a
            term sees it unscaled. Each later response sees it times a loading, which is estimated.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> site = np.repeat(np.arange(10), 10)
        >>> effect, errors = rng.normal(size=10)[site], rng.normal(0, 0.2, (2, 100))
        >>> table = {"site": site, "a": effect + errors[0], "b": 2 * effect + errors[1]}
        >>> fit = gm.fit({"site": gm.Groups("site")}, table, {"a": gm.Response("a"), "b": gm.Response("b")})
        >>> round(fit.loading)
        2
        >>> fit.predict({"site": [0, 1]}, response="b")
        Prediction(at 2 points)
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
