"""Parsing XML that may be damaged."""

from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from gpmanifold._geometry.files.stream import as_text, clean_text


def as_utf8(data: bytes) -> bytes:
    """The text in UTF-8, whether it was that or Latin-1, without leading white space."""
    return as_text(clean_text(data)).lstrip().encode()


def parse(data: bytes) -> Element:
    """The root element. Damaged XML, and XML that declares entities, raise a ValueError."""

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
