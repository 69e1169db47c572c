"""Each thing that can be asked of a trajectory, just met and just missed."""

import copy
import pickle
from dataclasses import astuple

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.trajectory.spline import Spline, Start
from komo_ros.trajectory.trajectory import from_spline
from komo_ros.validation.limits import limit_violation
from komo_ros.validation.requirements import JointGoalConstraint, PoseGoalConstraint, Requirements
from komo_ros.validation.task_checks import TaskConstraint
from komo_ros.validation.validator import Valid, validate

from support import LEFT, RIGHT, WALLED

REST = np.zeros((2, 7))
PARTS = ("times", "positions", "velocities", "accelerations")


def swing(planner, **changes):
    rows = dict(zip(PARTS, ([1, 11], [LEFT, RIGHT], REST, REST), strict=True))
    return komo.Trajectory(planner.joint_names, **rows | changes)


def judge(planner, trajectory=None, **asked):
    plain = Requirements(planner.world(), Start(LEFT, *REST), planner.kinematics.limits)
    return validate(plain._replace(**asked), trajectory or swing(planner), lambda: None)


def kind_of(verdict):
    return "" if isinstance(verdict, Valid) else verdict.kind


def one(row, value):
    rows = REST.copy()
    rows[row, 2] = value
    return rows


@pytest.mark.parametrize("part", PARTS[1:])
def test_it_must_begin_with_the_start_state(planner, part):
    assert not kind_of(judge(planner))
    trajectory = swing(planner, **{part: getattr(swing(planner), part) + one(0, 1e-12)})
    assert astuple(judge(planner, trajectory))[:2] == ("goal", "it does not begin with the start state")


@pytest.mark.parametrize(("part", "rate"), [("velocities", "velocity"), ("accelerations", "acceleration")])
def test_it_must_end_at_rest_wherever_it_comes_from(planner, part, rate):
    assert planner.validate(swing(planner, **{part: one(0, 0.01) + one(1, 0.9e-7)})).success
    result = planner.validate(swing(planner, **{part: one(1, -1.2e-7)}))
    assert result.status == komo.Status.NO_SOLUTION and result.trajectory is None
    assert result.message == f"it does not end at rest: the last {rate} of 'joint3' is -1.2e-07"


def test_it_must_take_the_time_asked(planner):
    assert [kind_of(judge(planner, duration=10 + miss)) for miss in (-1.1e-4, 0.9e-4, 1.1e-4)] == ["goal", "", "goal"]


def test_it_must_end_at_the_joint_goal(planner):
    assert not kind_of(judge(planner, target=JointGoalConstraint(RIGHT + 0.9e-9)))
    verdict = judge(planner, target=JointGoalConstraint(RIGHT + one(0, 1.1e-9)[0]))
    assert astuple(verdict)[:2] == ("goal", "'joint3' ends 1.1e-09 from the goal")


@pytest.mark.parametrize("axes", range(8))
@pytest.mark.parametrize("about", range(3))
def test_it_must_end_at_the_pose_goal_in_the_axes_asked(planner, axes, about):
    def kind(metres, radians):
        miss = np.eye(4)
        miss[:3, :3], miss[about, 3] = Rotation.from_rotvec(radians * np.eye(3)[about]).as_matrix(), metres
        target = PoseGoalConstraint("tool", planner.kinematics.transform("tool", RIGHT) @ miss, axes, 0.1, 2.0)
        return kind_of(judge(planner, target=target))

    assert (kind(0.099, 1.999), kind(0.101, 0)) == ("", "goal")
    assert kind(0, 2.001) == kind(0, np.pi) == ("" if axes in (0, 1 << about) else "goal")


def test_a_goal_that_aligns_no_axis_has_no_error_of_angle(planner):
    assert PoseGoalConstraint("tool", np.eye(4), 0, 1e-3, 1e-3).error(planner.world(), LEFT)[1] == 0


def test_every_constraint_and_the_scene_are_judged(planner):
    below = [komo.Task(komo.maps.JointState(joints=["joint1"]), mode="inequality", target=at) for at in (2, 0.5)]
    constraints = tuple(TaskConstraint(task, 1e-3) for task in below)
    assert [kind_of(judge(planner, constraints=constraints[:count])) for count in (1, 2)] == ["", "task"]
    assert kind_of(judge(planner, world=planner.world(WALLED))) == "collision"
    assert [judge(planner, **more).clearance for more in ({}, {"enough_clearance": 1e-3})] == [0.02, 1e-3]


