"""The valid part of a Cartesian path, with no ROS message."""

import functools

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.planning.cartesian import plan
from komo_ros.planning.pipeline.partial_path import JumpThresholds, PartialPath
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.tasks.frame_maps import FrameSpeed

from support import LEFT, dense, pose_at
from support.tool_paths import shifted


def follow(planner, *shifts, revolute=np.inf, **fields):
    """Return the fraction, the result, and the tool's shift at each point."""
    base, here = RegionRequest(LEFT, **fields), pose_at(planner, LEFT)
    path = PartialPath(planner.world(base.scene), LEFT, "tool", [shifted(here, shift) for shift in shifts], 0.005)
    validate = functools.partial(planner.validate, scene=base.scene)
    fraction, result = path.plan(base, JumpThresholds(revolute=revolute), planner.plan, validate, 120.0)
    assert result.success, result.message
    return fraction, result, planner.kinematics.frame("tool", result.trajectory.positions).position - here.position


def test_a_whole_path_has_close_points_and_keeps_the_speed_of_another_link(planner):
    fraction, result, shifts = follow(planner, (0, 0, 0.1), (0.1, 0, 0.1), speed=FrameSpeed("hand", 0.05))
    assert fraction == 1 and shifts[-1] == pytest.approx((0.1, 0, 0.1), abs=5e-4)
    assert np.linalg.norm(np.diff(shifts, axis=0), axis=1).max() <= 0.005
    velocities = (
        planner.kinematics.frame("hand", dense(result.trajectory)).linear @ dense(result.trajectory, 1)[..., None]
    )
    assert 0.045 < np.linalg.norm(velocities, axis=1).max() <= 0.05


def test_a_blocked_path_ends_just_before_the_obstacle_and_counts_in_waypoints(planner):
    below = komo.Pose(np.subtract(pose_at(planner, LEFT).position, (0, 0, 0.2)))
    scene = komo.Scene([komo.Obstacle("floor", komo.Box((0.2, 0.2, 0.1)), below)])
    fraction, result, shifts = follow(planner, (0, 0, -0.01), (0, 0, -0.21), scene=scene)
    assert 0.5 < fraction < 1 and "'floor'" in result.message
    assert shifts[-1, 2] == pytest.approx(-0.01 - 0.2 * (2 * fraction - 1), abs=5e-4)
    assert follow(planner, shifts[-1] - (0, 0, 0.011), scene=scene)[0] < 1


def test_a_jump_of_the_joints_ends_a_path_and_may_leave_none_of_it(planner):
    assert 0.02 < follow(planner, (0, -1.0, 0), revolute=0.04)[0] < follow(planner, (0, -1.0, 0))[0] - 0.005
    fraction, _, shifts = follow(planner, (0, 0, 0.2), revolute=1e-6)
    assert fraction == 0 and np.abs(shifts).max() < 1e-12


def test_other_postures_are_searched_only_where_one_could_go_on(planner, monkeypatch):
    breadths, original = [], plan.ik_along_path
    monkeypatch.setattr(plan, "ik_along_path", lambda *given: breadths.append(given[-1]) or original(*given))
    below = komo.Pose(np.subtract(pose_at(planner, LEFT).position, (0, 0, 0.2)))
    floor = komo.Scene([komo.Obstacle("floor", komo.Box((0.2, 0.2, 0.1)), below)])
    assert follow(planner, (0, 0, -0.2), scene=floor)[0] < 1 and follow(planner, (0, -1.0, 0))[0] < 1
    assert set(breadths) == {0}
    assert follow(planner, (-0.6, 0, 0), (-0.6, 0.9, 0))[0] == 1 and max(breadths) > 0
