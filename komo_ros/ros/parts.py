"""The parts of the planner node that its interfaces share: its own, MoveIt's and RViz's."""

from trajectory_msgs.msg import JointTrajectory

from komo_ros.collision.scene import Scene
from komo_ros.description.model import Controller
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.failures import FailureSaver
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.base.services import ServiceClients
from komo_ros.ros.control.manager import CurrentStateMonitor, TrajectoryExecutionManager
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.supervisor.arbiter import Arbiter
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequests, PlannerCache, ResolvedRequest
from komo_ros.supervisor.sequence_runner import SequenceRunner


class NodeParts:
    """Plans take turns in the thread `plans`, and questions about single states in `queries`."""

    def __init__(
        self, process: Process, settings: Settings, planner: Planner, scene: Scene, controllers: tuple[Controller, ...]
    ) -> None:
        wake = process.executor.wake
        self.process, self.settings, self.controllers = process, settings, controllers
        self.requests, self.planners = ActiveRequests(), PlannerCache(planner, lambda: settings.planning)
        self.plans, self.queries = (WorkerThread(name, settings["queue_size"], wake) for name in ("planning", "query"))
        self.states = CurrentStateMonitor(
            process, settings, planner.joint_names, planner.kinematics.kinematic_tree.locked
        )
        self.scenes = SceneServer(process.node, settings, planner, self.states, scene, wake)
        self.manager = TrajectoryExecutionManager(process, settings, self.states, controllers)
        self.monitor = PathMonitor(
            self.states, self.scenes, self.manager, WorkerThread("replanning", 8), lambda: settings["arrival_tolerance"]
        )
        self.services, self.failures = ServiceClients(process), FailureSaver(process.node.get_logger(), settings)
        sequences = SequenceRunner(
            self.planners, self.scenes, self.monitor, self.services, self.states.now, lambda: settings["call_timeout"]
        )
        self.arbiter = Arbiter(self.monitor, sequences, WorkerThread("execution", 1, wake))
        self.planned_topic = process.node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)
        self.last_result: Result | None = None  # for the diagnostics
        self.last_planned: tuple[ResolvedRequest, Result] | None = None  # for RViz
