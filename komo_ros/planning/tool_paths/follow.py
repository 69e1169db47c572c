"""The way of a tool path through the planner: walk it, optimize the postures, time them, validate."""

import contextlib
from collections.abc import Iterator

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.motion.frame_maps import Segment
from komo_ros.motion.tool_maps import OnRoute, ToolPose
from komo_ros.optim.records import Iteration
from komo_ros.planning.goals.pose_goal import PoseDestination
from komo_ros.planning.goals.tool_tasks import route_to
from komo_ros.planning.job import Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.rounds import Candidate
from komo_ros.planning.request import Result
from komo_ros.planning.timing import sets_pace
from komo_ros.planning.tool_paths.course import Course, Postures, given_tasks, make_course
from komo_ros.planning.tool_paths.posture import filled_in, improved
from komo_ros.planning.tool_paths.timed import at_once, quickened, timed
from komo_ros.planning.tool_paths.trouble import Trouble
from komo_ros.planning.tool_paths.walk import leap, walk
from komo_ros.planning.watch import OutOfTime

_BREADTHS = 5
_AS_GOOD = 1.25  # times the joint motion with the turn about the tool left free


def _length(postures: Postures) -> float:
    return float(np.linalg.norm(np.diff(postures.states, axis=0), axis=1).sum())


def _walks(job: Job, problem: Problem, course: Course, breadths: int) -> Iterator[tuple[Course, Postures | Trouble]]:
    """Yield ever broader walks. A turn about the tool that the poses give is kept, where that costs little."""
    least = walk(job, course, 0)
    if is_binding(problem) and len(course.tool.columns) == 1 and isinstance(least, Postures):
        whole = make_course(job, problem, ToolPose(course.tool.frame, 7), course.route)
        if isinstance(given := walk(job, whole, 0), Postures) and _length(given) <= _AS_GOOD * _length(least):
            yield whole, given
    yield course, least
    for breadth in range(1, breadths if course.is_redundant else 0):
        job.watch.enter("seed")
        yield course, walk(job, course, breadth)


def _outcomes(job: Job, problem: Problem, course: Course, breadths: int) -> Iterator[Candidate | Trouble]:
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


def _straight_line(job: Job, problem: Problem) -> OnRoute | None:
    """Return one way to serve a plain `straight_line`: turning evenly."""
    goal = problem.goal
    if given_tasks(problem) or problem.steps or not problem.can_retime or not isinstance(goal, PoseDestination):
        return None
    if goal.end is not None or not any(isinstance(task.map, Segment) for task in goal.path_tasks):
        return None
    return route_to(job, goal.choices.one(0), [], 0.0)


def follow(job: Job, problem: Problem) -> Candidate | Result | None:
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
    course, troubles = make_course(job, problem, path.tool, path.route), list[Trouble]()
    with contextlib.suppress(OutOfTime):
        for outcome in _outcomes(job, problem, course, _BREADTHS if conclusive else 1):
            if isinstance(outcome, Candidate):
                return outcome
            troubles.append(outcome)
    if not conclusive:
        return None
    if not troubles:
        raise OutOfTime
    return max(troubles, key=lambda trouble: np.inf if trouble.place is None else trouble.place).result(job, course)


def is_binding(problem: Problem) -> bool:
    """Return whether the goal prescribes its path, so that no other motion will do."""
    return any(isinstance(task.map, OnRoute) for task in problem.tasks)
