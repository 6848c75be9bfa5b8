"""Runs the code of guides, and renews the blocks that show what it prints. See `make outputs`.

A block of output is renewed only where the page already has one, straight after its code.
"""

import argparse
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch

_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```\{\.text \.output\}\n.*?```\n)?", re.DOTALL)


def renewed(page: str) -> str:
    """The page with fresh outputs. Its examples run in order, and none after the last one that shows its output."""
    names: dict = {}
    last_shown = max((match.start() for match in _EXAMPLE.finditer(page) if match[3]), default=-1)
    torch.manual_seed(0)

    def with_output(match: re.Match) -> str:
        if match.start() > last_shown:
            return match[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}")
            exec(match[2], names)
        lines = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        return f"{match[1]}\n```{{.text .output}}\n{lines}\n```\n" if match[3] else match[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _EXAMPLE.sub(with_output, page)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda path: Path(path).resolve())
    plt.switch_backend("agg")
    for path in parser.parse_args().pages:
        path.write_text(renewed(path.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
