"""The strategy for a Cartesian path: solve IK along it, optimize the redundant joints, time them, validate.

It tries exact solutions first. A loose one spends the tolerances on directions that the joints can hardly move in.

TOPP keeps the tool's speed, and slows down only where a limit asks for it. Where the goal does not prescribe the path,
but only has tasks that it meets, the optimizer may time the motion instead.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, Timeout
from komo_ros.planning.base.request import Result
from komo_ros.planning.cartesian.min_speed import min_speed_of, speeds_to_try, stop_on_the_way, too_slow
from komo_ros.planning.cartesian.problem import (
    CartesianFailure,
    CartesianProblem,
    JointPath,
    collision,
    given_tasks,
    loosened,
    make_cartesian_problem,
    tasks_on_the_way,
    too_heavy,
)
from komo_ros.planning.cartesian.redundancy import (
    densified,
    ik_along_path,
    ik_in_one_call,
    is_dead_end,
    optimize_redundancy,
)
from komo_ros.planning.goals.goal import with_locked
from komo_ros.planning.goals.path_tasks import cartesian_path_to
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.search.initial_guess import with_segment_tasks
from komo_ros.planning.search.timing import (
    at_task_speed,
    clamp_and_rescale,
    first_spline,
    holds_speed,
    longest_and_whole,
)
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.solve import (
    InvalidMotion,
    SolveSetup,
    UnvalidatedTrajectory,
    ValidMotion,
    judge,
    optimize,
    options_for,
)
from komo_ros.planning.tuning import CARTESIAN
from komo_ros.tasks.frame_maps import FrameAcceleration, OnCartesianPath, Segment, ToolPose
from komo_ros.tasks.task import Task
from komo_ros.timing.rescale import with_dt
from komo_ros.timing.topp import Discretization, GeometricPath, time_parameterize
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.spline import Spline, at_knots
from komo_ros.trajectory.trajectory import from_spline
from komo_ros.validation.task_checks import TaskConstraint

_COARSE, _FINE = CollisionResolution(1, 0.02, 1.0), CollisionResolution(1, 0.002, 1.0)
_Outcomes = Iterator[ValidMotion | CartesianFailure]


def covered_lengths(positions: Array, states: Array) -> Array:
    """Return how far a frame travels from each state to the next, or the joints where those move and it hardly does."""
    travel, swing = (np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (positions, states))
    return np.asarray((travel**4 + (CARTESIAN.metres_per_radian * swing) ** 4) ** 0.25)


def _time_along(
    context: PlanningContext,
    problem: Problem,
    cartesian: CartesianProblem,
    joints: JointPath,
    wanted: Discretization,
    speed: float,
) -> Iterator[tuple[Spline, Array]]:
    """Yield splines along the joint path at the tool's `speed`, the quickest first, each with s at its knots.

    TOPP smooths the speed along its own path parameter. If that is the distance that the tool covers, a constant speed
    is a constant tool speed. But a hairpin is then all but a kink, whereas over s it is smooth. So a path that doubles
    back is timed over both.
    """
    s, states = joints
    limits = context.timing.with_tasks(task for task in problem.tasks if isinstance(task.map, FrameAcceleration))
    limits, positions = limits._replace(frames=limits.frames + problem.goal.frame_limits), cartesian.path.at(s)[0]
    travel = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    swing = CARTESIAN.metres_per_radian * np.linalg.norm(np.diff(states, axis=0), axis=1)
    covered, ds = covered_lengths(positions, states), np.diff(s)
    measures = [np.maximum(covered, 0.01 * ds)]
    if (covered < CARTESIAN.hairpin * ds).any():
        measures.append((ds**4 + swing**4) ** 0.25)
    timings = []
    for lengths in measures:
        path = GeometricPath(np.r_[0.0, np.cumsum(lengths)], states, np.isin(s, cartesian.path.stops))
        inverse_speeds = np.maximum(travel / lengths / speed, 1e-9)
        max_speed = TIMING.frame_share / np.interp(path.s, path.s[:-1] + lengths / 2, inverse_speeds)
        timings.append((time_parameterize(path, max_speed, limits, wanted, context.clock.check), path))
    for timed, path in sorted(timings, key=lambda each: each[0].seconds):
        yield timed.spline._replace(start=context.start), np.interp(at_knots(timed.s), path.s, s)


def _with_duration(context: PlanningContext, spline: Spline) -> Spline:
    """Return the spline in the duration that was asked for, if any."""
    if not (duration := context.parameters.duration):
        return spline
    if duration < spline.duration:
        message = f"the duration of {duration:g} s is too short: the path needs {spline.duration:.3g} s"
        raise Failure(Status.NO_SOLUTION, message)
    return with_dt(spline, duration / len(spline.controls))


def _timed(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, joints: JointPath, wanted: Discretization
) -> tuple[Spline, Array] | CartesianFailure:
    """Return the first of `_time_along` that keeps `min_tool_speed`, within all limits and in the duration."""
    slow = None
    for speed in speeds_to_try(context, problem, cartesian.path, joints.s):
        for timed, s in _time_along(context, problem, cartesian, joints, wanted, speed):
            quickest = clamp_and_rescale(context, timed, problem.timing(context))
            if slow and 0 < context.parameters.duration < quickest.duration:
                continue
            spline = _with_duration(context, quickest)
            if not (slow := too_slow(context, problem, cartesian, spline, s, spline.dt / quickest.dt)):
                return spline, s
    assert slow is not None
    return slow


def optimize_directly(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, joints: JointPath
) -> ValidMotion | None:
    """Optimize straight from IK's states, where only tasks state the path. Return None unless that is soon valid."""
    strides = math.ceil(longest_and_whole(joints.states)[1] / CARTESIAN.direct_stride)
    steps = min(max(strides, CARTESIAN.direct_steps), STEPS_WITH_TASKS)
    guess = at_task_speed(context, first_spline(context, [(joints.states, steps)]), problem.tasks)
    if cartesian.is_redundant:
        problem = problem._replace(end_tasks=())
    problem = with_segment_tasks(context, problem, guess, (0, 0))
    options = replace(options_for(context, problem), max_evaluations=CARTESIAN.direct_evaluations)
    new = judge(context, problem, optimize(context, problem, SolveSetup(guess, _COARSE, guess.dt, options)))
    longest = CARTESIAN.direct_duration * guess.duration + 2 * context.parameters.ramp_time
    is_usual = new.solution.spline.duration <= longest and len(new.solution.trace) < CARTESIAN.direct_evaluations - 1
    return new if is_usual and isinstance(new, ValidMotion) else None


