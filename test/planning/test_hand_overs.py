"""What a hand may touch of an object that it takes or lets go of, and random sequences judged by Coal."""

import functools
import tempfile

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Attach, Detach, Move, Status

from support import LEFT, RIGHT, urdf
from support.oracle import Oracle

HAND = '<box size="0.06 0.06 0.04"/>'  # its frame is in the middle of its underside
START = {f"{side}_{axis}": 0.0 for side in "ab" for axis in ("x", "y", "z", "turn")}


def _arm(name, x):
    names = ["base", f"{name}1", f"{name}2", f"{name}3"]
    slides = [
        urdf.joint(f"{name}_{axis}", *names[k : k + 2], "prismatic", (x * (k == 0), 0, 0.3 * (k == 0)), along, (-1, 1))
        for k, (axis, along) in enumerate(zip("xyz", np.eye(3), strict=True))
    ]
    hand = urdf.link(name, urdf.collision(HAND, (0, 0, 0.02)))
    return [*map(urdf.link, names[1:]), hand, *slides, urdf.joint(f"{name}_turn", names[3], name)]


URDF = urdf.robot(urdf.link("base"), *_arm("a", -0.3), *_arm("b", 0.3))


@functools.cache
def cell():
    groups = "".join(f'<group name="{name}"><chain base_link="base" tip_link="{name}"/></group>' for name in "ab")
    limits = {name: {"has_acceleration_limits": True, "max_acceleration": 6.0} for name in START}
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        print({"joint_limits": limits}, file=file, flush=True)
        return komo.Planner(komo.load_robot(URDF, urdf.robot(groups), file.name), "a", {"deadline": 60})


def box(name, size, position, **more):
    return komo.Obstacle(name, komo.Box(size), komo.Pose(position), **more)


def to(side, frame, *position, **more):
    return Move(komo.PoseGoal(frame, komo.Pose(position), **more), side)


def judged(steps, *obstacles, **parameters):
    request = komo.Request(START, sequence=steps, scene=komo.Scene(obstacles), parameters=parameters)
    result = cell().plan(request)
    return result, result.success and max(Oracle(cell(), URDF).assert_valid(request, result).slides.values(), default=0)


def bar(link, depth):
    """It spans both hands, and is `depth` into their undersides."""
    return box("bar", (0.7, 0.02, 0.02), (0.3 if link == "a" else -0.3, 0, depth - 0.01), link=link)


@pytest.mark.parametrize("depth", [-1e-3, 1e-3])
def test_a_part_does_not_pass_through_the_hand_that_gave_it(depth):
    assert judged([Attach("bar", "b"), to("b", "b", 0.3, 0, 0.42)], bar("a", depth))[0].success


def test_a_part_does_not_pass_through_the_hand_that_will_take_it():
    steps = [to("a", "a", -0.3, 0, 0.42), to("a", "a", -0.3, 0, 0.3), Attach("bar", "b")]
    assert judged(steps, bar("a", -1e-3))[0].success


def test_a_hand_that_is_deep_in_a_part_is_not_pulled_out_of_it():
    result = judged([Attach("bar", "b"), to("b", "b", 0.3, 0, 0.2)], bar("a", 5e-3))[0]
    assert result.status == Status.START_IN_COLLISION and "5 mm deep; resting_depth is 0.002" in result.message


def test_a_hand_may_start_in_what_it_let_go_of_after_the_other_arm_has_moved():
    part = box("part", (0.04, 0.04, 0.04), (0, 0, -0.019), link="a")
    assert judged([Detach("part"), to("b", "b", 0.3, 0.2, 0.3), to("a", "a", -0.3, 0.2, 0.3)], part)[0].success


@pytest.mark.parametrize("what", ["beam", "part"])
def test_a_detach_excuses_no_other_link_and_no_other_obstacle(planner, what):
    def status(gap, **parameters):
        above_elbow = np.eye(4)
        above_elbow[:3, 3] = planner.kinematics.transform("forearm", LEFT)[:3, 3] + (0, 0, 0.11 + gap)
        T_tool = np.linalg.inv(planner.kinematics.transform("tool", LEFT)) @ above_elbow
        things = {
            "beam": [box("part", (0.04, 0.04, 0.06), (0, 0, 0.07), link="tool"), ball("beam", above_elbow)],
            "part": [ball("part", T_tool, link="tool")],
        }
        steps = [Detach("part"), komo.JointGoal(RIGHT + np.eye(7)[1] * 0.1)]
        return planner.plan(
            komo.Request(LEFT, sequence=steps, scene=komo.Scene(things[what]), parameters=parameters)
        ).status

    def ball(name, T, **more):
        return komo.Obstacle(name, komo.Sphere(0.05), komo.Pose.from_matrix(T), **more)

    assert status(-1.5e-3) == status(1.5e-3, required_clearance=0.01) == Status.START_IN_COLLISION
    assert status(0.02) == Status.SUCCESS


def random_job(random):
    """One hand lifts a bar off a table and gives it to the other, which puts it down beside a neighbour."""
    lifted, placed = random.uniform(0, 1.9e-3, 2)
    x, y, z = random.uniform((-0.05, -0.1, 0.1), (0.05, 0.1, 0.25))
    goal, beside = random.uniform((0.2, -0.2), (0.3, 0.2)), random.choice([-1.5e-3, 0, 1e-3, 0.01])
    down = komo.Straight((0, 0, -1), 0.05, "world") if beside > 0 and random.random() < 0.5 else None
    things = [
        box("table", (1.4, 1, 0.04), (0, 0, -0.02)),
        box("bar", (0.3, 0.04, 0.04), (-0.25, random.uniform(-0.2, 0.2), 0.02 - lifted)),
        box("neighbour", (0.3, 0.04, 0.035), (goal[0], goal[1] + 0.04 + beside, 0.0175)),
    ]
    steps = [
        to("a", "a", -0.1, 0, 0.0205, relative_to="bar"),
        Attach("bar", "a"),
        to("a", "bar", x, y, z),
        to("b", "b", 0.1, 0, 0.0205, relative_to="bar"),
        Attach("bar", "b"),
        to("b", "bar", x + random.uniform(-0.03, 0.03), y, z + random.uniform(0.1, 0.2)),  # over the first hand
        to("b", "bar", *goal, 0.02 - placed, approach=down),
        Detach("bar"),
        to("b", "b", 0.3, 0, 0.3),
    ]
    return steps, things


@pytest.mark.parametrize("seed", range(8))
def test_random_hand_overs_keep_the_rule_of_contact(seed):
    steps, things = random_job(np.random.default_rng(seed))
    result, slid = judged(steps, *things, seed=seed)
    assert result.success and slid > 0, result.message
