"""The way of a tool path through the planner: walk it, optimize the postures, time them, validate."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.common.interrupt import Interruptible
from komo_ros.motion.frame_maps import Segment
from komo_ros.motion.task import Task
from komo_ros.motion.tool_maps import OnRoute, ToolPose
from komo_ros.optim.records import Iteration
from komo_ros.planning.goals.pose_goal import PoseDestination
from komo_ros.planning.goals.reference_frame import with_locked
from komo_ros.planning.goals.tool_tasks import route_to
from komo_ros.planning.job import Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.candidates import Accepted
from komo_ros.planning.request import Result
from komo_ros.planning.timing import sets_pace
from komo_ros.planning.tool_paths.course import Course, Postures, given_tasks, make_course
from komo_ros.planning.tool_paths.posture import filled_in, improved
from komo_ros.planning.tool_paths.timed import at_once, quickened, timed
from komo_ros.planning.tool_paths.trouble import Trouble
from komo_ros.planning.tool_paths.walk import SINGULAR, leap, walk
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.task_check import TaskConstraint

_BREADTHS = 5
_WAYS = 4  # tried for each half turn of a path
_FURTHER = 0.005  # metres that a loose walk must gain for its trouble to be another one
_CRAWL, _QUICKER = 0.25, 0.95  # shares of a blended motion's highest speed, and of its duration
_AS_GOOD = 1.25  # times the joint motion with the turn about the tool left free


def _length(postures: Postures) -> float:
    return float(np.linalg.norm(np.diff(postures.states, axis=0), axis=1).sum())


def _passes_singularity(course: Course, postures: Postures) -> bool:
    gains = np.linalg.svd(course.jacobians(postures.states), compute_uv=False)[:, course.rank - 1]
    return bool(gains.min() < SINGULAR <= gains[0])


def _walks(job: Job, problem: Problem, course: Course, breadths: int) -> Iterator[tuple[Course, Postures | Trouble]]:
    """Yield ever broader walks.

    A turn about the tool that the poses give is kept, where that costs little. At a singularity a loose walk comes
    first, since an exact one may whirl the wrist around to gain a fraction of a millimetre.
    """
    least = walk(job, course, 0)
    if is_binding(problem) and len(course.tool.columns) == 1 and isinstance(least, Postures):
        whole = replace(course, tool=ToolPose(course.tool.frame, 7))
        if isinstance(given := walk(job, whole, 0), Postures) and _length(given) <= _AS_GOOD * _length(least):
            yield whole, given
    if isinstance(least, Postures) and not course.is_loose and _passes_singularity(course, least):
        loose = replace(course, is_loose=True)
        if isinstance(past := walk(job, loose, 0), Postures):
            yield loose, past
    yield course, least
    for breadth in range(1, breadths if course.is_redundant else 0):
        job.watch.enter("seed")
        yield course, walk(job, course, breadth)


def _outcomes(job: Job, problem: Problem, course: Course, breadths: int) -> Iterator[Accepted | Trouble]:
    """Yield what comes of each walk: optimized, where there is anything to choose, and then as it is."""
    rough = None if is_binding(problem) else leap(job, course)
    if rough and (quick := at_once(job, problem, course, rough)):
        yield quick
    for each, walked in _walks(job, problem, course, breadths):
        if isinstance(walked, Trouble):
            yield walked
            continue
        if not (is_binding(problem) or rough) and (quick := at_once(job, problem, each, rough := walked)):
            yield quick
        choices: list[tuple[Postures, tuple[Iteration, ...]]] = [(walked, ())]
        if each.is_redundant:
            choices.insert(0, improved(job, problem, each, walked))
        for coarse, trace in choices:
            fine = filled_in(job, each, coarse)
            made = fine if isinstance(fine, Trouble) else timed(job, problem, each, fine, trace)
            yield made if isinstance(made, Trouble) or is_binding(problem) else quickened(job, problem, made)


def _reach(trouble: Trouble) -> float:
    return np.inf if trouble.place is None else trouble.place


def _along(job: Job, problem: Problem, path: OnRoute, breadths: int) -> Iterator[Accepted | Trouble]:
    """Follow one route exactly, and then loosely: past a singularity, or with too few joints to meet it."""
    course, furthest = make_course(job, problem, path.tool, path.route), 0.0
    for outcome in _outcomes(job, problem, course, breadths):
        yield outcome
        if isinstance(outcome, Trouble):
            furthest = max(furthest, outcome.place or 0.0)
    for outcome in _outcomes(job, problem, replace(course, is_loose=True), breadths):
        if isinstance(outcome, Trouble) and (outcome.place or 0.0) < furthest + _FURTHER:
            return
        yield outcome


def _judged_on(problem: Problem, path: OnRoute) -> Problem:
    """Return the problem with another route in place of its goal's."""

    def moved(task: Task) -> Task:
        return replace(task, map=path) if isinstance(task.map, OnRoute) else task

    asked = problem.specification
    constraints = tuple(
        c._replace(task=moved(c.task)) if isinstance(c, TaskConstraint) else c for c in asked.constraints
    )
    return problem._replace(
        tasks=tuple(map(moved, problem.tasks)), specification=asked._replace(constraints=constraints)
    )


