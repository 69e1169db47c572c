"""MoveIt's kinds of request: goals that are regions, point-to-point motions, and inverse kinematics within regions.

Alternative goals become a list of ordinary requests, which share one deadline. Whichever point of a goal a request aims
at, the validator holds the end of its motion to the regions themselves.
"""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from komo_ros.collision.scene import Marker
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.description.limits import CartesianLimits
from komo_ros.description.shapes import Pose, Sphere
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import PlanningContext, RequestClock, Timeout, require_free, rules_of, split_values
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import MOST_CHOICES, JointGoal, PoseGoal, Request, Result, amended
from komo_ros.planning.goals.path_tasks import rate_task
from komo_ros.planning.goals.pose_goal import END, resolve_pose_goal
from komo_ros.planning.goals.pose_ik import FINEST, tight_tolerances
from komo_ros.planning.goals.problem import Problem, validation_problem
from komo_ros.planning.goals.region_goal import ConstraintError, RegionCenter, RegionGoals, movable
from komo_ros.planning.pipeline.pipeline import plan_request, select, with_costs
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.planning.tuning import PIPELINE
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.regions import OrientationRegion, PositionRegion, Region, Volume
from komo_ros.tasks.task import Task
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.rescale import rescale
from komo_ros.timing.retime import retime
from komo_ros.trajectory.spline import FEWEST_STEPS, Start
from komo_ros.trajectory.trajectory import too_many_points

_FINAL = (Status.SUCCESS, Status.CANCELLED, Status.START_IN_COLLISION, Status.START_OUT_OF_LIMITS)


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
    return joint_line(context, problem, end, limits)


def joint_line(context: PlanningContext, problem: Problem, end: Array, limits: TimingLimits) -> Result:
    """Propose the straight line of the joints to a state."""
    line = retime(np.array([context.start.position, end]), limits)
    if why := too_many_points(len(line.times), context.parameters.max_points):
        return Result(status=Status.NO_SOLUTION, message=f"on the line of PTP, {why}")
    result = select(context, problem, [line]).result
    return result if result.success else amended(result, message=f"on the line of PTP, {result.message}")


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionRequest(Request):
    """A request for one motion, with what MoveIt's requests can ask besides. `Planner.plan` takes it."""

    target: RegionGoals | None = None  # what the validator holds the end to, in place of the goal
    is_point_to_point: bool = False
    ends_at_dead_end: bool = False  # as in `Problem`, for a caller that will make do with a part of the path
    speed: FrameSpeed | None = None  # the motion is slowed evenly to keep it
    frame_limits: tuple[str, CartesianLimits] | None = None  # the same, under the scaling factors and at samples

    @property
    def all_tasks(self) -> list[Task]:
        """Its tasks, and one for its `speed`."""
        return [*self.tasks, *([rate_task(self.speed, "max_cartesian_speed")] if self.speed else [])]


def plan_region_request(context: PlanningContext, request: RegionRequest) -> Result:
    """Plan a request's motion, and slow it down if its Cartesian limits ask for that."""
    problem = validation_problem(context, request.all_tasks, request.target)
    limits = context.timing.with_tasks(problem.tasks)
    if request.frame_limits:
        frame, most = request.frame_limits
        limits = limits.with_frame(frame, most.scaled(context.parameters))
    if request.is_point_to_point:
        assert isinstance(request.goal, JointGoal | PoseGoal)
        return point_to_point(context, problem, request.goal, limits)
    planned = plan_request(context, request, request.target, ends_at_dead_end=request.ends_at_dead_end)
    if planned.trajectory is None or not (request.speed or request.frame_limits):
        return planned
    context.clock.deadline = np.inf  # nothing is left to search for
    slowed = select(context, problem, [rescale(planned.trajectory, limits)]).result
    return amended(with_costs(slowed, planned.report, planned.trace), warnings=planned.warnings)


def _at_center(base: RegionRequest, center: RegionCenter) -> RegionRequest:
    """Return the request for some poses. A point off its frame's origin becomes a marker."""
    frame, scene = center.frame, base.scene
    if any(center.point):
        frame = f"{center.frame} at its offset"
        scene = replace(scene, markers=[*scene.markers, Marker(frame, center.frame, Pose(center.point))])
    goal = PoseGoal(frame, center.poses[0], align_axes=center.axes)
    goal = goal if len(center.poses) == 1 else replace(goal, pose=Pose(), any_of=center.poses)
    tolerances = {"position_tolerance": center.metres, "orientation_tolerance": center.radians}
    tasks = [*base.tasks, *(region.task(END) for region in center.rest)]
    return replace(base, goal=goal, scene=scene, tasks=tasks, parameters={**base.parameters, **tolerances})


