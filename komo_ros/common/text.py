"""Reading files, and turning their bytes into text however they were saved."""

import codecs
import re
from pathlib import Path

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path) -> bytes:
    """Return the content of a regular file that is within the size limit."""
    try:
        if not path.is_file():
            raise InvalidInput(f"{path} is not a file" if path.exists() else f"{path} does not exist")
        sizes.require_at_most(path.stat().st_size, sizes.FILE_BYTES, f"bytes in {path}")
        return path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from None


def decode(data: bytes, source: str, declared: str = "utf-8") -> str:
    """Return text with plain line ends. Bytes that do not fit the encoding are kept for `require_decoded`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), declared)
    if encoding == declared and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape")
    except (LookupError, UnicodeError) as error:
        raise InvalidInput(f"{source} cannot be read as {encoding}: {error}") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def require_decoded(text: str, source: str) -> str:
    """Return `text`, or name the first line that holds a byte of an unknown encoding."""
    if not text.isascii() and (found := _UNDECODED.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise InvalidInput(f"{source}, line {line}: the encoding is unknown; save the file as UTF-8")
    return text
