"""Motions of each kind, judged by an oracle that shares no code with the planner."""

import gc
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import JointGoal, PoseGoal, Request, Status
from komo_ros.approx.data import ApproxData
from komo_ros.collision.world import CollisionWorld

from support import LEFT, RIGHT, WALL, WALLED, dense, pose_at, urdf
from support.oracle import Oracle

AROUND = Request(LEFT, JointGoal(RIGHT), scene=WALLED)


@pytest.fixture(scope="module")
def oracle(planner):
    return Oracle(planner)


@pytest.mark.parametrize("method", ["aula", "anytime", "barrier", "penalty"])
def test_every_method_reaches_into_the_shelf(planner, oracle, shelf, method):
    result = planner.plan(replace(shelf, parameters={"method": method}))
    oracle.assert_safe(result, shelf.scene)
    assert oracle.frames(result.trajectory.positions[-1])["tool"] == pytest.approx(shelf.goal.pose.matrix, abs=1e-3)
    assert result.trace and {"collision_margin", "smoothness"} <= {task.name for task in result.report.tasks}


def test_a_joint_goal_behind_a_wall_is_met_exactly(planner, oracle):
    assert not planner.validate(planner.plan(replace(AROUND, scene=komo.Scene())).trajectory, WALLED).success
    result = planner.plan(AROUND)
    oracle.assert_safe(result, WALLED)
    assert result.trajectory.positions[[0, -1]] == pytest.approx(np.array([LEFT, RIGHT]), abs=1e-9)


def test_named_and_partial_goals(planner):
    assert planner.plan(Request(LEFT, komo.NamedGoal("upright"))).trajectory.positions[-1] == pytest.approx(0)
    assert planner.plan(Request(LEFT, JointGoal({"joint1": 1}))).trajectory.positions[-1] == pytest.approx(RIGHT)


@pytest.mark.parametrize("axes", range(8))
def test_only_the_chosen_axes_are_aligned(planner, axes):
    target = komo.Pose((0.45, 0.1, 0.45), (0.3, 0.8, -0.3, 0.4))
    T = pose_at(planner, komo.move_to(planner, LEFT, "tool", target, axes).trajectory.positions[-1]).matrix
    aligned = np.linalg.norm((T - target.matrix)[:3], axis=0) < 5e-3
    assert aligned.tolist() == [bool(axes >> i & 1) or axes.bit_count() > 1 for i in range(3)] + [True]


def test_a_goal_at_the_start_gives_two_equal_points(planner):
    for goal in (JointGoal(LEFT), PoseGoal("tool", pose_at(planner, LEFT))):
        trajectory = planner.plan(Request(LEFT, goal)).trajectory
        assert trajectory.positions.tolist() == [LEFT.tolist()] * 2 and trajectory.duration > 0


def test_the_duration_is_optimized_unless_it_is_fixed(planner, oracle):
    bound = planner.kinematics.limits.time_bound(RIGHT - LEFT)
    assert bound < komo.move_to(planner, LEFT, joints=RIGHT).trajectory.duration < 1.2 * bound
    fixed = planner.plan(replace(AROUND, parameters={"duration": 3.5, "steps": 100}))
    oracle.assert_safe(fixed, WALLED)
    assert fixed.trajectory.duration == pytest.approx(3.5, abs=1e-6) and len(fixed.trajectory.times) == 101
    assert "too short" in komo.move_to(planner, LEFT, joints=RIGHT, duration=0.9 * bound).message


@pytest.mark.parametrize(("order", "rate"), [(1, "velocity"), (2, "acceleration")])
def test_scaling_lowers_a_limit(planner, order, rate):
    trajectory = planner.plan(replace(AROUND, parameters={f"{rate}_scaling": 0.2})).trajectory
    assert 0.18 < (np.abs(dense(trajectory, order)) / getattr(planner.kinematics.limits, rate)).max() <= 0.2 + 1e-6


def test_a_jerk_limit_holds(tmp_path):
    (tmp_path / "limits.yaml").write_text("joint_limits: {swing: {has_jerk_limits: true, max_jerk: 0.5}}")
    free, bound = (komo.load_robot(urdf.pendulum(), joint_limits=path) for path in (None, tmp_path / "limits.yaml"))
    jerks = [np.abs(dense(komo.move_to(robot, [0], joints=[1]).trajectory, 3)).max() for robot in (free, bound)]
    assert jerks[0] > 0.6 and jerks[1] <= 0.5 + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_moving_start_continues_without_a_jump(planner, oracle, seed):
    velocity, acceleration = np.random.default_rng(seed).uniform(-0.8, 0.8, (2, 7))
    result = planner.plan(replace(AROUND, start_velocity=velocity, start_acceleration=acceleration))
    oracle.assert_safe(result, WALLED)
    assert np.array([result.trajectory.sample(0, order) for order in range(3)]) == pytest.approx(
        np.array([LEFT, velocity, acceleration])
    )


