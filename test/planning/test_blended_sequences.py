"""Goals with `stop: false`, which are passed in motion."""

import functools
import itertools
import threading
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Attach, JointGoal, Move, PoseGoal, Status, Straight, Task, maps
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.motion.problem import check_jacobian
from komo_ros.motion.spline_problem import Joins, SplineProblem, SplineTerms
from komo_ros.optim.problem import expanded
from komo_ros.planning.base.context import RequestClock, Timeout
from komo_ros.planning.sequences.passing import ToleranceRegion
from komo_ros.trajectory.spline import Spline, Start
from komo_ros.trajectory.trajectory import followed_by, start_of
from komo_ros.validation.requirements import PoseGoalConstraint, Requirements, pose_errors
from komo_ros.validation.validator import Valid, validate, validate_in_a_row

from support import LEFT, RIGHT, WALLED, dense, pose_at, urdf
from support.loads import crate
from support.oracle import Oracle

WIDE = {"position_tolerance": 0.03, "orientation_tolerance": 0.1}
ABOVE = np.array([0.0, 0.2, 0, 1.2, 0, np.pi - 1.4, 0])
GANTRY = urdf.gantry()


def passing(goal, **settings):
    return Move(goal, stop=False, **settings)


def stopping(request):
    return replace(request, sequence=[replace(s, stop=True) if isinstance(s, Move) else s for s in request.sequence])


def seconds(result):
    return sum(segment.trajectory.duration for segment in result.segments)


def assert_passes(planner, request, *source, share=1.0):
    """Return a valid result that stops nowhere it should not, and takes at most a share of the time with stops."""
    result = planner.plan(request)
    Oracle(planner, *source).assert_valid(request, result)
    assert not [text for text in result.warnings if "stops" in text]
    motions = [segment.trajectory for segment in result.segments]
    for step, (before, after) in zip(request.sequence, itertools.pairwise(motions), strict=False):
        for part in ("positions", "velocities", "accelerations"):
            assert getattr(before, part)[-1].tolist() == getattr(after, part)[0].tolist()
        assert after.times[0] == 0 and before.velocities[-1].any() != getattr(step, "stop", True)
    assert seconds(result) <= share * seconds(planner.plan(stopping(request))) + 1e-4
    return result


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(GANTRY), parameters={"deadline": 120})


def at(*position, **keys):
    return PoseGoal("body", komo.Pose(position), **keys)


@pytest.mark.parametrize("seed", range(6))
def test_random_goals_of_every_kind_are_passed_within_their_own_steps_settings(planner, seed):
    random, steps = np.random.default_rng(seed), []
    for number, turn in enumerate((-0.6, 0.0, 0.6)):
        q = ABOVE + random.uniform(-0.15, 0.15, 7) + turn * np.eye(7)[0]
        poses = [pose_at(planner, q), komo.Pose((0, 0, 3))]
        goals = PoseGoal("tool", poses[0]), PoseGoal("tool", any_of=poses, align_axes="x"), JointGoal(q)
        scalings = {name: random.uniform(0.3, 1) for name in ("velocity_scaling", "acceleration_scaling")}
        steps.append(passing(goals[(seed + number) % 3], parameters=scalings | (WIDE if seed % 2 else {})))
    scene = komo.Scene([*WALLED.obstacles, crate(3.0)]) if seed < 2 else WALLED
    assert_passes(planner, komo.Request(LEFT, sequence=[*steps, JointGoal(RIGHT)], scene=scene), share=0.9)


@pytest.mark.parametrize("seed", range(3))
def test_joint_goals_are_passed_by_random_robots(seed):
    random = np.random.default_rng(seed)
    planner = komo.Planner(komo.load_robot(text := urdf.random_robot(random)), parameters={"deadline": 120})
    states = np.cumsum(random.uniform(0.02, 0.07, (4, len(planner.joint_names))), axis=0)
    steps = [*(passing(JointGoal(q)) for q in states[1:-1]), JointGoal(states[-1])]
    assert_passes(planner, komo.Request(states[0], sequence=steps), text, share=0.9)