def optimize_timing(context: PlanningContext, problem: Problem, motion: ValidMotion) -> ValidMotion:
    """Let the optimizer choose the timing too, where only tasks state the path. Keep that if valid and quicker."""
    old, scheduled = motion.solution, with_segment_tasks(context, problem, motion.solution.spline, (0, 0))
    options = replace(old.setup.options, max_evaluations=CARTESIAN.polish_evaluations, penalty=1.0)
    least_clearance = 0.5 * min(motion.valid.clearance, context.parameters.collision_margin)
    with contextlib.suppress(Timeout):
        new = judge(context, problem, optimize(context, scheduled, old.setup._replace(options=options)))
        is_quicker = new.solution.spline.duration < old.spline.duration
        if is_quicker and isinstance(new, ValidMotion) and new.valid.clearance >= least_clearance:
            return new
    return motion


def time_and_validate(
    context: PlanningContext,
    problem: Problem,
    cartesian: CartesianProblem,
    joints: JointPath,
    trace: tuple[Iteration, ...],
) -> ValidMotion | CartesianFailure:
    """Time the states, with shorter steps if the tool leaves its path. If a task is missed, optimize at that timing."""

    def tool_at(q: Array) -> Array:
        return cartesian.tool.evaluate(context.world, q)[0]

    for refinement in (1.0,) if problem.steps else (1.0, 2.0):
        wanted = Discretization(tool_at, cartesian.near, problem.steps, refinement)
        if isinstance(timed := _timed(context, problem, cartesian, joints, wanted), CartesianFailure):
            return timed
        spline, s = timed
        follows = cartesian.task(s[1:], cartesian.near)
        tasks = tuple(follows if isinstance(task.map, OnCartesianPath) else task for task in problem.tasks)
        scheduled = problem._replace(tasks=tasks)
        setup = SolveSetup(spline, _FINE, spline.dt, options_for(context, scheduled), trace)
        terms = formulate(context, scheduled, spline, _FINE, spline.dt)
        trajectory = from_spline(context.world.joint_names, spline)
        candidate = judge(context, problem, UnvalidatedTrajectory(spline, trajectory, trace, setup, terms))
        if isinstance(candidate, InvalidMotion) and tasks_on_the_way(problem, cartesian.tool):
            candidate = judge(context, problem, optimize(context, scheduled, setup))
        if isinstance(candidate, ValidMotion):
            return candidate
        invalid, states = candidate.invalid, candidate.solution.trajectory.positions
        if invalid.kind == "collision":
            break
    if invalid.q is not None:
        here = s[np.square(states - invalid.q).sum(axis=1).argmin()]
        if invalid.contact is not None:
            return collision(here, invalid.q, invalid.contact, invalid.violation)
        return too_heavy(context, here, invalid.q) or CartesianFailure(here, invalid.q, invalid.violation)
    hint = f"; it has {problem.steps} steps, and more may help" if problem.steps else ""
    return CartesianFailure(None, states[0], invalid.violation + hint)


