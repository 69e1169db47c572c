"""MoveIt's goals and path constraints, judged here by MoveIt's definitions. No test here needs moveit_msgs."""

import sys

import numpy as np
import pytest
from geometry_msgs.msg import Transform, Vector3
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import MultiDOFJointState

import komo_ros as komo
from komo_ros import Status
from komo_ros.description.limits import CartesianLimits
from komo_ros.ros.moveit.records import (
    Code,
    Constraints,
    JointConstraint,
    PlanQuery,
    PositionConstraint,
    Shapes,
    Speeds,
    State,
    answer,
)
from komo_ros.ros.moveit.request import plan
from komo_ros.ros.moveit.startup import require_messages
from komo_ros.supervisor.request import ActiveRequest

from support import LEFT, RIGHT, dense
from support.moveit import Bench, at, joints, point, pose, solid, state, thing, turn

WALL = thing("wall", (0.55, 0, 0.225), solid("BOX", 0.3, 0.04, 0.45))


@pytest.fixture
def bench(planner):
    return Bench(planner)


def way(bench, result):
    assert result.success, result.message
    return bench.planner.kinematics.frame("tool", dense(result.trajectory))


def refusal(work):
    try:
        code, result = answer(work())
    except komo.KomoError as error:
        code, result = answer(error)
    assert result.trajectory is None
    return code, result.message


def test_a_joint_goal_is_met_exactly_and_joints_that_it_leaves_out_stay(bench):
    assert np.array_equal(bench.plan(joints(RIGHT, 0.0)).trajectory.positions[[0, -1]], [LEFT, RIGHT])
    some = bench.plan(joints([0.3], names=["joint1"]), start=state(RIGHT)).trajectory
    assert np.array_equal(some.positions[[0, -1]], [RIGHT, [0.3, *RIGHT[1:]]])


def test_a_joint_goal_past_a_limit_ends_on_it_only_if_its_tolerance_reaches_there(bench):
    upper = bench.planner.kinematics.limits.upper[0]
    assert (
        bench.plan(Constraints([JointConstraint("joint1", upper + 0.1, 0.2, 0.0)])).trajectory.positions[-1, 0] == upper
    )
    assert (
        refusal(lambda: bench.plan(Constraints([JointConstraint("joint1", upper + 0.1, 0.0, 0.2)])))[0]
        == Code.GOAL_STATE_INVALID
    )


def test_a_pose_goal_with_an_offset_in_the_frame_of_an_object(bench):
    T, offset = bench.tool(RIGHT), (0.02, 0.0, 0.05)
    bench.apply(thing("cup", (0.0, -0.9, 0.9), subframe_names=["rim"], subframe_poses=[pose((0, 0, 0.1))]))
    wanted = (T @ [*offset, 1])[:3]
    goal = Constraints(
        positions=[point(wanted - (0.0, -0.9, 1.0), frame="cup/rim", offset=offset)], orientations=[turn(T)]
    )
    reached = bench.tool(bench.plan(goal).trajectory.positions[-1])
    assert np.linalg.norm((reached @ [*offset, 1])[:3] - wanted) <= 1e-4
    assert np.abs(Rotation.from_matrix(T[:3, :3].T @ reached[:3, :3]).as_euler("XYZ")).max() <= 1e-3


@pytest.mark.parametrize("kind", ["joints", "poses"])
def test_goals_are_alternatives(bench, kind):
    near = LEFT + 0.7 * np.eye(7)[0]
    bench.apply(thing("ball", bench.tool(near)[:3, 3], solid("SPHERE", 0.08)))
    goals = [joints(q) if kind == "joints" else at(bench.tool(q)) for q in (near, RIGHT)]
    beyond = Constraints([JointConstraint("joint1", 50.0, 0.0, 0.0)])
    assert way(bench, bench.plan(beyond, *goals)).position[-1] == pytest.approx(bench.tool(RIGHT)[:3, 3], abs=1e-4)
    assert refusal(lambda: bench.plan(goals[0], seconds=1.0))[0] == Code.GOAL_IN_COLLISION


