"""A start or a goal that meets a path constraint only within its tolerance costs about what an exact one does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from komo_ros import JointGoal, PoseGoal, Request, Status, Task, maps

from support import LEFT, RIGHT, WALLED, dense, pose_at


def tilted(q, angle):
    return q + angle * np.eye(7)[5]


def assert_like(result, exact, slower=1.25):
    assert result.success, result.message
    assert result.trajectory.duration < slower * exact.trajectory.duration
    assert len(result.trace) <= 3 * len(exact.trace) + 10


@pytest.mark.parametrize("axes", [4, 7])
@pytest.mark.parametrize(("tolerance", "share"), [(0.005, 0.6), (0.005, 0.95), (0.2, 0.7), (0.5, 0.98)])
def test_a_start_off_a_kept_orientation(planner, axes, tolerance, share):
    pose = replace(pose_at(planner, RIGHT), orientation=pose_at(planner, LEFT).orientation)
    goal = PoseGoal("tool", pose, align_axes=axes, keep_orientation=True)
    exact, result, refused = (
        planner.plan(
            Request(tilted(LEFT, off * tolerance), goal, scene=WALLED, parameters={"orientation_tolerance": tolerance})
        )
        for off in (0, share, 1.02)
    )
    assert_like(result, exact)
    turns = pose.matrix[:3, :3].T @ planner.kinematics.frame("tool", dense(result.trajectory)).rotation
    angles = np.arccos(np.minimum(turns[:, 2, 2], 1)) if axes == 4 else Rotation.from_matrix(turns).magnitude()
    assert angles.max() <= tolerance
    assert refused.status == Status.INVALID_REQUEST and "orientation_tolerance" in refused.message


@pytest.mark.parametrize("offs", [(0.09, 0), (0, 0.09), (0.09, -0.09)])
def test_either_end_off_a_task(planner, offs):
    upright = Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.1)
    exact, result = (
        planner.plan(Request(tilted(LEFT, first), JointGoal(tilted(RIGHT, last)), tasks=[upright], scene=WALLED))
        for first, last in ((0, 0), offs)
    )
    assert_like(result, exact)


def test_a_start_off_a_curve(planner):
    shares = np.linspace(0, 1, 41)[1:, None]
    curve = pose_at(planner, LEFT).position + shares**2 * (3 - 2 * shares) * [0, 0.3, 0]
    exact, result = (
        planner.plan(Request(LEFT, tasks=[Task(maps.Position("tool"), mode="equality", target=each, tolerance=0.05)]))
        for each in (curve, np.add(curve, [0, 0, 0.045]))
    )
    assert_like(result, exact, 1.5)  # it also has to rise to the curve


def test_a_start_just_past_an_inequality(planner):
    height = pose_at(planner, LEFT).position[2]
    exact, result, refused = (
        planner.plan(
            Request(
                LEFT,
                JointGoal(RIGHT + 0.2 * np.eye(7)[1]),
                tasks=[Task(maps.Position("tool"), **below)],
                parameters={"constraint_tolerance": 0.02},
            )
        )
        for below in (
            {"mode": "inequality", "precision": [0, 0, 1], "target": height - off} for off in (0, 0.018, 0.03)
        )
    )
    assert_like(result, exact)
    assert "constraint_tolerance is 0.02" in refused.message


def test_a_duration_that_only_the_scaling_forbids_names_it(planner):
    request = Request(LEFT, JointGoal(RIGHT), parameters={"duration": 3, "velocity_scaling": 0.1})
    assert "velocity_scaling 0.1" in planner.plan(request).message