def test_the_same_seed_gives_the_same_trajectory_whatever_else_is_planned(planner, shelf):
    requests = [replace(shelf, parameters={"seed": seed}) for seed in (1, 2, 1, 3, 1, 2)]
    with ThreadPoolExecutor(3) as threads:
        paths = [result.trajectory.positions.tobytes() for result in threads.map(planner.plan, requests)]
    assert (
        paths[0]
        == paths[2]
        == paths[4]
        == planner.plan(requests[0]).trajectory.positions.tobytes()
        != paths[1]
        == paths[5]
    )


def test_a_plate_of_a_millimetre_does_not_slip_between_two_steps():
    text, plate = urdf.gantry(urdf.collision('<sphere radius="0.002"/>')), komo.Box((0.001, 0.6, 0.6))
    planner, scene = (
        komo.Planner(komo.load_robot(text)),
        komo.Scene([komo.Obstacle("plate", plate, komo.Pose((0.037, 0, 0)))]),
    )
    result = komo.move_to(planner, [-0.9, 0, 0], joints=[0.9, 0, 0], scene=scene, steps=12)
    path = dense(result.trajectory, count=20001)
    assert np.abs(path[np.abs(path[:, 0] - 0.037).argmin(), 1:]).max() > 0.3


def test_the_margin_shrinks_at_ends_that_lie_inside_it():
    planner, text = komo.Planner(komo.load_robot(urdf.gantry())), urdf.gantry()
    floor = komo.Scene([komo.Obstacle("floor", komo.Box((3, 3, 0.1)), komo.Pose((0, 0, -0.10005)))])
    result = komo.move_to(planner, [-0.8, 0, 0], joints=[0.8, 0, 0], scene=floor, collision_margin=0.05)
    Oracle(planner, text).assert_safe(result, floor)
    assert result.clearance <= 5e-5 and result.trajectory.positions[:, 2].max() > 0.04


def test_a_held_object_is_checked_against_the_world_and_the_arm(planner, oracle):
    rod = komo.Obstacle("rod", komo.Cylinder(0.2, 0.01), komo.Pose((0, 0, 0.06)), "tool", ["hand"])
    low = replace(
        WALL, shape=komo.Box((0.4, 0.04, 0.1)), pose=komo.Pose((0.55, 0, pose_at(planner, LEFT).position[2] - 0.15))
    )
    laden = komo.Scene([low, rod])
    empty_handed = planner.plan(replace(AROUND, scene=komo.Scene([low]))).trajectory
    assert set(planner.validate(empty_handed, laden).contact) == {"rod", "wall"}
    oracle.assert_safe(planner.plan(replace(AROUND, scene=laden)), laden)
    deep = replace(rod, pose=komo.Pose((0, 0, 0.01)), touch_links=())
    assert set(planner.check_state(LEFT, komo.Scene([deep])).contact) == {"rod", "hand"}
    assert planner.check_state(LEFT, komo.Scene([replace(deep, touch_links=["hand"])])).success
    assert planner.check_state(LEFT, komo.Scene([deep], allowed=[("hand", "rod")])).success


def test_a_wall_of_points_is_avoided(planner, oracle):
    points = WALL.pose.position + np.random.default_rng(0).uniform(-0.5, 0.5, (20_000, 3)) * WALL.shape.size
    result = planner.plan(replace(AROUND, scene=komo.Scene([komo.Obstacle("cloud", komo.PointCloud(points, 0.01))])))
    assert oracle.clearance(dense(result.trajectory, count=200), WALLED) > 0


def test_a_continuous_joint_starts_at_its_reading_and_takes_the_short_way():
    planner = komo.Planner(komo.load_robot(urdf.pendulum(kind="continuous")))
    path = komo.move_to(planner, [3 + 4 * np.pi], joints=[-3]).trajectory.positions
    assert path[[0, -1], 0] == pytest.approx([3 + 4 * np.pi, 6 * np.pi - 3])
    by_pose = komo.move_to(planner, [3 + 4 * np.pi], "arm", pose_at(planner, [-3], "arm")).trajectory.positions
    assert by_pose[-1, 0] == pytest.approx(6 * np.pi - 3, abs=1e-3)


def test_two_arms_in_one_group_give_way_to_each_other():
    parts = [urdf.link("base")]
    for side in "ab":
        parts += [urdf.link(f"{side}_rail"), urdf.link(side, urdf.collision(urdf.BALL))]
        parts += [urdf.joint(f"{side}x", "base", f"{side}_rail", "prismatic", (0, 0, 0), (1, 0, 0))]
        parts += [urdf.joint(f"{side}y", f"{side}_rail", side, "prismatic", (0, 0, 0), (0, 1, 0))]
    chains = "".join(f'<chain base_link="base" tip_link="{side}"/>' for side in "ab")
    planner = komo.Planner(
        komo.load_robot(urdf.robot(*parts), f'<robot><group name="both">{chains}</group></robot>'), "both"
    )
    path = dense(komo.move_to(planner, {"ax": -1, "ay": 0, "bx": 1, "by": 0}, joints={"ax": 1, "bx": -1}).trajectory)
    a, b = (planner.kinematics.frame(side, path).position for side in "ab")
    assert np.linalg.norm(a - b, axis=1).min() > 0.1


