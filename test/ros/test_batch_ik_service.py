"""Batch inverse kinematics over ROS."""

import numpy as np
import pytest
from geometry_msgs.msg import Pose, PoseArray
from std_msgs.msg import Header

from komo_ros import Status

from support import LEFT, WALL
from support.rig import at, expect, obstacle, state

DOWN = (0, 1, 0, 0)


def test_poses_in_the_frame_of_an_obstacle(rig, planner):
    given = [at(position, "", DOWN).pose for position in ((-0.1, 0.3, 0.1), (0, 0, 0), (3, 0, 0))]
    fields = {"start": state(LEFT), "frame": "tool", "obstacles": [obstacle(WALL)]}
    poses = PoseArray(header=Header(frame_id="wall"), poses=given)
    answer = expect(rig.call("solve_ik_batch", poses=poses, **fields), words="1 of 3")
    positions = np.reshape(answer.positions, (3, -1))
    assert tuple(answer.joint_names) == planner.joint_names and list(answer.solved) == [True, False, False]
    assert list(answer.statuses) == [Status.SUCCESS, Status.GOAL_IN_COLLISION, Status.GOAL_UNREACHABLE]
    assert planner.kinematics.transform("tool", positions[0])[:3, 3] == pytest.approx([0.45, 0.3, 0.325], abs=5e-4)
    assert np.isnan(positions[1:]).all()

    given[1].orientation.y = 0.0
    for bad, words in ((given, "pose 1: orientation must not be zero"), ([Pose()] * 10_001, "the limit is 10,000")):
        expect(rig.call("solve_ik_batch", poses=PoseArray(poses=bad), **fields), Status.INVALID_REQUEST, words)