def test_a_region_whose_middle_is_taken_is_met_elsewhere(bench):
    middle = bench.tool(RIGHT)[:3, 3]
    bench.apply(thing("ball", middle, solid("SPHERE", 0.06)))
    end = way(bench, bench.plan(Constraints(positions=[point(middle, solid("BOX", 0.5, 0.02, 0.02))]))).position[-1]
    assert (np.abs(end - middle) <= (0.25, 0.01, 0.01)).all() and abs(end[0] - middle[0]) > 0.05


def test_a_goal_of_only_an_orientation_and_one_with_a_joint_too(bench):
    T = bench.tool(RIGHT + 0.3)
    end = way(bench, bench.plan(Constraints(orientations=[turn(T, (0.01,) * 3, 1)]))).rotation[-1]
    assert np.abs(Rotation.from_matrix(end @ T[:3, :3].T).as_rotvec()).max() <= 0.01
    both = bench.plan(at(bench.tool(RIGHT))._replace(joints=[JointConstraint("joint3", 0.5, 0.01, 0.01)]))
    assert way(bench, both).position[-1] == pytest.approx(bench.tool(RIGHT)[:3, 3], abs=1e-4)
    assert abs(both.trajectory.positions[-1, 2] - 0.5) <= 0.01


@pytest.mark.parametrize("parameterization", [0, 1])
def test_an_orientation_is_kept_along_the_path(bench, parameterization):
    T, tolerances = bench.tool(LEFT), (0.02, 0.02, 3.2)
    bench.apply(WALL)

    def tilt(**fields):
        turns = Rotation.from_matrix(T[:3, :3].T @ way(bench, bench.plan(joints(RIGHT), **fields)).rotation)
        return np.abs((turns.as_rotvec() @ T[:3, :3].T if parameterization else turns.as_euler("XYZ"))[:, :2]).max()

    assert tilt() > 0.02 >= tilt(path=Constraints(orientations=[turn(T, tolerances, parameterization)]))


def test_a_position_and_a_joint_are_kept_along_the_path(bench):
    ends = np.array([bench.tool(q)[:3, 3] for q in (LEFT, RIGHT)])
    slab = Constraints(positions=[point(ends.mean(axis=0), solid("BOX", 0.1, 2, 0.1))])
    free, kept = (way(bench, bench.plan(joints(RIGHT), path=path)).position for path in (Constraints(), slab))
    assert np.abs(free - ends[0])[:, 0].max() > 0.05 >= np.abs(kept - ends[0])[:, [0, 2]].max()
    bench.apply(WALL)
    band = Constraints([JointConstraint("joint2", LEFT[1], 0.01, 0.2)])
    free, kept = (
        dense(bench.plan(joints(RIGHT), path=path).trajectory)[:, 1] - LEFT[1] for path in (Constraints(), band)
    )
    assert free.min() < -0.01 <= kept.min() and kept.max() <= 0.2


def test_scalings_and_the_speed_of_a_link(bench):
    limits = bench.planner.kinematics.limits
    slow = bench.plan(joints(RIGHT), speeds=Speeds(0.2, 0.1)).trajectory
    assert (np.abs(dense(slow, 1)) / limits.velocity).max() <= 0.2001
    assert (np.abs(dense(slow, 2)) / limits.acceleration).max() <= 0.1001
    assert bench.plan(joints(RIGHT), speeds=Speeds(7.0, -1.0), seconds=3.0).parameters.deadline <= 3.0
    for planner_id in ("", "PTP", "LIN"):
        result = bench.plan(joints(RIGHT), speeds=Speeds(link="tool", speed=0.2), planner_id=planner_id)
        speeds = np.linalg.norm(way(bench, result).linear @ dense(result.trajectory, 1)[:, :, None], axis=1)
        assert 0.15 < speeds.max() <= 0.2


