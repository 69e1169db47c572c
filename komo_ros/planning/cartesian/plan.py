"""The way of a tool path through the planner: walk it, optimize the postures, time them, validate."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.jit.interrupt import Interruptible
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, Timeout
from komo_ros.planning.base.request import Result
from komo_ros.planning.cartesian.problem import (
    CartesianFailure,
    CartesianProblem,
    JointPath,
    given_tasks,
    make_cartesian_problem,
)
from komo_ros.planning.cartesian.redundancy import SINGULAR, filled_in, improved, leap, walk
from komo_ros.planning.cartesian.timing import at_once, quickened, timed
from komo_ros.planning.goals.goal import with_locked
from komo_ros.planning.goals.path_tasks import route_to
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.search.timing import sets_pace
from komo_ros.planning.trajopt.solve import Accepted
from komo_ros.tasks.frame_maps import OnCartesianPath, Segment, ToolPose
from komo_ros.tasks.task import Task
from komo_ros.validation.task_checks import TaskConstraint

_BREADTHS = 5
_WAYS = 4  # tried for each half turn of a path
_FURTHER = 0.005  # metres that a loose walk must gain for its trouble to be another one
_CRAWL, _QUICKER = 0.25, 0.95  # shares of a blended motion's highest speed, and of its duration
_AS_GOOD = 1.25  # times the joint motion with the turn about the tool left free


def _length(postures: JointPath) -> float:
    return float(np.linalg.norm(np.diff(postures.states, axis=0), axis=1).sum())


def _passes_singularity(course: CartesianProblem, postures: JointPath) -> bool:
    gains = np.linalg.svd(course.jacobians(postures.states), compute_uv=False)[:, course.rank - 1]
    return bool(gains.min() < SINGULAR <= gains[0])


def _walks(
    context: PlanningContext, problem: Problem, course: CartesianProblem, breadths: int
) -> Iterator[tuple[CartesianProblem, JointPath | CartesianFailure]]:
    """Yield ever broader walks.

    A turn about the tool that the poses give is kept, where that costs little. At a singularity a loose walk comes
    first, since an exact one may whirl the wrist around to gain a fraction of a millimetre.
    """
    least = walk(context, course, 0)
    if is_binding(problem) and len(course.tool.columns) == 1 and isinstance(least, JointPath):
        whole = replace(course, tool=ToolPose(course.tool.frame, 7))
        if isinstance(given := walk(context, whole, 0), JointPath) and _length(given) <= _AS_GOOD * _length(least):
            yield whole, given
    if isinstance(least, JointPath) and not course.is_loose and _passes_singularity(course, least):
        loose = replace(course, is_loose=True)
        if isinstance(past := walk(context, loose, 0), JointPath):
            yield loose, past
    yield course, least
    for breadth in range(1, breadths if course.is_redundant else 0):
        context.clock.enter("seed")
        yield course, walk(context, course, breadth)


def _outcomes(
    context: PlanningContext, problem: Problem, course: CartesianProblem, breadths: int
) -> Iterator[Accepted | CartesianFailure]:
    """Yield what comes of each walk: optimized, where there is anything to choose, and then as it is."""
    rough = None if is_binding(problem) else leap(context, course)
    if rough and (quick := at_once(context, problem, course, rough)):
        yield quick
    for each, walked in _walks(context, problem, course, breadths):
        if isinstance(walked, CartesianFailure):
            yield walked
            continue
        if not (is_binding(problem) or rough) and (quick := at_once(context, problem, each, rough := walked)):
            yield quick
        choices: list[tuple[JointPath, tuple[Iteration, ...]]] = [(walked, ())]
        if each.is_redundant:
            choices.insert(0, improved(context, problem, each, walked))
        for coarse, trace in choices:
            fine = filled_in(context, each, coarse)
            made = fine if isinstance(fine, CartesianFailure) else timed(context, problem, each, fine, trace)
            yield (
                made if isinstance(made, CartesianFailure) or is_binding(problem) else quickened(context, problem, made)
            )


def _reach(trouble: CartesianFailure) -> float:
    return np.inf if trouble.place is None else trouble.place


def _along(
    context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int
) -> Iterator[Accepted | CartesianFailure]:
    """Follow one route exactly, and then loosely: past a singularity, or with too few joints to meet it."""
    course, furthest = make_cartesian_problem(context, problem, path.tool, path.route), 0.0
    for outcome in _outcomes(context, problem, course, breadths):
        yield outcome
        if isinstance(outcome, CartesianFailure):
            furthest = max(furthest, outcome.place or 0.0)
    for outcome in _outcomes(context, problem, replace(course, is_loose=True), breadths):
        if isinstance(outcome, CartesianFailure) and (outcome.place or 0.0) < furthest + _FURTHER:
            return
        yield outcome


def _judged_on(problem: Problem, path: OnCartesianPath) -> Problem:
    """Return the problem with another route in place of its goal's."""

    def moved(task: Task) -> Task:
        return replace(task, map=path) if isinstance(task.map, OnCartesianPath) else task

    asked = problem.requirements
    constraints = tuple(
        c._replace(task=moved(c.task)) if isinstance(c, TaskConstraint) else c for c in asked.constraints
    )
    return problem._replace(
        tasks=tuple(map(moved, problem.tasks)), requirements=asked._replace(constraints=constraints)
    )


