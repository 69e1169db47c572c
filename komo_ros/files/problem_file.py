"""Files of problems for one robot."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from komo_ros.common import checks, sizes
from komo_ros.common.documents import read_document
from komo_ros.common.errors import InvalidInput
from komo_ros.description.loading import load_robot
from komo_ros.description.model import Robot
from komo_ros.description.resources import resolve
from komo_ros.files.goal_entries import read_goal, read_sequence
from komo_ros.files.scene_file import SCENE_KEYS, MeshFiles, entries, read_scene, require_version
from komo_ros.motion.registry import make_map
from komo_ros.motion.task import Task
from komo_ros.planning.request import Request

_FILE_KEYS = ("version", "robot", "parameters", "problems")
_ROBOT_KEYS = ("urdf", "srdf", "joint_limits", "group", "xacro_arguments")
_PROBLEM_KEYS = (
    "id",
    "start",
    "start_velocity",
    "start_acceleration",
    "goal",
    "sequence",
    "tasks",
    "parameters",
    *SCENE_KEYS,
)
_TASK_OPTIONS = ("name", "mode", "order", "window", "precision", "target", "tolerance")


def read_task(entry: object) -> Task:
    """Return the task that a mapping describes. ROS messages are read through this too."""
    fields = checks.mapping(entry, "a task", ("map", "frames", "arguments", *_TASK_OPTIONS), ("map",))
    name = checks.text(fields["map"], "a task's map")
    try:
        task_map = make_map(
            name, entries(fields, "frames", 100), checks.mapping(fields.get("arguments") or {}, "the arguments")
        )
    except InvalidInput as error:
        raise InvalidInput(f"task '{fields.get('name') or name}': {error}") from None
    options: dict[str, Any] = {key: fields[key] for key in _TASK_OPTIONS if key in fields}
    options["name"] = options.get("name") or name
    return Task(task_map, **options)


def read_robot(entry: object, folder: Path) -> tuple[Robot, str | None]:
    """Return the robot and the group that a file's `robot` names."""
    fields = checks.mapping(entry, "the robot", _ROBOT_KEYS, ("urdf",))
    urdf = resolve(checks.text(fields["urdf"], "the urdf"), folder)
    srdf, limits = (
        resolve(checks.text(fields[key], f"the {key}"), folder) if fields.get(key) else None
        for key in ("srdf", "joint_limits")
    )
    given = checks.mapping(fields.get("xacro_arguments") or {}, "xacro_arguments")
    arguments = {name: str(value).lower() if isinstance(value, bool) else str(value) for name, value in given.items()}
    group = checks.text(fields["group"], "the group") if fields.get("group") else None
    return load_robot(urdf, srdf, limits, xacro_arguments=arguments), group


@dataclass(frozen=True)
class ProblemFile:
    """A file's robot and parameters. Its problems are checked one by one, so that a bad one spoils no other."""

    robot: Robot
    group: str | None
    parameters: Mapping[str, object]
    ids: tuple[str | int, ...]
    _entries: list[Any]
    _meshes: MeshFiles

    def request(self, index: int) -> Request:
        """Return the request of the problem `ids[index]`, or raise `InvalidInput`."""
        fields = checks.mapping(self._entries[index], "the problem", _PROBLEM_KEYS, ("start",))
        return Request(
            fields["start"],
            read_goal(fields["goal"]) if "goal" in fields else None,
            tasks=[read_task(entry) for entry in entries(fields, "tasks", sizes.TASKS)],
            sequence=read_sequence(fields),
            scene=read_scene(fields, self._meshes),
            start_velocity=fields.get("start_velocity"),
            start_acceleration=fields.get("start_acceleration"),
            parameters=checks.mapping(fields.get("parameters") or {}, "the parameters"),
        )


def _ids(problems: list[Any]) -> tuple[str | int, ...]:
    ids: dict[str | int, None] = {}
    for index, entry in enumerate(problems):
        given = entry.get("id", index) if isinstance(entry, dict) else index
        name = given if isinstance(given, str | int) else str(given)
        if name in ids:
            raise InvalidInput(f"two problems have the id '{name}'")
        ids[name] = None
    return tuple(ids)


def load_problems(path: str | Path) -> ProblemFile:
    """Read a YAML or JSON problem file and its robot. Paths in it are relative to the file."""
    path = Path(path)
    if path.suffix.lower() == ".scene":
        raise InvalidInput(f"{path} is a scene of MoveIt, with no robot or problem; load_scene and the node read it")
    document = checks.mapping(read_document(path), str(path), _FILE_KEYS, ("robot", "problems"))
    require_version(document)
    problems = entries(document, "problems", sizes.EXPANDED_NODES)
    parameters = checks.mapping(document.get("parameters") or {}, "the parameters")
    return ProblemFile(
        *read_robot(document["robot"], path.parent), parameters, _ids(problems), problems, MeshFiles(path.parent)
    )
