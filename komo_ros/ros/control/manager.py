"""The motions that run in the control process: which controllers each has, and its joint states and ticks."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.events import ExecutionEvent, ExecutionOrder, StopRobot
from komo_ros.execution.execution import Clocks, ControllerHandle, Execution
from komo_ros.execution.stop import ExecutionResult, StopReason, Tolerances
from komo_ros.ros.base.runtime import wall_timer
from komo_ros.ros.control.messages import ControllerLease, LeasesChanged
from komo_ros.ros.control.states import CurrentStateMonitor, SettingValues
from komo_ros.ros.tuning import TUNING


class ControlledMotion(Protocol):
    """What commands some controllers until it has a `result`, as an `Execution` does."""

    result: ExecutionResult | None

    def read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        """Take a joint state message."""

    def tick(self, event: ExecutionEvent | None = None) -> None:
        """Act on all that has happened. After a `StopRobot` or a `GiveUp`, there must come to be a result."""


class _LeasedMotion(NamedTuple):
    motion: ControlledMotion
    lease: ControllerLease
    on_change: Callable[[], None]


class TrajectoryExecutionManager:
    """Lets each controller be commanded by one motion at a time. Only the control loop may call it."""

    def __init__(
        self,
        node: Any,
        settings: SettingValues,
        states: CurrentStateMonitor,
        handles: Mapping[Controller, ControllerHandle],
        send: Callable[[LeasesChanged], None],
    ) -> None:
        self._settings, self._states, self.handles, self._send = settings, states, handles, send
        self._running: list[_LeasedMotion] = []
        self._refusal = ""
        self._timer = wall_timer(node, TUNING.control_period, self._tick)
        self._timer.cancel()
        states.listeners.append(self._read)

    @property
    def is_idle(self) -> bool:
        """Whether every motion has ended."""
        return not self._running

    def check_controllers(self, controllers: Sequence[Controller]) -> None:
        """Raise unless these would hear a command."""
        if unserved := [each.name for each in controllers if each not in self.handles]:
            message = f"controller '{unserved[0]}' needs control_msgs, which is not installed"
            raise Failure(Status.EXECUTION_FAILED, message)
        if why := "; ".join(filter(None, (self.handles[each].missing() for each in controllers))):
            raise Failure(Status.EXECUTION_FAILED, why)

    def check_rest(self, group: ControlledGroup) -> None:
        """Raise unless the group is seen to rest."""
        if not self._states.now():
            raise Failure(Status.EXECUTION_FAILED, "use_sim_time is set, and no time has come on /clock")
        if not self._states.readings(group).at_rest(group.limits.velocity):
            raise Failure(Status.EXECUTION_FAILED, "execution must start at rest, and the robot is not seen to rest")

    def run(
        self, motion: ControlledMotion, lease: ControllerLease, on_change: Callable[[], None] = lambda: None
    ) -> None:
        """Give a motion its controllers, or raise. `on_change` is called whenever it has been told something."""
        if self._refusal:
            raise Failure(Status.EXECUTION_FAILED, self._refusal)
        taken = {joint for each in self._running for own in each.lease.controllers for joint in own.joints}
        if busy := [each.name for each in lease.controllers if not taken.isdisjoint(each.joints)]:
            raise Failure(Status.BUSY, f"another motion commands the joints of controller '{busy[0]}'")
        if self.is_idle:
            self._timer.reset()
        self._set_running([*self._running, _LeasedMotion(motion, lease, on_change)])

    def execute(self, order: ExecutionOrder, on_change: Callable[[Execution], None]) -> Execution:
        """Begin an execution with the present settings."""
        settings, states = self._settings, self._states
        others, clocks = states.outside(order.group.joint_names), Clocks(states.now, time.monotonic, time.sleep)
        handles = [self.handles[controller] for controller in order.controllers]
        execution = Execution(order, others, handles, clocks, replaces=settings["can_replace_trajectory"])
        self.run(execution, ControllerLease(order.group, order.controllers), lambda: on_change(execution))
        tolerances = Tolerances(*(settings[name] for name in Tolerances._fields))
        execution.begin(lambda: states.readings(order.group), tolerances)
        return execution

    def tell_all(self, event: ExecutionEvent | None) -> None:
        """Tick every motion."""
        for each in self._running:
            each.motion.tick(event)
        self._report()

    def close(self, stop: StopRobot) -> None:
        """Stop every motion, and refuse any other."""
        self._refusal = stop.why
        self.tell_all(stop)

    def _read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        for each in self._running:
            each.motion.read(stamp, received, positions)
        self._report()

    def _tick(self) -> None:
        self.tell_all(None)
        try:
            self._states.positions()  # a motion looks only at its own joints
        except Failure as error:
            self.tell_all(StopRobot(StopReason.STALE_STATE, str(error)))

    def _report(self) -> None:
        for each in self._running:
            each.on_change()
        if any(each.motion.result is not None for each in self._running):
            self._set_running([each for each in self._running if each.motion.result is None])

    def _set_running(self, running: list[_LeasedMotion]) -> None:
        self._running = running
        self._send(LeasesChanged(tuple(each.lease for each in running)))
        if self.is_idle:
            self._timer.cancel()
