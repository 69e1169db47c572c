"""A simulated controller's action, where control_msgs is installed."""

from typing import Any

import numpy as np
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future

from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import FOLLOWS, GRIPS
from komo_ros.execution.simulated import Points
from komo_ros.ros.control.action_handles import action_kind
from komo_ros.ros.fake_hardware.robot import Drive, points_of

_GRIPPING = 0.3  # seconds


class FakeAction:
    """A new goal preempts the last. Cancelling holds the arm, and deactivation aborts."""

    def __init__(self, node: Any, drive: Drive) -> None:
        self._node, self._drive, self._kind = node, drive, action_kind(drive.controller)
        self._current: Any = None  # the future of why the running goal ended; empty if it ended well
        drive.after_cycle = self._after_cycle
        ActionServer(
            node,
            self._kind,
            drive.controller.action,
            self._execute,
            callback_group=ReentrantCallbackGroup(),
            goal_callback=self._accept,
            cancel_callback=self._cancel,
        )

    def _points(self, goal: Any) -> Points:
        controller = self._drive.controller
        if controller.kind == FOLLOWS:
            return points_of(goal.trajectory, controller.joints)
        end = goal.command.position if controller.kind == GRIPS else goal.command.position[0]
        return Points(0.0, np.array([_GRIPPING]), np.full((1, 1, len(controller.joints)), end / len(controller.joints)))

    def _accept(self, goal: Any) -> Any:
        try:
            reason = self._drive.simulated.refusal(self._points(goal))
        except InvalidInput as error:
            reason = str(error)
        if reason:
            self._node.get_logger().error(f"rejected a goal, since {reason}")
        return GoalResponse.REJECT if reason else GoalResponse.ACCEPT

    def _end(self, why: str) -> None:
        if self._current is not None:
            self._current.set_result(why)
            self._current = None
            self._node.executor.wake()

    def _cancel(self, _: Any) -> Any:
        self._drive.later(lambda: self._end("cancelled"))
        self._drive.later(self._drive.simulated.hold)
        return CancelResponse.ACCEPT

    def _after_cycle(self) -> None:
        if not self._drive.simulated.running:
            self._end("" if self._drive.simulated.active else "the controller was deactivated")

    async def _execute(self, handle: Any) -> Any:
        def begin() -> None:
            self._end("a new goal preempted this one")
            self._current = ended
            if reason := self._drive.simulated.accept(self._points(handle.request)):
                self._end(reason)

        ended, result = Future(), self._kind.Result()
        self._drive.later(begin)
        why = await ended
        if self._drive.controller.kind != FOLLOWS:
            result.reached_goal = not why
        elif why and not handle.is_cancel_requested:
            result.error_code, result.error_string = result.INVALID_GOAL, why
        (handle.canceled if handle.is_cancel_requested else handle.abort if why else handle.succeed)()
        return result
