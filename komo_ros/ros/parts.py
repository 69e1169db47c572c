"""The parts of the planner node that its interfaces share: its own, MoveIt's and RViz's."""

import functools
from typing import Any

from trajectory_msgs.msg import JointTrajectory

from komo_ros.collision.scene import Scene
from komo_ros.description.model import Controller
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.declarations import CHANGEABLE, FIXED
from komo_ros.ros.base.failures import FailureSaver
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.base.services import ServiceClients
from komo_ros.ros.control.child import ControlChild
from komo_ros.ros.control.client import RemoteExecutionManager
from komo_ros.ros.control.fallback import FallbackStop
from komo_ros.ros.control.link import ControlLink
from komo_ros.ros.control.messages import STOP_TOPIC, Setup
from komo_ros.ros.control.ranking import ControllerRanking
from komo_ros.ros.control.states import CurrentStateMonitor
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.supervisor.admission import Admission
from komo_ros.supervisor.arbiter import Arbiter
from komo_ros.supervisor.leases import Leases
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequests, PlannerCache, ResolvedRequest
from komo_ros.supervisor.reservations import WholeRobot
from komo_ros.supervisor.sequence_runner import SequenceRunner


def _control_setup(node: Any, planner: Planner, controllers: tuple[Controller, ...]) -> Setup:
    names = ["joint_states", "/diagnostics", STOP_TOPIC]
    names += [name for each in controllers for name in (each.topic, each.action) if name]
    outside = tuple(planner.kinematics.kinematic_tree.locked)
    return Setup(planner.joint_names, outside, controllers, {name: node.resolve_topic_name(name) for name in names})


class NodeParts:
    """Plans take turns in the thread `plans`, and questions about single states in `queries`."""

    def __init__(
        self,
        process: Process,
        child: ControlChild,
        settings: Settings,
        planner: Planner,
        scene: Scene,
        controllers: tuple[Controller, ...],
    ) -> None:
        wake = process.executor.wake
        self.process, self.settings, self.controllers = process, settings, controllers
        self.requests, self.planners = ActiveRequests(), PlannerCache(planner, lambda: settings.planning)
        self.plans, self.queries = (WorkerThread(name, settings["queue_size"], wake) for name in ("planning", "query"))
        self.control_setup = setup = _control_setup(process.node, planner, controllers)
        self.states = CurrentStateMonitor(
            process.side_node, setup.resolved["joint_states"], settings, setup.planned, setup.outside
        )
        self.scenes = SceneServer(process.node, settings, planner, self.states, scene, wake)
        self.link = ControlLink(process, child, self._shared_settings)
        fallback = FallbackStop(process.side_node, self.states, controllers, setup.resolved)
        self.ranking = ControllerRanking(process, controllers, settings["controller"], setup.resolved)
        self.manager = RemoteExecutionManager(self.link, self.ranking.ranked, fallback)
        tolerance = functools.partial(settings.__getitem__, "arrival_tolerance")
        leases = Leases(WholeRobot(planner), self.ranking.last_ranked, self.states, tolerance)
        admission = Admission(leases, self.states, self.scenes)
        self.monitor = PathMonitor(admission, self.manager, WorkerThread("replanning", 8), tolerance)
        self.services, self.failures = ServiceClients(process), FailureSaver(process.node.get_logger(), settings)
        sequences = SequenceRunner(
            self.planners, admission, self.monitor, self.services, self.states.now, lambda: settings["call_timeout"]
        )
        self.arbiter = Arbiter(
            self.planners, admission, self.monitor, sequences, self.plans, lambda: WorkerThread("execution", 1, wake)
        )
        self.planned_topic = process.node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)
        self.last_result: Result | None = None  # for the diagnostics
        self.last_planned: tuple[ResolvedRequest, Result] | None = None  # for RViz

    def _shared_settings(self) -> dict[str, Any]:
        use_sim_time = self.process.node.get_parameter("use_sim_time").value
        return {name: self.settings[name] for name in (*FIXED, *CHANGEABLE)} | {"use_sim_time": use_sim_time}
