"""The planner node: it loads the robot and compiles in the background, and only then offers its interfaces.

/diagnostics: whether the planner is ready, and how its last request went.
"""

import gc
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from komo_ros.collision.scene import Scene
from komo_ros.collision.self_filter import cell_centers, near_known
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.display import display_description
from komo_ros.description.xacro import split_arguments
from komo_ros.execution.commands import Controller
from komo_ros.execution.executor import warm_up
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.declarations import CHANGEABLE, FIXED
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process, drop_event_handlers
from komo_ros.ros.base.to_messages import key_values, status
from komo_ros.ros.base.workers import ActiveRequests
from komo_ros.ros.control.manager import TrajectoryExecutionManager
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.moveit import interface as moveit
from komo_ros.ros.node.groups import PlannerCache
from komo_ros.ros.node.requests import Requests
from komo_ros.ros.node.sequences import SequenceRunner
from komo_ros.ros.node.servers import MotionActions, Servers
from komo_ros.ros.node.view_backend import NodeBackend
from komo_ros.ros.node.watching import PathMonitor
from komo_ros.ros.rviz.display import Display
from komo_ros.ros.scene.monitor import SceneServer, first_scene

_PERIOD = 1.0  # seconds, when nothing changes


_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TICK = 0.1  # seconds between two feedbacks
_TO_ANSWER, _TO_STOP = 0.7, 3.5  # seconds of a shutdown; launch sends the next signal after five


def _last_request(result: Result) -> Any:
    values: list[tuple[str, object]] = [
        ("status", result.status.name),
        ("planning_time", result.planning_time),
        ("clearance", result.clearance or 0.0),
    ]
    values += [(f"time/{phase}", seconds) for phase, seconds in result.phase_times.items()]
    for task in result.report.tasks:
        values += [(f"cost/{task.name}", task.cost), (f"violation/{task.name}", task.violation)]
    grave = result.status in (Status.EXECUTION_FAILED, Status.INTERNAL_ERROR)
    level = (
        DiagnosticStatus.OK
        if result.status in (Status.SUCCESS, Status.CANCELLED)
        else DiagnosticStatus.ERROR
        if grave
        else DiagnosticStatus.WARN
    )
    return DiagnosticStatus(
        name="last request",
        level=level,
        message=f"{result.status.name}: {status(result).message}",
        values=key_values(values),
    )


class Diagnostics:
    """Publishes once a second, and sooner when something changes."""

    def __init__(self, node: Any) -> None:
        self._node, self._publisher = node, node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._shown: tuple[object, ...] = ()
        self._due = 0.0

    def update(
        self, waiting_for: str, faults: Mapping[str, str], facts: Mapping[str, object], last: Result | None
    ) -> None:
        """`waiting_for` is empty once the interfaces are offered. `faults` say what is wrong with each input."""
        shown = waiting_for, [name for name, fault in faults.items() if fault], last
        if shown == self._shown and time.monotonic() < self._due:
            return
        self._shown, self._due = shown, time.monotonic() + _PERIOD
        message = waiting_for or "; ".join(["ready", *(f"{name}: {fault}" for name, fault in faults.items() if fault)])
        level = DiagnosticStatus.OK if message == "ready" else DiagnosticStatus.WARN
        array = DiagnosticArray()
        array.header.stamp = self._node.get_clock().now().to_msg()
        array.status = [
            DiagnosticStatus(
                name="readiness",
                level=level,
                message=message,
                values=key_values({"ready": not waiting_for, **facts}.items()),
            )
        ]
        array.status += [] if last is None else [_last_request(last)]
        for entry in array.status:
            entry.name, entry.hardware_id = (
                f"{self._node.get_name()}: {entry.name}",
                self._node.get_fully_qualified_name(),
            )
        self._publisher.publish(array)


class _Parts(NamedTuple):
    measured: CurrentStateMonitor
    scenes: SceneServer
    runner: TrajectoryExecutionManager
    calls: ActiveRequests
    servers: Servers
    motions: MotionActions
    display: Display


