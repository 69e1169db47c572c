"""Attempts to get a bad trajectory past the validator."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.planning.base.context import Timeout
from komo_ros.planning.search import initial_guess as seeds
from komo_ros.planning.search.initial_guess import InitialGuesses
from komo_ros.planning.trajopt import solve as optimize
from komo_ros.trajectory.trajectory import pieces_of, widen

from support import LEFT, RIGHT, WALLED, urdf
from support.oracle import Oracle, curve
from support.trees import wild_trajectory


@pytest.mark.parametrize("seed", range(60))
def test_a_speck_that_any_link_brushes_at_one_instant_is_found(seed):
    random = np.random.default_rng(seed)
    text = urdf.random_robot(random)
    robot = komo.load_robot(
        text, "<robot>" + "".join(f'<disable_default_collisions link="link{i}"/>' for i in range(8)) + "</robot>"
    )
    planner = komo.Planner(robot)
    trajectory, link = wild_trajectory(planner, random), random.choice(robot.links[1:])
    assert planner.validate(trajectory).success
    shape, direction = link.collisions[0].shape, random.normal(size=3)
    if isinstance(shape, komo.Box):
        outermost = np.sign(direction) * shape.size / 2
    else:
        outermost = [shape.radius, 0, shape.height / 2 if isinstance(shape, komo.Cylinder) else 0]
    T = (
        Oracle(planner, text).frames(curve(trajectory)(random.uniform(1, 39)))[link.name]
        @ link.collisions[0].T_link_shape
    )
    speck = komo.Obstacle("speck", komo.Sphere(1e-5), komo.Pose(T[:3] @ [*outermost, 1]))
    result = planner.validate(trajectory, komo.Scene([speck]))
    if planner.kinematics.kinematic_tree.moves(planner.kinematics.kinematic_tree.placement(link.name).body):
        assert not result.success and "speck" in result.contact
    else:
        assert any(f"'{link.name}' touches 'speck'" in warning for warning in result.warnings)


def test_the_clearance_is_never_overstated_and_seldom_far_understated(planner, shelf):
    random, oracle, ratios, refused = np.random.default_rng(0), Oracle(planner), [], 0
    for _ in range(40):
        trajectory = wild_trajectory(planner, random)
        result = planner.validate(trajectory, shelf.scene)
        if result.success:
            truth = oracle.clearance(curve(trajectory)(np.linspace(0, 40, 200)), shelf.scene)
            assert result.clearance <= truth + 1e-6
            ratios.append(result.clearance / min(truth, 0.02))
        else:
            refused += 1
            assert oracle.clearance([list(result.state.values())], shelf.scene) < 1e-4
    assert refused >= 5 and len(ratios) >= 5 and min(ratios) > 0.25


@pytest.mark.parametrize("seed", range(20))
def test_self_collision_across_branches_is_found_whenever_coal_finds_it(seed):
    random = np.random.default_rng(seed + 100)
    text = urdf.random_robot(random).replace('<sphere radius="0.0', '<sphere radius="0.1')
    planner = komo.Planner(komo.load_robot(text))
    trajectory = wild_trajectory(planner, random, 4)
    result, truth = (
        planner.validate(trajectory),
        Oracle(planner, text).clearance(curve(trajectory)(np.linspace(0, 60, 400)), komo.Scene()),
    )
    assert result.clearance <= truth + 1e-6 if result.success else truth < 0.005


@pytest.mark.parametrize(("gap", "free"), [(1e-5, True), (-1e-7, False)])
def test_a_swing_is_judged_on_its_arc_and_not_its_chord(gap, free):
    planner = komo.Planner(komo.load_robot(urdf.pendulum()))
    swing = komo.Trajectory(("swing",), [0, 10], [[-1.0], [1.3]], np.zeros((2, 1)), np.zeros((2, 1)))
    plate = komo.Obstacle("plate", komo.Box((0.001, 1, 1)), komo.Pose((0.5505 + gap, 0, 0)))
    assert planner.validate(swing, komo.Scene([plate])).success == free


def test_extremes_equal_dense_sampling(planner):
    trajectory = wild_trajectory(planner, np.random.default_rng(0), 5)
    spans, times = np.ones((4, 2, 7)) * [[np.inf], [-np.inf]], np.linspace(0, 80, 40001)
    assert widen(spans, pieces_of(trajectory), trajectory.times)
    assert not widen(spans + np.array([[-1e-9], [1e-9]]), pieces_of(trajectory), trajectory.times)
    for order in range(4):
        values = curve(trajectory)(np.r_[times, trajectory.times[1:] - 1e-9], order)
        assert spans[order] == pytest.approx(np.array([values.min(axis=0), values.max(axis=0)]), rel=1e-5, abs=1e-7)
        assert trajectory.sample(times[1::997], order) == pytest.approx(
            curve(trajectory)(times[1::997], order), abs=1e-9
        )


@pytest.mark.parametrize(
    ("seconds", "ends", "speeds", "words"),
    [
        (4, (2.9, 2.9), (0.2, -0.2), "position limit"),
        (6, (-2.5, 2.5), (0, 0), "velocity limit"),
        (2, (0, 0.8), (0, 0), "acceleration limit"),
        (0.9, (0, 0.1), (0, 0), "jerk limit"),
    ],
)
def test_a_limit_that_is_broken_only_between_the_points_is_found(seconds, ends, speeds, words, tmp_path):
    (tmp_path / "limits.yaml").write_text("joint_limits: {swing: {max_jerk: 8}}")
    planner = komo.Planner(komo.load_robot(urdf.pendulum(), joint_limits=tmp_path / "limits.yaml"))
    result = planner.validate(
        komo.Trajectory(("swing",), [0, seconds], np.c_[list(ends)], np.c_[list(speeds)], np.zeros((2, 1)))
    )
    assert not result.success and words in result.message and "swing" in result.message


def test_a_solver_that_converges_through_a_wall_gives_no_success(planner, monkeypatch):
    seed = InitialGuesses.seed

    def only_three(self, attempt, *more):
        if attempt == 3:
            raise Timeout
        return seed(self, attempt, *more)

    monkeypatch.setattr(InitialGuesses, "seed", only_three)
    monkeypatch.setattr(seeds, "free_path", lambda context, probe, start, goals, attempt: np.array([start, goals[0]]))
    result = komo.move_to(planner, LEFT, joints=RIGHT, scene=WALLED, collision_precision=0)
    assert result.status == komo.Status.NO_SOLUTION and result.trajectory is None
    assert "in the last one tried" in result.message and "'wall'" in result.message


def test_a_duration_that_the_optimizer_collapses_is_not_blamed_on_the_request(planner, monkeypatch):
    splines = optimize.SplineProblem.splines
    monkeypatch.setattr(optimize.SplineProblem, "splines", lambda *given: [splines(*given)[0]._replace(dt=1e-9)])
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), start_velocity={"joint1": 0.1}, parameters={"deadline": 0.3})
    assert planner.plan(request).status == komo.Status.NO_SOLUTION


def test_a_result_that_the_validator_refuses_is_repaired(planner, monkeypatch):
    tidied, calls = optimize.clamp_and_rescale, []

    def too_fast_at_first(*arguments):
        calls.append(spline := tidied(*arguments))
        return spline._replace(dt=spline.dt / 2) if len(calls) == 1 else spline

    monkeypatch.setattr(optimize, "clamp_and_rescale", too_fast_at_first)
    Oracle(planner).assert_safe(komo.move_to(planner, LEFT, joints=RIGHT))
    assert len(calls) > 1


def test_a_joint_without_limits_hides_no_other_joint_s_fault():
    text = urdf.robot(
        *map(urdf.link, "abc"),
        urdf.joint("endless", "a", "b", "continuous"),
        urdf.joint("bound", "b", "c", span=(-1, 1)),
    )
    planner, rest = komo.Planner(komo.load_robot(text)), np.zeros((2, 2))
    for end, seconds, words in ((1.1, 50.0, "position limit"), (0.9, 0.1, "acceleration limit")):
        result = planner.validate(komo.Trajectory(planner.joint_names, [0, seconds], [[0, 0], [0, end]], rest, rest))
        assert "'bound'" in result.message and words in result.message
