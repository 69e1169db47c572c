"""The joints that a route leaves free, optimized over the whole of it at once; and postures at all its fine places."""

import math
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.motion.body_maps import Torque
from komo_ros.motion.collision_maps import Collisions
from komo_ros.motion.joint_maps import Bounds, Time
from komo_ros.motion.route import along, subdivided
from komo_ros.motion.spline import KNOT, Spline
from komo_ros.motion.task import Task
from komo_ros.optim.records import Iteration
from komo_ros.planning.job import Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.formulation import Effort
from komo_ros.planning.refinement.optimize import Round, optimize
from komo_ros.planning.refinement.own_terms import MOST_STEP
from komo_ros.planning.refinement.rounds import ROUGH
from komo_ros.planning.timing import quickest_tau
from komo_ros.planning.tool_paths.course import Course, Postures, given_tasks
from komo_ros.planning.tool_paths.trouble import Trouble, stuck

_STRIDE, _FEWEST, _MOST = 0.08, 16, 1000  # radians of a step, and steps
_SMOOTHINGS = 4
_PER_METRE = 2.0  # radians that a metre of the route counts for
_COLLISION_WEIGHT = 400.0  # a cost, since a tool path may run nearer to its work than the margin
_EFFORT, _END_STEPS = Effort(1, 0.002, 1.0), 4
_LIMIT_ROOM, _LIMIT_PRECISION = 0.1, 0.3
_FOLLOWING = 1e-3  # metres; projection does the rest
_UNHURRIED = 4.0  # times the duration that the limits ask for, so that only the shape counts
_EVALUATIONS, _DAMPING = 20, 1e-4
_PARTS = 4  # of the gap between two postures
_FINE_ITERATIONS = 5
_CHUNK = 4096


def at_knots(controls: Array) -> Array:
    """Return a spline's values at the start and after each step, given all its control points."""
    return np.asarray(KNOT[0] * controls[:-2] + KNOT[1] * controls[1:-1] + KNOT[2] * controls[2:])


def _is_timeless(task: Task) -> bool:
    return not task.order and tuple(task.window) == (0, 1) and not isinstance(task.map, Torque | Time)


def _spread(course: Course, walked: Postures) -> Array:
    """Return the places of a spline's control points: evenly by the joint motion that the route itself calls for."""
    ways = np.linalg.svd(course.jacobians(walked.states[1:]))[2][:, : course.rank]
    needed = np.linalg.norm(ways @ np.diff(walked.states, axis=0)[:, :, None], axis=(1, 2))
    marks = np.r_[0.0, np.cumsum(needed + _PER_METRE * np.diff(walked.places))]
    travel = np.linalg.norm(np.diff(walked.states, axis=0), axis=1).sum()
    steps = min(max(math.ceil(max(marks[-1], travel) / _STRIDE), _FEWEST), _MOST)
    places = np.asarray(np.interp(np.linspace(0, marks[-1], steps - 1), marks, walked.places))
    for _ in range(_SMOOTHINGS):
        places[1:-1] = (places[:-2] + 2 * places[1:-1] + places[2:]) / 4
    return np.pad(places, 2, mode="edge")


def improved(job: Job, problem: Problem, course: Course, walked: Postures) -> tuple[Postures, tuple[Iteration, ...]]:
    """Return postures that are smooth, and clear of obstacles, limits and singularities, with the optimizer's trace."""
    controls = _spread(course, walked)
    guess, steps = Spline(job.start, along(walked.places, walked.states, controls[3:]), 1.0), len(controls) - 3
    places, tau = at_knots(controls), quickest_tau(job, guess)
    room = np.minimum(_LIMIT_ROOM, (job.limits.upper - job.limits.lower) / 10)
    inside = Bounds(job.limits.lower + room, job.limits.upper - room, MOST_STEP)
    # The usual margin shrinks towards the seed's end, which here is free to move away.
    clear = Collisions(margin=job.parameters.collision_margin, substeps=0, tolerance=_EFFORT.tolerance)
    tasks = (
        *(task for task in given_tasks(problem) if _is_timeless(task) and not problem.steps),
        course.task(places[1:], _FOLLOWING),
        Task(clear, window=(1 - _END_STEPS / steps, 1), precision=math.sqrt(_COLLISION_WEIGHT), name="end_margin"),
        Task(inside, precision=_LIMIT_PRECISION, name="limit_room"),
    )
    changes = {"duration": min(_UNHURRIED * tau * steps, 3600.0), "ramp_time": 0.0, "final_velocity_precision": 0.0}
    if job.parameters.collision_precision < 0:
        changes["collision_precision"] = _COLLISION_WEIGHT
    options = replace(
        ROUGH,
        cost_tolerance=1e-2,
        max_evaluations=_EVALUATIONS,
        max_step=0.3,
        damping=_DAMPING,
        penalty=0.3,
        max_penalty=50.0,
    )
    draft = optimize(
        replace(job, parameters=job.parameters.updated(changes, "request")),
        problem._replace(tasks=tasks, end_tasks=(), can_retime=True),
        Round(guess, _EFFORT, tau, options),
    )
    return Postures(places, draft.trajectory.positions), draft.trace


def filled_in(job: Job, course: Course, coarse: Postures) -> Postures | Trouble:
    """Return postures on the route at places that resolve its corners, with at least one between any two stops."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    outline = course.route.outline(0.05 * course.near, course.near)
    outline = subdivided(outline, np.full(len(outline) - 1, 2))
    between = subdivided(coarse.places, np.full(len(coarse.places) - 1, _PARTS))
    after = np.clip(outline.searchsorted(between), 1, len(outline) - 1)
    apart = np.minimum(between - outline[after - 1], outline[after] - between) > 0.3 * np.gradient(between)
    places = np.union1d(outline, between[apart])
    guesses = np.clip(CubicSpline(coarse.places, coarse.states)(places), job.limits.lower, job.limits.upper)
    parts = [
        course.settle(job, places[k : k + _CHUNK], guesses[k : k + _CHUNK], _FINE_ITERATIONS, fine=True)
        for k in range(0, len(places), _CHUNK)
    ]
    states, misses = (np.concatenate(each) for each in zip(*parts, strict=True))
    states[0] = job.start.position
    if misses.max() > 1.5:
        last = max(int(np.argmax(misses > 1.5)) - 1, 0)
        return stuck(job, course, places[last], states[last])
    return Postures(places, states)