class PlannerNode:
    """Builds the parts on a plain rclpy node, and ticks them."""

    def __init__(self, node: Any, process: Process) -> None:
        self._node, self._process, self._diagnostics = node, process, Diagnostics(node)
        self._settings = settings = Settings(node, FIXED, {**CHANGEABLE, **DECLARATIONS})
        self._parts: _Parts | None = None
        self._description = node.create_publisher(String, "~/display_description", _LATCHED)
        self._waiting_for, self._loading = "", False
        node.create_timer(_TICK, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        if settings["moveit_interface"]:
            moveit.require_messages()
        if settings["urdf"] and settings["robot_description"]:
            raise InvalidInput("set either urdf or robot_description, not both")
        if description := settings.file("urdf") or settings["robot_description"]:
            self._begin_loading(description)
        else:
            topic = node.create_subscription(
                String, "robot_description", lambda message: self._begin_loading(message.data), _LATCHED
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
            planner = Planner(robot, self._settings["group"] or None, self._settings.planning)
            controllers = self._settings.controllers(planner.robot)
            warm_up()
            scene = first_scene(self._settings, planner)
            points = cell_centers(np.zeros((1, 3)), 1.0)
            near_known(planner.world(), np.zeros(len(planner.joint_names)), points, 0.0)  # both are compiled now
            self._process.executor.create_task(self._offer, planner, scene, controllers)
        except Exception as error:
            self._process.fail(error)

    def _offer(self, planner: Planner, scene: Scene, controllers: tuple[Controller, ...]) -> None:
        process, node, settings, wake = self._process, self._node, self._settings, self._process.executor.wake
        try:
            measured, calls = CurrentStateMonitor(process, settings, planner), ActiveRequests()
            scenes = SceneServer(node, settings, planner, measured, scene, wake)
            runner = TrajectoryExecutionManager(process, settings, measured, controllers)
            groups, watching = PlannerCache(settings, planner), PathMonitor(settings, measured, scenes, runner)
            requests = Requests(settings, groups, measured, scenes)
            gc.freeze()  # the compiler leaves many objects, and walking them would stall a cancel
            servers = Servers(process, settings, requests, calls)
            motions = MotionActions(
                process, calls, requests, servers, watching, SequenceRunner(groups, scenes, watching)
            )
            cell = NodeBackend(process, settings, calls, measured, scenes, requests, servers, watching, motions)
            display = Display(process, cell, planner)
            if settings["moveit_interface"]:
                shared = settings, calls, groups, measured, scenes, servers, watching, motions.alone, controllers
                moveit.offer(process, moveit.NodeParts(*shared))
        except Exception as error:
            process.fail(error)
            return
        drop_event_handlers(node)
        drop_event_handlers(process.reflex)
        process.start_reflex()
        display.start()
        self._parts = parts = _Parts(measured, scenes, runner, calls, servers, motions, display)
        self._waiting_for, process.last_words = "", lambda: self._shut_down(parts)
        node.get_logger().info(f"ready to plan for {', '.join(planner.joint_names)}")

    def _shut_down(self, parts: _Parts) -> None:
        """Cancel all, which stops the robot, and give the answers time to leave."""
        parts.display.end()
        if not parts.calls.shut_down(_TO_STOP if parts.motions.executing else _TO_ANSWER) and parts.motions.executing:
            parts.runner.tell(lambda follower: follower.give_up("the node could not wait any longer"))
            parts.calls.shut_down(_TO_ANSWER)

    def _tick(self) -> None:
        if (parts := self._parts) is None:
            self._diagnostics.update(self._waiting_for, {}, {}, None)
            return
        scenes, servers, reflex = parts.scenes, parts.servers, self._process.reflex
        parts.motions.give_feedback()
        scenes.clouds.match_publishers()
        if (wanted := self._node.get_parameter("use_sim_time")).value != reflex.get_parameter("use_sim_time").value:
            reflex.executor.create_task(reflex.set_parameters, [wanted])
        faults = dict(scenes.inputs.faults)
        faults["point_cloud"] = faults["point_cloud"] or scenes.clouds.fault(self._settings["cloud_timeout"])
        faults["cloud_padding"] = scenes.cloud_warning
        try:
            parts.measured.positions()
        except Failure as error:
            faults["joint_states"] = str(error)
        facts = {
            "planning": len(servers.plans),
            "executing": parts.motions.executing,
            "obstacles": len(scenes.scene.obstacles),
            "clouds_received": scenes.clouds.received,
            "clouds_lost": scenes.clouds.lost,
        }
        self._diagnostics.update("", faults, facts, servers.last)
