"""Reading a MoveIt config package, as the Setup Assistant writes it.

That includes its controllers, from `moveit_controllers.yaml` as MoveIt's simple controller manager reads it, or else
from ros2_control's own file.
"""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import UNDECODED, decode, parse_document, read_bytes, read_document
from komo_ros.description.limits import CartesianLimits
from komo_ros.description.model import FOLLOWS, GRIPS, GRIPS_PARALLEL, KINDS, Controller
from komo_ros.description.xacro import Resolver
from komo_ros.files.moveit_robots import RobotFiles, files_of, robots_in
from komo_ros.files.sensors import Sensors, load_sensors

_URDFS, _SRDFS = ("*.urdf.xacro", "*.urdf"), ("*.srdf", "*.srdf.xacro")
_PLUGINS = {  # by how the type of a controller of ros2_control ends
    "JointTrajectoryController": FOLLOWS,
    "parallel_gripper_action_controller/GripperActionController": GRIPS_PARALLEL,
    "GripperActionController": GRIPS,
}


class MoveItConfig(NamedTuple):
    """The node's parameters that a package gives, and sentences about what it holds that is not used."""

    parameters: dict[str, str]
    notes: list[str]


def load_cartesian_limits(path: Path) -> CartesianLimits:
    """Read `pilz_cartesian_limits.yaml`. As in Pilz's planner, the limit of the acceleration holds for braking too."""
    document = checks.mapping(read_document(path, "equal"), str(path), required=("cartesian_limits",))
    given = checks.mapping(document["cartesian_limits"], f"cartesian_limits in {path}")
    keys = ("max_trans_vel", "max_trans_acc", "max_rot_vel")
    return CartesianLimits(
        *(checks.positive(given[key], f"{key} in {path}") if key in given else math.inf for key in keys)
    )


def _text(path: Path) -> str:
    """Return a file's text. Bytes of an unknown code page, as in an author's name, become underscores."""
    return UNDECODED.sub("_", decode(read_bytes(path), str(path)))


def _document(path: Path, notes: list[str]) -> dict[str, Any]:
    """Read a file that planning can do without. If it is broken, that is appended to `notes`."""
    try:
        document = read_document(path, "last") if path.is_file() else None
    except InvalidInput as error:
        notes.append(f"{path.name} cannot be read: {error}")
        return {}
    return document if isinstance(document, dict) else {}


def _mappings(document: Any, key: str = "") -> Iterator[tuple[str, dict[Any, Any]]]:
    """Yield a mapping and all those within it, each with its key. Packages nest their sections at any depth."""
    if isinstance(document, dict):
        yield key, document
        for name, inner in document.items():
            yield from _mappings(inner, str(name))


def _folder(name: str) -> Path:
    if os.path.isdir(name):
        folder = Path(os.path.abspath(name))
    elif os.sep in name.removeprefix("package://").strip("/"):
        raise InvalidInput(f"the MoveIt config '{name}' is no folder")
    else:
        folder = Resolver(Path.cwd()).package(name.removeprefix("package://").strip("/"))
    return folder.parent if folder.name == "config" and not (folder / "config").is_dir() else folder


def _recorded(folder: Path, kind: str) -> dict[str, Any]:
    """Return what `.setup_assistant` says of the URDF or the SRDF. Older ones write the key in capitals."""
    if not (path := folder / ".setup_assistant").is_file():
        return {}
    document = parse_document(_text(path), str(path), repeated="last")  # it has `control_xacro` twice
    config = document.get("moveit_setup_assistant_config") if isinstance(document, dict) else None
    entry = config.get(kind, config.get(kind.upper())) if isinstance(config, dict) else None
    return entry if isinstance(entry, dict) else {}


def _find_file(folder: Path, patterns: tuple[str, ...], stem: str) -> Path | None:
    """Return the file that is named after the robot, or else the only one of its kind that holds no macro."""
    for pattern in patterns if stem else ():
        if (named := folder / "config" / pattern.replace("*", stem)).is_file():
            return named
    for pattern in patterns:
        found = [path for part in ("config", "urdf", "srdf") for path in sorted((folder / part).glob(pattern))]
        if len(found := [path for path in found if "macro" not in path.name]) == 1:
            return found[0]
    return None


