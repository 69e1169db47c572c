"""How the planner's process stops the robot once the control process is lost: by the controllers' own stops."""

import contextlib
import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

from action_msgs.srv import CancelGoal

from komo_ros.common.errors import Failure
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup, hold_positions
from komo_ros.execution.tuning import TUNING
from komo_ros.ros.control.handles import TopicHandle, uses_action
from komo_ros.ros.control.messages import ControllerLease
from komo_ros.ros.control.states import CurrentStateMonitor


class FallbackStop:
    """Its publishers and clients are made at the start, so that the controllers know them when they are needed."""

    def __init__(
        self, node: Any, states: CurrentStateMonitor, controllers: Sequence[Controller], resolved: Mapping[str, str]
    ) -> None:
        self._states = states
        self._cancels: dict[Controller, Any] = {}
        self._topics: dict[Controller, TopicHandle] = {}
        for each in controllers:
            if uses_action(each):
                self._cancels[each] = node.create_client(CancelGoal, f"{resolved[each.action]}/_action/cancel_goal")
            elif each.topic:
                self._topics[each] = TopicHandle(node, each, resolved[each.topic])

    def stop(self, leases: Sequence[ControllerLease]) -> str:
        """Hold these controllers until their joints rest, or it is clear that they cannot be seen to. Say which.

        A trajectory may still be on its way, so no rest counts until that would have shown.
        """
        began, since, moving = time.monotonic(), self._states.now(), True
        for count in itertools.count(1):
            for lease in leases:
                self._hold(lease)
            time.sleep(TUNING.quick_hold_period if count < TUNING.quick_holds else TUNING.hold_period)
            if (waited := time.monotonic() - began - TUNING.max_latency) > 0:
                moving = not all(self._rests(lease.group, since) for lease in leases)
                if not moving or waited > TUNING.hold_timeout:
                    break
        return "THE ROBOT WAS NOT SEEN TO STOP" if moving else "the controller holds the robot, which rests"

    def _hold(self, lease: ControllerLease) -> None:
        last = self._states.last()
        for each in lease.controllers:
            if client := self._cancels.get(each):
                client.remove_pending_request(client.call_async(CancelGoal.Request()))  # which names all goals
            elif each in self._topics and last.keys() >= set(lease.group.joint_names):
                with contextlib.suppress(Failure):  # the other controllers must be held even so
                    here = [last[name] for name in lease.group.joint_names]
                    self._topics[each].hold(hold_positions(each, lease.group, here, last))

    def _rests(self, group: ControlledGroup, since: float) -> bool:
        try:
            readings = self._states.readings(group)
        except Failure:
            return False
        return bool(readings.recent) and readings.at_rest(group.limits.velocity, since - readings.clock_offset())
