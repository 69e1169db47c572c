"""Preparing the meshes, and compiling or loading every kernel, before the first request's clock starts."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from komo_ros.collision.geometry.cover import cover_of
from komo_ros.collision.geometry.exact import build_ahead
from komo_ros.collision.geometry.preparation import no_pause, prepared
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.description.model import Collision, Inertia, Joint, Link, Robot
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Mesh, PointCloud, Sphere
from komo_ros.planning.goal_kinds import JointGoal, PoseGoal
from komo_ros.planning.request import Request

_LOCK = threading.RLock()
_begun = False


def _slider() -> Robot:
    """Return a ball that slides in a plane."""
    limits: dict[str, Any] = {"lower": -1.0, "upper": 1.0, "velocity": 1.0, "acceleration": 1.0}
    x, y, _ = np.eye(3)
    ball = Link("ball", (Collision(Sphere(0.05), np.eye(4)),), Inertia(1.0, np.zeros(3), np.eye(3)))
    joints = (
        Joint("x", "prismatic", "floor", "rail", np.eye(4), x, **limits),
        Joint("y", "prismatic", "rail", "ball", np.eye(4), y, **limits),
    )
    return Robot("slider", (Link("floor"), Link("rail"), ball), joints, disabled_pairs=frozenset())


def _exercise(planner: Any) -> None:
    corners = 0.2 * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    block = Obstacle("block", Mesh(corners, np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]])))
    cloud = Obstacle("cloud", PointCloud(np.random.default_rng(0).normal(0, 1e-4, (200, 3))), Pose((0, 0, 1)))
    scene = Scene([block, cloud])
    parameters = {"deadline": 3600, "method": "anytime"}
    result = planner.plan(
        Request([-0.7, 0.0], PoseGoal("ball", Pose((0.7, 0, 0)), align_axes=0), scene=scene, parameters=parameters)
    )
    if not result.success:
        raise RuntimeError(f"the planner does not work on this machine: {result.message}")
    planner.check_state([0.0, 0.0], scene)
    stop = Scene([Obstacle("stop", Sphere(0.05), Pose((-0.099, 0, 0)))])
    planner.plan(
        Request([0.0, 0.0], JointGoal([0.5, 0.0]), scene=stop, parameters={"deadline": 3600, "escape_depth": 0.002})
    )
    world = planner.world(scene)
    for pair in range(len(world.layout.pairs)):
        world.touches(pair)
        world.fcl_objects_to(pair, np.zeros(2))
    planner.kinematics.inverse_dynamics([0, 0], [0, 0], [0, 0])
    planner.kinematics.center_of_mass([0, 0])
    planner.kinematics.jacobian_derivatives("ball", [0, 0])


def _compile_kernels(make_planner: Callable[[Robot], Any]) -> None:
    """Plan one small motion that passes through all kernels. Only the first call in a process does anything."""
    global _begun
    with _LOCK:
        if _begun:
            return
        _begun = True
        _exercise(make_planner(_slider()))


def warm_up(robot: Robot, make_planner: Callable[[Robot], Any]) -> None:
    """Do both at once, since most work on meshes is outside the interpreter's lock."""
    meshes = {part.shape for link in robot.links for part in link.collisions if isinstance(part.shape, Mesh)}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as threads:
        trees = threads.map(prepared, sorted(meshes, key=lambda mesh: -len(mesh.faces)))
        _compile_kernels(make_planner)
        list(trees)
    for mesh in meshes:
        build_ahead(mesh)
    for shape in {part.shape for link in robot.links for part in link.collisions}:
        cover_of(shape, no_pause)