def _length(joints: JointPath) -> float:
    return float(np.linalg.norm(np.diff(joints.states, axis=0), axis=1).sum())


def _passes_singularity(cartesian: CartesianProblem, joints: JointPath) -> bool:
    gains = np.linalg.svd(cartesian.jacobians(joints.states), compute_uv=False)[:, cartesian.rank - 1]
    return bool(gains.min() < CARTESIAN.singular_value <= gains[0])


def _ik_solutions(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, breadths: int
) -> Iterator[tuple[CartesianProblem, JointPath | CartesianFailure]]:
    """Yield IK solutions along the path, from ever more starts.

    A turn about the tool that the poses give is kept, where that costs little. At a singularity a loose solution comes
    first, since an exact one may whirl the wrist around to gain a fraction of a millimetre.
    """
    least = ik_along_path(context, cartesian, 0)
    if is_binding(problem) and len(cartesian.tool.columns) == 1 and isinstance(least, JointPath):
        whole = replace(cartesian, tool=ToolPose(cartesian.tool.frame, 7, cartesian.tool.relative_to))
        given = ik_along_path(context, whole, 0)
        if isinstance(given, JointPath) and _length(given) <= CARTESIAN.given_turn_cost * _length(least):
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
    only_tasks = not is_binding(problem)
    rough = ik_in_one_call(context, cartesian) if only_tasks else None
    if rough and (quick := optimize_directly(context, problem, cartesian, rough)):
        yield quick
    for each, solution in _ik_solutions(context, problem, cartesian, breadths):
        if isinstance(solution, CartesianFailure):
            yield solution
            continue
        if only_tasks and not rough and (quick := optimize_directly(context, problem, each, rough := solution)):
            yield quick
        choices: list[tuple[JointPath, tuple[Iteration, ...]]] = [(solution, ())]
        if each.is_redundant:
            choices.insert(0, optimize_redundancy(context, problem, each, solution))
        for coarse, trace in choices:
            if isinstance(fine := densified(context, each, coarse), CartesianFailure):
                yield fine
                continue
            timed = time_and_validate(context, problem, each, fine, trace)
            yield optimize_timing(context, problem, timed) if only_tasks and isinstance(timed, ValidMotion) else timed


def _progress(failure: CartesianFailure) -> float:
    return np.inf if failure.s is None else failure.s


