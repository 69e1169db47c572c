"""A request's own start, where the other joints are not measured."""

from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT
from support.rig import PATIENT, Rig, expect, state
from support.ros_harness import joint_state, until


def test_joints_that_are_neither_given_nor_measured_earn_a_warning(domain):
    rig = Rig(domain, DEMO_ROBOT | PATIENT)

    def warnings():
        start, goal = joint_state({"gripper": 0.0}), joint_state({"gripper": 0.02})
        return " ".join(expect(rig.move(group="gripper", start=start, joint_goal=goal)).status.warnings)

    assert all(f"'joint{number}' at 0" in warnings() for number in (1, 7))
    with rig.publishing(state(LEFT)):
        until(lambda: not warnings())