@pytest.mark.parametrize("limited", range(3))
def test_lin_keeps_the_scaled_cartesian_limits(bench, limited):
    bench.context.cartesian_limits = CartesianLimits(*np.where(np.arange(3) == limited, 0.2, np.inf))
    result = bench.plan(joints(RIGHT), speeds=Speeds(0.5, 0.5), planner_id="LIN")
    states, rates = way(bench, result), dense(result.trajectory, 1)[:, :, None]
    speed, spin = (np.linalg.norm(part @ rates, axis=1)[:, 0] for part in (states.linear, states.angular))
    push = np.abs(np.diff(speed)) * 2000 / result.trajectory.duration
    assert 0.09 < (speed, push, spin)[limited].max() <= 0.1


def test_ptp_and_lin_are_straight_and_go_round_nothing(bench):
    for goal in (joints(RIGHT + 0.1), at(bench.tool(RIGHT))):
        states = dense(bench.plan(goal, planner_id="PTP").trajectory)
        assert np.linalg.svd(states - LEFT, compute_uv=False)[1] < 1e-6
        points = way(bench, bench.plan(goal, planner_id="LIN")).position
        line = (points[-1] - points[0]) / np.linalg.norm(points[-1] - points[0])
        assert np.linalg.norm(np.cross(points - points[0], line), axis=1).max() <= 5e-4
    bench.apply(thing("wall", (0.5, 0, 0.225), solid("BOX", 0.6, 0.04, 0.45)))
    for planner_id in ("PTP", "LIN"):
        code, message = refusal(lambda: bench.plan(joints(RIGHT), planner_id=planner_id))  # noqa: B023
        assert code == Code.PLANNING_FAILED and "'wall'" in message
    assert bench.plan(joints(RIGHT), planner_id="RRTConnectkConfigDefault").success


def test_a_mimic_joint_a_continuous_one_and_the_workspace_of_a_base():
    limit = '<limit lower="-1" upper="1" velocity="1" effort="1"/>'
    robot = komo.load_robot(
        f"""<robot name="r"><link name="a"/><link name="b"/><link name="c"/><link name="d"/><link name="e"/>
        <joint name="base" type="planar"><parent link="a"/><child link="b"/><axis xyz="0 0 1"/></joint>
        <joint name="spin" type="continuous"><parent link="b"/><child link="c"/></joint>
        <joint name="lead" type="prismatic"><parent link="c"/><child link="d"/>{limit}</joint>
        <joint name="twin" type="prismatic"><parent link="c"/><child link="e"/>{limit}
        <mimic joint="lead" multiplier="-2" offset="0.1"/></joint></robot>"""
    )
    bench = Bench(komo.Planner(robot, parameters={"deadline": 120}), "<robot/>")
    bench.measured = dict.fromkeys(bench.measured, 0.0)
    motion = bench.plan(joints([0.5, 6.0], names=["twin", "spin"])).trajectory
    end = dict(zip(motion.joint_names, motion.positions[-1], strict=True))
    assert (end["lead"], end["spin"]) == pytest.approx((-0.2, 6.0 - 2 * np.pi))
    assert "exclude each other" in refusal(lambda: bench.plan(joints([0.5, 0.5], names=["twin", "lead"])))[1]
    far, box = joints([2.0], names=["base/x"]), ((-1, -1, -1), (1, 1, 1))
    assert (
        bench.plan(far).success
        and refusal(lambda: bench.plan(far, workspace=box))[0] == Code.GOAL_VIOLATES_PATH_CONSTRAINTS
    )


MOVED_BASE = MultiDOFJointState(joint_names=["virtual"], transforms=[Transform(translation=Vector3(x=1.0))])
CONE = PositionConstraint("tool", "", [Shapes([solid("CONE", 1, 1)], [pose()])])


