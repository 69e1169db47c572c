"""The planner node: it loads the robot and compiles in the background, and only then offers its interfaces."""

import gc
import importlib
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from std_msgs.msg import String

from komo_ros.collision.scene import Scene
from komo_ros.collision.self_filter import cell_centers, near_known
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.display import display_description
from komo_ros.description.model import Controller
from komo_ros.description.xacro import split_arguments
from komo_ros.execution.events import GiveUp
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.declarations import CHANGEABLE, FIXED
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import LATCHED, drop_event_handlers, wall_timer
from komo_ros.ros.base.to_messages import key_values, status
from komo_ros.ros.control.child import ControlChild
from komo_ros.ros.moveit.startup import MoveItInterface
from komo_ros.ros.node.servers import NodeBackend, Servers
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.rviz.display import Display
from komo_ros.ros.scene.monitor import first_scene
from komo_ros.ros.servo.manager import ServoManager
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor import reservations

_CONTROL = "control_process"
_LEVELS = {
    Status.SUCCESS: DiagnosticStatus.OK,
    Status.CANCELLED: DiagnosticStatus.OK,
    Status.EXECUTION_FAILED: DiagnosticStatus.ERROR,
    Status.INTERNAL_ERROR: DiagnosticStatus.ERROR,
}


def _figures(result: Result) -> Iterator[tuple[str, object]]:
    yield "status", result.status.name
    yield "planning_time", result.planning_time
    yield "clearance", result.clearance or 0.0
    if result.limited_by:
        yield "limited_by", " ".join(result.limited_by)
    for joint, share in result.effort_shares.items():
        yield f"effort_share/{joint}", share
    for phase, seconds in result.phase_times.items():
        yield f"time/{phase}", seconds
    for task in result.report.tasks:
        yield f"cost/{task.name}", task.cost
        yield f"violation/{task.name}", task.violation


class Diagnostics:
    """/diagnostics: whether the planner is ready, and how its last request went. Once a second, and at each change."""

    def __init__(self, node: Any) -> None:
        self._node, self._publisher = node, node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._shown: tuple[object, ...] = ()
        self._due = 0.0

    def update(
        self, waiting_for: str, faults: Mapping[str, str], facts: Mapping[str, object], last: Result | None
    ) -> None:
        """`waiting_for` is empty once the interfaces are offered. `faults` say what is wrong with each input."""
        if not self._publisher.get_subscription_count():
            return
        shown = waiting_for, [name for name, fault in faults.items() if fault], last
        if shown == self._shown and time.monotonic() < self._due:
            return
        self._shown, self._due = shown, time.monotonic() + TUNING.diagnostics_period
        message = waiting_for or "; ".join(["ready", *(f"{name}: {fault}" for name, fault in faults.items() if fault)])
        level = DiagnosticStatus.OK if message == "ready" else DiagnosticStatus.WARN
        level = DiagnosticStatus.ERROR if faults.get(_CONTROL) else level
        values = {"ready": not waiting_for, **facts}.items()
        array = DiagnosticArray(status=[self._entry("readiness", level, message, values)])
        if last is not None:
            level, message = _LEVELS.get(last.status, DiagnosticStatus.WARN), status(last).message
            array.status.append(self._entry("last request", level, f"{last.status.name}: {message}", _figures(last)))
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _entry(self, name: str, level: bytes, message: str, values: Iterable[tuple[str, object]]) -> Any:
        entry = DiagnosticStatus(level=level, message=message, values=key_values(values))
        entry.name, entry.hardware_id = f"{self._node.get_name()}: {name}", self._node.get_fully_qualified_name()
        return entry


