"""Cartesian paths, single states and stored trajectories in MoveIt's terms. No test here needs moveit_msgs."""

import numpy as np
import pytest
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

import komo_ros as komo
from komo_ros.description.model import Controller
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit import capabilities
from komo_ros.ros.moveit.records import (
    Code,
    Constraints,
    ExecuteRequest,
    IkQuery,
    JointConstraint,
    MoveItError,
    PathQuery,
    State,
)
from komo_ros.ros.moveit.request import cartesian_path, request_scene
from komo_ros.supervisor.request import ActiveRequest

from support import LEFT, RIGHT, dense
from support.moveit import JOINTS, Bench, joints, point, pose, solid, state, thing


@pytest.fixture
def bench(planner):
    return Bench(planner)


def shifted(bench, *shifts):
    start = komo.Pose.from_matrix(bench.tool(LEFT))
    return [pose(np.add(start.position, shift), start.orientation) for shift in shifts]


def follow(bench, waypoints, frame="", max_step=0.005, **fields):
    """Return the fraction, the result, and the tool's shift at each point."""
    fraction, result = cartesian_path(
        bench.here(), PathQuery("", "", frame, waypoints, max_step, **fields), ActiveRequest()
    )
    assert result.success, result.message
    assert bench.planner.validate(result.trajectory, bench.scene).success
    return (
        fraction,
        result,
        bench.planner.kinematics.frame("tool", result.trajectory.positions).position - bench.tool(LEFT)[:3, 3],
    )


def test_a_whole_path_has_points_no_further_apart_than_max_step(bench):
    fraction, _, shifts = follow(bench, shifted(bench, (0, 0, 0.1), (0.1, 0, 0.1)))
    assert fraction == 1 and shifts[-1] == pytest.approx((0.1, 0, 0.1), abs=5e-4)
    assert np.linalg.norm(np.diff(shifts, axis=0), axis=1).max() <= 0.005
    assert np.minimum(np.abs(shifts[:, 0]), np.abs(shifts[:, 2] - 0.1)).max() <= 5e-4


def test_waypoints_in_the_frame_of_the_link_each_start_from_the_last(bench):
    assert follow(bench, [pose((0, 0, -0.04))] * 2, "tool")[2][-1] == pytest.approx((0, 0, 0.08), abs=1e-3)


def test_a_blocked_path_gives_the_valid_part_counted_in_waypoints(bench):
    bench.apply(thing("floor", bench.tool(LEFT)[:3, 3] - (0, 0, 0.2), solid("BOX", 0.2, 0.2, 0.1)))
    waypoints = shifted(bench, (0, 0, -0.01), (0, 0, -0.21))
    fraction, result, shifts = follow(bench, waypoints)
    assert 0.5 < fraction < 1 and "'floor'" in result.message
    assert shifts[-1, 2] == pytest.approx(-0.01 - 0.2 * (2 * fraction - 1), abs=5e-4)
    assert follow(bench, shifted(bench, shifts[-1] - (0, 0, 0.011)))[0] < 1  # it went nearly as far as it could
    assert follow(bench, waypoints, avoid_collisions=False)[0] == fraction


def test_reach_a_path_constraint_and_a_jump_each_end_a_path(bench):
    fraction, _, shifts = follow(bench, out := shifted(bench, (0, -1.0, 0)))
    assert 0.05 < fraction < 0.6 and shifts[-1] == pytest.approx((0, -fraction, 0), abs=5e-4)
    assert 0.02 < follow(bench, out, jumps=(0, 0, 0.04))[0] < fraction - 0.005
    box = Constraints(positions=[point(bench.tool(LEFT)[:3, 3], solid("BOX", 1, 1, 0.1))])
    assert 0.035 < follow(bench, shifted(bench, (0, 0, 0.2)), path=box)[2][-1, 2] <= 0.05


def test_a_path_that_cannot_begin_stands_still_and_a_bad_one_is_refused(bench):
    fraction, _, shifts = follow(bench, shifted(bench, (0, 0, 0.2)), jumps=(0, 0, 1e-6))
    assert fraction == 0 and not shifts.any()
    assert follow(bench, shifted(bench, (0, 0, 0)))[0] == 1
    with pytest.raises(komo.InvalidInput, match="max_step"):
        follow(bench, [pose()], max_step=0.0)


def ik(bench, *poses, links=(), seed=LEFT, **fields):
    stamped = [to_messages.stamped(komo.Pose.from_matrix(T), "") for T in poses]
    found = capabilities.solve_ik(
        bench.here(state(seed)), IkQuery("", links, stamped, seconds=20.0, **fields), ActiveRequest()
    )
    return np.array([found[name] for name in JOINTS])


