"""YAML and JSON as people type them, with nothing lost or guessed."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import UNDECODED, decode, read_bytes, require_decoded
from komo_ros.common.yaml_text import RepeatedKeys, parse_yaml

_JSON_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')
_ODD_SPACE = "[\u00a0\u2000-\u200a\u202f\u3000]"
# An odd space within quotes or between two words is part of a name. Any other stands for a plain one.
_SPACING = re.compile(
    rf"""("(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|(?<=\w){_ODD_SPACE}+(?=\w))|(![a-z]+)?{_ODD_SPACE}""",
)
_COMMENT = re.compile(r"(?<!\S)#.*")
_UNKNOWN = "\U0010fffd"  # a private character, in place of a byte of an unknown encoding


def _parse_json(text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InvalidInput(f"'{key}' is given twice in one mapping")
            result[key] = value
        return result

    marks = np.frombuffer(_JSON_STRING.sub("", text).encode(), np.uint8) | 0x20  # turns [ ] into { }
    brackets = marks[(marks == ord("{")) | (marks == ord("}"))]
    depth = np.cumsum(np.where(brackets == ord("{"), 1, -1)).max(initial=0)
    sizes.require_at_most(int(depth), sizes.NESTING, "levels of nesting")
    return json.loads(text, object_pairs_hook=without_repeats)


def parse_document(text: str, source: str, *, only_json: bool = False, repeated: RepeatedKeys = "refused") -> Any:
    """Return the value of a YAML or JSON text. Errors start with `source`."""
    if not text.isascii() and re.search(_ODD_SPACE, text):
        text = _SPACING.sub(lambda found: found[1] or f"{found[2] or ''} ", text)
    try:
        if only_json or text.lstrip().startswith(('{"', "{\n")):
            try:
                return _parse_json(text)
            except json.JSONDecodeError:
                if only_json:
                    raise
        return parse_yaml(text, repeated)
    except json.JSONDecodeError as error:
        raise InvalidInput(f"{source}, line {error.lineno}: {error.msg}") from None
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InvalidInput(f"{source}{where}: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InvalidInput(f"{source}: {error}") from None


def _holds_unknown(document: object) -> bool:
    waiting, seen = [document], set()
    while waiting:
        if id(value := waiting.pop()) not in seen:  # an alias is followed once
            seen.add(id(value))
            if isinstance(value, str) and _UNKNOWN in value:
                return True
            if isinstance(value, dict | list | tuple | set):
                waiting += [*value, *value.values()] if isinstance(value, dict) else value
    return False


def read_document(path: Path, repeated: RepeatedKeys = "refused") -> Any:
    """Return the value of a YAML or JSON file. Its comments may be in any code page."""
    source = str(path)
    text = decode(read_bytes(path), source)
    marked, unknown_bytes = (text, 0) if text.isascii() else UNDECODED.subn(_UNKNOWN, text)
    document = parse_document(marked, source, only_json=path.suffix.lower() == ".json", repeated=repeated)
    if unknown_bytes and _holds_unknown(document):
        require_decoded(_COMMENT.sub("", text), source)
        require_decoded(text, source)
    return document
