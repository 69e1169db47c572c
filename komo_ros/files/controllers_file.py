"""MoveIt's `moveit_controllers.yaml`, read as its simple controller manager reads it, or else ros2_control's file."""

from pathlib import Path
from typing import Any

from komo_ros.common import checks
from komo_ros.common.documents import read_document
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.execution.controllers import FOLLOWS, GRIPS, GRIPS_PARALLEL, KINDS, Controller

_PLUGINS = {  # by how the type of a controller of ros2_control ends
    "JointTrajectoryController": FOLLOWS,
    "parallel_gripper_action_controller/GripperActionController": GRIPS_PARALLEL,
    "GripperActionController": GRIPS,
}


def _section(document: Any) -> dict[str, Any] | None:
    """Return the mapping that has `controller_names`. Packages put it at the top, or under one or more keys."""
    if not isinstance(document, dict):
        return None
    return document if "controller_names" in document else next(filter(None, map(_section, document.values())), None)


def _parameters(document: Any, node: str) -> dict[str, Any]:
    """Return a node's section of a ROS parameter file, which may lie under a namespace."""
    for key, value in document.items() if isinstance(document, dict) else ():
        own = value.get("ros__parameters") if isinstance(value, dict) and str(key).split("/")[-1] == node else None
        if isinstance(found := own or _parameters(value, node), dict) and found:
            return found
    return {}


def _from_ros2_control(document: Any) -> dict[str, Any] | None:
    """Return the section that MoveIt would have for the controllers of a controller manager that it can command."""
    entries = {}
    for name, entry in _parameters(document, "controller_manager").items():
        plugin, own = str(entry.get("type")) if isinstance(entry, dict) else "", _parameters(document, name)
        if kind := next((kind for end, kind in _PLUGINS.items() if plugin.endswith(end)), None):
            entries[name] = {"type": kind, "joints": own.get("joints", [own.get("joint")])}
    return {"controller_names": list(entries), **entries} if entries else None


def _names(value: object, what: str) -> tuple[str, ...]:
    if not isinstance(value, list) or not value:
        raise InvalidInput(f"{what} must be a list of one or more names")
    if len(set(names := tuple(checks.text(name, f"each of {what}") for name in value))) < len(names):
        raise InvalidInput(f"{what} has '{max(names, key=names.count)}' twice")
    return names


def _flag(entry: dict[str, Any], key: str) -> bool:
    """ROS reads YAML 1.1, in which more words are booleans."""
    word = str(entry.get(key, False)).lower()
    if word not in ("true", "yes", "on", "y", "false", "no", "off", "n"):
        raise InvalidInput(f"{key} must be true or false, not '{word[:100]}'")
    return word in ("true", "yes", "on", "y")


def _controller(name: str, entry: dict[str, Any]) -> Controller:
    if (kind := entry["type"]) not in KINDS:
        raise InvalidInput(unknown("type", kind, KINDS))
    joints, suffix = (
        _names(entry["joints"], "its joints"),
        entry.get("action_ns", "follow_joint_trajectory" if kind == FOLLOWS else "gripper_cmd"),
    )
    action = f"{name}/{checks.text(suffix, 'action_ns')}" if suffix else name
    if kind == FOLLOWS:
        return Controller(name, joints, f"{name}/joint_trajectory", action)
    if not _flag(entry, "parallel"):
        joints = (checks.text(entry.get("command_joint", joints[0]), "command_joint"),)
    elif len(joints) != 2:
        raise InvalidInput(f"a parallel gripper has two joints, not {len(joints)}")
    effort, velocity = (checks.number(entry.get(key, 0.0), key, 0) for key in ("max_effort", "max_velocity"))
    return Controller(name, joints, "", action, kind, effort, velocity, _flag(entry, "allow_failure"))


def load_controllers(path: Path) -> list[Controller]:
    """Return the controllers that a file names, those marked as default first."""
    document = read_document(path, "equal")
    if (section := _section(document) or _from_ros2_control(document)) is None:
        raise InvalidInput(
            f"{path} has no controller_names; it should be MoveIt's moveit_controllers.yaml, or ros2_control's"
        )
    found = []
    for name in _names(section["controller_names"], f"controller_names in {path}"):
        try:
            entry = checks.mapping(section.get(name), "its entry", required=("type", "joints"))
            found.append((not _flag(entry, "default"), _controller(name, entry)))
        except InvalidInput as error:
            raise InvalidInput(f"{path}, controller '{name}': {error}") from None
    return [controller for _, controller in sorted(found, key=lambda pair: pair[0])]