def test_the_tolerance_is_used_to_cut_the_corner(gantry):
    def around(tolerance):
        steps = passing(at(0.5, 0.5, 0), parameters={"position_tolerance": tolerance}), at(1, 0, 0)
        return assert_passes(gantry, komo.Request([0, 0, 0], sequence=steps), GANTRY)

    tight, wide = around(5e-4), around(0.2)
    assert 0.14 < np.linalg.norm(wide.segments[0].trajectory.positions[-1] - [0.5, 0.5, 0]) <= 0.2
    assert seconds(wide) < 0.95 * seconds(tight)


def kinds(planner):
    via, goal = PoseGoal("tool", pose_at(planner, ABOVE)), PoseGoal("tool", pose_at(planner, RIGHT))
    up, down = Straight((0, 0, -1), 0.06, speed=0.05), Straight((0, 0, 1), 0.06, speed=0.05)
    elbow = Task(maps.Position("forearm"), mode="inequality", precision=[-1, 0, 0], target=0.12)
    high = Task(
        maps.Position("tool"), mode="inequality", window=(0, 0.1), precision=[0, 0, -1], target=via.pose.position[2]
    )
    return {
        "slow lines": (replace(via, depart=up), replace(goal, approach=down)),
        "lines at the goal": (
            replace(via, approach=Straight((0, 0, 1), 0.05)),
            replace(goal, depart=Straight((0, 0, 1), 0.05)),
        ),
        "quicker lines": (
            replace(via, depart=replace(up, speed=0.07)),
            replace(goal, approach=replace(down, speed=0.061)),
        ),
        "tilt": (replace(via, max_tilt=0.03), replace(goal, max_tilt=0.03)),
        "tool's limits": (replace(via, tool_speed=0.6), replace(goal, tool_acceleration=1.0)),
        "cartesian": (via, replace(goal, cartesian=True, tool_speed=0.4)),
        "named": (komo.NamedGoal("ready"), goal),
        "relative": (via, PoseGoal("tool", komo.Pose((0, 0.2, 0)), relative_to="tool")),
        "some joints": (via, JointGoal({"joint1": 1.0})),
        "tasks": (via, Move(goal, tasks=[elbow, high])),
        "range": (JointGoal(ABOVE), Move(goal, joint_ranges={"joint2": (0.2, 0.6)})),
        "duration": (via, Move(goal, parameters={"duration": 2.0})),
    }


@pytest.mark.parametrize(
    "kind",
    [
        *("slow lines", "lines at the goal", "tilt", "tool's limits", "cartesian", "named", "relative", "some joints"),
        *("quicker lines", "tasks", "range", "duration"),
    ],
)
def test_a_goal_is_passed_between_motions_that_ask_for_more(planner, kind):
    via, goal = kinds(planner)[kind]
    assert_passes(planner, komo.Request(LEFT, sequence=[passing(via, parameters=WIDE), goal]), share=0.98)


def test_a_run_continues_a_moving_start_and_a_long_one_passes_every_goal(gantry):
    steps = [passing(at(0.5 * np.cos(k / 2), 0.5 * np.sin(k / 2), 0)) for k in range(1, 12)]
    request = komo.Request([0.5, 0, 0], sequence=[*steps, at(0, 0, 0)], start_velocity=[0, 0.3, 0])
    assert assert_passes(gantry, request, GANTRY, share=0.7).segments[0].trajectory.velocities[0, 1] == 0.3


def test_max_points_holds_for_a_whole_run(gantry):
    def points(result):
        return len(functools.reduce(followed_by, [each.trajectory for each in result.segments]).times)

    request = komo.Request([0, 0, 0], sequence=[passing(at(0.3, 0.1, 0)), passing(at(0.6, 0, 0)), at(0.9, 0.1, 0)])
    assert points(gantry.plan(request)) > 30
    result = assert_passes(gantry, replace(request, parameters={"max_points": 30}), GANTRY)
    assert points(result) < 30 and {each.parameters.max_points for each in result.segments} == {30}
    result = gantry.plan(replace(request, parameters={"max_points": 12}))
    assert (result.status, result.step) == (Status.INVALID_REQUEST, 0) and "max_points of 12" in result.message


