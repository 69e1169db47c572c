"""Small jobs that between them pass through every kernel of planning. The two halves share few kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from komo_ros.approx.cover import cover_of
from komo_ros.collision.geometry.exact import build_ahead
from komo_ros.collision.geometry.preparation import no_pause
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.description.model import Collision, Inertia, Joint, Link, Robot
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Box, Mesh, PointCloud, Sphere
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.motion.frame_maps import Position
from komo_ros.motion.joint_maps import JointState
from komo_ros.motion.problem import MotionProblem
from komo_ros.motion.task import Task
from komo_ros.planning.goal_kinds import JointGoal, PoseGoal
from komo_ros.planning.request import Request, Result
from komo_ros.planning.seeds.forest import bare_forest, copied
from komo_ros.safety.trajectory import Trajectory

_PATIENT = {"deadline": 3600}
_LEFT, _RIGHT = [-0.7, 0.0], [0.7, 0.0]


def _slider() -> Robot:
    """Return a ball that slides in a plane, beside a post."""
    limits: dict[str, Any] = {"lower": -1.0, "upper": 1.0, "velocity": 1.0, "acceleration": 1.0}
    x, y, _ = np.eye(3)
    ball = Link("ball", (Collision(Sphere(0.05), np.eye(4)),), Inertia(1.0, np.zeros(3), np.eye(3)))
    floor = Link("floor", (Collision(Sphere(0.05), Pose((0, 0, -1)).matrix),))
    joints = (
        Joint("x", "prismatic", "floor", "rail", np.eye(4), x, **limits),
        Joint("y", "prismatic", "rail", "ball", np.eye(4), y, **limits),
    )
    return Robot("slider", (floor, Link("rail"), ball), joints, disabled_pairs=frozenset())


def _require(result: Result) -> None:
    if not result.success:
        raise RuntimeError(f"the planner does not work on this machine: {result.message}")


def first_half(make_planner: Callable[[Robot], Any]) -> None:
    """Distances, the search and dynamics."""
    planner, scene = make_planner(_slider()), Scene([Obstacle("block", Box((0.3, 0.3, 0.3)))])
    _require(planner.plan(Request(_LEFT, JointGoal(_RIGHT), scene=scene, parameters=_PATIENT)))
    copied(bare_forest(1, 1), 1)
    planner.check_state([0.0, 0.0], scene)
    stop = Scene([Obstacle("stop", Sphere(0.05), Pose((-0.099, 0, 0)))])
    planner.plan(Request([0.0, 0.0], JointGoal(_RIGHT), scene=stop, parameters=_PATIENT | {"escape_depth": 0.002}))
    planner.kinematics.inverse_dynamics([0, 0], [0, 0], [0, 0])
    planner.kinematics.center_of_mass([0, 0])
    planner.kinematics.jacobian_derivatives("ball", [0, 0])


def second_half(make_planner: Callable[[Robot], Any]) -> None:
    """The optimizer, meshes and clouds, the proof, inverse kinematics and constraints."""
    kinematics = Kinematics(_slider())
    tasks = [Task(Position("ball"), mode="equality", window=(1, 1)), Task(JointState(), order=1)]
    MotionProblem(kinematics, tasks, _LEFT, 4, kernel=np.eye(4)).solve()
    corners = 0.2 * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    block = Mesh(corners, np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]))
    cloud = PointCloud(np.random.default_rng(0).normal(0, 1e-4, (200, 3)))
    for shape in (cloud, block):
        cover_of(shape, no_pause)
    build_ahead(block)

    planner, scene = (
        make_planner(_slider()),
        Scene([Obstacle("block", block), Obstacle("cloud", cloud, Pose((0, 0, 1)))]),
    )
    still = np.zeros((2, 2))
    _require(
        planner.validate(Trajectory(planner.joint_names, np.array([0.0, 1.0]), still + _LEFT, still, still), scene)
    )
    goal = PoseGoal("ball", Pose((*_RIGHT, 0)), align_axes=0)
    below = Task(Position("ball"), mode="inequality", target=0.9)
    via = Task(JointState(joints=["y"]), mode="equality", window=(0.5, 0.5), target=0.5)
    _require(planner.inverse_kinematics(Request(_LEFT, goal, scene=scene, parameters=_PATIENT)))
    for task in (below, via):
        _require(planner.plan(Request(_LEFT, goal, tasks=[task], scene=scene, parameters=_PATIENT)))
    world = planner.world(scene)
    for pair in range(len(world.model.pairs)):
        world.touches(pair)
        world.fcl_objects_to(pair, np.zeros(2))
