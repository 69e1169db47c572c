"""The strategy for a Cartesian path: solve IK along it, optimize the redundant joints, time them, validate.

It tries exact solutions first. A loose one spends the tolerances on directions that the joints can hardly move in.
"""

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
from komo_ros.planning.cartesian.redundancy import densified, ik_along_path, ik_in_one_call, optimize_redundancy
from komo_ros.planning.cartesian.timing import optimize_directly, optimize_timing, time_and_validate
from komo_ros.planning.cartesian.tuning import TUNING
from komo_ros.planning.goals.goal import with_locked
from komo_ros.planning.goals.path_tasks import cartesian_path_to
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.search.timing import holds_speed
from komo_ros.planning.trajopt.solve import Accepted
from komo_ros.tasks.frame_maps import OnCartesianPath, Segment, ToolPose
from komo_ros.tasks.task import Task
from komo_ros.validation.task_checks import TaskConstraint

_Outcomes = Iterator[Accepted | CartesianFailure]


def _length(joints: JointPath) -> float:
    return float(np.linalg.norm(np.diff(joints.states, axis=0), axis=1).sum())


def _passes_singularity(cartesian: CartesianProblem, joints: JointPath) -> bool:
    gains = np.linalg.svd(cartesian.jacobians(joints.states), compute_uv=False)[:, cartesian.rank - 1]
    return bool(gains.min() < TUNING.singular_value <= gains[0])


def _ik_solutions(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, breadths: int
) -> Iterator[tuple[CartesianProblem, JointPath | CartesianFailure]]:
    """Yield IK solutions along the path, from ever more starts.

    A turn about the tool that the poses give is kept, where that costs little. At a singularity a loose solution comes
    first, since an exact one may whirl the wrist around to gain a fraction of a millimetre.
    """
    least = ik_along_path(context, cartesian, 0)
    if is_binding(problem) and len(cartesian.tool.columns) == 1 and isinstance(least, JointPath):
        whole = replace(cartesian, tool=ToolPose(cartesian.tool.frame, 7))
        given = ik_along_path(context, whole, 0)
        if isinstance(given, JointPath) and _length(given) <= TUNING.given_turn_cost * _length(least):
            yield whole, given
    if isinstance(least, JointPath) and not cartesian.is_loose and _passes_singularity(cartesian, least):
        loose = replace(cartesian, is_loose=True)
        if isinstance(past := ik_along_path(context, loose, 0), JointPath):
            yield loose, past
    yield cartesian, least
    for breadth in range(1, breadths if cartesian.is_redundant else 0):
        context.clock.enter("seed")
        yield cartesian, ik_along_path(context, cartesian, breadth)


def _outcomes(context: PlanningContext, problem: Problem, cartesian: CartesianProblem, breadths: int) -> _Outcomes:
    """Yield what comes of each IK solution: optimized, where there is anything to choose, and then as it is."""
    rough = None if is_binding(problem) else ik_in_one_call(context, cartesian)
    if rough and (quick := optimize_directly(context, problem, cartesian, rough)):
        yield quick
    for each, solution in _ik_solutions(context, problem, cartesian, breadths):
        if isinstance(solution, CartesianFailure):
            yield solution
            continue
        if not (is_binding(problem) or rough) and (
            quick := optimize_directly(context, problem, each, rough := solution)
        ):
            yield quick
        choices: list[tuple[JointPath, tuple[Iteration, ...]]] = [(solution, ())]
        if each.is_redundant:
            choices.insert(0, optimize_redundancy(context, problem, each, solution))
        for coarse, trace in choices:
            fine = densified(context, each, coarse)
            made = (
                fine if isinstance(fine, CartesianFailure) else time_and_validate(context, problem, each, fine, trace)
            )
            yield (
                optimize_timing(context, problem, made)
                if isinstance(made, Accepted) and not is_binding(problem)
                else made
            )


def _progress(failure: CartesianFailure) -> float:
    return np.inf if failure.place is None else failure.place


def _along(context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int) -> _Outcomes:
    """Follow one path exactly, and then loosely: past a singularity, or with too few joints to meet it."""
    cartesian, furthest = make_cartesian_problem(context, problem, path.tool, path.cartesian_path), 0.0
    for outcome in _outcomes(context, problem, cartesian, breadths):
        yield outcome
        if isinstance(outcome, CartesianFailure):
            furthest = max(furthest, outcome.place or 0.0)
    for outcome in _outcomes(context, problem, replace(cartesian, is_loose=True), breadths):
        if isinstance(outcome, CartesianFailure) and (outcome.place or 0.0) < furthest + TUNING.loose_gain:
            return
        yield outcome


