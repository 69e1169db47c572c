"""The terms that the planner optimizes: its own for time, smoothness, limits and collisions, and the request's.

Constraints are scaled so that a residual of `SLACK` is harmless, and the planner's own costs sum to well below one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.residuals import Mode
from komo_ros.motion.joint_maps import JointState
from komo_ros.motion.spline import Spline
from komo_ros.motion.spline_problem import SplineTerms
from komo_ros.motion.task import Task, is_constraint
from komo_ros.motion.window_edges import with_edges
from komo_ros.planning.job import SLACK, Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.easing import eased
from komo_ros.planning.refinement.margins import Lookout
from komo_ros.planning.refinement.own_terms import ALL_RATES, NEAR_RATES, OwnTerms, Weights
from komo_ros.planning.timing import sets_pace

_TIME = 0.5  # the residual of the seed's duration
_SPEED, _BEND = 0.15, 0.1  # the residuals of a joint that is at its limit throughout
_PER_RADIAN = 10.0
_SPARE, _DEPTHS = 0.4, (2e-3, 4e-3)  # the share of the margin that may be missed, and its range in metres
_BACKED_OFF, _STRICT = 0.985, 4.0  # where the duration cannot be stretched afterwards


class Effort(NamedTuple):
    """How finely one round of optimization looks at collisions, and how strictly it takes the request's tasks."""

    substeps: int
    tolerance: float
    stiffness: float
    inset: float = 0.0  # tolerances by which inequalities are tightened at the steps, so as to hold between them


def _scaled(task: Task, tolerance: float, inset: float) -> Task:
    """Return a request's constraint with the precision that its tolerance calls for."""
    signs, target = np.sign(task.precision), task.target
    # Flat lists may be by step or by dimension, so two of different shapes cannot be combined here.
    if (
        inset
        and task.mode == Mode.INEQUALITY
        and (np.shape(signs) == np.shape(target) or not (np.ndim(signs) and np.ndim(target)))
    ):
        target = (0.0 if target is None else target) - inset * tolerance * signs
    return replace(task, precision=signs * 2 * SLACK / tolerance, target=target)


def _per_metre(job: Job, problem: Problem) -> float:
    """A plain move may use some of its margin. Its steps then get further, since an overshoot counts for less."""
    return SLACK / min(max(problem.is_plain * _SPARE * job.parameters.collision_margin, _DEPTHS[0]), _DEPTHS[1])


def _own_terms(job: Job, problem: Problem, guess: Spline, effort: Effort, natural_tau: float) -> OwnTerms:
    parameters, steps, bounds = job.parameters, len(guess.controls), job.bounds
    share, strictness = (1.0, 1.0) if problem.can_retime else (_BACKED_OFF, _STRICT)
    roughness = [[_SPEED / (math.sqrt(steps) * natural_tau)], [_BEND / (math.sqrt(steps) * natural_tau**2)]] / bounds[
        2:4
    ]
    if share != 1:
        bounds = bounds * [[1.0], [1.0], [share], [share], [share]]
    timed = not (parameters.duration or any(map(sets_pace, problem.tasks)))
    weight, lookout = parameters.collision_precision, None
    if weight:
        path, margin = (
            np.concatenate([job.start.position[None], guess.controls]),
            max(parameters.collision_margin, 1e-3),
        )
        lookout = Lookout(job.approx, path, margin, problem.straight, (effort.substeps, effort.tolerance))
    collision = effort.stiffness * _per_metre(job, problem) if weight < 0 else math.sqrt(weight)
    mode, duration = Mode.INEQUALITY if weight < 0 else Mode.HINGE, timed * _TIME / (natural_tau * steps)
    reaches = NEAR_RATES if problem.is_plain else ALL_RATES
    weights = Weights(roughness, bounds, _PER_RADIAN * strictness, strictness, duration, collision, int(mode), reaches)
    return OwnTerms(weights, lookout)


def formulate(job: Job, problem: Problem, guess: Spline, effort: Effort, natural_tau: float) -> SplineTerms:
    """Return all terms for improving `guess`. At `natural_tau` the seed would just keep the limits."""
    parameters, steps, tasks = job.parameters, len(guess.controls), list[Task]()
    if weight := parameters.final_velocity_precision:
        last = (steps - 2) / steps  # the two steps after this one only bring the acceleration to zero
        tasks.append(
            Task(JointState(), order=1, window=(last, last), precision=math.sqrt(weight), name="final_velocity")
        )
    tasks += problem.end_tasks or ()
    for task in problem.tasks:
        if not is_constraint(task):
            tasks.append(task)
        elif band := eased(job, task, guess, effort.inset, problem.goal.target is not None):
            tasks += with_edges(band, job.world, guess)
        else:
            parts = with_edges(task, job.world, guess)
            tasks += [_scaled(part, job.tolerance_of(task), effort.inset) for part in parts]
    return SplineTerms(job.world, tasks, guess, _own_terms(job, problem, guess, effort, natural_tau), job.watch.check)