def _urdf(folder: Path, stem: str, srdf: Path) -> Path | None:
    """As in MoveIt, the package's own xacro file comes before the one that it was made from."""
    recorded = _recorded(folder, "urdf")
    for name in (stem, srdf.name.partition(".")[0]):
        if (own := folder / "config" / f"{name}.urdf.xacro").is_file():
            return own
    if not recorded.get("relative_path"):
        return _find_file(folder, _URDFS, stem)
    package = f"package://{recorded['package']}/" if recorded.get("package") else ""
    try:
        return Resolver(folder).file(f"{package}{recorded['relative_path']}")
    except InvalidInput:
        if found := _find_file(folder, _URDFS, stem):
            return found
        raise


def _controllers_file(config: Path) -> Path | None:
    """Return the file that lists MoveIt's controllers. If MoveIt asks ros2_control for them, it is the one of that."""
    usual = [config / f"{name}controllers.yaml" for name in ("moveit_", "moveit2_", "")]
    others = [path for path in sorted(config.glob("*controllers.yaml")) if "controller_names" in _text(path)]
    if not others and (own := config / "ros2_controllers.yaml").is_file():
        return own
    return next((path for path in usual if path in others), others[0] if len(others) == 1 else None)


def _first_group(kinematics: Path, notes: list[str]) -> str:
    """Return the first group with a kinematics solver, which is an arm."""
    for _, section in _mappings(_document(kinematics, notes)):
        for name, group in section.items():
            if isinstance(group, dict) and "kinematics_solver" in group:
                return str(name)
    return ""


def _sensors_file(path: Path, notes: list[str]) -> Path | None:
    """Return `sensors_3d.yaml` if it turns a camera on."""
    try:
        found = load_sensors(path) if path.is_file() else Sensors([])
    except InvalidInput as error:
        notes.append(f"{path.name} cannot be read, so no camera of it is used: {error}")
        return None
    notes += found.notes
    return path if found.sensors else None


def _unused_settings(nearest: Callable[[str], Path]) -> list[str]:
    notes: list[str] = []
    limits = _document(nearest("joint_limits.yaml"), notes)
    if keys := [
        key for key, value in limits.items() if ("padding" in str(key) or str(key).endswith("_scale")) and value
    ]:
        notes.append(f"joint_limits.yaml sets {', '.join(keys)}, which is not used; set required_clearance")
    return notes


def _only_robot(folder: Path, *, needs_urdf: bool) -> RobotFiles:
    """Return the files of a package as the Setup Assistant writes it. One of several robots has no SRDF here."""
    stem = folder.name.removesuffix("_moveit_config")
    srdf: Path | None = folder / str(_recorded(folder, "srdf").get("relative_path", ""))
    srdf = srdf if srdf and srdf.is_file() else _find_file(folder, _SRDFS, stem)
    urdf = _urdf(folder, stem, srdf) if srdf and needs_urdf else None
    return RobotFiles(srdf, urdf, str(_recorded(folder, "urdf").get("xacro_args") or ""))


def _chosen(folder: Path, robot: str) -> str:
    """Return the robot that is meant among those of a package."""
    if not (robots := robots_in(folder)):
        raise InvalidInput(f"{folder} is no MoveIt config package: it has no SRDF")
    if robot and robot not in robots:
        raise InvalidInput(f"{folder} has no robot '{robot[:100]}'; its robots are {', '.join(robots)}")
    if not robot and len(robots) > 1:
        raise InvalidInput(
            f"{folder} holds several robots; choose one with moveit_robot:=NAME, or for komo check with "
            f"--moveit-robot NAME: {', '.join(robots)}"
        )
    return robot or robots[0]


def find_config(name: str, robot: str = "", *, needs_urdf: bool = True) -> MoveItConfig:
    """Return what a package gives. `name` is its name or its folder, and `robot` one of several in it."""
    folder = _folder(name)
    configs, files = [folder / "config"], _only_robot(folder, needs_urdf=needs_urdf and not robot)
    if robot or not files.srdf:
        robot = _chosen(folder, robot)
        configs, files = [folder / "config" / robot, *configs], files_of(folder, robot)
    if not files.srdf:
        raise InvalidInput(f"{folder} does not say which SRDF is that of '{robot}'; name the robot's files one by one")
    if needs_urdf and not files.urdf:
        raise InvalidInput(f"{folder} does not say where its URDF is; name that too, with its xacro arguments")

    def nearest(file: str) -> Path:
        return next((config / file for config in configs if (config / file).is_file()), configs[0] / file)

    limits, pilz = nearest("joint_limits.yaml"), nearest("pilz_cartesian_limits.yaml")
    if not pilz.is_file():  # xArm keeps what its robots share in a folder beside theirs
        pilz = next(
            (p for p in sorted(folder.glob(f"config/*/{pilz.name}")) if p.parent.name not in robots_in(folder)), pilz
        )
    notes = _unused_settings(nearest)
    parameters = {
        "urdf": files.urdf if needs_urdf else None,
        "xacro_arguments": files.arguments,
        "srdf": files.srdf,
        "joint_limits": limits if limits.is_file() else None,
        "controllers_file": next(filter(None, map(_controllers_file, configs)), None),
        "cartesian_limits": pilz if pilz.is_file() else None,
        "sensors_3d": _sensors_file(nearest("sensors_3d.yaml"), notes),
        "group": _first_group(nearest("kinematics.yaml"), notes),
    }
    return MoveItConfig({key: str(value) for key, value in parameters.items() if value}, notes)


