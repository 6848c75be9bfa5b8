"""Which responses and terms a model has, from the arguments of `fit`. No table is read here."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpmanifold._likelihoods.choice import as_likelihood, positive_part
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.responses import HURDLE_PARTS, Hurdle, Response
from gpmanifold._model.state import State, TermValues
from gpmanifold._model.terms.bound import BoundTerm
from gpmanifold._model.terms.field import bare_term
from gpmanifold._model.terms.kind import TermKind
from gpmanifold._model.terms.listed import KINDS


class Part(NamedTuple):
    """One linear predictor with its likelihood: a response, or one part of a hurdle."""

    name: str
    options: Response
    likelihood: Likelihood
    terms: tuple[int, ...]


@dataclass
class Layout:
    """The terms that some part has, their first values, and the parts. `hurdles` and `is_bare` are as in `Data`."""

    is_bare: bool
    terms: list[BoundTerm] = field(default_factory=list)
    values: list[TermValues] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    hurdles: dict[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def state(self) -> State:
        return State(self.values, [part.likelihood for part in self.parts])

    def add_part(
        self, name: str, options: Response, likelihood: Likelihood, terms: list[BoundTerm], memo: dict
    ) -> None:
        """A term that an earlier part has is shared, with a loading. Others get copies of modules by way of `memo`."""
        indices = []
        for term in terms:
            if term in self.terms:
                self.values[self.terms.index(term)].loadings[len(self.parts)] = 0.0
            else:
                self.terms.append(term)
                self.values.append(term.values(memo))
            indices.append(self.terms.index(term))
        self.parts.append(Part(name, options, likelihood, tuple(indices)))


def lay_out(domain: Any, field_options: dict[str, Any], y: Any, options: dict[str, Any]) -> Layout:
    """`field_options` are those of a bare domain's field, and `options` those of a lone response."""
    given = _named_terms(domain)
    layout, memo = Layout(is_bare=given is None), {}  # type: ignore[var-annotated]
    if given is None:
        given = {"": bare_term(domain, **field_options)}
    elif field_options != {"density": None, "inputs": "coordinates", "max_distance": None}:
        raise ValueError("With terms, `density`, `inputs` and `max_distance` belong to each `Term`.")
    terms = {name: BoundTerm(name, name, kind) for name, kind in given.items()}
    for name, response in _named_responses(y, options).items():
        chosen = _chosen(terms, response.terms)
        if isinstance(response.likelihood, Hurdle):
            _add_hurdle(layout, name, response, {term.name: term for term in chosen}, memo)
        else:
            layout.add_part(name, response, as_likelihood(response.likelihood, response.link), chosen, memo)
    if unused := [name for name in terms if name not in {term.given_name for term in layout.terms}]:
        raise ValueError(f"No response has the terms {unused}. List them in some `terms`, or leave them out.")
    if both := [name for name in [*(part.name for part in layout.parts), *layout.hurdles] if name and name in terms]:
        raise ValueError(f"{both[0]!r} names both a response and a term. Rename one of them.")
    return layout


def _add_hurdle(layout: Layout, name: str, response: Response, terms: dict[str, BoundTerm], memo: dict) -> None:
    hurdle = response.likelihood
    for option in ("link", "trials", "known_noise"):
        if getattr(response, option) is not None:
            raise ValueError(f"A `Hurdle` takes no `{option}`. Leave it out, or write the two parts as two responses.")
    presence = copy.copy(response)
    presence.offset = presence.exposure = presence.censored = None
    layout.hurdles[name] = len(layout.parts), len(layout.parts) + 1
    likelihoods = as_likelihood("binomial"), positive_part(hurdle.positive)
    for part, options, likelihood in zip(HURDLE_PARTS, (presence, response), likelihoods, strict=True):
        whole_name = _joined(name, part)
        if hurdle.terms is None:
            copies = [BoundTerm(_joined(whole_name, term.name), term.name, term.kind) for term in terms.values()]
            layout.add_part(whole_name, options, likelihood, copies, {})
        else:
            layout.add_part(whole_name, options, likelihood, _chosen(terms, hurdle.terms[part]), memo)


def _joined(first: str, second: str) -> str:
    return ".".join(filter(None, (first, second)))


def _chosen(terms: dict[str, BoundTerm], names: list[str] | None) -> list[BoundTerm]:
    if unknown := [name for name in names or () if not name or name not in terms]:
        known = list(terms) if all(terms) else "unnamed. Give `domain` as a dict"
        raise ValueError(f"`terms` names {unknown}, but the terms are {known}.")
    return [term for name, term in terms.items() if names is None or name in names]


def _require_names(named: Mapping, what: str, argument: str) -> None:
    if not named:
        raise ValueError(f"`{argument}` has no {what}. Give at least one.")
    for name in named:
        if not (isinstance(name, str) and name and "." not in name):
            raise ValueError(f"The names of the {what} in `{argument}` must be text without a dot, not {name!r}.")


def _named_terms(domain: Any) -> dict[str, TermKind] | None:
    """None for a bare Mesh or Laplacian. A lone term has the empty name."""
    kinds = tuple(KINDS.values())
    if isinstance(domain, kinds):
        return {"": domain}
    if isinstance(domain, list | tuple) and any(isinstance(term, kinds) for term in domain):
        raise ValueError('Several terms need names: give `domain` as a dict, such as {"space": Term(...), ...}.')
    if not isinstance(domain, Mapping):
        return None
    _require_names(domain, "terms", "domain")
    for name, term in domain.items():
        if not isinstance(term, kinds):
            choices = " or ".join(kind.__name__ for kind in kinds)
            raise ValueError(f"`domain[{name!r}]` must be a {choices}, not a {type(term).__name__}.")
    return dict(domain)


def _named_responses(y: Any, options: dict[str, Any]) -> dict[str, Response]:
    """A lone response has the empty name."""
    if isinstance(y, list | tuple) and y and isinstance(y[0], Response):
        raise ValueError('Several responses need names: give `y` as a dict, such as {"catch": Response(...), ...}.')
    if not isinstance(y, Response | Mapping):
        return {"": Response(y, **options)}
    defaults = vars(Response(None))
    for option, value in options.items():
        if type(value) is not type(defaults[option]) or value != defaults[option]:
            raise ValueError(f"With `Response`s as `y`, `{option}` belongs to each of them.")
    if isinstance(y, Response):
        return {"": y}
    _require_names(y, "responses", "y")
    for name, response in y.items():
        if not isinstance(response, Response):
            raise ValueError(f"`y[{name!r}]` must be a Response, not a {type(response).__name__}.")
    return dict(y)
