"""Finding the files that `package://`, `file://` and relative names refer to, and expanding xacro, without ROS."""

import functools
import itertools
import os
import re
import shlex
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote, unquote
from xml.etree.ElementTree import Element

from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import decode, parse_xml, read_bytes, without_comments, xml_text
from komo_ros.description.model import ModelWarning
from komo_ros.description.tuning import TUNING

_NAME = re.compile(r"<name>\s*([^<\s]+)\s*</name>")
_INDEX = "ament_index/resource_index/packages"
_IGNORE_FILES = {"COLCON_IGNORE", "AMENT_IGNORE", "CATKIN_IGNORE"}

_LOCK = threading.Lock()  # xacro keeps its state in module variables
_PARTS = ("link", "joint", "collision", "limit", "group", "enable_collisions")
_DECLARATIONS = {"xacro:include", "xacro:property", "xacro:arg", "xacro:macro"}
# Options of xacro's command, present and past, that leave its output as it is.
_NEUTRAL_OPTION = re.compile(r"--(inorder|check-order|xacro-ns|verbosity=\d)|-[iqv]+")


def _folders_in(variable: str, below: str = "") -> list[Path]:
    return [Path(entry, below) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]


def _package_name(folder: Path) -> str | None:
    if not os.path.isfile(manifest := folder / "package.xml"):
        return None
    try:
        found = _NAME.search(without_comments(decode(read_bytes(manifest), str(manifest))))
    except InvalidInput:
        return None
    return found[1] if found else None


def _packages_near(near: Path) -> dict[str, Path]:
    """Return the packages in and beside the folders above `near`, by name. Of two of a name, the nearer counts."""
    packages: dict[str, Path] = {}
    seen: set[Path] = set()
    for top in [near, *near.parents[:-1]][: TUNING.levels_up + 1]:
        waiting = [(top, 0)]
        for folder, depth in waiting:
            if folder in seen or len(seen) >= TUNING.most_folders:
                continue
            seen.add(folder)
            try:
                with os.scandir(folder) as listing:
                    inside = {entry.name: entry.is_dir() for entry in itertools.islice(listing, TUNING.most_folders)}
            except OSError:
                continue
            if depth and not _IGNORE_FILES.isdisjoint(inside):
                continue
            if "package.xml" in inside and (name := _package_name(folder)):
                packages.setdefault(name, folder)
            elif depth < TUNING.levels_down:
                waiting += [(folder / n, depth + 1) for n in sorted(inside) if inside[n] and not n.startswith(".")]
    return packages


def _first(candidates: Iterator[Path], exists: Callable[[Path], bool], what: str) -> Path:
    tried: dict[str, None] = {}
    for candidate in candidates:
        if exists(candidate):
            return candidate
        tried[str(candidate)] = None
    raise InvalidInput(f"cannot find {what}; looked for {', '.join(tried)}")


class Resolver:
    """Finds files as seen from the folder `near`. It searches the surroundings for packages at most once."""

    def __init__(self, near: Path) -> None:
        self.near = Path(os.path.abspath(near))

    @functools.cached_property
    def _neighbours(self) -> dict[str, Path]:
        return _packages_near(self.near)

    def _folders(self, package: str) -> Iterator[Path]:
        """Yield where a package may be: the ament index, ROS_PACKAGE_PATH, then the folders around `near`."""
        for share in _folders_in("AMENT_PREFIX_PATH", "share"):
            if os.path.exists(share / _INDEX / package):
                yield share / package
        for folder in _folders_in("ROS_PACKAGE_PATH"):
            yield folder if folder.name == package else folder / package
        around = [self.near, *self.near.parents]
        yield from (folder / package for folder in around)
        # A checkout is often named otherwise than the package that it holds.
        yield from (folder for folder in around if _package_name(folder) == package)
        if package in self._neighbours:
            yield self._neighbours[package]

    def _candidates(self, uri: str) -> Iterator[Path]:
        scheme, rest = found.groups() if (found := re.match(r"(\w+)://(.*)", uri.strip())) else ("file", uri.strip())
        if scheme not in ("package", "model", "file"):
            raise InvalidInput(f"'{uri}' is a URL, and URLs are never fetched; give a path or a package:// name")
        for name in dict.fromkeys([rest, unquote(rest), rest.replace("\\", "/")]):
            if scheme == "file":
                yield self.near / name
            else:
                package, _, inside = name.lstrip("/").partition("/")
                for folder in itertools.chain(self._folders(package), (self.near, self.near.parent)):
                    yield folder / inside.lstrip("/")

    def package(self, name: str) -> Path:
        """Return the folder of a package."""
        return _first(self._folders(name), os.path.isdir, f"the package '{name}', nor a package.xml of it nearby")

    def file(self, uri: str) -> Path:
        """Return the file that `uri` names. A URL is never fetched."""
        return _first(self._candidates(uri), os.path.isfile, f"'{uri}'")


