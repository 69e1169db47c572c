"""Preparing the meshes, and compiling or loading every kernel, before the first request's clock starts.

Small warm-up problems between them pass through every kernel of planning. Numba compiles on one core. So if there is
anything to compile, a second process takes half of the problems, and the two halves share few kernels.
"""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from komo_ros.approx.fitting import collision_spheres
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.geometry.fcl import build_ahead
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.description.model import Collision, Inertia, Joint, Link, Robot
from komo_ros.description.shapes import Box, Mesh, PointCloud, Pose, Sphere
from komo_ros.jit.decorators import NOTICE, PACKAGE_PARENT, cache_home
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.motion.problem import MotionProblem
from komo_ros.planning.base.request import JointGoal, PoseGoal, Request, Result
from komo_ros.planning.search.rrt_connect import copied, empty_trees
from komo_ros.tasks.frame_maps import Position
from komo_ros.tasks.joint_maps import JointState
from komo_ros.tasks.task import Task
from komo_ros.trajectory.trajectory import Trajectory

_PATIENT = {"deadline": 3600}
_LEFT, _RIGHT = [-0.7, 0.0], [0.7, 0.0]

MakePlanner = Callable[[Robot], Any]

_LOCK = threading.RLock()
_begun = False
_HELPER = "from komo_ros.planning import planner, warm_up; warm_up.help_out(planner.Planner)"


def slider() -> Robot:
    """Return a ball that slides in a plane, beside a post."""
    limits: dict[str, Any] = {"lower": -1.0, "upper": 1.0, "velocity": 1.0, "acceleration": 1.0, "effort": 10.0}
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
    str(result.report)  # which is made only when it is read


def first_half(make_planner: MakePlanner) -> None:
    """Distances, the search and dynamics."""
    planner, scene = make_planner(slider()), Scene([Obstacle("block", Box((0.3, 0.3, 0.3)))])
    _require(planner.plan(Request(_LEFT, JointGoal(_RIGHT), scene=scene, parameters=_PATIENT)))
    copied(empty_trees(1, 1), 1)
    planner.check_state([0.0, 0.0], scene)
    stop = Scene([Obstacle("stop", Sphere(0.05), Pose((-0.099, 0, 0)))])
    planner.plan(Request([0.0, 0.0], JointGoal(_RIGHT), scene=stop, parameters=_PATIENT | {"escape_depth": 0.002}))
    load = Scene([Obstacle("load", Sphere(0.01), link="ball", mass=1.0)])
    _require(planner.plan(Request(_LEFT, JointGoal(_RIGHT), scene=load, parameters=_PATIENT)))
    planner.kinematics.inverse_dynamics([0, 0], [0, 0], [0, 0])
    planner.kinematics.jacobian_derivatives("ball", [0, 0])


def second_half(make_planner: MakePlanner) -> None:
    """The optimizer, meshes and clouds, the continuous collision check, inverse kinematics and constraints."""
    kinematics = Kinematics(slider())
    tasks = [Task(Position("ball"), mode="equality", window=(1, 1)), Task(JointState(), order=1)]
    MotionProblem(kinematics, tasks, _LEFT, 4, kernel=np.eye(4)).solve()
    corners = 0.2 * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    block = Mesh(corners, np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]))
    cloud = PointCloud(np.random.default_rng(0).normal(0, 1e-4, (200, 3)))
    for shape in (cloud, block):
        collision_spheres(shape, never_cancelled)
    build_ahead(block)

    planner, still = make_planner(slider()), np.zeros((2, 2))
    scene = Scene([Obstacle("block", block), Obstacle("cloud", cloud, Pose((0, 0, 1)))])
    standing = Trajectory(planner.joint_names, np.array([0.0, 1.0]), still + _LEFT, still, still)
    _require(planner.validate(standing, scene))
    goal = PoseGoal("ball", Pose((*_RIGHT, 0)), align_axes=0)
    below = Task(Position("ball"), mode="inequality", target=0.9)
    via = Task(JointState(joints=["y"]), mode="equality", window=(0.5, 0.5), target=0.5)
    _require(planner.inverse_kinematics(Request(_LEFT, goal, scene=scene, parameters=_PATIENT)))
    for task in (below, via):
        _require(planner.plan(Request(_LEFT, goal, tasks=[task], scene=scene, parameters=_PATIENT)))
    world = planner.world(scene)
    for pair in range(len(world.model.pairs)):
        world.touches(pair)
        world.fcl_finds_contact(pair, np.zeros(2))


def help_out(make_planner: MakePlanner) -> None:
    """Do the second process's half of the problems."""
    global _begun
    _begun = NOTICE.given = True
    gc.disable()
    second_half(make_planner)


@contextlib.contextmanager
def _with_helper() -> Iterator[None]:
    """Start the second process at the first compilation, and wait for it. Whatever it fails to do is done here."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        path = os.pathsep.join([str(PACKAGE_PARENT), *filter(None, sys.path)])
        variables = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache_home())}
        with contextlib.suppress(OSError):
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            helpers.append(subprocess.Popen([sys.executable, "-c", _HELPER], env=variables, **quiet))

    if len(os.sched_getaffinity(0)) > 1 and os.path.basename(sys.executable).startswith("python"):
        NOTICE.listeners.append(start)
    try:
        yield
        for helper in helpers:
            helper.wait()
    finally:
        NOTICE.listeners.clear()
        for helper in helpers:
            helper.kill()
            helper.wait()


def _compile_kernels(make_planner: MakePlanner) -> None:
    """Pass through all kernels. Only the first call in a process does anything."""
    global _begun
    with _LOCK:
        if _begun:
            return
        _begun, collecting = True, gc.isenabled()
        gc.disable()  # the compiler's objects last, and walking them again and again takes a tenth of its time
        try:
            with _with_helper():
                first_half(make_planner)
            second_half(make_planner)
        finally:
            if collecting:
                gc.enable()


def warm_up(robot: Robot, make_planner: MakePlanner) -> None:
    """Have the kernels, and then the meshes' trees and spheres on several cores: most of that needs no interpreter."""
    _compile_kernels(make_planner)
    meshes = {part.shape for link in robot.links for part in link.collisions if isinstance(part.shape, Mesh)}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as threads:
        largest_first = sorted(meshes, key=lambda mesh: -len(mesh.faces))
        list(threads.map(lambda mesh: collision_spheres(mesh, never_cancelled), largest_first))
    for mesh in meshes:
        build_ahead(mesh)
