"""`komo check` on inertias and loads: each kind of made-up value is named, and the load agrees with Pinocchio."""

import dataclasses
import logging
import re
from pathlib import Path

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.cli.check import run_check
from komo_ros.cli.inertias import inertia_doubts
from komo_ros.cli.main import _parser
from komo_ros.cli.payload import own_overload, payload, tips
from komo_ros.files.demo import DEMO_ROBOT

from support import urdf
from support.oracle import pin, referee
from support.panda import panda_config


def changed(robot, name, **changes):
    """Return the arm with another inertia for one link, or with no changes, none."""
    links = [
        dataclasses.replace(link, inertia=dataclasses.replace(link.inertia, **changes) if changes else None)
        if link.name == name
        else link
        for link in robot.links
    ]
    return komo.Kinematics(dataclasses.replace(robot, links=tuple(links)), "arm")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "a shape, but no mass"),
        ({"mass": 0.0}, "an inertia tensor, but no mass"),
        ({"mass": -1.0}, "a negative mass"),
        ({"tensor": np.diag([0.01, 0.01, -0.005])}, "a negative mass or moment"),
        ({"tensor": np.diag([0.02, 0.01, 0.005])}, "above the sum of the other two"),
        ({"tensor": 0.01 * np.eye(3)}, "a multiple of the identity"),
        ({"tensor": np.diag([1.0, 1.1, 1.2])}, "too large"),
        ({"tensor": np.diag([1e-5, 1.1e-5, 1.2e-5])}, "too small"),
        ({"center": np.array([0.3, 0, 0])}, "far outside"),
    ],
)
def test_a_fault_is_named_with_its_link(demo, changes, words):
    assert inertia_doubts(komo.Kinematics(demo.robot, "arm")) == (True, [])
    look_real, doubts = inertia_doubts(changed(demo.robot, "upper_arm", **changes))
    assert look_real and any(words in doubt for doubt in doubts)
    assert all(doubt.endswith(": upper_arm") for doubt in doubts)


def test_a_tensor_that_was_copied_along_the_chain_is_made_up(demo):
    robot, tensor = demo.robot, next(link.inertia.tensor for link in demo.robot.links if link.name == "forearm")
    for name in ("upper_arm", "elbow"):
        robot = changed(robot, name, tensor=tensor).robot
    look_real, doubts = inertia_doubts(komo.Kinematics(robot, "arm"))
    assert (
        not look_real
        and doubts[-1] == "the same inertia tensor as another link of the chain: upper_arm, elbow, forearm"
    )


def assert_at_the_limit(kinematics, path, frame):
    """With the load, Pinocchio finds the named joint at its limit and no other past it. No state reaches further."""
    found, outside, names = payload(kinematics, frame), referee.Kinematics(str(path)), kinematics.joint_names
    model, down = outside.model, np.array(kinematics.robot.gravity_direction)
    model.gravity.linear, holder = 9.81 * down, model.frames[model.getFrameId(frame)]
    model.appendBodyToJoint(
        holder.parentJoint, pin.Inertia(found.mass, np.zeros(3), np.zeros((3, 3))), holder.placement
    )
    q = outside.configurations(dict(zip(names, found.q[:, None], strict=True)))[0]
    torques = pin.computeGeneralizedGravity(model, model.createData(), q)
    shares = np.abs([torques[model.joints[model.getJointId(name)].idx_v] for name in names]) / kinematics.limits.effort
    assert shares.max() == pytest.approx(1) == shares[names.index(found.joint)]
    lower, upper = np.clip(kinematics.limits[:2], -np.pi, np.pi)
    states = np.vstack([found.q, np.random.default_rng(1).uniform(lower, upper, (500, len(names)))])
    poses = outside.link_poses(dict(zip(names, states.T, strict=True)))
    first = next(joint.child for joint in kinematics.robot.joints if joint.name == names[0])
    reaches = np.linalg.norm(np.cross((poses[frame] - poses[first])[:, :3, 3], down), axis=1)
    assert reaches[0] == pytest.approx(found.reach, rel=1e-3) and reaches.max() <= 1.001 * found.reach
    return found


