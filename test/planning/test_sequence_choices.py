"""Choices that only the whole sequence decides, and the optimization of all its motions together."""

import os
import threading
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Attach, Detach, Move, Status
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.planning.base import context
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.pipeline.pipeline import plan_motion
from komo_ros.planning.sequences import beam_search, plan
from komo_ros.trajectory.spline import Spline, Start
from komo_ros.validation.validator import Invalid

from support import LEFT
from support.linearized import Evaluated
from support.replay import assert_sequence_is_safe
from support.urdf import BALL, collision, gantry, joint, link, robot

GANTRY = gantry(axes=2)
RESTING = [("can", "table"), ("can", "lower_board")]


@pytest.fixture(scope="module")
def pick():
    return komo.load_problems(komo.PICK_FILE).request(0)


@pytest.fixture(scope="module")
def direct_pick(pick):
    """With no approach, the arm's one spare joint is worth moving at the grasp and at the put-down."""
    steps = [
        replace(step, approach=None, depart=None) if isinstance(step, komo.PoseGoal) else step for step in pick.sequence
    ]
    return replace(pick, sequence=steps)


def duration(result):
    return sum(segment.trajectory.duration for segment in result.segments)


def moved(pick, seed):
    """The can stands elsewhere, and goes elsewhere."""
    (dx, dy, ex, ey), (*rest, can) = np.random.default_rng(seed).uniform(-0.06, 0.06, 4), pick.scene.obstacles
    can = replace(can, pose=komo.Pose(np.add(can.pose.position, (dx, dy, 0))))
    steps = list(pick.sequence)
    steps[3] = replace(steps[3], pose=komo.Pose(np.add(steps[3].pose.position, (ex, ey, 0))))
    return replace(pick, scene=komo.Scene([*rest, can]), sequence=steps, parameters={"seed": seed})


@pytest.mark.parametrize("seed", range(4))
def test_a_part_goes_from_a_table_into_a_shelf(planner, pick, seed):
    request = moved(pick, seed)
    result = planner.plan(request)
    assert_sequence_is_safe(planner, request, result, resting=RESTING)
    assert result.segments[0].chosen >= 2 and not result.warnings


def test_the_quickest_grasp_is_passed_over_if_it_cannot_be_put_down(planner, pick):
    reach, *rest = pick.sequence
    assert planner.plan(replace(pick, sequence=[reach])).segments[0].chosen < 2
    result = planner.plan(replace(pick, sequence=[replace(reach, any_of=reach.any_of[:2]), *rest]))
    assert (result.success, result.step) == (False, 3)


def test_a_failure_tells_of_the_part_rather_than_of_a_bad_grasp(planner, pick):
    steps = list(pick.sequence)
    steps[3] = replace(steps[3], pose=komo.Pose((0.7, 0.22, 0.46)))
    result = planner.plan(replace(pick, sequence=steps))
    assert (result.status, result.step, set(result.contact)) == (Status.GOAL_IN_COLLISION, 3, set(RESTING[1]))


def test_one_arm_hands_a_part_to_another():
    parts, arms = [link("base")], ""
    for name, x in (("a", -0.6), ("b", 0.6)):
        parts += [link(f"{name}1"), link(f"{name}2"), link(f"{name}3"), link(name, collision(BALL))]
        parts += [joint(f"{name}_x", "base", f"{name}1", "prismatic", (x, 0, 0), (1, 0, 0), (-0.6, 0.6))]
        parts += [joint(f"{name}_y", f"{name}1", f"{name}2", "prismatic", axis=(0, 1, 0), span=(-1, 1))]
        parts += [joint(f"{name}_z", f"{name}2", f"{name}3", "prismatic", span=(-1, 1))]
        parts += [joint(f"{name}_turn", f"{name}3", name, "continuous")]
        arms += f'<group name="{name}"><chain base_link="base" tip_link="{name}"/></group>'
    urdf = robot(*parts)
    planner = komo.Planner(komo.load_robot(urdf, robot(arms)), "a", {"deadline": 120})

    def at(frame, *position, **more):
        return komo.PoseGoal(frame, komo.Pose(position), align_axes=0, **more)

    steps = [at("a", -0.12, 0, 0, relative_to="puck"), Attach("puck", "a"), at("puck", 0, 0, 0.2)]
    steps += [Move(at("b", 0, 0, 0.12, relative_to="puck"), "b"), Attach("puck", "b")]
    steps += [Move(at("puck", 1, 0.5, 0), "b"), Detach("puck"), at("a", -0.6, 0, 0)]
    puck = komo.Obstacle("puck", komo.Sphere(0.05), komo.Pose((-0.8, -0.5, 0)))
    request = komo.Request([0, 0, 0, 0], sequence=steps, scene=komo.Scene([puck]))
    result = planner.plan(request)
    left = assert_sequence_is_safe(planner, request, result, urdf)
    assert [part.trajectory.joint_names[0] for part in result.segments] == ["a_x", "a_x", "b_x", "b_x", "a_x"]
    assert left.obstacles[0].pose.position == pytest.approx((1, 0.5, 0), abs=1e-5)