@pytest.mark.parametrize(
    ("goal", "fields", "code", "words"),
    [
        (Constraints(), {}, Code.INVALID_GOAL_CONSTRAINTS, "no goal"),
        (joints(RIGHT)._replace(visibility=1), {}, Code.INVALID_GOAL_CONSTRAINTS, "visibility"),
        (joints(RIGHT), {"path": Constraints(visibility=1)}, Code.INVALID_GOAL_CONSTRAINTS, "visibility"),
        (joints(RIGHT), {"has_trajectory_constraints": True}, Code.FAILURE, "trajectory_constraints"),
        (joints(RIGHT), {"planner_id": "CIRC"}, Code.INVALID_MOTION_PLAN, "CIRC"),
        (joints(RIGHT), {"group": "leg"}, Code.INVALID_GROUP_NAME, "'leg'"),
        (joints(RIGHT), {"start": State(bases=MOVED_BASE)}, Code.INVALID_ROBOT_STATE, "multi_dof_joint_state"),
        (joints(RIGHT), {"start": state(LEFT + 9)}, Code.START_STATE_INVALID, "outside its limits"),
        (joints(RIGHT), {"path": joints(RIGHT)}, Code.START_STATE_VIOLATES_PATH_CONSTRAINTS, "joint1"),
        (joints(RIGHT), {"path": joints(LEFT)}, Code.GOAL_VIOLATES_PATH_CONSTRAINTS, "joint1"),
        (joints(RIGHT), {"speeds": Speeds(float("nan"))}, Code.FAILURE, "numbers"),
        (joints(RIGHT, -1.0), {}, Code.INVALID_GOAL_CONSTRAINTS, "tolerance"),
        (joints([0.02], names=["gripper"]), {}, Code.INVALID_GOAL_CONSTRAINTS, "not in the planned group"),
        (joints([0.0], names=["elbow"]), {}, Code.INVALID_GOAL_CONSTRAINTS, "'elbow'"),
        (Constraints(positions=[CONE]), {}, Code.INVALID_GOAL_CONSTRAINTS, "cone"),
        (Constraints(positions=[point((0, 0, 1), link="toe")]), {}, Code.INVALID_LINK_NAME, "'toe'"),
        (Constraints(positions=[point((0, 0, 1), frame="moon")]), {}, Code.FRAME_TRANSFORM_FAILURE, "'moon'"),
        (Constraints(positions=[point((0, 0, 9))]), {"seconds": 1.0}, Code.NO_IK_SOLUTION, "no nearer"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(bench, goal, fields, code, words):
    found, message = refusal(lambda: bench.plan(goal, **fields))
    assert found == code and words in message, message


def test_every_status_has_a_code_and_only_success_is_one():
    codes = {status: answer(komo.Result(status=status, message="")).code for status in Status}
    assert [status for status, code in codes.items() if code == Code.SUCCESS] == [Status.SUCCESS]


def test_the_parent_of_a_virtual_joint_is_the_root_where_tf_does_not_know_it(planner):
    bench = Bench(planner, '<robot><virtual_joint name="v" type="fixed" parent_frame="map" child_link="base"/></robot>')
    position = bench.tool(RIGHT)[:3, 3]
    end = way(bench, bench.plan(Constraints(positions=[point(position, frame="map")]))).position[-1]
    assert end == pytest.approx(position, abs=1e-4)


def test_asking_for_the_interface_without_its_messages_is_a_clear_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "moveit_msgs.action", None)
    with pytest.raises(komo.InvalidInput, match="moveit_interface needs the package moveit_msgs"):
        require_messages()


@pytest.mark.parametrize("planner_id", ["", "PTP", "LIN"])
def test_a_goal_to_execute_that_is_met_already_moves_nothing(bench, planner_id):
    def travel(offset, executes):
        query = PlanQuery("", [joints(LEFT + offset * np.eye(7)[0], 0.1)], planner_id=planner_id)
        return np.ptp(
            plan(bench.here(), query, ActiveRequest(), executes=executes).result.trajectory.positions, 0
        ).max()

    assert travel(0.09, executes=True) == 0 and travel(0.09, executes=False) > 0.01 < travel(0.11, executes=True)
