"""Links whose meshes fit snugly are planned for, and are still seen to touch."""

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.approx.fitting import nearby_link_pairs
from komo_ros.validation.validator import prove_free

from support import urdf
from support.oracle import Oracle

GAP = 0.0507 * np.cos(np.pi / 48) - 0.05
SLEEVE = trimesh.creation.annulus(0.0507, 0.07, 0.1, sections=48)
SHAFT = trimesh.creation.cylinder(0.05, 0.3, sections=48)


def block(size, center, angle=0.0):
    turn = trimesh.transformations.rotation_matrix(angle, (0, 0, 1))
    return trimesh.creation.box(size).apply_translation(center).apply_transform(turn)


def shaft_in_sleeve(folder, *on_sleeve):
    """Return the URDF of a shaft that turns and slides, and has a key that points along x above the sleeve."""
    key = block((0.012, 0.002, 0.002), (0.055, 0, 0.1))
    for name, parts in (("sleeve", [SLEEVE, *on_sleeve]), ("shaft", [SHAFT, key])):
        trimesh.util.concatenate(parts).export(folder / f"{name}.stl")
    links = [urdf.link(name, urdf.collision(f'<mesh filename="{folder / name}.stl"/>')) for name in ("sleeve", "shaft")]
    slide = urdf.joint("slide", "hub", "shaft", "prismatic", span=(-0.03, 0.03))
    return urdf.robot(*links, urdf.link("hub"), urdf.joint("turn", "sleeve", "hub"), slide)


def planner_of(text):
    return komo.Planner(komo.load_robot(text, "<robot/>"))


def glide(planner, *points):
    rest = np.zeros(np.shape(points))
    return komo.Trajectory(planner.joint_names, 100.0 * np.arange(len(points)), points, rest, rest)


def test_a_turn_in_a_sleeve_is_proven_with_a_true_clearance(tmp_path):
    planner = planner_of(shaft_in_sleeve(tmp_path))
    assert GAP / 10 < planner.validate(glide(planner, [-2, 0], [2, 0.02])).clearance <= GAP


def test_a_snug_fit_is_no_reason_for_another_seed(tmp_path):
    phases, planner = [], planner_of(shaft_in_sleeve(tmp_path))
    result = planner.plan(komo.Request([-2, 0], komo.JointGoal([2, 0])), progress=lambda at: phases.append(at.phase))
    assert result.success and phases.count("seed") == 1


def test_a_pin_that_all_samples_miss_is_hit(tmp_path):
    planner = planner_of(shaft_in_sleeve(tmp_path, block((0.002, 0.001, 0.001), (0.059, 0, 0.11), 1.0)))
    assert planner.check_state([1.0, 0.01]).status == komo.Status.START_IN_COLLISION
    assert planner.check_state([1.0, 0.0116]).success
    refused = planner.validate(glide(planner, [-2, 0.0114], [2, 0.0114]))
    assert set(refused.contact) == {"shaft", "sleeve"} and refused.state["turn"] == pytest.approx(1, abs=0.03)
    assert 0 < planner.validate(glide(planner, [-2, 0.0116], [2, 0.0116])).clearance <= 1.001e-4


def test_a_motion_past_a_limit_is_judged_on_the_meshes(tmp_path):
    planner = planner_of(shaft_in_sleeve(tmp_path))
    assert prove_free(planner.world(), glide(planner, [0, 0], [0, -0.048]), lambda: None) > 0
    assert prove_free(planner.world(), glide(planner, [0, 0], [0, -0.05]), lambda: None).kind == "collision"


def test_a_state_past_a_limit_is_judged_on_the_meshes(tmp_path):
    planner, lenient = planner_of(shaft_in_sleeve(tmp_path)), {"start_tolerance": 0.03}
    assert planner.check_state([0, -0.048], parameters=lenient).success
    assert planner.check_state([0, -0.055], parameters=lenient).status == komo.Status.START_IN_COLLISION


def test_a_joint_outside_the_group_rules_a_distance_table_out(tmp_path):
    srdf = '<robot><group name="turning"><joint name="turn"/></group></robot>'
    planner = komo.Planner(komo.load_robot(shaft_in_sleeve(tmp_path), srdf), "turning")
    assert not list(nearby_link_pairs(planner.world().data))
    assert [planner.check_state({"turn": 0, "slide": at}).success for at in (0, -0.05)] == [True, False]


@pytest.fixture(scope="module")
def walled(tmp_path_factory):
    """A wall across the key's way, for half of the slide. It has a narrow slot."""
    wall = [
        block((0.02, 0.08, height), (0.0607, 0, z), angle)
        for height, z in ((0.0288, 0.0744), (0.012, 0.097))
        for angle in (0.0, 0.5)
    ]
    text = shaft_in_sleeve(tmp_path_factory.mktemp("walled"), *wall)
    return planner_of(text), text


@pytest.mark.parametrize("goal", [(2.0, -0.02), (0.2, 0.0045), (0.0, -0.0101)])
def test_snug_links_that_can_collide_find_their_way(walled, goal):
    planner, text = walled
    phases, request = [], komo.Request([-2, -0.0101], komo.JointGoal(goal), parameters={"deadline": 60})
    result = planner.plan(request, progress=lambda at: phases.append(at.phase))
    assert result.success and phases.count("seed") == 1
    states = result.trajectory.sample(np.linspace(0, result.trajectory.duration, 500))
    assert Oracle(planner, text).clearance(states, komo.Scene()) >= result.clearance > 0
