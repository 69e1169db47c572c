"""Limits as MoveIt, ros2_control and vendors write them."""

import math

import pytest

import komo_ros as komo

from support import urdf
from support.urdf import joint, link

SOFT = '<safety_controller k_velocity="1" soft_lower_limit="-2" soft_upper_limit="2.5"/>'


@pytest.fixture
def load(tmp_path):
    def load(content, kind="revolute", more=""):
        """Return a joint whose URDF says -3 to 3 at 1.5 a second, and the warnings other than about defaults."""
        (path := tmp_path / "limits.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        robot = komo.load_robot(urdf.robot(link("a"), link("b"), joint("j", "a", "b", kind, more=more)), None, path)
        return robot.joints[0], " ".join(text for text in robot.warnings if "no acceleration limit" not in text)

    return load


def entry(keys):
    return f"joint_limits:\n  j: {{{keys}}}\n"


HALF = "has_velocity_limits: true, max_velocity: 0.5"
SPELLINGS = {
    "ros2_control": f"/**:\n  ros__parameters:\n    joint_limits:\n      j: {{{HALF}}}",
    "move_group": "mover:\n ros__parameters:\n  robot_description_planning:\n   " + entry(HALF).replace("\n", "\n   "),
    "dotted": "n:\n ros__parameters:\n  joint_limits.j.max_velocity: 0.5\n  joint_limits.j.has_velocity_limits: true",
    "degrees": entry(f"has_velocity_limits: true, max_velocity: !degrees {math.degrees(0.5)}"),
    "arithmetic": entry("has_velocity_limits: yes, max_velocity: !radians -(pi - 2*pi) / (2*pi)"),
    "millimetres": entry("has_velocity_limits: true, max_velocity: !millimeters 500"),
    "a code page in a comment": b"# 29\xb0/s\n" + entry(HALF).encode(),
    "tabs": "joint_limits:\n\tj:\n\t\thas_velocity_limits: true\n\t\tmax_velocity: 0.5",
    "no-break spaces": entry("has_velocity_limits: true, max_velocity: !radians 0.5").replace(" ", "\u00a0"),
    "an empty entry": entry(HALF) + "  other:\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_gives_the_same_limit(load, content):
    j, warnings = load(content)
    assert j.velocity == pytest.approx(0.5) and not warnings


@pytest.mark.parametrize(
    ("keys", "name", "value", "words"),
    [
        (f"{HALF}, has_jerk: false", "velocity", 0.5, "unknown key 'has_jerk'"),
        ("has_velocity_limits: true, max_velocity: 4", "velocity", 4, ""),
        ("max_velocity: 4", "velocity", 1.5, "lacks 'has_velocity_limits: true'"),
        ("max_velocity: 1", "velocity", 1, "it is applied"),
        ("has_velocity_limits: false, max_velocity: 4", "velocity", 1.5, "URDF's velocity limit is kept"),
        ("has_velocity_limits: true", "velocity", 1.5, "zero or missing"),
        ("has_acceleration_limits: false, max_acceleration: 0", "acceleration", 1, ""),
        ("max_acceleration: 3, has_deceleration_limits: true, max_deceleration: -2", "acceleration", 2, "lacks"),
        ("max_position: 1", "upper", 1, ""),
        ("max_position: 4", "upper", 4, "wider than the URDF's"),
        ("has_position_limits: false", "upper", 3, "URDF's position limits are kept"),
        ("has_position_limits: false, min_position: 0, max_position: 0", "upper", 3, "are kept"),
        ("has_position_limits: false, min_position: -9, max_position: 1", "hard_limits", (-3, 1), "narrower"),
        ("has_soft_limits: true, soft_lower_limit: -1, soft_upper_limit: 2", "upper", 2, ""),
        ("has_soft_limits: false, soft_lower_limit: -1, soft_upper_limit: 2", "upper", 3, ""),
    ],
)
def test_the_stricter_reading_is_kept_and_a_difference_is_told(load, keys, name, value, words):
    j, warnings = load(entry(keys))
    assert getattr(j, name) == value
    assert words in warnings if words else not warnings


def test_position_limits_bound_a_continuous_joint_unless_switched_off(load):
    j, warnings = load(entry("min_position: -1, max_position: 1"), "continuous")
    assert (j.kind, j.upper) == ("revolute", 1) and "MoveIt ignores" in warnings
    assert load(entry("has_position_limits: false, max_position: 1"), "continuous")[0].upper == math.inf


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {{x: *a{i}, y: *a{i}}}\n" for i in range(18)), "too many"),
        ("limits: {}", "lacks 'joint_limits'"),
        ("joint_limits: [1]", "must be a mapping"),
        ("joint_limits: {j: 1}", "joint 'j' must be a mapping"),
        (entry("max_velocity: !degrees abs(1)"), "line 2: !degrees must be followed by one number"),
        (entry("max_velocity: !degrees 1/0"), "line 2: !degrees"),
        (entry("max_velocity: 1") + "n: {ros__parameters: {joint_limits.j.max_velocity: 2}}", "given twice"),
        (b"# \xb0\njoint_limits:\n  \xe9: {}", "line 3: the encoding is unknown"),
        ("joint_limits:\n\tj: {a: 1}\n\tk: ]", "line 3: did not find"),
    ],
)
def test_what_cannot_be_read_names_its_cause(load, content, words):
    with pytest.raises(komo.InvalidRobot, match=words):
        load(content)


@pytest.mark.parametrize(
    ("keys", "more", "soft", "hard"),
    [
        ("", SOFT, (-2, 2.5), (-3, 3)),
        ("min_position: -2.8, max_position: 2.8", SOFT, (-2.8, 2.8), (-2.8, 2.8)),
        ("max_position: 1", SOFT, (-2, 1), (-3, 1)),
        ("", SOFT.replace("2.5", "7"), (-2, 3), (-3, 3)),
        ("", '<safety_controller k_velocity="1"/>', (-3, 3), (-3, 3)),
        ("", '<safety_controller soft_lower_limit="0" soft_upper_limit="0"/>', (-3, 3), (-3, 3)),
    ],
)
def test_soft_limits_bind_unless_the_file_gives_positions(load, keys, more, soft, hard):
    j, warnings = load(entry(keys), more=more)
    assert ((j.lower, j.upper), j.hard_limits) == (soft, hard)
    assert ("leave no room" in warnings) == ('"0"' in more)


def test_a_mimic_joint_narrows_both_pairs_of_limits():
    follower = joint("k", "b", "c", more=f'<mimic joint="j" multiplier="-2"/>{SOFT}')
    j = komo.load_robot(urdf.robot(*map(link, "abc"), joint("j", "a", "b"), follower)).joints[0]
    assert (j.lower, j.upper, j.hard_limits) == (-1.25, 1, (-1.5, 1.5))
