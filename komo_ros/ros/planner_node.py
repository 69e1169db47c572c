"""The planner node: it loads the robot and compiles in the background, and only then offers its interfaces."""

import gc
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rclpy.clock import Clock, ClockType
from rclpy.event_handler import EventHandler
from std_msgs.msg import String

from komo_ros.collision.cloud_filter import cell_centers, near_known
from komo_ros.collision.scene import Scene
from komo_ros.common.errors import Failure, InvalidInput
from komo_ros.planning.parameters import DECLARATIONS
from komo_ros.planning.planner import Planner
from komo_ros.ros.declarations import CHANGEABLE, FIXED
from komo_ros.ros.diagnostics import Diagnostics
from komo_ros.ros.execution import Execution
from komo_ros.ros.markers import LATCHED, Markers
from komo_ros.ros.measured import Measured
from komo_ros.ros.process import Process
from komo_ros.ros.requests import Requests
from komo_ros.ros.scene_server import SceneServer, first_scene
from komo_ros.ros.servers import Servers
from komo_ros.ros.settings import Settings

_TICK = 0.1  # seconds between two feedbacks, and two frames of the preview


class _Parts(NamedTuple):
    measured: Measured
    scenes: SceneServer
    servers: Servers
    markers: Markers


class PlannerNode:
    """Builds the parts on a plain rclpy node, and ticks them."""

    def __init__(self, node: Any, process: Process) -> None:
        self._node, self._process, self._diagnostics = node, process, Diagnostics(node)
        self._settings = settings = Settings(node, FIXED, {**CHANGEABLE, **DECLARATIONS})
        self._parts: _Parts | None = None
        self._seen: object = None  # the last result at the tick before
        self._waiting_for, self._loading = "", False
        node.create_timer(_TICK, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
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
            planner = Planner(
                self._settings.robot(description), self._settings["group"] or None, self._settings.planning
            )
            scene = first_scene(self._settings, planner)
            points = cell_centers(np.zeros((1, 3)), 1.0)
            near_known(planner.world(), np.zeros(len(planner.joint_names)), points, 0.0)  # both are compiled now
            self._process.executor.create_task(self._offer, planner, scene)
        except Exception as error:
            self._process.fail(error)

    def _offer(self, planner: Planner, scene: Scene) -> None:
        node, settings, wake = self._node, self._settings, self._process.executor.wake
        try:
            measured = Measured(node, settings, planner)
            scenes = SceneServer(node, settings, planner, measured, scene, wake)
            execution, markers = Execution(node, settings, planner, measured, scenes), Markers(node, planner, wake)
            gc.freeze()  # the compiler leaves many objects, and walking them would stall a cancel
            servers = Servers(node, settings, planner, Requests(planner, measured, scenes), execution, wake)
        except Exception as error:
            self._process.fail(error)
            return
        # Each topic's default warning of mismatched QoS is waited on anew at every spin, which slows every answer.
        for handler in [waitable for waitable in node.waitables if isinstance(waitable, EventHandler)]:
            node.remove_waitable(handler)
        self._parts, self._waiting_for, self._process.last_words = (
            _Parts(measured, scenes, servers, markers),
            "",
            servers.close,
        )
        node.get_logger().info(f"ready to plan for {', '.join(planner.joint_names)}")

    def _tick(self) -> None:
        if self._parts is None:
            self._diagnostics.update(self._waiting_for, {}, {}, None)
            return
        measured, scenes, servers, markers = self._parts
        servers.give_feedback()
        markers.update(
            scenes.scene, servers.last_planned, hurry=bool(len(servers.plans)) or servers.last is not self._seen
        )
        self._seen = servers.last
        faults = dict(scenes.faults)
        try:
            measured.positions()
        except Failure as error:
            faults["joint_states"] = str(error)
        facts = {
            "planning": len(servers.plans),
            "executing": servers.executing,
            "obstacles": len(scenes.scene.obstacles),
        }
        self._diagnostics.update("", faults, facts, servers.last)
