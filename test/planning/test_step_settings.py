"""A step's own parameters, tasks and joint ranges, waits and calls, and a mass that changes hands."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Attach, Call, Detach, JointGoal, Move, PoseGoal, Status, Task, Wait, maps
from komo_ros.planning.sequences.resolve import describe

from support import LEFT, RIGHT, WALLED, dense, pose_at, urdf
from support.loads import Torques, crate
from support.oracle import Oracle

THERE, BACK = JointGoal(RIGHT), JointGoal(LEFT)


def planned(planner, *steps, start=LEFT, source=(), **more):
    """Return the trajectories and the result of a sequence that the referee finds valid."""
    result = planner.plan(request := komo.Request(start, sequence=steps, **more))
    Oracle(planner, *source).assert_valid(request, result)
    return [segment.trajectory for segment in result.segments], result


def test_parameters_hold_for_their_step_only(planner):
    slow = Move(BACK, parameters={"velocity_scaling": 0.2, "required_clearance": 0.04})
    motions, result = planned(
        planner, THERE, slow, THERE, scene=WALLED, parameters={"velocity_scaling": 0.6, "seed": 3}
    )
    shares = [(np.abs(dense(each, 1)) / planner.kinematics.limits.velocity).max() for each in motions]
    assert shares == pytest.approx([0.6, 0.2, 0.6], rel=0.02)
    assert [each.clearance >= 0.04 for each in result.segments] == [False, True, False]
    own = [each.parameters for each in result.segments]
    assert [(each.velocity_scaling, each.seed) for each in own] == [(0.6, 3), (0.2, 3), (0.6, 3)]
    assert [each.source("velocity_scaling") for each in own] == ["request", "step", "request"]
    assert result.parameters.required_clearance == 0


def test_tasks_hold_for_their_step_only(planner):
    high = Task(maps.Position("tool"), mode="inequality", window=(0.4, 0.6), precision=[0, 0, -1], target=0.6)
    motions, _ = planned(planner, THERE, Move(BACK, tasks=[high]), THERE)
    heights = [planner.kinematics.transform("tool", each.sample(each.duration / 2))[2, 3] for each in motions]
    assert heights[1] > 0.599 > 0.5 > max(heights[::2])


@pytest.mark.parametrize("mode", ["equality", "cost"])
@pytest.mark.parametrize("approach", [None, komo.Straight((0, 0, 1), 0.05)])
def test_the_state_at_a_pose_goal_serves_its_steps_tasks(planner, mode, approach):
    def miss(step):
        return abs(
            planner.kinematics.transform("forearm", planned(planner, step, BACK)[0][0].positions[-1])[0, 3] - 0.3
        )

    goal = PoseGoal("tool", pose_at(planner, RIGHT), approach=approach)
    aside = Task(maps.Position("forearm"), mode=mode, window=(1, 1), target=0.3, precision=[30, 0, 0])
    assert miss(goal) > 0.02 and miss(Move(goal, tasks=[aside])) < 2e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_state_at_a_pose_goal_is_within_the_next_steps_ranges(planner, seed):
    q = RIGHT + np.random.default_rng(seed).uniform(-0.3, 0.3, 7) + [0, 0, 1.6, 0, 0, 0, 0]
    goal, span = PoseGoal("tool", pose_at(planner, q)), (q[2] - 0.02, q[2] + 0.02)
    onward, close = JointGoal({"joint1": 0.0}), Move(komo.NamedGoal("closed"), "gripper")
    assert not span[0] <= planned(planner, goal, close, onward)[0][0].positions[-1, 2] <= span[1]
    motions, _ = planned(planner, goal, close, Move(onward, joint_ranges={"joint3": span}))
    assert span[0] <= motions[0].positions[-1, 2] <= span[1]


def test_a_steps_range_takes_the_place_of_the_requests(planner):
    ranges, wide = {"joint1": (-1.1, 0.0), "joint2": (0.4, 0.6)}, {"joint1": (-1.1, 1.1)}
    planned(planner, Move(THERE, joint_ranges=wide), Move(BACK, joint_ranges=wide), joint_ranges=ranges)
    result = planner.plan(komo.Request(LEFT, sequence=[Move(THERE, joint_ranges=wide), BACK], joint_ranges=ranges))
    assert (result.status, result.step) == (Status.START_OUT_OF_LIMITS, 1) and "joint_ranges" in result.message


def test_a_free_orientation_is_chosen_to_suit_the_next_steps_tilt_and_tasks(planner):
    tilted = pose_at(planner, RIGHT + np.array([0, 0, 0, 0, 0.8, 0.4, 0]))
    anyhow, axis = PoseGoal("tool", komo.Pose((0.3, 0.2, 0.3)), align_axes=0), tilted.matrix[:3, 2]
    onward = PoseGoal("tool", tilted, align_axes="z")
    level = Task(maps.Axis("tool"), mode="equality", target=axis, tolerance=0.02)
    for step, is_near in ((onward, False), (replace(onward, max_tilt=0.03), True), (Move(onward, tasks=[level]), True)):
        end = planned(planner, anyhow, step)[0][0].positions[-1]
        assert (planner.kinematics.transform("tool", end)[:3, 2] @ axis > np.cos(0.04)) == is_near


def test_a_grasp_is_chosen_in_which_the_arm_can_hold_the_part(planner):
    part = replace(crate(12.0, None), pose=komo.Pose((0.35, 0.0, 0.3)))
    steps = (
        PoseGoal("tool", komo.Pose((0.35, 0.0, 0.55)), align_axes=0),
        Attach("crate", "tool"),
        JointGoal({"joint1": 0.3}),
    )
    start, light = [0, -0.6, 0, 1.9, 0, 0.27, 0], replace(part, mass=1e-3)
    shares = []
    for each in (light, part):
        motions, _ = planned(planner, *steps, start=start, scene=komo.Scene([each]))
        T_tool_part = np.linalg.inv(planner.kinematics.transform("tool", motions[1].positions[0])) @ part.pose.matrix
        held = replace(part, link="tool", pose=komo.Pose.from_matrix(T_tool_part))
        shares.append(Torques(planner, [held]).shares(motions[1], orders=1, count=2).max())
    assert shares[0] > 1 >= shares[1]


def hoist(name, y):
    inertial = '<inertial><mass value="1"/><inertia ixx="1" ixy="0" ixz="0" iyy="1" iyz="0" izz="1"/></inertial>'
    lift = urdf.joint(f"{name}_lift", "base", name, "prismatic", (0, y, 0), span=(-1, 1))
    return urdf.link(name, inertial, urdf.collision(urdf.BALL)), lift


HOISTS = urdf.robot(urdf.link("base"), *hoist("left", 0.12), *hoist("right", -0.12))


def grouped(text, *names):
    """Return a planner for the first of some joints, each of which is a group."""
    groups = "".join(f'<group name="{name}"><joint name="{name}_lift"/></group>' for name in names)
    return komo.Planner(komo.load_robot(text, f'<robot name="test">{groups}</robot>'), names[0], {"deadline": 120})


def test_a_mass_counts_only_for_the_hand_that_holds_it():
    text, planner = HOISTS, grouped(HOISTS, "left", "right")
    part = replace(crate(4.0, None), pose=komo.Pose())

    def lift(name, height):
        return Move(JointGoal([height]), name)

    steps = (
        *(lift("left", 0.0), Attach("crate", "left"), lift("left", 0.5), Wait(1), lift("right", 0.5)),
        *(Attach("crate", "right"), lift("left", 0.0), lift("right", 0.0), Call("valve"), Detach("crate")),
        lift("right", 0.5),
    )
    _, result = planned(planner, *steps, start=[-0.5], source=[text], scene=komo.Scene([part]))
    forces = [50 * max(segment.effort_shares.values(), default=0.0) for segment in result.segments]
    masses = [
        force / (9.81 + each.trajectory.accelerations.max())
        for force, each in zip(forces, result.segments, strict=True)
    ]
    assert masses == pytest.approx([0, 5, 1, 1, 5, 0], rel=0.02)
    unloaded = planned(planner, *steps, start=[-0.5], source=[text], scene=komo.Scene([replace(part, mass=0.0)]))[0]
    is_slower = [
        new.trajectory.duration > 1.5 * old.duration for new, old in zip(result.segments, unloaded, strict=True)
    ]
    assert is_slower == [False, True, False, False, True, False]


@pytest.mark.parametrize(
    ("steps", "step"),
    [
        ((Attach("crate", "right"), JointGoal([0.5])), 1),
        ((JointGoal([0.5]), Attach("crate", "right"), Wait(1)), 1),
        ((JointGoal([0.5]), Attach("crate", "right"), Detach("crate"), JointGoal([0.6])), 1),
        ((Attach("crate", "right"), Call("valve")), 0),
    ],
)
def test_a_hand_that_does_not_move_must_still_hold_its_load(steps, step):
    def plan(mass, **parameters):
        scene = komo.Scene([replace(crate(mass, None), pose=komo.Pose())])
        return planner.plan(komo.Request([-0.5], sequence=steps, scene=scene, parameters=parameters))

    planner = grouped(HOISTS, "left", "right")
    assert plan(4.0).success and plan(4.2, check_efforts="never").success
    assert (result := plan(4.2)).step == step and "'right_lift' needs 51.01 N to hold" in result.message
    assert "under effort_scaling is 45" in plan(4.0, effort_scaling=0.9).message


def test_a_locked_joint_under_the_arm_feels_the_arms_acceleration():
    (arm, lift), column = hoist("arm", 0), hoist("column", 0.5)
    text = urdf.robot(urdf.link("base"), *column, arm, lift.replace('"base"', '"column"'))
    planner, scene = grouped(text, "arm"), komo.Scene([crate(3.0, "arm")])
    start, column_at = {"arm_lift": 0.3, "column_lift": 0.2}, {"column_lift": 0.2}
    for scaling, is_valid in ((0.2, True), (0.3, False)):  # the column has 0.95 N to spare, for 4 kg
        parameters = {"acceleration_scaling": scaling, "check_efforts": "never"}
        motion = planner.plan(komo.Request(start, JointGoal([0.6]), scene=scene, parameters=parameters)).trajectory
        result = planner.validate(motion, scene, column_at)
        assert (result.success, "'column_lift' needs 50.2" in result.message) == (is_valid, not is_valid)


def test_waits_and_calls_make_no_segment_and_waits_count_in_the_time(planner):
    far = PoseGoal("tool", komo.Pose((900, 0, 0)))
    motions, result = planned(planner, Wait(10), THERE, Call("valve", True), Wait(20), BACK, Call("door"))
    plain = planned(planner, THERE, BACK)[0]
    assert [each.positions.tolist() for each in motions] == [each.positions.tolist() for each in plain]
    assert result.message.startswith(f"2 motions and 2 waits of {30 + sum(each.duration for each in plain):.3g} s")
    alone = planner.plan(komo.Request(LEFT, sequence=[Call("door"), Wait(1.5)]))
    assert (alone.success, alone.segments) == (True, ()) and "1.5 s" in alone.message
    failed = planner.plan(komo.Request(LEFT, sequence=[Wait(1), Call("door"), Move(far)]))
    assert failed.step == 2 and failed.warnings[0].startswith("the goal of step 2 is 900 m")
    for step in (Wait(0), Call("door")):
        moving = planner.plan(komo.Request(LEFT, sequence=[step, THERE], start_velocity=np.full(7, 0.1)))
        assert moving.status == Status.INVALID_REQUEST and "starts in motion" in moving.message


def test_each_step_has_words():
    steps = Wait(0.5), Call("valve", False), Call("door"), Move(PoseGoal("tool"), stop=False), Move(THERE, "arm")
    words = ["wait 0.5 s", "call 'valve' with false", "call 'door'", "move 'tool'", "move the group 'arm'"]
    assert list(map(describe, steps)) == words


@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        ({"parameters": {"deadline": 1}}, Status.INVALID_REQUEST, "deadline is a parameter of the whole sequence"),
        ({"parameters": {"threads": 1}}, Status.INVALID_REQUEST, "threads is a parameter of the whole sequence"),
        ({"parameters": {"velocity_scalng": 1}}, Status.INVALID_REQUEST, "did you mean 'velocity_scaling'"),
        ({"parameters": {"velocity_scaling": 2}}, Status.INVALID_REQUEST, "velocity_scaling"),
        ({"parameters": {"duration": 0.1}}, Status.NO_SOLUTION, "too short"),
        ({"joint_ranges": {"jont1": (0, 1)}}, Status.INVALID_REQUEST, "did you mean 'joint1'"),
        ({"joint_ranges": {"joint1": (0, 2)}}, Status.GOAL_OUT_OF_LIMITS, "joint_ranges"),
        ({"tasks": [Task(maps.JointState(), mode="equality")]}, Status.NO_SOLUTION, "covers the start"),
        ({"tasks": [Task(maps.Position("tol"))]}, Status.INVALID_REQUEST, "did you mean 'tool'"),
    ],
)
def test_a_failure_of_a_steps_own_settings_names_the_step(planner, settings, status, words):
    result = planner.plan(komo.Request(LEFT, sequence=[THERE, Wait(1), Move(BACK, **settings)]))
    assert (result.status, result.step) == (status, 2)
    assert result.message.startswith("step 2 (go to joint values): ") and words in result.message
    assert "no other way was found within" not in result.message
