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
UNDECODED = re.compile("[\udc80-\udcff]")  # what `decode` makes of a byte that does not fit the encoding
_LFS_POINTER = re.compile(r"\s*version https://git-lfs\.github\.com/spec/")
_WEB_PAGE = re.compile(r"\s*<(!doctype html|html[\s>])", re.IGNORECASE)


def read_bytes(path: Path) -> bytes:
    """Return the content of a regular file that is within the size limit, and is no stand-in for another."""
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
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), declared)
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
