"""What the planner's process and the control process say to each other. Those about one execution have its `number`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from komo_ros.common.errors import Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.events import ExecutionEvent, ExecutionOrder

STOP_TOPIC = "trajectory_execution_event"


class Heartbeat(NamedTuple):
    """The planner sends one regularly, and the control loop answers each with its own."""


class Question(NamedTuple):
    """A message to the control process that wants a `ControlAnswer`."""

    number: int
    message: object


class ControlAnswer(NamedTuple):
    """What a question's handler returned, or the status and the text of what it raised."""

    number: int
    value: Any
    status: Status = Status.SUCCESS


# From the planner


class NewSettings(NamedTuple):
    """The node's parameters, at the start and after each change."""

    values: Mapping[str, Any]


class Setup(NamedTuple):
    """Begin to serve a robot. `resolved` has each ROS name that is needed, under the planner's remappings."""

    planned: tuple[str, ...]
    outside: tuple[str, ...]
    controllers: tuple[Controller, ...]
    resolved: Mapping[str, str]
    cancel_services: tuple[str, ...] = ()


class Extend(NamedTuple):
    """Import a module beside the control loop, and then call its `attach(server)` on the loop, unless that was done."""

    module: str


class CheckControllers(NamedTuple):
    """Fails unless these would hear a command."""

    controllers: tuple[Controller, ...]


class CheckRest(NamedTuple):
    """Fails unless the group is seen to rest."""

    group: ControlledGroup


class BeginExecution(NamedTuple):
    """`goal` is that of the `ActiveRequest`."""

    number: int
    order: ExecutionOrder
    goal: Any


class TellExecution(NamedTuple):
    """An event for an execution, which may have ended meanwhile."""

    number: int
    event: ExecutionEvent


class CancelAnswered(NamedTuple):
    """The response to a `CancelHeard`."""

    number: int
    response: Any


class PlannerGone(NamedTuple):
    """Stands for the end of the channel, so that this is handled after all that came before."""


# From the control process


class CancelHeard(NamedTuple):
    """A client's request to an action's service for cancels. Any motion that it names is being stopped already."""

    number: int
    service: str
    request: Any


class SnapshotChanged(NamedTuple):
    """The fields of an `ExecutionSnapshot` that are new."""

    number: int
    fields: dict[str, Any]


class ControllerLease(NamedTuple):
    """The controllers that one motion commands, and the joints that it moves."""

    group: ControlledGroup
    controllers: tuple[Controller, ...]


class LeasesChanged(NamedTuple):
    """What the planner must hold if the control process dies now."""

    leases: tuple[ControllerLease, ...]
