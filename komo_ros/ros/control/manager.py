"""The control thread's link to the robot: joint states in, and trajectories out. It decides no stop."""

import importlib.util
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.description.model import Controller
from komo_ros.execution.commands import HOLD_TIME, ControlledGroup, serving
from komo_ros.execution.events import ExecutionEvent, ExecutionOrder, ExecutionSnapshot, StopRobot
from komo_ros.execution.execution import Clocks, ControllerHandle, Execution
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.stop import StopReason, Tolerances
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import node_time, wall_timer
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory


class _JointReading(NamedTuple):
    position: float
    stamp: float
    received: float


class _StateMessage(NamedTuple):
    stamp: float
    received: float
    positions: dict[str, float]
    all_joints: dict[str, _JointReading]  # once this had come


class CurrentStateMonitor:
    """The robot's state, merged by name from whoever publishes `joint_states`. Its age is judged on the node's clock.

    Threads may share it. `listeners` get each message's stamp, arrival and positions, on the control thread.
    """

    def __init__(self, process: Process, settings: Settings, planned: Sequence[str], outside: Collection[str]) -> None:
        self._settings, self._planned, self._node = settings, planned, process.side_node
        unmeasured = settings["unmeasured_joints"].replace(",", " ").split()
        for name in unmeasured:
            if name not in outside:
                raise InvalidInput(f"unmeasured_joints names an {unknown('joint outside the group', name, outside)}")
        self._needed = [*self._planned, *(name for name in outside if name not in unmeasured)]
        self._known = {*self._planned, *outside}
        self._joints: dict[str, _JointReading] = {}
        self._history: deque[_StateMessage] = deque(maxlen=TUNING.state_history)
        self._lock = threading.Lock()
        self.listeners: list[Callable[[float, float, Mapping[str, float]], None]] = []
        self._topic = process.node.resolve_topic_name("joint_states")
        qos = QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)  # which hears both kinds of publisher
        self._node.create_subscription(JointState, self._topic, lambda m: self._take(m.header, m.name, m.position), qos)

    def now(self) -> float:
        """Return the node's time, which stands still while a simulator is paused."""
        return node_time(self._node)

    def _take(self, header: Any, names: Sequence[str], values: Sequence[float]) -> None:
        if len(values) != len(names):
            return
        received = self.now()
        stamp = seconds(header.stamp) or received
        news = {
            name: value
            for name, value in zip(names, values, strict=True)
            if name in self._known and abs(value) <= sizes.MAGNITUDE
        }
        if not news:
            return
        with self._lock:
            self._joints = self._joints | {name: _JointReading(value, stamp, received) for name, value in news.items()}
            self._history.append(_StateMessage(stamp, received, news, self._joints))
        for listener in self.listeners:
            listener(stamp, received, news)

    def take_feedback(self, feedback: Any) -> None:
        """Take a FollowJointTrajectory feedback where it is newer than `joint_states`, whose gaps it then bridges."""
        stamp, joints = seconds(feedback.header.stamp), self._joints
        if all(stamp > joints[name].stamp for name in feedback.joint_names if name in joints):
            self._take(feedback.header, feedback.joint_names, feedback.actual.positions)

    def _fresh(self, also: Sequence[str]) -> dict[str, _JointReading]:
        joints, timeout, now = self._joints, self._settings["state_timeout"], self.now()
        needed = list(dict.fromkeys([*self._needed, *also]))
        if missing := [name for name in needed if name not in joints]:
            is_planned = set(missing) & {*self._planned, *also}
            hint = "" if is_planned else "; if nothing measures it, list it in unmeasured_joints"
            raise Failure(
                Status.NO_ROBOT_STATE, f"no position has come on {self._topic} for {', '.join(missing)}{hint}"
            )
        if silent := [name for name in needed if abs(now - joints[name].received) > timeout]:
            age = now - joints[silent[0]].received
            raise Failure(
                Status.NO_ROBOT_STATE, f"the state of {', '.join(silent)} is stale: the last came {age:.3g} s ago"
            )
        if late := [name for name in needed if joints[name].received - joints[name].stamp > timeout]:
            behind = joints[late[0]].received - joints[late[0]].stamp
            how = f"it is stamped {behind:.3g} s in the past; check use_sim_time and the clocks"
            raise Failure(Status.NO_ROBOT_STATE, f"the state of {', '.join(late)} is stale: {how}")
        return joints

    def positions(self, stamp: float = 0.0, also: Sequence[str] = ()) -> dict[str, float]:
        """Return all measured joints, now or nearest to `stamp`.

        A missing or stale joint raises NO_ROBOT_STATE, unless it is listed as unmeasured and not `also` needed.
        """
        joints = self._fresh(also)
        if stamp:
            with self._lock:
                history = list(self._history)
            joints = joints | min(history, key=lambda message: abs(message.stamp - stamp)).all_joints
        return {name: joint.position for name, joint in joints.items()}

    def last(self) -> dict[str, float]:
        """Return the last position of each joint, however old."""
        return {name: joint.position for name, joint in self._joints.items()}

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of the joints outside a group, however old."""
        return {name: value for name, value in self.last().items() if name not in joint_names}

    def readings(self, group: ControlledGroup) -> JointStateBuffer:
        """Return the recent positions of a group."""
        self._fresh(group.joint_names)
        now, recent = self.now(), list[_StateMessage]()
        with self._lock:
            history = list(self._history)
        for message in reversed(history):
            age = abs(now - message.received)
            is_enough = age > TUNING.rest_history_time and len(recent) >= TUNING.rest_history_count
            if is_enough or age > TUNING.rest_history_time + 3 * self._settings["state_timeout"]:
                break
            if not message.positions.keys().isdisjoint(group.joint_names):
                recent.append(message)
        readings = JointStateBuffer(group.joint_names, group.wraps)
        for message in reversed(recent):
            readings.add(message.stamp, message.received, message.positions)
        return readings


class TopicHandle:
    """A `ControllerHandle` for joint_trajectory_controller's topic, on which it never answers."""

    answers = False

    def __init__(self, process: Process, controller: Controller) -> None:
        self.controller = controller
        self._publisher: Any = process.node.create_publisher(JointTrajectory, controller.topic, 10)

    def missing(self) -> str:
        if self._publisher.get_subscription_count():
            return ""
        why = (
            "install control_msgs to use its action"
            if self.controller.action
            else "name the controller, or remap this to its topic"
        )
        return f"nothing listens on {self._publisher.topic_name}; {why}"

    def send(self, trajectory: Trajectory, stamp: float, execution: Execution) -> None:
        self._publisher.publish(to_messages.trajectory(trajectory, stamp))

    def hold(self, near: list[float]) -> None:
        point = JointTrajectoryPoint(positions=near, time_from_start=to_messages.duration(HOLD_TIME))
        self._publisher.publish(JointTrajectory(joint_names=list(self.controller.joints), points=[point]))


