import codecs

import numpy as np
import pytest

import komo_ros as komo

from support import urdf
from support.urdf import joint, link

PLAIN = urdf.robot(
    link("base"), link("bräs", urdf.collision(urdf.BALL, (0.5, 0, 0))), joint("swing", "base", "bräs", xyz=(0, 0, 1))
)


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{PLAIN}'


SAVED = {
    "byte-order mark and CRLF": codecs.BOM_UTF8 + declared("utf-8").replace("\n", "\r\n").encode(),
    "UTF-16": declared("utf-16").encode("utf-16"),
    "UTF-16 that says UTF-8": declared("utf-8").encode("utf-16"),
    "Latin-1": declared("ISO-8859-1").encode("latin-1"),
    "a code page": declared("windows-1252").encode("cp1252"),
    "blank lines first": b"\n\n  " + declared("utf-8").encode(),
    "a comment first": b"<!-- made -- by a tool -->" + declared("utf-8").encode(),
    "joints first": "\n".join(np.array(PLAIN.split("\n"))[[0, 3, 2, 1, 4]]).encode(),
    "an unnormalised axis": PLAIN.replace('<axis xyz="0 0 1"', '<axis xyz=" 0  0\t7 "').encode(),
    "vendor tags": PLAIN.replace(
        "</joint>", '<acme:gear ratio="x"/><dynamics D="1"/></joint><gazebo><joint/></gazebo><transmission/>'
    ).encode(),
    "a missing visual": PLAIN.replace(
        "</link>", '<visual><geometry><mesh filename="no.stl"/></geometry></visual></link>'
    ).encode(),
    "an entity": ('<!DOCTYPE robot [<!ENTITY up "0 0 1">]>' + PLAIN.replace("0 0 1", "&up;")).encode(),
}


def assert_is_plain(robot):
    kinematics = komo.Kinematics(robot)
    assert kinematics.transform("bräs", [np.pi / 2])[:3] @ [1, 0, 0, 1] == pytest.approx([0, 1, 1])
    assert robot.links[1].collisions[0].shape == komo.Sphere(0.05)


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(content, tmp_path, capfd):
    (tmp_path / "robot.urdf").write_bytes(content)
    robot = komo.load_robot(tmp_path / "robot.urdf")
    assert_is_plain(robot)
    assert len(robot.warnings) == 1 and capfd.readouterr().out == ""


def test_text_may_carry_a_declaration():
    assert_is_plain(komo.load_robot("\n" + declared("utf-16")))


def test_a_missing_axis_is_x_and_capsules_are_read():
    robot = komo.load_robot(urdf.pendulum('<capsule radius="0.1" length="0.3"/>').replace('<axis xyz="0 0 1"/>', ""))
    assert robot.joints[0].axis.tolist() == [1, 0, 0]
    assert robot.links[1].collisions[0].shape == komo.Capsule(0.3, 0.1)


def test_xacro_with_arguments_includes_and_find(tmp_path):
    package = tmp_path / "my_robot"
    package.mkdir()
    head = '<robot name="test" xmlns:xacro="http://www.ros.org/wiki/xacro">'
    (package / "part.xacro").write_text(
        head + '<xacro:macro name="part" params="name"><link name="${name}"/></xacro:macro></robot>'
    )
    body = '<xacro:include filename="$(find my_robot)/part.xacro"/><xacro:arg name="height" default="1"/>'
    body += '<xacro:part name="a"/><xacro:part name="b"/>'
    (package / "robot.urdf.xacro").write_text(
        head + body + joint("j", "a", "b", xyz=(0, 0, "${2*$(arg height)}")) + "</robot>"
    )
    assert (
        komo.load_robot(package / "robot.urdf.xacro", xacro_arguments={"height": "3"}).joints[0].T_parent_joint[2, 3]
        == 6
    )


BROKEN = {
    "two roots.*stray|2 roots.*stray": (link("a"), link("stray")),
    "cycle.*'j1'|'j1'.*cycle": (link("r"), link("a"), link("b"), joint("j1", "a", "b"), joint("j2", "b", "a")),
    "joint 'j'.*parent link 'bsae'.*'base'": (link("base"), link("b"), joint("j", "bsae", "b")),
    "link 'a' is defined 2 times": (link("a"), link("a")),
    "joint 'j' is defined 2 times": (link("a"), link("b"), link("c"), joint("j", "a", "b"), joint("j", "b", "c")),
    "joint 'j'.*nan": (link("a"), link("b"), joint("j", "a", "b", xyz=(0, np.nan, 0))),
    "joint 'j'.*swapped": (link("a"), link("b"), joint("j", "a", "b", span=(1, -1))),
    "joint 'j'.*axis must not be zero": (link("a"), link("b"), joint("j", "a", "b", axis=(0, 0, 0))),
    "joint 'j'.*did you mean 'revolute'": (link("a"), link("b"), joint("j", "a", "b", "revolut")),
    "joint 'j'.*mimic": (link("a"), link("b"), joint("j", "a", "b", more='<mimic joint="j"/>')),
    "link 'a'.*positive": (link("a", urdf.collision('<sphere radius="-1"/>')),),
    "link 'a'.*gone.stl.*looked for": (link("a", urdf.collision('<mesh filename="package://nowhere/gone.stl"/>')),),
    "link 'a'.*never fetched": (link("a", urdf.collision('<mesh filename="http://localhost/a.stl"/>')),),
    "line 3": (link("a"), "<link name=b/>"),
}