def test_inverse_kinematics_from_any_seed_with_constraints_and_for_two_links(bench):
    T = bench.tool(RIGHT)
    bench.apply(thing("ball", bench.tool(LEFT)[:3, 3], solid("SPHERE", 0.08)))  # the seed is in it
    assert bench.tool(ik(bench, T)) == pytest.approx(T, abs=1e-3)
    held = ik(bench, T, constraints=Constraints([JointConstraint("joint3", 0.6, 0.01, 0.01)]))
    assert abs(held[2] - 0.6) <= 0.01 and bench.tool(held) == pytest.approx(T, abs=5e-3)
    elbow = bench.planner.kinematics.transform("forearm", held)
    assert ik(bench, bench.tool(held), elbow, links=["tool", "forearm"]) == pytest.approx(held, abs=0.02)
    assert ik(bench, bench.tool(LEFT), avoid_collisions=False) == pytest.approx(LEFT, abs=1e-3)
    with pytest.raises(MoveItError, match="'ball'") as refused:
        ik(bench, bench.tool(LEFT))
    assert refused.value.code == Code.NO_IK_SOLUTION


def test_forward_kinematics_in_any_frame(bench):
    here, kinematics = bench.here(state(RIGHT)), bench.planner.kinematics
    (found,) = capabilities.solve_fk(here, ["tool"], "elbow")
    assert kinematics.transform("elbow", RIGHT) @ found.matrix == pytest.approx(bench.tool(RIGHT))
    with pytest.raises(MoveItError, match="'toe'"):
        capabilities.solve_fk(here, ["tool", "toe"], "")


def test_validity_names_the_contact_and_judges_each_constraint(bench):
    def check(bands):
        return capabilities.validity(
            bench.here(), request_scene(bench.context, bench.context.whole, (bench.scene, bench.extras), State()), bands
        )

    found = check(
        Constraints([JointConstraint("gripper", 0.0, 0.1, 0.1), JointConstraint("joint1", -0.5, 0.1, 0.1, 2.0)])
    )
    assert (
        not found.result.success
        and found.evaluations == [(True, 0.0), (False, 1.0)]
        and check(Constraints()).result.success
    )
    bench.apply(
        thing("ball", (bench.planner.kinematics.transform("hand", LEFT) @ (0, 0, 0.03, 1))[:3], solid("SPHERE", 0.005))
    )
    assert set(check(Constraints()).contact) == {("hand", capabilities.LINK), ("ball", capabilities.IN_WORLD)}


def run(bench, message, **fields):
    given = ExecuteRequest(message, **fields)
    here = bench.here(group=capabilities.group_for(bench.context.groups(""), given))
    return capabilities.validated(here, given, [Controller("arm_controller", JOINTS)]).trajectory


def bare(points, names=JOINTS, times=None):
    times = [0.0] * len(points) if times is None else times
    return JointTrajectory(
        joint_names=list(names),
        points=[
            JointTrajectoryPoint(positions=list(map(float, q)), time_from_start=to_messages.duration(t))
            for q, t in zip(points, times, strict=True)
        ],
    )


def test_a_whole_trajectory_runs_as_it_is_and_one_that_lacks_parts_on_its_own_path(bench):
    bench.apply(thing("wall", (0.55, 0, 0.225), solid("BOX", 0.3, 0.04, 0.45)))
    planned = bench.plan(joints(RIGHT)).trajectory
    message = to_messages.trajectory(planned)
    same = run(bench, message, controllers=["arm_controller"])
    assert np.array_equal(same.times, planned.times) and np.array_equal(same.accelerations, planned.accelerations)
    message.points[-1].accelerations[0] = 1.0
    for part in ("effort", "accelerations", "velocities"):
        for each in message.points:
            setattr(each, part, [])
        timed = run(bench, message)
        assert np.linalg.norm(dense(timed, count=200)[:, None] - dense(planned), axis=2).min(axis=1).max() < 0.02
        assert planned.duration <= timed.duration < 3 * planned.duration


def test_one_point_and_some_joints_of_a_group(bench):
    motion = run(bench, bare([[0.3]], ["joint2"], [2.0]))
    assert motion.duration >= 2 and np.array_equal(motion.positions[[0, -1]], [LEFT, [LEFT[0], 0.3, *LEFT[2:]]])
    assert run(bench, bare([[0.02]], ["gripper"])).joint_names == ("gripper",)


def test_a_trajectory_that_is_not_valid_is_refused(bench):
    fast = to_messages.trajectory(komo.Trajectory(JOINTS, [0, 0.1], [LEFT, RIGHT], *np.zeros((2, 2, 7))))
    line, wall = bare([LEFT, RIGHT]), thing("wall", (0.55, 0, 0.225), solid("BOX", 0.3, 0.04, 0.45))
    for message, fields, words in [
        (fast, {}, "times its"),
        (bare([]), {}, "no point"),
        (bare([LEFT, RIGHT, LEFT], times=[0, 2, 1]), {}, "point 2"),
        (bare([[0.0]], ["elbow"]), {}, "'elbow'"),
        (bare([LEFT, RIGHT * np.nan]), {}, "finite"),
        (line, {"bases": ["virtual"]}, "multi_dof_joint_trajectory"),
        (line, {"controllers": ["other"]}, "'arm_controller'"),
    ]:
        with pytest.raises(komo.InvalidInput, match=words):
            run(bench, message, **fields)
    bench.apply(wall)
    with pytest.raises(MoveItError, match="'wall'") as refused:
        run(bench, line)
    assert refused.value.code == Code.INVALID_MOTION_PLAN