def with_config(name: str, given: dict[str, str], robot: str = "", *, has_description: bool = False) -> MoveItConfig:
    """Return a package's parameters under those that are `given`. Xacro arguments are added to the package's own."""
    needs_urdf = not (has_description or given.keys() & {"urdf", "robot_description"})
    own, notes = find_config(name, robot, needs_urdf=needs_urdf)
    arguments = " ".join(each["xacro_arguments"] for each in (own, given) if "xacro_arguments" in each)
    return MoveItConfig(own | given | ({"xacro_arguments": arguments} if arguments else {}), notes)


def _parameters(document: Any, node: str) -> dict[str, Any]:
    """Return a node's section of a ROS parameter file, which may lie under a namespace."""
    found = (each.get("ros__parameters") for key, each in _mappings(document) if key.split("/")[-1] == node)
    return next((each for each in found if isinstance(each, dict) and each), {})


def _from_ros2_control(document: Any) -> dict[str, Any] | None:
    """Return the section that MoveIt would have for the controllers of a controller manager that it can command."""
    entries: dict[str, Any] = {}
    for name, entry in _parameters(document, "controller_manager").items():
        plugin, own = str(entry.get("type")) if isinstance(entry, dict) else "", _parameters(document, name)
        if kind := next((kind for end, kind in _PLUGINS.items() if plugin.endswith(end)), None):
            limits = {key: own[key] for key in ("max_effort", "max_velocity") if key in own}  # a gripper's
            entries[name] = {"type": kind, "joints": own.get("joints", [own.get("joint")]), **limits}
    return {"controller_names": list(entries), **entries} if entries else None


def _names(value: object, what: str) -> tuple[str, ...]:
    if not isinstance(value, list) or not value:
        raise InvalidInput(f"{what} must be a list of one or more names")
    if len(set(names := tuple(checks.text(name, f"each of {what}") for name in value))) < len(names):
        raise InvalidInput(f"{what} has '{max(names, key=names.count)}' twice")
    return names


def _controller(name: str, entry: dict[str, Any]) -> Controller:
    if (kind := entry["type"]) not in KINDS:
        raise InvalidInput(unknown("type", kind, KINDS))
    joints = _names(entry["joints"], "its joints")
    suffix = entry.get("action_ns", "follow_joint_trajectory" if kind == FOLLOWS else "gripper_cmd")
    action = f"{name}/{checks.text(suffix, 'action_ns')}" if suffix else name
    if kind == FOLLOWS:
        return Controller(name, joints, f"{name}/joint_trajectory", action)
    if not checks.flag(entry.get("parallel", False), "parallel"):
        joints = (checks.text(entry.get("command_joint", joints[0]), "command_joint"),)
    elif len(joints) != 2:
        raise InvalidInput(f"a parallel gripper has two joints, not {len(joints)}")
    effort, velocity = (checks.number(entry.get(key, 0.0), key, 0) for key in ("max_effort", "max_velocity"))
    allow_failure = checks.flag(entry.get("allow_failure", False), "allow_failure")
    return Controller(name, joints, "", action, kind, effort, velocity, allow_failure)


def load_controllers(path: Path) -> list[Controller]:
    """Return the controllers that a file names, those marked as default first."""
    document = read_document(path, "equal")
    section = next((each for _, each in _mappings(document) if "controller_names" in each), None)
    if (section := section or _from_ros2_control(document)) is None:
        raise InvalidInput(
            f"{path} has no controller_names; it should be MoveIt's moveit_controllers.yaml, or ros2_control's"
        )
    found = []
    for name in _names(section["controller_names"], f"controller_names in {path}"):
        with checks.prefixed(f"{path}, controller '{name}'"):
            entry = checks.mapping(section.get(name), "its entry", required=("type", "joints"))
            found.append((not checks.flag(entry.get("default", False), "default"), _controller(name, entry)))
    return [controller for _, controller in sorted(found, key=lambda pair: pair[0])]
