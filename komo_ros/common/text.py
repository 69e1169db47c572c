"""Reading text, XML, YAML 1.2 and JSON of bounded size, in whatever encoding and with whatever line ends.

The XML parser never reads anything outside the document, such as an external entity.

In YAML, a number may carry one of xacro's unit tags, as in `!degrees 90`. Tabs may indent where their width cannot
change the meaning. Whatever would have to be guessed, such as the value of a repeated key, is refused.
"""

import ast
import codecs
import contextlib
import json
import math
import operator
import re
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar, Literal
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
import yaml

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

_UNITS = {
    "!radians": 1.0,
    "!degrees": math.pi / 180,
    "!meters": 1.0,
    "!millimeters": 0.001,
    "!foot": 0.3048,
    "!inches": 0.0254,
}
_LONGEST_EXPRESSION = 200  # characters
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}

# What a key that is given twice means. It is refused, as YAML asks; or, as in the files of ROS and MoveIt, two mappings
# are merged, and two other values must be equal, or else the last one counts.
RepeatedKeys = Literal["refused", "equal", "last"]

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAB_INDENT = re.compile(r"^ *\t[ \t]*", re.MULTILINE)
_SPACE_INDENT = re.compile(r"^\t* +[^\s#]", re.MULTILINE)
_JSON_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')
_ODD_SPACE = "[\u00a0\u2000-\u200a\u202f\u3000]"
# An odd space within quotes or between two words is part of a name. Any other stands for a plain one.
_SPACING = re.compile(
    rf"""("(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|(?<=\w){_ODD_SPACE}+(?=\w))|(![a-z]+)?{_ODD_SPACE}""",
)
_COMMENT = re.compile(r"(?<!\S)#.*")
_UNKNOWN = "\U0010fffd"  # a private character, in place of a byte of an unknown encoding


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


def floats_in(text: str) -> list[float]:
    """Return the numbers that a text consists of, or none if any word is no number."""
    try:
        return list(map(float, text.split()))
    except ValueError:
        return []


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


def _evaluate(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id="pi") | ast.Attribute(value=ast.Name(id="math"), attr="pi"):
            return math.pi
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_evaluate(node.operand))
        case ast.BinOp():
            return _OPERATORS[type(node.op)](_evaluate(node.left), _evaluate(node.right))
    raise ValueError


def _quantity(_: object, node: yaml.Node) -> float:
    """Return a tagged number in radians or metres. It may be arithmetic on numbers and `pi`; no code is run."""
    if isinstance(node, yaml.ScalarNode) and len(node.value) <= _LONGEST_EXPRESSION:
        with contextlib.suppress(ValueError):
            return _UNITS[node.tag] * float(node.value)
        with contextlib.suppress(ValueError, SyntaxError, KeyError, ArithmeticError):
            return _UNITS[node.tag] * _evaluate(ast.parse(node.value.strip(), mode="eval").body)
    raise yaml.MarkedYAMLError(
        problem=f"{node.tag} must be followed by one number, or by + - * / on numbers and pi",
        problem_mark=node.start_mark,
    )


class _Loader(_SafeLoader):
    """YAML 1.2's scalars: `1e-3` is a number, `010` is ten, and `no` or `1:30` are text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def __init__(self, text: str, repeated: RepeatedKeys = "refused") -> None:
        super().__init__(text)
        self._repeated = repeated

    def _joined(self, key: yaml.Node, first: yaml.Node, second: yaml.Node) -> yaml.Node:
        if self._repeated != "refused":
            if isinstance(first, yaml.MappingNode) and isinstance(second, yaml.MappingNode):
                return yaml.MappingNode(first.tag, first.value + second.value)
            if self._repeated == "last" or self.construct_object(first, True) == self.construct_object(second, True):
                return second
        raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not getattr(node, "checked", False):
            pairs: dict[object, tuple[yaml.Node, yaml.Node]] = {}
            for key, value in node.value:
                name = key.value if isinstance(key, yaml.ScalarNode) else key
                pairs[name] = key, self._joined(key, pairs[name][1], value) if name in pairs else value
            node.value, vars(node)["checked"] = list(pairs.values()), True
        super().flatten_mapping(node)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))
for _tag in _UNITS:
    _Loader.add_constructor(_tag, _quantity)


def _check_yaml_size(text: str) -> None:
    """Measure nesting and what aliases expand to, from the parser's events, before anything is built."""
    total = 0
    open_nodes: list[tuple[str | None, int]] = []
    anchored: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise yaml.MarkedYAMLError(problem="an alias refers to itself", problem_mark=event.start_mark)  # type: ignore[arg-type]
            total += anchored.get(event.anchor, 1)
            sizes.require_at_most(total, sizes.EXPANDED_NODES, "values once aliases are expanded")
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
            sizes.require_at_most(len(open_nodes), sizes.NESTING, "levels of nesting")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            total += 1
            anchored[anchor] = total - before
        else:
            total += 1


def _load_yaml(text: str, repeated: RepeatedKeys) -> Any:
    _check_yaml_size(text)
    return _Loader(text, repeated).get_single_data()


def _parse_yaml(text: str, repeated: RepeatedKeys) -> Any:
    """Tabs may indent, which YAML forbids, if their width makes no difference to the value."""
    try:
        return _load_yaml(text, repeated)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        if not _TAB_INDENT.match(text.split("\n", line + 1)[: line + 1][-1]):
            raise
        mark = error.problem_mark
    readings: list[object] = []
    for width in (2, 8):
        try:
            spaced = _TAB_INDENT.sub(lambda tabs: tabs[0].replace("\t", " " * width), text)  # noqa: B023 - used at once
            readings.append(_load_yaml(spaced, repeated))
        except yaml.MarkedYAMLError as error:
            readings.append(error)
    narrow, wide = readings
    if isinstance(narrow, yaml.MarkedYAMLError) and not _SPACE_INDENT.search(text):
        raise narrow
    if isinstance(narrow, yaml.MarkedYAMLError) or narrow != wide:
        problem = "tabs and spaces both indent, and the meaning depends on a tab's width; indent with spaces"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
    return narrow


def _parse_json(text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(result := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InvalidInput(f"'{key}' is given twice in one mapping")
        return result

    characters = np.frombuffer(_JSON_STRING.sub("", text).encode(), np.uint8) | 0x20  # turns [ ] into { }
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]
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
        return _parse_yaml(text, repeated)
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