class PlannerNode:
    """Builds the parts on a plain rclpy node, and ticks them."""

    def __init__(self, node: Any, process: Process, child: ControlChild) -> None:
        self._node, self._process, self._child, self._diagnostics = node, process, child, Diagnostics(node)
        self._settings = settings = Settings(node, FIXED, {**CHANGEABLE, **DECLARATIONS})
        self._parts: NodeParts | None = None
        self._description = node.create_publisher(String, "~/display_description", LATCHED)
        self._waiting_for, self._loading = "", False
        wall_timer(node, TUNING.feedback_period, self._tick)
        self._moveit = MoveItInterface(process, settings) if settings["moveit_interface"] else None
        if settings["urdf"] and settings["robot_description"]:
            raise InvalidInput("set either urdf or robot_description, not both")
        if description := settings.file("urdf") or settings["robot_description"]:
            self._begin_loading(description)
        else:
            topic = node.create_subscription(
                String, "robot_description", lambda message: self._begin_loading(message.data), LATCHED
            ).topic_name
            self._wait(f"waiting for a description on {topic}, since neither urdf nor robot_description is set")

    def _wait(self, reason: str) -> None:
        self._waiting_for = reason
        self._node.get_logger().info(reason)

    def _begin_loading(self, description: str | Path) -> None:
        if self._loading:
            self._node.get_logger().warning("another robot description has come; restart the node to use it")
            return
        self._loading = True
        self._wait("loading the robot and compiling kernels, which takes a minute or two the first time")
        threading.Thread(target=self._load, args=(description,), name="loader", daemon=True).start()

    def _load(self, description: str | Path) -> None:
        try:
            robot, arguments = self._settings.robot(description), split_arguments(self._settings["xacro_arguments"])
            self._description.publish(String(data=display_description(description, arguments)))
            if self._moveit:
                self._moveit.describe(robot)
            planner = Planner(robot, self._settings["group"] or None, self._settings.planning)
            controllers = self._settings.controllers(planner.robot)
            if len(robot.groups) > 1:
                reservations.warm_up(planner)
            scene = first_scene(self._settings, planner)
            points = cell_centers(np.zeros((1, 3)), 1.0)
            near_known(planner.world(), np.zeros(len(planner.joint_names)), points, 0.0)  # both are compiled now
            importlib.import_module("scipy.interpolate")  # which the library leaves to the first request that needs it
            self._process.executor.create_task(self._offer, planner, scene, controllers)
        except Exception as error:
            self._process.fail(error)

    def _offer(self, planner: Planner, scene: Scene, controllers: tuple[Controller, ...]) -> None:
        process, node = self._process, self._node
        try:
            parts = NodeParts(process, self._child, self._settings, planner, scene, controllers)
            gc.freeze()  # the compiler leaves many objects, and walking them would stall every thread
            servo = ServoManager(parts)
            display = Display(process, NodeBackend(parts, Servers(parts), servo), planner)
            if self._moveit:
                self._moveit.offer(parts, servo)
            parts.link.start(parts.control_setup)
            servo.wait_until_prepared()
        except Exception as error:
            process.fail(error)
            return
        drop_event_handlers(node)
        drop_event_handlers(process.side_node)
        process.start_side_thread()
        display.start()
        self._parts, self._waiting_for = parts, ""
        process.on_shutdown.append(lambda: self._shut_down(parts, display))
        node.get_logger().info(f"ready to plan for {', '.join(planner.joint_names)}")

    def _shut_down(self, parts: NodeParts, display: Display) -> None:
        """Cancel all, which stops the robot, and give the answers time to leave."""
        display.end()
        seconds = TUNING.shutdown_stop_time if parts.arbiter.executing else TUNING.shutdown_answer_time
        if not parts.requests.shut_down(seconds) and parts.arbiter.executing:
            parts.manager.tell_all(GiveUp("the node could not wait any longer"))
            parts.requests.shut_down(TUNING.shutdown_answer_time)

    def _tick(self) -> None:
        if (parts := self._parts) is None:
            self._diagnostics.update(self._waiting_for, {}, {}, None)
            return
        scenes, side_node = parts.scenes, self._process.side_node
        for callback in self._process.on_tick:
            callback()
        for camera in scenes.cameras:
            camera.match_publishers()
        wanted = self._node.get_parameter("use_sim_time")
        if wanted.value != side_node.get_parameter("use_sim_time").value:
            side_node.executor.create_task(side_node.set_parameters, [wanted])
        faults = {_CONTROL: parts.link.fault, **scenes.faults()}
        try:
            parts.states.positions()
        except Failure as error:
            faults["joint_states"] = str(error)
        facts = {
            "planning": len(parts.plans),
            "executing": parts.arbiter.executing,
            "control_restarts": parts.link.restarts,
            **scenes.facts(),
        }
        self._diagnostics.update("", faults, facts, parts.last_result)
