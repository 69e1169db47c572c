"""The robots of a MoveIt config package that holds several, as the packages of xArm and OpenMANIPULATOR do.

Each has a folder in `config/`, or an SRDF of its name. Its URDF is in a description package, under its name or shared
by all. No standard says which xacro arguments make a shared file one robot, so its launch files are read for them.
"""

import ast
import contextlib
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import parse_xml, read_bytes, xml_text
from komo_ros.description.xacro import Resolver

_DESCRIPTIONS = re.compile(rb"depend[^<>]*>\s*(\w+_description)\s*<")
_DECLARED = re.compile(rb"<xacro:arg\s+name\s*=\s*[\"'](\w+)")


class RobotFiles(NamedTuple):
    """What was found for one robot. The `arguments` are as on xacro's command line."""

    srdf: Path | None
    urdf: Path | None
    arguments: str


def _srdfs(*folders: Path) -> list[Path]:
    found = (path for folder in folders for pattern in ("*.srdf", "*.srdf.xacro") for path in folder.glob(pattern))
    return sorted(path for path in found if "macro" not in path.name)


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def robots_in(package: Path) -> list[str]:
    """Return the names to choose from. A gripper's folder is none: it has neither an SRDF nor kinematics."""
    folders = [
        each for each in sorted(package.glob("config/*/")) if _srdfs(each) or (each / "kinematics.yaml").is_file()
    ]
    return [each.name for each in folders] or sorted(set(map(_stem, _srdfs(package / "config", package / "srdf"))))


def _with_descriptions(package: Path) -> Iterator[Path]:
    """Yield the package, and then the description packages that it depends on."""
    yield package
    manifest = package / "package.xml"
    for name in dict.fromkeys(_DESCRIPTIONS.findall(read_bytes(manifest)) if manifest.is_file() else ()):
        with contextlib.suppress(InvalidInput):  # one that is not installed may be another robot's
            yield Resolver(package).package(name.decode())


def _literal_pairs(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the entries of a Python file's dictionaries that are plain texts. The file is not run."""
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(read_bytes(path))):
            for entry in zip(node.keys, node.values, strict=True) if isinstance(node, ast.Dict) else ():
                key, value = (each.value if isinstance(each, ast.Constant) else None for each in entry)
                if isinstance(key, str) and isinstance(value, str):
                    yield key, value


def _launch_arguments(package: Path, robot: str, shared: Sequence[Path]) -> str:
    """Return the arguments of some xacro files on which a robot's launch files agree."""
    declared = {name.decode() for path in shared for name in _DECLARED.findall(read_bytes(path))}
    values, robots = dict[str, set[str]](), robots_in(package)
    for path in sorted(package.glob("launch/*.py")):
        if (
            max((name for name in robots if re.match(rf"{re.escape(name)}[_.]", path.name)), key=len, default="")
            == robot
        ):
            for key, value in _literal_pairs(path):
                values.setdefault(key, set()).add(value)
    return shlex.join(f"{key}:={each.pop()}" for key, each in values.items() if key in declared and len(each) == 1)


def _is_only_a_macro(path: Path) -> bool:
    tags = {child.tag for child in parse_xml(xml_text(read_bytes(path), str(path)), str(path))}
    return "xacro:macro" in tags and tags <= {"xacro:macro", "xacro:include", "xacro:property", "xacro:arg"}


def _only(paths: Sequence[Path]) -> Path | None:
    return paths[0] if len(paths) == 1 else None


def files_of(package: Path, robot: str) -> RobotFiles:
    """Return the files of one of `robots_in`. A shared URDF counts only with arguments that make it this robot."""
    family, places = package.name.removesuffix("_moveit_config"), list(_with_descriptions(package))
    srdfs = _srdfs(package / "config" / robot, package / "config", package / "srdf")
    own = [path for path in srdfs if _stem(path) == robot] or _srdfs(package / "config" / robot)
    srdf = own[0] if own else _only([path for path in srdfs if _stem(path) == family] or srdfs)
    shared = [] if own or srdf is None else [srdf]
    named = (path for place in places for end in (".xacro", "") for path in sorted(place.rglob(f"{robot}.urdf{end}")))
    if urdf := next((path for path in named if not _is_only_a_macro(path)), None):
        return RobotFiles(srdf, urdf, _launch_arguments(package, robot, shared))
    general = [path for place in places for path in place.glob("urdf/*.urdf.xacro") if "macro" not in path.name]
    urdf = _only([path for path in general if path.name.startswith(family)] or general)
    arguments = _launch_arguments(package, robot, [*shared, *filter(None, [urdf])])
    return RobotFiles(srdf, urdf if arguments else None, arguments)