def test_the_start_places_joints_outside_the_group(planner):
    egg = komo.Scene([komo.Obstacle("egg", komo.Sphere(0.02), pose_at(planner, LEFT))])
    start = dict(zip(planner.joint_names, LEFT, strict=True))
    assert planner.check_state(start, egg).success
    assert "finger" in planner.check_state(start | {"gripper": 0.04}, egg).message


def test_inverse_kinematics_avoids_what_blocks_the_nearest_solution(planner):
    request = Request(LEFT, PoseGoal("tool", pose_at(planner, RIGHT)))
    nearest = list(planner.inverse_kinematics(request).state.values())
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.02), pose_at(planner, nearest, "elbow"))])
    other = list(planner.inverse_kinematics(replace(request, scene=scene)).state.values())
    assert not planner.check_state(nearest, scene).success and planner.check_state(other, scene).success
    assert pose_at(planner, other).matrix == pytest.approx(request.goal.pose.matrix, abs=1e-3)


@pytest.mark.parametrize("phase", ["goal", "seed", "optimize", "validate"])
def test_a_cancel_takes_effect_in_the_phase_that_it_comes_in(planner, shelf, phase):
    cancel = threading.Event()
    result = planner.plan(shelf, cancel=cancel, progress=lambda progress: progress.phase == phase and cancel.set())
    assert result.status == Status.CANCELLED and phase in result.message and result.trajectory is None


def test_the_best_valid_trajectory_is_returned_at_the_deadline(planner, oracle):
    phases = []

    def dawdle_after_the_first_result(progress):
        phases.append(progress.phase)
        if phases[-2:] == ["validate", "optimize"]:
            threading.Event().wait(2)

    result = planner.plan(
        Request(LEFT, JointGoal(RIGHT), parameters={"deadline": 2, "iterate": 5}),
        progress=dawdle_after_the_first_result,
    )
    oracle.assert_safe(result)
    assert phases[-2:] == ["validate", "optimize"]


def test_a_map_that_raises_is_an_internal_error(planner):
    class Broken(komo.TaskMap):
        def evaluate(self, engine, q):
            return 1 / 0

    result = planner.plan(replace(AROUND, tasks=[komo.Task(Broken())]))
    assert result.status == Status.INTERNAL_ERROR and "ZeroDivisionError" in result.message


def test_nearly_the_same_request_gives_nearly_the_same_motion(planner):
    ends, ways = [], []
    for seed in range(12):
        random = np.random.default_rng(seed)
        goal = PoseGoal("tool", pose_at(planner, RIGHT + random.normal(0, 0.1, 7)))
        results = [planner.plan(Request(LEFT + noise, goal, scene=WALLED)) for noise in random.normal(0, 5e-5, (4, 7))]
        spread = np.ptp([dense(result.trajectory, count=50) for result in results], axis=0)
        ends.append(spread[-1].max())
        ways.append(spread.max())
    assert max(ends) < 0.01 and np.median(ways) < 2e-3, (ends, ways)


def test_a_lack_of_memory_is_named(planner):
    class Greedy(komo.TaskMap):
        def evaluate(self, engine, q):
            return np.ones((len(q), 2**50)), None

    result = planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=[komo.Task(Greedy())]))
    assert result.status == Status.INVALID_REQUEST and "more memory" in result.message


def test_a_motion_that_mostly_cruises_loses_about_a_tenth_to_its_ends(planner):
    bound = np.abs(RIGHT - LEFT).max() / (0.05 * planner.kinematics.limits.velocity[0])
    assert bound < komo.move_to(planner, LEFT, joints=RIGHT, velocity_scaling=0.05).trajectory.duration < 1.11 * bound


def test_a_report_that_was_not_read_keeps_no_world_alive_and_survives_pickling(planner):
    def worlds():
        gc.collect()
        return sum(type(each) in (CollisionWorld, ApproxData) for each in gc.get_objects())

    level = komo.Task(komo.maps.Position("tool"), mode="inequality", target=5.0, name="within")
    before = worlds()
    result = planner.plan(komo.Request(LEFT, komo.JointGoal(RIGHT), tasks=[level], scene=komo.Scene([WALL])))
    assert result.success and worlds() == before
    copy = pickle.loads(pickle.dumps(result.report))
    assert str(copy) == str(result.report) and {"within", "smoothness"} <= {task.name for task in copy.tasks}
