"""A MotionPlanRequest in the planner's terms."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.limits import CartesianLimits
from komo_ros.planning.base.request import JointGoal, Request, Result
from komo_ros.planning.goals.region_goal import RegionGoals
from komo_ros.planning.pipeline.regions import first_valid, free_requests, linear_requests, point_to_point_requests
from komo_ros.ros.moveit.records import Constraints, JointConstraint, PlanQuery
from komo_ros.ros.moveit.request import RequestScene, region_request, regions_of, with_moveit_codes
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest

_MOST_GOALS = 1000


class Planned(NamedTuple):
    """A result, and the request that would lead to the same end from anywhere on the way, if it may be replanned."""

    resolved: ResolvedRequest
    result: Result
    may_replan: bool


def _with_workspace(scene: RequestScene, query: PlanQuery) -> Constraints:
    """Return the path constraints and the workspace, which bounds only planar and floating joints, as in MoveIt."""
    ranges, links = list(query.path.joints), scene.world.kinematic_tree.placements
    for name in scene.planner.joint_names if np.any(query.workspace) else ():
        whole, _, part = name.rpartition("/")
        if part in ("x", "y", "z") and f"{whole}/x" in links:
            lower, upper = (corner["xyz".index(part)] for corner in query.workspace)
            ranges.append(JointConstraint(name, lower, 0.0, upper - lower))
    return query.path._replace(joints=ranges)


@with_moveit_codes()
def plan(scene: RequestScene, query: PlanQuery, call: ActiveRequest) -> Planned:
    """Return a valid motion to one of the goals."""
    if query.has_trajectory_constraints:
        raise InvalidInput("trajectory_constraints are not supported")
    if query.planner_id == "CIRC":
        raise InvalidInput("the planner id CIRC is not supported; give the arc's points to compute_cartesian_path")
    sizes.require_at_most(len(query.goals), _MOST_GOALS, "goal constraints")
    planner, is_straight = scene.planner, query.planner_id in ("PTP", "LIN")
    base, path = region_request(scene, query.speeds, _with_workspace(scene, query), query.seconds)
    overrides = scene.context.planner_params.overrides(query.planner_id, planner.group or "")
    base = replace(base, parameters={**overrides, **base.parameters})
    alternatives = (regions_of(scene, constraints, frozen=is_straight) for constraints in query.goals)
    goals = RegionGoals(scene.world, scene.q, filter(None, alternatives), path)
    if query.planner_id == "PTP":
        requests = point_to_point_requests(base, goals)
    elif query.planner_id == "LIN":
        limits = CartesianLimits(*scene.context.cartesian_limits)
        requests = linear_requests(base, goals, scene.world, scene.frame(""), limits)
    else:
        requests = free_requests(base, goals)
    seconds = planner.parameters.updated(base.parameters, "request").deadline
    result = first_valid(functools.partial(planner.plan, cancel=call.event, progress=call.note), requests, seconds)
    end = None if result.trajectory is None else JointGoal(result.trajectory.positions[-1])
    tasks = base.tasks if is_straight else base.all_tasks
    again = Request(base.start, end, tasks=tasks, scene=base.scene, parameters=base.parameters)
    return Planned(scene.resolved._replace(request=again), result, not is_straight)
