"""Writing a request as a problem of a problem file: the inverse of `problems.py` and `scenes.py`."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from komo_ros.collision.scene import Marker, Obstacle, Scene, SceneAfterRelease
from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Box, Mesh, PointCloud, Pose, Sphere, odd_quaternion
from komo_ros.files.problems import GOAL_OPTIONS, MAP_ENTRY
from komo_ros.planning.base.request import (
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
    Wait,
    axis_bits,
)
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.planning.sequences.region_move import RegionMove
from komo_ros.tasks.frame_maps import FrameSpeed, Line, Position
from komo_ros.tasks.joint_maps import JointState, Torque
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion
from komo_ros.tasks.registry import BUILT_IN
from komo_ros.tasks.task import MODES, Task
from komo_ros.tasks.task_map import TaskMap

Entry = dict[str, Any]

_MAP_NAMES: dict[object, str] = {factory: name for name, factory in BUILT_IN.items()}
_MODE_NAMES = {mode: name for name, mode in MODES.items()}
_SCALES = [1 + 1e-13 * k * k for k in range(200)]  # under which a unit vector rounds in many ways
_SafeDumper: Any = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class _Dumper(_SafeDumper):
    """Quotes every text but a plain word, since the reader takes `1e3` for a number, and PyYAML does not."""


_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if re.fullmatch(r"[A-Za-z_][\w./-]*", text, re.ASCII) else '"'
    ),
)


def _plain(value: Any) -> Any:
    """Return a value as dicts, lists, numbers and text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if value is None or type(value) in (bool, int, float):
        return value
    return str(value).encode(errors="backslashreplace").decode()


def yaml_text(document: Entry, comments: Sequence[str]) -> str:
    """Return a document below comments. Each of those stays one line, whatever characters it has."""
    lines = ["".join(each if each.isprintable() else ascii(each)[1:-1] for each in line) for line in comments]
    text = yaml.dump(_plain(document), Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=120)
    return "".join(f"# {line}\n" for line in lines) + text


def _ply(shape: Mesh | PointCloud) -> bytes:
    """Return a binary PLY file in double precision."""
    points = shape.vertices if isinstance(shape, Mesh) else shape.points
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property double {axis}" for axis in "xyz"]
    body = points.astype("<f8").tobytes()
    if isinstance(shape, Mesh):
        header += [f"element face {len(shape.faces)}", "property list uchar int vertex_indices"]
        faces = np.empty(len(shape.faces), [("count", "u1"), ("corners", "<i4", 3)])
        faces["count"], faces["corners"] = 3, shape.faces
        body += faces.tobytes()
    return "\n".join([*header, "end_header\n"]).encode() + body


def before_normalizing(unit: Sequence[float]) -> Sequence[float]:
    """Return numbers that are read as this unit vector to the last bit. Normalizing it again may change that bit."""
    scaled = ([scale * each for each in unit] for scale in _SCALES)
    return next((each for each in scaled if checks.unit(each, len(unit), "") == unit), unit)


def _pose(pose: Pose) -> Entry:
    odd = odd_quaternion(pose)  # which earns a warning
    is_as_given = odd is not None and checks.unit(odd, 4, "") == pose.orientation
    return {"position": pose.position, "orientation": odd if is_as_given else before_normalizing(pose.orientation)}


def _given(record: Any, *names: str) -> Entry:
    """Return those of a record's fields that differ from their defaults."""
    defaults = {
        field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        for field in dataclasses.fields(record)
    }
    return {name: getattr(record, name) for name in names if getattr(record, name) != defaults[name]}


def _goal(goal: Goal) -> Entry:
    if isinstance(goal, JointGoal):
        return {"joints": goal.joints}
    if isinstance(goal, NamedGoal):
        return {"named": goal.name}
    entry: Entry = {"frame": goal.frame}
    entry |= {"any_of": list(map(_pose, goal.any_of))} if goal.any_of else _pose(goal.pose)
    for choice, score in zip(entry.get("any_of", ()), goal.scores, strict=False):
        choice["score"] = score
    entry["align_axes"] = "".join(axis for axis in "xyz" if axis_bits(axis) & axis_bits(goal.align_axes))
    if goal.through:
        entry["through"] = list(map(_pose, goal.through))
    for key, line in _given(goal, "approach", "depart").items():
        entry[key] = {"direction": before_normalizing(line.direction), **_given(line, "distance", "axes", "speed")}
    return entry | _given(goal, *GOAL_OPTIONS)


