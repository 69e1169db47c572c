"""What each map measures, and its Jacobian."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Task, maps, special_cases
from komo_ros.motion.problem import jacobian_error
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.tasks.registry import BUILT_IN
from komo_ros.trajectory.spline import Spline, Start

from support import LEFT, RIGHT, pose_at
from support.linearized import Evaluated

SCENE = komo.Scene(
    [komo.Obstacle("ball", komo.Sphere(0.08), komo.Pose((0.36, -0.45, 0.33), (0.1, 0.2, 0.3, 0.9)))],
    [
        komo.Marker("lens", "hand", komo.Pose((0.05, 0, 0.02), (0, 1, 0, 2))),
        komo.Marker("top", "ball", komo.Pose((0, 0, 0.3))),
    ],
)
AGAINST = {"world": {}, "relative": {"relative_to": "elbow"}, "difference": {"minus": "elbow"}}
MAPS = {
    **{
        f"{kind.__name__}-{name}": kind("lens", **options)
        for kind in (maps.Position, maps.Orientation, maps.FramePose, maps.Axis)
        for name, options in AGAINST.items()
    },
    "AxisProduct-world": maps.AxisProduct("tool", other_axis=(1, 2, 3)),
    "AxisProduct-frames": maps.AxisProduct("tool", "elbow", axis=(1, 0, 0)),
    "Gaze-point": maps.Gaze("lens", point=(1, 0, 1)),
    "Gaze-frame": maps.Gaze("lens", "elbow"),
    "Line": maps.Line("tool", point=(0.1, 0, 0), direction=(1, 2, 3)),
    "Distance-obstacle": maps.Distance("hand", "ball"),
    "Distance-links": maps.Distance("hand", "upper_arm"),
    "Collisions-steps": maps.Collisions(margin=0.05, substeps=0),
    "Collisions-swept": maps.Collisions(margin=0.05, substeps=2),
    "JointState": maps.JointState(joints=["joint4", "joint2"]),
    "JointLimits": maps.JointLimits(margin=0.1),
    "CenterOfMass": maps.CenterOfMass(),
    "Manipulability": maps.Manipulability("tool"),
    "Manipulability-linear": maps.Manipulability("tool", linear_only=True),
    "Torque": maps.Torque(metric=np.eye(7) + 0.1),
    "EffortLimits": maps.EffortLimits(),
    "Time": maps.Time(),
}
PATH = LEFT + np.random.default_rng(0).normal(0, 0.05, (6, 7)).cumsum(axis=0)


@pytest.fixture
def world(planner):
    return planner.world(SCENE)


def value(task_map, engine, q):
    return task_map.evaluate(engine, np.atleast_2d(q))[0][0]


def test_every_map_is_checked_here_and_has_a_name_for_files():
    assert (
        {type(task_map) for task_map in MAPS.values()}
        == set(BUILT_IN.values())
        == {getattr(maps, n) for n in maps.__all__}
    )


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("name", MAPS)
def test_jacobians_equal_finite_differences(world, name, order):
    assert komo.check_jacobian(MAPS[name], world, PATH, order) < 1e-5


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("name", MAPS)
def test_jacobians_on_a_spline_with_a_moving_start_and_a_free_end_and_duration(world, name, order):
    guess = Spline(Start(LEFT, np.full(7, 0.1), np.full(7, -0.2)), PATH, 0.2)
    problem = SplineProblem([SplineTerms(world, [Task(MAPS[name], order=order)], guess)], free_end=True)
    assert len(Evaluated(problem).evaluate(problem.initial).values)
    assert jacobian_error(Evaluated(problem), problem.initial) < 1e-5


def test_the_checker_notices_a_wrong_jacobian_and_a_wrong_shape(world):
    class Careless(komo.TaskMap):
        def evaluate(self, engine, q):
            return q**2, q[:, :, None] * np.eye(7)

    class Flat(komo.TaskMap):
        def evaluate(self, engine, q):
            return q[:, 0], q

    assert komo.check_jacobian(Careless(), world, PATH) > 0.1
    with pytest.raises(komo.InvalidInput, match=r"Flat\.evaluate must return shapes"):
        komo.check_jacobian(Flat(), world, PATH)


@pytest.mark.parametrize("against", AGAINST)
def test_frame_maps_equal_products_of_transforms(world, against):
    T, T_elbow = world.transform("hand", LEFT) @ SCENE.markers[0].pose.matrix, world.transform("elbow", LEFT)
    T = np.linalg.inv(T_elbow) @ T if against == "relative" else T
    position, rotation, axis = T[:3, 3], T[:3, :3], T[:3, 2]
    if against == "difference":
        position, rotation, axis = position - T_elbow[:3, 3], rotation @ T_elbow[:3, :3].T, axis - T_elbow[:3, 2]
    pose = value(MAPS[f"FramePose-{against}"], world, LEFT)
    assert pose[:3] == pytest.approx(position) and Rotation.from_quat(pose[3:]).as_matrix() == pytest.approx(rotation)
    assert value(MAPS[f"Position-{against}"], world, LEFT) == pytest.approx(position)
    assert value(MAPS[f"Orientation-{against}"], world, LEFT) == pytest.approx(pose[3:])
    assert value(MAPS[f"Axis-{against}"], world, LEFT) == pytest.approx(axis)


def test_other_maps_measure_what_they_say(world):
    tool, T = world.frame("tool", LEFT), world.transform("tool", LEFT)
    jacobian = np.vstack([tool.linear[0], tool.angular[0]])
    assert value(maps.AxisProduct("tool"), world, LEFT) == pytest.approx([-1])
    assert value(maps.AxisProduct("tool", "hand", axis=(1, 0, 0)), world, LEFT) == pytest.approx([0])
    assert value(maps.Gaze("tool", point=T[:3] @ [0, 0, 2, 1]), world, LEFT) == pytest.approx([0, 0, 0])
    assert value(maps.Gaze("tool", point=T[:3] @ [0, 0, -2, 1]), world, LEFT) == pytest.approx([0, 0, -2])
    assert np.linalg.norm(value(maps.Line("tool", point=(0, 0, 0), direction=(0, 0, 1)), world, LEFT)) == pytest.approx(
        np.hypot(*T[:2, 3])
    )
    assert value(maps.Manipulability("tool"), world, LEFT) == pytest.approx(
        [np.linalg.det(jacobian @ jacobian.T) ** 0.5]
    )
    assert value(MAPS["JointState"], world, LEFT) == pytest.approx(LEFT[[3, 1]])
    assert value(maps.Position("top"), world, LEFT) == pytest.approx(
        SCENE.obstacles[0].pose.matrix[:3] @ [0, 0, 0.3, 1]
    )


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", ["Position-relative", "JointState", "CenterOfMass"])
def test_an_order_is_a_time_derivative(world, name, order):
    values = MAPS[name].evaluate(world, np.vstack([[LEFT] * order, PATH]))[0]
    problem = komo.MotionProblem(world, [Task(MAPS[name], order=order)], LEFT, 6, 3.0)
    assert problem.k_order.evaluate(problem.variables(PATH)).values == pytest.approx(
        np.diff(values, order, axis=0).ravel() / 0.5**order
    )


@pytest.mark.parametrize("metric", [np.arange(1.0, 8), np.eye(7) + 0.1])
def test_the_torque_cost_is_inverse_dynamics_under_the_metric(world, metric):
    before, now, after = np.vstack([LEFT, LEFT, PATH])[[range(6), range(1, 7), range(2, 8)]]
    torques = world.inverse_dynamics(now, (after - before) / 0.2, (after - 2 * now + before) / 0.01)[0]
    report = komo.MotionProblem(world, [Task(maps.Torque(metric=metric))], LEFT, 6, 0.6).report(PATH)
    assert report.tasks[0].step_costs == pytest.approx(
        np.einsum("si,ij,sj->s", torques, np.diag(metric) if metric.ndim == 1 else metric, torques)
    )


@pytest.mark.parametrize("axis", [*np.eye(3), np.ones(3) / 3**0.5])
def test_orientation_converges_from_a_half_turn(world, axis):
    wanted = Rotation.from_matrix(world.transform("tool", LEFT)[:3, :3]) * Rotation.from_rotvec(np.pi * axis)
    q = special_cases.inverse_kinematics(
        world, LEFT, [Task(maps.Orientation("tool"), mode="equality", target=wanted.as_quat())]
    ).path[0]
    assert world.transform("tool", q)[:3, :3] == pytest.approx(wanted.as_matrix(), abs=1e-4)


SHAPES = {"scalar": (), "dimension": (7,), "step": (6, 1), "flat step": (6,), "both": (6, 7)}


@pytest.mark.parametrize("target", SHAPES)
@pytest.mark.parametrize("precision", SHAPES)
def test_precision_and_target_take_every_shape(world, precision, target):
    given = [
        np.random.default_rng(seed).uniform(1, 2, SHAPES[name]).tolist()
        for seed, name in enumerate((precision, target))
    ]
    weights, goals = (np.reshape(table, (6, 1)) if np.shape(table) == (6,) else np.array(table) for table in given)
    report = komo.MotionProblem(world, [Task(maps.JointState(), precision=given[0], target=given[1])], LEFT, 6).report(
        PATH
    )
    assert report.tasks[0].step_costs == pytest.approx(np.square(weights * (PATH - goals)).sum(axis=1))


def test_steps_outside_the_window_or_of_zero_precision_add_no_rows(world):
    problem = komo.MotionProblem(
        world, [Task(maps.Position("tool"), window=(0.5, 1), precision=[1, 1, 1, 0, 1, 1])], LEFT, 6
    )
    assert len(problem.k_order.evaluate(problem.variables()).values) == 9
    assert np.flatnonzero(problem.report(PATH).tasks[0].step_costs).tolist() == [2, 4, 5]


@pytest.mark.parametrize(
    ("mode", "wish", "end"), [("cost", 2, 1.5), ("equality", 0, 1), ("inequality", 2, 1), ("inequality", 0, 0)]
)
def test_modes(world, mode, wish, end):
    pull = Task(maps.JointState(), target=wish)
    assert komo.MotionProblem(world, [pull, replace(pull, mode=mode, target=1)], LEFT, 1).solve().path == pytest.approx(
        end, abs=1e-5
    )


def test_the_report_ranks_violations_then_costs(world):
    state = maps.JointState()
    tasks = [
        Task(state, name="cheap"),
        Task(state, precision=9, name="dear"),
        Task(state, mode="equality", precision=5, name="missed"),
    ]
    report = komo.MotionProblem(world, tasks, LEFT, 6).report(PATH)
    assert [line.split()[0] for line in str(report).splitlines()] == ["task", "missed", "dear", "cheap"]
    assert report.violation == pytest.approx(np.abs(PATH).max()) and report.cost == pytest.approx(
        82 * np.square(PATH).sum()
    )


def test_markers_serve_as_tool_and_target(planner):
    scene = replace(SCENE, obstacles=[replace(SCENE.obstacles[0], pose=komo.Pose((0.4, -0.3, 0.2)))])
    result = komo.move_to(planner, RIGHT, "lens", "top", 0, scene=scene)
    assert pose_at(planner, result.trajectory.positions[-1], "hand").matrix[:3] @ [0.05, 0, 0.02, 1] == pytest.approx(
        [0.4, -0.3, 0.5], abs=5e-4
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Task(maps.Position("toll")), "did you mean 'tool'"),
        (lambda: Task(maps.Position("tool"), target=[1, 2]), "does not fit 6 steps of 3"),
        (lambda: Task(maps.Position("tool"), target=[1, 2, np.nan]), "finite"),
        (lambda: Task(maps.Position("tool"), mode="equal"), "did you mean 'equality'"),
        (lambda: Task(maps.Position("tool"), window=(1, 0)), "must rise"),
        (lambda: Task(maps.Orientation("tool"), target=[0, 0, 0, 0]), "must not be zero"),
        (lambda: Task(maps.Torque(metric=[1, 2])), "7 planned joints"),
        (lambda: Task(maps.Torque(metric=[-1] * 7)), "positive"),
        (lambda: Task(maps.Collisions()), "needs an engine with distances"),
    ],
)
def test_a_bad_task_is_named(planner, make, words):
    with pytest.raises(komo.InvalidInput, match=words):
        komo.MotionProblem(planner.kinematics, [make()], LEFT, 6).solve()