# A quintic from rest to rest over 2 rad and 10 s peaks at these, and only between its points.
@pytest.mark.parametrize(("name", "peak"), [("velocity", 0.375), ("acceleration", 0.2 / np.sqrt(3)), ("jerk", 0.12)])
@pytest.mark.parametrize("ends", [(LEFT, RIGHT), (RIGHT, LEFT)])
def test_a_rate_limit_holds_to_one_part_in_a_million(planner, name, peak, ends):
    trajectory = swing(planner, positions=ends)
    faults = [
        limit_violation(trajectory, planner.kinematics.limits._replace(**{name: np.full(7, peak / share)}))
        for share in (1 + 0.9e-6, 1 + 1.1e-6)
    ]
    assert faults == ["", f"'joint1' reaches 1 times its {name} limit"]


@pytest.mark.parametrize(("side", "sign"), [("lower", -1), ("upper", 1)])
def test_a_position_limit_holds_to_a_nanoradian(planner, side, sign):
    # With opposite speeds at its ends, the joint bulges by 5/16 of speed times duration.
    whole = swing(planner, velocities=sign * (one(0, 0.1) - one(1, 0.1)))
    times = np.array([1, 3.5, 11])
    trajectory = komo.Trajectory(planner.joint_names, times, *(whole.sample(times, order) for order in range(3)))
    for past, violation in ((0.9e-9, ""), (1.1e-9, "'joint3' passes its position limit by 1.1e-09")):
        limit = sign * np.where(np.arange(7) == 2, 5 / 16 - past, 9)
        assert limit_violation(trajectory, planner.kinematics.limits._replace(**{side: limit})) == violation


def test_a_broken_limit_is_a_verdict(planner):
    assert kind_of(judge(planner, swing(planner, times=[0, 0.1]))) == "limit"


@pytest.mark.parametrize("gap", [5e-324, 1e-110, 1e-20, 0.9e-9])
def test_points_less_than_a_nanosecond_apart_are_refused(planner, gap):
    """Rounding would hide the jump in velocity."""
    rows = [LEFT] * 3, [REST[0], one(0, 1e-3)[0], REST[0]], np.zeros((3, 7))
    result = planner.validate(komo.Trajectory(planner.joint_names, [-1, 0, gap], *rows))
    assert result.status == komo.Status.NO_SOLUTION and result.message.startswith("points 1 and 2 are")
    assert planner.validate(swing(planner, times=[0, 1e-9], positions=REST)).success


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_is_read_only_and_is_judged_by_its_own_points(planner, clone):
    original = swing(planner)
    assert planner.validate(original).success
    other = clone(original)
    for part in PARTS:
        assert np.array_equal(getattr(other, part), getattr(original, part))
        assert not getattr(other, part).flags.writeable
    assert planner.validate(other).success
    other.positions.flags.writeable = True
    for value, words in ((50, "position limit"), (np.nan, "not all finite")):
        other.positions[1, 1] = value
        assert words in planner.validate(other).message


@pytest.mark.parametrize(
    "changes",
    [
        dict(zip(PARTS, ([0, 1, 1], *np.zeros((3, 3, 7))), strict=True)),
        {"times": [[0, 1], [2, 3]]},
        {"velocities": REST[:, 1:]},
        {"accelerations": REST + 1.1e12},
        dict(zip(PARTS, ([0], [LEFT], REST[:1], REST[:1]), strict=True)),
    ],
)
def test_points_that_make_no_curve_are_refused(planner, changes):
    with pytest.raises(komo.InvalidInput, match="trajectory"):
        swing(planner, **changes)


def test_the_ends_hold_outside_the_span(planner):
    assert swing(planner).sample([0, 6, 12]) == pytest.approx(np.array([LEFT, (LEFT + RIGHT) / 2, RIGHT]))
    assert swing(planner).sample(3, 5)[0] == pytest.approx(2 * 720 / 10**5)
    with pytest.raises(komo.InvalidInput, match="from 0 to 5"):
        swing(planner).sample(3, 6)


def test_the_published_points_draw_the_spline(planner):
    random = np.random.default_rng(0)
    spline = Spline(Start(*random.normal(size=(3, 7))), random.normal(size=(6, 7)), 0.123456789)
    trajectory, times = from_spline(planner.joint_names, spline), np.linspace(0, spline.duration, 50)
    assert trajectory.sample(times) == pytest.approx(BSpline(spline.dt * np.arange(-3, 10), spline.points(), 3)(times))
    assert from_spline(planner.joint_names, spline._replace(dt=1 / 3)).times[2] == 0.666666667
    assert np.array_equal([getattr(trajectory, part)[0] for part in PARTS[1:]], spline.start)
