"""Reading problem files, which hold a robot and requests for it, and files of planning parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import read_document
from komo_ros.description.model import DOWN, Robot
from komo_ros.description.shapes import Pose
from komo_ros.description.urdf import load_robot
from komo_ros.description.xacro import resolve
from komo_ros.files.scenes import SCENE_KEYS, MeshFiles, entries, named_values, read_pose, read_scene, require_version
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import (
    MOST_STEPS,
    Attach,
    Call,
    Detach,
    Goal,
    JointGoal,
    Move,
    NamedGoal,
    PoseGoal,
    Request,
    Step,
    Straight,
    Wait,
)
from komo_ros.tasks.registry import make_map
from komo_ros.tasks.task import Task

GOAL_OPTIONS = (
    *("relative_to", "workpiece", "straight_line", "keep_orientation", "max_tilt", "posture", "cartesian", "blend"),
    *("tool_speed", "min_tool_speed", "tool_acceleration", "arc_center", "arc_via"),
)
MAP_ENTRY = "_map_entry"  # the attribute in which a map keeps the keys that it was read from, to be written again
_POSE = ("position", "orientation")
_POSE_KEYS = ("frame", *_POSE, "align_axes", "any_of", "through", "approach", "depart", *GOAL_OPTIONS)
_FILE_KEYS = ("version", "robot", "parameters", "problems")
_ROBOT_KEYS = ("urdf", "srdf", "joint_limits", "group", "xacro_arguments", "gravity_direction")
_PROBLEM_KEYS = (
    "id",
    "start",
    "start_velocity",
    "start_acceleration",
    "goal",
    "sequence",
    "tasks",
    "parameters",
    "joint_ranges",
    *SCENE_KEYS,
)
_MOVE_KEYS = ("goal", "group", "parameters", "tasks", "joint_ranges", "blend_radius", "stop", "concurrent")
_TASK_OPTIONS = ("name", "mode", "order", "window", "precision", "target", "tolerance")


def _poses(fields: dict[str, Any], key: str, oriented: bool) -> list[Pose]:
    """Return a list of poses. A goal that aligns axes needs the orientation of each."""
    poses = []
    for number, entry in enumerate(entries(fields, key, sizes.STEPS)):
        with checks.prefixed(f"pose {number} of {key}"):
            keys = (*_POSE, "score") if key == "any_of" else _POSE
            poses.append(read_pose(checks.mapping(entry, "", keys, _POSE[: 1 + oriented])))
    return poses


def _score(choice: dict[str, Any], number: int) -> float:
    if "score" not in choice:
        raise InvalidInput(f"pose {number} of any_of lacks a score; give one to every pose, or to none")
    return checks.number(choice["score"], f"the score of pose {number} of any_of")


def _straight(entry: object, key: str) -> Straight:
    with checks.prefixed(f"the goal's {key}"):
        return Straight(
            **checks.mapping(entry, "", ("direction", "distance", "axes", "speed"), ("direction", "distance"))
        )


def _goal(entry: object) -> Goal:
    """Return the goal that a mapping describes."""
    fields = checks.mapping(entry, "the goal", ("joints", "named", *_POSE_KEYS))
    if "joints" in fields:
        return JointGoal(checks.mapping(fields, "a joint goal", ("joints",))["joints"])
    if "named" in fields:
        return NamedGoal(checks.mapping(fields, "a named goal", ("named",))["named"])
    checks.mapping(
        fields,
        "the goal",
        required=("frame",) if fields.keys() & {"relative_to", "workpiece", "any_of"} else ("frame", "position"),
    )
    oriented = "orientation" in fields or "position" not in fields
    if "any_of" in fields:
        if not (choices := entries(fields, "any_of", sizes.STEPS)) or fields.keys() & _POSE:
            raise InvalidInput("any_of takes one or more poses, in place of the goal's own position and orientation")
        oriented = any(isinstance(choice, dict) and "orientation" in choice for choice in choices)
    axes = fields.get("align_axes", 7 if oriented else 0)
    options = {key: fields[key] for key in GOAL_OPTIONS if key in fields}
    options |= {key: _poses(fields, key, bool(axes)) for key in ("any_of", "through") if key in fields}
    options |= {key: _straight(fields[key], key) for key in ("approach", "depart") if key in fields}
    if any("score" in choice for choice in fields.get("any_of", ())):
        options["scores"] = [_score(choice, number) for number, choice in enumerate(fields["any_of"])]
    return PoseGoal(fields["frame"], read_pose(fields), align_axes=axes, **options)


def _settings(fields: dict[str, Any]) -> dict[str, Any]:
    """Return what both a problem and a step may give."""
    return {
        "tasks": [read_task(entry) for entry in entries(fields, "tasks", sizes.TASKS)],
        "parameters": checks.mapping(fields.get("parameters") or {}, "the parameters"),
        "joint_ranges": named_values(fields, "joint_ranges"),
    }


def _step(entry: object) -> Step:
    fields = checks.mapping(entry, "", (*_MOVE_KEYS, "attach", "detach", "wait", "call"))
    if fields.keys() == {"goal"}:
        return _goal(fields["goal"])
    if "goal" in fields and fields.keys() <= set(_MOVE_KEYS):
        group = checks.text(fields["group"], "a step's group") if "group" in fields else None
        passing = {key: fields[key] for key in ("stop", "blend_radius", "concurrent") if key in fields}
        if passing.get("stop") and passing.get("blend_radius"):
            raise InvalidInput("it has a blend_radius, and so cannot have stop: true")
        return Move(_goal(fields["goal"]), group, **passing, **_settings(fields))
    if fields.keys() == {"attach"}:
        return Attach(
            **checks.mapping(fields["attach"], "attach", ("object", "link", "touch_links"), ("object", "link"))
        )
    if fields.keys() == {"detach"}:
        return Detach(fields["detach"])
    if fields.keys() == {"wait"}:
        return Wait(fields["wait"])
    if fields.keys() == {"call"}:
        call = checks.mapping(fields["call"], "call", ("service", "value"), ("service",))
        if call.get("value", True) is None:  # it would call a service of another type
            raise InvalidInput("a call's value must be true or false, or be left out for a Trigger")
        return Call(**call)
    raise InvalidInput(
        "it needs exactly one of goal, attach, detach, wait and call, "
        "and only a goal takes a group, parameters, tasks, joint_ranges, blend_radius or stop"
    )


def _sequence(fields: dict[str, Any]) -> list[Step]:
    """Return the steps of a problem, which may have none."""
    steps = []
    for number, entry in enumerate(entries(fields, "sequence", MOST_STEPS)):
        with checks.prefixed(f"step {number}"):
            steps.append(_step(entry))
    return steps


def read_task(entry: object) -> Task:
    """Return the task that a mapping describes. ROS messages are read through this too."""
    fields = checks.mapping(entry, "a task", ("map", "frames", "arguments", *_TASK_OPTIONS), ("map",))
    name = checks.text(fields["map"], "a task's map")
    with checks.prefixed(f"task '{fields.get('name') or name}'"):
        frames = entries(fields, "frames", 100)
        task_map = make_map(name, frames, arguments := checks.mapping(fields.get("arguments") or {}, "the arguments"))
    options: dict[str, Any] = {key: fields[key] for key in _TASK_OPTIONS if key in fields}
    options["name"] = options.get("name") or name
    task = Task(task_map, **options)
    vars(task_map)[MAP_ENTRY] = {"map": name, "frames": frames, "arguments": arguments}
    return task


def _robot(entry: object, folder: Path) -> tuple[Robot, str | None]:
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
    down = fields.get("gravity_direction", DOWN)
    return load_robot(urdf, srdf, limits, xacro_arguments=arguments, gravity_direction=down), group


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
            _goal(fields["goal"]) if "goal" in fields else None,
            sequence=_sequence(fields),
            scene=read_scene(fields, self._meshes),
            start_velocity=fields.get("start_velocity"),
            start_acceleration=fields.get("start_acceleration"),
            **_settings(fields),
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
        *_robot(document["robot"], path.parent), parameters, _ids(problems), problems, MeshFiles(path.parent)
    )


def load_config(path: Path) -> Parameters:
    """Read a YAML or JSON mapping of parameter names to values, such as the `parameters` of a result."""
    values = checks.mapping(read_document(path) or {}, str(path))
    with checks.prefixed(str(path)):
        require_version(values)
        values.pop("version", None)
        return Parameters().updated(values, "config")
