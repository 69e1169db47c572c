"""Held masses and effort limits, against Pinocchio."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros import JointGoal, PoseGoal, Request, Scene, Status
from komo_ros.description.shapes import mass_distribution
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.kinematics.kinematics import dynamics_of
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.optim.problem import expanded
from komo_ros.planning.trajopt.efforts import EffortTerms
from komo_ros.timing.limits import timing_limits
from komo_ros.timing.rescale import rescale
from komo_ros.timing.retime import retime
from komo_ros.trajectory.spline import Spline, Start

from support import LEFT, RIGHT, WALL, pose_at, urdf
from support.loads import Torques, crate
from support.oracle import Oracle

UP, OUT = np.zeros(7), np.array([0, 1.55, 0, 0.05, 0, 0.05, 0])
PATIENT = {"deadline": 120}


def loaded(start, goal, mass, *obstacles, **parameters):
    goal = goal if isinstance(goal, PoseGoal) else JointGoal(goal)
    return Request(start, goal, scene=Scene([crate(mass), *obstacles]), parameters=parameters)


def inertial(mass, x=0.0):
    tensor = '<inertia ixx="0.001" ixy="0" ixz="0" iyy="0.001" iyz="0" izz="0.001"/>'
    return f'<inertial><origin xyz="{x} 0 0"/><mass value="{mass}"/>{tensor}</inertial>'


# Two links of half a metre in a vertical plane, level at zero, whose joints each have 50 N m.
PLANAR = urdf.robot(
    urdf.link("base"),
    urdf.link("upper", inertial(0.5, 0.25)),
    urdf.link("lower", inertial(0.5, 0.25)),
    urdf.link("tool", urdf.collision('<sphere radius="0.01"/>')),
    urdf.joint("shoulder", "base", "upper", axis=(0, 1, 0), span=(-1.8, 1.8)),
    urdf.joint("elbow", "upper", "lower", xyz=(0.5, 0, 0), axis=(0, 1, 0)),
    urdf.joint("mount", "lower", "tool", "fixed", (0.5, 0, 0)),
)


@pytest.mark.parametrize("seed", range(8))
def test_torques_with_loads_and_any_gravity_equal_pinocchios(seed):
    random = np.random.default_rng(seed)
    text = urdf.random_robot(random)
    planner = komo.Planner(komo.load_robot(text, gravity_direction=3 * random.normal(size=3)))
    loads = [
        replace(
            crate(1 + k, link.name, center), name=f"crate{k}", pose=komo.Pose(*np.split(random.normal(size=7), [3]))
        )
        for k, (link, center) in enumerate(zip(planner.robot.links[-2:], (None, (0.1, -0.2, 0.05)), strict=True))
    ]
    lying = replace(loads[0], name="lying", link=None)
    world, state = planner.world(Scene([*loads, lying])), random.normal(size=(3, len(planner.joint_names)))
    expected = Torques(planner, loads, text).at(*state)
    assert dynamics_of(world).torques(*state[:, None])[0] == pytest.approx(expected, abs=1e-9)
    assert pickle.loads(pickle.dumps(world)).inverse_dynamics(*state)[0][0] == pytest.approx(expected, abs=1e-9)
    assert planner.kinematics.inverse_dynamics(*state)[0][0] == pytest.approx(Torques(planner, [], text).at(*state))


@pytest.mark.parametrize(
    ("shape", "solid"),
    [
        (komo.Sphere(0.2), trimesh.creation.icosphere(4, 0.2)),
        (komo.Cylinder(0.5, 0.1), trimesh.creation.cylinder(0.1, 0.5, sections=200)),
        (komo.Capsule(0.3, 0.1), trimesh.creation.capsule(0.3, 0.1, [100, 100])),
        (None, trimesh.creation.cone(0.2, 0.5).apply_transform(komo.Pose((1, 2, 3), (1, 2, 3, 4)).matrix)),
    ],
)
def test_a_mass_is_spread_evenly_through_its_shape(shape, solid):
    center, tensor = mass_distribution(shape or komo.Mesh(solid.vertices, solid.faces))
    assert center == pytest.approx(solid.center_mass, abs=1e-9)
    assert tensor == pytest.approx(solid.moment_inertia / solid.volume, abs=5e-5)


def test_an_open_mesh_weighs_as_its_bounding_box():
    box = trimesh.creation.box((0.1, 0.2, 0.3)).apply_translation((1, 0, 0))
    center, tensor = mass_distribution(komo.Mesh(box.vertices, box.faces[:-2]))
    assert center == pytest.approx([1, 0, 0]) and tensor == pytest.approx(box.moment_inertia / box.volume)


@pytest.mark.parametrize("down", [(0, 0, -1), (0, 1, 0), (0, 0, 1)])
def test_random_loaded_reaches_keep_the_effort_limits_that_they_break_unchecked(down):
    files = (DEMO_ROBOT[key] for key in ("urdf", "srdf", "joint_limits"))
    planner = komo.Planner(komo.load_robot(*files, gravity_direction=down), "arm", PATIENT)
    torques, oracle, random, broken = Torques(planner, [crate(4.0)]), Oracle(planner), np.random.default_rng(1), 0
    states = (random.uniform(*planner.kinematics.limits[:2]) for _ in range(1000))
    scene, scaling = Scene([crate(4.0)]), {"effort_scaling": 0.8}
    states = (q for q in states if planner.check_state(q, scene, parameters={"effort_scaling": 0.76}).success)
    for _ in range(6):
        request = loaded(next(states), next(states), 4.0, **scaling)
        oracle.assert_safe(result := planner.plan(request), scene, 40)
        shares = torques.shares(result.trajectory)
        assert shares.max() <= 0.8 and torques.shares(result.trajectory, 1, 100).max() <= 0.8
        assert list(result.effort_shares.values()) == pytest.approx(shares, abs=0.01)
        unchecked = planner.plan(replace(request, parameters={"check_efforts": "never"}))
        assert not unchecked.effort_shares
        if torques.shares(unchecked.trajectory).max() > 0.801:
            assert (
                "effort limit under effort_scaling"
                in planner.validate(unchecked.trajectory, scene, parameters=scaling).message
            )
            broken += 1
    assert broken


def test_the_effort_limits_bind_without_a_load_only_when_asked(planner):
    torques, weak = Torques(planner, []), {"effort_scaling": 0.26}
    free, bound = (
        planner.plan(loaded(LEFT, RIGHT, 0.0, WALL, **weak, check_efforts=when)) for when in ("auto", "always")
    )
    assert torques.shares(free.trajectory).max() > 0.26 >= torques.shares(bound.trajectory).max()


def test_a_state_that_cannot_be_held_is_refused_with_its_joint_and_torque(planner):
    needed = np.abs(Torques(planner, [crate(9.0)]).at(OUT))
    joint = (needed / planner.kinematics.limits.effort).argmax()
    for request, status in ((loaded(OUT, UP, 9.0), "START"), (loaded(UP, OUT, 9.0), "GOAL")):
        result = planner.plan(request)
        assert result.status.name == f"{status}_OUT_OF_LIMITS"
        assert f"'{planner.joint_names[joint]}' needs {needed[joint]:.4g} N m to hold" in result.message
    result = planner.plan(loaded(UP, PoseGoal("tool", pose_at(planner, OUT)), 9.0))
    assert result.status == Status.GOAL_OUT_OF_LIMITS and "N m to hold" in result.message
    assert planner.plan(loaded(UP, OUT, 9.0, check_efforts="never")).success


def test_a_pose_goal_takes_a_state_that_holds_the_load():
    planner = komo.Planner(komo.load_robot(PLANAR), None, PATIENT)
    torques, start = Torques(planner, [crate(9.4)], PLANAR), [-1.75, 0.9]
    near, far = (pose_at(planner, q) for q in ([-1.0, 0.9], [-1.5, -0.8]))
    goal = PoseGoal("tool", any_of=[near, far], align_axes=0)
    quickest = planner.plan(loaded(start, goal, 9.4, check_efforts="never")).trajectory.positions[-1]
    result = planner.plan(loaded(start, goal, 9.4))
    assert np.abs(torques.at(quickest)).max() > 50 and torques.shares(result.trajectory).max() <= 1
    assert planner.inverse_kinematics(loaded(start, goal, 9.4)).chosen == 1


def test_the_path_goes_round_states_that_cannot_be_held():
    planner = komo.Planner(komo.load_robot(PLANAR), None, PATIENT)
    torques, request = Torques(planner, [crate(6.5)], PLANAR), loaded([-1.5, 0.0], [1.5, 0.0], 6.5)
    straight = planner.plan(replace(request, parameters={"check_efforts": "never"})).trajectory
    assert torques.shares(straight, 1).max() > 1.3
    result = planner.plan(request)
    assert result.success, result.message
    assert torques.shares(result.trajectory).max() <= 1 and torques.shares(result.trajectory, 1).max() <= 1
    stiff = planner.plan(replace(request, joint_ranges={"elbow": [-0.1, 0.1]}, parameters={"deadline": 1}))
    assert stiff.status == Status.NO_SOLUTION


def test_a_swing_through_a_state_that_cannot_be_held_is_invalid():
    """Falling freely takes no torque, but the arm could not be stopped there."""
    planner, zero = komo.Planner(komo.load_robot(PLANAR.replace('velocity="1.5"', 'velocity="99"'))), np.zeros((2, 2))
    slow = komo.Trajectory(planner.joint_names, [0, 20], [[-1.5, 0], [1.5, 0]], zero, zero)
    assert planner.validate(slow, Scene([crate(4.0)])).success
    result = planner.validate(slow, Scene([crate(6.5)]))
    assert "'shoulder' needs" in result.message and "to hold the robot still" in result.message
    assert abs(result.state["shoulder"]) < 0.2


def test_a_peak_between_the_points_is_found(planner):
    zero, scene = np.zeros((2, 7)), Scene([crate(3.0)])
    motion = komo.Trajectory(planner.joint_names, [0, 1.9], [UP, LEFT], zero, zero)
    peak = max(Torques(planner, [crate(3.0)]).shares(motion, orders, 2000).max() for orders in (1, 3))
    assert not planner.validate(motion, scene, parameters={"effort_scaling": 0.9999 * peak}).success
    assert planner.validate(motion, scene, parameters={"effort_scaling": 1.005 * peak}).success


@pytest.mark.parametrize("more", [{"duration": 3.0}, {"steps": 50}, {"max_points": 20}, {}])
def test_other_timings_keep_the_efforts_and_say_which_limit_sets_the_pace(planner, more):
    torques, parameters = Torques(planner, [crate(4.0)]), {"effort_scaling": 0.55, **more}
    request = loaded(UP, LEFT, 4.0, **parameters)
    result = planner.plan(request if more else replace(request, start_velocity=[0, 0.3, 0, 0, 0, 0, 0]))
    assert result.success, result.message
    assert torques.shares(result.trajectory).max() <= 0.55
    assert "peak efforts: 'joint1'" in str(result.report)


def test_the_result_names_the_limit_that_sets_the_pace(planner):
    assert planner.plan(loaded(LEFT, RIGHT, 0.0, velocity_scaling=0.2)).limited_by == ("velocity", "joint1")
    assert planner.plan(loaded(LEFT, RIGHT, 0.0, acceleration_scaling=0.1)).limited_by == ("acceleration", "joint1")
    assert planner.plan(loaded(LEFT, RIGHT, 0.0, duration=30)).limited_by is None
    weak = komo.Planner(komo.load_robot(urdf.pendulum().replace('effort="50"', 'effort="0.5"')))
    weight = replace(crate(4.0, "arm"), pose=komo.Pose((0.7, 0, 0)))
    result = weak.plan(Request([0.0], JointGoal([2.0]), scene=Scene([weight])))
    assert result.limited_by == ("effort", "swing") and 0.98 < result.effort_shares["swing"] <= 1
    quickest = 2 * np.sqrt(2.0 * 4.0 * 0.7**2 / 0.5)  # full torque one way, and then the other
    assert quickest < result.trajectory.duration < 1.15 * quickest
    assert "the URDF gives no link a mass" in result.warnings[-1]


def test_a_robot_without_effort_limits_warns_of_a_load_and_refuses_always():
    planner = komo.Planner(komo.load_robot(PLANAR.replace('effort="50"', 'effort="0"')))
    result = planner.plan(loaded([0, 0], [1, 0], 1.0))
    assert result.success and "no effort limit for 'shoulder', 'elbow'" in result.warnings[-1]
    assert planner.plan(loaded([0, 0], [1, 0], 1.0, check_efforts="always")).status == Status.INVALID_REQUEST


def test_a_given_path_is_slow_only_where_the_efforts_ask_for_it():
    planner, load = komo.Planner(komo.load_robot(PLANAR)), crate(4.5)
    limits = timing_limits(world := planner.world(Scene([load])), world.limits, planner.parameters)
    line = np.array([[-1.7, 0], [0, 0]])  # it ends level, where holding the load takes 98 % of the shoulder's torque
    optimal, even = retime(line, limits), rescale(retime(line, limits._replace(dynamics=None)), limits)
    for trajectory in (optimal, even):
        assert 0.985 < Torques(planner, [load], PLANAR).shares(trajectory).max() <= 1
    assert optimal.duration < 0.8 * even.duration


def test_the_optimizers_effort_rows_have_the_right_jacobian(planner):
    dynamics, start = dynamics_of(planner.world(Scene([crate(4.0)])), 0.1), Start(LEFT, *np.zeros((2, 7)))
    controls = LEFT + np.random.default_rng(0).normal(0, 0.1, (6, 7))
    terms = SplineTerms(planner.kinematics, [], Spline(start, controls, 0.2), [EffortTerms(dynamics, controls[:2], 1)])
    problem = SplineProblem([terms], free_end=True)
    way, linear = np.random.default_rng(1).normal(size=len(problem.initial)), problem.at(problem.initial).linear
    before, after = (problem.at(problem.initial + h * way).linear.rows["value"] for h in (-1e-6, 1e-6))
    assert len(before) > 20 and expanded(linear).dot(way) == pytest.approx((after - before) / 2e-6, abs=1e-2)


@pytest.mark.parametrize("bad", [{"mass": -1}, {"mass": np.nan}, {"mass": "2"}, {"center_of_mass": (0, 0)}])
def test_a_bad_mass_is_refused(bad):
    with pytest.raises(komo.InvalidInput, match="mass of 'crate'"):
        replace(crate(1.0), **bad)