def test_the_deadline_does_not_wait_for_another_group_to_be_prepared(monkeypatch):
    srdf = robot(*(f'<group name="{name}"><joint name="{name}"/></group>' for name in "xy"))
    planner, go_on, made = komo.Planner(komo.load_robot(GANTRY, srdf), "x"), threading.Event(), []
    fit_approximation = context.fit_approximation
    monkeypatch.setattr(
        context,
        "fit_approximation",
        lambda *given, **more: made.append(go_on.wait(20)) or fit_approximation(*given, **more),
    )
    request = komo.Request([0.0], sequence=[Move(komo.JointGoal([0.5]), "y")], parameters={"deadline": 0.05})
    assert "deadline" in planner.plan(request).message and not made
    go_on.set()
    assert planner.plan(replace(request, parameters={"deadline": 60})).success and made == [True]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_group_is_prepared_anew_after_a_fork_or_a_failure(monkeypatch):
    srdf = robot(*(f'<group name="{name}"><joint name="{name}"/></group>' for name in "xy"))
    planner, go_on = komo.Planner(komo.load_robot(GANTRY, srdf), "x"), threading.Event()
    began = threading.Event()
    request = komo.Request([0.0], sequence=[Move(komo.JointGoal([0.5]), "y")], parameters={"deadline": 20})
    with monkeypatch.context() as patch:
        patch.setattr(context, "fit_approximation", lambda *given, **more: 1 / 0)
        assert planner.plan(request).status == Status.INTERNAL_ERROR
        patch.setattr(context, "fit_approximation", lambda *given, **more: (began.set(), go_on.wait(60)))
        assert planner.plan(request, cancel=began).status == Status.CANCELLED
    if not (child := os.fork()):
        os._exit(planner.plan(request).status)
    go_on.set()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == Status.SUCCESS


def test_one_good_grasp_is_found_behind_many_quicker_ones(planner, pick):
    reach, *rest = pick.sequence
    turns = np.linspace(0, np.pi, 80, endpoint=False)
    above = [komo.Pose((0, 0, 0.04), (np.sin(turn), np.cos(turn), 0, 0)) for turn in turns]
    result = planner.plan(replace(pick, sequence=[replace(reach, any_of=[*above, reach.any_of[3]]), *rest]))
    assert result.success and result.segments[0].chosen == 80


def test_another_goal_state_is_taken_when_no_motion_leads_to_the_nearest():
    planner = komo.Planner(komo.load_robot(GANTRY), parameters={"deadline": 120})
    wall = komo.Obstacle("wall", komo.Box((0.02, 3, 3)), komo.Pose((0.2, 0, 0)))
    places = [komo.Pose((0.4, 0, 0)), komo.Pose((-0.8, 0, 0))]
    steps = [
        komo.PoseGoal("body", any_of=places, align_axes=0),
        komo.PoseGoal("body", relative_to="body", align_axes=0),
    ]
    request = komo.Request([0, 0], sequence=steps, scene=komo.Scene([wall]))
    result = planner.plan(request)
    assert result.segments[0].chosen == 1
    assert_sequence_is_safe(planner, request, result, GANTRY)
    steps[0] = replace(steps[0], any_of=places[:1])
    result = planner.plan(replace(request, sequence=steps, parameters={"deadline": 1}))
    assert (result.status, result.step, result.segments) == (Status.NO_SOLUTION, 0, ())


def tried_steps(monkeypatch):
    """Return a list that gets the step of each expansion, and of each motion that is planned."""
    steps, blaming = [], beam_search.blaming
    monkeypatch.setattr(beam_search, "blaming", lambda step, *more: steps.append(step) or blaming(step, *more))
    return steps