def _argument(task_map: TaskMap, name: str) -> object:
    """Return the value that a built-in map was given."""
    if isinstance(task_map, Torque):
        root = vars(task_map)["_root"]
        return None if root is None else root.T @ root
    if isinstance(task_map, Line) and name == "direction":
        # The line is the same either way, but the signs of the map's two values are not.
        along = np.cross(*task_map.across)
        lines = [
            (Line(task_map.frame, point=task_map.point, direction=each.tolist()), each) for each in (along, -along)
        ]
        return min(lines, key=lambda line: float(np.abs(line[0].across - task_map.across).max()))[1]
    value = getattr(task_map, "relative_to" if name in ("other", "at") else name)
    return before_normalizing(value) if name.endswith("axis") else value


def _map(task_map: TaskMap) -> Entry | None:
    """Return the keys that name a map, or None if it is not built in, and was not read by name."""
    if MAP_ENTRY in vars(task_map):
        return dict(vars(task_map)[MAP_ENTRY])
    if type(task_map) not in _MAP_NAMES:
        return None
    frames, arguments = [], {}
    for name, parameter in inspect.signature(type(task_map)).parameters.items():
        if (value := _argument(task_map, name)) is not None:
            if parameter.kind is parameter.KEYWORD_ONLY:
                arguments[name] = value
            else:
                frames.append(value)
    return {"map": _MAP_NAMES[type(task_map)], "frames": frames, "arguments": arguments}


def _is_box(region: PositionRegion) -> bool:
    first, *others = region.solids
    normals = first.planes[:, :3]
    return not others and len(normals) == 6 and np.allclose(normals @ normals[:3].T, np.vstack([np.eye(3), -np.eye(3)]))


