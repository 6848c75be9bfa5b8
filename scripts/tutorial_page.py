"""Builds a tutorial's page in docs/tutorials, with what each cell printed, warned and saved. See `make tutorials`."""

import argparse
import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

PAGES = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
RESULT = r"```python\n(.*?)\n```\n((?:\n```\{\.text \.output\}\n.*?\n```\n|\n!\[[^\n]*\n)*)"


def cells(script: Path) -> Iterator[tuple[bool, str]]:
    """Whether each cell is code, and its text."""
    parts = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.MULTILINE)
    for kind, text in zip(parts[1::2], parts[2::2], strict=True):
        yield not kind, (re.sub(r"^# ?", "", text, flags=re.MULTILINE) if kind else text).strip()


def render(script: Path, results: dict[str, str]) -> str:
    """The page, given the Markdown that follows each cell of code."""
    blocks = [f"```python\n{text}\n```\n{results[text]}" if code else f"{text}\n" for code, text in cells(script)]
    return "\n".join([f"<!-- Built from tutorials/{script.name} by `make tutorials`. -->\n", *blocks])


def recorded(script: Path) -> dict[str, str]:
    """The results on the page as it stands."""
    return dict(re.findall(RESULT, (PAGES / f"{script.stem}.md").read_text(encoding="utf-8"), re.DOTALL))


def run(script: Path) -> dict[str, str]:
    """The results of a full run. A cell saves one figure at most, which its panels' titles describe."""
    os.environ.pop("GPMANIFOLD_QUICK", None)
    plt.switch_backend("agg")
    names, results = {"__name__": "__main__"}, {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for text in (text for code, text in cells(script) if code):
            with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: print(f"Warning: {message}")
                exec(text, names)
            lines = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
            print(lines, end="\n" if lines else "", flush=True)
            results[text] = f"\n```{{.text .output}}\n{lines}\n```\n" if lines else ""
            for picture in Path("output").glob("*.png"):
                small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
                small.save(PAGES / "images" / picture.name, optimize=True)
                picture.unlink()
                titles = "; ".join(ax.get_title() for ax in plt.gcf().axes if ax.get_title())
                results[text] += f"\n![{titles or picture.stem.replace('_', ' ')}](images/{picture.name})\n"
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", type=lambda path: Path(path).resolve())
    parser.add_argument("--prose", action="store_true", help="keep the page's results, if only the prose has changed")
    script, prose = vars(parser.parse_args()).values()
    page = render(script, recorded(script) if prose else run(script))
    (PAGES / f"{script.stem}.md").write_text(page, encoding="utf-8", newline="\n")
