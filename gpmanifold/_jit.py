"""The one way in which this package compiles a function with numba.

numba renews the machine code on disk when the function's own file changes, but not when a constant, an intrinsic or a
callee in another file does. It files the code under the function's name. So the name gets a digest of the source of all
that the file imports, and any change there makes a new name.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^\s*(?:from (gpmanifold[\w.]*) import (\([^)]*|.*)|import (gpmanifold[\w.]*))", re.MULTILINE)


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles on first use, releases the GIL, and keeps the machine code on disk where it can."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **options}

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the installation nor the home directory is writable.
            return numba.njit(**options)(function)

    return decorate


# A kernel allocates nothing, so it can do without reference counts, which threads would contend for.
kernel = jit(_nrt=False, error_model="numpy")
subroutine = jit(_nrt=False, error_model="numpy", no_cpython_wrapper=True)  # Only compiled code may call it.


@cache
def _digest(module: str) -> str:
    """A hash of the source of a module, and of all in this package that it imports, however indirectly."""
    modules = [module]
    for name in modules:
        for parent, members, plain in _IMPORT.findall(_source(name) or ""):
            found = [f"{parent}.{member}" for member in re.findall(r"\w+", members)]
            found = [child if _source(child) is not None else parent for child in found] or [plain]
            modules += [other for other in dict.fromkeys(found) if other not in modules]
    return hashlib.sha256("".join(_source(name) or "" for name in modules).encode()).hexdigest()[:10]


@cache
def _source(module: str) -> str | None:
    """The text of a module's file, or None. A frozen or zipped program has none, and numba watches its archive."""
    path = _ROOT.joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        if file.is_file():
            return file.read_text(encoding="utf-8")
    return None