class ProblemWriter:
    """Turns one request into the `entry` of a problem. `left_out` names each part of it that a file cannot state.

    `store` is given the content and the suffix of each mesh and cloud, and returns its path as the problem file sees
    it. `root` is the robot's root link.
    """

    def __init__(self, request: Request, root: str, store: Callable[[bytes, str], str]) -> None:
        self._root, self._store = root, store
        self._paths: dict[Mesh | PointCloud, str] = {}
        self._markers = list(request.scene.markers)
        self.left_out: list[str] = []
        if isinstance(request, RegionRequest):
            request = self._plain_request(request)
        if request.initial is not None:
            self.left_out.append("the earlier trajectory that was tried as a first guess")
        rates = {name: getattr(request, name) for name in ("start_velocity", "start_acceleration")}
        self.entry: Entry = {"start": request.start, **{name: each for name, each in rates.items() if each is not None}}
        if request.goal is not None:
            self.entry["goal"] = _goal(request.goal)
        if request.sequence:
            self.entry["sequence"] = list(map(self._step, request.sequence))
        self.entry |= self._settings(request) | self._scene(request.scene)

    def _plain_request(self, request: RegionRequest) -> Request:
        """Return what of MoveIt's request a file has keys for."""
        if request.target is not None:
            aim = "the goal here is one point of them" if request.goal else "only the tasks here stand for them"
            self.left_out.append(f"the regions of MoveIt's goal constraints; {aim}")
        if request.is_point_to_point:
            self.left_out.append("the planner id PTP, which allows only the straight line in joint space")
        if request.frame_limits:
            self.left_out.append(f"the Cartesian limits of '{request.frame_limits[0]}'")
        goal, tasks = request.goal, []
        for task in request.all_tasks:
            if isinstance(limit := task.map, FrameSpeed) and isinstance(goal, PoseGoal) and goal.frame == limit.frame:
                goal = dataclasses.replace(goal, tool_speed=min(limit.limit, goal.tool_speed or np.inf))
            else:
                tasks += self._as_bounds(task)
        return dataclasses.replace(request, goal=goal, tasks=tasks)

    def _as_bounds(self, task: Task) -> list[Task]:
        """Return a joint's range, or a box around a point, as two tasks of a built-in map; any other task as it is."""
        bounded: TaskMap
        lower: Array | float
        upper: Array | float
        if isinstance(region := task.map, JointRegion):
            bounded, lower, upper = JointState(joints=[region.joint]), region.lower, region.upper
        elif isinstance(region, PositionRegion) and _is_box(region):
            solid, T_base_box = region.solids[0], np.eye(4)
            normals, biases = solid.planes[:3, :3], solid.planes[:3, 3]
            T_base_box[:3] = np.column_stack([*normals[:2], np.cross(*normals[:2]), solid.middle])
            box, point = (f"{region.name}: {part} {len(self._markers)}" for part in ("box", "point"))
            self._markers.append(Marker(box, region.relative_to or self._root, Pose.from_matrix(T_base_box)))
            self._markers.append(Marker(point, region.frame, Pose(region.point)))
            bounded, lower = Position(point, relative_to=box), normals @ solid.middle + biases
            upper = -lower
        else:
            return [task]
        return [
            dataclasses.replace(task, map=bounded, precision=sign, target=bound + sign * task.target)
            for sign, bound in ((1.0, upper), (-1.0, lower))
        ]

    def _task(self, task: Task) -> Entry | None:
        if (entry := _map(task.map)) is None or task.mode not in _MODE_NAMES:
            what = f"its map is a {type(task.map).__name__}"
            if isinstance(region := task.map, OrientationRegion):
                what = f"its angles keep within {region.tolerances.tolist()} rad"
            elif isinstance(task.map, FrameSpeed):
                what = f"'{task.map.frame}' keeps below {task.map.limit:g} m/s"
            self.left_out.append(f"the task '{task.name}' in the window {list(task.window)}: {what}")
            return None
        entry = {"name": task.name, **{key: value for key, value in entry.items() if value}}
        entry |= {"mode": _MODE_NAMES[task.mode], "precision": task.precision}
        entry |= {} if task.target is None else {"target": task.target}
        return entry | _given(task, "order", "window", "tolerance")

    def _settings(self, owner: Request | Move) -> Entry:
        tasks = list(filter(None, map(self._task, owner.tasks)))
        return ({"tasks": tasks} if tasks else {}) | _given(owner, "parameters", "joint_ranges")

    def _step(self, step: Step) -> Entry:
        match step:
            case Move():  # `stop` is always there, or it might be read as a bare goal
                if isinstance(step, RegionMove):
                    plain = self._plain_request(dataclasses.replace(step.request, goal=step.goal))
                    assert plain.goal is not None
                    step = dataclasses.replace(step, goal=plain.goal, tasks=plain.tasks)
                given = _given(step, "group", "blend_radius", "concurrent")
                return {"goal": _goal(step.goal), **given, "stop": step.stop, **self._settings(step)}
            case Attach():
                return {"attach": _given(step, "object", "link", "touch_links")}
            case Detach():
                return {"detach": step.object}
            case Wait():
                return {"wait": step.seconds}
            case Call():
                return {"call": _given(step, "service", "value")}
        return {"goal": _goal(step)}

    def _obstacle(self, obstacle: Obstacle) -> Entry:
        shape: Entry
        if isinstance(solid := obstacle.shape, Mesh | PointCloud):
            path = self._paths[solid] = self._paths.get(solid) or self._store(_ply(solid), ".ply")
            if isinstance(solid, Mesh):
                shape = {"shape": "mesh", "mesh": path}
            else:
                shape = {"shape": "cloud", "cloud": path, "radius": solid.radius}
        elif isinstance(solid, Box):
            shape = {"shape": "box", "dimensions": solid.size}
        else:
            lengths = [solid.radius] if isinstance(solid, Sphere) else [solid.height, solid.radius]
            shape = {"shape": type(solid).__name__.lower(), "dimensions": lengths}
        more = _given(obstacle, "link", "touch_links", "mass", "center_of_mass")
        return {"name": obstacle.name, **shape, **_pose(obstacle.pose), **more}

    def _scene(self, scene: Scene) -> Entry:
        if isinstance(scene, SceneAfterRelease) and scene.released:
            self.left_out.append("that a hand may start in touch with the object that it has let go of")
        parts = {
            "obstacles": list(map(self._obstacle, scene.obstacles)),
            "markers": [{"name": each.name, "parent": each.parent, **_pose(each.pose)} for each in self._markers],
            "allowed": scene.allowed,
            "link_padding": scene.link_padding,
        }
        return {key: part for key, part in parts.items() if part}
