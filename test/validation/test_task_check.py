"""Constraints between the samples, between the steps and at a window's edges."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import komo_ros as komo
from komo_ros import Task, maps
from komo_ros.tasks.frame_maps import Segment
from komo_ros.validation.interval_bounds import PARTS, chord_error, curvature_of, find_violation, higher_end
from komo_ros.validation.task_checks import TaskConstraint

from support import urdf
from support.trees import polynomial, straight_chain, tree_with_mimic, unchecked, wild_trajectory

TOLERANCE = 1e-6


class Own(maps.Position):
    def evaluate(self, engine, q):
        return tuple(100 * part for part in super().evaluate(engine, q))


def violation(planner, trajectory, task_map, mode="inequality", tolerance=TOLERANCE, **fields):
    constraint = TaskConstraint(Task(task_map, mode=mode, **fields), tolerance)
    return constraint.violation(planner.world(), trajectory, lambda: None)


def values(planner, trajectory, task_map, times, order=0):
    y, jacobian = task_map.evaluate(planner.world(), trajectory.sample(times))
    return np.einsum("sdn,sn->sd", jacobian, trajectory.sample(times, 1)) if order else y


def bounded_maps(random, frame, other):
    """Return each map that has a bound, with the order."""
    a, b = random.normal(0, 0.3, (2, 3)).tolist()
    vectors = [maps.AxisProduct(frame, other, axis=a), maps.Line(frame, point=a, direction=b, relative_to=other)]
    rest = [maps.Gaze(frame, other, point=a), maps.Gaze(frame, point=b), maps.JointState()]
    for against in ({}, {"relative_to": other}, {"minus": other}):
        vectors += [maps.Position(frame, **against), maps.Axis(frame, axis=a, **against)]
        rest += [maps.Orientation(frame, **against), maps.FramePose(frame, **against)]
    return [(each, 0) for each in vectors + rest] + [(each, 1) for each in vectors]


def share_of_bound(planner, trajectory, task_map, order, times, piece):
    """Return the largest second difference of each entry, over its bound."""
    y = values(planner, trajectory, task_map, times, order)
    if isinstance(task_map, maps.Orientation | maps.FramePose):
        y[1:, -4:] *= np.cumprod(np.sign((y[1:, -4:] * y[:-1, -4:]).sum(axis=1)))[:, None]
    bends = np.abs(np.diff(y, 2, axis=0)) / (times[1] - times[0]) ** 2
    bounds = curvature_of(planner.world(), trajectory, task_map, order)(np.array([piece]), times[None, ::2])[0]
    return (bends[::2] / (bounds + 1e-9)).max(axis=0)


@pytest.mark.parametrize("seed", range(12))
def test_no_map_bends_more_than_its_bound_on_a_random_tree(seed):
    random = np.random.default_rng(seed)
    planner = unchecked(tree_with_mimic(random))
    trajectory, frames = wild_trajectory(planner, random), [link.name for link in planner.robot.links]
    for task_map, order in bounded_maps(random, *map(str, random.choice(frames, 2, replace=False))):
        assert share_of_bound(planner, trajectory, task_map, order, np.linspace(20, 40, 201), 1).max() <= 1


def test_on_a_straight_chain_the_bounds_are_reached():
    _, planner, q, kinds = straight_chain(np.random.default_rng(0))
    times, x = np.array([-1e-3, 0, 1e-3]), (1, 0, 0)

    def shares(task_map, order=0, velocity=kinds, acceleration=0 * q):
        trajectory = polynomial(planner, [q, velocity, acceleration, 0 * q], times[::2])
        return share_of_bound(planner, trajectory, task_map, order, times, 0)

    reached = pytest.approx(1, abs=0.02)
    for against in ({}, {"relative_to": "back"}, {"minus": "back"}):
        for order in (0,) if "minus" in against else (0, 1):
            assert shares(maps.Position("tip", **against), order, 2 * kinds).max() == reached
            assert shares(maps.Axis("tip", axis=x, **against), order, kinds * (kinds > 0)).max() == reached
        apart = np.abs(kinds) if "minus" in against else kinds
        assert shares(maps.FramePose("tip", **against), 0, 0 * q, apart)[1] == reached
        assert shares(maps.FramePose("tip", **against), 0, 0 * q, kinds)[5] == reached
        assert shares(maps.Orientation("tip", **against), 0, 0 * q, kinds)[2] == reached
        assert 0.49 < shares(maps.Orientation("tip", **against), 0, 0.1 * kinds)[3] < 0.7
    # Two frames that turn apart equally fast reach two thirds.
    apart = 0.1 * np.array([{"hip": -1, "second": 1}.get(name, 0) for name in planner.joint_names])
    assert shares(maps.Orientation("tip", minus="back"), 0, apart)[3] == pytest.approx(2 / 3, abs=0.01)
    assert shares(Segment("tip", first=-np.array(x, float), last=np.zeros(3)), 0, 2 * kinds)[0] == reached
    assert shares(maps.JointState(), 0, kinds, 3 * kinds).max() == reached


def test_the_bound_of_a_gaze_grows_as_its_point_comes_near(gantry):
    gaze, times = maps.Gaze("body", point=(0, 0.1, 0)), np.linspace(-0.2, 0.2, 401)
    passing = polynomial(gantry, [[0, 0, 0], [2, 0, 0], [0, 0, 0], [0, 0, 0]], times[[0, -1]])
    assert 0.53 < share_of_bound(gantry, passing, gaze, 0, times, 0).max() < 1 / np.sqrt(3)
    leaving = polynomial(gantry, [[0, 0, 0], [0, 0, 0], [2, 0, 0], [0, 0, 0]], times[[199, 201]])
    assert share_of_bound(gantry, leaving, gaze, 0, times[199:202], 0).max() == pytest.approx(1, abs=0.02)
    close = curvature_of(gantry.world(), passing, maps.Gaze("body", point=(0, 0.01, 0)), 0)
    assert close(np.array([0]), np.array([[-0.1, 0.1]])) >= (2 / 0.01) ** 2
    # Between two samples, the frame flies all but through the point.
    flying = polynomial(gantry, [[0, 0.0999, 0], [2, 0, 0], [0, 0, 0], [0, 0, 0]], [-0.21, 0.5])
    assert violation(gantry, flying, gaze, precision=[0, 1, 0], target=0.9, tolerance=1e-3)


def test_only_a_map_whose_value_is_known_has_a_bound(gantry, line):
    for task_map, order in ((Own("body"), 0), (maps.Position("body"), 2), (maps.Axis("body"), 2)):
        assert curvature_of(gantry.world(), line, task_map, order) is None
    assert curvature_of(gantry.world(), line, maps.Orientation("body"), 1) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_peak_between_the_samples_is_found_and_no_more(seed):
    random = np.random.default_rng(seed)
    planner = unchecked(tree_with_mimic(random))
    trajectory, times = wild_trajectory(planner, random), np.linspace(0, 40, 2001)
    for task_map, order in bounded_maps(random, "link1", "twin")[seed % 3 :: 3]:
        dense = values(planner, trajectory, task_map, times, order)
        entry, sign = np.ptp(dense[:, :3], axis=0).argmax(), random.choice([-1, 1])
        if isinstance(task_map, maps.Orientation) or np.ptp(dense[:, entry]) < 1e-3:
            continue
        near = times[(sign * dense[:, entry]).argmax()]
        peak = -minimize_scalar(
            lambda t: -sign * values(planner, trajectory, task_map, [t], order)[0, entry],  # noqa: B023
            bounds=(max(near - 0.02, 0), min(near + 0.02, 40)),
            options={"xatol": 1e-8},
        ).fun
        precision, target = sign * (np.arange(dense.shape[1]) == entry), np.ones(dense.shape[1])
        for miss in (0.9, 1.1):
            target[entry] = sign * (peak - miss * TOLERANCE)
            assert bool(violation(planner, trajectory, task_map, order=order, precision=precision, target=target)) == (
                miss > 1
            )


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(urdf.gantry()))


@pytest.fixture(scope="module")
def line(gantry):
    """In ten steps and two seconds, x rises evenly to 1 and y falls to -1."""
    return polynomial(gantry, [[0, 0, 0], [0.5, -0.5, 0], [0, 0, 0], [0, 0, 0]], np.linspace(0, 2, 11))


@pytest.mark.parametrize("window", [(0.33, 0.67), (0.3, 0.7), (0.33, 0.33), (0.31, 0.34), (0, 0.04), (0, 0), (1, 1)])
@pytest.mark.parametrize(("task_map", "scale"), [(maps.Position("body"), 1), (Own("body"), 100), (maps.Time(), 2)])
def test_a_window_is_judged_out_to_its_edges_and_no_further(gantry, line, window, task_map, scale):
    first = 1 if isinstance(task_map, maps.Time) else np.array([1, 0, 0])
    for edge, sign in zip(window, (-1, 1), strict=True):
        for miss in (0.9, 1.1):
            target = scale * edge - sign * miss * TOLERANCE
            said = violation(gantry, line, task_map, window=window, precision=sign * first, target=target)
            assert (
                (f"missed by 1.1e-06 at {2 * edge:.3g} s, and its tolerance is 1e-06" in said) if miss > 1 else not said
            )


@pytest.mark.parametrize("window", [(0.33, 0.67), (0.33, 0.33), (0, 0.2), (0.5, 0.9)])
@pytest.mark.parametrize("steps", [10, 100])
def test_a_map_of_several_steps_is_sampled_over_all_of_its_window(gantry, window, steps):
    rising = polynomial(gantry, [[0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0]], np.linspace(0, 1, steps + 1))
    sample, x = 1 / (steps * PARTS), maps.JointState(joints=["x"])
    for edge, sign in zip(window, (-1, 1), strict=True):
        edge = max(edge, sample)
        fields = {"order": 2, "window": window, "precision": sign, "tolerance": 1e-4}
        said = violation(gantry, rising, x, target=1 + edge - sign * 2e-4, **fields)
        assert said and abs(float(said.split(" at ")[1].split()[0]) - edge) <= sample + 1e-3
        assert not violation(gantry, rising, x, target=1 + edge + sign * sample, **fields)


@pytest.mark.parametrize("task_map", [maps.Position("body"), maps.JointState()])
def test_between_two_targets_is_no_miss_but_each_step_must_meet_its_own(gantry, line, task_map):
    targets = line.positions[1:]
    assert not violation(gantry, line, task_map, "equality", target=targets)
    assert not violation(gantry, line, task_map, "equality", target=targets, window=(0.25, 0.75))
    for step in (0, 4, 9):
        for sign in (-1, 1):
            off = targets + sign * 0.01 * np.outer(np.arange(10) == step, [1, 0, 0])
            assert f"0.01 at {0.2 * (step + 1):.3g} s" in violation(gantry, line, task_map, "equality", target=off)
            assert not violation(
                gantry, line, task_map, "equality", target=off, precision=1.0 * (np.arange(10) != step)
            )
            assert bool(violation(gantry, line, task_map, target=off)) == (sign < 0)


def test_a_map_of_several_steps_meets_the_target_of_each_step(gantry):
    rising = polynomial(gantry, [[0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0]], np.linspace(0, 1, 11))
    x, targets = maps.JointState(joints=["x"]), rising.accelerations[1:, :1].copy()
    assert not violation(gantry, rising, x, "equality", order=2, target=targets, window=(0, 0.9))
    targets[4] += 0.001
    assert "by 0.001 at 0.5 s" in violation(gantry, rising, x, "equality", order=2, target=targets, window=(0, 0.9))
    assert not violation(gantry, rising, x, order=2, target=1 + 0.1 / PARTS, window=(0, 0))


def test_a_map_with_no_value_at_one_configuration_is_sampled_too(gantry, line):
    said = [violation(gantry, line, maps.JointLimits(margin=margin), window=(0, 0.5)) for margin in (0.45, 0.55)]
    assert not said[0] and said[1]


def test_each_piece_has_its_own_bound(gantry):
    """All is still until the last piece, whose peak lies between two samples."""
    rows = np.zeros((3, 4, 3))
    rows[1, -1, 0] = -1
    late = komo.Trajectory(gantry.joint_names, np.arange(4.0), *rows)
    peak = late.sample(2 + 2 / 3)[0]
    assert [bool(violation(gantry, late, maps.Position("body"), target=peak - miss)) for miss in (0, 2e-6)] == [
        False,
        True,
    ]


def test_a_bulge_between_two_targets_is_a_miss(gantry):
    arc = polynomial(gantry, [[0, 0, 0], [2.5, 0, 0], [-1, 0, 0], [0, 0, 0]], np.arange(6.0))
    assert "by 0.125 at 2.5 s" in violation(gantry, arc, maps.Position("body"), "equality", target=arc.positions[1:])


@pytest.mark.parametrize(("window", "other"), [((0.25, 0.7), 0), ((0.3, 0.75), 1)])
def test_an_entry_that_stays_is_held_to_the_edge_while_another_moves(gantry, line, window, other):
    targets = line.positions[1:] * [1, 0, 0] + [0, -0.3 - 0.4 * other, 0]
    fields = {"precision": [1, 1 - 2 * other, 0], "target": targets}
    assert "by 0.05 at" in violation(gantry, line, maps.Position("body"), window=window, **fields)
    assert not violation(gantry, line, maps.Position("body"), window=(0.3, 0.7), **fields)


def test_a_quaternion_is_judged_with_the_sign_nearest_to_each_target():
    planner, arm = komo.Planner(komo.load_robot(urdf.pendulum(kind="continuous"))), maps.Orientation("arm")
    turn = polynomial(planner, [[3.5], [1], [0], [0]], np.linspace(0, 2, 11))
    half = turn.positions[1:] / 2
    targets = np.hstack([0 * half, 0 * half, np.sin(half), np.cos(half)]) * np.c_[[1, 1, -1, -1, -1, 1, -1, 1, 1, -1]]
    assert not violation(planner, turn, arm, "equality", target=targets)
    assert violation(planner, turn, arm, "equality", target=np.roll(targets, 1, axis=0))
    # The arm passes half a turn for an instant between two samples, and there z flips from 1 to -1.
    for peak, passes in ((np.pi - 1e-4, False), (np.pi + 1e-4, True)):
        brief = polynomial(planner, [[peak], [0], [-1], [0]], [-0.7, 1.0])
        for task_map, z in ((arm, [0, 0, -1, 0]), (maps.FramePose("arm"), [0, 0, 0, 0, 0, -1, 0])):
            assert bool(violation(planner, brief, task_map, precision=z, tolerance=0.1)) == passes


def test_the_rate_of_a_quaternion_keeps_the_sign_of_its_target():
    planner = komo.Planner(komo.load_robot(urdf.pendulum()))
    swing = polynomial(planner, [[0], [-0.1], [0.1], [0]], np.linspace(0, 2, 11))
    targets = np.outer(0.5 * swing.velocities[1:] + 0.005, [0, 0, 1, 0])
    fields = {"order": 1, "window": (0.2, 0.9), "precision": [0, 0, 1, 0], "target": targets}
    said = [
        violation(planner, swing, maps.Orientation("arm"), "equality", within, **fields) for within in (0.007, 0.004)
    ]
    assert not said[0] and said[1]


def test_a_value_that_is_not_a_number_is_a_miss_where_it_counts(gantry, line):
    class Broken(maps.Position):
        def evaluate(self, engine, q):
            y, jacobian = super().evaluate(engine, q)
            return np.where(y > 0.5, np.nan, 0.0), jacobian

    for order in (0, 1):
        assert "missed by inf" in violation(gantry, line, Broken("body"), order=order)
        assert not violation(gantry, line, Broken("body"), order=order, precision=[0, 1, 1])


def test_a_long_check_pauses(gantry):
    still, pauses = polynomial(gantry, np.zeros((4, 3)), np.arange(641.0)), []
    for order, count in ((0, 10), (2, 20)):
        pauses.clear()
        task = Task(maps.Position("body"), mode="equality", order=order)
        assert not TaskConstraint(task, TOLERANCE).violation(gantry.world(), still, lambda: pauses.append(1))
        assert len(pauses) == count


def parabola(top, at, curvature=2.0):
    def look(_, times):
        y = top - (times - at) ** 2
        return y, higher_end(y) + chord_error(np.full((1, 1, 1), curvature), times)[:, :, 0]

    return look


@pytest.mark.parametrize("at", [0.0625, 63.3, 64.0625, 64.51, 199.99])
def test_the_search_closes_in_on_a_peak_in_any_span(at):
    spans = np.arange(200.0)[:, None] + [0, 1]
    assert find_violation(spans, parabola(0.99e-6, at), 1e-6, lambda: None) is None
    breach = find_violation(spans, parabola(1.0001e-6, at), 1e-6, lambda: None)
    assert breach.value > 1e-6 and breach.time == pytest.approx(at, abs=1e-4)


def test_what_cannot_be_ruled_out_is_a_breach():
    span, looks = np.array([[0.0, 1.0]]), []
    assert find_violation(span, parabola(1.0, 0.3), 1.0, lambda: looks.append(1)).value == pytest.approx(1, abs=1e-3)
    assert len(looks) == 2
    assert find_violation(span, parabola(0.0, 0.3, np.nan), 1.0, lambda: looks.append(1)).value == np.inf
    assert len(looks) == 12
