"""Parsing XML that may be damaged."""

from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from gpmanifold._geometry.files.stream import label, tidy


def as_utf8(data: bytes) -> bytes:
    return label(tidy(data)).lstrip().encode()


def parse(data: bytes) -> Element:
    def refuse(*_: Any) -> NoReturn:  # They can expand without limit.
        raise ValueError("XML entities are not valid in a mesh file.")

    builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")
    parser.buffer_text, parser.EntityDeclHandler = True, refuse
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(as_utf8(data), True)
    except expat.ExpatError as error:
        raise ValueError(f"The XML is damaged or truncated ({error}).") from error
    return builder.close()
