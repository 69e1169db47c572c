"""What MoveIt's interface puts into the scene counts for the node's own interfaces. No test here needs moveit_msgs."""

import json
import sys

import numpy as np
import pytest
from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import Step, Task
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import String

from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT, RIGHT, pose_at
from support.rig import PATIENT, Rig, at, ball, expect, state
from support.ros_harness import Domain, until, wait

# The real node and MoveIt's side of it, with changes that come as JSON.
NODE = """
import json, types
from geometry_msgs.msg import Transform, TransformStamped, Vector3
from std_msgs.msg import Header, String
from komo_ros.ros import planner_main
from komo_ros.ros.moveit import capabilities, records, startup

def change(padding={}, frames={}):
    frames = [
        TransformStamped(header=Header(frame_id=name), transform=Transform(translation=Vector3(z=z)))
        for name, z in frames.items()
    ]
    return records.SceneChange(padding=padding, fixed_frames=frames)

def offer(parts, servo):
    own = capabilities.MoveGroupContext(parts, "<robot name='any'/>")
    parts.scenes.inputs.subscribe(
        String, "change", lambda text: own.change(change(**json.loads(text.data))), lambda text, edit: None
    )

startup.MoveItInterface = lambda process, settings: types.SimpleNamespace(describe=lambda robot: None, offer=offer)
planner_main.main()
"""


class WithJsonChanges(Domain):
    def run(self, command, **environment):
        if "komo_ros.ros.planner_main" in command:
            command = [sys.executable, "-c", NODE, *command[3:]]
        return super().run(command, **environment)


@pytest.fixture(scope="module")
def _rig():
    with WithJsonChanges() as domain:
        rig = Rig(domain, DEMO_ROBOT | PATIENT | {"moveit_interface": True})
        rig.changes = rig.client.publisher(String, "change")
        rig.states = rig.add_hardware()[1]
        yield rig


def change(rig, **fields):
    rig.changes.publish(String(data=json.dumps(fields)))


@pytest.fixture
def near_right(rig, planner):
    """Return a ball that the hand clears at RIGHT, but not with 0.1 m of padding."""
    change(rig, padding={"hand": 0.0})
    return ball("ball", (pose_at(planner, RIGHT, "hand").matrix @ (0.12, 0, 0.02, 1))[:3], 0.01)


@pytest.mark.parametrize("is_own", [False, True])
def test_padding_protects_every_kind_of_request(rig, planner, near_right, is_own):
    own = {"obstacles": [near_right] * is_own}
    swing, target = {"start": state(LEFT), **own}, pose_at(planner, RIGHT)
    stay = Task(map="position", frames=["tool"], window=[1.0, 1.0], mode=Task.EQUALITY, target=target.position)

    def answers():
        rig.update(clear=True, add=[near_right] * (not is_own))
        yield rig.move(joint_goal=state(RIGHT), **swing)
        yield wait(rig.client.send(RunSequence.Goal(sequence=[Step(joint_goal=state(RIGHT))], **swing))[1]).result
        yield rig.call("check_state", state=state(RIGHT), **own)
        yield rig.call("plan_trajectory", start=state(RIGHT), tasks=[stay], **own)
        yield rig.call("solve_ik", frame="tool", target=at(target.position, "", target.orientation), **swing)

    assert [answer.status.code for answer in answers()] == [Status.SUCCESS] * 5
    change(rig, padding={"hand": 0.1})
    for answer in answers():
        assert answer.status.code != Status.SUCCESS and "'ball'" in answer.status.message, answer.status


def test_padding_keeps_a_link_from_the_point_cloud(rig, planner):
    point = (pose_at(planner, RIGHT, "hand").matrix @ (0.12, 0, 0.02, 1))[:3].astype(np.float32)
    fields = [PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1) for k, name in enumerate("xyz")]
    cloud = PointCloud2(height=1, width=1, fields=fields, point_step=12, row_step=12, data=point.tobytes())
    change(rig, padding={"hand": 0.1})
    expect(rig.call("check_state", state=state(RIGHT)))
    topic = rig.client.publisher(PointCloud2, "komo_planner/point_cloud")
    until(lambda: topic.publish(cloud) or rig.update().obstacles)
    expect(rig.call("check_state", state=state(RIGHT)), Status.START_IN_COLLISION, "link_padding")


def test_a_fixed_frame_places_an_obstacle_of_the_node_s_own_update(rig):
    rig.update(Status.INVALID_REQUEST, "'bin'", add=[ball("part", (0, 0, 1), frame="bin")])
    change(rig, frames={"bin": 2.0})
    assert rig.update(add=[ball("part", (0, 0, 1), frame="bin")]).obstacles[0].pose.pose.position.z == 3


def test_padding_stops_a_running_motion_and_refuses_a_stored_one(rig, near_right):
    rig.update(add=[near_right])
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    stored = expect(rig.move(joint_goal=state(RIGHT))).trajectory
    change(rig, padding={"hand": 0.1})
    expect(wait(rig.client.send(Execute.Goal(trajectory=stored))[1]).result, Status.NO_SOLUTION, "link_padding")
    change(rig, padding={"hand": 0.0})
    moving = rig.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, velocity_scaling=0.03))[1]
    until(lambda: LEFT[0] + 0.01 < rig.states[-1].position[0])
    change(rig, padding={"hand": 0.1})
    expect(wait(moving).result, Status.EXECUTION_FAILED, "link_padding")
    assert not np.allclose(rig.states[-1].position[:7], RIGHT, atol=0.05)
