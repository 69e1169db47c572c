"""The servo's half in the control process: targets in, commands and status out.

Importing this loads every kernel, before anything moves. From then on all that takes time is done by the planner.
"""

import concurrent.futures
import contextlib
import functools
import gc
import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import komo_interfaces.msg as interfaces
from geometry_msgs.msg import PoseStamped, TwistStamped
from komo_interfaces.srv import StopServo
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from sensor_msgs.msg import JointState

from komo_ros.approx.fitting import approximate
from komo_ros.collision.geometry.fcl import build_ahead
from komo_ros.collision.scene import Scene, index_of
from komo_ros.common import sizes
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.description.shapes import Mesh
from komo_ros.execution.events import StopRobot
from komo_ros.execution.execution import Clocks
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.execution.stream import SPEED_SCALING_TOPIC
from komo_ros.planning.base.request import Request, Result
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.runtime import DEEP, LATCHED, drop_event_handlers
from komo_ros.ros.control.handles import TopicHandle
from komo_ros.ros.control.messages import ControllerLease
from komo_ros.ros.control.server import ControlServer
from komo_ros.ros.servo import messages
from komo_ros.ros.servo.messages import TargetSource
from komo_ros.ros.servo.scaling import NEWEST, SpeedScaling
from komo_ros.ros.servo.targets import TargetReader
from komo_ros.ros.tuning import TUNING
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.servo_stream import ServoReport, ServoStream, StreamedRobot, StreamSettings, StreamState
from komo_ros.supervisor.servo_transfer import FittedGroup, ParcelUnpacker, SceneParcel, WorldMaker, load_kernels

load_kernels()

_STOP = StopRobot(StopReason.CANCELLED, "the servo was stopped")


class RunningStream(NamedTuple):
    """A stream, and what aims it."""

    stream: ServoStream
    reader: TargetReader


