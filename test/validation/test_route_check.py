"""The proofs of a route and of a tool speed refuse what breaks them, also between two points."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Pose, Task, Trajectory
from komo_ros.tasks.frame_maps import FrameSpeed, OnCartesianPath, ToolPose
from komo_ros.tasks.task_map import rows_of, spline_motion
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.trajectory.spline import Spline, Start
from komo_ros.validation.task_checks import TaskConstraint

from support import LEFT, RIGHT, urdf

CORNERS = [(0, 0, 0), (0.2, 0, 0), (0.2, 0.2, 0), (0, 0, 0)]


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(urdf.gantry())).world()


def stopping_at(points, accelerations=0.0):
    points = np.array(points, float)
    return Trajectory(tuple("xyz"), np.arange(len(points)), points, 0 * points, 0 * points + accelerations)


def violation(world, task_map, trajectory):
    return TaskConstraint(Task(task_map, mode="equality"), 1.0).violation(world, trajectory, lambda: None)


def on_route(poses, frame="body", axes=0):
    return OnCartesianPath(
        ToolPose(frame, axes), CartesianPath(np.array([pose.matrix for pose in poses]), 0, 5e-4, 5e-3), 5e-4, 5e-3
    )


@pytest.mark.parametrize(
    "wrong",
    [
        stopping_at(CORNERS[::-1]),
        stopping_at(CORNERS[:3]),
        stopping_at([CORNERS[0], CORNERS[0]]),
        stopping_at([*CORNERS[:2], *CORNERS]),
        stopping_at([CORNERS[0], (0.199, 0, 0), (0.2, 0.001, 0), *CORNERS[2:]]),
        stopping_at(CORNERS, [0, 0, 0.02]),  # 0.6 mm above the legs, and on them at every point
    ],
    ids=["backwards", "unfinished", "standing", "doubling back", "cutting a corner", "bulging"],
)
def test_only_the_whole_route_in_order_passes(wrong, gantry):
    cartesian_path = on_route([Pose(corner) for corner in CORNERS])
    assert not violation(gantry, cartesian_path, stopping_at(CORNERS))
    assert "leaves its path" in violation(gantry, cartesian_path, wrong)


def test_a_turn_that_the_route_asks_for_must_be_made(gantry):
    poses, line = [Pose(), Pose(CORNERS[1], (0, 0, 0.005, 1))], stopping_at(CORNERS[:2])
    assert violation(gantry, on_route(poses, axes=7), line) and violation(gantry, on_route(poses, axes=1), line)
    assert not violation(gantry, on_route(poses, axes=4), line)


def test_a_speed_is_judged_at_its_peak_between_points(gantry):
    line, peak = stopping_at(CORNERS[:2]), 0.2 * 15 / 8
    assert not violation(gantry, FrameSpeed("body", 1.003 * peak), line)
    assert "tool_speed" in violation(gantry, FrameSpeed("body", 0.9999 * peak), line)


@pytest.mark.parametrize("axes", [0, 2, 7])
def test_the_jacobian_of_a_tool_pose(axes, planner):
    q, way, tool = LEFT + 0.3, np.random.default_rng(0).normal(size=7), ToolPose("tool", axes)
    values, jacobian = tool.evaluate(planner.kinematics, np.array([q - 1e-6 * way, q, q + 1e-6 * way]))
    assert (values[2] - values[0]) / 2e-6 == pytest.approx(jacobian[1] @ way, abs=1e-7)


def test_the_jacobian_of_a_frame_speed(planner):
    motion = spline_motion(
        Spline(Start(LEFT, 0 * LEFT, 0 * LEFT), np.linspace(LEFT, RIGHT + 0.2, 8), 0.1), planner.kinematics, 3
    )
    way, steps = np.random.default_rng(0).normal(size=motion.controls.shape), np.array([4])
    low, rows, high = (
        rows_of(FrameSpeed("tool", 0.5), motion._replace(controls=motion.controls + h * way, dt=0.1 + h), steps, 0)
        for h in (-1e-6, 0, 1e-6)
    )
    expected = (rows.jacobian * way[4:8]).sum(axis=(1, 2)) + rows.by_dt
    assert (high.values - low.values) / 2e-6 == pytest.approx(expected, rel=1e-5)
