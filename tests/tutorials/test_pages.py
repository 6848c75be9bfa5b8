import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted((ROOT / "tutorials").glob("*.py"))
builder = runpy.run_path(str(ROOT / "scripts" / "tutorial_page.py"))
PAGES = builder["PAGES"]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_page_has_the_code_and_prose_of_its_script(script):
    remedy = f"Run `make tutorials TUTORIALS=tutorials/{script.name}`."
    results, page = builder["recorded"](script), (PAGES / f"{script.stem}.md").read_text(encoding="utf-8")
    assert list(results) == [text for code, text in builder["cells"](script) if code], remedy
    assert page == builder["render"](script, results), remedy
    assert page.count("](images/") == page.count(".savefig(")
    for listing in ("mkdocs.yml", "docs/tutorials.md"):
        assert f"tutorials/{script.stem}.md" in (ROOT / listing).read_text(encoding="utf-8")


def test_every_page_and_picture_is_used_and_they_are_small():
    assert {page.stem for page in PAGES.glob("*.md")} == {script.stem for script in SCRIPTS}
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES.glob("*.md"))
    assert set(re.findall(r"\]\(images/(.*)\)", text)) == {picture.name for picture in PAGES.glob("images/*")}
    assert sum(path.stat().st_size for path in PAGES.rglob("*")) < 3e6
