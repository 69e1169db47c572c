"""Expanding xacro, with or without ROS."""

import re
import shlex
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

from komo_ros.common.errors import InvalidInput
from komo_ros.description.resources import Resolver

_LOCK = threading.Lock()  # xacro keeps its state in module variables
_PARTS = ("link", "joint", "collision", "limit", "group", "enable_collisions")
_DECLARATIONS = {"xacro:include", "xacro:property", "xacro:arg", "xacro:macro"}
# Options of xacro's command, present and past, that leave its output as it is.
_NEUTRAL_OPTION = re.compile(r"--(inorder|check-order|xacro-ns|verbosity=\d)|-[iqv]+")


def parse_arguments(assignments: Iterable[str]) -> dict[str, str]:
    """Return the values of texts such as `arm:=left`."""
    arguments = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InvalidInput(f"a xacro argument is given as NAME:=VALUE, not as '{assignment[:100]}'")
        arguments[name.removesuffix(":")] = value
    return arguments


def split_arguments(line: str) -> dict[str, str]:
    """Return the values of a line such as `arm:=left name:='my robot'`. It may hold options such as `--inorder`."""
    try:
        words = shlex.split(re.sub(r"(?<!\S)--verbosity\s+(?=\d)", "--verbosity=", line))
        return parse_arguments(word for word in words if not _NEUTRAL_OPTION.fullmatch(word))
    except ValueError as error:
        raise InvalidInput(f"xacro_arguments: {error}") from None


def xacro_tags(root: Element) -> list[Element]:
    """Return the elements that are xacro's."""
    return [element for element in root.iter() if element.tag.startswith("xacro:")]


def stands_without_xacro(root: Element) -> bool:
    """Return whether a description is whole as it is, so that its xacro tags are merely left over."""
    tags = xacro_tags(root)
    if any(inner.tag in _PARTS for tag in tags for inner in tag.iter()):
        return False
    calls = {child.tag for child in root if child.tag.startswith("xacro:")} - _DECLARATIONS
    if calls and any(tag.tag == "xacro:include" for tag in tags):  # such as a gripper from another file
        return False
    parts = [child for child in root if child.tag in _PARTS]
    placeholders = any("$" in value for part in parts for value in part.attrib.values())
    return not placeholders and any(part.get("type") != "fixed" and part.tag != "link" for part in parts)


def expand_xacro(text: str, path: Path, arguments: Mapping[str, str]) -> str:
    """Return the URDF that a xacro text stands for. Includes are relative to `path`."""
    import xacro
    from xacro import substitution_args

    resolver = Resolver(path.absolute().parent)

    def find(package: str) -> str:
        return str(resolver.package(package))

    with _LOCK:
        ament_find, substitution_args._eval_find = substitution_args._eval_find, find  # noqa: SLF001 - xacro has no other hook
        try:
            xacro.init_stacks(str(path.absolute()))
            document = xacro.parse(text.lstrip())
            xacro.process_doc(document, mappings=dict(arguments))
            return str(document.toxml())
        except Exception as error:  # expressions in the file may raise anything
            raise InvalidInput(f"xacro cannot expand {path}: {error}") from None
        finally:
            substitution_args._eval_find = ament_find  # noqa: SLF001 - xacro has no other hook