def stops_of(planner, request, *source):
    """Return the warning for each step of a valid result that stops, though it should not."""
    Oracle(planner, *source).assert_valid(request, result := planner.plan(request))
    rests = [k for k, each in enumerate(result.segments[:-1]) if not each.trajectory.velocities[-1].any()]
    warnings = [text for text in result.warnings if "the robot stops at this goal" in text]
    assert [text.split(":")[0] for text in warnings] == [f"step {k}" for k in rests]
    return dict(zip(rests, warnings, strict=True))


def test_the_robot_stops_with_a_warning_only_where_it_must(gantry):
    path = at(0.6, 0.2, 0, through=[komo.Pose((0.4, 0.2, 0))])
    timed = passing(path, parameters={"duration": 3.0})
    steps = passing(at(0.1, 0, 0)), passing(at(0.4, 0, 0)), timed, passing(at(0.8, 0.3, 0)), at(0.9, 0.6, 0)
    stops = stops_of(gantry, komo.Request([0, 0, 0], sequence=steps), GANTRY)
    assert list(stops) == [1, 2] and all("fixes the timing of step 2" in text for text in stops.values())


@pytest.mark.parametrize(("gap", "clearance"), [(-5e-4, 0.0), (1e-3, 0.02)])
def test_a_goal_at_which_the_load_touches_is_not_passed_in_motion(gantry, gap, clearance):
    load = komo.Obstacle("load", komo.Box((0.1, 0.1, 0.1)), komo.Pose((0, 0, -0.11)), "body")
    table = komo.Obstacle("table", komo.Box((0.3, 0.3, 0.1)), komo.Pose((0.5, 0, -0.21 - gap)))
    steps = [passing(JointGoal(q)) for q in ([0.2, 0, 0.3], [0.5, 0, 0], [0.8, 0, 0.3])]
    steps[1] = replace(steps[1], parameters={"required_clearance": clearance})
    request = komo.Request([0, 0, 0.3], sequence=[*steps, JointGoal([1, 0, 0.3])], scene=komo.Scene([load, table]))
    stops = stops_of(gantry, request, GANTRY)
    assert list(stops) == [1] and "'table'" in stops[1]


def test_steps_that_go_nowhere_are_named_as_the_cause_of_a_stop(planner):
    result = planner.plan(komo.Request(LEFT, sequence=[passing(JointGoal(LEFT)), JointGoal(LEFT)]))
    assert result.success and result.warnings[0].endswith("step 1 goes nowhere")


def test_a_goal_at_the_limits_of_all_joints_is_a_stop_with_a_warning(gantry):
    request = komo.Request(
        [0.5] * 3, sequence=[passing(JointGoal([1.0] * 3)), JointGoal([0.5] * 3)], parameters={"duration": 3}
    )
    assert "at a position limit" in stops_of(gantry, request, GANTRY)[0]


def test_a_deadline_leaves_the_motions_that_stop_and_a_cancel_none(gantry, monkeypatch):
    request, cancel = komo.Request([0, 0, 0], sequence=[passing(at(0.3, 0.1, 0)), at(0.6, 0, 0)]), threading.Event()
    made, make = [], Joins.__new__
    monkeypatch.setattr(Joins, "__new__", lambda *fields: made.append(cancel.set()) or make(*fields))
    assert gantry.plan(request, cancel=cancel).status == Status.CANCELLED

    def check(_):
        if len(made) > 1:
            raise Timeout

    monkeypatch.setattr(RequestClock, "check", check)
    assert "the deadline came first" in stops_of(gantry, request, GANTRY)[0]


