"""Reading text and XML files, in whatever encoding and with whatever line ends they were saved.

The XML parser never reads anything outside the document, such as an external entity.
"""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
UNDECODED = re.compile("[\udc80-\udcff]")  # what `decode` makes of a byte that does not fit the encoding
_LFS_POINTER = re.compile(r"\s*version https://git-lfs\.github\.com/spec/")
_WEB_PAGE = re.compile(r"\s*<(!doctype html|html[\s>])", re.IGNORECASE)
_ENCODING = re.compile(rb"""<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.:-]+)""")
_COMMENT_OR_DECLARATION = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s.*?(?:\?>|\Z)", re.DOTALL)


def read_bytes(path: Path) -> bytes:
    """Return the content of a regular file within the size limit. A Git LFS pointer or a web page is refused."""
    try:
        if not path.is_file():
            raise InvalidInput(f"{path} is not a file" if path.exists() else f"{path} does not exist")
        sizes.require_at_most(path.stat().st_size, sizes.FILE_BYTES, f"bytes in {path}")
        data = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from None
    start = data[:400].replace(b"\0", b"").decode("ascii", "ignore")  # whatever the encoding
    if _LFS_POINTER.match(start):
        raise InvalidInput(f"{path} is a Git LFS pointer, and not the file itself; run 'git lfs pull' in its clone")
    if _WEB_PAGE.match(start):
        raise InvalidInput(f"{path} is a web page, and not the file itself; download the raw file")
    return data


def decode(data: bytes, source: str, declared: str = "utf-8") -> str:
    """Return text with plain line ends. Bytes that do not fit the encoding are kept for `require_decoded`."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), declared)
    if encoding == declared and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape")
    except (LookupError, UnicodeError) as error:
        raise InvalidInput(f"{source} cannot be read as {encoding}: {error}") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain_lines(data: bytes, source: str) -> list[str]:
    """Return the lines that are not blank, with single spaces between their words."""
    return [" ".join(words) for line in decode(data, source).split("\n") if (words := line.split())]


def require_decoded(text: str, source: str) -> str:
    """Return `text`, or name the first line that holds a byte of an unknown encoding."""
    if not text.isascii() and (found := UNDECODED.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise InvalidInput(f"{source}, line {line}: the encoding is unknown; save the file as UTF-8")
    return text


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
