"""The kinds of term that `fit` takes, by the name under which a file holds each."""

from gpmanifold._model.terms.field import Term
from gpmanifold._model.terms.groups import Groups
from gpmanifold._model.terms.kind import TermKind
from gpmanifold._model.terms.smooth import Smooth

KINDS: dict[str, type[TermKind]] = {
    "field": Term,
    "groups": Groups,
    "smooth": Smooth,
}
