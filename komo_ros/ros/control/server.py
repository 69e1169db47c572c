"""The control process: it commands the controllers and decides every stop, with an interpreter of its own.

It takes clients' cancels and MoveIt's stop event itself. It brakes if the planner falls silent, since nobody checks the
path against the scene then, and it ends once the planner has gone and the robot rests.
"""

import concurrent.futures
import functools
import gc
import importlib
import itertools
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from action_msgs.srv import CancelGoal
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.parameter import Parameter
from rclpy.task import Future
from std_msgs.msg import String

from komo_ros.execution.events import ExecutionSnapshot, GiveUp, StopRobot
from komo_ros.execution.execution import Execution
from komo_ros.execution.executor import warm_up
from komo_ros.execution.stop import StopReason, result_of
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import DEEP, call_on, drop_event_handlers, is_cancelled_by, wall_timer
from komo_ros.ros.control import messages
from komo_ros.ros.control.channel import Channel
from komo_ros.ros.control.handles import controller_handles
from komo_ros.ros.control.manager import TrajectoryExecutionManager
from komo_ros.ros.control.states import CurrentStateMonitor
from komo_ros.ros.tuning import TUNING

_Message = TypeVar("_Message")


class ControlServer:
    """Handlers, timers and subscriptions all run on the control loop, which is the executor of `node`."""

    states: CurrentStateMonitor  # these two are there from the `Setup` on
    manager: TrajectoryExecutionManager

    def __init__(self, process: Process, planner_name: str, sockets: Sequence[socket.socket]) -> None:
        self._process, self.node, self._planner_name = process, process.node, planner_name
        self.settings: dict[str, Any] = {}
        self._handlers: dict[type, Callable[[Any], object]] = {}
        self._inbox: deque[object] = deque()  # rclpy keeps no order among tasks
        self._executions: dict[int, tuple[Execution, Any]] = {}  # each with its request's goal
        self._cancels: dict[int, Any] = {}  # the futures of the planner's responses
        self._numbers, self._extensions = itertools.count(), set[str]()
        self._missed_beats, self._trouble, self._is_set_up, self._planner_is_gone = 0, "", False, False
        self.on(messages.Heartbeat, self._beat)
        self.on(messages.NewSettings, self._take_settings)
        self.on(messages.Setup, self._set_up)
        self.on(messages.Extend, self._extend)
        self.on(messages.CheckControllers, lambda check: self.manager.check_controllers(check.controllers))
        self.on(messages.CheckRest, lambda check: self.manager.check_rest(check.group))
        self.on(messages.BeginExecution, self._begin)
        self.on(messages.TellExecution, self._tell)
        self.on(messages.CancelAnswered, self._answer_cancel)
        self.on(messages.PlannerGone, self._lose_planner)
        warm_up()
        gc.freeze()  # the compiler leaves many objects, and walking them would stall a stop
        self._channel = Channel(sockets, self._receive, lambda: self._receive(messages.PlannerGone()))

    def on(self, kind: type[_Message], handler: Callable[[_Message], object]) -> None:
        """Handle a type of message. What the handler returns or raises answers a question, and so does a `Future`'s."""
        self._handlers[kind] = handler

    def send(self, message: object, *, bulk: bool = False) -> None:
        """From any thread: send the planner a message. This never blocks."""
        self._channel.send(message, bulk=bulk)

    def _receive(self, message: object) -> None:
        self._inbox.append(message)
        self._process.executor.create_task(self._handle_next)

    def _handle_next(self) -> None:
        if not isinstance(message := self._inbox.popleft(), messages.Question):
            self._handlers[type(message)](message)
            return
        number, asked = message
        outcome = concurrent.futures.Future[object]()
        try:
            if isinstance(value := self._handlers[type(asked)](asked), concurrent.futures.Future):
                outcome = value
            else:
                outcome.set_result(value)
        except Exception as error:
            outcome.set_exception(error)
        outcome.add_done_callback(functools.partial(self._answer, number))

    def _answer(self, number: int, outcome: "concurrent.futures.Future[object]") -> None:
        try:
            self.send(messages.ControlAnswer(number, outcome.result()))
        except Exception as error:
            status, message, _ = result_of(error, StopReason.ERROR)
            self.send(messages.ControlAnswer(number, message, status))

    def _take_settings(self, settings: messages.NewSettings) -> None:
        self.settings.update(settings.values)
        self.node.set_parameters([Parameter("use_sim_time", value=self.settings["use_sim_time"])])

    def _set_up(self, setup: messages.Setup) -> None:
        node, resolved = self.node, setup.resolved
        self.states = CurrentStateMonitor(node, resolved["joint_states"], self.settings, setup.planned, setup.outside)
        handles = controller_handles(node, setup.controllers, resolved, self.states.take_feedback)
        self.manager = TrajectoryExecutionManager(node, self.settings, self.states, handles, self.send)
        for service in setup.cancel_services:
            self._serve_cancels(service)
        if self.settings["moveit_interface"]:
            node.create_subscription(String, resolved[messages.STOP_TOPIC], self._hear_event, 10)
        self._diagnostics = node.create_publisher(DiagnosticArray, resolved["/diagnostics"], 10)
        wall_timer(node, TUNING.heartbeat_period, self._watch_planner)
        drop_event_handlers(node)
        self._process.on_shutdown.append(self._shut_down)
        self._is_set_up = True

    def _extend(self, extend: messages.Extend) -> "concurrent.futures.Future[None]":
        def attach() -> None:
            if extend.module not in self._extensions:
                importlib.import_module(extend.module).attach(self)
                self._extensions.add(extend.module)
                drop_event_handlers(self.node)

        def load() -> None:
            importlib.import_module(extend.module)
            gc.freeze()
            call_on(self.node, attach)

        return concurrent.futures.ThreadPoolExecutor(1, "loader").submit(load)

    def _begin(self, begin: messages.BeginExecution) -> None:
        shown = ExecutionSnapshot.before(begin.order)

        def show(execution: Execution) -> None:
            nonlocal shown
            before, shown = shown, execution.snapshot()
            fields = {name: new for name, new, old in zip(shown._fields, shown, before, strict=True) if new is not old}
            if fields.keys() - {"pace"}:  # which is computed anew each time, and changes only with the position
                self.send(messages.SnapshotChanged(begin.number, fields))
            if shown.result is not None:
                del self._executions[begin.number]

        self._executions[begin.number] = self.manager.execute(begin.order, show), begin.goal

    def _tell(self, tell: messages.TellExecution) -> None:
        if tell.number in self._executions:
            self._executions[tell.number][0].tick(tell.event)

    def _serve_cancels(self, service: str) -> None:
        """Stop the motions that a cancel names at once. The planner knows all goals, so the response is its own."""

        async def cancel(request: Any, _: Any) -> Any:
            self._cancels[number := next(self._numbers)] = response = Future()
            self.send(messages.CancelHeard(number, service, request))
            for execution, goal in self._executions.values():
                if goal is not None and goal.cancel_service == service and is_cancelled_by(request, goal.info):
                    execution.tick(StopRobot(StopReason.CANCELLED, "the goal was cancelled in the execute phase"))
            return await response

        self.node.create_service(CancelGoal, service, cancel, callback_group=ReentrantCallbackGroup(), qos_profile=DEEP)

    def _answer_cancel(self, answer: messages.CancelAnswered) -> None:
        self._cancels.pop(answer.number).set_result(answer.response)
        self._process.executor.wake()

    def _hear_event(self, event: Any) -> None:
        if event.data == "stop":
            self.manager.tell_all(StopRobot(StopReason.CANCELLED, f"'stop' came on {messages.STOP_TOPIC}"))

    def _beat(self, beat: messages.Heartbeat) -> None:
        self._missed_beats, self._trouble = 0, ""
        self.send(beat)

    def _watch_planner(self) -> None:
        """Silence is counted in calls, not seconds, so that a pause of this process is not blamed on the other."""
        self._missed_beats += 1
        timeout = self.settings["process_timeout"]
        if self._planner_is_gone and self.manager.is_idle:
            self._process.end()
        elif self._missed_beats * TUNING.heartbeat_period > timeout and not self.manager.is_idle:
            why = f"the planner's process has been silent for {timeout:g} s, so nobody checks the path"
            self.manager.tell_all(StopRobot(StopReason.PROCESS_LOST, why))
            if not self._trouble:
                self._report(f"{why}; the robot is being stopped")
        if self._trouble and self._missed_beats % round(TUNING.diagnostics_period / TUNING.heartbeat_period) == 0:
            self._publish_trouble()

    def _lose_planner(self, _: messages.PlannerGone) -> None:
        self._planner_is_gone, why = True, "the planner's process has died"
        if not self._is_set_up:
            self._process.end()
            return
        self.manager.close(StopRobot(StopReason.PROCESS_LOST, why))
        if not (self._process.is_shutting_down and self.manager.is_idle):
            self._report(f"{why}; {'nothing moves' if self.manager.is_idle else 'the robot is being stopped'}")

    def _report(self, trouble: str) -> None:
        self._trouble = trouble
        self.node.get_logger().error(trouble)
        self._publish_trouble()

    def _publish_trouble(self) -> None:
        """It takes the place of the planner's own entry, until the planner publishes that again."""
        entry = DiagnosticStatus(level=DiagnosticStatus.ERROR, message=self._trouble)
        entry.name = f"{self._planner_name}: readiness"
        entry.hardware_id = f"{self.node.get_namespace().rstrip('/')}/{self._planner_name}"
        array = DiagnosticArray(status=[entry])
        array.header.stamp = self.node.get_clock().now().to_msg()
        self._diagnostics.publish(array)

    def _shut_down(self) -> None:
        """On the main thread, after a signal: stop the robot, in no more time than the planner takes for that."""

        def wait_for_rest(told: Any, seconds: float) -> None:
            deadline = time.monotonic() + seconds
            while not (told.done() and self.manager.is_idle) and time.monotonic() < deadline:
                time.sleep(TUNING.control_period)

        executor, stop = self._process.executor, StopRobot(StopReason.CANCELLED, "the control process is shutting down")
        wait_for_rest(executor.create_task(self.manager.close, stop), TUNING.shutdown_stop_time)
        give_up = GiveUp("the control process could not wait any longer")
        wait_for_rest(executor.create_task(self.manager.tell_all, give_up), TUNING.shutdown_answer_time)
