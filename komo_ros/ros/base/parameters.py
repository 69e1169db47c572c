"""A node's ROS parameters: declared from one table, and checked as the same values are in files and flags."""

import difflib
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import rclpy
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter

from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Controller, Robot
from komo_ros.description.urdf import load_robot
from komo_ros.description.xacro import is_xml, resolve, split_arguments
from komo_ros.execution.commands import all_controllers
from komo_ros.files.moveit_config import load_controllers
from komo_ros.planning.base.parameters import DECLARATIONS as PLANNING
from komo_ros.planning.base.parameters import Declaration, Parameters
from komo_ros.ros.tuning import TUNING

_RCLPY = ("use_sim_time", "start_type_description_service")


def _for_all_nodes(node: Any) -> set[str]:
    """Return the parameters that a file gives to every node: those that a node of another name gets as well."""
    other = rclpy.create_node(
        "_other",
        cli_args=["--ros-args", "-r", f"__node:=_{node.get_name()}_other"],
        enable_rosout=False,
        start_parameter_services=False,
        automatically_declare_parameters_from_overrides=True,
    )
    names = set(other.get_parameters_by_prefix(""))
    other.destroy_node()
    return names - {word.partition(":=")[0] for word in sys.argv}


def _refuse_misspelt(node: Any, unknown: list[str], known: Collection[str]) -> None:
    """Refuse a name that can only be a typo for a `known` one, and warn of the others that were meant for this node."""
    unknown = [
        name for name in unknown if not name.startswith(("qos_overrides.", "robot_description_", "moveit_servo."))
    ]
    shared = _for_all_nodes(node) if unknown else set()
    for name in unknown:
        near = next(iter(difflib.get_close_matches(name, known, 1, TUNING.similar_name)), "")
        sentence = f"unknown parameter '{name}'" + f"; did you mean '{near}'?" * bool(near)
        swapped = sorted(name) == sorted(near)
        ratio = difflib.SequenceMatcher(None, name, near).ratio()
        alike = len(name) > TUNING.short_name and ratio >= TUNING.misspelt_name
        if near and (name not in shared or swapped or (alike and name != f"{near}s")):
            raise InvalidInput(sentence)
        if near or name not in shared:
            node.get_logger().warning(f"ignoring an {sentence}")


class Settings:
    """`settings[name]` is a parameter's current value, and `planning` holds the planning parameters among them."""

    def __init__(self, node: Any, fixed: Mapping[str, Declaration], changeable: Mapping[str, Declaration]) -> None:
        self._node, self._declared = node, {**fixed, **changeable}
        self._values = {name: declaration.default for name, declaration in self._declared.items()}
        self.planning, self._showing = Parameters(), False
        self._description: str | Path = ""
        # The node has declared all that it was given. Take that back, and declare only what is its own.
        given = {
            name: parameter.value for name, parameter in node.get_parameters_by_prefix("").items() if name not in _RCLPY
        }
        for name in given:
            node.undeclare_parameter(name)
        _refuse_misspelt(node, [name for name in given if name not in self._declared], self._declared)
        self._values, self.planning = self._with(given)
        for name, declaration in self._declared.items():
            node.declare_parameter(
                name, self._values[name], descriptor_of(declaration, name in fixed), ignore_override=True
            )
        node.add_on_set_parameters_callback(self._take)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def _with(self, changes: Mapping[str, object]) -> tuple[dict[str, Any], Parameters]:
        checked = {
            name: self._declared[name].check(name, value) for name, value in changes.items() if name in self._declared
        }
        planning = self.planning.updated({name: checked[name] for name in checked if name in PLANNING}, "ros")
        declared = {name: value for name, value in planning.values().items() if name in self._declared}
        return self._values | checked | declared, planning

    def _take(self, parameters: list[Any]) -> Any:
        """Check new values and use them. This is the node's last word on them: Humble has no callback after it."""
        if not self._showing:
            try:
                self._values, self.planning = self._with({parameter.name: parameter.value for parameter in parameters})
            except InvalidInput as error:
                return SetParametersResult(successful=False, reason=str(error))
            self._node.executor.create_task(self._show)
        return SetParametersResult(successful=True)

    def _show(self) -> None:
        """Let the values that a preset has changed show in ROS too."""
        changed = [name for name, value in self._values.items() if value != self._node.get_parameter(name).value]
        self._showing = True
        try:
            self._node.set_parameters([Parameter(name, value=self._values[name]) for name in changed])
        finally:
            self._showing = False

    def with_headroom(self, parameters: dict[str, object]) -> dict[str, object]:
        """Cap the scalings. A controller manager that enforces limits clips at them whenever its cycle jitters."""
        asked, most = self.planning.updated(parameters, "request"), 1 - self["limit_headroom"]
        names = () if asked.duration else ("velocity_scaling", "acceleration_scaling")
        return parameters | {name: most for name in names if getattr(asked, name) > most}

    def controllers(self, robot: Robot) -> tuple[Controller, ...]:
        """Return the controllers that the parameters name."""
        listed = load_controllers(resolve(self["controllers_file"], Path.cwd())) if self["controllers_file"] else []
        return all_controllers(robot, self["group"], self["controller"], listed)

    def file(self, name: str) -> str | Path | None:
        """Return the file that a parameter names, or the XML that it holds."""
        value: str = self[name]
        return (value if is_xml(value) else resolve(value, Path.cwd())) if value else None

    def robot(self, description: str | Path) -> Robot:
        """Load a description with the SRDF, limits and xacro arguments that the parameters give."""
        self._description = description
        urdf, srdf, limits, arguments = self.sources()
        return load_robot(urdf, srdf, limits, xacro_arguments=arguments, gravity_direction=self["gravity_direction"])

    def sources(self) -> tuple[str | Path, str | Path | None, str | Path | None, dict[str, str]]:
        """Return the URDF, the SRDF, the joint limits and the xacro arguments that the robot is loaded from."""
        return self._description, self.file("srdf"), self.file("joint_limits"), split_arguments(self["xacro_arguments"])


def descriptor_of(declaration: Declaration, read_only: bool) -> Any:
    """Return a parameter's ParameterDescriptor."""
    # Typing is dynamic so that `deadline: 2` is as good as `2.0`; the declaration's own check refuses the rest.
    descriptor = ParameterDescriptor(description=declaration.description, read_only=read_only, dynamic_typing=True)
    default, allowed = declaration.default, declaration.allowed
    if isinstance(default, str | bool | list):
        descriptor.additional_constraints = f"one of: {', '.join(allowed)}" if allowed else ""
    elif isinstance(default, int):
        descriptor.integer_range = [IntegerRange(from_value=allowed[0], to_value=allowed[1], step=0)]
    else:
        descriptor.floating_point_range = [FloatingPointRange(from_value=allowed[0], to_value=allowed[1], step=0.0)]
    return descriptor
