"""Reading lines and numbers from bytes, never past their end."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpmanifold._geometry.cells import as_integers

TRUNCATED = "The file is truncated, or a header claims more than it holds."


def without_byte_order_mark(data: bytes) -> bytes:
    """The bytes without a byte-order mark, and UTF-16 or UTF-32 text as UTF-8."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    for zeros, others, encoding in ((data[1:64:2], data[0:64:2], "le"), (data[0:64:2], data[1:64:2], "be")):
        if len(data) >= 64 and not any(zeros) and all(others):
            return data.decode(f"utf-16-{encoding}").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def clean_text(data: bytes) -> bytes:
    """The text with plain line ends and spaces, and without the padding that some programs leave at its end."""
    return data.rstrip(b"\0\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\xc2\xa0", b" ")


def as_text(word: bytes) -> str:
    """The bytes as text, in UTF-8 or else in Latin-1."""
    try:
        return word.decode()
    except UnicodeDecodeError:
        return word.decode("latin-1")


def as_floats(words: Sequence[bytes]) -> np.ndarray:
    """The words as float64, also in the spellings of Fortran and of Microsoft's C library."""
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.fromiter(map(_odd_float, words), np.float64, len(words))


def _odd_float(word: bytes) -> float:
    text = word.lower()
    if b"nan" in text or b"#ind" in text or b"#inf" in text:  # As Microsoft's C library prints them.
        return np.nan
    try:
        return float(text.replace(b"d", b"e"))  # As Fortran does.
    except ValueError:
        hint = " Numbers need a decimal point, and spaces between them." if b"," in word else ""
        raise ValueError(f"Found {as_text(word[:40])!r} where a number should be.{hint}") from None


def as_count(word: Any) -> int:
    """The word as an integer that is 0 or more."""
    try:
        if int(word) >= 0:
            return int(word)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"Found {as_text(word[:40]) if isinstance(word, bytes) else word!r} where a count should be.")


def as_numbers(words: Sequence[bytes], dtype: Any) -> np.ndarray:
    """Numbers from text: integers as such, and floats with every digit that the text had."""
    values = as_floats(words)
    if np.dtype(dtype).kind == "f":
        return values
    if (np.abs(values) >= 2**53).any():
        with suppress(ValueError, OverflowError):
            return np.array([int(word) for word in words], np.uint64 if np.dtype(dtype).kind == "u" else np.int64)
    return as_integers(values)


def require_end(rest: bytes) -> None:
    """Refuse further binary records after the last that was announced. Padding or a note may follow it."""
    if re.search(rb"[^\0\t-\r\x1a -~]", rest):
        raise ValueError(f"There are {len(rest)} more bytes than the header announces. Correct its counts.")


class Stream:
    """A position `at` in a file's bytes, from which lines and numbers are read.

    Numbers are text until `order` is set to '<' or '>', and from then on binary in that byte order.
    """

    def __init__(self, data: bytes) -> None:
        self.data, self.at, self.order = data, 0, ""

    def line(self) -> bytes:
        """The rest of the line, without white space at its ends."""
        if self.at >= len(self.data):
            raise ValueError(TRUNCATED)
        end = self.data.find(b"\n", self.at)
        start, self.at = self.at, len(self.data) if end < 0 else end + 1
        return self.data[start : self.at].strip()

    def words(self) -> list[bytes]:
        """The words of the next line that is not blank, or none at the end of the file."""
        while self.at < len(self.data):
            if words := self.line().split():
                return words
        return []

    def match(self, pattern: bytes) -> re.Match[bytes] | None:
        """The match if the pattern comes next, after any white space and in any case. The stream moves past it."""
        if found := re.compile(rb"\s*+" + pattern, re.IGNORECASE).match(self.data, self.at):
            self.at = found.end()
        return found

    def take(self, size: int) -> bytes:
        """The next `size` bytes."""
        if not 0 <= size <= len(self.data) - self.at:
            raise ValueError(TRUNCATED)
        self.at += size
        return self.data[self.at - size : self.at]

    def numbers(self, count: int, dtype: str) -> np.ndarray:
        """The next `count` numbers of one dtype."""
        return self.table(count, (dtype, 1))[0][:, 0]

    def integers(self, *dtypes: str) -> list[int]:
        """The next integers, one of each dtype."""
        return [int(column[0, 0]) for column in self.table(1, *((dtype, 1) for dtype in dtypes))]

    def table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """An array (count, width) for each (dtype, width) column of the next `count` records."""
        if count < 0 or any(not 0 <= width < 2**24 for _, width in columns):
            raise ValueError("A header has an impossible count.")
        if self.order:
            record = np.dtype([("", self.order + dtype, (width,)) for dtype, width in columns])
            records = np.frombuffer(self.take(count * record.itemsize), record)
            return [records[name] for name in record.names or ()]
        ends = np.cumsum([width for _, width in columns]).tolist()
        words = np.array(self._tokens(count * ends[-1]), object).reshape(count, ends[-1])
        return [
            as_numbers(words[:, end - width : end].ravel().tolist(), dtype).reshape(count, width)
            for (dtype, width), end in zip(columns, ends, strict=True)
        ]

    def _tokens(self, count: int) -> list[bytes]:
        """The next `count` words. Only about as much text as they need is split."""
        if count > len(self.data) - self.at:
            raise ValueError(TRUNCATED)
        window = 24 * count + 64  # A float64 with all its digits takes about 24 characters.
        while True:
            chunk = self.data[self.at : self.at + window]
            words = chunk.split(None, count)
            if len(words) > count:
                self.at += len(chunk) - len(words.pop())
                return words
            if len(chunk) < window:
                if len(words) < count:
                    raise ValueError(TRUNCATED)
                self.at = len(self.data)
                return words
            window *= 2