@pytest.mark.parametrize(
    "last", [komo.JointGoal([0.9, 0.95]), komo.PoseGoal("body", komo.Pose((0.9, 0.95, 0)), align_axes=0)]
)
def test_one_expansion_finds_the_best_start_even_from_outside_the_beam(last, monkeypatch):
    planner, steps = komo.Planner(komo.load_robot(GANTRY), parameters={"deadline": 120}), tried_steps(monkeypatch)
    places = [komo.Pose((-0.1 - 0.02 * k, -0.1, 0)) for k in range(7)] + [komo.Pose((0.85, 0.9, 0))]
    result = planner.plan(komo.Request([0, 0], sequence=[komo.PoseGoal("body", any_of=places, align_axes=0), last]))
    assert result.segments[0].chosen == 7 and steps == [0, 1, 1, 0, 1]


def test_of_grasps_that_differ_by_a_free_turn_the_one_that_fits_is_found():
    parts = [link("base"), link("x"), link("y"), link("hand", collision(BALL))]
    parts += [joint("x", "base", "x", "prismatic", axis=(1, 0, 0), span=(-1, 1))]
    parts += [joint("y", "x", "y", "prismatic", axis=(0, 1, 0), span=(-1, 1))]
    urdf = robot(*parts, joint("turn", "y", "hand", "revolute", span=(-0.01, 1.6)))
    planner = komo.Planner(komo.load_robot(urdf), parameters={"deadline": 120})
    # The bar fits the slot only if the wrist can turn back by a quarter, which the quickest grasps do not allow.
    bar = komo.Obstacle("bar", komo.Box((0.4, 0.02, 0.02)), komo.Pose((0.1, 0.1, 0.3)))
    sides = [komo.Obstacle(f"side{x}", komo.Box((0.02, 0.1, 0.1)), komo.Pose((x, 0.8, 0.3))) for x in (-0.05, 0.05)]
    sides += [komo.Obstacle("stop", komo.Box((0.02, 0.02, 0.1)), komo.Pose((0.15, 0.8, 0.3)))]
    turns = [0.7, 0.8, 1.59]
    grasps = [komo.Pose((0.1, 0.1, 0), (0, 0, np.sin(turn / 2), np.cos(turn / 2))) for turn in turns]
    steps = [komo.PoseGoal("hand", any_of=grasps), Attach("bar", "hand")]
    steps += [komo.PoseGoal("bar", komo.Pose((0, 0.8, 0.3)), align_axes=4)]
    request = komo.Request([0, 0, 0.7], sequence=steps, scene=komo.Scene([bar, *sides]))
    result = planner.plan(request)
    assert_sequence_is_safe(planner, request, result, urdf)
    assert result.segments[0].chosen == 2


