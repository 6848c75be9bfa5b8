"""A note on a fit: a warning with a stable code, which the fit keeps."""

import copy
from typing import Any

from gpmanifold._inputs import warn


class FitWarning(UserWarning):
    """Something that a user should know about a fit. It is raised as a warning, and kept in `Fit.notes`.

    Attributes:
        code: A stable name for the kind of trouble, such as `"not_converged"`. The manual lists them all.
        message: What happened, and what to do about it. Its wording may change.
        term: The name of the term that it is about, or None.
    """

    def __init__(self, message: str, *, code: str = "other", term: str | None = None) -> None:
        super().__init__(message)
        self.message, self.code, self.term = message, code, term or None

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, FitWarning) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.code, self.message, self.term))

    def __repr__(self) -> str:
        return f"FitWarning({self.message!r}, code={self.code!r}, term={self.term!r})"


def raise_notes(notes: list[FitWarning]) -> None:
    """Raise each note as a warning at the user's own line."""
    for note in notes:
        warn(copy.copy(note))  # type: ignore[arg-type]