def _along(context: PlanningContext, problem: Problem, path: OnCartesianPath, breadths: int) -> _Outcomes:
    """Follow one path exactly, and then loosely: past a singularity, or with too few joints to meet it.

    A looser way is given up at its first failure that gets no further than the exact one did.
    """
    cartesian = make_cartesian_problem(context, problem, path.tool, path.cartesian_path)
    furthest, was_whole = 0.0, False
    for outcome in _outcomes(context, problem, cartesian, breadths):
        yield outcome
        if isinstance(outcome, CartesianFailure):
            furthest, was_whole = max(furthest, outcome.s or 0.0), was_whole or outcome.s is None
    for looser in loosened(problem, cartesian):
        for outcome in _outcomes(context, problem, looser, breadths):
            if isinstance(outcome, CartesianFailure) and (
                was_whole if outcome.s is None else outcome.s < furthest + CARTESIAN.loose_gain
            ):
                break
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
    for _ in range(CARTESIAN.half_turn_tries * len(curve.half_turns) or 1):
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
            yield from (outcome for outcome in outcomes if isinstance(outcome, ValidMotion))
    if path.cartesian_path.half_turns and breadths > 1:
        yield from _either_way(context, problem, path, 1)
    yield from _either_way(context, problem, path, breadths)


def _or_with_stops(
    context: PlanningContext, problem: Problem, path: OnCartesianPath, blended: ValidMotion
) -> ValidMotion:
    """Where blends are so tight that the arm crawls through most of them, it may be quicker to stop at the corners."""
    speeds = np.linalg.norm(blended.solution.trajectory.velocities, axis=1)
    crawls = np.count_nonzero(np.diff(speeds < CARTESIAN.crawl_speed * speeds.max())) // 2 - 1
    if crawls < 1 or context.parameters.duration or min_speed_of(problem):
        return blended
    sharp, to_beat = path.cartesian_path.variant(0.0), CARTESIAN.stop_gain * blended.solution.spline.duration
    if 0 < len(sharp.stops) - 2 <= 2 * crawls:
        way = OnCartesianPath(path.tool, sharp, *path.tolerances)
        with contextlib.suppress(Timeout):
            for outcome in _attempts(context, _judged_on(problem, way), way, 1):
                if isinstance(outcome, ValidMotion):
                    return outcome if outcome.solution.spline.duration < to_beat else blended
    return blended


def _straight_line(context: PlanningContext, problem: Problem) -> OnCartesianPath | None:
    """Return one way to serve a plain `straight_line`: turning evenly."""
    goal = problem.goal
    if given_tasks(problem) or problem.steps or not problem.can_retime or not isinstance(goal, ResolvedPoseGoal):
        return None
    if goal.end is not None or not any(isinstance(task.map, Segment) for task in goal.path_tasks):
        return None
    return cartesian_path_to(context, goal.choices.one(0), [], 0.0)


def follow(context: PlanningContext, problem: Problem) -> ValidMotion | Result | None:
    """Return a valid motion along the goal's path, or the failure of the furthest try. With no path, return None."""
    path = next((task.map for task in problem.tasks if isinstance(task.map, OnCartesianPath)), None)
    if (path := path or _straight_line(context, problem)) is None:
        return None
    # On a straight line whose orientation is free between its ends, an even turn is only a first try.
    kept = any(task.name == "keep_orientation" for task in problem.goal.path_tasks)
    conclusive = is_binding(problem) or kept or not path.tool.columns
    for task in filter(holds_speed, problem.tasks):
        raise InvalidInput(f"task '{task.name}' holds a speed, which on a Cartesian path is for tool_speed to do")
    if stop := stop_on_the_way(context, problem, path):
        return stop
    context.clock.enter("seed")
    failures, valid = list[CartesianFailure](), None
    with contextlib.suppress(Timeout), Interruptible(context.clock.check):
        for outcome in _attempts(context, problem, path, CARTESIAN.search_breadths if conclusive else 1):
            if isinstance(outcome, ValidMotion):
                valid = outcome
                break
            failures.append(outcome)
            if problem.ends_at_dead_end and is_dead_end(context, problem, path, outcome):
                break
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