def resolve(uri: str, near: Path) -> Path:
    """Return the file that `uri` names, seen from the folder `near`. A URL is never fetched."""
    return Resolver(near).file(uri)


def public_name(path: Path) -> str:
    """Return a name by which other ROS programs find a file: on any machine, if it is in an installed package."""
    plain = Path(os.path.abspath(path))
    plain = plain if plain.exists() else path.resolve()  # '..' may have followed a link
    for share in _folders_in("AMENT_PREFIX_PATH", "share"):
        inside = plain.relative_to(share) if plain.is_relative_to(share) else None
        if inside and inside.parts and (share / _INDEX / inside.parts[0]).exists():
            return f"package://{quote(inside.as_posix())}"
    return plain.as_uri()


def split_arguments(line: str) -> dict[str, str]:
    """Return the values of a line such as `arm:=left name:='my robot'`. It may hold options such as `--inorder`."""
    try:
        words = shlex.split(re.sub(r"(?<!\S)--verbosity\s+(?=\d)", "--verbosity=", line))
    except ValueError as error:
        raise InvalidInput(f"xacro_arguments: {error}") from None
    arguments = {}
    for word in itertools.filterfalse(_NEUTRAL_OPTION.fullmatch, words):
        name, equals, value = word.partition("=")
        if not equals:
            raise InvalidInput(f"a xacro argument is given as NAME:=VALUE, not as '{word[:100]}'")
        arguments[name.removesuffix(":")] = value
    return arguments


def _is_complete_without(root: Element, tags: list[Element]) -> bool:
    """Return whether a description is whole as it is, so that its xacro `tags` are merely left over."""
    if any(inner.tag in _PARTS for tag in tags for inner in tag.iter()):
        return False
    calls = {child.tag for child in root if child.tag.startswith("xacro:")} - _DECLARATIONS
    if calls and any(tag.tag == "xacro:include" for tag in tags):  # such as a gripper from another file
        return False
    parts = [child for child in root if child.tag in _PARTS]
    placeholders = any("$" in value for part in parts for value in part.attrib.values())
    return not placeholders and any(part.get("type") != "fixed" and part.tag != "link" for part in parts)


def _expand(text: str, path: Path, arguments: Mapping[str, str]) -> str:
    """Return the URDF that a xacro text stands for. Includes are relative to `path`."""
    import xacro
    from xacro import substitution_args

    resolver = Resolver(path.absolute().parent)
    with _LOCK:
        ament_find = substitution_args._eval_find  # noqa: SLF001 - xacro has no other hook
        substitution_args._eval_find = lambda package: str(resolver.package(package))  # noqa: SLF001
        try:
            xacro.init_stacks(str(path.absolute()))
            document = xacro.parse(text.lstrip())
            xacro.process_doc(document, mappings=dict(arguments))
            return str(document.toxml())
        except Exception as error:  # expressions in the file may raise anything
            cause = error
            while inner := getattr(cause, "exc", None):  # xacro wraps what it catches
                cause = inner
            hint = ""
            if isinstance(cause, substitution_args.ArgException) or (type(cause) is KeyError and "arg(" in str(error)):
                hint = f"; give it in xacro_arguments, or to komo check as --xacro-arg {cause.args[0]}:=VALUE"
            raise InvalidInput(f"xacro cannot expand {path}: {str(error).strip()}{hint}") from None
        finally:
            substitution_args._eval_find = ament_find  # noqa: SLF001


def is_xml(description: str | Path) -> bool:
    """Return whether a description is the document itself, and not its path."""
    return isinstance(description, str) and description.lstrip("\ufeff \t\r\n").startswith("<")


def description_text(
    description: str | Path,
    xacro_arguments: Mapping[str, str] | None = None,
    name: str = "robot_description",
    warnings: list[ModelWarning] | None = None,
) -> str:
    """Return the plain XML of a URDF or SRDF, with xacro expanded. Errors give its path, or for a text its `name`."""
    path = Path(name if is_xml(description) else description)
    text = xml_text(str(description) if is_xml(description) else read_bytes(path), str(path))
    root, is_xacro = parse_xml(text, str(path)), path.suffix.lower() == ".xacro"
    tags = [element for element in root.iter() if element.tag.startswith("xacro:")]
    try:
        if is_xacro or tags:
            text = xml_text(_expand(text, path, xacro_arguments or {}), str(path))
    except InvalidInput as error:
        if is_xacro or not _is_complete_without(root, tags):
            raise
        if warnings is not None:
            left = ", ".join(dict.fromkeys(f"<{tag.tag}>" for tag in tags))
            warnings.append(ModelWarning(f"ignoring the left-over {left}, and whatever that would add: {error}"))
    return text.lstrip()
