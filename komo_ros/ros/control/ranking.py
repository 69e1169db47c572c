"""Which controller to command where several have the same joints: the one that is active.

An inactive controller of ros2_control still has its action and its topic, so only its controller manager can tell.
"""

import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any

from komo_ros.description.model import Controller
from komo_ros.execution.commands import active_first, have_rivals
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import call_service
from komo_ros.ros.control.handles import uses_action


class ControllerRanking:
    """Make it before the side thread starts. `resolved` has the full names of the controllers' topics and actions."""

    def __init__(
        self, process: Process, controllers: Sequence[Controller], named: str, resolved: Mapping[str, str]
    ) -> None:
        self._node, self._controllers, self._named, self._resolved = process.side_node, controllers, named, resolved
        self._rivals, self._is_active = have_rivals(controllers), dict[str, bool]()
        self._managers: dict[str, Any] = {}  # clients of list_controllers, by what their controllers' names begin with
        if self._rivals and importlib.util.find_spec("controller_manager_msgs"):
            from controller_manager_msgs.srv import ListControllers

            for prefix in {each.name[: each.name.rfind("/") + 1] for each in self._rivals}:
                name = process.node.resolve_service_name(f"{prefix}controller_manager/list_controllers")
                self._managers[prefix] = self._node.create_client(ListControllers, name)
        elif self._rivals and not named:
            process.node.get_logger().warning(
                f"'{self._rivals[0].name}' shares joints with another controller, and without controller_manager_msgs "
                "an inactive one looks like an active one; install that, or set the parameter controller"
            )

    def _ask(self, prefix: str, client: Any) -> None:
        """Note what a controller manager says. If it does not answer, what it said last still counts."""
        if (response := call_service(self._node, client, client.srv_type.Request())) is not None:
            others = {name: state for name, state in self._is_active.items() if name[: name.rfind("/") + 1] != prefix}
            self._is_active = others | {prefix + each.name: each.state == "active" for each in response.controller}

    def _is_absent(self, controller: Controller) -> bool:
        if uses_action(controller):
            return not self._node.count_publishers(f"{self._resolved[controller.action]}/_action/status")
        return not (controller.topic and self._node.count_subscribers(self._resolved[controller.topic]))

    def ranked(self) -> tuple[Controller, ...]:
        """Return all controllers as of now, the preferred first. It blocks only if there is a choice."""
        for prefix, client in self._managers.items():
            if client.service_is_ready():
                self._ask(prefix, client)
        return self.last_ranked()

    def last_ranked(self) -> tuple[Controller, ...]:
        """Return the same at once, by what the controller managers said last."""
        absent = {each.name for each in self._rivals if self._is_absent(each)}
        return active_first(self._controllers, self._named, self._is_active, absent)
