"""From states along a Cartesian path to a trajectory that the validator passes.

TOPP keeps the tool's speed, and slows down only where a limit asks for it. Where the goal does not prescribe
the path, but only has tasks that it meets, the optimizer may time the motion instead.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, Timeout
from komo_ros.planning.cartesian.problem import CartesianFailure, CartesianProblem, JointPath, collision, given_tasks
from komo_ros.planning.cartesian.tuning import TUNING
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.search.approach import with_segment_tasks
from komo_ros.planning.search.timing import (
    at_task_speed,
    clamp_and_rescale,
    first_spline,
    limits_of,
    longest_and_whole,
)
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.solve import (
    Accepted,
    Rejected,
    SolveSetup,
    UnvalidatedTrajectory,
    judge,
    optimize,
    options_for,
)
from komo_ros.tasks.frame_maps import FrameSpeed, OnCartesianPath
from komo_ros.timing.rescale import with_dt
from komo_ros.timing.topp import Discretization, GeometricPath, time_parameterize
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.spline import Spline, at_knots
from komo_ros.trajectory.trajectory import from_spline

_COARSE, _FINE = CollisionResolution(1, 0.02, 1.0), CollisionResolution(1, 0.002, 1.0)


def _time_along(
    context: PlanningContext, cartesian: CartesianProblem, joints: JointPath, speed: float, wanted: Discretization
) -> tuple[Spline, Array]:
    """Return a spline along the joint path at the tool's `speed`, and s at its start and after each step.

    TOPP smooths the speed along its own path parameter. If that is the distance that the tool covers, a constant speed
    is a constant tool speed. But a hairpin is then all but a kink, whereas over s it is smooth. So a path that doubles
    back is timed over both.
    """
    s, states = joints
    travel = np.linalg.norm(np.diff(cartesian.cartesian_path.at(s)[0], axis=0), axis=1)
    swing = TUNING.metres_per_radian * np.linalg.norm(np.diff(states, axis=0), axis=1)
    covered, ds = (travel**4 + swing**4) ** 0.25, np.diff(s)
    measures = [np.maximum(covered, 0.01 * ds)]
    if (covered < TUNING.hairpin * ds).any():
        measures.append((ds**4 + swing**4) ** 0.25)
    timings = []
    for lengths in measures:
        path = GeometricPath(np.r_[0.0, np.cumsum(lengths)], states, np.isin(s, cartesian.cartesian_path.stops))
        inverse_speeds = np.maximum(travel / lengths / speed, 1e-9)
        max_speed = TIMING.frame_share / np.interp(path.s, path.s[:-1] + lengths / 2, inverse_speeds)
        timings.append((time_parameterize(path, max_speed, limits_of(context), wanted, context.clock.check), path))
    best, path = min(timings, key=lambda each: each[0].seconds)
    return best.spline._replace(start=context.start), np.interp(at_knots(best.s), path.s, s)


def _with_duration(context: PlanningContext, spline: Spline) -> Spline:
    """Return the spline in the duration that was asked for, if any."""
    if not (duration := context.parameters.duration):
        return spline
    if duration < spline.duration:
        message = f"the duration of {duration:g} s is too short: the path needs {spline.duration:.3g} s"
        raise Failure(Status.NO_SOLUTION, message)
    return with_dt(spline, duration / len(spline.controls))


def optimize_directly(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, joints: JointPath
) -> Accepted | None:
    """Optimize straight from IK's states, where only tasks state the path. Return None unless that is soon valid."""
    steps = min(
        max(math.ceil(longest_and_whole(joints.states)[1] / TUNING.direct_stride), TUNING.direct_steps),
        STEPS_WITH_TASKS,
    )
    guess = at_task_speed(context, first_spline(context, [(joints.states, steps)]), problem.tasks)
    if cartesian.is_redundant:
        problem = problem._replace(end_tasks=())
    problem = with_segment_tasks(context, problem, guess, (0, 0))
    options = replace(options_for(context, problem), max_evaluations=TUNING.direct_evaluations)
    new = judge(context, problem, optimize(context, problem, SolveSetup(guess, _COARSE, guess.dt, options)))
    usual = new.draft.spline.duration <= TUNING.direct_duration * guess.duration + 2 * context.parameters.ramp_time
    return new if usual and isinstance(new, Accepted) and len(new.draft.trace) < TUNING.direct_evaluations - 1 else None


def optimize_timing(context: PlanningContext, problem: Problem, valid: Accepted) -> Accepted:
    """Let the optimizer choose the timing too, where only tasks state the path. Keep that if valid and quicker."""
    old = valid.draft
    options = replace(old.round.options, max_evaluations=TUNING.polish_evaluations, penalty=1.0)
    with contextlib.suppress(Timeout):
        new = judge(
            context,
            problem,
            optimize(
                context, with_segment_tasks(context, problem, old.spline, (0, 0)), old.round._replace(options=options)
            ),
        )
        if isinstance(new, Accepted) and new.draft.spline.duration < old.spline.duration:
            return (
                new
                if new.verdict.clearance >= 0.5 * min(valid.verdict.clearance, context.parameters.collision_margin)
                else valid
            )
    return valid


def time_and_validate(
    context: PlanningContext,
    problem: Problem,
    cartesian: CartesianProblem,
    joints: JointPath,
    trace: tuple[Iteration, ...],
) -> Accepted | CartesianFailure:
    """Time the states, with shorter steps if the tool leaves its path. If a task is missed, optimize at that timing."""
    speed = next((task.map.limit for task in problem.tasks if isinstance(task.map, FrameSpeed)), np.inf)

    def tool_at(q: Array) -> Array:
        return cartesian.tool.evaluate(context.world, q)[0]

    for refinement in (1.0,) if problem.steps else (1.0, 2.0):
        wanted = Discretization(tool_at, cartesian.near, problem.steps, refinement)
        spline, s = _time_along(context, cartesian, joints, speed, wanted)
        spline = _with_duration(context, clamp_and_rescale(context, spline, True, problem.tasks))
        follows = cartesian.task(s[1:], cartesian.near)
        tasks = tuple(follows if isinstance(task.map, OnCartesianPath) else task for task in problem.tasks)
        scheduled = problem._replace(tasks=tasks)
        setup = SolveSetup(spline, _FINE, spline.dt, options_for(context, scheduled), trace)
        terms = formulate(context, scheduled, spline, _FINE, spline.dt)
        candidate = judge(
            context,
            problem,
            UnvalidatedTrajectory(spline, from_spline(context.world.joint_names, spline), trace, setup, terms),
        )
        if isinstance(candidate, Rejected) and given_tasks(problem):
            candidate = judge(context, problem, optimize(context, scheduled, setup))
        if isinstance(candidate, Accepted):
            return candidate
        verdict, states = candidate.verdict, candidate.draft.trajectory.positions
        if verdict.kind == "collision":
            break
    if verdict.q is not None and verdict.contact is not None:
        return collision(
            s[np.square(states - verdict.q).sum(axis=1).argmin()], verdict.q, verdict.contact, verdict.violation
        )
    hint = f"; it has {problem.steps} steps, and more may help" if problem.steps else ""
    return CartesianFailure(None, states[0], verdict.violation + hint)
