"""The strategy of MoveIt's planner id PTP: all joints run on one straight line, and go round nothing."""

import numpy as np

from komo_ros.common.errors import Status
from komo_ros.planning.base.context import PlanningContext, require_free, split_values
from komo_ros.planning.base.request import JointGoal, PoseGoal, Result, amended
from komo_ros.planning.goals.pose_goal import resolve_pose_goal
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.pipeline.pipeline import select
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.retime import retime
from komo_ros.trajectory.trajectory import too_many_points


def point_to_point(
    context: PlanningContext, problem: Problem, goal: JointGoal | PoseGoal, limits: TimingLimits
) -> Result:
    """Propose the line to the goal's joint values as they are given, or to the quickest free state at its pose."""
    if isinstance(goal, PoseGoal):
        end = resolve_pose_goal(context, goal).quickest_state(context)
    else:
        end = split_values(context.world.kinematics, goal.joints, "the goal", context.start.position)[0]
        require_free(context.world, end, Status.GOAL_IN_COLLISION, "the goal", context.clock)
    context.clock.deadline = np.inf  # nothing is left to search for
    line = retime(np.array([context.start.position, end]), limits)
    if why := too_many_points(len(line.times), context.parameters.max_points):
        return Result(status=Status.NO_SOLUTION, message=f"on the line of PTP, {why}")
    result = select(context, problem, [line]).result
    return result if result.success else amended(result, message=f"on the line of PTP, {result.message}")
