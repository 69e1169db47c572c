"""URDFs, SRDFs and packages as vendors ship them."""

import pytest
import trimesh

import komo_ros as komo

from support import urdf
from support.urdf import joint, link

BALL = urdf.collision(urdf.BALL)
FORKED = urdf.robot(
    *(link(name, BALL) for name in ("foot", "hip", "chest", "left", "right")),
    link("plate"),
    joint("bolt", "foot", "plate", "fixed"),
    joint("turn", "foot", "hip"),
    joint("lean", "hip", "chest"),
    joint("l", "chest", "left"),
    joint("r", "chest", "right"),
)


def with_srdf(body):
    return komo.load_robot(FORKED, f'<robot name="test">{body}</robot>')


@pytest.mark.parametrize(
    ("base", "tip", "joints"),
    [
        ("hip", "left", ("lean", "l")),
        ("plate", "chest", ("turn", "lean")),
        ("left", "right", ("lean", "l", "r")),  # MoveIt adds the joint that carries the fork
        ("left", "chest", ("lean", "l")),
        ("left", "left", ()),
    ],
)
def test_a_chain_has_the_joints_that_moveit_gives_it(base, tip, joints):
    assert with_srdf(f'<group name="g"><chain base_link="{base}" tip_link="{tip}"/></group>').groups["g"] == joints


def test_of_two_groups_of_a_name_the_first_counts():
    robot = with_srdf('<group name="g"><joint name="l"/></group><group name="g"><joint name="r"/></group>')
    assert robot.groups["g"] == ("l",) and "'g' twice" in robot.warnings[-1]


def test_enabling_undoes_a_default_but_not_a_disabled_pair():
    robot = with_srdf(
        '<disable_collisions link1="left" link2="foot"/><disable_default_collisions link="left"/>'
        + "".join(f'<enable_collisions link1="{name}" link2="left"/>' for name in ("foot", "right", "hipp"))
    )
    assert robot.disabled_pairs == {frozenset(("left", name)) for name in ("foot", "hip", "chest", "plate")}
    assert robot.warnings[-2].endswith("lacks: hipp") and robot.warnings[-1].endswith("against obstacles: left")


def with_xacro(extra):
    head = '<robot xmlns:xacro="http://www.ros.org/wiki/xacro"'
    return urdf.pendulum().replace("<robot", head).replace("</robot>", f"{extra}</robot>")


@pytest.mark.parametrize(
    "text",
    [
        with_xacro("<xacro:paint/>"),
        with_xacro('<xacro:include filename="$(find gone)/colours.xacro"/>'),
        urdf.pendulum().replace("</link>", '<xacro:paint mass="${m}"/></link>'),
    ],
)
def test_a_left_over_xacro_tag_is_ignored_with_a_warning(text, tmp_path):
    robot = komo.load_robot(text)
    assert robot.group_joints() == ("swing",) and "left-over <xacro:" in robot.warnings[0]
    (tmp_path / "robot.xacro").write_text(text)
    with pytest.raises(komo.InvalidRobot, match="xacro cannot expand"):
        komo.load_robot(tmp_path / "robot.xacro")


@pytest.mark.parametrize(
    "extra",
    [
        '<xacro:include filename="$(find gone)/hand.xacro"/><xacro:hand parent="arm"/>',
        f'<xacro:if value="$(arg hand)">{link("hand", BALL)}</xacro:if>',
    ],
)
def test_xacro_that_would_add_a_part_must_expand(extra):
    with pytest.raises(komo.InvalidRobot, match="xacro cannot expand"):
        komo.load_robot(with_xacro(extra))


def with_mesh(folder, content):
    (folder / "part.stl").write_bytes(content)
    return komo.load_robot(urdf.pendulum(f'<mesh filename="{folder}/part.stl"/>'))


@pytest.mark.parametrize("content", [b"", bytes(84), b"solid part".ljust(80), b"solid a\r\nendsolid a\r\n"])
def test_an_empty_stl_of_a_link_is_left_out_with_a_warning(content, tmp_path):
    robot = with_mesh(tmp_path, content)
    assert robot.links[1].collisions == () and "of link 'arm' is empty" in robot.warnings[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (bytes(80) + b"\x0c\0\0\0", "part.stl"),
        (b"../other/part.stl", "part.stl"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 684\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
    ],
)
def test_a_cut_mesh_or_a_stand_in_is_refused(content, words, tmp_path):
    with pytest.raises(komo.InvalidRobot, match=words):
        with_mesh(tmp_path, content)


@pytest.mark.parametrize("place", ["checkout", "vendor/arms/checkout"])
def test_a_package_next_door_is_found_by_its_manifest(place, tmp_path):
    for folder, size in (("config", 3), ("a_stale_copy", 2), (place, 1)):
        (tmp_path / folder / "urdf").mkdir(parents=True)
        trimesh.creation.box([size] * 3).export(tmp_path / folder / "part.stl")
        manifest = "<package><!-- <name>old</name> --><name>\n acme_parts </name></package>"
        (tmp_path / folder / "package.xml").write_text(manifest.replace("acme_parts", "own") if size == 3 else manifest)
    (tmp_path / "a_stale_copy/COLCON_IGNORE").touch()
    for uri in ("package://acme_parts/part.stl", "$(find acme_parts)/part.stl"):
        (path := tmp_path / "config/urdf/robot.xacro").write_text(urdf.pendulum(f'<mesh filename="{uri}"/>'))
        assert komo.load_robot(path).links[1].collisions[0].shape.vertices.max() == 0.5