def _either_way(job: Job, problem: Problem, path: OnRoute, breadths: int) -> Iterator[Accepted | Trouble]:
    """Follow the route, and after each failure reverse the last half turn before it, depth first."""
    route, waiting = path.route, list[tuple[int, ...]]([()])
    for _ in range(_WAYS * len(route.half_turns) or 1):
        legs, furthest = waiting.pop(), 0.0
        way = OnRoute(path.tool, route.variant(route.blend, legs), *path.tolerances) if legs else path
        for outcome in _along(job, _judged_on(problem, way) if legs else problem, way, breadths):
            yield outcome
            if isinstance(outcome, Trouble):
                furthest = max(furthest, _reach(outcome))
        waiting += [(*legs, k) for k in route.half_turns if k > max(legs, default=-1) and route.corners[k] <= furthest]
        if not waiting:
            return


def _attempts(job: Job, problem: Problem, path: OnRoute, breadths: int) -> Iterator[Accepted | Trouble]:
    """Yield the outcomes of all ways to follow a path, in the order of preference."""
    reference = problem.goal.reference if isinstance(problem.goal, PoseDestination) else None
    if reference:
        job = with_locked(job, reference.locked)
        if reference.shared.any() and is_binding(problem):
            outcomes = _either_way(with_locked(job, reference.shared), problem, path, 1)
            yield from (outcome for outcome in outcomes if isinstance(outcome, Accepted))
    if path.route.half_turns and breadths > 1:
        yield from _either_way(job, problem, path, 1)
    yield from _either_way(job, problem, path, breadths)


def _or_with_stops(job: Job, problem: Problem, path: OnRoute, blended: Accepted) -> Accepted:
    """Where blends are so tight that the arm crawls through most of them, it may be quicker to stop at the corners."""
    speeds = np.linalg.norm(blended.draft.trajectory.velocities, axis=1)
    crawls = np.count_nonzero(np.diff(speeds < _CRAWL * speeds.max())) // 2 - 1
    if crawls < 1 or job.parameters.duration:
        return blended
    sharp, to_beat = path.route.variant(0.0), _QUICKER * blended.draft.spline.duration
    if 0 < len(sharp.stops) - 2 <= 2 * crawls:
        way = OnRoute(path.tool, sharp, *path.tolerances)
        with contextlib.suppress(OutOfTime):
            for outcome in _attempts(job, _judged_on(problem, way), way, 1):
                if isinstance(outcome, Accepted):
                    return outcome if outcome.draft.spline.duration < to_beat else blended
    return blended


def _straight_line(job: Job, problem: Problem) -> OnRoute | None:
    """Return one way to serve a plain `straight_line`: turning evenly."""
    goal = problem.goal
    if given_tasks(problem) or problem.steps or not problem.can_retime or not isinstance(goal, PoseDestination):
        return None
    if goal.end is not None or not any(isinstance(task.map, Segment) for task in goal.path_tasks):
        return None
    return route_to(job, goal.choices.one(0), [], 0.0)


def follow(job: Job, problem: Problem) -> Accepted | Result | None:
    """Return a valid motion along the goal's path, or the failure of the furthest try. With no path, return None."""
    path = next((task.map for task in problem.tasks if isinstance(task.map, OnRoute)), None)
    if (path := path or _straight_line(job, problem)) is None:
        return None
    # On a straight line whose orientation is free between its ends, an even turn is only a first try.
    kept = any(task.name == "keep_orientation" for task in problem.goal.path_tasks)
    conclusive = is_binding(problem) or kept or not path.tool.columns
    for task in filter(sets_pace, problem.tasks):
        raise InvalidInput(f"task '{task.name}' holds a speed, which on a Cartesian path is for tool_speed to do")
    job.watch.enter("seed")
    troubles, valid = list[Trouble](), None
    with contextlib.suppress(OutOfTime), Interruptible(job.watch.check):
        for outcome in _attempts(job, problem, path, _BREADTHS if conclusive else 1):
            if isinstance(outcome, Accepted):
                valid = outcome
                break
            troubles.append(outcome)
    if valid:
        return _or_with_stops(job, problem, path, valid) if path.route.blend else valid
    if not conclusive:
        return None
    if not troubles:
        raise OutOfTime
    return max(troubles, key=_reach).result(job, path)


def is_binding(problem: Problem) -> bool:
    """Return whether the goal prescribes its path, so that no other motion will do."""
    return any(isinstance(task.map, OnRoute) for task in problem.tasks)
