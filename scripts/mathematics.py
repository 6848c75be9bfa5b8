"""A hook for MkDocs that typesets the manual's LaTeX as MathML, which browsers show without scripts or a network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# How the Markdown extension `arithmatex` marks $...$ and $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(match: re.Match) -> str:
    formula = convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")
    return formula if match[1] == "span" else f'<div class="formula">{formula}</div>'


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_typeset, content)
