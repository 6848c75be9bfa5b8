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
    """The bytes that a file of `size` bytes may still expand to."""

    def __init__(self, size: int, least: int) -> None:
        self.left = self._limit = max(least, _limits.EXPANSION * size)

    def spend(self, count: int) -> None:
        self.left -= count
        if self.left < 0:
            raise ValueError(
                f"It expands past the limit of {self._limit / 2**20:,.0f} MiB for a file of its size. "
                "If you trust it, store it without compression."
            )


def require_modest_archive(archive: zipfile.ZipFile) -> None:
    """Before any member is read. zipfile holds these two methods, and no others, to the sizes that it lists."""
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("It is compressed by another method than deflate. Pack it again with plain zip.")
    Allowance(archive.start_dir, _limits.EXPANDED_FIT_BYTES).spend(sum(member.file_size for member in members))
