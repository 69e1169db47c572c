"""The servo's half in the planner's process: its lease, its scene, its ways round, and the frames of tf2."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from komo_interfaces.srv import StartServo

from komo_ros.collision.scene import Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.description.shapes import Pose
from komo_ros.execution.commands import controlled_group
from komo_ros.execution.events import StopRobot
from komo_ros.execution.stop import ExecutionResult, StopReason, result_of
from komo_ros.execution.stream import SPEED_SCALING_TOPIC, streaming
from komo_ros.planning.base.request import Request, Result, axis_bits, failed
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.runtime import WorkerThread, offer_service
from komo_ros.ros.control.link import ControlLost
from komo_ros.ros.control.messages import CheckRest, Extend
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.scene.update import Frames, things_of
from komo_ros.ros.servo import messages
from komo_ros.ros.servo.blending import BlendingCheck
from komo_ros.ros.servo.messages import ServoOrder, TargetSource
from komo_ros.supervisor.admission import ServoLease
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.servo_feed import FeedSources, SceneFeed
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.servo_stream import ServoReport, StreamState, final_report
from komo_ros.supervisor.servo_transfer import FittedGroup, ParcelPacker
from komo_ros.supervisor.swept_volume import with_sweeps
from komo_ros.supervisor.tuning import TUNING
from komo_ros.view.items import tool_frames

LookUp = Callable[[str, str, Any], Array]  # as `Tf.lookup`

_TOPICS = messages.POSE, messages.JOINTS, messages.TWIST, messages.JOG, messages.STATUS, SPEED_SCALING_TOPIC


class ServoSession:
    """One start of the servo, for any thread. `started` gets a sentence or raises, and `released` is set at the end."""

    planner: Planner  # from when it has `started`

    def __init__(
        self, order: ServoOrder, active: ActiveRequest, look_up: LookUp, send: Callable[[object], None]
    ) -> None:
        self.order, self.active, self.look_up, self._send = order, active, look_up, send
        self.started, self.ended, self.released = Future[str](), Future[ExecutionResult](), threading.Event()
        self.report = ServoReport(StreamState.WAITING, "the servo is starting")
        self.lease: ServoLease | None = None
        self.feed: SceneFeed | None = None
        self.held = messages.HoldTarget(None)

    def aim(self, pose: Pose | None) -> None:
        """Make a pose in the root frame the target, until the next."""
        self.held = messages.HoldTarget(pose)
        if not self.ended.done():
            self._send(self.held)

    def stop(self, why: str) -> None:
        """Brake, and give the group up."""
        self.active.cancel(why)


class ServoManager:
    """Each session has a thread, which keeps the servo's scene current for as long as it runs."""

    def __init__(self, parts: NodeParts) -> None:
        self._parts, self._link, self._logger = parts, parts.link, parts.process.node.get_logger()
        self.module = "komo_ros.ros.servo.control"  # of the other half
        self.on_prepared: Callable[[], None] = lambda: None  # after each start of the control process
        self.session: ServoSession | None = None  # the one that has the lease
        self._is_prepared, self._packer = threading.Event(), ParcelPacker()
        self._fitted = functools.cache(FittedGroup.of)
        self._first_report = ServoReport(StreamState.STOPPED, "the servo has not been started")
        self._blending, self._ways = BlendingCheck(parts.process.side_node), dict[int, threading.Event]()
        self._background, self._planning, self._frames = (
            ThreadPoolExecutor(1, f"servo {name}") for name in ("scene", "way round", "frames")
        )
        self._starting = WorkerThread("servo's start", parts.settings["queue_size"], parts.process.executor.wake)
        for kind, take in (
            (messages.StreamEnded, lambda session, ended: session.ended.set_result(ended.result)),
            (messages.SweepsConfirmed, lambda session, confirmed: session.lease.confirm(confirmed.numbers)),
            (messages.FrameWanted, lambda session, wanted: self._frames.submit(self._find_frame, session, wanted)),
            (messages.WayWanted, self._want_way),
            (ServoReport, lambda session, report: setattr(session, "report", report)),
        ):
            self._link.on(kind, functools.partial(self._tell_session, take))
        self._link.on_ready.append(self._prepare)
        self._link.on_lost.append(self._lose)
        offer_service(parts.process, parts.requests, StartServo, messages.START, self._serve_start)

    def _tell_session(self, take: Callable[[Any, Any], object], message: object) -> None:
        if (session := self.session) and not session.ended.done():
            take(session, message)

    def _prepare(self) -> None:
        parts, node = self._parts, self._parts.process.node
        resolved = {name: node.resolve_topic_name(name) for name in _TOPICS} | dict(parts.control_setup.resolved)
        resolved |= {name: node.resolve_service_name(name) for name in (messages.START, messages.STOP)}
        try:
            self._link.ask(Extend(self.module))
            self._packer = ParcelPacker()
            self._deliver(parts.planners.default, SceneNews(Scene()))
            self._link.ask(messages.PrepareServo(resolved, parts.controllers, self._first_report))
            self.on_prepared()
        except ControlLost:
            return
        except KomoError as error:
            parts.process.fail(error)
        self._is_prepared.set()

    @property
    def is_prepared(self) -> bool:
        """Whether the control process has loaded the servo."""
        return self._is_prepared.is_set()

    def wait_until_prepared(self) -> None:
        """Block until the control process has loaded the servo, or is lost. No stop must wait for that work."""
        while not self._is_prepared.wait(TUNING.poll_period) and not self._link.fault:
            pass

    def _lose(self, what: str) -> None:
        """The execution manager has held the robot by now."""
        self._is_prepared.clear()
        self._first_report = ServoReport(StreamState.STOPPED, f"the servo has not been started since {what}")
        if (session := self.session) and not session.ended.done():
            result = ExecutionResult(Status.EXECUTION_FAILED, f"{what}; a hold was sent", StopReason.PROCESS_LOST)
            self._first_report = final_report(result)
            session.ended.set_result(result)

    async def _serve_start(self, request: Any, active: ActiveRequest, response: Any) -> Any:
        try:
            asked = request.group, request.frame, request.align_axes, request.go_round
            ranges = from_messages.joint_ranges(request.joint_ranges)
            order = ServoOrder(TargetSource.TOPICS, *asked, from_messages.parameters(request), ranges)
            message = await self._starting.run(lambda: self.start(order).started.result())
            result = Result(status=Status.SUCCESS, message=message)
        except Exception as error:
            result = failed(error)
        response.status = to_messages.status(result)
        return response

    def start(self, order: ServoOrder, look_up: LookUp | None = None) -> ServoSession:
        """From any thread: begin to start the servo. `look_up` gives the frames that the node does not know itself."""
        parts = self._parts
        session = ServoSession(order, parts.requests.open(), look_up or parts.scenes.tf.lookup, self._link.send)
        threading.Thread(target=self._run, args=(session,), name="servo", daemon=True).start()
        return session

    def _run(self, session: ServoSession) -> None:
        parts, error = self._parts, None
        try:
            session.planner = parts.planners.named(session.order.group)
            with parts.arbiter.servoing(session.active, session.order.group) as session.lease:
                self.session = session
                try:
                    self._begin(session)
                    self._watch(session)
                finally:
                    self.session = None
            self._link.send(messages.StreamReleased())
        except Exception as raised:
            error = raised
        result = session.ended.result() if error is None else result_of(error, StopReason.NOT_STARTED)
        session.report = final_report(result)
        if error is not None:
            session.started.set_exception(error)
        elif result.status != Status.CANCELLED:
            self._logger.error(f"the servo has stopped: {result.message}")
        session.released.set()
        parts.requests.close(session.active)

    def _begin(self, session: ServoSession) -> None:
        parts, order, planner, active = self._parts, session.order, session.planner, session.active
        parameters = planner.parameters.updated(parts.settings.with_headroom(dict(order.parameters)), "request")
        controllers = streaming(parts.ranking.ranked(), planner.joint_names, parts.settings["can_replace_trajectory"])
        group = controlled_group(planner.robot, planner.kinematics, parameters.max_points)
        if group.max_points:
            raise Failure(Status.EXECUTION_FAILED, "the servo cannot start: a stream does not keep to max_points")
        frame = order.frame or tool_frames(planner.kinematics)[-1]
        planner.world(parts.scenes.snapshot()).kinematic_tree.placement(frame)
        axis_bits(order.align_axes)
        self.wait_until_prepared()
        parts.states.positions(also=planner.joint_names)
        parts.manager.wait_for(messages.CheckStream(controllers), active)
        for each in controllers:
            self._blending.refuse(parts.control_setup.resolved[each.topic])
        session.feed = SceneFeed(self._sources(session), self._background)
        self._feed(session)
        parts.manager.wait_for(CheckRest(group), active)
        active.check()
        if session.ended.done():  # another control process would not have the scene
            raise Failure(Status.EXECUTION_FAILED, session.ended.result().message)
        order = order._replace(group=planner.group or "", frame=frame)
        with contextlib.suppress(ControlLost):  # the result then comes once the robot is held
            self._link.ask(messages.BeginStream(order, group, controllers, parameters))
        self._link.send(session.held)
        session.started.set_result(f"the servo moves '{frame}' with {', '.join(planner.joint_names)}")

    def _sources(self, session: ServoSession) -> FeedSources:
        scenes, states, planner = self._parts.scenes, self._parts.states, session.planner
        assert session.lease is not None
        return FeedSources(
            lambda: scenes.current_and_pending()[0],
            lambda: next(iter(scenes.inputs.waiting.copy()), None),
            session.lease.sweeps,
            lambda scene: planner.world(scene, states.outside(planner.joint_names)),
        )

    def _deliver(self, planner: Planner, news: SceneNews) -> None:
        try:
            self._link.ask(self._packer.pack(self._fitted(planner), news), bulk=True)
        except Exception:
            self._packer = ParcelPacker()  # which takes nothing to be known there
            raise

    def _feed(self, session: ServoSession) -> None:
        if session.feed and (news := session.feed.news(time.monotonic())):
            self._deliver(session.planner, news)

    def _watch(self, session: ServoSession) -> None:
        """Feed the servo until it has ended, whatever happens."""

        def stop_if_cancelled() -> None:
            if session.active.event.is_set():
                self._link.send(messages.StopStream(StopRobot(StopReason.CANCELLED, session.active.cancel_reason)))

        has_ended, session.active.on_cancel = threading.Event(), stop_if_cancelled
        session.ended.add_done_callback(lambda _: has_ended.set())
        stop_if_cancelled()
        try:
            while not has_ended.wait(TUNING.poll_period):
                self._feed(session)
        except Exception as error:
            why = f"the servo's scene could not be updated: {error}"
            self._link.send(messages.StopStream(StopRobot(StopReason.ERROR, why)))
        has_ended.wait()
        for cancel in list(self._ways.values()):
            cancel.set()

    def _find_frame(self, session: ServoSession, wanted: messages.FrameWanted) -> None:
        found: Array | str
        try:
            things = things_of(self._parts.scenes.scene)
            frames = Frames(session.planner.kinematics, session.look_up, things, self._parts.states.positions)
            found = frames.transform(wanted.header)
        except Exception as error:
            found = failed(error).message
        if not session.ended.done():
            self._link.send(messages.FrameFound(found))

    def _want_way(self, session: ServoSession, wanted: messages.WayWanted) -> None:
        if wanted.request is not None:
            self._ways[wanted.number] = threading.Event()
            self._planning.submit(self._plan_way, session, wanted.number, wanted.request)
        elif cancel := self._ways.get(wanted.number):
            cancel.set()

    def _plan_way(self, session: ServoSession, number: int, request: Request) -> None:
        """It takes no place in the clients' queue, since the arm waits for it."""
        try:
            if session.feed is None:
                raise InvalidInput("the servo has no scene")
            news = session.feed.last
            request = replace(request, scene=with_sweeps(news.scene, news.sweeps))
            result = session.planner.plan(request, cancel=self._ways[number])
        except Exception as error:
            result = failed(error)
        del self._ways[number]
        slim = Result(status=result.status, message=result.message, trajectory=result.trajectory)
        self._link.send(messages.WayPlanned(number, slim))