def free_requests(base: RegionRequest, target: RegionGoals) -> list[RegionRequest]:
    """Return requests that may take any way: to joint values, to poses, and last to anywhere in the regions."""
    base = replace(base, tasks=base.all_tasks, target=target, speed=None)
    to_joints, centers, anywhere = [], list[RegionCenter](), []
    for goal in sorted(target.goals, key=lambda goal: goal.distance):
        if goal.q is not None:
            to_joints.append(replace(base, goal=JointGoal(goal.q)))
        elif (new := goal.center) is not None:
            for number, old in enumerate(centers):  # the planner itself chooses among poses of the same point and axes
                if old[:3] == new[:3] and not (old.rest or new.rest) and len(old.poses + new.poses) <= MOST_CHOICES:
                    metres, radians = min(old.metres, new.metres), min(old.radians, new.radians)
                    centers[number] = new._replace(poses=old.poses + new.poses, metres=metres, radians=radians)
                    break
            else:
                centers.append(new)
        if goal.regions and (goal.is_wide or (goal.q is None and goal.center is None)):
            anywhere.append(replace(base, tasks=[*base.tasks, *(region.task(END) for region in goal.regions)]))
    return [*to_joints, *(_at_center(base, center) for center in centers), *anywhere]


def point_to_point_requests(base: RegionRequest, target: RegionGoals) -> list[RegionRequest]:
    """Return a request for a straight line of the joints to each goal that has a center."""
    base, requests = replace(base, target=target, is_point_to_point=True), []
    for goal in target.goals:
        if goal.q is not None:
            requests.append(replace(base, goal=JointGoal(goal.q)))
        elif goal.center is not None:
            requests.append(_at_center(base, goal.center._replace(rest=[])))
    if not requests:
        raise ConstraintError("PTP needs a goal of joints, or with a position")
    return requests


def linear_requests(
    base: RegionRequest, target: RegionGoals, world: CollisionWorld, tip: str, limits: CartesianLimits
) -> list[RegionRequest]:
    """Return a request for a straight line of a frame to each goal. Of joint values, only the `tip`'s pose counts."""
    requests = []
    for goal in target.goals:
        if goal.q is not None:
            frame, request = tip, replace(base, goal=PoseGoal(tip, Pose.from_matrix(world.transform(tip, goal.q))))
        elif goal.center is None or goal.center.rest or len(goal.center.poses) > 1:
            raise ConstraintError("LIN needs a goal of joints, or of one position and orientation")
        else:
            frame, request = goal.center.frame, _at_center(base, goal.center)
        requests.append(replace(along_lines(request), frame_limits=(frame, limits) if min(limits) < np.inf else None))
    return requests


def along_lines(request: RegionRequest) -> RegionRequest:
    """Return a request whose pose goal is reached on a Cartesian path, which holds a speed limit on its own frame."""
    goal, speed = request.goal, request.speed
    assert isinstance(goal, PoseGoal)
    if speed is None or speed.frame != goal.frame:
        return replace(request, goal=replace(goal, cartesian=True))
    return replace(request, goal=replace(goal, cartesian=True, tool_speed=speed.limit), speed=None)


def first_valid(plan: Callable[[Request], Result], requests: Sequence[Request], seconds: float) -> Result:
    """Plan requests in turn within `seconds`, until one succeeds. If none does, return the first one's failure."""
    began, results = time.perf_counter(), list[Result]()
    for request in requests:
        if (left := began + seconds - time.perf_counter()) <= 0 and results:
            break
        deadline = max(left if request is requests[-1] else (1 - PIPELINE.reserved_time) * left, 0.001)
        results.append(plan(replace(request, parameters={**request.parameters, "deadline": deadline})))
        if results[-1].status in _FINAL:
            break
    return amended(results[-1 if results[-1].status in _FINAL else 0], planning_time=time.perf_counter() - began)


def region_ik(
    world: CollisionWorld,
    parameters: Parameters,
    seed: Array,
    poses: Sequence[tuple[str, Pose]],
    regions: Sequence[Region],
    cancel: threading.Event | None = None,
) -> Array:
    """Return a free state within the regions that puts frames at their poses, and is quick to reach from `seed`.

    A seed is no start: it may be in collision, or past a limit. A `Failure` says why there is no such state.
    """
    world, regions = world.with_rules(rules_of(parameters)).unculled_for(None, np.inf), movable(world, regions)
    start = Start(np.clip(seed, world.limits.lower, world.limits.upper), *np.zeros((2, len(seed))))
    context = PlanningContext(world, parameters, start, world.limits, RequestClock(cancel), Rng(parameters.seed))
    context.clock.deadline = parameters.deadline
    try:
        first = resolve_pose_goal(context, PoseGoal(*poses[0])).quickest_state(context)
        if len(poses) == 1 and all(region.excess(world, first) <= 0 for region in regions):
            return first
        metres, radians = tight_tolerances(context)
        for frame, pose in poses:
            regions.append(PositionRegion(frame, (0, 0, 0), [Volume(Sphere(metres), pose.matrix)], None))
            regions.append(OrientationRegion(frame, pose.matrix[:3, :3], [radians / 2] * 3, np.eye(3), None))
        waypoints = Waypoints(context, [region.task(END) for region in regions], FEWEST_STEPS)
        while True:
            context.clock.check()
            for q in waypoints.states(FEWEST_STEPS - 1, first, FINEST):
                if not world.contact(q):
                    return np.asarray(q)
    except Timeout:
        raise Failure(Status.NO_SOLUTION, f"no solution was found in {parameters.deadline:g} s") from None