@pytest.mark.parametrize(("words", "parts"), BROKEN.items(), ids=range(len(BROKEN)))
def test_a_broken_file_names_the_culprit(words, parts):
    with pytest.raises(komo.InvalidRobot, match=words):
        komo.load_robot(urdf.robot(*parts))


def test_an_external_entity_is_not_expanded(tmp_path):
    (tmp_path / "other").write_text(link("secret"))
    with pytest.raises(komo.InvalidRobot, match="'other' is external"):
        komo.load_robot(
            f'<!DOCTYPE robot [<!ENTITY other SYSTEM "{(tmp_path / "other").as_uri()}">]>' + urdf.robot("&other;")
        )


def test_missing_rate_limits_get_defaults_and_one_warning(caplog):
    limits = komo.Kinematics(komo.load_robot(urdf.gantry().replace('velocity="1.5"', 'velocity="0"'))).limits
    assert limits.velocity.tolist() == limits.acceleration.tolist() == [1, 1, 1]
    assert len(caplog.records) == 1 and "no velocity limit for x, y, z" in caplog.text


def test_joint_limits_override_only_where_switched_on(tmp_path):
    (tmp_path / "limits.yaml").write_text(
        "joint_limits:\n"
        "  x: {has_velocity_limits: true, max_velocity: 5e-1,\n"
        "      has_acceleration_limits: true, max_acceleration: 3, has_jerk_limits: true, max_jerk: 9}\n"
        "  y: {has_velocity_limits: false, max_velocity: 7,\n"
        "      has_position_limits: true, min_position: -0.2, max_position: 0.3}\n"
    )
    limits = komo.Kinematics(komo.load_robot(urdf.gantry(), joint_limits=tmp_path / "limits.yaml")).limits
    assert np.array(limits[:5])[:, :2].tolist() == [[-1, -0.2], [1, 0.3], [0.5, 1.5], [3, 1], [9, np.inf]]
    (tmp_path / "limits.yaml").write_text("joint_limits: {x: {max_velocty: 1}}")
    assert "did you mean 'max_velocity'" in komo.load_robot(urdf.gantry(), None, tmp_path / "limits.yaml").warnings[0]


def test_srdf_groups_states_and_pairs():
    srdf = """<robot name="test">
      <group name="plane"><chain base_link="base" tip_link="bridge"/></group>
      <group name="lift"><link name="body"/></group>
      <group name="all"><joint name="x"/><group name="lift"/><group name="plane"/></group>
      <group_state name="home" group="lift"><joint name="z" value="0.5"/></group_state>
      <disable_collisions link1="body" link2="base"/></robot>"""
    robot = komo.load_robot(urdf.gantry(), srdf)
    assert robot.groups == {"plane": ("x", "y"), "lift": ("z",), "all": ("x", "y", "z")}
    assert robot.states == {"lift": {"home": {"z": 0.5}}}
    assert list(komo.Planner(robot).skipped_pairs) == [{"base", "body"}]
    with pytest.raises(komo.InvalidInput, match="did you mean 'plane'"):
        komo.Planner(robot, "plain")


def test_a_group_without_an_srdf_is_refused_with_what_to_do():
    with pytest.raises(komo.InvalidInput, match="no group 'arm': give an SRDF that has it, or no group"):
        komo.Kinematics(komo.load_robot(urdf.gantry()), "arm")


def test_without_an_srdf_adjacent_and_always_touching_links_are_skipped_and_reported(caplog):
    ball, off_axis = urdf.collision(urdf.BALL), urdf.collision(urdf.BALL, (0.08, 0, 0), (0, 0, 0))
    links = link("a", ball), link("b", ball), link("c", ball), link("d", off_axis)
    joints = joint("1", "a", "b"), joint("2", "b", "c"), joint("3", "c", "d", xyz=(0.1, 0, 0))
    skipped = komo.Planner(komo.load_robot(urdf.robot(*links, *joints))).skipped_pairs
    assert {"".join(sorted(pair)): why for pair, why in skipped.items()} == {
        **dict.fromkeys(["ab", "bc", "cd"], "adjacent"),
        "ac": "always touching",
    }
    assert "a and c" in caplog.text


@pytest.mark.parametrize(
    ("touching", "is_skipped"), [((-0.98, 1.1), True), ((-0.8, 1.1), False), ((0.002, 1.1), False)]
)
def test_always_means_in_the_zero_state_and_nearly_all_others(touching, is_skipped):
    low, high = touching  # the slider's positions at which it meets the bar
    bar = urdf.collision(f'<box size="{high - low - 0.1} 0.1 0.1"/>', ((low + high) / 2, 0, 0))
    links = link("bar", bar), link("hub"), link("slider", urdf.collision(urdf.BALL))
    span = (0, 1) if low > 0 else (-1, 1)
    joints = (
        joint("roll", "bar", "hub", axis=(1, 0, 0)),
        joint("slide", "hub", "slider", "prismatic", axis=(1, 0, 0), span=span),
    )
    assert bool(komo.Planner(komo.load_robot(urdf.robot(*links, *joints))).skipped_pairs) == is_skipped
