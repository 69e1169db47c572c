"""The names that `komo_ros` offers. What is added here stays in every later release."""

from komo_ros import maps, optim, special_cases
from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common.errors import InvalidInput, InvalidRobot, KomoError, Status
from komo_ros.description.mesh_io import load_cloud, load_mesh
from komo_ros.description.model import Robot
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Sphere
from komo_ros.description.urdf import load_robot
from komo_ros.files.demo import DEMO_FILE, PICK_FILE
from komo_ros.files.problems import load_problems
from komo_ros.files.scenes import load_scene
from komo_ros.kinematics.kinematics import FrameStates, KinematicEngine, Kinematics
from komo_ros.motion.problem import MotionProblem, MotionSolution, check_jacobian
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import (
    Attach,
    Call,
    Detach,
    JointGoal,
    Move,
    NamedGoal,
    PoseGoal,
    Request,
    Result,
    Straight,
    Wait,
)
from komo_ros.planning.batch import plan_batch
from komo_ros.planning.goals.batch_request import IkBatchResult
from komo_ros.planning.planner import Planner, move_to
from komo_ros.servo.commands import Jog, ServoCommand, ServoStatus, Twist
from komo_ros.servo.servo import Servo
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import TaskMap
from komo_ros.trajectory.trajectory import Trajectory

__all__ = [
    "DEMO_FILE",
    "PICK_FILE",
    "Attach",
    "Box",
    "Call",
    "Capsule",
    "Cylinder",
    "Detach",
    "FrameStates",
    "IkBatchResult",
    "InvalidInput",
    "InvalidRobot",
    "Jog",
    "JointGoal",
    "KinematicEngine",
    "Kinematics",
    "KomoError",
    "Marker",
    "Mesh",
    "MotionProblem",
    "MotionSolution",
    "Move",
    "NamedGoal",
    "Obstacle",
    "Parameters",
    "Planner",
    "PointCloud",
    "Pose",
    "PoseGoal",
    "Request",
    "Result",
    "Robot",
    "Scene",
    "Servo",
    "ServoCommand",
    "ServoStatus",
    "Sphere",
    "Status",
    "Straight",
    "Task",
    "TaskMap",
    "Trajectory",
    "Twist",
    "Wait",
    "check_jacobian",
    "load_cloud",
    "load_mesh",
    "load_problems",
    "load_robot",
    "load_scene",
    "maps",
    "move_to",
    "optim",
    "plan_batch",
    "special_cases",
]