def chained_only(planner, request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(plan, "optimize_jointly", lambda _, results: results)
        return planner.plan(request)


def test_together_the_motions_are_shorter_and_meet_in_other_postures(planner, direct_pick, monkeypatch):
    shares, moves = [], []
    for request in (replace(direct_pick, parameters={"seed": seed}) for seed in range(7)):
        apart, joint = chained_only(planner, request, monkeypatch), planner.plan(request)
        ends = [result.segments[0].trajectory.positions[-1] for result in (apart, joint)]
        shares.append(duration(joint) / duration(apart))
        moves.append(np.abs(ends[0] - ends[1]).max())
        assert planner.kinematics.transform("tool", ends[0]) == pytest.approx(
            planner.kinematics.transform("tool", ends[1]), abs=1e-6
        )
    assert max(shares) <= 1 and np.median(shares) < 0.995 and np.median(moves) > 0.01


def test_the_ends_of_approaches_are_moved_only_with_iterate(planner, pick, monkeypatch):
    runs = []
    monkeypatch.setattr(plan, "SplineProblem", lambda run, **more: runs.append(run) or SplineProblem(run, **more))
    assert planner.plan(pick).success and not runs
    request = replace(pick, parameters={"iterate": 1})
    assert_sequence_is_safe(planner, request, planner.plan(request), resting=RESTING)
    assert [len(run) for run in runs] == [3]


def test_motions_with_approaches_leave_little_to_gain(planner, pick):
    def seconds(iterate):
        return sum(duration(planner.plan(replace(pick, parameters={"seed": k, "iterate": iterate}))) for k in range(4))

    assert seconds(0) < 1.015 * seconds(1)


def test_a_joint_result_that_the_validator_refuses_is_dropped(planner, direct_pick, monkeypatch):
    apart = chained_only(planner, direct_pick, monkeypatch)
    optimize_jointly = plan.optimize_jointly

    def refused(chain, results):
        monkeypatch.setattr(Problem, "validate", lambda *_: Invalid("collision", "refused", None, None))
        return optimize_jointly(chain, results)

    monkeypatch.setattr(plan, "optimize_jointly", refused)
    assert duration(planner.plan(direct_pick)) == duration(apart)


def test_at_the_deadline_a_whole_chain_is_kept(planner, direct_pick, monkeypatch):
    def then_late(sequence):
        chain, sequence.clock.deadline = beam_search.plan_in_turn(sequence), 0.0
        return chain

    apart = chained_only(planner, direct_pick, monkeypatch)
    monkeypatch.setattr(plan, "plan_in_turn", then_late)
    assert duration(planner.plan(direct_pick)) == duration(apart)


def test_a_motion_that_takes_all_its_time_leaves_some_to_the_next(planner, pick, monkeypatch):
    def using_it_up(context, *more):
        found = plan_motion(context, *more)
        monkeypatch.setattr(context.clock, "elapsed", lambda now=context.clock.deadline + 1e-6: now)
        return found

    monkeypatch.setattr(beam_search, "plan_motion", using_it_up)
    assert len(planner.plan(pick).segments) == 5


@pytest.mark.parametrize("free_end", [False, True])
def test_the_joined_jacobian_is_that_of_finite_differences(planner, free_end):
    random, rest, parts = np.random.default_rng(0), np.zeros(7), []
    tasks = [komo.Task(komo.maps.Position("tool"), order=order) for order in (0, 1)]
    tasks += [komo.Task(komo.maps.JointState(), order=order) for order in (0, 2, 3)]
    for steps in (4, 7, 5):
        guess = Spline(Start(LEFT, rest, rest), LEFT + random.normal(0, 0.2, (steps, 7)), 0.5)
        parts.append(SplineTerms(planner.world(), tasks, guess))
    joined = SplineProblem(parts, free_end=free_end)
    x, evaluate = joined.initial, Evaluated(joined).evaluate
    slopes = [(evaluate(x + 1e-6 * e).values - evaluate(x - 1e-6 * e).values) / 2e-6 for e in np.eye(len(x))]
    assert evaluate(x).jacobian.to_dense() == pytest.approx(np.transpose(slopes), abs=1e-6)


def test_fingers_that_still_squeeze_a_part_are_not_pulled_off_it(planner, pick):
    reach, _, take, carry, drop, _, home = pick.sequence

    def squeezed(by):
        close = Move(komo.JointGoal({"gripper": 0.013 + by}), "gripper")
        return planner.plan(replace(pick, sequence=[reach, close, take, carry, drop, home]))

    assert squeezed(-0.001).success
    for by, words in ((0.0005, "from opposite sides"), (0.008, "resting_depth is 0.002")):
        result = squeezed(by)
        assert (result.status, result.step) == (Status.START_IN_COLLISION, 5) and words in result.message


def test_a_tool_path_and_a_kept_orientation_are_steps_too(planner, pick):
    reach, close, take, carry, *rest = pick.sequence
    lift = komo.PoseGoal("can", komo.Pose((0, 0, 0.08)), relative_to="can", cartesian=True, tool_speed=0.1)
    upright = replace(carry, depart=None, keep_orientation=True)
    request = replace(pick, sequence=[reach, close, take, lift, upright, *rest])
    result = planner.plan(request)
    assert_sequence_is_safe(planner, request, result, resting=RESTING)
    assert result.segments[2].trajectory.duration > 0.8


def test_an_attach_from_afar_and_an_odd_quaternion_earn_warnings(planner, pick):
    odd = komo.PoseGoal("tool", komo.Pose((0.3, -0.3, 0.6), (0, 2, 0, 0)))
    result = planner.plan(replace(pick, sequence=[odd, Attach("can", "hand"), Detach("can")]))
    assert result.success and "the goal of step 0 has" in result.warnings[0] and "m away" in result.warnings[1]
