"""Writing a file whole or not at all, and limiting what a compressed one expands to."""

import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gpmanifold import _limits


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))  # Through a link, the file is replaced and the link stays.
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:  # Name the user's file, not ours.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


class Allowance:
    """The bytes that a compressed file of `size` bytes may still expand to, which start at `least` or more.

    A reader spends from it as it goes, so that a small file cannot fill the memory.
    """

    def __init__(self, size: int, least: int) -> None:
        self.left = self._limit = max(least, _limits.EXPANSION * size)

    def spend(self, count: int) -> None:
        """Count these bytes, and raise a ValueError once they pass the limit."""
        self.left -= count
        if self.left < 0:
            raise ValueError(
                f"It expands past the limit of {self._limit / 2**20:,.0f} MiB for a file of its size. "
                "If you trust it, store it without compression."
            )


def require_modest_archive(archive: zipfile.ZipFile) -> None:
    """Raise a ValueError if the archive would expand past the limit. Call it before any member is read.

    The sizes that the archive lists can be trusted only for stored and deflated members, which zipfile holds to them.
    """
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("It is compressed by another method than deflate. Pack it again with plain zip.")
    Allowance(archive.start_dir, _limits.EXPANDED_FIT_BYTES).spend(sum(member.file_size for member in members))
