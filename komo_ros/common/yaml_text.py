"""YAML 1.2, of bounded size, with units and with tabs where their meaning is plain."""

import re
from typing import Any, ClassVar, Literal

import yaml

from komo_ros.common import sizes
from komo_ros.common.yaml_units import FACTORS, construct_quantity

# What a key that is given twice means. It is refused, as YAML asks; or, as in the files of ROS and MoveIt, two mappings
# are merged, and two other values must be equal, or else the last one counts.
RepeatedKeys = Literal["refused", "equal", "last"]

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAB_INDENT = re.compile(r"^ *\t[ \t]*", re.MULTILINE)
_SPACE_INDENT = re.compile(r"^\t* +[^\s#]", re.MULTILINE)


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
for _tag in FACTORS:
    _Loader.add_constructor(_tag, construct_quantity)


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


def parse_yaml(text: str, repeated: RepeatedKeys) -> Any:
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
