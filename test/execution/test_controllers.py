import numpy as np
import pytest

import komo_ros as komo
from komo_ros.execution.commands import active_first, all_controllers, controlled_group, have_rivals, serving, share_of
from komo_ros.files.moveit_config import load_controllers

from support import RIGHT

FILE = """
moveit_controller_manager: moveit_simple_controller_manager/MoveItSimpleControllerManager
moveit_simple_controller_manager:
  controller_names: [plain, scaled, hand]
  plain: {type: FollowJointTrajectory, action_ns: follow, default: false, joints: &arm [JOINTS]}
  scaled: {type: FollowJointTrajectory, action_ns: "", default: yes, joints: *arm, tolerance: 1}
  hand: {type: GripperCommand, action_ns: gripper_cmd, parallel: true, max_effort: 20, joints: [gripper, gripper_mimic]}
""".replace("JOINTS", ", ".join(f"joint{i}" for i in range(7, 0, -1)))


def load(folder, text=FILE):
    (folder / "controllers.yaml").write_text(text)
    return load_controllers(folder / "controllers.yaml")


def moving(names, *goals):
    rest = np.zeros((2, len(names)))
    return komo.Trajectory(names, [0, 1], [rest[0], goals], rest, rest)


def test_moveits_file_gives_the_default_controller_unless_another_is_named(tmp_path, demo, planner):
    listed, swing = load(tmp_path), moving(planner.joint_names, *RIGHT)
    assert [each.action for each in listed] == ["scaled", "plain/follow", "hand/gripper_cmd"]
    for name, wanted in (("", "scaled"), ("plain", "plain")):
        (chosen,) = serving(all_controllers(demo.robot, "arm", name, listed), swing)
        assert chosen.name == wanted and share_of(chosen, {}, swing, {}).positions[1] == pytest.approx(RIGHT[::-1])
    mimics = controlled_group(demo.robot, planner.kinematics).mimics
    (hand,) = serving(listed, grip := moving(("gripper",), 0.03))
    assert hand.max_effort == 20 and np.abs(share_of(hand, mimics, grip, {}).positions[1]) == pytest.approx([0.03] * 2)


@pytest.mark.parametrize(
    ("named", "is_active", "absent", "wanted"),
    [
        ("", {}, (), "scaled"),
        ("", {"scaled": False, "plain": True}, (), "plain"),
        ("", {"plain": True}, (), "plain"),  # the default one is not loaded
        ("", {"scaled": False}, (), "plain"),  # which may be a vendor's own server
        ("", {"scaled": False, "plain": False}, (), "scaled"),
        ("", {}, ("scaled",), "plain"),
        ("scaled", {"scaled": False, "plain": True}, (), "scaled"),
    ],
)
def test_of_several_that_fit_the_active_one_is_taken(tmp_path, named, is_active, absent, wanted):
    listed = load(tmp_path)
    assert have_rivals(listed) == listed[:2]
    (chosen,) = serving(active_first(listed, named, is_active, absent), moving(("joint1",), 0.5))
    assert chosen.name == wanted


def test_a_controller_with_more_joints_keeps_them_where_they_are(tmp_path):
    part, others = moving(("joint2",), 0.5), {f"joint{i}": 0.1 * i for i in (1, 3, 4, 5, 6, 7)}
    share = share_of(load(tmp_path)[0], {}, part, others)
    assert share.positions[:, -3:].tolist() == [[others["joint3"], 0, 0.1], [others["joint3"], 0.5, 0.1]]


def test_what_no_controller_can_run_is_refused(tmp_path):
    listed, both = load(tmp_path), ("joint1", "gripper")
    assert [each.name for each in serving(listed, moving(both, 1.0, 0.0))] == ["scaled"]
    with pytest.raises(komo.KomoError, match="'hand' takes GripperCommand goals"):
        serving(listed, moving(both, 1.0, 0.03))
    with pytest.raises(komo.KomoError, match="no controller has gripper"):
        serving(listed[:2], moving(both, 1.0, 0.03))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("controller_names", "names", "has no controller_names"),
        ("GripperCommand", "GriperCommand", "controller 'hand': unknown type 'GriperCommand'; did you mean"),
        ("scaled, hand]", "scaled, hands]", "controller 'hands': its entry must be a mapping"),
        ("joint7,", "joint6,", "has 'joint6' twice"),
        ("joint7,", "joint8,", "controller 'scaled' has an unknown joint 'joint8'"),
        ("default: yes", "default: maybe", "default must be true or false"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, demo, old, new, words):
    with pytest.raises(komo.InvalidInput, match=words):
        all_controllers(demo.robot, "arm", "", load(tmp_path, FILE.replace(old, new)))