def _either_way(
    context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int
) -> Iterator[Accepted | CartesianFailure]:
    """Follow the route, and after each failure reverse the last half turn before it, depth first."""
    route, waiting = path.route, list[tuple[int, ...]]([()])
    for _ in range(_WAYS * len(route.half_turns) or 1):
        legs, furthest = waiting.pop(), 0.0
        way = OnCartesianPath(path.tool, route.variant(route.blend, legs), *path.tolerances) if legs else path
        for outcome in _along(context, _judged_on(problem, way) if legs else problem, way, breadths):
            yield outcome
            if isinstance(outcome, CartesianFailure):
                furthest = max(furthest, _reach(outcome))
        waiting += [(*legs, k) for k in route.half_turns if k > max(legs, default=-1) and route.corners[k] <= furthest]
        if not waiting:
            return


def _attempts(
    context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int
) -> Iterator[Accepted | CartesianFailure]:
    """Yield the outcomes of all ways to follow a path, in the order of preference."""
    reference = problem.goal.reference if isinstance(problem.goal, ResolvedPoseGoal) else None
    if reference:
        context = with_locked(context, reference.locked)
        if reference.shared.any() and is_binding(problem):
            outcomes = _either_way(with_locked(context, reference.shared), problem, path, 1)
            yield from (outcome for outcome in outcomes if isinstance(outcome, Accepted))
    if path.route.half_turns and breadths > 1:
        yield from _either_way(context, problem, path, 1)
    yield from _either_way(context, problem, path, breadths)


def _or_with_stops(context: PlanningContext, problem: Problem, path: OnCartesianPath, blended: Accepted) -> Accepted:
    """Where blends are so tight that the arm crawls through most of them, it may be quicker to stop at the corners."""
    speeds = np.linalg.norm(blended.draft.trajectory.velocities, axis=1)
    crawls = np.count_nonzero(np.diff(speeds < _CRAWL * speeds.max())) // 2 - 1
    if crawls < 1 or context.parameters.duration:
        return blended
    sharp, to_beat = path.route.variant(0.0), _QUICKER * blended.draft.spline.duration
    if 0 < len(sharp.stops) - 2 <= 2 * crawls:
        way = OnCartesianPath(path.tool, sharp, *path.tolerances)
        with contextlib.suppress(Timeout):
            for outcome in _attempts(context, _judged_on(problem, way), way, 1):
                if isinstance(outcome, Accepted):
                    return outcome if outcome.draft.spline.duration < to_beat else blended
    return blended


def _straight_line(context: PlanningContext, problem: Problem) -> OnCartesianPath | None:
    """Return one way to serve a plain `straight_line`: turning evenly."""
    goal = problem.goal
    if given_tasks(problem) or problem.steps or not problem.can_retime or not isinstance(goal, ResolvedPoseGoal):
        return None
    if goal.end is not None or not any(isinstance(task.map, Segment) for task in goal.path_tasks):
        return None
    return route_to(context, goal.choices.one(0), [], 0.0)


def follow(context: PlanningContext, problem: Problem) -> Accepted | Result | None:
    """Return a valid motion along the goal's path, or the failure of the furthest try. With no path, return None."""
    path = next((task.map for task in problem.tasks if isinstance(task.map, OnCartesianPath)), None)
    if (path := path or _straight_line(context, problem)) is None:
        return None
    # On a straight line whose orientation is free between its ends, an even turn is only a first try.
    kept = any(task.name == "keep_orientation" for task in problem.goal.path_tasks)
    conclusive = is_binding(problem) or kept or not path.tool.columns
    for task in filter(sets_pace, problem.tasks):
        raise InvalidInput(f"task '{task.name}' holds a speed, which on a Cartesian path is for tool_speed to do")
    context.clock.enter("seed")
    troubles, valid = list[CartesianFailure](), None
    with contextlib.suppress(Timeout), Interruptible(context.clock.check):
        for outcome in _attempts(context, problem, path, _BREADTHS if conclusive else 1):
            if isinstance(outcome, Accepted):
                valid = outcome
                break
            troubles.append(outcome)
    if valid:
        return _or_with_stops(context, problem, path, valid) if path.route.blend else valid
    if not conclusive:
        return None
    if not troubles:
        raise Timeout
    return max(troubles, key=_reach).result(context, path)


def is_binding(problem: Problem) -> bool:
    """Return whether the goal prescribes its path, so that no other motion will do."""
    return any(isinstance(task.map, OnCartesianPath) for task in problem.tasks)
