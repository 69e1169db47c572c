"""A folder of bounded size in which failed requests are kept as problem files.

Each file's name holds a digest of its content. So problems share their robot, meshes and clouds, and the log knows its
own files: one that somebody has added, renamed or edited is never deleted.
"""

import contextlib
import fcntl
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import tostring

from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import parse_xml, read_bytes
from komo_ros.description.xacro import Resolver, description_text, is_xml
from komo_ros.files.problem_writer import ProblemWriter, before_normalizing, yaml_text
from komo_ros.files.scenes import FORMAT_VERSION
from komo_ros.planning.base.request import Request, Result
from komo_ros.planning.planner import Planner

_SHARED, _PARTIAL = "shared", ".komo-partial"  # a folder for what problems refer to; a file that is being written
_DIGITS = 16  # of a digest
_PROBLEM_NAME = re.compile(rf"(?P<number>[0-9]{{6,18}})-[A-Z_]+-(?P<digest>[0-9a-f]{{{_DIGITS}}})\.yaml")
_SHARED_NAME = re.compile(rf"(?P<digest>[0-9a-f]{{{_DIGITS}}})\.[a-z]{{3,4}}")
_SUFFIXES = (".stl", ".obj", ".dae", ".ply", ".glb", ".json")


class RobotSources(NamedTuple):
    """What `load_robot` was given. The first two are paths or XML text."""

    urdf: str | Path
    srdf: str | Path | None = None
    joint_limits: str | Path | None = None
    xacro_arguments: Mapping[str, str] | None = None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


class _SharedFiles(dict[str, bytes]):
    """The content of each file that a problem needs, by name."""

    def add(self, content: bytes, suffix: str) -> str:
        """Return the file's path as a problem file sees it."""
        self[name := _digest(content) + suffix] = content
        return f"{_SHARED}/{name}"

    def copy_of(self, path: Path) -> str:
        """Add a mesh or a YAML file."""
        return self.add(read_bytes(path), path.suffix.lower() if path.suffix.lower() in _SUFFIXES else ".yaml")

    def description(self, source: str | Path, arguments: Mapping[str, str] | None, suffix: str) -> str:
        """Add a URDF or SRDF as plain XML with no visuals, and the collision meshes that it names."""
        root = parse_xml(description_text(source, arguments), "the expanded description")
        for parent in list(root.iter()):
            parent[:] = [child for child in parent if child.tag != "visual" and not child.tag.startswith("xacro:")]
            parent.text = parent.tail = "\n" if len(parent) else None
        find = Resolver(Path() if is_xml(source) else Path(source).parent).file
        for mesh in root.iterfind("link/collision/geometry/mesh"):
            mesh.set("filename", Path(self.copy_of(find(mesh.get("filename", "")))).name)
        return self.add(tostring(root, encoding="utf-8"), suffix)


class _Listed(NamedTuple):
    """A file in the folder."""

    size: int
    number: int  # of a problem file that has one, and else zero
    is_own: bool  # the log wrote it, and it has not changed
    needs: frozenset[str]  # the shared files that it names


