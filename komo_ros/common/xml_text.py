"""XML as it is saved in practice. Nothing outside the document is ever read."""

import re
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import decode, require_decoded

_ENCODING = re.compile(rb"""<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.:-]+)""")
_COMMENT_OR_DECLARATION = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s.*?(?:\?>|\Z)", re.DOTALL)


def without_comments(text: str) -> str:
    """Return a text with only the line ends of its declaration and comments."""
    return _COMMENT_OR_DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text.lstrip("\ufeff"))


def xml_text(content: bytes | str, source: str) -> str:
    """Return a document without its declaration and comments. Line numbers stay as they were."""
    sizes.require_at_most(len(content), sizes.FILE_BYTES, f"bytes in {source}")
    if isinstance(content, bytes):
        found = _ENCODING.search(content[:4096])
        declared = found[1].decode().lower() if found else "utf-8"
        # A declaration that could be read as single bytes is wrong to claim a wide encoding.
        content = decode(content, source, "utf-8" if re.match(r"utf-?(16|32)|ucs", declared) else declared)
    return require_decoded(without_comments(content), source)


def parse_xml(text: str, source: str) -> Element:
    """Return the root of a text from `xml_text`. Prefixes stay part of names, so they need not be declared."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = expanded = entities = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        sizes.require_at_most(depth, sizes.NESTING, "levels of nesting")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def entity(name: str, is_parameter: bool, value: str | None, *_: Any) -> None:
        nonlocal expanded, entities
        if value is None or is_parameter or "&" in value:
            raise InvalidInput(f"the entity '{name}' is external or refers to another, and is not expanded")
        entities += 1
        sizes.require_at_most(entities, sizes.XML_ENTITIES, "entities")
        expanded += len(value) * text.count(f"&{name};")
        sizes.require_at_most(expanded, sizes.FILE_BYTES, "characters once entities are expanded")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InvalidInput(f"{source}, line {error.lineno}: {expat.ErrorString(error.code)}") from None
    except InvalidInput as error:
        raise InvalidInput(f"{source}, line {parser.CurrentLineNumber}: {error}") from None
    return builder.close()
