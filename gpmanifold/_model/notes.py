"""A note on a fit: a warning with a stable code, which the fit keeps."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpmanifold._inputs import raise_warning, warning_collector


class FitWarning(UserWarning):
    """A note: something that you should know about a fit. It is raised as a warning, and kept in `Fit.notes`.

    Args:
        message: The text of the note.
        code: The name of the kind of note.
        term: The name of the term that the note is about.

    Attributes:
        code: A stable name for the kind of note, such as `"not_converged"`. The manual lists all the codes.
        message: What happened, and what to do about it. The wording may change between releases.
        term: The name of the term that the note is about, or None.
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
        raise_warning(copy.copy(note))


@contextmanager
def collecting(notes: list[FitWarning], default_code: str = "other") -> Iterator[None]:
    """Within the block, the library's warnings in this thread join `notes`, each once, and are not raised."""

    def collect(message: str, code: str | None) -> None:
        if all(note.message != message for note in notes):
            notes.append(FitWarning(message, code=code or default_code))

    token = warning_collector.set(collect)
    try:
        yield
    finally:
        warning_collector.reset(token)


@contextmanager
def raised_on_failure(notes: list[FitWarning]) -> Iterator[None]:
    """If the block fails, the notes so far are raised before its error, which they may well explain."""
    try:
        yield
    except Exception:
        raise_notes(notes)
        raise