def test_the_load_of_random_robots_on_any_wall_agrees_with_pinocchio(tmp_path):
    random, judged = np.random.default_rng(0), 0
    for _ in range(8):
        (path := tmp_path / "a.urdf").write_text(urdf.random_robot(random))
        kinematics = komo.Kinematics(komo.load_robot(path, gravity_direction=random.normal(size=3)))
        for frame in tips(kinematics):
            if "link1" in ancestors(kinematics.robot, frame) and 0 < payload(kinematics, frame).mass < np.inf:
                judged += bool(assert_at_the_limit(kinematics, path, frame))
    assert judged >= 6


def ancestors(robot, name):
    parent = next((joint.parent for joint in robot.joints if joint.child == name), None)
    return [name, *(ancestors(robot, parent) if parent else [])]


def test_the_panda_holds_a_little_more_than_its_rating(tmp_path):
    srdf = panda_config(tmp_path) / "config/panda.srdf"
    path = tmp_path / "example-robot-data/robots/panda_description/urdf/panda.urdf"
    kinematics = komo.Kinematics(komo.load_robot(path, srdf), "arm")
    found = assert_at_the_limit(kinematics, path, *tips(kinematics))
    assert inertia_doubts(kinematics)[0] and own_overload(kinematics, [found]) is None
    assert found.joint == "panda_joint2" and 3 - 0.73 < found.mass < 4  # 3 kg are rated, of which the hand takes 0.73


def test_each_arm_has_a_tip_and_no_finger_has(demo):
    parts = [urdf.link("base")]
    for side in "ab":
        parts += [urdf.link(f"{side}_{name}") for name in ("arm", "finger", "tool")]
        parts += [
            urdf.joint(f"{side}1", "base", f"{side}_arm"),
            urdf.joint(f"{side}3", f"{side}_arm", f"{side}_tool", "fixed"),
        ]
        parts += [urdf.joint(f"{side}2", f"{side}_arm", f"{side}_finger", "prismatic", span=(0, 0.04))]
    assert tips(komo.Kinematics(komo.load_robot(urdf.robot(*parts)))) == ["a_tool", "b_tool"]
    assert tips(komo.Kinematics(demo.robot)) == ["tool"]


@pytest.fixture
def check(capsys):
    def run(*flags):
        run_check(_parser().parse_args(["check", *map(str, flags)]))
        return " ".join(capsys.readouterr().out.split())

    yield run
    logging.getLogger("komo_ros.robot").disabled = False


def test_the_command_takes_a_frame_and_gravity(check):
    told = check(komo.DEMO_FILE)
    assert (
        "they look real Heaviest" in told and "(0, 0, -1) 5.69 kg at 'tool', 0.970 m out, limited by 'joint2'" in told
    )
    told = check(komo.DEMO_FILE, "--gravity-direction", "-2", "0", "0", "--frame", "wrist")
    assert re.search(r"\(-1, 0, 0\) [\d.]+ kg at 'wrist'", told)
    for flags, words in ((("--gravity-direction", 0, 0, 0), "must not be zero"), (("--frame", "tol"), "mean 'tool'")):
        with pytest.raises(komo.InvalidInput, match=words):
            check(komo.DEMO_FILE, *flags)


@pytest.mark.parametrize(
    ("old", "new", "phrases"),
    [
        (r'effort="[^"]*"', 'effort="5"', ["do not look real", "cannot hold its own weight", "0 kg at 'tool'"]),
        (r'effort="[^"]*"', 'effort="0"', ["unknown at 'tool'", "no effort limit: joint1, joint2"]),
        (r"(?s)<inertial>.*?</inertial>", "", ["no link that moves has a mass", "do not rely on it"]),
    ],
)
def test_the_command_says_what_the_files_lack(check, tmp_path, old, new, phrases):
    (path := tmp_path / "a.urdf").write_text(re.sub(old, new, Path(DEMO_ROBOT["urdf"]).read_text()))
    told = check(path, "--srdf", DEMO_ROBOT["srdf"], "--group", "arm")
    assert [phrase for phrase in phrases if phrase not in told] == []