class ServoControl:
    """All but unpacking runs on the control loop. `report` is the last status, and `on_report` hears of each."""

    _maker: WorldMaker  # these two are there from the first parcel on, and the others from the `PrepareServo`
    _news: SceneNews
    _scaling: SpeedScaling
    _status: Any

    def __init__(self, server: ControlServer) -> None:
        self._server, self._node = server, server.node
        self._unpacker, self._unpacking = ParcelUnpacker(), concurrent.futures.ThreadPoolExecutor(1, "unpacking")
        self._group: FittedGroup | None = None
        self._topics: dict[Controller, TopicHandle] = {}
        self._resolved: dict[str, str] = {}
        self._ways: dict[int, concurrent.futures.Future[Result]] = {}
        self._numbers, self._confirmed, self._status_due = itertools.count(), frozenset[int](), 0.0
        self._released: Any = None  # the future of the stream's result, once the planner has given its group up
        self._result: ExecutionResult | None = None
        self.running: RunningStream | None = None
        self.report = ServoReport(StreamState.STOPPED, "")
        self.on_begin: Callable[[], None] = lambda: None
        self.on_report: Callable[[], None] = lambda: None
        server.on(messages.PrepareServo, self._prepare)
        server.on(SceneParcel, lambda parcel: self._unpacking.submit(self._unpack, parcel))
        server.on(messages.CheckStream, self._check)
        server.on(messages.BeginStream, self._begin)
        server.on(messages.StopStream, lambda stop: self.running.stream.tick(stop.event) if self.running else None)
        server.on(messages.StreamReleased, self._release)
        server.on(messages.HoldTarget, self._hold_target)
        server.on(messages.FrameFound, lambda found: self.running.reader.frame_found(found) if self.running else None)
        server.on(messages.WayPlanned, self._take_way)

    def running_for(self, source: TargetSource) -> RunningStream | None:
        """Return the stream, if there is one and it takes targets from that source."""
        return self.running if self.running and self.running.reader.order.source is source else None

    def _prepare(self, setup: messages.PrepareServo) -> None:
        node, resolved = self._node, setup.resolved
        self._resolved, self._scaling = dict(resolved), SpeedScaling(node, resolved[SPEED_SCALING_TOPIC])
        for each in (each for each in setup.controllers if each.topic and each.kind == FOLLOWS):
            handle = self._server.manager.handles.get(each)
            if not isinstance(handle, TopicHandle):  # its goals go to its action
                handle = TopicHandle(node, each, resolved[each.topic])
            self._topics[each] = handle
        for kind, name, read in (
            (PoseStamped, messages.POSE, TargetReader.pose),
            (JointState, messages.JOINTS, TargetReader.joints),
            (TwistStamped, messages.TWIST, TargetReader.twist),
            (JointState, messages.JOG, TargetReader.jog),
        ):
            node.create_subscription(kind, resolved[name], functools.partial(self._hear, read), NEWEST)
        group = ReentrantCallbackGroup()
        node.create_service(StopServo, resolved[messages.STOP], self._stop, callback_group=group, qos_profile=DEEP)
        self._status = node.create_publisher(interfaces.ServoStatus, resolved[messages.STATUS], LATCHED)
        drop_event_handlers(node)
        gc.freeze()  # the robot has come since the last, and walking it would make a step late
        self._publish(setup.report)

    def _unpack(self, parcel: SceneParcel) -> None:
        """Also have all that a step would otherwise compute when it first meets a shape."""
        group, news = self._unpacker.unpack(parcel)
        if group is not self._group:
            self._group, self._maker = group, WorldMaker(group)
            for shape in group.model.geometries.links.shapes:
                if isinstance(shape, Mesh):
                    build_ahead(shape)
        if index_of(news.scene).held:
            approximate(self._maker.world(news.scene))
        self._news = news
        if running := self.running:
            running.stream.surroundings.news = news

    def _check(self, check: messages.CheckStream) -> None:
        if silent := [self._topics[each] for each in check.controllers if self._topics[each].missing()]:
            topic = self._resolved[silent[0].controller.topic]
            raise Failure(Status.EXECUTION_FAILED, f"nothing listens on {topic}, where the servo sends its commands")
        self._scaling.listen_for([self._resolved[each.topic] for each in check.controllers])
        drop_event_handlers(self._node)

    def _begin(self, begin: messages.BeginStream) -> None:
        (order, group, controllers, parameters), server, maker = begin, self._server, self._maker

        def make_servo(start: dict[str, float], scene: Scene) -> Servo:
            options: dict[str, Any] = {"joint_ranges": order.joint_ranges, "go_round": order.go_round}
            return Servo(maker, start, scene, timeout=sizes.MAGNITUDE, plan=self._plan, **options)

        states, maker.parameters = server.states, parameters
        settings = StreamSettings(*(server.settings[name] for name in StreamSettings._fields))
        settings = settings._replace(servo_timeout=order.timeout or settings.servo_timeout)
        handles, outside = [self._topics[each] for each in controllers], lambda: states.outside(group.joint_names)
        robot = StreamedRobot(group, handles, states.readings(group), outside, make_servo)
        stream = ServoStream(robot, self._news, settings, Clocks(states.now, time.monotonic, time.sleep))
        stream.speed_scaling = self._scaling.factor()
        server.manager.run(stream, ControllerLease(group, controllers), lambda: self._follow(stream))
        self._release(messages.StreamReleased())  # the last stream's may still be on its way
        self.running = RunningStream(stream, TargetReader(stream, order, maker.kinematics, states, server.send))
        self._released, self._confirmed = Future(), frozenset()
        self._publish(stream.report)
        self.on_begin()

    def _follow(self, stream: ServoStream) -> None:
        """The stream has been told something."""
        stream.speed_scaling, report = self._scaling.factor(), stream.report
        if (confirmed := stream.confirmed) != self._confirmed:
            self._confirmed = confirmed
            self._server.send(messages.SweepsConfirmed(confirmed))
        if report._replace(message=self.report.message) != self.report or time.monotonic() >= self._status_due:
            self._publish(report)
        if stream.result is not None:
            self.running, self._result = None, stream.result
            self._server.send(messages.StreamEnded(stream.result))

    def _publish(self, report: ServoReport) -> None:
        self.report, self._status_due = report, time.monotonic() + TUNING.feedback_period
        text = to_messages.text(report.message)
        status = interfaces.ServoStatus(code=int(report.code), message=text, moving=report.moving)
        status.header.stamp, status.reached = self._node.get_clock().now().to_msg(), report.reached
        if self.running:
            status.group, status.speed_scaling = self.running.reader.order.group, self.running.stream.speed_scaling
        self._status.publish(status)
        self.on_report()
        if self.running_for(TargetSource.MARKER):
            self._server.send(report)

    def _hear(self, read: Callable[[TargetReader, Any], None], message: Any) -> None:
        if running := self.running_for(TargetSource.TOPICS):
            read(running.reader, message)
        else:
            words = f"ignoring a target, since the servo was not started through {self._resolved[messages.START]}"
            self._node.get_logger().warning(words, throttle_duration_sec=5.0)

    def _hold_target(self, held: messages.HoldTarget) -> None:
        if running := self.running_for(TargetSource.MARKER):
            running.stream.aim(None if held.pose is None else running.reader.goal_at(held.pose), None)

    async def _stop(self, _: Any, response: Any) -> Any:
        result = Result(status=Status.SUCCESS, message="the servo was not started")
        if self.running:
            self.running.stream.tick(_STOP)
        if self._released is not None:
            status, message, _ = await self._released
            result = Result(status=Status.SUCCESS if status == Status.CANCELLED else status, message=message)
        response.status = to_messages.status(result)
        return response

    def _release(self, _: messages.StreamReleased) -> None:
        if (released := self._released) is not None and not self.running:
            self._released = None
            released.set_result(self._result)
            self._node.executor.wake()

    def _plan(self, request: Request) -> "concurrent.futures.Future[Result]":
        def forget(future: "concurrent.futures.Future[Result]") -> None:
            del self._ways[number]
            if future.cancelled():
                self._server.send(messages.WayWanted(number, None))

        self._ways[number := next(self._numbers)] = future = concurrent.futures.Future[Result]()
        future.add_done_callback(forget)
        self._server.send(messages.WayWanted(number, replace(request, scene=Scene())))
        return future

    def _take_way(self, planned: messages.WayPlanned) -> None:
        with contextlib.suppress(KeyError):  # it is no longer wanted
            self._ways[planned.number].set_result(planned.result)


def attach(server: ControlServer) -> ServoControl:
    """Add the servo to the control process."""
    return ServoControl(server)
