"""Asking a controller whether it blends a new trajectory into the old one, as ros2_controllers after 6.9.0 do.

Such a controller takes a stamp in the past for the present. Each message of a stream would then make the arm step.
"""

from typing import Any

from rcl_interfaces.srv import GetParameters

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.stream import BLENDS_PARAMETER
from komo_ros.ros.base.runtime import call_on, call_service
from komo_ros.ros.tuning import TUNING


class BlendingCheck:
    """It blocks, so the thread that spins the node must not use it."""

    def __init__(self, node: Any) -> None:
        self._node, self._clients = node, dict[str, Any]()

    def refuse(self, topic: str) -> None:
        """Raise if a node that listens on a topic has the parameter, and it is true."""
        services = {name for name, _ in self._node.get_service_names_and_types()}
        for listener in self._node.get_subscriptions_info_by_topic(topic):
            name = f"{listener.node_namespace.rstrip('/')}/{listener.node_name}"
            if f"{name}/get_parameters" in services and self._is_true(f"{name}/get_parameters"):
                why = f"the arm would step at each message; set the parameter {BLENDS_PARAMETER} of {name} to false"
                raise Failure(Status.EXECUTION_FAILED, f"the servo cannot start: {why}")

    def _is_true(self, service: str) -> bool:
        if service not in self._clients:
            self._clients[service] = call_on(self._node, lambda: self._node.create_client(GetParameters, service))
        if not (client := self._clients[service]).wait_for_service(TUNING.ready_timeout):
            return False
        response = call_service(self._node, client, GetParameters.Request(names=[BLENDS_PARAMETER]))
        return response is not None and any(value.bool_value for value in response.values)
