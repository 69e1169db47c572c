"""The node's controllers, and the timer that drives an `Execution` on the control thread. It decides no stop."""

import contextlib
import gc
import importlib.util
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from komo_ros.common.errors import Failure, Status
from komo_ros.description.controllers import Controller
from komo_ros.execution.commands import ControlledGroup, serving
from komo_ros.execution.execution import Clocks, ControllerHandle, Execution
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.execution.stop import Tolerances
from komo_ros.ros.base.entities import wall_timer
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.control.handles import TopicHandle
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory


def _wait_while(lacking: Callable[[], str], active: ActiveRequest) -> None:
    """Wait until `lacking` names nothing, or fail with what it names."""
    deadline = time.monotonic() + TUNING.ready_timeout
    while why := lacking():
        if time.monotonic() > deadline:
            raise Failure(Status.EXECUTION_FAILED, why)
        active.event.wait(TUNING.control_period)
        active.check()


class TrajectoryExecutionManager:
    """The only one to command the controllers. It runs one trajectory at a time."""

    def __init__(
        self, process: Process, settings: Settings, states: CurrentStateMonitor, controllers: Sequence[Controller]
    ) -> None:
        self._settings, self._states, self._controllers = settings, states, controllers
        self._node = process.control_node
        self._execution: Execution | None = None
        self._handles: dict[Controller, ControllerHandle] = {}
        has_actions = importlib.util.find_spec("control_msgs") is not None
        for controller in controllers:
            if controller.action and has_actions:
                from komo_ros.ros.control.action_handles import ActionHandle

                self._handles[controller] = ActionHandle(process, controller, states.take_feedback)
            elif controller.topic:
                self._handles[controller] = TopicHandle(process, controller)
                if controller.action:
                    process.node.get_logger().warning(
                        f"control_msgs is not installed, so '{controller.name}' is commanded on its topic"
                    )
        self._timer = wall_timer(self._node, TUNING.control_period, self._tick)
        self._timer.cancel()

    def _tick(self) -> None:
        if (execution := self._execution) is None:
            self._timer.cancel()
        else:
            execution.tick()

    def tell(self, news: Callable[[TrajectoryExecutor], None]) -> None:
        """From any thread: tell the running executor something, and let it act at once."""
        if (execution := self._execution) is not None:
            execution.post(news)
            self._node.executor.create_task(execution.tick)

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> list[ControllerHandle]:
        """Return the controllers of a trajectory, once they listen and the robot rests."""
        controllers = serving(self._controllers, trajectory)
        if unserved := [each.name for each in controllers if each not in self._handles]:
            message = f"controller '{unserved[0]}' needs control_msgs, which is not installed"
            raise Failure(Status.EXECUTION_FAILED, message)
        handles = [self._handles[controller] for controller in controllers]
        _wait_while(lambda: "; ".join(filter(None, (handle.missing() for handle in handles))), active)
        if not self._states.now():
            raise Failure(Status.EXECUTION_FAILED, "use_sim_time is set, and no time has come on /clock")
        moving = "execution must start at rest, and the robot is not seen to rest"
        _wait_while(lambda: "" if self._states.readings(group).at_rest(group.limits.velocity) else moving, active)
        return handles

    @contextlib.contextmanager
    def running(
        self,
        group: ControlledGroup,
        handles: Sequence[ControllerHandle],
        trajectory: Trajectory,
        active: ActiveRequest,
        replans: bool,
    ) -> Iterator[tuple[Execution, threading.Event]]:
        """Begin an execution, and give it with an event that is set at its end. Leaving the block waits for that."""
        settings, states, done = self._settings, self._states, threading.Event()
        tolerances = Tolerances(*(settings[name] for name in Tolerances._fields))
        others, clocks = states.outside(group.joint_names), Clocks(states.now, time.monotonic, time.sleep)
        self._execution = execution = Execution(
            group, others, handles, active, clocks, replans=replans, replaces=settings["can_replace_trajectory"]
        )

        def begin() -> None:
            self._timer.reset()
            states.listener = execution.read
            execution.begin(trajectory, lambda: states.readings(group), tolerances)

        def end() -> None:
            states.listener = None
            done.set()

        execution.on_end, active.on_cancel = end, lambda: self.tell(lambda _: None)
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0], 1, 2**30)  # a full collection halts every thread, for longer in a larger scene
        self._node.executor.create_task(begin)
        try:
            yield execution, done
        finally:
            done.wait()
            self._execution = None
            gc.set_threshold(*thresholds)