@pytest.mark.parametrize(
    ("after", "words"),
    [
        ((), "this is the last step"),
        ((Attach("wall", "hand"), JointGoal(LEFT)), "rest for step 2 (attach 'wall')"),
        ((komo.Detach("crate"), JointGoal(LEFT)), "rest for step 2 (detach 'crate')"),
        ((komo.Wait(0), JointGoal(LEFT)), "rest for step 2 (wait 0 s)"),
        ((komo.Call("valve"),), "rest for step 2 (call 'valve')"),
        ((Move(komo.NamedGoal("closed"), "gripper"),), "step 2 moves another group"),
    ],
)
def test_stop_false_is_refused_before_planning_where_the_robot_must_rest(planner, after, words):
    steps, phases = (JointGoal(ABOVE), passing(JointGoal(RIGHT)), *after), []
    request = komo.Request(LEFT, sequence=steps, scene=komo.Scene([*WALLED.obstacles, crate(1.0)]))
    result = planner.plan(request, progress=phases.append)
    assert (result.status, result.step, phases) == (Status.INVALID_REQUEST, 1, []) and words in result.message


def test_the_validator_lets_a_motion_end_moving_only_if_a_valid_one_goes_on_from_it(gantry):
    result = gantry.plan(komo.Request([0, 0, 0], sequence=[passing(at(0.3, 0.1, 0)), at(0.6, 0, 0)]))
    first, second = (each.trajectory for each in result.segments)
    asked = Requirements(gantry.world(), start_of(first), gantry.kinematics.limits)

    def verdict(motions, then=asked):
        *_, last = validate_in_a_row([asked, then][: len(motions)], motions, never_cancelled)
        return "" if isinstance(last, Valid) else last.violation

    assert verdict([first, second]) == ""
    assert "end at rest" in verdict([first]) and "end at rest" in validate(asked, first, never_cancelled).violation
    for part in ("positions", "velocities", "accelerations"):
        jumping = replace(second, **{part: getattr(second, part) + 1e-12})
        assert "begin with" in verdict([first, jumping], asked._replace(start=start_of(jumping)))
    slower = asked.limits._replace(velocity=0.9 * np.abs(dense(second, 1)).max(axis=0) + 1e-3)
    assert "velocity limit" in verdict([first, second], asked._replace(limits=slower))
    inside = komo.Scene([komo.Obstacle("hall", komo.Box((9, 9, 9)))])
    assert "where it begins" in verdict([first, second], asked._replace(world=gantry.world(inside)))


@pytest.mark.parametrize("axes", [0, 2, 7])
def test_a_tolerance_region_lies_within_the_tolerances_and_fills_most_of_them(planner, axes):
    T = planner.kinematics.transform("tool", ABOVE)
    region = ToleranceRegion(PoseGoalConstraint("tool", T, axes, 0.05, 0.15))
    states = ABOVE + np.random.default_rng(0).normal(0, 0.05, (2000, 7))
    errors = pose_errors(np.array([planner.kinematics.transform("tool", q) for q in states]), T, axes)
    shares, used = (
        region.evaluate(planner.kinematics, states)[0].max(axis=1),
        np.divide(errors, [[0.05], [0.15]]).max(axis=0),
    )
    assert 0.95 < used[shares <= 1].max() <= 1 and used[shares > 1].min() > 0.88
    assert check_jacobian(region, planner.kinematics, states[:3]) < 1e-5


def test_the_jacobian_of_splines_that_join_in_motion(gantry):
    random, bent = np.random.default_rng(0), Task(maps.JointState(), order=2)
    guesses = [Spline(Start(*random.normal(size=(3, 3))), random.normal(size=(5, 3)), dt) for dt in (0.5, 0.8, 0.3)]
    parts = [SplineTerms(gantry.kinematics, [bent] * (k != 2), guess) for k, guess in enumerate(guesses)]
    bounds = np.tile([[-2.0], [2.0], [1.0], [3.0], [9.0]], (3, 1, 3))
    posed = SplineProblem(
        parts, free_end=False, joins=Joins(bounds, np.full((3, 3), 2.0), np.zeros(3, bool), [[]] * 3, 1.0)
    )
    x = posed.initial + random.uniform(-0.2, 0.2, len(posed.initial))
    sides = [[posed.at(x + sign * move).linear.rows["value"] for move in 1e-6 * np.eye(len(x))] for sign in (1, -1)]
    assert expanded(posed.at(x).linear).to_dense() == pytest.approx(np.subtract(*sides).T / 2e-6, abs=1e-5)
