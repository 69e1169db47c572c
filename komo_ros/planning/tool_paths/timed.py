"""From postures along a route to a trajectory that the validator passes."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from komo_ros.common.errors import Failure, Status
from komo_ros.motion.spline import Spline
from komo_ros.motion.tool_maps import FrameSpeed, OnRoute
from komo_ros.optim.records import Iteration
from komo_ros.planning.job import Job
from komo_ros.planning.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.refinement.candidates import Accepted, Rejected, judge
from komo_ros.planning.refinement.formulation import Effort, formulate
from komo_ros.planning.refinement.optimize import Draft, Round, optimize
from komo_ros.planning.refinement.rounds import options_for
from komo_ros.planning.seeds.stretches import posed_for
from komo_ros.planning.timing import at_task_pace, first_spline, longest_and_whole, tidied
from komo_ros.planning.tool_paths.course import Course, Postures, given_tasks
from komo_ros.planning.tool_paths.pace import paced
from komo_ros.planning.tool_paths.trouble import Trouble, collision
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.trajectory import from_spline

_POLISH, _AT_ONCE = 8, 12  # evaluations
_STRIDE, _FEWEST = 0.1, 20  # radians of a step, and steps
_USUAL = 1.3  # times the duration of the seed
_COARSE, _EFFORT = Effort(1, 0.02, 1.0), Effort(1, 0.002, 1.0)


def _stretched(job: Job, spline: Spline) -> Spline:
    """Return the spline in the duration that was asked for, if any."""
    if not (duration := job.parameters.duration):
        return spline
    if duration < spline.duration:
        message = f"the duration of {duration:g} s is too short: the path needs {spline.duration:.3g} s"
        raise Failure(Status.NO_SOLUTION, message)
    return spline._replace(tau=math.ceil(1e9 * duration / len(spline.controls)) / 1e9)


def at_once(job: Job, problem: Problem, course: Course, walked: Postures) -> Accepted | None:
    """Optimize straight from a walk, where the tasks alone hold the path. Return None unless that is soon valid."""
    steps = min(max(math.ceil(longest_and_whole(walked.states)[1] / _STRIDE), _FEWEST), STEPS_WITH_TASKS)
    seed = at_task_pace(job, first_spline(job, [(walked.states, steps)]), problem.tasks)
    if course.is_redundant:
        problem = problem._replace(end_tasks=())
    problem = posed_for(job, problem, seed, (0, 0))
    options = replace(options_for(job, problem), max_evaluations=_AT_ONCE)
    new = judge(job, problem, optimize(job, problem, Round(seed, _COARSE, seed.tau, options)))
    usual = new.draft.spline.duration <= _USUAL * seed.duration + 2 * job.parameters.ramp_time
    return new if usual and isinstance(new, Accepted) and len(new.draft.trace) < _AT_ONCE - 1 else None


def quickened(job: Job, problem: Problem, valid: Accepted) -> Accepted:
    """Let the optimizer choose the pace too, where the tasks alone hold the path. Keep that if valid and quicker."""
    old = valid.draft
    options = replace(old.round.options, max_evaluations=_POLISH, penalty=1.0)
    with contextlib.suppress(OutOfTime):
        new = judge(
            job,
            problem,
            optimize(job, posed_for(job, problem, old.spline, (0, 0)), old.round._replace(options=options)),
        )
        if isinstance(new, Accepted) and new.draft.spline.duration < old.spline.duration:
            return (
                new
                if new.verdict.clearance >= 0.5 * min(valid.verdict.clearance, job.parameters.collision_margin)
                else valid
            )
    return valid


def timed(
    job: Job, problem: Problem, course: Course, postures: Postures, trace: tuple[Iteration, ...]
) -> Accepted | Trouble:
    """Pace the postures, with shorter steps if the curve strays. If a task is missed, optimize at that pace."""
    speed = next((task.map.limit for task in problem.tasks if isinstance(task.map, FrameSpeed)), None)
    for care in (1.0,) if problem.steps else (1.0, 2.0):
        spline, places, _ = paced(job, course, postures, speed, problem.steps, care)
        spline = _stretched(job, tidied(job, spline, True, problem.tasks))
        follows = course.task(places[1:], course.near)
        tasks = tuple(follows if isinstance(task.map, OnRoute) else task for task in problem.tasks)
        at_pace = problem._replace(tasks=tasks)
        this = Round(spline, _EFFORT, spline.tau, options_for(job, at_pace), trace)
        terms = formulate(job, at_pace, spline, _EFFORT, spline.tau)
        candidate = judge(job, problem, Draft(spline, from_spline(job.world.joint_names, spline), trace, this, terms))
        if isinstance(candidate, Rejected) and given_tasks(problem):
            candidate = judge(job, problem, optimize(job, at_pace, this))
        if isinstance(candidate, Accepted):
            return candidate
        verdict, states = candidate.verdict, candidate.draft.trajectory.positions
        if verdict.kind == "collision":
            break
    if verdict.q is not None and verdict.contact is not None:
        return collision(
            places[np.square(states - verdict.q).sum(axis=1).argmin()], verdict.q, verdict.contact, verdict.fault
        )
    hint = f"; it has {problem.steps} steps, and more may help" if problem.steps else ""
    return Trouble(None, states[0], verdict.fault + hint)
