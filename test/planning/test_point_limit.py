"""No trajectory has more than `max_points`, and the one that is returned is the one that was validated."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.supervisor.path_monitor import replan_request
from komo_ros.trajectory.trajectory import followed_by, sub_trajectory

from support import LEFT, RIGHT, WALLED, pose_at

NEAR = LEFT + np.eye(7)[0] * 0.5


def requests(planner):
    near, down = pose_at(planner, NEAR), komo.Straight((0, 0, 1), 0.05)
    return {
        "reach": komo.Request(LEFT, komo.JointGoal(RIGHT), scene=WALLED),
        "line": komo.Request(LEFT, komo.PoseGoal("tool", near, straight_line=True)),
        "approach": komo.Request(LEFT, komo.PoseGoal("tool", near, approach=down)),
        "tool path": komo.Request(LEFT, komo.PoseGoal("tool", near, cartesian=True, tool_speed=0.02)),
        "sequence": komo.Request(
            LEFT, sequence=[komo.PoseGoal("tool", pose_at(planner, RIGHT)), komo.JointGoal(LEFT)], scene=WALLED
        ),
    }


def counts(result):
    assert result.success, result.message
    return [len(each.trajectory.times) for each in result.segments or [result]]


@pytest.mark.parametrize(
    ("kind", "limit"), [("reach", 12), ("line", 16), ("approach", 24), ("tool path", 200), ("sequence", 12)]
)
def test_a_motion_is_planned_with_few_enough_points_and_room_for_a_lead_in(planner, kind, limit):
    request = requests(planner)[kind]
    assert max(counts(free := planner.plan(request))) >= limit
    result = planner.plan(replace(request, parameters={"max_points": limit}))
    assert max(counts(result)) < limit
    assert all(planner.validate(each.trajectory, request.scene).success for each in result.segments or [result])
    assert counts(planner.plan(replace(request, parameters={"max_points": max(counts(free)) + 1}))) == counts(free)


def test_what_cannot_keep_the_limit_is_refused_by_its_name(planner):
    reach, corners = requests(planner)["reach"], [pose_at(planner, LEFT + 0.3 * np.eye(7)[j]) for j in (0, 1, 0, 3)]
    zigzag = komo.Request(LEFT, komo.PoseGoal("tool", corners[-1], through=corners[:-1], cartesian=True))
    plan = planner.plan(reach).trajectory
    count = len(plan.times)
    for result, status in (
        (planner.plan(replace(zigzag, parameters={"max_points": 8})), Status.NO_SOLUTION),
        (planner.plan(replace(reach, parameters={"max_points": 30, "steps": 30})), Status.INVALID_REQUEST),
        (planner.plan(replace(reach, parameters={"max_points": 3})), Status.INVALID_REQUEST),
        (
            planner.plan(
                RegionRequest(LEFT, komo.JointGoal(NEAR), is_point_to_point=True, parameters={"max_points": 8})
            ),
            Status.NO_SOLUTION,
        ),
        (planner.validate(plan, WALLED, parameters={"max_points": count - 1}), Status.NO_SOLUTION),
    ):
        assert result.status == status and "max_points" in result.message and result.trajectory is None
    assert planner.validate(plan, WALLED, parameters={"max_points": count}).success
    assert counts(planner.plan(replace(reach, parameters={"max_points": 30, "steps": 29}))) == [30]


def test_a_new_plan_leaves_room_for_the_points_before_it(planner):
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), parameters={"max_points": 20, "velocity_scaling": 0.3})
    running = planner.plan(request).trajectory
    head = sub_trajectory(running, 0.0, 0.2 * running.duration)
    onward = replan_request(planner.world(WALLED), request, head, running, 20)
    result = planner.plan(replace(onward, parameters={**onward.parameters, "deadline": 120}))
    assert result.success and len(followed_by(head, result.trajectory).times) <= 20