class FailureLog:
    """Saves requests so that `komo plan` repeats them, on any machine that has the folder.

    The robot's files are read now, while they are still those that the planner has. The log's files never take more
    than `max_bytes`. Threads and processes may share a folder.
    """

    def __init__(self, folder: Path, max_bytes: int, robot: RobotSources) -> None:
        self._folder, self._max_bytes = folder.absolute(), max_bytes
        self._listed: dict[tuple[str, int, int], _Listed] = {}  # by path, size and time of change
        self._robot_files = files = _SharedFiles()
        self._robot = {"urdf": files.description(robot.urdf, robot.xacro_arguments, ".urdf")}
        if robot.srdf:
            self._robot["srdf"] = files.description(robot.srdf, robot.xacro_arguments, ".srdf")
        if robot.joint_limits:
            self._robot["joint_limits"] = files.copy_of(Path(robot.joint_limits))
        with self._locked():
            pass  # a folder that cannot be made is refused now, and not at the first failure

    def save(self, planner: Planner, request: Request, result: Result) -> Path:
        """Write a problem file and return its path, or raise `InvalidInput`. The oldest problems make room for it."""
        files = _SharedFiles(self._robot_files)
        text = self._problem_text(planner, request, result, files).encode()
        if (size := len(text) + sum(map(len, files.values()))) > self._max_bytes:
            raise InvalidInput(
                f"the request is not saved: with its robot, meshes and clouds it takes {size:,} bytes, "
                f"and {self._folder} may hold {self._max_bytes:,}"
            )
        with self._locked():
            problems, shared = self._list()
            for name in files.keys() & shared.keys():
                if not shared[name].is_own:
                    path = self._folder / _SHARED / name
                    raise InvalidInput(f"the request is not saved: it needs {path}, which was edited; move that away")
            self._make_room(self._max_bytes - size, problems, {n: f for n, f in shared.items() if n not in files})
            for name in files.keys() - shared.keys():
                self._write(self._folder / _SHARED / name, files[name])
            number = 1 + max((file.number for file in problems.values()), default=0)
            self._write(path := self._folder / f"{number:06}-{result.status.name}-{_digest(text)}.yaml", text)
        return path

    def _problem_text(self, planner: Planner, request: Request, result: Result, files: _SharedFiles) -> str:
        used = result.parameters
        named = {  # one that a preset has set stays open to a step's own preset
            name: getattr(parameters, name)
            for parameters in (planner.parameters, used)
            for name, source in parameters.sources.items()
            if source != "preset"
        }
        if isinstance(request.parameters, Mapping):  # the result lacks them if one was refused
            rest = {name: value for name, value in request.parameters.items() if used.source(name) != "request"}
            request = replace(request, parameters=rest)
        problem = ProblemWriter(request, planner.robot.links[0].name, files.add)
        down = before_normalizing(planner.robot.gravity_direction)
        robot = {**self._robot, "group": planner.group, "gravity_direction": down}
        comments = [f"{result.status.name}: {result.message}"]
        comments += [f"Left out, since a problem file cannot state it: {part}" for part in problem.left_out]
        document = {"version": FORMAT_VERSION, "robot": robot, "parameters": named, "problems": [problem.entry]}
        return yaml_text(document, comments) + f"# It needs these files in {_SHARED}/: {' '.join(files)}\n"

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            (self._folder / _SHARED).mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                yield
            finally:
                os.close(descriptor)
        except OSError as error:
            raise InvalidInput(f"cannot save failed requests in {self._folder}: {error.strerror}") from None

    def _write(self, path: Path, content: bytes) -> None:
        """A file appears whole or not at all."""
        (partial := self._folder / _PARTIAL).unlink(missing_ok=True)
        try:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _list(self) -> tuple[dict[str, _Listed], dict[str, _Listed]]:
        """Return the YAML files and the shared files, by name. Only those that are new or have changed are read."""
        known, self._listed = self._listed, {}

        def listed(entry: os.DirEntry[str], pattern: re.Pattern[str]) -> _Listed:
            status, name = entry.stat(follow_symlinks=False), pattern.fullmatch(entry.name)
            if (key := (entry.path, status.st_size, status.st_ctime_ns)) not in known:
                content = b""
                with contextlib.suppress(InvalidInput):
                    content = read_bytes(Path(entry.path))
                is_own = name is not None and not entry.is_symlink() and name["digest"] == _digest(content)
                text = content.decode("latin-1") if pattern is _PROBLEM_NAME else ""
                needs = frozenset(found[0] for found in _SHARED_NAME.finditer(text))
                known[key] = _Listed(
                    status.st_size, int(name.groupdict().get("number", 0)) if name else 0, is_own, needs
                )
            self._listed[key] = known[key]
            return known[key]

        with os.scandir(self._folder) as top, os.scandir(self._folder / _SHARED) as below:
            return (
                {entry.name: listed(entry, _PROBLEM_NAME) for entry in top if entry.name.endswith(".yaml")},
                {entry.name: listed(entry, _SHARED_NAME) for entry in below if _SHARED_NAME.fullmatch(entry.name)},
            )

    def _make_room(self, most: int, problems: dict[str, _Listed], shared: dict[str, _Listed]) -> None:
        """Delete the oldest problems, and shared files that none needs, until the rest take at most `most` bytes.

        A problem file that is not the log's own stays, with what it needs, and neither counts.
        """
        kept = {name for file in problems.values() if not file.is_own for name in file.needs}
        sizes = {name: file.size for name, file in shared.items() if file.is_own and name not in kept}
        own = sorted((file.number, name) for name, file in problems.items() if file.is_own)
        users = Counter(needed for _, name in own for needed in problems[name].needs)
        total = sum(problems[name].size for _, name in own) + sum(size for name, size in sizes.items() if users[name])
        for _, name in own:
            if total <= most:
                break
            (self._folder / name).unlink(missing_ok=True)
            users.subtract(needs := problems[name].needs)
            total -= problems[name].size + sum(sizes.get(needed, 0) for needed in needs if not users[needed])
        for name in sizes:
            if not users[name]:
                (self._folder / _SHARED / name).unlink(missing_ok=True)
