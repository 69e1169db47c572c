"""A MotionPlanRequest, planned."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.common.residuals import Mode
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.request import JointGoal, PoseGoal, Request, Result
from komo_ros.ros.base.request import ResolvedRequest
from komo_ros.ros.base.workers import ActiveRequest
from komo_ros.ros.moveit.aims import at_middle, joint_goal, leaves_choice, middle_of, requests_for
from komo_ros.ros.moveit.pace import as_pilz, held_to, limits_of, speed_limit, validated
from komo_ros.ros.moveit.records import Code, Constraints, JointConstraint, MoveItError, PlanQuery
from komo_ros.ros.moveit.request import END, RequestScene, fault_of, path_tasks, planned, regions_of
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.regions import JointRegion, PositionRegion, Region
from komo_ros.tasks.task import Task
from komo_ros.timing.retime import retime

_MOST_GOALS = 1000
_FINAL = (Status.SUCCESS, Status.CANCELLED, Status.START_IN_COLLISION, Status.START_OUT_OF_LIMITS)
_SPEED_SLACK = 0.02


class Planned(NamedTuple):
    """A result, and the request that would lead to the same end from anywhere on the way, if it may be replanned."""

    posed: ResolvedRequest
    result: Result
    may_replan: bool


def _with_workspace(here: RequestScene, query: PlanQuery) -> Constraints:
    """The workspace bounds only the planar and floating joints, as in MoveIt."""
    bands, links = list(query.path.joints), here.world.kinematic_tree.placements
    for name in here.planner.joint_names if np.any(query.workspace) else ():
        whole, _, part = name.rpartition("/")
        if part in ("x", "y", "z") and f"{whole}/x" in links:
            lower, upper = (corner["xyz".index(part)] for corner in query.workspace)
            bands.append(JointConstraint(name, lower, 0.0, upper - lower))
    return query.path._replace(joints=bands)


def _goals(here: RequestScene, query: PlanQuery, base: Request) -> list[list[Region]]:
    """Return the alternatives, less those that the limits or the path constraints rule out, unless that is all."""
    sizes.require_at_most(len(query.goals), _MOST_GOALS, "goal constraints")
    frozen = query.planner_id in ("PTP", "LIN")
    given = [regions for bands in query.goals if (regions := regions_of(here, bands, frozen=frozen))]
    goals, refusals = [], list[Exception]()
    for regions in given:
        try:
            own = planned(here, regions)
            _require_on_path(here, base.tasks, own)
            goals.append(own)
        except (MoveItError, Failure) as error:
            refusals.append(error)
    if not goals:
        raise [*refusals, MoveItError(Code.INVALID_GOAL_CONSTRAINTS, "the request has no goal constraint")][0]
    return goals


def _require_on_path(here: RequestScene, tasks: Sequence[Task], goal: Sequence[Region]) -> None:
    """Refuse a goal of which it is plain that it lies outside a path constraint, since a search would not end."""
    joints, ranges = joint_goal(here, goal), [each for each in goal if isinstance(each, JointRegion)]
    for region in (task.map for task in tasks if isinstance(task.map, Region)):
        excesses = [0.0]
        if joints is not None and not leaves_choice(here, goal):
            excesses.append(region.excess(here.world, np.array(list(joints.values()))))
        if isinstance(region, JointRegion):
            same = [each for each in ranges if each.joint == region.joint]
            excesses += [max(each.lower - region.upper, region.lower - each.upper) for each in same]
        if max(excesses) > 0:
            message = f"the goal is {max(excesses):.3g} outside the path constraint on the {region.name}"
            raise MoveItError(Code.GOAL_VIOLATES_PATH_CONSTRAINTS, message)


def _point_to_point(here: RequestScene, base: Request, regions: Sequence[Region], call: ActiveRequest) -> Result:
    """Run all joints on one straight line, to the goal or to the state for its pose that is quickest to reach."""
    if (joints := joint_goal(here, regions)) is None:
        if (middle := middle_of(regions)) is None:
            raise MoveItError(Code.INVALID_GOAL_CONSTRAINTS, "PTP needs a goal of joints, or with a position")
        found = here.planner.inverse_kinematics(at_middle(base, middle), cancel=call.event)
        if not found.success or found.state is None:
            return found
        joints = dict(found.state)
    if not (start := here.planner.check_state(here.start, base.scene)).success:
        return start
    if (end := here.planner.check_state(here.start | joints, base.scene)).status == Status.START_IN_COLLISION:
        message = end.message.replace("at the start", "at the goal", 1)
        return replace(end, status=Status.GOAL_IN_COLLISION, message=message)
    ends = np.array([here.q, [joints[name] for name in here.planner.joint_names]])
    motion = retime(ends, limits_of(here, base))
    result = validated(here, replace(start, message=f"a straight motion of {motion.duration:.3g} s"), motion)
    if violation := result.message * (not result.success) or fault_of(here.world, base.tasks, motion):
        return replace(result, status=Status.NO_SOLUTION, trajectory=None, message=f"on the line of PTP, {violation}")
    return result


def _linear(here: RequestScene, base: Request, regions: Sequence[Region], limit: FrameSpeed | None) -> Request:
    """Return the request for a straight line. Of a goal of joints, only the pose of the last link counts."""
    if (joints := joint_goal(here, regions)) is not None:
        tip = here.frame("")
        request = replace(base, goal=PoseGoal(tip, Pose.from_matrix(here.world.transform(tip, list(joints.values())))))
    elif (middle := middle_of(regions)) is None or middle.rest or len(middle.poses) > 1:
        raise MoveItError(
            Code.INVALID_GOAL_CONSTRAINTS, "LIN needs a goal of joints, or of one position and orientation"
        )
    else:
        request = at_middle(base, middle)
    assert isinstance(request.goal, PoseGoal)
    speed = limit.limit if limit and limit.frame == request.goal.frame else None
    return replace(request, goal=replace(request.goal, cartesian=True, tool_speed=speed))


def _first_valid(
    requests: Sequence[Request], seconds: float, plan: Callable[[Request], Result], judge: Callable[[Result], str]
) -> Result:
    """Try requests in turn. Each but the last gets half of the time that is left."""
    end, failures = time.monotonic() + seconds, list[Result]()
    for number, request in enumerate(requests, 1):
        if (left := end - time.monotonic()) <= 0 and failures:
            break
        deadline = max(left if number == len(requests) else left / 2, 0.001)
        result = plan(replace(request, parameters={**request.parameters, "deadline": deadline}))
        if result.success and (violation := judge(result)):
            result = Result(status=Status.NO_SOLUTION, message=violation)
        if result.status in _FINAL:
            return result
        failures.append(result)
    return failures[0]


def plan(here: RequestScene, query: PlanQuery, call: ActiveRequest) -> Planned:
    """Return a valid motion to one of the goals."""
    if query.has_trajectory_constraints:
        raise InvalidInput("trajectory_constraints are not supported")
    if query.planner_id == "CIRC":
        raise InvalidInput("the planner id CIRC is not supported; give the arc's points to compute_cartesian_path")
    began, planner, limit = time.perf_counter(), here.planner, speed_limit(here, query.pace)
    base = here.request(query.pace.velocity, query.pace.acceleration, query.seconds)
    parameters = {**here.cell.planner_params.overrides(query.planner_id, planner.group or ""), **base.parameters}
    base = replace(base, tasks=path_tasks(here, _with_workspace(here, query)), parameters=parameters)
    goals, seconds = _goals(here, query, base), planner.parameters.updated(base.parameters, "request").deadline

    def solve(request: Request) -> Result:
        return planner.plan(request, cancel=call.event, progress=call.note)

    def judge(result: Result) -> str:
        assert result.trajectory is not None
        if any(all(each.excess(here.world, result.trajectory.positions[-1]) <= 0 for each in own) for own in goals):
            return ""
        return fault_of(here.world, [each.task(END) for each in goals[0]], result.trajectory)

    if query.planner_id == "PTP":
        left = iter(goals)
        result = _first_valid([base] * len(goals), seconds, lambda r: _point_to_point(here, r, next(left), call), judge)
    elif query.planner_id == "LIN":
        result = _first_valid([_linear(here, base, own, limit) for own in goals], seconds, solve, lambda _: "")
        links = [each.frame for each in goals[0] if isinstance(each, PositionRegion)]
        result = as_pilz(here, base, next(iter(links), here.frame("")), result)
    else:
        speed = [Task(limit, mode=Mode.INEQUALITY, tolerance=_SPEED_SLACK, name="max_cartesian_speed")] if limit else []
        base = replace(base, tasks=[*base.tasks, *speed])
        result = _first_valid(requests_for(here, base, goals), seconds, solve, judge)
    result = replace(held_to(here, limit, result), planning_time=time.perf_counter() - began)
    if result.trajectory is not None:
        base = replace(base, goal=JointGoal(result.trajectory.positions[-1]))
    return Planned(here.posed._replace(request=base), result, query.planner_id not in ("PTP", "LIN"))