def _judged_on(problem: Problem, path: OnCartesianPath) -> Problem:
    """Return the problem with another path in place of its goal's."""

    def moved(task: Task) -> Task:
        return replace(task, map=path) if isinstance(task.map, OnCartesianPath) else task

    asked = problem.requirements
    constraints = tuple(
        c._replace(task=moved(c.task)) if isinstance(c, TaskConstraint) else c for c in asked.constraints
    )
    return problem._replace(
        tasks=tuple(map(moved, problem.tasks)), requirements=asked._replace(constraints=constraints)
    )


def _either_way(context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int) -> _Outcomes:
    """Follow the path, and after each failure reverse the last half turn before it, depth first."""
    curve, waiting = path.cartesian_path, list[tuple[int, ...]]([()])
    for _ in range(TUNING.half_turn_tries * len(curve.half_turns) or 1):
        flipped, furthest = waiting.pop(), 0.0
        way = OnCartesianPath(path.tool, curve.variant(curve.blend, flipped), *path.tolerances) if flipped else path
        for outcome in _along(context, _judged_on(problem, way) if flipped else problem, way, breadths):
            yield outcome
            if isinstance(outcome, CartesianFailure):
                furthest = max(furthest, _progress(outcome))
        later = [k for k in curve.half_turns if k > max(flipped, default=-1)]
        waiting += [(*flipped, k) for k in later if curve.corners[k] <= furthest]
        if not waiting:
            return


def _attempts(context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int) -> _Outcomes:
    """Yield the outcomes of all ways to follow a path, in the order of preference."""
    reference = problem.goal.reference if isinstance(problem.goal, ResolvedPoseGoal) else None
    if reference:
        context = with_locked(context, reference.locked)
        if reference.shared.any() and is_binding(problem):
            outcomes = _either_way(with_locked(context, reference.shared), problem, path, 1)
            yield from (outcome for outcome in outcomes if isinstance(outcome, Accepted))
    if path.cartesian_path.half_turns and breadths > 1:
        yield from _either_way(context, problem, path, 1)
    yield from _either_way(context, problem, path, breadths)


def _or_with_stops(context: PlanningContext, problem: Problem, path: OnCartesianPath, blended: Accepted) -> Accepted:
    """Where blends are so tight that the arm crawls through most of them, it may be quicker to stop at the corners."""
    speeds = np.linalg.norm(blended.draft.trajectory.velocities, axis=1)
    crawls = np.count_nonzero(np.diff(speeds < TUNING.crawl_speed * speeds.max())) // 2 - 1
    if crawls < 1 or context.parameters.duration:
        return blended
    sharp, to_beat = path.cartesian_path.variant(0.0), TUNING.stop_gain * blended.draft.spline.duration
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
    return cartesian_path_to(context, goal.choices.one(0), [], 0.0)


def follow(context: PlanningContext, problem: Problem) -> Accepted | Result | None:
    """Return a valid motion along the goal's path, or the failure of the furthest try. With no path, return None."""
    path = next((task.map for task in problem.tasks if isinstance(task.map, OnCartesianPath)), None)
    if (path := path or _straight_line(context, problem)) is None:
        return None
    # On a straight line whose orientation is free between its ends, an even turn is only a first try.
    kept = any(task.name == "keep_orientation" for task in problem.goal.path_tasks)
    conclusive = is_binding(problem) or kept or not path.tool.columns
    for task in filter(holds_speed, problem.tasks):
        raise InvalidInput(f"task '{task.name}' holds a speed, which on a Cartesian path is for tool_speed to do")
    context.clock.enter("seed")
    failures, valid = list[CartesianFailure](), None
    with contextlib.suppress(Timeout), Interruptible(context.clock.check):
        for outcome in _attempts(context, problem, path, TUNING.search_breadths if conclusive else 1):
            if isinstance(outcome, Accepted):
                valid = outcome
                break
            failures.append(outcome)
    if valid:
        return _or_with_stops(context, problem, path, valid) if path.cartesian_path.blend else valid
    if not conclusive:
        return None
    if not failures:
        raise Timeout
    return max(failures, key=_progress).result(context, path)


def is_binding(problem: Problem) -> bool:
    """Return whether the goal prescribes its path, so that no other motion will do."""
    return any(isinstance(task.map, OnCartesianPath) for task in problem.tasks)