def _wait_while(lacking: Callable[[], str], active: ActiveRequest) -> None:
    """Wait until `lacking` names nothing, or fail with what it names."""
    deadline = time.monotonic() + TUNING.ready_timeout
    while why := lacking():
        if time.monotonic() > deadline:
            raise Failure(Status.EXECUTION_FAILED, why)
        active.event.wait(TUNING.control_period)
        active.check()


class _Handle:
    def __init__(self, execution: Execution, node: Any, on_progress: Callable[[ExecutionSnapshot], None]) -> None:
        self.execution, self._node, self._on_progress = execution, node, on_progress
        self.snapshot, self.done = execution.snapshot(), threading.Event()

    def tell(self, event: ExecutionEvent) -> None:
        self._node.executor.create_task(self.execution.tick, event)

    def show(self) -> None:
        self.snapshot = self.execution.snapshot()
        self._on_progress(self.snapshot)
        if self.snapshot.result is not None:
            self.done.set()


class TrajectoryExecutionManager:
    """The only one to command the controllers. Its timer drives each `Execution`."""

    def __init__(
        self, process: Process, settings: Settings, states: CurrentStateMonitor, controllers: Sequence[Controller]
    ) -> None:
        self._settings, self._states, self._controllers = settings, states, controllers
        self._node = process.side_node
        self.running: list[_Handle] = []
        states.listeners.append(self._read)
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

    def _read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        for each in self.running:
            each.execution.read(stamp, received, positions)
            each.show()

    def _tick(self) -> None:
        self.running = [each for each in self.running if not each.done.is_set()]
        for each in self.running:
            each.execution.tick()
            try:
                self._states.positions()
            except Failure as error:
                each.execution.tick(StopRobot(StopReason.STALE_STATE, str(error)))
            each.show()
        if not self.running:
            self._timer.cancel()

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> tuple[Controller, ...]:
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
        return tuple(controllers)

    def begin(
        self, order: ExecutionOrder, active: ActiveRequest, on_progress: Callable[[ExecutionSnapshot], None]
    ) -> _Handle:
        """Begin an execution, which a cancel of `active` stops."""
        settings, states = self._settings, self._states
        tolerances = Tolerances(*(settings[name] for name in Tolerances._fields))
        others, clocks = states.outside(order.group.joint_names), Clocks(states.now, time.monotonic, time.sleep)
        handles = [self._handles[controller] for controller in order.controllers]
        execution = Execution(order, others, handles, clocks, replaces=settings["can_replace_trajectory"])
        handle = _Handle(execution, self._node, on_progress)

        def begin() -> None:
            self._timer.reset()
            self.running.append(handle)
            execution.begin(lambda: states.readings(order.group), tolerances)
            if active.event.is_set():
                execution.tick(StopRobot(StopReason.CANCELLED, active.cancel_reason))

        active.check()
        active.on_cancel = lambda: handle.tell(StopRobot(StopReason.CANCELLED, active.cancel_reason))
        self._node.executor.create_task(begin)
        return handle
