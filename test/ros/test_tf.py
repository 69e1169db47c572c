"""Frames that only tf2 knows."""

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped

import komo_ros as komo
from komo_ros import Status

from support import LEFT, RIGHT, pose_at
from support.rig import at, ball, expect, state
from support.ros_harness import LATCHED, until

messages = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not installed")


def test_a_target_and_an_obstacle_in_a_camera_frame(rig, planner):
    camera = komo.Pose((1.0, 0.5, 2.0), (0.6, 0.0, 0.0, 0.8))
    wanted = komo.Pose.from_matrix(np.linalg.inv(camera.matrix) @ pose_at(planner, RIGHT).matrix)
    goal = {"start": state(LEFT), "frame": "tool", "target": at(wanted.position, "camera", wanted.orientation)}
    expect(rig.move(**goal), Status.INVALID_REQUEST, "camera")

    link = TransformStamped(header=at((0, 0, 0), "base").header, child_frame_id="camera")
    shift, turn = link.transform.translation, link.transform.rotation
    (shift.x, shift.y, shift.z), (turn.x, turn.y, turn.z, turn.w) = camera.position, camera.orientation
    rig.client.publisher(messages.TFMessage, "/tf_static", LATCHED).publish(messages.TFMessage(transforms=[link]))
    until(lambda: rig.move(**goal).status.code != Status.INVALID_REQUEST)
    end = expect(rig.move(**goal)).trajectory.points[-1].positions
    assert pose_at(planner, end).matrix == pytest.approx(pose_at(planner, RIGHT).matrix, abs=1e-3)
    placed = rig.update(add=[ball("ball", (0, 0, 0), frame="camera")]).obstacles[0].pose.pose.position
    assert (placed.x, placed.y, placed.z) == pytest.approx(camera.position)
