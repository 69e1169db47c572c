"""Controllers behind the actions of control_msgs, which this module needs."""

from collections.abc import Callable
from typing import Any

from action_msgs.msg import GoalStatus
from control_msgs import action as kinds
from rclpy.action import ActionClient

from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import FOLLOWS, GRIPS, Controller
from komo_ros.execution.execution import Execution
from komo_ros.ros.base import to_messages
from komo_ros.trajectory.trajectory import Trajectory

_CODES = (
    "INVALID_GOAL",
    "INVALID_JOINTS",
    "OLD_HEADER_TIMESTAMP",
    "PATH_TOLERANCE_VIOLATED",
    "GOAL_TOLERANCE_VIOLATED",
)


def action_kind(controller: Controller) -> Any:
    """Return the action type that a controller serves."""
    if not hasattr(kinds, controller.kind):
        raise InvalidInput(f"controller '{controller.name}' needs {controller.kind}, which this control_msgs lacks")
    return getattr(kinds, controller.kind)


class ActionHandle:
    """A `ControllerHandle`. A new goal preempts the last, and cancelling is the controller's own stop."""

    answers = True

    def __init__(self, node: Any, controller: Controller, name: str, on_feedback: Callable[[Any], None]) -> None:
        self.controller, self._on_feedback, self._kind = controller, on_feedback, action_kind(controller)
        self._name, self._client = name, ActionClient(node, self._kind, name)
        self._latest: Any = None  # the future of the goal that counts; None once the controller should hold
        self._live: dict[Any, Any] = {}  # handles, by that future

    def missing(self) -> str:
        return "" if self._client.server_is_ready() else f"no {self.controller.kind} action is served at {self._name}"

    def _goal(self, trajectory: Trajectory, stamp: float) -> Any:
        goal, controller, end = self._kind.Goal(), self.controller, float(trajectory.positions[-1].sum())
        if controller.kind == FOLLOWS:
            goal.trajectory = to_messages.trajectory(trajectory, stamp)
        elif controller.kind == GRIPS:
            goal.command.position, goal.command.max_effort = end, controller.max_effort
        else:
            goal.command.name, goal.command.position = [controller.joints[0]], [end]
            goal.command.effort = [controller.max_effort] if controller.max_effort else []
            goal.command.velocity = [controller.max_velocity] if controller.max_velocity else []
        return goal

    def send(self, trajectory: Trajectory, stamp: float, execution: Execution) -> None:
        hear = (lambda message: self._hear(message.feedback, execution)) if self.controller.kind == FOLLOWS else None
        self._latest = sent = self._client.send_goal_async(self._goal(trajectory, stamp), hear)
        sent.add_done_callback(lambda _: self._answered(sent, execution))

    def _hear(self, feedback: Any, execution: Execution) -> None:
        self._on_feedback(feedback)
        points = feedback.desired, feedback.actual
        execution.feedback(*(dict(zip(feedback.joint_names, point.positions, strict=False)) for point in points))

    def _answered(self, sent: Any, execution: Execution) -> None:
        execution.answered(self)
        if not (handle := sent.result()).accepted:
            execution.failed(
                f"controller '{self.controller.name}' rejected the trajectory; is it active, with these joints?"
            )
            return
        self._live[sent] = handle
        handle.get_result_async().add_done_callback(lambda ended: self._ended(sent, ended.result(), execution))
        if self._latest is None:
            handle.cancel_goal_async()

    def _ended(self, sent: Any, answer: Any, execution: Execution) -> None:
        del self._live[sent]
        if sent is not self._latest:
            return
        controller, result, succeeded = self.controller, answer.result, answer.status == GoalStatus.STATUS_SUCCEEDED
        if controller.kind == FOLLOWS:
            if succeeded and not result.error_code:
                return execution.finished(self)
            code = next((name for name in _CODES if getattr(result, name) == result.error_code), result.error_code)
            why = f"{code}: {result.error_string}" if code else "it gave no reason"
        elif succeeded or (result.stalled and controller.allow_failure):
            return execution.finished(self, pressing=result.stalled)
        else:
            why = "it stalled" if result.stalled else "it gave no reason"
        if answer.status == GoalStatus.STATUS_CANCELED:
            why = "someone else cancelled it"
        return execution.failed(f"controller '{controller.name}' gave up the trajectory ({why})")

    def hold(self, near: list[float]) -> None:
        self._latest = None
        for handle in list(self._live.values()):
            handle.cancel_goal_async()
