"""Goals and path constraints that are regions, and the straight motions to them, with no ROS message."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import JointGoal, Request, Status
from komo_ros.common.errors import Failure
from komo_ros.description.limits import CartesianLimits
from komo_ros.planning.goals.region_goal import ConstraintError, ConstraintReason, RegionGoals, path_regions
from komo_ros.planning.pipeline import regions
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Volume

from support import LEFT, RIGHT, WALLED, dense, pose_at

BASE = RegionRequest(LEFT)


def joints(planner, q, width=1e-4):
    return [JointRegion(name, value, width, width) for name, value in zip(planner.joint_names, q, strict=True)]


def near(position, radius=1e-3):
    return PositionRegion("tool", (0, 0, 0), [Volume(komo.Sphere(radius), komo.Pose(position).matrix)], None)


def at(planner, q, radius=1e-3):
    T = planner.kinematics.transform("tool", q)
    return [near(T[:3, 3], radius), OrientationRegion("tool", T[:3, :3], [0.01] * 3, None, None)]


def goals(planner, *alternatives, path=()):
    return RegionGoals(planner.world(), LEFT, alternatives, path)


def tool_speeds(planner, motion):
    return np.linalg.norm(planner.kinematics.frame("tool", dense(motion)).linear @ dense(motion, 1)[:, :, None], axis=1)


def test_joint_values_come_first_then_all_poses_at_once_then_the_wide_regions(planner):
    target = goals(planner, at(planner, RIGHT, 0.1), at(planner, LEFT + 0.1), joints(planner, RIGHT))
    to_joints, to_poses, anywhere = regions.free_requests(BASE, target)
    assert to_joints.goal.joints.tolist() == RIGHT.tolist() and len(to_poses.goal.any_of) == 2
    assert to_poses.goal.any_of[0].position == pytest.approx(pose_at(planner, LEFT + 0.1).position)
    assert anywhere.goal is None and [task.map for task in anywhere.tasks] == target.goals[0].regions


@pytest.mark.parametrize("is_point_to_point", [False, True])
def test_the_validator_holds_the_end_to_the_regions_wherever_a_request_aims(planner, is_point_to_point):
    target = goals(planner, joints(planner, LEFT - 0.1), joints(planner, RIGHT, 0.05))
    inside, outside = (
        planner.plan(RegionRequest(LEFT, JointGoal(RIGHT + off), target=target, is_point_to_point=is_point_to_point))
        for off in (0.04, 0.06)
    )
    assert inside.success and outside.trajectory is None and "0.01 outside the goal constraint" in outside.message


def test_a_refusal_carries_its_reason_and_an_alternative_stands_in(planner):
    def reason(work, *arguments, **more):
        with pytest.raises(ConstraintError) as refused:
            work(*arguments, **more)
        return refused.value.reason

    left, right = joints(planner, LEFT), joints(planner, RIGHT)
    assert reason(path_regions, planner.world(), LEFT, right) == ConstraintReason.START_OUTSIDE_PATH
    assert reason(goals, planner, right, path=left) == ConstraintReason.GOAL_OUTSIDE_PATH
    assert reason(goals, planner, right, path=at(planner, LEFT)) == ConstraintReason.GOAL_OUTSIDE_PATH
    for unusable in ([left + right], [[JointRegion("gripper", 0.02, 0, 0)]], []):
        assert reason(goals, planner, *unusable) == ConstraintReason.UNUSABLE
    with pytest.raises(Failure, match="outside its limits"):
        goals(planner, joints(planner, RIGHT + 9))
    assert [goal.regions for goal in goals(planner, joints(planner, RIGHT + 9), right).goals] == [right]


def test_point_to_point_is_straight_and_judged_by_all_that_was_asked(planner):
    def plan(goal, **fields):
        (request,) = regions.point_to_point_requests(RegionRequest(LEFT, **fields), goals(planner, goal))
        return planner.plan(request)

    right, ball = joints(planner, RIGHT), komo.Obstacle("ball", komo.Sphere(0.05), pose_at(planner, RIGHT))
    for goal in (right, at(planner, RIGHT)):
        assert np.linalg.svd(dense(plan(goal).trajectory) - LEFT, compute_uv=False)[1] < 1e-6
    assert 0.19 < tool_speeds(planner, plan(right, speed=FrameSpeed("tool", 0.2)).trajectory).max() <= 0.2
    assert "wall" in plan(right, scene=WALLED).contact
    blocked = plan(right, scene=komo.Scene([ball]))
    assert blocked.status == Status.GOAL_IN_COLLISION and blocked.message.startswith("at the goal")
    between = np.mean([pose_at(planner, q).position for q in (LEFT, RIGHT)], axis=0)
    slab = PositionRegion("tool", (0, 0, 0), [Volume(komo.Box((0.1, 2, 0.1)), komo.Pose(between).matrix)], None)
    assert "'position of tool' is missed" in plan(right, tasks=[slab.task((0, 1))]).message


def test_a_linear_motion_is_slowed_to_the_scaled_cartesian_limits(planner):
    base, target = RegionRequest(LEFT, parameters={"velocity_scaling": 0.5}), goals(planner, joints(planner, RIGHT))
    (request,) = regions.linear_requests(base, target, planner.world(), "tool", CartesianLimits(speed=0.2))
    assert 0.09 < tool_speeds(planner, planner.plan(request).trajectory).max() <= 0.1


def test_alternatives_share_the_time_and_the_first_failure_is_told():
    def tried(*statuses):
        deadlines, left = [], iter(statuses)

        def plan(request):
            deadlines.append(request.parameters["deadline"])
            return komo.Result(status=next(left), message="")

        return regions.first_valid(plan, [Request(LEFT) for _ in statuses], 1e4).status, np.round(
            deadlines, -3
        ).tolist()

    assert tried(Status.GOAL_UNREACHABLE, Status.NO_SOLUTION) == (Status.GOAL_UNREACHABLE, [5e3, 1e4])
    assert tried(Status.NO_SOLUTION, Status.SUCCESS, Status.NO_SOLUTION) == (Status.SUCCESS, [5e3, 5e3])
    assert tried(Status.CANCELLED, Status.SUCCESS) == (Status.CANCELLED, [5e3])


def test_inverse_kinematics_keeps_within_regions_from_a_seed_in_collision(planner):
    world = planner.world(komo.Scene([komo.Obstacle("ball", komo.Sphere(0.08), pose_at(planner, LEFT))]))
    pose, elbow = pose_at(planner, RIGHT), JointRegion("joint3", 0.6, 0.01, 0.01)
    q = regions.region_ik(world, planner.parameters, LEFT, [("tool", pose)], [elbow])
    assert abs(q[2] - 0.6) <= 0.01 and world.transform("tool", q) == pytest.approx(pose.matrix, abs=5e-3)
